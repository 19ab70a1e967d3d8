//! PA-LRU (section 4.1): blocks of *priority* disks are evicted only when no *regular* block is left.
//!
//! A disk has priority for an epoch if, in the one before, at most α of its accesses were cold misses
//! and the p-quantile of the intervals between its misses was at least β.

use std::time::Duration;

use super::bloom::Bloom;
use super::{Base, Built, Outcome, Replacement};
use crate::params::Reader;
use crate::replacement::Ranking;
use crate::{Access, AccessKind, ArrayInfo, DiskId, DiskSet};

/// The paper's 1.6 million blocks, which take 2 MB a filter.
const REMEMBERED_BLOCKS: u64 = 1_600_000;
/// The histogram has this many bins up to β, and as many again beyond it.
const BINS_TO_BETA: usize = 16;

/// What one disk saw in this epoch.
#[derive(Clone, Default)]
struct Workload {
    accesses: u64,
    cold_misses: u64,
    intervals: [u64; 2 * BINS_TO_BETA],
    last_miss: Option<Duration>,
}

impl Workload {
    /// The bin that holds the `p`-quantile of the intervals. With none, the disk was left alone.
    fn quantile(&self, p: f64) -> usize {
        let (wanted, mut seen) = (self.intervals.iter().sum::<u64>() as f64 * p, 0);
        let bin = self.intervals.iter().position(|&count| {
            seen += count;
            seen > 0 && seen as f64 >= wanted
        });
        bin.unwrap_or(self.intervals.len())
    }
}

struct Classes {
    capacity: usize,
    regular: Box<dyn Ranking>,
    priority: Box<dyn Ranking>,
    priority_disks: DiskSet,
    seen: Bloom,
    workloads: Vec<Workload>,
    alpha: f64,
    beta: Duration,
    p: f64,
    epoch: Duration,
    epoch_start: Duration,
    epochs: u64,
    cold_misses: u64,
}

pub(super) fn build(array: &ArrayInfo, params: &Reader<'_>) -> Built {
    let (base, capacity) = (Base::chosen(params)?, array.cache_blocks);
    Ok(Box::new(Classes {
        capacity,
        regular: base.empty(),
        priority: base.empty(),
        priority_disks: DiskSet::EMPTY,
        seen: Bloom::new(REMEMBERED_BLOCKS),
        workloads: vec![Workload::default(); array.disks.len()],
        alpha: params.share("alpha", 0.5)?,
        beta: params.period("beta", Duration::from_secs(5))?,
        p: params.share("p", 0.8)?,
        epoch: params.period("epoch", Duration::from_secs(900))?,
        epoch_start: Duration::ZERO,
        epochs: 0,
        cold_misses: 0,
    }))
}

impl Classes {
    /// A disk that was not used keeps its class.
    fn classify(&mut self) {
        self.epochs += 1;
        for (index, workload) in self.workloads.iter_mut().enumerate().filter(|(_, load)| load.accesses > 0) {
            let is_warm = workload.cold_misses as f64 <= self.alpha * workload.accesses as f64;
            if is_warm && workload.quantile(self.p) >= BINS_TO_BETA {
                self.priority_disks.insert(DiskId::new(index));
            } else {
                self.priority_disks.remove(DiskId::new(index));
            }
            *workload = Workload { last_miss: workload.last_miss, ..Workload::default() };
        }
    }

    fn record(&mut self, now: Duration, access: Access, is_hit: bool) {
        let workload = &mut self.workloads[access.block.disk().index()];
        let is_cold = !is_hit && self.seen.add(access.block);
        workload.accesses += 1;
        workload.cold_misses += u64::from(is_cold);
        self.cold_misses += u64::from(is_cold);
        if is_hit && access.kind == AccessKind::Read {
            return;
        }
        // The blocks of one request are one access to the disk.
        if let Some(last) = workload.last_miss.replace(now).filter(|&last| last < now) {
            let bin = ((now - last).div_duration_f64(self.beta) * BINS_TO_BETA as f64) as usize;
            workload.intervals[bin.min(2 * BINS_TO_BETA - 1)] += 1;
        }
    }
}

impl Replacement for Classes {
    fn access(&mut self, now: Duration, access: Access) -> Outcome {
        if self.capacity == 0 {
            return Outcome::Bypass;
        }
        if now.saturating_sub(self.epoch_start) >= self.epoch {
            self.epoch_start = now;
            self.classify();
        }
        let (block, has_priority) = (access.block, self.priority_disks.contains(access.block.disk()));
        let (own, other) = if has_priority {
            (&self.priority, &mut self.regular)
        } else {
            (&self.regular, &mut self.priority)
        };
        let outcome = if own.contains(block) || other.remove(block) {
            Outcome::Hit
        } else if self.regular.len() + self.priority.len() < self.capacity {
            Outcome::Miss(None)
        } else {
            Outcome::Miss(self.regular.evict().or_else(|| self.priority.evict()))
        };
        if has_priority { &mut self.priority } else { &mut self.regular }.touch(block);
        self.record(now, access, outcome == Outcome::Hit);
        outcome
    }

    fn counters(&self) -> Vec<(&'static str, u64)> {
        vec![
            ("epochs", self.epochs),
            ("cold_misses", self.cold_misses),
            ("priority_disks", self.priority_disks.len() as u64),
            ("priority_blocks", self.priority.len() as u64),
        ]
    }
}
