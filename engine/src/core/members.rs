//! Who is a member, what happens when one fails, and writing the superblocks.
//!
//! A superblock is written in two steps, each with a generation of its own. The first leaves alone the
//! copy that is known to be sound. The second starts only when every member has the first, and raises
//! the floor to say so; that is how a member that missed it is later known to be stale.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use spindown_policies::{BlockId, DiskId, DiskSet, Event, Role, WakeCause};

use super::Core;
use super::assemble::Assembly;
use super::device::{Why, all};
use super::exec::{Executor, Signal};
use super::op::Slice;
use super::pending::Pending;
use crate::format::{Exposure, MemberState, SUPERBLOCK_OFFSETS, Streams, Superblock};
use crate::{Error, EventKind, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    Opening,
    Open,
    Closing,
    Closed,
}

pub(super) struct Members {
    pub assembly: RefCell<Assembly>,
    pub phase: Cell<Phase>,
    pub was_clean: bool,
    /// The members that take no I/O.
    pub failed: Cell<DiskSet>,
    healthy: Cell<DiskSet>,
    /// The members that the superblock counts: those that are healthy or being rebuilt.
    present: Cell<DiskSet>,
    /// Counts changes to the superblock in memory, and how many of them are on every member.
    changes: Cell<u64>,
    recorded: Cell<u64>,
    halted: RefCell<Option<Error>>,
    pub changed: Signal,
}

impl Members {
    pub fn new(exec: &Rc<Executor>, assembly: Assembly) -> Self {
        Self {
            phase: Cell::new(Phase::Opening),
            was_clean: assembly.superblock.clean,
            failed: Cell::new(assembly.in_state(MemberState::Failed)),
            healthy: Cell::new(assembly.in_state(MemberState::Healthy)),
            present: Cell::new(assembly.present()),
            assembly: RefCell::new(assembly),
            changes: Cell::new(0),
            recorded: Cell::new(0),
            halted: RefCell::new(None),
            changed: Signal::new(exec),
        }
    }
}

impl Core {
    pub(super) fn superblock<T>(&self, with: impl FnOnce(&mut Superblock) -> T) -> T {
        with(&mut self.members.assembly.borrow_mut().superblock)
    }

    pub fn name(&self, disk: DiskId) -> String {
        self.members.assembly.borrow().members[disk.index()].name.clone()
    }

    pub(super) fn epoch(&self) -> u64 {
        self.superblock(|superblock| superblock.epoch)
    }

    /// Recovery never starts before this.
    pub(super) fn recorded_tail(&self) -> Streams<u64> {
        self.superblock(|superblock| superblock.tail)
    }

    pub(super) fn log_was_on(&self, disk: DiskId) -> bool {
        self.superblock(|superblock| {
            superblock.exposures.iter().any(|exposure| exposure.disks.contains(disk))
        })
    }

    pub(super) fn state(&self, disk: DiskId) -> MemberState {
        self.superblock(|superblock| superblock.members[disk.index()].state)
    }

    pub(super) fn healthy(&self) -> DiskSet {
        self.members.healthy.get()
    }

    pub(super) fn present(&self) -> DiskSet {
        self.members.present.get()
    }

    pub(super) fn failed(&self) -> DiskSet {
        self.members.failed.get()
    }

    pub(super) fn has_failed(&self, disk: DiskId) -> bool {
        self.failed().contains(disk)
    }

    /// Whether the disk of `block` is kept current at that row.
    pub(super) fn is_usable(&self, block: BlockId) -> bool {
        self.healthy().contains(block.disk())
            || matches!(self.state(block.disk()), MemberState::Rebuilding(cursor) if block.row() < cursor)
    }

    pub(super) fn is_opening(&self) -> bool {
        self.members.phase.get() == Phase::Opening
    }

    pub(super) fn is_closing(&self) -> bool {
        self.members.phase.get() >= Phase::Closing
    }

    pub(super) fn is_closed(&self) -> bool {
        self.members.phase.get() == Phase::Closed
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        self.members.halted.borrow().clone().map_or(Ok(()), Err)
    }

    /// Stops all writing until the array is opened again. What is in memory stays readable, and the
    /// disks are left as a crash would leave them.
    pub(super) fn halt(&self, error: Error) {
        if self.check_writable().is_ok() {
            if !self.is_closed() {
                tracing::error!(%error, "the array takes no more writes");
            }
            self.members.halted.replace(Some(error));
            self.members.changed.notify();
            self.dispatch();
        }
    }

    pub(super) fn too_many_failures(&self, disks: DiskSet) -> Error {
        Error::TooManyFailures(self.members.assembly.borrow().describe(disks))
    }

    pub(super) fn set_state(&self, disk: DiskId, state: MemberState) {
        self.superblock(|superblock| superblock.members[disk.index()].state = state);
        let assembly = self.members.assembly.borrow();
        self.members.healthy.set(assembly.in_state(MemberState::Healthy));
        self.members.present.set(assembly.present());
        let (others, this) = (self.failed() - DiskSet::only(disk), DiskSet::only(disk));
        self.members.failed.set(if state == MemberState::Failed { others | this } else { others });
    }

