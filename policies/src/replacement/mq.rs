//! MQ, the multi-queue algorithm of Zhou, Philbin and Li, for caches that lie behind other caches.
//!
//! A block with f uses waits in queue log2(f). One that goes unused for a *lifetime* sinks by a queue,
//! and the lowest queue gives way. The counts of evicted blocks are remembered for a while.

use rustc_hash::FxHashMap;

use super::{Ranking, Recency};
use crate::BlockId;

const QUEUES: usize = 8;
/// The evicted blocks that are remembered for each one that is held.
const HISTORY: usize = 4;

#[derive(Clone, Copy, Default)]
struct Entry {
    uses: u32,
    queue: usize,
    /// On the clock: its last use, and when it joined its queue.
    used: u64,
    queued: u64,
}

#[derive(Default)]
pub(crate) struct MultiQueue {
    queues: [Recency; QUEUES],
    evicted: Recency,
    entries: FxHashMap<BlockId, Entry>,
    /// Counts uses.
    clock: u64,
    /// A moving mean of the time after which evicted blocks come back. It is the lifetime.
    return_time: f64,
}

impl MultiQueue {
    fn demote_expired(&mut self) {
        let lifetime = (self.return_time as u64).max(self.len() as u64);
        for queue in 1..QUEUES {
            let Some(oldest) = self.queues[queue].oldest() else { continue };
            let entry = self.entries.get_mut(&oldest).expect("a queued block has an entry");
            if entry.queued + lifetime < self.clock {
                (entry.queue, entry.queued) = (queue - 1, self.clock);
                self.queues[queue].remove(oldest);
                self.queues[queue - 1].touch(oldest);
            }
        }
    }
}

impl Ranking for MultiQueue {
    fn len(&self) -> usize {
        self.entries.len() - self.evicted.len()
    }

    fn contains(&self, block: BlockId) -> bool {
        self.entries.contains_key(&block) && !self.evicted.contains(block)
    }

    fn touch(&mut self, block: BlockId) {
        self.clock += 1;
        let entry = self.entries.entry(block).or_default();
        if self.evicted.remove(block) {
            self.return_time += ((self.clock - entry.used) as f64 - self.return_time) / 64.0;
        } else {
            self.queues[entry.queue].remove(block);
        }
        let uses = entry.uses.saturating_add(1);
        let queue = (uses.ilog2() as usize).min(QUEUES - 1);
        *entry = Entry { uses, queue, used: self.clock, queued: self.clock };
        self.queues[queue].touch(block);
        self.demote_expired();
        while self.evicted.len() > HISTORY * self.len()
            && let Some(forgotten) = self.evicted.pop_oldest()
        {
            self.entries.remove(&forgotten);
        }
    }

    fn evict(&mut self) -> Option<BlockId> {
        let victim = self.queues.iter_mut().find_map(Recency::pop_oldest)?;
        self.evicted.touch(victim);
        Some(victim)
    }

    fn remove(&mut self, block: BlockId) -> bool {
        let is_held = self.contains(block);
        if is_held && let Some(entry) = self.entries.remove(&block) {
            self.queues[entry.queue].remove(block);
        }
        is_held
    }
}
