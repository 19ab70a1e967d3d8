//! One stream in memory: which area holds which LSNs, and what still needs them.

use std::cell::Cell;
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use super::area::Area;
use crate::Buffer;
use crate::core::block::Block;
use crate::core::op::Slice;

/// The newest records stay in RAM up to this size, for a destage that follows soon.
const RECENT_BYTES: usize = 16 << 20;

/// Records that lie together in one area. The tail moves by whole extents.
pub(in crate::core) struct Extent {
    pub lsns: Range<u64>,
    pub area: Rc<Area>,
    holds: u64,
    /// The head of the stream when the last hold went. What replaced it lies before that.
    dead_at: u64,
}

#[derive(Default)]
pub(in crate::core) struct Queue {
    pub extents: VecDeque<Extent>,
    pub head: u64,
    pub durable: u64,
    /// Records may be added to the last extent.
    pub is_open: bool,
    holds: u64,
    /// The position of the extent that was last searched for. The next LSN is often in it too.
    last_found: Cell<usize>,
    /// The LSNs of records and, unless their payloads are all zeros, their bytes.
    recent: VecDeque<(Range<u64>, Option<Arc<Buffer>>)>,
    recent_bytes: usize,
}

impl Queue {
    /// An empty stream that goes on from `lsn`.
    pub fn starting_at(lsn: u64) -> Self {
        Self { head: lsn, durable: lsn, ..Self::default() }
    }

    pub fn tail(&self) -> u64 {
        self.extents.front().map_or(self.head, |extent| extent.lsns.start)
    }

    pub fn is_needed(&self) -> bool {
        self.holds > 0
    }

    /// The bytes that cannot be used again before something is destaged.
    pub fn used(&self) -> u64 {
        if self.is_needed() { self.head - self.tail() } else { 0 }
    }

    /// The area that takes the next record.
    pub fn open_area(&self) -> Option<&Rc<Area>> {
        self.extents.back().filter(|_| self.is_open).map(|extent| &extent.area)
    }

    /// Where the extents that take no more records end.
    pub fn closed_end(&self) -> u64 {
        self.extents.back().filter(|_| self.is_open).map_or(self.head, |extent| extent.lsns.start)
    }

    pub fn begin_extent(&mut self, area: Rc<Area>) {
        self.extents.push_back(Extent { lsns: self.head..self.head, area, holds: 0, dead_at: 0 });
    }

    /// The last extent now ends at `lsn`.
    pub fn extend(&mut self, lsn: u64) {
        self.head = lsn;
        let extent = self.extents.back_mut().expect("a record lies in an extent");
        (extent.lsns.end, extent.dead_at) = (lsn, lsn);
    }

    fn position(&self, lsn: u64) -> usize {
        if self.extents.back().is_some_and(|last| last.lsns.start <= lsn) {
            return self.extents.len() - 1;
        }
        if !self.extents.get(self.last_found.get()).is_some_and(|extent| extent.lsns.contains(&lsn)) {
            let after = self.extents.partition_point(|extent| extent.lsns.start <= lsn);
            self.last_found.set(after.checked_sub(1).expect("whatever names an LSN holds it"));
        }
        self.last_found.get()
    }

    pub fn extent(&self, lsn: u64) -> &Extent {
        &self.extents[self.position(lsn)]
    }

    /// Keeps the tail from passing `lsn`.
    pub fn hold(&mut self, lsn: u64, count: u64) {
        let position = self.position(lsn);
        self.extents[position].holds += count;
        self.holds += count;
    }

    pub fn release(&mut self, lsn: u64, count: u64) {
        let position = self.position(lsn);
        let extent = &mut self.extents[position];
        (extent.holds, extent.dead_at) = (extent.holds - count, self.head);
        self.holds -= count;
    }

    /// If nothing holds the first extent, how far the stream must be durable before it may go.
    pub fn dead_front(&self) -> Option<u64> {
        let is_closed = self.extents.len() > 1 || !self.is_open;
        self.extents.front().filter(|extent| extent.holds == 0 && is_closed).map(|extent| extent.dead_at)
    }

    pub fn remember(&mut self, lsns: Range<u64>, record: Option<Arc<Buffer>>) {
        let room = |lsns: &Range<u64>| ((lsns.end - lsns.start) as usize).next_power_of_two();
        self.recent_bytes += room(&lsns);
        self.recent.push_back((lsns, record));
        while let Some((oldest, _)) = self.recent.pop_front_if(|_| self.recent_bytes > RECENT_BYTES) {
            self.recent_bytes -= room(&oldest);
        }
    }

    /// Forgets the records in RAM, once nothing needs any record.
    pub fn forget_if_dead(&mut self) {
        if !self.is_needed() {
            self.recent.clear();
            self.recent_bytes = 0;
        }
    }

    /// The payload at `lsn`, which has this digest, if it is in RAM.
    pub fn recall(&self, lsn: u64, len: usize, digest: u32) -> Option<Block> {
        self.recent.front().filter(|oldest| oldest.0.start <= lsn)?;
        let newest = self.recent.back().filter(|newest| newest.0.start <= lsn);
        let (lsns, record) = newest
            .unwrap_or_else(|| &self.recent[self.recent.partition_point(|record| record.0.start <= lsn) - 1]);
        let range = (lsn - lsns.start) as usize..(lsn - lsns.start) as usize + len;
        let block = |buffer| Block::verified(&Slice { buffer, range }, digest);
        (lsn + len as u64 <= lsns.end).then(|| record.clone().map_or(Block::Zero, block))
    }
}
