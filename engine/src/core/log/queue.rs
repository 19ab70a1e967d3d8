//! One lane in memory: which area holds which LSNs, and what still needs them.

use std::cell::Cell;
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use super::area::Area;
use crate::Buffer;
use crate::core::base::{Block, Slice};
use crate::core::members::{Members, Reliance};

/// The newest records stay in RAM up to this size, for a destage that follows soon.
const RECENT_BYTES: usize = 16 << 20;

/// Records that lie together in one area. The tail moves by whole segments.
pub(super) struct Segment {
    pub lsns: Range<u64>,
    pub area: Rc<Area>,
    holds: u64,
    /// The head of the lane when the last hold went. What replaced it lies before that.
    dead_at: u64,
    _reliance: Reliance,
}

impl Segment {
    /// Its records have been copied to `area`.
    pub fn move_to(&mut self, area: Rc<Area>, members: &Members) {
        self._reliance = members.rely_on(area.disks, area.label.data);
        self.area = area;
    }
}

#[derive(Default)]
pub(super) struct Queue {
    pub segments: VecDeque<Segment>,
    pub head: u64,
    pub durable: u64,
    /// Records may be added to the last segment.
    pub is_open: bool,
    holds: u64,
    /// The position of the segment that was last searched for. The next LSN is often in it too.
    last_found: Cell<usize>,
    /// The LSNs of records and, unless their payloads are all zeros, their bytes.
    recent: VecDeque<(Range<u64>, Option<Arc<Buffer>>)>,
    recent_bytes: usize,
}

impl Queue {
    /// An empty lane that goes on from `lsn`.
    pub fn starting_at(lsn: u64) -> Self {
        Self { head: lsn, durable: lsn, ..Self::default() }
    }

    pub fn tail(&self) -> u64 {
        self.segments.front().map_or(self.head, |segment| segment.lsns.start)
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
        self.segments.back().filter(|_| self.is_open).map(|segment| &segment.area)
    }

    /// Where the segments that take no more records end.
    pub fn closed_end(&self) -> u64 {
        self.segments.back().filter(|_| self.is_open).map_or(self.head, |segment| segment.lsns.start)
    }

    pub fn areas(&self) -> impl Iterator<Item = &Area> {
        self.segments.iter().map(|segment| &*segment.area)
    }

    pub fn begin_segment(&mut self, area: Rc<Area>, members: &Members) {
        let _reliance = members.rely_on(area.disks, area.label.data);
        self.segments.push_back(Segment {
            lsns: self.head..self.head,
            area,
            holds: 0,
            dead_at: 0,
            _reliance,
        });
    }

    /// The last segment now ends at `lsn`.
    pub fn extend(&mut self, lsn: u64) {
        self.head = lsn;
        let segment = self.segments.back_mut().expect("a record lies in a segment");
        segment.lsns.end = lsn;
        segment.dead_at = lsn;
    }

    fn position(&self, lsn: u64) -> usize {
        if self.segments.back().is_some_and(|last| last.lsns.start <= lsn) {
            return self.segments.len() - 1;
        }
        if !self.segments.get(self.last_found.get()).is_some_and(|segment| segment.lsns.contains(&lsn)) {
            let after = self.segments.partition_point(|segment| segment.lsns.start <= lsn);
            self.last_found.set(after.checked_sub(1).expect("whatever names an LSN holds it"));
        }
        self.last_found.get()
    }

    pub fn segment(&self, lsn: u64) -> &Segment {
        &self.segments[self.position(lsn)]
    }

    /// Keeps the tail from passing `lsn`.
    pub fn hold(&mut self, lsn: u64, count: u64) {
        let position = self.position(lsn);
        self.segments[position].holds += count;
        self.holds += count;
    }

    pub fn release(&mut self, lsn: u64, count: u64) {
        let position = self.position(lsn);
        let segment = &mut self.segments[position];
        segment.holds = segment.holds.checked_sub(count).expect("only what is held is released");
        segment.dead_at = self.head;
        self.holds -= count;
    }

    /// If nothing holds the first segment, how far the lane must be durable before it may go.
    pub fn dead_front(&self) -> Option<u64> {
        let is_closed = self.segments.len() > 1 || !self.is_open;
        self.segments.front().filter(|segment| segment.holds == 0 && is_closed).map(|segment| segment.dead_at)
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
