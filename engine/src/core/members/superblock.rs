//! The superblock in memory, and which of its changes the members have.

use std::cell::Cell;

use spindown_policies::{DiskId, DiskSet, Role};

use super::{Assembly, Members};
use crate::Result;
use crate::core::base::{Base, Signal};
use crate::format::{Absence, Exposure, GearState, Lanes, Losses, MemberState, Superblock, VERSION};

/// Where the log stands, as a superblock records it.
pub struct LogFacts {
    /// Those of the areas that are opened from now on.
    pub exposures: Vec<Exposure>,
    pub tail: Lanes<u64>,
    pub durable: Lanes<u64>,
    pub absences: Vec<Absence>,
    pub losses: Losses,
}

/// The superblock as it is to be written next.
pub struct Revision {
    pub superblock: Superblock,
    /// Those that get it.
    pub members: DiskSet,
    changes: u64,
    healthy: DiskSet,
}

pub(super) struct Changes {
    /// Counts changes to the superblock in memory, and how many of them are on every member.
    made: Cell<u64>,
    recorded: Cell<u64>,
    /// The members that the last whole round of writes has called healthy.
    healthy: Cell<DiskSet>,
    changed: Signal,
}

impl Changes {
    pub fn new(base: &Base, assembly: &Assembly) -> Self {
        let healthy = Cell::new(assembly.in_state(MemberState::Healthy));
        Self { made: Cell::new(0), recorded: Cell::new(0), healthy, changed: base.signal() }
    }

    fn lag(&self) -> bool {
        self.recorded.get() < self.made.get()
    }
}

impl Members {
    pub fn epoch(&self) -> u64 {
        self.assembly().superblock.epoch
    }

    /// Recovery never starts before this.
    pub fn recorded_tail(&self) -> Lanes<u64> {
        self.assembly().superblock.tail
    }

    pub fn log_was_on(&self, disk: DiskId) -> bool {
        self.assembly().superblock.exposures.iter().any(|exposure| exposure.disks.contains(disk))
    }

    /// The log has been given up, and the gears with it are as `gears` says.
    pub fn forget_log(&self, gears: GearState) {
        self.superblock(|superblock| {
            superblock.gears = gears;
            superblock.exposures.clear();
        });
    }

    /// No record lies any longer where only an earlier placement would have put it.
    pub fn forget_old_exposures(&self) {
        self.superblock(|superblock| superblock.exposures.clear());
        self.record_change();
    }

    /// Has it recorded that the array is open, with its log from `tail` to `head`. From here on it has the newest format.
    pub fn begin_epoch(&self, tail: Lanes<u64>, head: Lanes<u64>) {
        self.superblock(|superblock| {
            superblock.epoch = superblock.generation + 1;
            superblock.epoch_start = head;
            superblock.clean = false;
            superblock.version = VERSION;
            if tail == head {
                superblock.exposures.clear();
            }
        });
        self.record_change();
    }

    /// The log is empty, and ends at `head`.
    pub fn mark_clean(&self, head: Lanes<u64>, gears: GearState) {
        assert!(gears.stale_homes.is_empty(), "a clean array has every block at home");
        self.superblock(|superblock| {
            superblock.clean = true;
            superblock.tail = head;
            superblock.gears = gears;
            superblock.exposures.clear();
        });
    }

    /// Has the superblocks written. Nothing is acknowledged until they are.
    pub fn record_change(&self) {
        if self.base.settings.read_only {
            return;
        }
        self.changes.made.update(|count| count + 1);
        self.changes.changed.notify();
    }

    /// Lets go of those who wait for the superblocks of an array that has halted.
    pub(super) fn stop_recording(&self) {
        self.changes.changed.notify();
    }

    /// The members that are healthy, but would not yet be after a crash.
    pub fn unrecorded(&self) -> DiskSet {
        self.healthy() - self.changes.healthy.get()
    }

    pub fn is_recorded(&self) -> bool {
        !self.changes.lag()
    }

    /// Waits until the superblocks have every change so far.
    pub async fn settled(&self) -> Result<()> {
        self.changes.changed.until(|| !self.changes.lag() || self.is_halted()).await;
        self.check_writable()
    }

    /// Waits until there is something to record.
    pub async fn next_change(&self) {
        self.changes.changed.until(|| self.changes.lag() && !self.is_halted()).await;
    }

    /// Brings the superblock in memory up to date, and gives a copy.
    pub fn revise(&self, log: LogFacts) -> Revision {
        let superblock = self.superblock(|superblock| {
            if !superblock.clean {
                superblock.exposures.retain(|known| !log.exposures.contains(known));
                superblock.exposures.extend(log.exposures);
                superblock.exposures.dedup();
            }
            if superblock.exposures.len() > Exposure::MOST {
                let everything = Exposure { disks: self.layout.all(), anchors: DiskSet::EMPTY, tolerates: 0 };
                superblock.exposures = vec![everything];
            }
            superblock.tail = superblock.tail.max(log.tail);
            superblock.durable = log.durable;
            superblock.absences = log.absences;
            superblock.losses = log.losses;
            superblock.clone()
        });
        Revision {
            superblock,
            members: self.present(),
            changes: self.changes.made.get(),
            healthy: self.healthy(),
        }
    }

    /// `revision` has been written, with the generation and the floor that it now has.
    pub fn note_recorded(&self, revision: Revision) {
        for disk in revision.members & self.present() {
            self.member(disk, |member| member.is_new = false);
        }
        self.superblock(|current| {
            current.generation = revision.superblock.generation;
            current.floor = revision.superblock.floor;
        });
        self.changes.recorded.set(revision.changes);
        if !self.is_halted() {
            self.changes.healthy.set(revision.healthy);
        }
        self.changes.changed.notify();
    }

    /// Has the superblocks written again, and that `copy` on `disk` last.
    pub fn rewrite_around(&self, disk: DiskId, copy: usize) {
        self.member(disk, |member| member.sound_copy = copy);
        self.record_change();
    }

    /// The serial of the last note on `disk` whose pages are known to have been durable.
    pub fn mark(&self, disk: DiskId) -> u32 {
        self.assembly().superblock.members[disk.index()].mark
    }

    /// The marks of the groups' disks. Whatever lets go of a record in the log must carry them.
    pub fn marks(&self) -> Vec<u32> {
        self.layout.with_role(Role::Data).iter().map(|disk| self.mark(disk)).collect()
    }

    /// Whether the sums of the checksum pages of `disk` outlast this opening.
    pub fn has_table(&self, disk: DiskId) -> bool {
        self.assembly().superblock.members[disk.index()].has_table
    }

    /// The table of `disk` is durable. The next superblocks say so.
    pub fn note_table(&self, disk: DiskId) {
        self.superblock(|superblock| superblock.members[disk.index()].has_table = true);
    }

    pub fn raise_mark(&self, disk: DiskId, mark: u32) {
        let mark = mark.max(self.mark(disk));
        self.superblock(|superblock| superblock.members[disk.index()].mark = mark);
    }

    /// Takes in marks that recovery has found.
    pub fn raise_marks(&self, marks: &[u32]) {
        for (disk, &mark) in self.layout.with_role(Role::Data).iter().zip(marks) {
            self.raise_mark(disk, mark);
        }
    }
}
