//! The RAM cache, in which a block stays the longer the more a miss on it would cost.
//!
//! Each bank's blocks queue with a second chance. The victim comes from the bank whose oldest block
//! is oldest for its weight: the energy of a miss on the bank, times the odds that its blocks are
//! used again. A miss on a busy disk costs a seek, and one on a sleepy disk a wake.

use std::collections::VecDeque;

use super::reference_bits::ReferenceBits;
use crate::{BlockId, Order};

/// No bank's blocks are kept more than this many times as long as another's.
const MOST_FAVOUR: f64 = 256.0;
/// A bank's odds of reuse are taken over about this many accesses.
const REMEMBERED: u32 = 4096;

#[derive(Clone, Default)]
struct Queue {
    /// Oldest first, each with the tick at which it joined.
    blocks: VecDeque<(BlockId, u64)>,
    /// How many times as fast its blocks age as those of the most favoured bank.
    ageing: f64,
    hits: u32,
    misses: u32,
}

pub(super) struct Cache {
    capacity: usize,
    /// The cached blocks. Those that have been used since they joined their queues have their bits set.
    used: ReferenceBits,
    queues: Vec<Queue>,
    tick: u64,
}

impl Cache {
    pub fn new(capacity: usize, banks: usize) -> Self {
        let queues = vec![Queue { ageing: 1.0, ..Queue::default() }; banks];
        Self { capacity, used: ReferenceBits::default(), queues, tick: 0 }
    }

    /// Takes the joules that a miss costs on each bank.
    pub fn weigh(&mut self, miss_joules: impl Iterator<Item = f64>) {
        for (queue, joules) in self.queues.iter_mut().zip(miss_joules) {
            queue.ageing = f64::from(queue.misses + 1) / f64::from(queue.hits + 1) / joules.max(1e-6);
        }
        let slowest = self.queues.iter().map(|queue| queue.ageing).fold(f64::INFINITY, f64::min);
        self.queues.iter_mut().for_each(|queue| queue.ageing = (queue.ageing / slowest).min(MOST_FAVOUR));
    }

    /// Notes a use of `block`, which belongs to `bank`, and gives the orders that follow from it.
    pub fn access(&mut self, block: BlockId, bank: usize, mut order: impl FnMut(Order)) {
        if self.capacity == 0 {
            return;
        }
        self.tick += 1;
        let queue = &mut self.queues[bank];
        if queue.hits + queue.misses >= REMEMBERED {
            (queue.hits, queue.misses) = (queue.hits / 2, queue.misses / 2);
        }
        if self.used.reference(block) {
            queue.hits += 1;
            return;
        }
        queue.misses += 1;
        if self.used.len() >= self.capacity
            && let Some(victim) = self.evict()
        {
            order(Order::Evict(victim));
        }
        self.used.insert(block);
        self.queues[bank].blocks.push_back((block, self.tick));
        order(Order::Keep(block));
    }

    fn evict(&mut self) -> Option<BlockId> {
        let tick = self.tick;
        let age =
            |queue: &Queue| queue.blocks.front().map_or(-1.0, |front| (tick - front.1) as f64 * queue.ageing);
        loop {
            let (_, queue) =
                self.queues.iter_mut().map(|queue| (age(queue), queue)).max_by(|a, b| a.0.total_cmp(&b.0))?;
            let (block, _) = queue.blocks.pop_front()?;
            if !self.used.remove(block) {
                return Some(block);
            }
            self.used.insert(block);
            queue.blocks.push_back((block, tick));
        }
    }
}
