//! Mattson's LRU stack, which gives the depth of a block in logarithmic time.

use rustc_hash::FxHashMap;

use crate::BlockId;

/// Each use takes the next slot, and frees the block's slot before. A block's depth is then the number
/// of taken slots after its own, which a Fenwick tree counts.
pub(super) struct Stack {
    /// Blocks deeper than this are forgotten.
    limit: usize,
    slots: Vec<Option<BlockId>>,
    taken: Vec<u32>,
    places: FxHashMap<BlockId, usize>,
    bottom: usize,
}

impl Stack {
    pub fn new(limit: usize) -> Self {
        Self { limit, slots: Vec::new(), taken: Vec::new(), places: FxHashMap::default(), bottom: 0 }
    }

    /// Brings `block` to the top. Returns how many blocks lay above it, if it was in the stack.
    pub fn touch(&mut self, block: BlockId) -> Option<usize> {
        if self.slots.len() == self.taken.len() {
            self.compact();
        }
        let before = self.places.insert(block, self.slots.len());
        let depth = before.map(|slot| self.places.len() - self.taken_through(slot));
        before.into_iter().for_each(|slot| self.free(slot));
        self.add(self.slots.len(), 1);
        self.slots.push(Some(block));
        while self.places.len() > self.limit {
            if let Some(deepest) = self.slots[self.bottom] {
                self.places.remove(&deepest);
                self.free(self.bottom);
            }
            self.bottom += 1;
        }
        depth
    }

    fn free(&mut self, slot: usize) {
        self.slots[slot] = None;
        self.add(slot, -1);
    }

    fn add(&mut self, mut slot: usize, change: i32) {
        while let Some(count) = self.taken.get_mut(slot) {
            *count = count.wrapping_add_signed(change);
            slot |= slot + 1;
        }
    }

    fn taken_through(&self, slot: usize) -> usize {
        let nodes = std::iter::successors(Some(slot), |&node| (node & (node + 1)).checked_sub(1));
        nodes.map(|node| self.taken[node] as usize).sum()
    }

    /// Closes the gaps, and leaves as many slots free as are taken.
    fn compact(&mut self) {
        self.slots.retain(Option::is_some);
        self.places.extend(self.slots.iter().flatten().enumerate().map(|(slot, &block)| (block, slot)));
        let count = self.slots.len();
        let taken_under = |node: usize| (node + 1).min(count).saturating_sub(node & (node + 1)) as u32;
        self.taken = (0..2 * count + 16).map(taken_under).collect();
        self.bottom = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{block, dice};

    #[test]
    fn depths_match_a_plain_list_in_bounded_memory() {
        let (mut stack, mut list, mut roll) = (Stack::new(50), Vec::new(), dice(1));
        for _ in 0..5000 {
            let block = block(0, roll(80));
            let depth = list.iter().position(|&held| held == block);
            list.retain(|&held| held != block);
            list.insert(0, block);
            list.truncate(50);
            assert_eq!(stack.touch(block), depth);
        }
        assert!(stack.slots.len() <= 116);
    }
}
