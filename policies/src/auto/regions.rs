//! The files or folders that reads seem to fall in, and how much of each has been asked for.
//!
//! A miss far from all others is taken to be in a new *region*, of the size that regions have been seen to have,
//! and anywhere in it. So half that size is asked for on either side. A miss just beyond shows on which side the
//! rest lies. Until one comes, the region has *edges*: bytes that may belong to it, and were not asked for.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

/// The size of regions is learned from those that have been visited this often, once there are as many of them.
const ENOUGH: usize = 8;
/// It stays within this factor of the first guess.
const MOST_LEARNED: u64 = 4;

struct Region {
    /// From its first byte that was read to its last.
    read: Range<u64>,
    /// What has been asked for ends here. Its key is the start.
    end: u64,
    /// The extent of the volume that it lies in.
    extent: Range<u64>,
    last_visit: Duration,
    visits: usize,
}

pub(super) struct Regions {
    first_guess: u64,
    size: u64,
    known: BTreeMap<u64, Region>,
}

impl Regions {
    pub fn new(first_guess: u64) -> Self {
        Self { first_guess, size: first_guess, known: BTreeMap::new() }
    }

    /// The bytes that a region is taken to have.
    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn set_size(&mut self, bytes: u64) {
        self.size = bytes.clamp(self.first_guess / MOST_LEARNED, self.first_guess * MOST_LEARNED);
    }

    /// A read arrived at `offset`. It is a new visit if its region has been left alone for `pause`. Returns whether
    /// it is the second.
    pub fn read(&mut self, now: Duration, offset: u64, pause: Duration) -> bool {
        let Some((_, region)) =
            self.known.range_mut(..=offset).next_back().filter(|(_, region)| offset < region.end)
        else {
            return false;
        };
        region.read = region.read.start.min(offset)..region.read.end.max(offset);
        if now < region.last_visit + pause {
            return false;
        }
        (region.last_visit, region.visits) = (now, region.visits + 1);
        region.visits == 2
    }

    /// What to ask for after a miss at `offset` in `extent`, unless it has been asked for.
    pub fn miss(&mut self, now: Duration, offset: u64, extent: &Range<u64>) -> Option<Range<u64>> {
        let before = self.known.range(..=offset).next_back().map(|(&start, region)| start..region.end);
        let after = self.known.range(offset + 1..).next().map(|(&start, region)| start..region.end);
        let free = before.as_ref().map_or(0, |it| it.end).max(extent.start)
            ..after.as_ref().map_or(u64::MAX, |it| it.start).min(extent.end);
        if !free.contains(&offset) {
            return None;
        }
        self.learn();
        let size = self.size;
        let could_have = |it: &Range<u64>| {
            let region = &self.known[&it.start];
            region.extent == *extent && region.read.end.max(offset) - region.read.start.min(offset) < size
        };
        let (known, bytes) = match (before.filter(could_have), after.filter(could_have)) {
            (Some(it), _) => (Some(it.start), it.end..self.known[&it.start].read.start + size),
            (_, Some(it)) => (Some(it.start), self.known[&it.start].read.end.saturating_sub(size)..it.start),
            _ => (None, offset.saturating_sub(size / 2)..offset + size / 2),
        };
        let bytes = bytes.start.max(free.start)..bytes.end.min(free.end);
        let new = Region {
            read: offset..offset,
            end: bytes.end,
            extent: extent.clone(),
            last_visit: now,
            visits: 1,
        };
        let mut region = known.and_then(|start| self.known.remove(&start)).unwrap_or(new);
        region.read = region.read.start.min(offset)..region.read.end.max(offset);
        region.end = region.end.max(bytes.end);
        self.known.insert(known.unwrap_or(u64::MAX).min(bytes.start), region);
        Some(bytes)
    }

    /// The reads of a region fall a little short of its ends, and it is better to copy too much than too little.
    fn learn(&mut self) {
        let known = self.known.values().filter(|region| region.visits >= ENOUGH);
        let mut sizes = Vec::from_iter(known.map(|region| region.read.end - region.read.start));
        if sizes.len() >= ENOUGH {
            let upper_quartile = sizes.len() * 3 / 4;
            let size = *sizes.select_nth_unstable(upper_quartile).1;
            self.set_size(size + size / 16);
        }
    }

    /// Whether more than half of them have been visited again.
    pub fn are_mostly_revisited(&self) -> bool {
        2 * self.known.values().filter(|region| region.visits > 1).count() > self.known.len()
    }

    /// The bytes that have been asked for, for all of them.
    pub fn asked_bytes(&self) -> u64 {
        self.known.iter().map(|(start, region)| region.end - start).sum()
    }

    /// The edges of the regions that end after `offset`, each with the start of its region.
    pub fn edges_from(&self, offset: u64) -> impl Iterator<Item = (u64, Range<u64>)> {
        let first = self.known.range(..=offset).next_back().map_or(0, |(&start, _)| start);
        let edges = |(&start, region): (&u64, &Region)| {
            let before = self.known.range(..start).next_back().map_or(0, |(_, it)| it.end);
            let after = self.known.range(start + 1..).next().map_or(u64::MAX, |(&start, _)| start);
            let lowest = region.read.end.saturating_sub(self.size).max(before).max(region.extent.start);
            let highest = (region.read.start + self.size).min(after).min(region.extent.end);
            [(start, lowest..start), (start, region.end..highest)]
        };
        let regions = self.known.range(first..).filter(move |(_, region)| region.end > offset);
        regions.flat_map(edges).filter(|(_, edge)| !edge.is_empty())
    }

    /// The region at `start` now has `edge`.
    pub fn widen(&mut self, start: u64, edge: &Range<u64>) {
        if let Some(region) = self.known.remove(&start) {
            self.known.insert(start.min(edge.start), Region { end: region.end.max(edge.end), ..region });
        }
    }

    /// Where what has been asked for ends, for the region at `start`.
    pub fn end_of(&self, start: u64) -> u64 {
        self.known[&start].end
    }

    /// Forgets the region at `offset`, so that its next miss asks again.
    pub fn forget(&mut self, offset: u64) {
        if let Some((&start, _)) = self.known.range(..=offset).next_back().filter(|(_, it)| offset < it.end) {
            self.known.remove(&start);
        }
    }

    /// Forgets the stalest, if there are more than `most`.
    pub fn keep(&mut self, most: usize) {
        if self.known.len() > most {
            let stalest =
                self.known.iter().min_by_key(|(_, region)| region.last_visit).map(|(&start, _)| start);
            self.known.remove(&stalest.unwrap_or(0));
        }
    }
}
