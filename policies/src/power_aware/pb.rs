//! PB-LRU (section 4.2): one partition for each disk, sized each epoch for the least total energy.
//!
//! A Mattson stack, or for other bases than LRU a row of shadow caches, says at which partition sizes an
//! access would have missed, and so what each size would have cost. A multiple-choice knapsack then picks
//! the sizes. Partitions shrink lazily: one that is over its size gives up a block whenever another needs
//! one.

use std::time::Duration;

use super::estimate::Estimate;
use super::shadows::Shadows;
use super::stack::Stack;
use super::writes::Writes;
use super::{Base, Built, Outcome, Plain, Replacement};
use crate::params::Reader;
use crate::replacement::Ranking;
use crate::{Access, AccessKind, ArrayInfo, DiskId, DiskSet, View};

/// The cache is dealt out in this many units: the paper's 1 MB of 128.
const UNITS: usize = 128;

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

/// Tells how large a partition would have had to be to hold a block.
enum Gauge {
    Stack(Stack),
    Shadows(Shadows),
}

struct Partition {
    blocks: Box<dyn Ranking>,
    size: usize,
    gauge: Gauge,
    estimate: Estimate,
    /// The estimate for the epoch that has just ended, at the size that it then had.
    unaudited: Option<f64>,
    /// The disk's energy when the epoch began.
    joules: f64,
}

/// How far the estimates were from the disks' energy, as shares of that: one for each disk and epoch.
#[derive(Default)]
struct Errors {
    count: u64,
    sum: f64,
    worst: f64,
}

struct Partitions {
    each: Vec<Partition>,
    oversized: DiskSet,
    free: usize,
    units: usize,
    unit_blocks: usize,
    epoch_requests: u64,
    writes_through: bool,
    defers_writes: bool,
    requests: u64,
    last_arrival: Duration,
    epochs: u64,
    errors: Errors,
}

pub(super) fn build(array: &ArrayInfo, params: &Reader<'_>, writes: &Writes) -> Built {
    let epoch_requests = params.count("epoch_requests", 16_000, 1)?;
    let (base, capacity, disks) = (Base::chosen(params)?, array.cache_blocks, array.data_disks());
    if capacity == 0 || capacity == usize::MAX {
        return Ok(Box::new(Plain { capacity, blocks: base.empty() }));
    }
    let unit_blocks = (capacity / UNITS.max(2 * disks.len())).max(1);
    let units = capacity / unit_blocks;
    let partition = |disk| Partition {
        blocks: base.empty(),
        unaudited: None,
        joules: 0.0,
        size: capacity / disks.len(),
        gauge: match base {
            Base::Lru => Gauge::Stack(Stack::new(units * unit_blocks)),
            _ => Gauge::Shadows(Shadows::new(base, units, unit_blocks)),
        },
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
        writes_through: writes.writes_through(),
        defers_writes: writes.defers(),
        last_arrival: Duration::ZERO,
        epochs: 0,
        errors: Errors::default(),
    }))
}

impl Partitions {
    fn repartition(&mut self, now: Duration) {
        self.epochs += 1;
        let energies = Vec::from_iter(self.each.iter_mut().map(|partition| partition.estimate.close(now)));
        let sizes = knapsack(&energies, self.units, usize::from(self.units >= self.each.len()));
        for (index, size) in sizes.into_iter().enumerate() {
            let partition = &mut self.each[index];
            partition.unaudited = Some(energies[index][partition.size / self.unit_blocks]);
            partition.size = size * self.unit_blocks;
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
        let depth = match &mut own.gauge {
            Gauge::Stack(stack) => stack.touch(block),
            Gauge::Shadows(shadows) => shadows.touch(block),
        };
        if kind == AccessKind::Read || self.writes_through {
            // A write that goes through reaches the disk at any size.
            let depth = depth.filter(|_| kind == AccessKind::Read);
            own.estimate.miss(now, depth.map_or(self.units, |depth| depth / self.unit_blocks) + 1);
        } else if self.defers_writes {
            own.estimate.deferred_write(now);
        }
        if own.blocks.contains(block) {
            own.blocks.touch(block);
            return Outcome::Hit;
        }
        let may_grow = own.blocks.len() < own.size;
        let mut victim = None;
        if self.free > 0 {
            self.free -= 1;
        } else {
            let donor = self.oversized.first().filter(|_| may_grow).unwrap_or(block.disk());
            victim = self.each[donor.index()].blocks.evict();
            if victim.is_none() {
                return Outcome::Bypass;
            }
            self.review(donor);
        }
        self.each[block.disk().index()].blocks.touch(block);
        self.review(block.disk());
        Outcome::Miss(victim)
    }

    fn audit(&mut self, view: &dyn View) {
        for (index, partition) in self.each.iter_mut().enumerate() {
            let Some(estimated) = partition.unaudited.take() else { return };
            let joules = view.joules(DiskId::new(index)).0;
            let used = joules - std::mem::replace(&mut partition.joules, joules);
            // In the first epoch the cache fills, and the partitions are not held to their sizes.
            if self.epochs > 1 && used > 0.0 {
                let error = (estimated / used - 1.0).abs();
                self.errors.count += 1;
                self.errors.sum += error;
                self.errors.worst = self.errors.worst.max(error);
            }
        }
    }

    fn counters(&self) -> Vec<(&'static str, u64)> {
        let sizes = || self.each.iter().map(|partition| partition.size as u64);
        vec![
            ("epochs", self.epochs),
            ("mean_estimate_error_ppm", (1e6 * self.errors.sum / self.errors.count.max(1) as f64) as u64),
            ("worst_estimate_error_ppm", (1e6 * self.errors.worst) as u64),
            ("smallest_partition_blocks", sizes().min().unwrap_or(0)),
            ("largest_partition_blocks", sizes().max().unwrap_or(0)),
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_knapsack_finds_a_gain_that_no_single_unit_shows() {
        let energies = [vec![9.0, 8.0, 7.0, 6.0, 5.0], vec![9.0, 9.0, 9.0, 1.0, 1.0]];
        assert_eq!(knapsack(&energies, 4, 1), [1, 3]);
    }
}
