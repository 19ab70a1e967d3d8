//! A set of blocks with a mark for each. Neighbours share an entry, which keeps the index of a large cache
//! small enough for the processor's own.

use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;

use crate::BlockId;

#[derive(Default)]
struct Neighbours {
    present: u32,
    marked: u32,
}

#[derive(Default)]
pub(super) struct Marks {
    groups: FxHashMap<u64, Neighbours>,
    len: usize,
}

fn group_and_bit(block: BlockId) -> (u64, u32) {
    (block.bits() / 32, 1 << (block.bits() % 32))
}

impl Marks {
    pub fn len(&self) -> usize {
        self.len
    }

    /// Adds a block that is not there, without a mark.
    pub fn insert(&mut self, block: BlockId) {
        let (group, bit) = group_and_bit(block);
        self.groups.entry(group).or_default().present |= bit;
        self.len += 1;
    }

    /// Marks `block` if it is there, and says whether it is.
    pub fn mark(&mut self, block: BlockId) -> bool {
        let (group, bit) = group_and_bit(block);
        self.groups.get_mut(&group).is_some_and(|group| {
            group.marked |= group.present & bit;
            group.present & bit != 0
        })
    }

    /// Takes out a block that is there, and says whether it was marked.
    pub fn remove(&mut self, block: BlockId) -> bool {
        let (group, bit) = group_and_bit(block);
        let Entry::Occupied(mut group) = self.groups.entry(group) else { return false };
        let Neighbours { present, marked } = *group.get();
        match present & !bit {
            0 => drop(group.remove()),
            present => *group.get_mut() = Neighbours { present, marked: marked & present },
        }
        self.len -= 1;
        marked & bit != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::block;

    #[test]
    fn neighbours_keep_their_own_marks() {
        let (mut marks, blocks) =
            (Marks::default(), [block(0, 30), block(0, 31), block(0, 32), block(1, 31)]);
        blocks.into_iter().for_each(|block| marks.insert(block));
        assert_eq!([marks.mark(blocks[1]), marks.mark(block(0, 29))], [true, false]);
        marks.insert(block(0, 29));
        assert_eq!(blocks.map(|block| marks.remove(block)), [false, true, false, false]);
        marks.insert(blocks[1]);
        assert_eq!((marks.len(), marks.remove(blocks[1]), marks.remove(block(0, 29))), (2, false, false));
        assert!(marks.groups.is_empty());
    }
}
