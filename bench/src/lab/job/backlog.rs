//! What a job that verifies has written and not yet read back.

use std::collections::{HashSet, VecDeque};

use super::queue::Work;
use super::workload::{Direction, Transfer};

/// Oldest first. A write that is repeated is read once.
#[derive(Default)]
pub struct Backlog {
    order: VecDeque<(u64, u64)>,
    members: HashSet<(u64, u64)>,
    /// Writes since the backlog was last due, and how many entries are due now.
    writes: u64,
    due: usize,
}

impl Backlog {
    pub fn push(&mut self, write: &Transfer, due_after_writes: u64) {
        if self.members.insert((write.offset, write.len)) {
            self.order.push_back((write.offset, write.len));
        }
        self.writes += 1;
        if self.writes == due_after_writes {
            (self.writes, self.due) = (0, self.order.len());
        }
    }

    pub fn is_due(&self) -> bool {
        self.due > 0
    }

    pub fn pop(&mut self) -> Option<Work> {
        let (offset, len) = self.order.pop_front()?;
        self.members.remove(&(offset, len));
        self.due = self.due.saturating_sub(1);
        Some(Work::Transfer(Transfer { direction: Direction::Read, offset, len }))
    }
}