    /// The members that would be gone, if losing `disk` too is more than the array or its log survives.
    pub(super) fn fatal_losses(&self, disk: DiskId) -> Option<DiskSet> {
        let gone = (self.layout.all() - self.healthy()) | DiskSet::only(disk);
        let set = (self.layout.role(disk) == Role::Data).then(|| self.layout.set_of(disk));
        let of_set = set.filter(|set| (set.disks & gone).len() > set.redundancy).map(|set| set.disks & gone);
        let queues = self.log.queues.borrow();
        let mut areas = queues.data.extents.iter().chain(&queues.journal.extents).map(|extent| &extent.area);
        let gone = (self.layout.all() - self.present()) | DiskSet::only(disk);
        of_set.or_else(|| {
            areas.find(|area| (area.disks - gone).len() < area.label.data).map(|area| area.disks & gone)
        })
    }

    /// Goes on without `disk`, or halts if the array cannot.
    pub(super) fn drop_member(&self, disk: DiskId, reason: String) {
        if self.has_failed(disk) || self.check_writable().is_err() {
            return;
        }
        tracing::error!(disk = self.name(disk), reason, "a member has failed");
        self.members.assembly.borrow_mut().members[disk.index()].problem = Some(reason.clone());
        self.emit(disk, EventKind::Failed(reason));
        if let Some(gone) = self.fatal_losses(disk) {
            return self.halt(self.too_many_failures(gone));
        }
        self.set_state(disk, MemberState::Failed);
        // No record lay only on devices that are all gone now, or the array would have halted.
        let present = self.present();
        self.superblock(|superblock| {
            superblock.exposures.retain(|known| !(known.disks & present).is_empty())
        });
        self.record_change();
        self.images.borrow_mut().remove_rows(&mut self.log.queues.borrow_mut(), disk, 0..Pending::END);
        self.log.weak.set(true);
        self.abandon_held(disk);
        self.stir_gate(disk);
        self.dispatch();
    }

    /// Has the superblocks written. Nothing is acknowledged until they are.
    pub(super) fn record_change(&self) {
        self.members.changes.set(self.members.changes.get() + 1);
        self.members.changed.notify();
    }

    pub(super) async fn membership_settled(&self) -> Result<()> {
        let members = &self.members;
        members
            .changed
            .until(|| members.recorded.get() == members.changes.get() || members.halted.borrow().is_some())
            .await;
        self.check_writable()
    }

    /// No record lies any longer where only an earlier placement would have put it.
    pub(super) fn forget_old_exposures(&self) {
        self.superblock(|superblock| superblock.exposures.clear());
        self.record_change();
    }

    pub(super) async fn run_membership(self: Rc<Self>) {
        let (members, mut unhealthy) = (&self.members, self.layout.all() - self.healthy());
        loop {
            members
                .changed
                .until(|| members.recorded.get() < members.changes.get() && members.halted.borrow().is_none())
                .await;
            let changes = members.changes.get();
            self.write_superblocks().await;
            members.recorded.set(changes);
            members.changed.notify();
            if std::mem::replace(&mut unhealthy, self.layout.all() - self.healthy()) != unhealthy {
                self.post(Event::HealthChanged);
            }
        }
    }

    async fn write_superblocks(&self) {
        self.log.capacity.set(self.measure_log());
        let (exposures, tail, durable) = (self.exposures(), self.log.tail(), self.log.durable());
        let mut superblock = self.superblock(|superblock| {
            for exposure in exposures.into_iter().filter(|_| !superblock.clean) {
                superblock.exposures.retain(|known| *known != exposure);
                superblock.exposures.push(exposure);
            }
            if superblock.exposures.len() > Exposure::MOST {
                superblock.exposures =
                    vec![Exposure { disks: self.layout.all(), anchors: DiskSet::EMPTY, spare: 0 }];
            }
            (superblock.tail, superblock.durable) = (superblock.tail.max(tail), durable);
            superblock.clone()
        });
        let members = self.present();
        for is_second in [false, true] {
            superblock.floor = if is_second { superblock.generation } else { superblock.floor };
            superblock.generation += 1;
            let mut writes = Vec::new();
            for disk in members.iter().filter(|_| self.check_writable().is_ok()) {
                let (bytes, sound) = (
                    Slice::from(superblock.encode(disk)),
                    self.members.assembly.borrow().members[disk.index()].sound_copy,
                );
                let copies =
                    SUPERBLOCK_OFFSETS.iter().enumerate().filter(|(copy, _)| (*copy == sound) == is_second);
                let why = Why::urgent(WakeCause::Membership);
                writes
                    .extend(copies.map(|(_, &offset)| self.write_at(disk, offset, bytes.clone(), true, why)));
            }
            all(writes).await;
        }
        self.superblock(|current| {
            (current.generation, current.floor) = (superblock.generation, superblock.floor)
        });
    }
}
