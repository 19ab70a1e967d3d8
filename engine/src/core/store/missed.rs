//! What each member has missed while it was away, so that one which returns needs no whole rebuild.
//!
//! This is kept in memory only. For a member that left before the array was opened, it is known only if
//! nothing was written between its leaving and that open.

use std::ops::Range;

use spindown_policies::DiskId;

use super::Store;
use crate::core::base::{END_ROW, Runs};
use crate::format::{MemberState, Superblock};

/// For each disk. Beyond it, rows between the runs count as missed too.
const MOST_RUNS: usize = 1 << 16;

/// What the superblock of a returning device must show, to prove that it has all but what is listed.
#[derive(Clone, Copy)]
enum Proof {
    /// At least this generation.
    Generation(u64),
    /// A clean close with the journal at this LSN. No base changes without the journal.
    ClosedAt(u64),
}

/// The rows in which a member's homes may be out of date.
#[derive(Clone)]
pub(super) struct Missed {
    rows: Runs,
    proof: Proof,
}

impl Store {
    /// Starts to count, as an array with the superblock `found` opens.
    pub fn count_missed_from(&self, found: &Superblock) {
        for disk in self.base.info.data_disks() {
            let is_known = match self.disks.state(disk) {
                MemberState::Healthy => true,
                MemberState::Failed => found.clean,
                MemberState::Rebuilding(_) => false,
            };
            let nothing = Missed { rows: Runs::default(), proof: Proof::ClosedAt(found.tail.journal) };
            self.missed.borrow_mut()[disk.index()] = is_known.then_some(nothing);
        }
    }

    /// The bases of these rows have changed, and no image takes them to `disk`.
    pub(super) fn note_missed(&self, disk: DiskId, rows: Range<u64>) {
        if self.disks.healthy().contains(disk) {
            return;
        }
        if let Some(missed) = &mut self.missed.borrow_mut()[disk.index()] {
            missed.rows.insert(rows, ());
            if missed.rows.run_count() > MOST_RUNS {
                missed.rows.coarsen(MOST_RUNS / 2);
            }
        }
    }

    /// A member has failed. It misses all that was on its way there, and its images have no home to go to.
    pub fn forget_member(&self, disk: DiskId) {
        if let Some(missed) = &mut self.missed.borrow_mut()[disk.index()] {
            missed.proof = Proof::Generation(self.disks.assembly().superblock.floor);
        }
        for (row, _) in self.images().within(disk, 0..END_ROW) {
            self.note_missed(disk, row..row + 1);
        }
        for (rows, ()) in self.gears().stale_homes(disk).within(0..END_ROW) {
            self.note_missed(disk, rows);
        }
        for window in self.windows().logged().iter().filter(|window| window.disks.contains(disk)) {
            self.note_missed(disk, window.rows.clone());
        }
        self.images.borrow_mut().remove_rows(&*self.log, disk, 0..END_ROW);
    }

    /// A device takes the place of the failed member `disk`. Unless its superblock `own` proves that it is that
    /// member as it left, it has missed everything.
    pub fn judge_newcomer(&self, disk: DiskId, own: Option<&Superblock>) {
        let own = own.filter(|own| !self.disks.assembly().superblock.has_replaced(own));
        self.missed.borrow_mut()[disk.index()].take_if(|missed| {
            !own.is_some_and(|own| match missed.proof {
                Proof::Generation(floor) => own.generation >= floor,
                Proof::ClosedAt(lsn) => {
                    own.clean && own.tail.journal == lsn && own.own_record().state == MemberState::Healthy
                }
            })
        });
    }

    /// Gives `with` the rows that `disk` has missed, unless it has missed everything.
    pub fn missed<T>(&self, disk: DiskId, with: impl FnOnce(&Runs) -> T) -> Option<T> {
        self.missed.borrow()[disk.index()].as_ref().map(|missed| with(&missed.rows))
    }

    /// The rows of `disk` below `cursor` are current.
    pub fn caught_up_to(&self, disk: DiskId, cursor: u64) {
        if let Some(missed) = &mut self.missed.borrow_mut()[disk.index()] {
            missed.rows.remove(0..cursor);
        }
    }

    /// All of `disk` is current.
    pub fn caught_up(&self, disk: DiskId) {
        self.missed.borrow_mut()[disk.index()] =
            Some(Missed { rows: Runs::default(), proof: Proof::Generation(u64::MAX) });
    }
}
