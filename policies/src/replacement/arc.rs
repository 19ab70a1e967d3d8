//! ARC, the adaptive replacement cache of Megiddo and Modha.
//!
//! The owner evicts before it names the new block, so a ghost hit moves the target one eviction later
//! than in the original.

use super::{Ranking, Recency};
use crate::BlockId;

#[derive(Default)]
pub(crate) struct Adaptive {
    /// How many of the blocks should be in `once`.
    target: usize,
    once: Recency,
    often: Recency,
    once_ghosts: Recency,
    often_ghosts: Recency,
}

impl Adaptive {
    fn trim_ghosts(&mut self) {
        while self.once.len() + self.once_ghosts.len() > self.len() && self.once_ghosts.pop_oldest().is_some()
        {
        }
        while self.once_ghosts.len() + self.often_ghosts.len() > self.len()
            && self.often_ghosts.pop_oldest().is_some()
        {}
    }
}

impl Ranking for Adaptive {
    fn len(&self) -> usize {
        self.once.len() + self.often.len()
    }

    fn contains(&self, block: BlockId) -> bool {
        self.often.contains(block) || self.once.contains(block)
    }

    fn touch(&mut self, block: BlockId) {
        let (once_ghosts, often_ghosts) = (self.once_ghosts.len(), self.often_ghosts.len());
        let is_known = if self.once_ghosts.remove(block) {
            self.target = (self.target + (often_ghosts / once_ghosts).max(1)).min(self.len() + 1);
            true
        } else if self.often_ghosts.remove(block) {
            self.target = self.target.saturating_sub((once_ghosts / often_ghosts).max(1));
            true
        } else {
            self.often.contains(block) || self.once.remove(block)
        };
        if is_known { &mut self.often } else { &mut self.once }.touch(block);
        self.trim_ghosts();
    }

    fn evict(&mut self) -> Option<BlockId> {
        let (blocks, ghosts) = if self.once.len() > self.target || self.often.len() == 0 {
            (&mut self.once, &mut self.once_ghosts)
        } else {
            (&mut self.often, &mut self.often_ghosts)
        };
        let victim = blocks.pop_oldest()?;
        ghosts.touch(victim);
        Some(victim)
    }

    fn remove(&mut self, block: BlockId) -> bool {
        self.once.remove(block) || self.often.remove(block)
    }
}
