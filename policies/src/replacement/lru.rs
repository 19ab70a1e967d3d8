//! Least recently used.

use super::recency::Recency;
use crate::{BlockId, Context, Order};

pub(crate) struct Lru {
    capacity: usize,
    blocks: Recency,
}

impl Lru {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, blocks: Recency::default() }
    }

    /// Makes `block` the most recent, and orders the cache to follow.
    pub fn access(&mut self, cx: &mut Context<'_>, block: BlockId) {
        if self.capacity == 0 || self.blocks.touch(block) {
            return;
        }
        if self.blocks.len() > self.capacity
            && let Some(victim) = self.blocks.pop_oldest()
        {
            cx.order(Order::Evict(victim));
        }
        cx.order(Order::Keep(block));
    }
}
