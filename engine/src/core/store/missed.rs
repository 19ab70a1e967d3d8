//! What each member has missed while it was away, so that one which returns needs no whole rebuild.
//!
//! Each write that a member misses leaves an entry in the journal before it is acknowledged. Every
//! superblock and every area of the journal sums up the entries before it.

use std::ops::Range;

use spindown_policies::{BlockId, DiskId};

use super::Store;
use crate::core::base::{END_ROW, Runs};
use crate::format::{Absence, Entry, MemberState, Superblock};

/// For each disk. Beyond it, rows between the runs count as missed too.
const MOST_RUNS: usize = 1 << 16;

/// The rows in which a member's homes may be out of date.
#[derive(Clone)]
pub(super) struct Missed {
    rows: Runs,
    /// A returning device has all but those rows if its superblock has this generation, or a later one.
    since: u64,
}

impl Store {
    /// Starts to count, as an array with the superblock `found` opens.
    pub fn count_missed_from(&self, found: &Superblock) {
        for disk in self.base.info.data_disks() {
            let nothing = |since| Missed { rows: Runs::default(), since };
            let recorded = found.absences.iter().find(|absence| absence.disk == disk).map(|absence| {
                let mut missed = nothing(absence.since);
                absence.rows.iter().for_each(|rows| missed.rows.insert(rows.clone(), ()));
                missed
            });
            self.missed.borrow_mut()[disk.index()] = match self.members.state(disk) {
                MemberState::Healthy => Some(nothing(u64::MAX)),
                _ if recorded.is_some() => recorded,
                _ if self.members.assembly().members[disk.index()].was_current => Some(nothing(found.floor)),
                _ => None,
            };
        }
        self.review_journal_state();
    }

    /// Nothing is known of what `disk` has.
    pub fn miss_everything(&self, disk: DiskId) {
        self.missed.borrow_mut()[disk.index()] = None;
        self.review_journal_state();
    }

    /// What the members that are not current have missed, in about `most_runs` runs.
    pub fn absences(&self, most_runs: usize) -> Vec<Absence> {
        let (missed, mut absences) = (self.missed.borrow(), Vec::new());
        let away = (self.base.info.data_disks() - self.members.healthy()).iter();
        let away = Vec::from_iter(away.filter_map(|disk| Some((disk, missed[disk.index()].as_ref()?))));
        for &(disk, missed) in &away {
            let Missed { mut rows, since } = missed.clone();
            rows.coarsen(most_runs / away.len());
            absences.push(Absence {
                disk,
                since,
                rows: rows.within(0..END_ROW).map(|(run, ())| run).collect(),
            });
        }
        absences
    }

    /// The same as runs of a first block and a length, as many as suit an area of the journal.
    fn missed_for_journal(&self) -> Vec<(BlockId, u64)> {
        let mut runs = Vec::new();
        for Absence { disk, rows, .. } in self.absences((self.runs_in_journal() / 4).min(4096)) {
            runs.extend(rows.into_iter().map(|rows| (BlockId::new(disk, rows.start), rows.end - rows.start)));
        }
        runs
    }

    /// What each area of the journal begins with.
    pub fn journal_state(&self) -> impl Iterator<Item = Entry> + use<> {
        let windows = Some(self.windows()).filter(|it| !it.is_empty()).map(Entry::Windows);
        let missed = Some(self.missed_for_journal()).filter(|it| !it.is_empty()).map(Entry::Missed);
        [windows, self.gear_entry(), missed].into_iter().flatten()
    }

    /// Tells the log whether the journal's newest area says something that must outlive its images.
    pub(super) fn review_journal_state(&self) {
        let is_counted = |disk: DiskId| self.missed.borrow()[disk.index()].is_some();
        let away = self.base.info.data_disks() - self.members.healthy();
        let has_absences = away.iter().any(is_counted);
        self.log.set_journal_has_state(
            has_absences || self.layout.has_gears() || !self.windows.borrow().is_empty(),
        );
    }

    /// The bases of these rows have changed, and no image takes them to `disk`.
    pub(super) fn note_missed(&self, disk: DiskId, rows: Range<u64>) {
        if self.members.healthy().contains(disk) {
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
            missed.since = self.members.assembly().superblock.floor;
        }
        for (row, _) in self.images().within(disk, 0..END_ROW) {
            self.note_missed(disk, row..row + 1);
        }
        for rows in self.stale_homes(disk, 0..END_ROW) {
            self.note_missed(disk, rows);
        }
        let overwritten = self.intent().into_iter().flat_map(|intent| intent.stripes.clone());
        for band in overwritten.chain(self.windows()).filter(|band| band.disks.contains(disk)) {
            self.note_missed(disk, band.rows);
        }
        self.review_journal_state();
        if !self.keeps_all_images() {
            self.images.borrow_mut().remove_rows(&*self.log, disk, 0..END_ROW);
        }
    }

    /// A device returns to the place of the failed member `disk`. Unless its superblock `own` proves that it is that
    /// member as it left, it has missed everything.
    pub fn judge_newcomer(&self, disk: DiskId, own: &Superblock) {
        let superblock = &self.members.assembly().superblock;
        // An opening without the others has replayed its log onto it.
        let was_opened = self.members.healthy().iter().any(|disk| superblock.missed_by(own, disk).is_some());
        let own = Some(own).filter(|own| !superblock.has_replaced(own) && !was_opened);
        self.missed.borrow_mut()[disk.index()]
            .take_if(|missed| own.is_none_or(|own| own.generation < missed.since));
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
        self.missed.borrow_mut()[disk.index()] = Some(Missed { rows: Runs::default(), since: u64::MAX });
        self.review_journal_state();
    }
}
