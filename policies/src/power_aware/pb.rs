//! PB-LRU (section 4.2): one LRU partition for each disk, sized each epoch for the least total energy.
//!
//! A Mattson stack says at which partition sizes an access would have missed, and so what each size
//! would have cost. A multiple-choice knapsack then picks the sizes. Partitions shrink lazily: one that
//! is over its size gives up a block whenever another needs one.

use std::time::Duration;

use super::stack::Stack;
use super::{Built, Outcome, Plain, Replacement};
use crate::dpm::Dpm;
use crate::params::Reader;
use crate::replacement::Recency;
use crate::{Access, AccessKind, ArrayInfo, DiskId, DiskModel, DiskSet};

/// The cache is dealt out in this many units: the paper's 1 MB of 128.
const UNITS: usize = 128;

/// The energy that one disk would have used in this epoch, at each size from 0 units to all of them.
///
/// A miss at one size is a miss at all smaller ones, so sizes fall into runs that share their last
/// miss. Working on runs makes an access cost constant time on average.
struct Estimate {
    dpm: Dpm,
    miss_joules: f64,
    /// The size before which each run ends, and its last miss. The smallest sizes come last.
    runs: Vec<(usize, Duration)>,
    /// The energy at each size, less that at the size before.
    steps: Vec<f64>,
}

impl Estimate {
    fn new(model: &DiskModel, units: usize) -> Self {
        let miss_joules = (model.active_watts.0 - model.idle_watts.0) * model.access_time().as_secs_f64();
        let runs = vec![(units + 1, Duration::ZERO)];
        Self { dpm: Dpm::new(model), miss_joules, runs, steps: vec![0.0; units + 2] }
    }

    /// An access that misses at the first `sizes` sizes.
    fn miss(&mut self, now: Duration, sizes: usize) {
        let mut start = 0;
        while let Some(&(end, last)) = self.runs.last().filter(|_| start < sizes) {
            let joules = self.dpm.practical(now.saturating_sub(last)).0 + self.miss_joules;
            self.steps[start] += joules;
            start = end.min(sizes);
            self.steps[start] -= joules;
            if end <= sizes {
                self.runs.pop();
            }
        }
        self.runs.push((sizes, now));
    }

    /// Ends the epoch and gives its energy by size. The idle periods that are still open count up to
    /// now, and the next epoch counts the rest of them.
    fn close(&mut self, now: Duration) -> Vec<f64> {
        let (mut open, mut start) = (vec![0.0; self.steps.len()], 0);
        for &(end, last) in self.runs.iter().rev() {
            let joules = self.dpm.practical(now.saturating_sub(last)).0;
            open[start] += joules;
            open[end] -= joules;
            start = end;
        }
        let mut total = 0.0;
        let sum = |(step, open): (&mut f64, f64)| {
            total += std::mem::replace(step, -open) + open;
            total
        };
        self.steps.iter_mut().zip(open).map(sum).take(start).collect()
    }
}

/// The units for each disk, of at least `least` and `units` in all, that cost the least in sum.
fn knapsack(energies: &[Vec<f64>], units: usize, least: usize) -> Vec<usize> {
    // K(i, s) of the paper, for the disks so far, and the size that each disk takes of s.
    let mut best = vec![f64::INFINITY; units + 1];
    best[0] = 0.0;
    let mut picks = Vec::new();
    for energy in energies {
        let cheapest = |total: usize| {
            let options = (least..=total).map(|size| (best[total - size] + energy[size], size));
            options.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or((f64::INFINITY, 0))
        };
        let pick: Vec<usize>;
        (best, pick) = (0..=units).map(cheapest).unzip();
        picks.push(pick);
    }
    let (mut sizes, mut left) = (vec![0; energies.len()], units);
    for (size, pick) in sizes.iter_mut().zip(&picks).rev() {
        *size = pick[left];
        left -= *size;
    }
    sizes
}

struct Partition {
    blocks: Recency,
    size: usize,
    stack: Stack,
    estimate: Estimate,
}

struct Partitions {
    each: Vec<Partition>,
    oversized: DiskSet,
    free: usize,
    units: usize,
    unit_blocks: usize,
    epoch_requests: u64,
    requests: u64,
    last_arrival: Duration,
    epochs: u64,
}

