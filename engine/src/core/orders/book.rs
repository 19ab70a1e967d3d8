//! The orders that are unfinished. Nothing here waits or does I/O.

use spindown_policies::{BlockId, DiskId, DiskSet, WakeCause};

use super::gears::Shifts;
use crate::layout::Band;

#[derive(Default)]
pub struct Book {
    /// For the next sweep, and for the one under way.
    commit: DiskSet,
    sweeping: DiskSet,
    blocks: Vec<BlockId>,
    /// Discards that streams wait for. Each stays until it has been dealt with.
    discards: Vec<Band>,
    write_back: DiskSet,
    /// Disks that have a task writing them back.
    writing: DiskSet,
    shifts: Shifts,
    tidy: bool,
    in_batch: bool,
    /// Counts the sweeps that have begun, and those that have ended.
    begun: u64,
    ended: u64,
    /// Why the engine itself is destaging. While it is, the policy cannot hold it up.
    forced: Vec<WakeCause>,
    was_busy: bool,
    /// Counts the times that all ordered work has come to an end.
    lulls: u64,
}

/// What anyone may ask.
impl Book {
    fn is_committing(&self) -> bool {
        !(self.commit | self.sweeping).is_empty() || self.has_single_orders() || self.in_batch
    }

    fn has_single_orders(&self) -> bool {
        !self.blocks.is_empty() || !self.discards.is_empty()
    }

    pub fn discards(&self) -> &[Band] {
        &self.discards
    }

    pub fn is_busy(&self) -> bool {
        self.is_committing() || !(self.write_back | self.writing).is_empty() || !self.shifts.are_done()
    }

    /// Whether there is work for the destage task.
    pub fn has_batch(&self) -> bool {
        self.is_committing() || self.tidy || self.shifts.has_batch()
    }

    /// Whether the sweep is still of `disks`, and no single blocks wait beside it.
    pub fn is_only_sweeping(&self, disks: DiskSet) -> bool {
        self.sweeping == disks && !self.has_single_orders()
    }

    /// What wakes are put down to.
    pub fn cause(&self) -> WakeCause {
        self.forced.last().copied().unwrap_or(WakeCause::Destage)
    }

    pub fn write_back(&self) -> DiskSet {
        self.write_back
    }

    pub fn writing(&self) -> DiskSet {
        self.writing
    }

    pub fn sweeping(&self) -> DiskSet {
        self.sweeping
    }

    pub fn shifts(&self) -> &Shifts {
        &self.shifts
    }

    /// Whether an image of `disk` will soon be read again, to be written somewhere.
    pub fn is_bound_for_home(&self, disk: DiskId) -> bool {
        (self.write_back | self.shifts.offload()).contains(disk)
    }

    /// Whether ordered work is going to have I/O for `disk`.
    pub fn needs(&self, disk: DiskId) -> bool {
        (self.write_back | self.writing | self.shifts.propagate() | self.shifts.refresh()).contains(disk)
            || !self.forced.is_empty()
    }
}

/// How the destage task takes its work, and reports on it.
impl Book {
    pub fn begin_batch(&mut self) {
        self.in_batch = true;
    }

    pub fn end_batch(&mut self) {
        self.in_batch = false;
    }

    pub fn shifts_mut(&mut self) -> &mut Shifts {
        &mut self.shifts
    }

    pub fn take_tidy(&mut self) -> bool {
        std::mem::take(&mut self.tidy)
    }

    pub fn take_blocks(&mut self) -> Vec<BlockId> {
        std::mem::take(&mut self.blocks)
    }

    pub fn end_discards(&mut self, done: &Band) {
        self.discards.retain(|band| band != done);
    }

    /// The disks for the next sweep, if one is ordered.
    pub fn begin_sweep(&mut self) -> Option<DiskSet> {
        if self.commit.is_empty() {
            return None;
        }
        self.sweeping = std::mem::take(&mut self.commit);
        self.begun += 1;
        Some(self.sweeping)
    }

    pub fn end_sweep(&mut self) {
        self.sweeping = DiskSet::EMPTY;
        self.ended = self.begun;
    }
}

