//! The traits of a workload that decide what can be saved on it: its pauses, its footprint and its alignment.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use serde::Serialize;
use spindown::policies::BLOCK_BYTES;

use super::record::{Record, SECTOR_BYTES};
use super::set::TraceSet;
use crate::common::error::Result;
use crate::common::progress;

/// The pauses that are counted apart.
const PAUSES_SECONDS: [u64; 4] = [1, 10, 120, 600];

/// The most groups of 64 sectors that a footprint remembers.
const MAX_GROUPS: usize = 400_000;

#[derive(Debug, Serialize)]
pub struct Profile {
    /// The size of the distinct sectors that are read or written.
    pub touched_bytes: u64,
    pub touched_is_estimate: bool,
    /// Requests that start or end inside a 4 KiB block.
    pub unaligned_requests: u64,
    pub longest_pause_seconds: f64,
    pub pauses: [Pauses; PAUSES_SECONDS.len()],
}

/// The times when no volume gets a request for a while.
#[derive(Debug, Serialize)]
pub struct Pauses {
    pub at_least_seconds: u64,
    pub count: u64,
    /// Their whole length.
    pub seconds: f64,
}

impl Profile {
    /// Plays `set` once.
    pub fn measure(set: &TraceSet) -> Result<Self> {
        let mut pauses =
            PAUSES_SECONDS.map(|at_least_seconds| Pauses { at_least_seconds, count: 0, seconds: 0.0 });
        let mut footprint = Footprint::new(MAX_GROUPS);
        let mut unaligned_requests = 0;
        let (mut previous, mut longest) = (Duration::ZERO, Duration::ZERO);
        for record in set.records(&progress::bar("measuring", set.summary().counts.records()))? {
            let record = record?;
            if !record.kind.carries_data() {
                continue;
            }
            footprint.touch(&record);
            unaligned_requests += u64::from(!(record.offset | record.length).is_multiple_of(BLOCK_BYTES));
            let pause = record.time - previous;
            (previous, longest) = (record.time, longest.max(pause));
            for class in pauses.iter_mut().take_while(|class| pause.as_secs() >= class.at_least_seconds) {
                class.count += 1;
                class.seconds += pause.as_secs_f64();
            }
        }
        Ok(Self {
            touched_bytes: footprint.bytes(),
            touched_is_estimate: footprint.halvings > 0,
            unaligned_requests,
            longest_pause_seconds: longest.as_secs_f64(),
            pauses,
        })
    }
}

/// Counts distinct sectors: exactly while they fit, and then in a sample of the address space, chosen by
/// hash and halved whenever it overflows.
struct Footprint {
    /// A bit for each sector, by volume and group.
    groups: HashMap<(usize, u64), u64>,
    capacity: usize,
    halvings: u32,
}

impl Footprint {
    fn new(capacity: usize) -> Self {
        Self { groups: HashMap::new(), capacity, halvings: 0 }
    }

    fn touch(&mut self, record: &Record) {
        let (first, last) =
            (record.offset / SECTOR_BYTES, (record.offset + record.length - 1) / SECTOR_BYTES);
        for group in first / 64..=last / 64 {
            if is_sampled((record.volume, group), self.halvings) {
                let (low, high) = (first.saturating_sub(group * 64), (last - group * 64).min(63));
                *self.groups.entry((record.volume, group)).or_default() |= (!0 << low) & (!0 >> (63 - high));
            }
            if self.groups.len() > self.capacity {
                self.halvings += 1;
                // Removing in place would leave tombstones, for which the table would grow.
                self.groups =
                    self.groups.drain().filter(|(key, _)| is_sampled(*key, self.halvings)).collect();
            }
        }
    }

    fn bytes(&self) -> u64 {
        let sectors: u64 = self.groups.values().map(|bits| u64::from(bits.count_ones())).sum();
        (sectors * SECTOR_BYTES) << self.halvings
    }
}

fn is_sampled(key: (usize, u64), halvings: u32) -> bool {
    halvings == 0 || BuildHasherDefault::<DefaultHasher>::new().hash_one(key).trailing_zeros() >= halvings
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lab::trace::Kind;

    fn read(volume: usize, offset: u64, length: u64) -> Record {
        Record { time: Duration::ZERO, volume, kind: Kind::Read, offset, length }
    }

    #[test]
    fn a_sector_is_counted_once_however_it_is_touched() {
        let mut footprint = Footprint::new(100);
        for record in [read(0, 511, 2), read(0, 0, 512), read(1, 0, 1), read(0, 63 * 512, 130 * 512)] {
            footprint.touch(&record);
        }
        assert_eq!(footprint.bytes(), (2 + 1 + 130) * 512);
    }

    #[test]
    fn a_footprint_too_large_to_keep_is_estimated() {
        let mut footprint = Footprint::new(4000);
        (0..200_000).for_each(|index| footprint.touch(&read(0, (index % 100_000) << 20, 8192)));
        assert!(footprint.groups.len() <= 4000);
        assert!((footprint.bytes() as f64 / (100_000.0 * 8192.0) - 1.0).abs() < 0.06);
    }
}
