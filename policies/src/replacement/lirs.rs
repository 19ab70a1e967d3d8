//! LIRS, the low inter-reference recency set of Jiang and Zhang.
//!
//! Nearly all of the cache goes to *hot* (LIR) blocks, whose last two uses lay close together. The rest
//! is a short queue of *cold* (HIR) blocks, which give way. A cold block turns hot if it is used again
//! sooner than the stalest hot block.

use super::{Ranking, Recency};
use crate::BlockId;

/// One block in this many is cold.
const BLOCKS_PER_COLD: usize = 100;
/// The evicted blocks that the stack may remember for each one that is held.
const HISTORY: usize = 2;

#[derive(Default)]
pub(crate) struct Lirs {
    /// Every block that was used since the stalest hot one, which is at the bottom.
    stack: Recency,
    cold: Recency,
    /// The blocks of the stack that are not held.
    evicted: Recency,
    hot: usize,
    /// Whether a block has given way since the last use. If not, the cache is growing.
    has_made_room: bool,
}

impl Lirs {
    fn is_hot(&self, block: BlockId) -> bool {
        self.stack.contains(block) && !self.cold.contains(block) && !self.evicted.contains(block)
    }

    fn lacks_cold(&self) -> bool {
        self.cold.len() < (self.len() / BLOCKS_PER_COLD).max(1)
    }

    /// Leaves a hot block at the bottom of the stack.
    fn prune(&mut self) {
        while let Some(bottom) = self.stack.oldest().filter(|&bottom| !self.is_hot(bottom)) {
            self.stack.remove(bottom);
            self.evicted.remove(bottom);
        }
    }

    fn refill_cold(&mut self) {
        while self.lacks_cold()
            && let Some(stalest) = self.stack.pop_oldest()
        {
            self.hot -= 1;
            self.cold.touch(stalest);
            self.prune();
        }
    }
}

impl Ranking for Lirs {
    fn len(&self) -> usize {
        self.hot + self.cold.len()
    }

    fn contains(&self, block: BlockId) -> bool {
        self.cold.contains(block) || self.is_hot(block)
    }

    fn touch(&mut self, block: BlockId) {
        let was_hot = self.is_hot(block);
        let was_recent = self.stack.touch(block);
        self.cold.remove(block);
        self.evicted.remove(block);
        let is_growing = !std::mem::take(&mut self.has_made_room) && !self.lacks_cold();
        if !was_recent && !is_growing {
            self.cold.touch(block);
        } else if !was_hot {
            self.hot += 1;
        }
        self.prune();
        self.refill_cold();
        while self.evicted.len() > HISTORY * self.len()
            && let Some(forgotten) = self.evicted.pop_oldest()
        {
            self.stack.remove(forgotten);
        }
    }

    fn evict(&mut self) -> Option<BlockId> {
        self.refill_cold();
        let victim = self.cold.pop_oldest()?;
        self.has_made_room = true;
        if self.stack.contains(victim) {
            self.evicted.touch(victim);
        }
        Some(victim)
    }

    fn remove(&mut self, block: BlockId) -> bool {
        let was_hot = self.is_hot(block);
        let was_held = self.cold.remove(block) || was_hot;
        if was_held {
            self.hot -= usize::from(was_hot);
            self.stack.remove(block);
            self.prune();
        }
        was_held
    }
}
