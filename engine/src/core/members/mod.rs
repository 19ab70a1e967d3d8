//! Who is a member, what the superblock says, and whether the array goes on when one fails. It does no I/O.
//!
//! It promises that the array halts rather than go on without a device that a set or the log needs, and that
//! [`Members::settled`] waits until the superblocks say what has changed.

mod assemble;
mod plain;
mod reliance;
mod reshape;
mod superblock;

use std::cell::{Cell, Ref, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use spindown_policies::{BlockId, DiskId, DiskSet, Role};

use super::base::{Base, END_ROW, Notice, Phase, Remark, Runs};
use crate::format::{MemberState, Superblock};
use crate::layout::{Layout, Set};
use crate::{Error, ErrorKind, EventKind, Result};
pub use assemble::{Assembly, Candidate, Member};
pub use reliance::Reliance;
pub use reshape::{Preparation, as_it_is};
pub use superblock::{LogFacts, Revision};

pub struct Members {
    base: Rc<Base>,
    layout: Rc<Layout>,
    assembly: RefCell<Assembly>,
    was_clean: bool,
    /// The members that take no I/O.
    failed: Cell<DiskSet>,
    healthy: Cell<DiskSet>,
    /// The members that the superblock counts: those that are healthy or being rebuilt.
    present: Cell<DiskSet>,
    halted: RefCell<Option<Error>>,
    /// In a read-only array: the stale disks that are read, each with the rows that it has missed.
    stale: RefCell<BTreeMap<DiskId, Runs>>,
    leaving: Cell<DiskSet>,
    changes: superblock::Changes,
    reliances: Rc<reliance::Reliances>,
}

impl Members {
    pub fn new(base: &Rc<Base>, assembly: Assembly) -> Rc<Self> {
        Rc::new(Self {
            base: base.clone(),
            layout: base.layout.clone(),
            was_clean: assembly.superblock.clean,
            failed: Cell::new(assembly.in_state(MemberState::Failed)),
            healthy: Cell::new(assembly.in_state(MemberState::Healthy)),
            present: Cell::new(assembly.present()),
            changes: superblock::Changes::new(base, &assembly),
            assembly: RefCell::new(assembly),
            halted: RefCell::new(None),
            stale: RefCell::default(),
            leaving: Cell::default(),
            reliances: Rc::default(),
        })
    }

    /// The members and the superblock, as they are in memory.
    pub fn assembly(&self) -> Ref<'_, Assembly> {
        self.assembly.borrow()
    }

    fn superblock<T>(&self, with: impl FnOnce(&mut Superblock) -> T) -> T {
        with(&mut self.assembly.borrow_mut().superblock)
    }

    fn member<T>(&self, disk: DiskId, with: impl FnOnce(&mut Member) -> T) -> T {
        with(&mut self.assembly.borrow_mut().members[disk.index()])
    }

    /// Whether the array had been closed cleanly when it was opened.
    pub fn was_clean(&self) -> bool {
        self.was_clean
    }

    pub fn name(&self, disk: DiskId) -> String {
        self.assembly().members[disk.index()].name.clone()
    }

    pub fn state(&self, disk: DiskId) -> MemberState {
        self.assembly().superblock.members[disk.index()].state
    }

    pub fn healthy(&self) -> DiskSet {
        self.healthy.get()
    }

    pub fn present(&self) -> DiskSet {
        self.present.get()
    }

    pub fn failed(&self) -> DiskSet {
        self.failed.get()
    }

    pub fn has_failed(&self, disk: DiskId) -> bool {
        self.failed().contains(disk)
    }

    /// Whether the disk of `block` is kept current at that row.
    pub fn is_usable(&self, block: BlockId) -> bool {
        self.healthy().contains(block.disk())
            || matches!(self.state(block.disk()), MemberState::Rebuilding(cursor) if block.row() < cursor)
            || self.stale.borrow().get(&block.disk()).is_some_and(|missed| !missed.contains(block.row()))
    }

    /// The rows at which `disk` is not [usable](Self::is_usable).
    pub fn unusable_rows(&self, disk: DiskId) -> Runs {
        let mut rows = Runs::default();
        match (self.stale.borrow().get(&disk), self.state(disk)) {
            (Some(missed), _) => rows.clone_from(missed),
            (_, MemberState::Healthy) => {}
            (_, MemberState::Rebuilding(cursor)) => rows.insert(cursor..END_ROW, ()),
            (_, MemberState::Failed) => rows.insert(0..END_ROW, ()),
        }
        rows.remove(self.layout.places(disk).rows..END_ROW);
        rows
    }

    /// Lets reads through to the failed member `disk` of a read-only array.
    pub fn attach_stale(&self, disk: DiskId) {
        assert!(self.base.settings.read_only, "a stale disk is never written");
        self.failed.update(|failed| failed - DiskSet::only(disk));
    }

    /// That member is current but for the rows that it has `missed`.
    pub fn trust_stale(&self, disk: DiskId, missed: Runs) {
        self.stale.borrow_mut().insert(disk, missed);
    }

    /// The volume is about to change. Failed members that could run by themselves must not be taken for current again.
    pub fn note_writing(&self) {
        if !self.failed().is_empty() && self.assembly.borrow_mut().leave_failed() {
            self.record_change();
        }
    }

    pub fn is_halted(&self) -> bool {
        self.halted.borrow().is_some()
    }

    pub fn check_writable(&self) -> Result<()> {
        self.halted.borrow().clone().map_or(Ok(()), Err)
    }

    /// Stops all writing until the array is opened again. What is in memory stays readable, and the
    /// disks are left as a crash would leave them.
    pub fn halt(&self, error: Error) {
        if self.is_halted() {
            return;
        }
        if !self.base.is_closed() && !matches!(error, Error::ReadOnly) {
            self.base.remark(Remark::Halted(error.clone()));
            self.base.emit(DiskId::new(0), EventKind::Halted(error.to_string()));
        }
        self.halted.replace(Some(error));
        self.stop_recording();
        self.base.notice(Notice::Halted);
    }

    /// Halts because the array cannot do without `gone`.
    pub fn halt_without(&self, gone: DiskSet) {
        let names = self.assembly().describe(gone);
        self.halt(Error::TooManyFailures(names));
    }

    fn set_state(&self, disk: DiskId, state: MemberState) {
        self.superblock(|superblock| {
            let record = &mut superblock.members[disk.index()];
            (record.state, record.is_left) = (state, state == MemberState::Failed);
        });
        self.stale.borrow_mut().remove(&disk);
        self.healthy.set(self.assembly().in_state(MemberState::Healthy));
        self.present.set(self.assembly().present());
        let (others, this) = (self.failed() - DiskSet::only(disk), DiskSet::only(disk));
        self.failed.set(if state == MemberState::Failed { others | this } else { others });
    }

    /// The members of a set that would be gone, if losing `disks` too is more than that set survives.
    pub fn fatal_to_a_set(&self, disks: DiskSet) -> Option<DiskSet> {
        let gone = |set: &Set| set.disks & (disks | (self.layout.all() - self.healthy()));
        let mut sets = self.layout.sets.iter().filter(|set| !(set.disks & disks).is_empty());
        sets.find(|set| gone(set).len() > set.redundancy).map(gone)
    }

    /// The members that would be gone, if losing `disks` too is more than the array or its log survives.
    pub fn fatal_losses(&self, disks: DiskSet) -> Option<DiskSet> {
        // Plain disks that are found missing or changed at an open take only their own files with them.
        let is_opening_plain = self.layout.is_plain() && self.base.phase() == Phase::Opening;
        self.fatal_to_a_set(disks)
            .filter(|_| !is_opening_plain)
            .or_else(|| self.fatal_to_annexes(disks))
            .or_else(|| self.reliances.broken_by((self.layout.all() - self.present()) | disks))
    }

    /// Goes on without `disk`, or halts if the array cannot. Says whether it has been dropped just now.
    #[must_use = "what is queued for the member must be failed"]
    pub fn fail(&self, disk: DiskId, reason: String) -> bool {
        if self.has_failed(disk) || self.is_halted() {
            return false;
        }
        self.base.remark(Remark::MemberFailed { disk: self.name(disk), reason: reason.clone() });
        self.member(disk, |member| member.problem = Some(reason.clone()));
        self.base.emit(disk, EventKind::Failed(reason));
        if let Some(gone) = self.fatal_losses(DiskSet::only(disk)).filter(|_| !self.base.settings.read_only) {
            self.halt_without(gone);
            return false;
        }
        self.set_state(disk, MemberState::Failed);
        self.note_writing();
        // No record lay only on devices that are all gone now, or the array would have halted.
        let present = self.present();
        self.superblock(|superblock| {
            superblock.exposures.retain(|known| !(known.disks & present).is_empty())
        });
        self.record_change();
        true
    }

    /// Counts and announces damaged blocks of `disk` that have been rewritten.
    pub fn note_repaired(&self, disk: DiskId, count: u64) {
        if count > 0 && !self.base.settings.read_only {
            self.base.remark(Remark::Repaired { disk: self.name(disk), count });
            self.base.count(|counters| counters.repaired_blocks += count);
            self.base.emit(disk, EventKind::Repaired(count));
        }
    }

    /// Notes whether `disk` has so much damage that it cannot be counted on until a scrub has passed.
    pub fn set_damaged(&self, disk: DiskId, is_damaged: bool) {
        self.member(disk, |member| member.is_damaged = is_damaged);
        if is_damaged {
            self.base.remark(Remark::Damaged { disk: self.name(disk) });
            self.base.emit(disk, EventKind::Damaged);
        }
    }

    /// The failed member that the device called `name`, which has the superblock `own`, may become again.
    pub fn recognise(&self, name: &str, own: &Superblock) -> Result<DiskId> {
        let superblock = &self.assembly().superblock;
        let refusal = |reason| Err(Error::refused(ErrorKind::NotReturning, format_args!("{name} {reason}")));
        let Some(place) = superblock.place_of(own) else {
            return refusal(if own.array == superblock.array {
                "has been taken out of the array"
            } else {
                "is a member of another array"
            });
        };
        if !self.has_failed(place) {
            refusal("is an old copy of a member that works")
        } else if self.healthy().iter().any(|disk| superblock.was_left_by(own, disk)) {
            refusal("has been used without the other members, and may hold writes of its own")
        } else {
            Ok(place)
        }
    }

    /// Lets I/O through to the device that has taken the place of the failed member `disk`, though the superblock
    /// does not count it yet. `sound_copy` is the copy of a superblock on it that is to be overwritten last.
    pub fn attach(&self, disk: DiskId, name: String, sound_copy: usize) {
        let member = Member { name, sound_copy, is_new: true, ..Member::default() };
        let old = self.member(disk, |old| std::mem::replace(old, member));
        // Members that were missing at the open only guessed which of the listed names was whose.
        for other in self.failed() - DiskSet::only(disk) {
            if self.name(other) == self.name(disk) {
                self.member(other, |member| member.name.clone_from(&old.name));
            }
        }
        self.failed.update(|failed| failed - DiskSet::only(disk));
    }

    /// Makes an attached device a member, though only in memory until a change is recorded.
    pub fn take_in(&self, disk: DiskId) {
        if self.has_failed(disk) || self.is_halted() {
            return;
        }
        self.superblock(|superblock| {
            superblock.members[disk.index()].incarnation = superblock.generation + 1
        });
        self.amend_plain(disk, |plain| plain.is_changed = false);
        let is_data = self.layout.role(disk) == Role::Data;
        self.set_state(disk, if is_data { MemberState::Rebuilding(0) } else { MemberState::Healthy });
    }

    /// The copy of `disk` that is called `name` has become that member.
    pub fn hand_over(&self, disk: DiskId, name: &str, incarnation: u64) {
        self.superblock(|superblock| superblock.members[disk.index()].incarnation = incarnation);
        self.member(disk, |member| name.clone_into(&mut member.name));
    }

    /// The rows of `disk` below `cursor` are now current and durable.
    pub fn advance_rebuild(&self, disk: DiskId, cursor: u64) {
        let moves_on = matches!(self.state(disk), MemberState::Rebuilding(before) if before <= cursor);
        assert!(moves_on, "the cursor of a rebuild only moves on");
        self.set_state(disk, MemberState::Rebuilding(cursor));
    }

    pub fn finish_rebuild(&self, disk: DiskId) {
        assert!(matches!(self.state(disk), MemberState::Rebuilding(_)), "a failed member stays failed");
        self.set_state(disk, MemberState::Healthy);
        self.record_change();
    }
}
