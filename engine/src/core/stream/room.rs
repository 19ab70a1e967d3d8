//! What a stream that overwrites something takes until it is settled: memory, and perhaps spare slots.

use std::collections::BTreeMap;

use spindown_policies::{DiskId, DiskSet, WakeCause};

use super::Streams;
use crate::Result;
use crate::core::base::Slice;
use crate::core::log::{LEAST_ROOM, Loan};
use crate::format::BLOCK;
use crate::layout::Band;

#[derive(Default)]
pub(super) struct Room {
    bytes: u64,
    /// Each with the blocks that have been used. All are free again once no step has any.
    loans: BTreeMap<DiskId, (Loan, u64)>,
    steps_in_loans: usize,
    /// The steps that wait for room, and those that have some and have yet to join a batch.
    waiting: usize,
    writing: usize,
}

impl Room {
    /// Whether a step waits for room that only settling can make, and all who have some are ready for that.
    pub fn is_exhausted(&self) -> bool {
        self.waiting > 0 && self.writing == 0
    }

    pub fn uses_loans(&self) -> bool {
        self.steps_in_loans > 0
    }

    pub fn end_writing(&mut self) {
        self.writing -= 1;
    }

    pub fn free_memory(&mut self, bytes: u64) {
        self.bytes -= bytes;
    }

    pub fn free_slots(&mut self, steps: usize) {
        self.steps_in_loans -= steps;
        if !self.uses_loans() {
            self.loans.values_mut().for_each(|(_, used)| *used = 0);
        }
    }

    pub fn return_loans(&mut self) {
        assert!(!self.uses_loans(), "a slot stays lent while an intent may name it");
        self.loans.clear();
    }

    /// Where `parts` lie on `disk`, if they follow each other in its loan from the block `first` on.
    pub fn place<'a>(
        &self,
        disk: DiskId,
        mut first: u64,
        parts: impl Iterator<Item = &'a Slice>,
    ) -> Vec<(u64, Slice)> {
        let (loan, mut placed) = (&self.loans[&disk].0, Vec::new());
        for part in parts {
            placed.extend(
                part.runs(first, loan.slot_blocks()).map(|(block, bytes)| (loan.offset(block), bytes)),
            );
            first += (part.range.len() / BLOCK) as u64;
        }
        placed
    }
}

impl Streams {
    /// Has the log lend each disk of `band` room for its rows, and says whether it has.
    pub(super) async fn borrow_slots(&self, band: &Band) -> Result<bool> {
        let lacking = || -> DiskSet {
            band.disks.iter().filter(|disk| !self.room.borrow().loans.contains_key(disk)).collect()
        };
        if !lacking().is_empty() {
            let mutator = self.updates.lock_journal().await;
            let share = self.base.settings.stream_bytes / band.disks.len() as u64;
            let loans = Vec::from_iter(lacking().iter().map(|disk| (disk, (self.log.lend(disk, share), 0))));
            if loans.iter().any(|(_, (loan, _))| loan.blocks() < band.len()) {
                return Ok(false);
            } else if !loans.is_empty() {
                // Its label says that what lay in those slots is dead.
                mutator.close_area(WakeCause::Write.into()).await?;
                mutator.journal_room(LEAST_ROOM, band.disks, WakeCause::Write.into()).await?;
                self.room.borrow_mut().loans.extend(loans);
            }
        }
        Ok(band.disks.iter().all(|disk| self.room.borrow().loans[&disk].0.blocks() >= band.len()))
    }

    /// Takes `bytes` of memory, and `rows` blocks of the loan of each of `disks`. Gives the first block in each.
    /// [`Room::end_writing`] must follow.
    pub(super) async fn take_room(&self, bytes: u64, disks: DiskSet, rows: u64) -> Result<Vec<u64>> {
        let fits = || {
            let room = self.room.borrow();
            (room.bytes == 0 || room.bytes + bytes <= self.base.settings.stream_bytes)
                && disks
                    .iter()
                    .map(|disk| &room.loans[&disk])
                    .all(|(loan, used)| used + rows <= loan.blocks())
        };
        if !fits() {
            self.room.borrow_mut().waiting += 1;
            self.stir();
            self.changed.until(|| fits() || self.disks.is_halted()).await;
            self.room.borrow_mut().waiting -= 1;
        }
        self.disks.check_writable()?;
        let room = &mut *self.room.borrow_mut();
        (room.bytes, room.writing) = (room.bytes + bytes, room.writing + 1);
        room.steps_in_loans += usize::from(!disks.is_empty());
        let loans = room.loans.iter_mut().filter(|(disk, _)| disks.contains(**disk));
        Ok(loans.map(|(_, (_, used))| std::mem::replace(used, *used + rows)).collect())
    }
}
