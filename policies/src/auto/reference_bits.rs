//! A set of blocks with a reference bit for each. Neighbours share an entry, which keeps the index of a large cache
//! small enough for the processor's own.

use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;

use crate::BlockId;

#[derive(Default)]
struct Neighbours {
    present: u32,
    referenced: u32,
}

#[derive(Default)]
pub(super) struct ReferenceBits {
    groups: FxHashMap<u64, Neighbours>,
    len: usize,
}

fn group_and_bit(block: BlockId) -> (u64, u32) {
    (block.bits() / 32, 1 << (block.bits() % 32))
}

impl ReferenceBits {
    pub fn len(&self) -> usize {
        self.len
    }

    /// Adds a block that is not there, with its bit clear.
    pub fn insert(&mut self, block: BlockId) {
        let (group, bit) = group_and_bit(block);
        self.groups.entry(group).or_default().present |= bit;
        self.len += 1;
    }

    /// Sets the bit of `block` if it is there, and says whether it is.
    pub fn reference(&mut self, block: BlockId) -> bool {
        let (group, bit) = group_and_bit(block);
        self.groups.get_mut(&group).is_some_and(|group| {
            group.referenced |= group.present & bit;
            group.present & bit != 0
        })
    }

    /// Takes out a block that is there, and says whether its bit was set.
    pub fn remove(&mut self, block: BlockId) -> bool {
        let (group, bit) = group_and_bit(block);
        let Entry::Occupied(mut group) = self.groups.entry(group) else { return false };
        let Neighbours { present, referenced } = *group.get();
        match present & !bit {
            0 => drop(group.remove()),
            present => *group.get_mut() = Neighbours { present, referenced: referenced & present },
        }
        self.len -= 1;
        referenced & bit != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::block;

    #[test]
    fn neighbours_keep_their_own_bits() {
        let (mut bits, blocks) =
            (ReferenceBits::default(), [block(0, 30), block(0, 31), block(0, 32), block(1, 31)]);
        blocks.into_iter().for_each(|block| bits.insert(block));
        assert_eq!([bits.reference(blocks[1]), bits.reference(block(0, 29))], [true, false]);
        bits.insert(block(0, 29));
        assert_eq!(blocks.map(|block| bits.remove(block)), [false, true, false, false]);
        bits.insert(blocks[1]);
        assert_eq!((bits.len(), bits.remove(blocks[1]), bits.remove(block(0, 29))), (2, false, false));
        assert!(bits.groups.is_empty());
    }
}