/// How orders are entered and retired.
impl Book {
    pub(super) fn add_commits(&mut self, disks: DiskSet) {
        self.commit |= disks;
    }

    pub(super) fn add_block(&mut self, block: BlockId) {
        self.blocks.push(block);
    }

    pub(super) fn add_discards(&mut self, band: Band) {
        self.discards.push(band);
    }

    pub(super) fn add_write_backs(&mut self, disks: DiskSet) {
        self.write_back |= disks;
    }

    pub(super) fn add_tidying(&mut self) {
        self.tidy = true;
    }

    pub(super) fn hold(&mut self, disks: DiskSet) {
        if !self.forced.is_empty() {
            return;
        }
        self.shifts.hold(disks);
        for set in [&mut self.commit, &mut self.sweeping, &mut self.write_back] {
            *set = *set - disks;
        }
        self.blocks.retain(|block| !disks.contains(block.disk()));
    }

    pub(super) fn force(&mut self, cause: WakeCause) {
        self.forced.push(cause);
    }

    pub(super) fn unforce(&mut self, cause: WakeCause) {
        if let Some(at) = self.forced.iter().position(|&other| other == cause) {
            self.forced.remove(at);
        }
    }

    /// Keeps only what says who is still at work.
    pub(super) fn cancel_all(&mut self) {
        let forced = std::mem::take(&mut self.forced);
        *self = Self { writing: self.writing, forced, was_busy: self.was_busy, ..Self::default() };
    }

    /// Gives the disks that need a task now. A disk without images keeps its order while a commit may
    /// still bring some.
    pub(super) fn begin_write_backs(&mut self, has_images: impl Fn(DiskId) -> bool) -> DiskSet {
        let waiting = self.write_back - self.writing;
        let begun: DiskSet = waiting.iter().filter(|&disk| has_images(disk)).collect();
        self.writing |= begun;
        if !self.is_committing() {
            self.write_back = self.write_back - (waiting - begun);
        }
        begun
    }

    pub fn end_write_back(&mut self, disk: DiskId) {
        self.writing.remove(disk);
    }

    pub(super) fn retire_offloads(&mut self, can_offload: impl Fn(DiskId) -> bool) {
        if !self.is_committing() {
            self.shifts
                .end_offloads(self.shifts.offload().iter().filter(|&disk| !can_offload(disk)).collect());
        }
    }

    /// Says whether all work has ended since the last call.
    pub(super) fn note_whether_ended(&mut self) -> bool {
        let has_ended = self.was_busy && !self.is_busy();
        self.was_busy = self.is_busy();
        self.lulls += u64::from(has_ended);
        has_ended
    }

    pub(super) fn lulls(&self) -> u64 {
        self.lulls
    }

    /// The number of the sweep that will have committed all that is ordered now.
    pub(super) fn last_ordered_sweep(&self) -> u64 {
        self.begun + u64::from(!self.commit.is_empty())
    }

    pub(super) fn has_swept(&self, sweep: u64) -> bool {
        self.ended >= sweep || !self.is_committing()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BOTH: DiskSet = DiskSet::from_bits(0b11);

    #[test]
    fn the_policy_cannot_hold_up_what_the_engine_has_forced() {
        let mut book = Book::default();
        book.force(WakeCause::LogFull);
        book.add_commits(BOTH);
        book.hold(BOTH);
        assert_eq!((book.begin_sweep(), book.cause()), (Some(BOTH), WakeCause::LogFull));
        book.unforce(WakeCause::LogFull);
        book.hold(BOTH);
        assert!(!book.is_busy());
    }

    #[test]
    fn a_write_back_outlasts_the_commit_that_feeds_it() {
        let mut book = Book::default();
        book.add_write_backs(BOTH);
        book.begin_batch();
        assert_eq!((book.begin_write_backs(|_| false), book.write_back()), (DiskSet::EMPTY, BOTH));
        assert!(!book.note_whether_ended());
        book.end_batch();
        book.begin_write_backs(|_| false);
        assert!(book.note_whether_ended() && !book.note_whether_ended());
    }
}
