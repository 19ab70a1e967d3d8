//! Writing the superblocks, and what they say of the log.
//!
//! A superblock is written in two steps, each with a generation of its own. The first leaves alone the
//! copy that is known to be sound. The second starts only when every member has the first, and raises
//! the floor to say so; that is how a member that missed it is later known to be stale.

use std::cell::Cell;
use std::rc::Rc;

use spindown_policies::{DiskId, DiskSet, Event, WakeCause};

use super::{Assembly, Disks, Why, all};
use crate::core::base::{Base, Phase, Signal, Slice};
use crate::format::{
    Absence, Exposure, Found, GearState, Lanes, Losses, MemberState, SUPERBLOCK_BYTES, SUPERBLOCK_OFFSETS,
    Superblock, VERSION,
};
use crate::{Buffer, Result};

/// Where the log stands, as a superblock records it.
pub struct LogFacts {
    /// Those of the areas that are opened from now on.
    pub exposures: Vec<Exposure>,
    pub tail: Lanes<u64>,
    pub durable: Lanes<u64>,
    pub absences: Vec<Absence>,
    pub losses: Losses,
}

pub(super) struct Superblocks {
    /// Counts changes to the superblock in memory, and how many of them are on every member.
    changes: Cell<u64>,
    recorded: Cell<u64>,
    /// The members that the last whole round of writes has called healthy.
    healthy: Cell<DiskSet>,
    changed: Signal,
}

impl Superblocks {
    pub fn new(base: &Base, assembly: &Assembly) -> Self {
        let healthy = Cell::new(assembly.in_state(MemberState::Healthy));
        Self { changes: Cell::new(0), recorded: Cell::new(0), healthy, changed: base.signal() }
    }

    fn lag(&self) -> bool {
        self.recorded.get() < self.changes.get()
    }
}

impl Disks {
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
        self.superblocks.changes.update(|count| count + 1);
        self.superblocks.changed.notify();
    }

    /// Lets go of those who wait for the superblocks of an array that has halted.
    pub(super) fn stop_recording(&self) {
        self.superblocks.changed.notify();
    }

    /// The members that are healthy, but would not yet be after a crash.
    pub fn unrecorded(&self) -> DiskSet {
        self.healthy() - self.superblocks.healthy.get()
    }

    pub(super) fn is_recorded(&self) -> bool {
        !self.superblocks.lag()
    }

    /// Drops those of `disks` whose superblocks have all gone, as they do when a device is emptied or formatted.
    /// Writing new ones would hide that. A disk that the array cannot do without is kept, for what it still holds.
    pub async fn drop_wiped(&self, disks: DiskSet) {
        let read =
            |disk, offset| self.read_at(disk, offset, SUPERBLOCK_BYTES, Why::urgent(WakeCause::Membership));
        let has_had_one = |disk: &DiskId| !self.member(*disk, |member| member.is_new);
        let reads = Vec::from_iter(
            (disks & self.present())
                .iter()
                .filter(has_had_one)
                .map(|disk| (disk, read(disk, SUPERBLOCK_OFFSETS[0]))),
        );
        for (disk, first) in reads {
            // A copy that cannot be read proves nothing.
            let is_gone = |copy: Option<Buffer>| {
                copy.is_some_and(|copy| {
      !matches!(Found::from_copies([Some(&copy), None, None]), Found::Member(own, ..) if own.array == self.base.array)
   })
            };
            if is_gone(first.bytes().await)
                && is_gone(read(disk, SUPERBLOCK_OFFSETS[1]).bytes().await)
                && is_gone(read(disk, SUPERBLOCK_OFFSETS[2]).bytes().await)
                && has_had_one(&disk)
                && self.fatal_to_a_set(DiskSet::only(disk)).is_none()
            {
                self.drop_member(disk, "it has been emptied or overwritten".to_owned());
            }
        }
    }

    pub async fn membership_settled(&self) -> Result<()> {
        self.superblocks.changed.until(|| !self.superblocks.lag() || self.is_halted()).await;
        self.check_writable()
    }

    /// Has the superblocks written again if a copy on `disk` is damaged.
    pub async fn scrub_superblocks(&self, disk: DiskId) -> Result<()> {
        let mut copies = Vec::new();
        for offset in SUPERBLOCK_OFFSETS {
            copies.push(self.read_at(disk, offset, SUPERBLOCK_BYTES, WakeCause::Repair.into()).bytes().await);
        }
        let (sound, damaged) = match Found::from_copies([0, 1, 2].map(|copy| copies[copy].as_deref())) {
            Found::Member(_, sound, damaged) => (sound, damaged),
            _ => (0, copies.len()),
        };
        if damaged > 0 && !self.has_failed(disk) {
            self.membership_settled().await?;
            self.member(disk, |member| member.sound_copy = sound);
            self.record_change();
            if damaged < copies.len() {
                self.note_repaired(disk, damaged as u64);
            }
        }
        Ok(())
    }

    pub async fn run_membership(self: Rc<Self>, log_facts: impl Fn() -> LogFacts) {
        let (superblocks, mut told_healthy) = (&self.superblocks, self.healthy());
        loop {
            superblocks.changed.until(|| superblocks.lag() && !self.is_halted()).await;
            if self.base.phase() != Phase::Opening {
                self.drop_wiped(self.present()).await;
            }
            let (changes, called_healthy) = (superblocks.changes.get(), self.healthy());
            self.write_superblocks(self.with_log_facts(log_facts())).await;
            superblocks.recorded.set(changes);
            if !self.is_halted() {
                superblocks.healthy.set(called_healthy);
            }
            superblocks.changed.notify();
            if told_healthy != self.healthy() {
                told_healthy = self.healthy();
                self.base.post(Event::HealthChanged);
            }
        }
    }

    /// Brings the superblock in memory up to date, and gives a copy.
    fn with_log_facts(&self, log: LogFacts) -> Superblock {
        self.superblock(|superblock| {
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
        })
    }

    async fn write_superblocks(&self, mut superblock: Superblock) {
        let (members, why) = (self.present(), Why::urgent(WakeCause::Membership));
        for is_second in [false, true] {
            if is_second {
                superblock.floor = superblock.generation;
            }
            superblock.generation += 1;
            if self.is_halted() {
                continue;
            }
            let mut writes = Vec::new();
            for disk in members {
                let bytes = Slice::from(superblock.encode(disk));
                let sound = self.member(disk, |member| member.sound_copy);
                for (copy, offset) in SUPERBLOCK_OFFSETS.into_iter().enumerate() {
                    if (copy == sound) == is_second {
                        writes.push(self.write_at(disk, offset, bytes.clone(), true, why));
                    }
                }
            }
            all(writes).await;
        }
        for disk in members & self.present() {
            self.member(disk, |member| member.is_new = false);
        }
        self.superblock(|current| {
            current.generation = superblock.generation;
            current.floor = superblock.floor;
        });
    }
}