pub(super) fn build(array: &ArrayInfo, params: &Reader<'_>) -> Built {
    let epoch_requests = params.count("epoch_requests", 16_000, 1)?;
    let (capacity, disks) = (array.cache_blocks, array.data_disks());
    if capacity == 0 || capacity == usize::MAX {
        return Ok(Box::new(Plain { capacity, blocks: Box::new(Recency::default()) }));
    }
    let unit_blocks = (capacity / UNITS.max(2 * disks.len())).max(1);
    let units = capacity / unit_blocks;
    let partition = |disk| Partition {
        blocks: Recency::default(),
        size: capacity / disks.len(),
        stack: Stack::new(units * unit_blocks),
        estimate: Estimate::new(array.model(disk), units),
    };
    Ok(Box::new(Partitions {
        each: disks.iter().map(partition).collect(),
        oversized: DiskSet::EMPTY,
        free: capacity,
        units,
        unit_blocks,
        epoch_requests,
        requests: 0,
        last_arrival: Duration::ZERO,
        epochs: 0,
    }))
}

impl Partitions {
    fn repartition(&mut self, now: Duration) {
        self.epochs += 1;
        let energies = Vec::from_iter(self.each.iter_mut().map(|partition| partition.estimate.close(now)));
        let sizes = knapsack(&energies, self.units, usize::from(self.units >= self.each.len()));
        for (index, size) in sizes.into_iter().enumerate() {
            self.each[index].size = size * self.unit_blocks;
            self.review(DiskId::new(index));
        }
    }

    fn review(&mut self, disk: DiskId) {
        let partition = &self.each[disk.index()];
        if partition.blocks.len() > partition.size {
            self.oversized.insert(disk);
        } else {
            self.oversized.remove(disk);
        }
    }
}

impl Replacement for Partitions {
    fn access(&mut self, now: Duration, Access { block, kind }: Access) -> Outcome {
        // The blocks of one request come at one time.
        self.requests += u64::from(std::mem::replace(&mut self.last_arrival, now) != now);
        if self.requests >= self.epoch_requests {
            self.requests = 0;
            self.repartition(now);
        }
        let own = &mut self.each[block.disk().index()];
        // A write reaches the disk at any size.
        let depth = own.stack.touch(block).filter(|_| kind == AccessKind::Read);
        own.estimate.miss(now, depth.map_or(self.units, |depth| depth / self.unit_blocks) + 1);
        if own.blocks.touch(block) {
            return Outcome::Hit;
        }
        let may_grow = own.blocks.len() <= own.size;
        let mut victim = None;
        if self.free > 0 {
            self.free -= 1;
        } else {
            let donor = self.oversized.first().filter(|_| may_grow).unwrap_or(block.disk());
            victim = self.each[donor.index()].blocks.pop_oldest();
            self.review(donor);
        }
        self.review(block.disk());
        if victim == Some(block) { Outcome::Bypass } else { Outcome::Miss(victim) }
    }

    fn counters(&self) -> Vec<(&'static str, u64)> {
        let sizes = || self.each.iter().map(|partition| partition.size as u64);
        vec![
            ("epochs", self.epochs),
            ("smallest_partition_blocks", sizes().min().unwrap_or(0)),
            ("largest_partition_blocks", sizes().max().unwrap_or(0)),
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{dice, seconds, ultrastar};

    #[test]
    fn the_estimate_matches_a_separate_account_for_each_size() {
        let (model, mut roll, mut now) = (ultrastar(5), dice(2), Duration::ZERO);
        let (mut estimate, dpm) = (Estimate::new(&model, 7), Dpm::new(&model));
        let (mut last, mut spent, mut estimated) = ([now; 8], [0.0; 8], [0.0; 8]);
        for round in 1..=600 {
            now += seconds(roll(200) as f64 / 10.0);
            let sizes = 1 + roll(8) as usize;
            estimate.miss(now, sizes);
            for size in 0..sizes {
                spent[size] += dpm.practical(now - std::mem::replace(&mut last[size], now)).0;
            }
            if round % 200 == 0 {
                estimated.iter_mut().zip(estimate.close(now)).for_each(|(sum, joules)| *sum += joules);
            }
        }
        for size in 0..8 {
            assert!((spent[size] + dpm.practical(now - last[size]).0 - estimated[size]).abs() < 1e-6);
        }
    }

    #[test]
    fn the_knapsack_finds_a_gain_that_no_single_unit_shows() {
        let energies = [vec![9.0, 8.0, 7.0, 6.0, 5.0], vec![9.0, 9.0, 9.0, 1.0, 1.0]];
        assert_eq!(knapsack(&energies, 4, 1), [1, 3]);
    }
}
