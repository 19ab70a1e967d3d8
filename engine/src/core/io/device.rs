//! What one device has been given and is still to get, and the order in which it gets that.

use std::collections::VecDeque;
use std::time::Duration;

use spindown_policies::{DiskInfo, Mechanics, Power, WakeCause};

use super::energy::Energy;
use super::ticket::Notes;
use crate::core::base::{Action, Op, Runs};
use crate::format::STAMP_OFFSET;
use crate::{Culprit, Smart};

/// How much background work a disk is given at once: operations and bytes. It is less while requests
/// use the disk, so that they do not queue behind it.
const BACKGROUND_ALONE: (usize, usize) = (32, 4 << 20);
const BACKGROUND_SHARED: (usize, usize) = (4, 256 << 10);
const URGENT_OPERATIONS: usize = 64;
/// A run goes on across the checksum pages that lie between two zones.
const WIDEST_GAP_BYTES: u64 = 64 << 10;
/// What a device is given, while a copy of it is finished.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Admits {
    All,
    /// Nothing that changes what is copied.
    NoChanges,
    Nothing,
}

pub(super) struct Device {
    pub bay: usize,
    pub admits: Admits,
    /// Superblocks are not copied, so a copy begins here.
    pub copied_from: u64,
    /// While it is copied: the blocks of the device in which its successor may differ.
    pub uncopied: Option<Runs>,
    pub smart: Option<Smart>,
    pub power: Power,
    /// I/O is held until the gate has woken the disk, for this reason.
    pub wanted: Option<WakeCause>,
    /// The request behind that.
    pub culprit: Option<Culprit>,
    /// The gate is to be told when the disk next falls idle.
    pub watched: bool,
    pub idle_since: Duration,
    pub energy: Energy,
    pub reads: u64,
    pub writes: u64,
    pub flushes: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub errors: u64,
    pub failed_reads: u32,
    /// Background first, then urgent.
    held: [VecDeque<Op>; 2],
    in_flight: [usize; 2],
    background_bytes: usize,
    /// Where the last transfer that was issued ends and, while that is in flight and has to seek, its ticket.
    last_issued: (u64, Option<u32>),
    rotates: bool,
    /// A flush is to follow its writes, and background reads would get in between.
    pub awaits_flush: bool,
    /// Counts finished writes that need a flush, and how many of them have had one.
    pub written: u64,
    flushed: u64,
}

impl Device {
    pub fn new(bay: usize, disk: &DiskInfo, has_superblocks: bool, now: Duration) -> Self {
        Self {
            bay,
            admits: Admits::All,
            copied_from: if has_superblocks { STAMP_OFFSET } else { 0 },
            uncopied: None,
            smart: None,
            power: Power::Awake,
            wanted: None,
            culprit: None,
            watched: false,
            idle_since: now,
            energy: Energy::new(&disk.model, now),
            reads: 0,
            writes: 0,
            flushes: 0,
            bytes_read: 0,
            bytes_written: 0,
            errors: 0,
            failed_reads: 0,
            held: Default::default(),
            in_flight: [0; 2],
            background_bytes: 0,
            last_issued: (0, None),
            rotates: matches!(disk.model.mechanics, Mechanics::Rotating { .. }),
            awaits_flush: false,
            // An earlier process may have left writes in the disk's cache.
            written: 1,
            flushed: 0,
        }
    }

    pub fn queue(&self) -> usize {
        self.in_flight[0] + self.in_flight[1] + self.held[0].len() + self.held[1].len()
    }

    pub fn is_serving(&self) -> bool {
        self.in_flight != [0; 2]
    }

    pub fn is_dirty(&self) -> bool {
        self.flushed < self.written
    }

    pub fn hold(&mut self, op: Op, is_urgent: bool) {
        self.held[usize::from(is_urgent)].push_back(op);
    }

    pub fn next_to_issue(&mut self) -> Option<Op> {
        if self.power != Power::Awake || self.wanted.is_some() || self.admits == Admits::Nothing {
            return None;
        }
        if self.in_flight[1] < URGENT_OPERATIONS
            && let Some(op) = self.take_held(1)
        {
            self.in_flight[1] += 1;
            return Some(op);
        }
        let (operations, bytes) = if self.in_flight[1] > 0 { BACKGROUND_SHARED } else { BACKGROUND_ALONE };
        if self.in_flight[0] >= operations || self.background_bytes >= bytes {
            return None;
        }
        if self.awaits_flush && self.held[0].iter().all(|op| matches!(op.action, Action::Read { .. })) {
            return None;
        }
        let op = self.take_held(0)?;
        self.in_flight[0] += 1;
        self.background_bytes += op.len();
        Some(op)
    }

    /// A disk serves first what it can reach soonest. Given a whole run while it seeks, it would begin in the middle, and
    /// hop back and forth from then on. So the rest of a run waits for its first transfer, unless a request reads it.
    fn must_follow(&self, op: &Op, is_urgent: bool) -> bool {
        let offset = match op.action {
            Action::Read { offset, .. } if !is_urgent => offset,
            Action::Write { offset, fua: false, .. } => offset,
            _ => return false,
        };
        self.rotates && self.last_issued.1.is_some() && self.goes_on_at(offset)
    }

    fn goes_on_at(&self, offset: u64) -> bool {
        offset.checked_sub(self.last_issued.0).is_some_and(|gap| gap <= WIDEST_GAP_BYTES)
    }

    pub fn note_issued(&mut self, op: &Op) {
        if let Action::Read { offset, .. } | Action::Write { offset, .. } = op.action {
            self.last_issued = (offset + op.len() as u64, (!self.goes_on_at(offset)).then_some(op.ticket));
        }
    }

    /// Gives up what it has not been given yet.
    pub fn take_all_held(&mut self) -> impl Iterator<Item = Op> + use<> {
        std::mem::take(&mut self.held).into_iter().flatten()
    }

    /// Stops counting what it has been given.
    pub fn forget_in_flight(&mut self) {
        (self.in_flight, self.background_bytes, self.last_issued.1) = ([0; 2], 0, None);
    }

    fn take_held(&mut self, queue: usize) -> Option<Op> {
        if self.must_follow(self.held[queue].front()?, queue == 1) {
            return None;
        }
        let held = &mut self.held[queue];
        if self.admits == Admits::All {
            return held.pop_front();
        }
        let is_change =
            |op: &Op| matches!(op.action, Action::Write { offset, .. } if offset >= self.copied_from);
        held.remove(held.iter().position(|op| !is_change(op))?)
    }

    pub fn take_back(&mut self, op: &Op, notes: Notes, succeeded: bool) {
        self.in_flight[usize::from(notes.why.urgent)] -= 1;
        self.last_issued.1.take_if(|ticket| *ticket == op.ticket);
        if !notes.why.urgent {
            self.background_bytes -= op.len();
        }
        // A short transfer comes back more than once.
        let bytes = if op.done == op.len() { op.done as u64 } else { 0 };
        match op.action {
            _ if !succeeded => self.errors += 1,
            Action::Read { .. } => {
                self.reads += 1;
                self.bytes_read += bytes;
                self.failed_reads = 0;
            }
            Action::Write { fua, .. } => {
                self.writes += 1;
                self.bytes_written += bytes;
                self.written += u64::from(!fua);
            }
            _ => {
                self.flushes += 1;
                self.flushed = self.flushed.max(notes.covers);
            }
        }
    }
}
