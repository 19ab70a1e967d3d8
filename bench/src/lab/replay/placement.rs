//! Where a trace's volumes lie in the array.

use std::ops::Range;

use spindown::policies::units::format_bytes;
use spindown::policies::{ArrayInfo, BLOCK_BYTES, Layout};

use crate::common::error::{Error, Result};
use crate::common::output;
use crate::lab::trace::Record;
use crate::lab::trace::summary::Summary;

/// Volumes and laps start on the first of these boundaries that leaves room for all.
const ALIGNMENTS: [u64; 3] = [1 << 20, BLOCK_BYTES, 1];

#[derive(Debug, Clone, Copy)]
pub struct Scatter {
    pub extent_bytes: u64,
    pub seed: u64,
}

pub struct Placement {
    homes: Vec<Home>,
    scatter: Option<Scatter>,
}

/// One volume's place.
struct Home {
    /// The part of the array within which it is shifted and scattered.
    room: Range<u64>,
    /// Its start in the room, on the first lap.
    start: u64,
    /// How far each lap moves it. It divides the room at least once.
    stride: u64,
}

impl Home {
    fn room_bytes(&self) -> u64 {
        self.room.end - self.room.start
    }

    fn fresh_laps(&self) -> u64 {
        self.room_bytes() / self.stride
    }
}

/// The volume's range on each group, where each disk of a `jbod` is a group of its own.
fn groups(array: &ArrayInfo) -> Vec<Range<u64>> {
    let mut parts = Vec::new();
    for (number, group) in array.groups.iter().enumerate() {
        if group.layout == Layout::Jbod {
            parts.extend(array.extents_of(number));
        } else {
            parts.extend(array.extents_of(number).reduce(|first, next| first.start..next.end));
        }
    }
    parts
}

/// Volumes of these sizes, end to end in `room`, if they fit.
fn end_to_end(sizes: &[u64], room: &Range<u64>) -> Option<Vec<Home>> {
    ALIGNMENTS.into_iter().find_map(|alignment| {
        let sizes = sizes.iter().map(|size| size.next_multiple_of(alignment));
        let (stride, mut next) = (sizes.clone().sum::<u64>(), 0);
        let home = |size| {
            next += size;
            Home { room: room.clone(), start: next - size, stride }
        };
        (stride <= room.end - room.start).then(|| sizes.map(home).collect())
    })
}

impl Placement {
    /// Volume *i* goes on group *i* if there are enough and each fits. Otherwise they lie end to end.
    pub fn new(summary: &Summary, array: &ArrayInfo, scatter: Option<Scatter>) -> Result<Self> {
        let sizes = Vec::from_iter(summary.volumes.iter().map(|volume| volume.end_byte));
        let (groups, capacity) = (groups(array), array.capacity_bytes());
        let has_enough = groups.len() >= sizes.len();
        let apart = sizes.iter().zip(&groups).map(|(&size, group)| end_to_end(&[size], group)?.pop());
        if let Some(homes) = apart.collect::<Option<_>>().filter(|_| has_enough) {
            return Self::checked(homes, scatter);
        }
        let homes = end_to_end(&sizes, &(0..capacity)).ok_or_else(|| {
            let names = Vec::from_iter(summary.traces.iter().map(|trace| trace.name.as_str()));
            let needed = sizes.iter().sum();
            let cause = format!(
                "its requests reach past the end of the array: they need {} ({needed} bytes), and its \
                 capacity is {} ({capacity} bytes); give it more or larger disks",
                format_bytes(needed),
                format_bytes(capacity)
            );
            Error::in_file(names.join(" and "), cause)
        })?;
        if has_enough {
            output::note("a volume of the trace is larger than its group, so the volumes lie end to end");
        }
        Self::checked(homes, scatter)
    }

    fn checked(homes: Vec<Home>, scatter: Option<Scatter>) -> Result<Self> {
        let room = homes.iter().map(Home::room_bytes).min().unwrap_or(0);
        if scatter.is_some_and(|scatter| scatter.extent_bytes > room / 2) {
            let room = format_bytes(room);
            return Err(Error::input(format_args!(
                "--scatter: {room} has no two such extents; give a smaller size"
            )));
        }
        Ok(Self { homes, scatter })
    }

    /// How many laps pass before one comes back to the addresses of the first.
    pub fn fresh_laps(&self) -> u64 {
        self.homes.iter().map(Home::fresh_laps).min().unwrap_or(1)
    }

    /// Where a record starts on this lap. It stays in one piece, in the extent of its first byte.
    pub fn offset(&self, record: &Record, lap: u64) -> u64 {
        let home = &self.homes[record.volume];
        let mut offset = home.start + lap % home.fresh_laps() * home.stride + record.offset;
        if let Some(Scatter { extent_bytes, seed }) = self.scatter {
            let (extent, extents) = (offset / extent_bytes, home.room_bytes() / extent_bytes);
            if extent < extents {
                let moved = permute(extent, extents, seed ^ home.room.start) * extent_bytes;
                offset = (moved + offset % extent_bytes).min(home.room_bytes() - record.length);
            }
        }
        home.room.start + offset
    }
}

/// A permutation of `0..count` that needs no table: one of the next power of two, applied until it lands inside.
fn permute(mut index: u64, count: u64, seed: u64) -> u64 {
    let bits = count.next_power_of_two().ilog2();
    let mask = (1 << bits) - 1;
    loop {
        let mut keys = fastrand::Rng::with_seed(seed);
        for _ in 0..4 {
            index = index.wrapping_add(keys.u64(..)).wrapping_mul(keys.u64(..) | 1) & mask;
            index ^= index >> (bits / 2 + 1);
        }
        if index < count {
            return index;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scatter_hits_every_extent_once() {
        for count in [1, 2, 3, 64, 1000] {
            let mut hit = Vec::from_iter((0..count).map(|index| permute(index, count, 7)));
            hit.sort_unstable();
            assert_eq!(hit, Vec::from_iter(0..count));
        }
    }

    #[test]
    fn a_scatter_parts_neighbours_and_depends_on_its_seed() {
        let places = |seed| Vec::from_iter((0..100).map(|index| permute(index, 60_000, seed)));
        assert!(places(0).windows(2).filter(|pair| pair[0].abs_diff(pair[1]) < 100).count() < 5);
        assert_ne!(places(0), places(1));
    }

    #[test]
    fn volumes_are_packed_closer_only_when_they_would_not_fit() {
        let starts = |room| end_to_end(&[5000, 100], &(0..room)).map(|homes| homes[1].start);
        assert_eq!([2 << 20, 1 << 20, 5100, 5099].map(starts), [Some(1 << 20), Some(8192), Some(5000), None]);
    }
}
