//! Widespread damage: where reads find much, there is more that nobody has read.
//!
//! The member is then not counted on until a whole scrub has passed, and one begins by itself unless one is under way.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use spindown_policies::{BlockId, DiskId, DiskSet};

use super::Upkeep;
use crate::core::base::Base;
use crate::{JobKind, ScrubProgress};

/// A disk is widely damaged once reads have had this many of its blocks repaired since a scrub began.
const WIDESPREAD_BLOCKS: u64 = 256;

pub(super) struct Damage {
    /// For each member: the blocks that reads have had repaired since a scrub began.
    found: RefCell<Vec<u64>>,
    passes: RefCell<Vec<Weak<Pass>>>,
    /// A scrub of the engine's own is under way, or waits for its turn.
    is_scrubbing: Cell<bool>,
}

/// What a whole scrub that is under way can vouch for, on each member.
pub(super) struct Pass(Vec<Trail>);

#[derive(Clone, Default)]
struct Trail {
    scrubbed_rows: Cell<u64>,
    /// The blocks in those rows that reads have had repaired since.
    found: Cell<u64>,
}

impl Pass {
    pub fn advance(&self, disks: DiskSet, rows: u64) {
        disks.iter().for_each(|disk| self.0[disk.index()].scrubbed_rows.set(rows));
    }
}

impl Damage {
    pub fn new(base: &Base) -> Self {
        let found = RefCell::new(vec![0; base.layout.member_count()]);
        Self { found, passes: RefCell::default(), is_scrubbing: Cell::new(false) }
    }

    /// A whole scrub begins.
    pub fn begin_pass(&self) -> Rc<Pass> {
        let (mut found, mut passes) = (self.found.borrow_mut(), self.passes.borrow_mut());
        let pass = Rc::new(Pass(vec![Trail::default(); found.len()]));
        found.fill(0);
        passes.retain(|pass| pass.strong_count() > 0);
        passes.push(Rc::downgrade(&pass));
        pass
    }

    fn each_trail(&self, disk: DiskId, with: impl Fn(&Trail)) {
        self.passes.borrow().iter().filter_map(Weak::upgrade).for_each(|pass| with(&pass.0[disk.index()]));
    }
}

impl Upkeep {
    /// A read has had `block` repaired.
    pub(super) fn note_damage(self: &Rc<Self>, block: BlockId) {
        let disk = block.disk();
        self.damage.each_trail(disk, |trail| {
            trail.found.update(|found| found + u64::from(block.row() < trail.scrubbed_rows.get()));
        });
        self.damage.found.borrow_mut()[disk.index()] += 1;
        if self.damage.found.borrow()[disk.index()] == WIDESPREAD_BLOCKS {
            self.distrust(disk);
        }
    }

    /// `disk` may be damaged anywhere, also where a scrub has just been.
    pub fn scrub_for_damage(self: &Rc<Self>, disk: DiskId) {
        self.damage.each_trail(disk, |trail| trail.found.set(WIDESPREAD_BLOCKS));
        self.damage.found.borrow_mut()[disk.index()] = WIDESPREAD_BLOCKS;
        self.distrust(disk);
    }

    fn is_damaged(&self, disk: DiskId) -> bool {
        self.members.assembly().members[disk.index()].is_damaged
    }

    /// Marks `disk` as widely damaged, and scrubs until no member is.
    fn distrust(self: &Rc<Self>, disk: DiskId) {
        if self.base.is_closing() {
            return;
        } else if !self.is_damaged(disk) {
            self.members.set_damaged(disk, true);
        }
        if self.damage.is_scrubbing.replace(true) {
            return;
        }
        let upkeep = self.clone();
        self.base.exec.spawn(async move {
            loop {
                upkeep.jobs.wait_for_kind(JobKind::Scrub).await;
                let is_needed = upkeep.members.present().iter().any(|disk| upkeep.is_damaged(disk));
                if !is_needed
                    || upkeep.base.is_closing()
                    || upkeep.scrub(ScrubProgress::default()).await.is_err()
                {
                    break;
                }
            }
            upkeep.damage.is_scrubbing.set(false);
        });
    }

    /// A whole scrub has ended. Each member is sound again, unless reads have gone on finding damage behind it.
    pub(super) fn end_pass(&self, pass: &Pass) {
        for disk in self.members.present() {
            let behind = pass.0[disk.index()].found.get();
            let found = &mut self.damage.found.borrow_mut()[disk.index()];
            *found = behind.min(*found);
            if behind < WIDESPREAD_BLOCKS {
                self.members.set_damaged(disk, false);
            }
        }
    }
}
