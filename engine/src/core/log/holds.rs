//! Keeping records for those who need them, and moving the tails past the rest.

use std::ops::Range;

use super::Log;
use crate::format::{Lane, Lanes};

/// Counts what needs each record.
pub trait Holds {
    /// Keeps the tail of `lane` from passing `lsn`, until as many holds have been released.
    fn hold(&self, lane: Lane, lsn: u64, count: u64);
    fn release(&self, lane: Lane, lsn: u64, count: u64);
}

impl Holds for Log {
    fn hold(&self, lane: Lane, lsn: u64, count: u64) {
        self.queues.borrow_mut()[lane].hold(lsn, count);
    }

    fn release(&self, lane: Lane, lsn: u64, count: u64) {
        self.queues.borrow_mut()[lane].release(lsn, count);
    }
}

/// Keeps what was in the data lane when it was made, from some LSN on.
pub struct Pin<'a> {
    log: &'a Log,
    lsns: Range<u64>,
}

impl Pin<'_> {
    pub fn lsns(&self) -> Range<u64> {
        self.lsns.clone()
    }
}

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        if !self.lsns.is_empty() {
            self.log.release(Lane::Data, self.lsns.start, 1);
        }
    }
}

impl Log {
    pub fn pin(&self, from: u64) -> Pin<'_> {
        let lsns = from.clamp(self.tail().data, self.head().data)..self.head().data;
        if !lsns.is_empty() {
            self.hold(Lane::Data, lsns.start, 1);
        }
        Pin { log: self, lsns }
    }

    /// Whether anything holds a record of `lane`.
    pub fn is_needed(&self, lane: Lane) -> bool {
        self.queues.borrow()[lane].is_needed()
    }

    /// Whether the journal's newest area says something that must outlive its images.
    pub fn journal_has_state(&self) -> bool {
        self.journal_has_state.get()
    }

    pub fn set_journal_has_state(&self, has_state: bool) {
        self.journal_has_state.set(has_state);
    }

    /// Whether the data lane's tail would move if the lane were durable.
    pub fn awaits_sync(&self) -> bool {
        self.queues.borrow().data.dead_front().is_some()
    }

    /// A segment goes once nothing needs it and whatever replaced its contents is durable.
    pub fn free_dead_segments(&self) {
        if self.members.is_halted() {
            return;
        }
        let Lanes { data, journal } = &mut *self.queues.borrow_mut();
        while data.dead_front().is_some_and(|dead_at| dead_at <= data.durable) {
            data.segments.pop_front();
        }
        data.forget_if_dead();
        while journal.dead_front().is_some() {
            if self.journal_has_state() && journal.segments[0].lsns.end == journal.head {
                break;
            }
            journal.segments.pop_front();
        }
    }
}
