//! What a step needs before it may write: its turn on the disks and, if it overwrites something, memory and perhaps
//! spare slots until it is settled.

use std::collections::BTreeMap;
use std::time::Duration;

use spindown_policies::{DiskId, DiskSet, WakeCause};

use super::Streams;
use crate::Result;
use crate::core::base::Slice;
use crate::core::log::{LEAST_ROOM, Loan};
use crate::format::BLOCK;
use crate::layout::Band;

/// A batch waits no longer for the steps that are writing.
const LONGEST_STEP: Duration = Duration::from_millis(150);

#[derive(Default)]
pub(super) struct Room {
    bytes: u64,
    /// Each with the blocks that have been used. All are free again once no step has any.
    loans: BTreeMap<DiskId, (Loan, u64)>,
    steps_in_loans: usize,
    /// A batch is being settled on these, and a step would only make them seek back and forth.
    barred: DiskSet,
    /// The steps that wait for memory or slots, and those that are writing.
    waiting: usize,
    writing: usize,
}

impl Room {
    /// Whether a step waits for room that only settling can make, and all who have some have joined a batch.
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
            let journal = self.updates.lock_journal().await;
            let share = self.base.settings.stream_bytes / band.disks.len() as u64;
            let loans = Vec::from_iter(lacking().iter().map(|disk| (disk, (self.log.lend(disk, share), 0))));
            if loans.iter().any(|(_, (loan, _))| loan.blocks() < band.len()) {
                return Ok(false);
            } else if !loans.is_empty() {
                // Its label says that what lay in those slots is dead.
                journal.close_area(WakeCause::Write.into()).await?;
                journal.journal_room(LEAST_ROOM, band.disks, WakeCause::Write.into()).await?;
                self.room.borrow_mut().loans.extend(loans);
            }
        }
        Ok(band.disks.iter().all(|disk| self.room.borrow().loans[&disk].0.blocks() >= band.len()))
    }

    /// Keeps further steps from `disks`, and from no others.
    pub(super) fn bar(&self, disks: DiskSet) {
        self.room.borrow_mut().barred = disks;
        self.stir();
    }

    /// The same for all disks of streams. It gives the steps that are writing a moment to end.
    pub(super) async fn pause(&self) {
        self.bar(self.store.streaming());
        let ended = self.changed.until(|| self.room.borrow().writing == 0);
        self.base.exec.until(Some(self.base.now() + LONGEST_STEP), ended).await;
    }

    /// Lets a step write to `band`, with `bytes` of memory. If it is `in_loans`, gives its first block in the loan of each
    /// disk. [`Room::end_writing`] must follow.
    pub(super) async fn take_room(&self, band: &Band, bytes: u64, in_loans: bool) -> Result<Vec<u64>> {
        let lent = if in_loans { band.disks } else { DiskSet::EMPTY };
        let fits = || {
            let room = self.room.borrow();
            (room.bytes == 0 || room.bytes + bytes <= self.base.settings.stream_bytes)
                && lent
                    .iter()
                    .map(|disk| &room.loans[&disk])
                    .all(|(loan, used)| used + band.len() <= loan.blocks())
        };
        let _turn = if in_loans { Some(self.next_for_slots.lock().await) } else { None };
        let is_barred = || !(self.room.borrow().barred & band.disks).is_empty();
        while (is_barred() || !fits()) && !self.members.is_halted() {
            let lacks_room = usize::from(!is_barred());
            self.room.borrow_mut().waiting += lacks_room;
            self.stir();
            self.changed
                .until(|| !is_barred() && (lacks_room == 0 || fits()) || self.members.is_halted())
                .await;
            self.room.borrow_mut().waiting -= lacks_room;
        }
        self.members.check_writable()?;
        let room = &mut *self.room.borrow_mut();
        (room.bytes, room.writing) = (room.bytes + bytes, room.writing + 1);
        room.steps_in_loans += usize::from(in_loans);
        let loans = room.loans.iter_mut().filter(|(disk, _)| lent.contains(**disk));
        Ok(loans.map(|(_, (_, used))| std::mem::replace(used, *used + band.len())).collect())
    }
}
