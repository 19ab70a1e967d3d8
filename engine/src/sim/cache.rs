//! A device's volatile write cache.
//!
//! The store always holds what a read would see. This remembers what each unflushed write covered up, so
//! that a power cut can take the store back and apply only some of their sectors again.

use std::collections::VecDeque;
use std::ops::Range;

use fastrand::Rng;

use super::store::{Excerpt, Store};
use crate::core::{Slice, Slices};
use crate::format::SECTOR;

#[derive(Clone)]
struct Write {
    bytes: Range<u64>,
    before: Excerpt,
    after: Slices,
    /// It is on the medium, and is listed only because it lies over writes that are not.
    is_forced: bool,
}

#[derive(Clone, Default)]
pub(super) struct WriteCache {
    writes: VecDeque<Write>,
    /// How many writes came before the first of `writes`.
    flushed: u64,
    /// For each flush in flight, how many writes had finished when it was issued. It covers no others.
    flushes: VecDeque<u64>,
}

/// What a power cut did to unflushed writes.
#[derive(Default)]
pub(super) struct Losses {
    pub dropped: u64,
    pub torn: u64,
    /// Writes that reached the medium although an earlier one did not.
    pub reordered: u64,
}

impl WriteCache {
    pub fn write(&mut self, store: &mut Store, bytes: Range<u64>, after: Slices, is_forced: bool) {
        let overlaps = |write: &Write| write.bytes.start < bytes.end && bytes.start < write.bytes.end;
        if is_forced && !self.writes.iter().any(overlaps) {
            return store.write_parts(bytes.start, after.iter().map(Slice::bytes));
        }
        let before = store.excerpt(bytes.start, (bytes.end - bytes.start) as usize);
        store.write_parts(bytes.start, after.iter().map(Slice::bytes));
        self.writes.push_back(Write { bytes, before, after, is_forced });
    }

    pub fn begin_flush(&mut self) {
        self.flushes.push_back(self.flushed + self.writes.len() as u64);
    }

    /// Flushes end in the order in which they began.
    pub fn end_flush(&mut self, succeeded: bool) {
        let covered = self.flushes.pop_front().filter(|_| succeeded).unwrap_or(0);
        let count = covered.saturating_sub(self.flushed);
        self.writes.drain(..count as usize);
        self.flushed += count;
    }

    /// The flushes in flight will never end.
    pub fn forget_flushes(&mut self) {
        self.flushes.clear();
    }

    pub fn lose(&mut self, store: &mut Store, random: &mut Rng) -> Losses {
        self.writes.iter().rev().for_each(|write| store.restore(&write.before));
        self.flushed += self.writes.len() as u64;
        // Chances in 8. Some cuts lose all and some nothing, which fair draws would hardly ever do.
        let (keep, tear) = [(0, 0), (8, 0), (4, 0), (3, 3), (6, 2), (0, 8)][random.usize(..6)];
        let mut losses = Losses::default();
        for Write { bytes: Range { start: offset, .. }, after, is_forced, .. } in self.writes.drain(..) {
            let fate = random.u8(..8);
            if is_forced || fate < keep {
                losses.reordered += u64::from(!is_forced && losses.dropped > 0);
                store.write_parts(offset, after.iter().map(Slice::bytes));
            } else if fate < keep + tear {
                losses.torn += 1;
                let after = Vec::from_iter(after.iter().map(Slice::bytes)).concat();
                let (way, edge) = (random.u8(..4), random.usize(..=after.len() / SECTOR));
                for (number, sector) in after.chunks(SECTOR).enumerate() {
                    if [number < edge, number > edge, number != edge, random.bool()][usize::from(way)] {
                        store.write(offset + (number * SECTOR) as u64, sector);
                    }
                }
            } else {
                losses.dropped += 1;
            }
        }
        losses
    }
}
