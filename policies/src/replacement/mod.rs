//! Cache replacement: which block gives way.

mod arc;
mod lirs;
mod lru;
mod mq;
mod recency;

use crate::BlockId;
pub(crate) use arc::Adaptive;
pub(crate) use lirs::Lirs;
pub(crate) use lru::Lru;
pub(crate) use mq::MultiQueue;
pub(crate) use recency::Recency;

/// An algorithm that ranks the blocks it holds. Its owner decides when one must go, and so how large
/// it is. What it remembers of other blocks is in proportion to that.
pub(crate) trait Ranking: Send {
    fn len(&self) -> usize;
    fn contains(&self, block: BlockId) -> bool;
    /// Notes a use of `block`, and holds it from now on.
    fn touch(&mut self, block: BlockId);
    /// Gives up the block that it values least.
    fn evict(&mut self) -> Option<BlockId>;
    /// Forgets `block`. Returns whether it was held.
    fn remove(&mut self, block: BlockId) -> bool;
}

impl Ranking for Recency {
    fn len(&self) -> usize {
        self.len()
    }

    fn contains(&self, block: BlockId) -> bool {
        self.contains(block)
    }

    fn touch(&mut self, block: BlockId) {
        self.touch(block);
    }

    fn evict(&mut self) -> Option<BlockId> {
        self.pop_oldest()
    }

    fn remove(&mut self, block: BlockId) -> bool {
        self.remove(block)
    }
}

#[cfg(test)]
mod tests;
