//! What is done to the devices, and the account that keeps it within what the array must survive.
//!
//! A device that is damaged in any way counts as one loss until a scrub has passed, just as a dead one
//! does until it is rebuilt.

use std::time::Duration;

use fastrand::Rng;
use spindown::faults::{Mishap, Part};
use spindown::policies::{ArrayInfo, DiskId, DiskSet, Role};
use spindown::{Health, Shelf, Status};

use super::Trace;

const PARTS: [Part; 6] = [Part::Header, Part::Log, Part::Log, Part::Checksums, Part::Blocks, Part::Blocks];

pub(super) struct Harm {
    array: ArrayInfo,
    /// The devices that it must be able to lose together.
    most_losses: usize,
    random: Rng,
    trace: Trace,
    /// The members that may not be current.
    pub lost: DiskSet,
    /// Those of them that have died or are about to fail.
    doomed: DiskSet,
    pub damaged: DiskSet,
    /// Plain disks that are not folded in yet. Nothing could make up for them.
    pub unprotected: DiskSet,
    /// Members that are gone on top of what the array tolerates, and will be back.
    pub excess: DiskSet,
    /// The member that is being replaced. It is left alone.
    pub replacing: Option<DiskId>,
    /// A member is being copied. That is no loss, so anything may happen to it.
    pub is_copying: bool,
    /// The members whose replacement was begun in this opening.
    replaced: DiskSet,
    /// Members that have had a fault that one retry gets past. A second might hit the retry.
    shaken: DiskSet,
    /// The array may have stopped, until it is next opened.
    pub may_halt: bool,
    /// Blocks have been damaged beyond what redundancy covers.
    pub is_ruined: bool,
    /// A member has been lost since the last crash.
    pub has_new_loss: bool,
}

fn is_current(status: &Status, disk: DiskId) -> bool {
    matches!(status.disks[disk.index()].health, Health::Ok | Health::Degraded)
}

impl Harm {
    pub fn new(array: &ArrayInfo, survives_only: Option<usize>, random: Rng, trace: Trace) -> Self {
        let most = array.sets.iter().map(|set| set.redundancy).max().unwrap_or(0);
        Self {
            array: array.clone(),
            most_losses: survives_only.map_or(most, |accepted| accepted.min(most)),
            random,
            trace,
            lost: DiskSet::EMPTY,
            doomed: DiskSet::EMPTY,
            damaged: DiskSet::EMPTY,
            unprotected: DiskSet::EMPTY,
            excess: DiskSet::EMPTY,
            replacing: None,
            is_copying: false,
            replaced: DiskSet::EMPTY,
            shaken: DiskSet::EMPTY,
            may_halt: false,
            is_ruined: false,
            has_new_loss: false,
        }
    }

    fn all(&self) -> DiskSet {
        (0..self.array.disks.len()).map(DiskId::new).collect()
    }

    fn inject(&self, shelf: &mut Shelf, disk: DiskId, mishap: Mishap) {
        self.trace.note(format_args!("device {}: {mishap:?}", disk.index()));
        shelf.inject(disk.index(), mishap);
    }

    /// Whether every member is sound, and nothing is about to happen to any.
    pub fn is_calm(&self) -> bool {
        (self.lost | self.doomed | self.damaged | self.excess).is_empty() && !self.is_ruined && !self.may_halt
    }

    /// The array has grown into `array`.
    pub fn follow(&mut self, array: &ArrayInfo, survives_only: Option<usize>, status: &Status) {
        *self = Self::new(array, survives_only, self.random.fork(), self.trace);
        self.lost = self
            .all()
            .iter()
            .filter(|disk| status.disks[disk.index()].health == Health::Rebuilding)
            .collect();
    }

    pub fn is_changing(&self) -> bool {
        self.replacing.is_some() || self.is_copying
    }

    /// Whether the array must survive the loss of `disks`, NVRAM aside.
    pub fn tolerates(&self, disks: DiskSet) -> bool {
        (disks - self.array.with_role(Role::Nvram)).len() <= self.most_losses && self.sets_tolerate(disks)
    }

    pub fn sets_tolerate(&self, disks: DiskSet) -> bool {
        self.array.sets.iter().all(|set| (set.disks & disks).len() <= set.redundancy)
    }

    fn any(&mut self, disks: DiskSet) -> Option<DiskId> {
        self.random.choice(Vec::from_iter(disks - self.replacing.into_iter().collect()))
    }

    /// A member that the array can do without, on top of all that has happened.
    fn victim(&mut self) -> Option<DiskId> {
        self.victim_among(self.all())
    }

    fn victim_among(&mut self, disks: DiskSet) -> Option<DiskId> {
        let disks = disks - self.array.with_role(Role::Nvram) - self.doomed - self.unprotected;
        let is_spare = |disk: &DiskId| self.tolerates(self.lost | self.damaged | DiskSet::only(*disk));
        self.any(disks.iter().filter(is_spare).collect())
    }

    fn doom(&mut self, shelf: &mut Shelf, disk: DiskId, mishap: Mishap) {
        self.lost.insert(disk);
        self.doomed.insert(disk);
        self.has_new_loss = true;
        self.inject(shelf, disk, mishap);
    }

    fn damage(&mut self, shelf: &mut Shelf, is_running: bool) {
        let Some(disk) = self.victim() else { return };
        self.damaged.insert(disk);
        let after = self.random.u32(..20);
        match self.random.u8(..5) {
            4 if is_running => {
                let count = self.random.u32(2..12);
                self.inject(shelf, disk, Mishap::LoseHomeWrites(after / 4, count));
            }
            0 if is_running => self.inject(shelf, disk, Mishap::LoseWrite(after)),
            1 if is_running => self.inject(shelf, disk, Mishap::MisdirectWrite(after)),
            _ => {
                for _ in 0..self.random.u8(1..12) {
                    let part = PARTS[self.random.usize(..PARTS.len())];
                    let mishap =
                        if self.random.u8(..3) == 0 { Mishap::Unreadable(part) } else { Mishap::Rot(part) };
                    self.inject(shelf, disk, mishap);
                }
            }
        }
    }

    /// Takes away members with no regard for what the array tolerates.
    fn overwhelm(&mut self, shelf: &mut Shelf, is_running: bool) {
        if !(self.damaged | self.unprotected).is_empty() || self.is_changing() || !self.tolerates(self.lost) {
            return;
        }
        self.excess = (self.all() - self.lost) & DiskSet::from_bits(self.random.u128(..));
        if self.excess.is_empty() {
            return;
        }
        self.may_halt |= is_running;
        // Stale members that are left alone with each other cannot know that they are stale.
        for disk in if is_running { self.excess } else { self.excess | self.lost } {
            let after = if is_running { self.random.u32(..8) } else { 0 };
            self.inject(shelf, disk, Mishap::Die(after));
        }
    }

    /// Does something to a running array.
    pub fn strike(&mut self, shelf: &mut Shelf) {
        let Some(disk) = self.any(self.all()).filter(|_| self.excess.is_empty()) else { return };
        let (after, is_shaken) = (self.random.u32(..30), self.shaken.contains(disk));
        match self.random.u8(..40) {
            0..8 => {
                let ends = [
                    Mishap::Die(0),
                    Mishap::Die(after),
                    Mishap::FailFlush,
                    Mishap::FailWakes(99),
                    Mishap::Hang(after, Duration::from_secs(50 + 10 * u64::from(after))),
                    Mishap::Wipe,
                ];
                if let Some(disk) = self.victim() {
                    let end = ends[self.random.usize(..ends.len())];
                    if end == Mishap::Wipe {
                        self.damaged.insert(disk);
                    }
                    self.doom(shelf, disk, end);
                }
            }
            8..16 => self.damage(shelf, true),
            16..24 if !is_shaken && !self.doomed.contains(disk) => {
                self.shaken.insert(disk);
                let stall = Mishap::Hang(after, Duration::from_secs(after.into()));
                let mishap =
                    [Mishap::Hiccup(after), Mishap::FailWakes(1 + after % 2), stall][self.random.usize(..3)];
                self.inject(shelf, disk, mishap);
            }
            24..28 => self.inject(shelf, disk, Mishap::SlowWakes(Duration::from_secs(after.into()))),
            28..32 => self.inject(shelf, disk, Mishap::ForeignWake),
            32 => {
                self.may_halt = true;
                self.inject(shelf, disk, Mishap::FillUp(after));
            }
            33 => self.overwhelm(shelf, true),
            _ => self.inject(shelf, disk, Mishap::ShortTransfers),
        }
    }

    /// Kills one of `disks` now, if the array tolerates that.
    pub fn kill_one_of(&mut self, shelf: &mut Shelf, disks: DiskSet) {
        if let Some(disk) = self.victim_among(disks).filter(|_| self.excess.is_empty()) {
            self.doom(shelf, disk, Mishap::Die(0));
        }
    }

    /// Damages blocks and their checksums on every disk.
    pub fn ruin(&mut self, shelf: &mut Shelf) {
        self.is_ruined = true;
        for disk in self.array.data_disks() {
            for _ in 0..self.random.u8(..24) {
                let part = if self.random.u8(..16) == 0 { Part::Checksums } else { Part::Blocks };
                let mishap =
                    if self.random.u8(..4) == 0 { Mishap::Unreadable(part) } else { Mishap::Rot(part) };
                self.inject(shelf, disk, mishap);
            }
        }
    }

    /// Decides what the next opening finds. Says whether a dead member has come back.
    pub fn at_rest(&mut self, shelf: &mut Shelf, is_clean: bool, may_overwhelm: bool) -> bool {
        let back = self.doomed & DiskSet::from_bits(self.random.u128(..) & self.random.u128(..));
        // Whichever members the engine has dropped, it may need all the others.
        let back = if self.excess.is_empty() { back } else { self.doomed };
        // Even a replacement that failed may have made the array count on the NVRAM again.
        let nvram = self.array.with_role(Role::Nvram) & std::mem::take(&mut self.replaced);
        self.doomed = self.doomed - back - nvram;
        self.lost |= std::mem::take(&mut self.excess);
        (self.replacing, self.is_copying, self.shaken, self.may_halt) = Default::default();
        for disk in self.all() {
            shelf.inject(
                disk.index(),
                if self.doomed.contains(disk) { Mishap::Die(0) } else { Mishap::Recover },
            );
        }
        self.trace.note(format_args!("dead: {:?}, back: {back:?}", self.doomed));
        if self.random.u8(..8) == 0 {
            self.damage(shelf, false);
        }
        for chance in [80, 25, 25] {
            if let Some(disk) = self.victim().filter(|_| self.random.u8(..100) < chance) {
                self.doom(shelf, disk, Mishap::Die(0));
            }
        }
        if let Some(nvram) =
            self.array.with_role(Role::Nvram).first().filter(|_| is_clean && self.random.bool())
        {
            self.doom(shelf, nvram, Mishap::Die(0));
        }
        if self.random.u8(..24) == 0 && may_overwhelm {
            self.overwhelm(shelf, false);
        }
        !back.is_empty()
    }

    /// Brings back the members that an opening has rightly refused to do without.
    pub fn relent(&mut self, shelf: &mut Shelf) {
        for disk in (std::mem::take(&mut self.excess) | self.lost) - self.doomed {
            self.inject(shelf, disk, Mishap::Recover);
        }
    }

    /// Takes in who the array has opened with.
    pub fn opened(&mut self, status: &Status) -> Result<(), String> {
        let is_plain = |disk: &DiskId| status.disks[disk.index()].plain.is_some();
        let is_folding = status.protected_bytes < status.capacity_bytes;
        self.unprotected = self.all().iter().filter(|disk| is_folding && is_plain(disk)).collect();
        self.doomed |= self.excess;
        self.lost |= std::mem::take(&mut self.excess);
        self.check_members(status)?;
        self.lost = self.lost.iter().filter(|disk| !is_current(status, *disk)).collect();
        // A copy that the crash cut short may have taken the place of a dead device after all.
        self.doomed = self.doomed & self.lost;
        Ok(())
    }

    /// Checks that no member has been dropped without cause.
    pub fn check_members(&mut self, status: &Status) -> Result<(), String> {
        for disk in (self.all() - self.lost - self.excess).iter() {
            let member = &status.disks[disk.index()];
            if !is_current(status, disk) && self.damaged.contains(disk) {
                self.lost.insert(disk);
            } else if !is_current(status, disk) {
                return Err(format!("{} was dropped without cause: {:?}", member.name, member.problem));
            }
        }
        Ok(())
    }

    /// Picks a member to replace: one that has failed, or with `sound` one that the array can spare.
    pub fn begin_replacing(&mut self, status: &Status, sound: bool) -> Option<DiskId> {
        if self.is_changing() || !self.excess.is_empty() {
            return None;
        }
        let failed =
            self.all().iter().filter(|disk| status.disks[disk.index()].health == Health::Failed).collect();
        let nvram = self.array.with_role(Role::Nvram).first().filter(|_| self.random.u8(..4) == 0);
        self.replacing = if sound { nvram.or(self.victim()) } else { self.any(failed) };
        self.lost |= self.replacing.into_iter().collect();
        self.replaced |= self.replacing.into_iter().collect();
        self.replacing
    }

    /// Makes the device of the member that is being replaced work again, with what it holds.
    pub fn revive(&mut self, shelf: &mut Shelf, disk: DiskId) {
        self.doomed.remove(disk);
        self.inject(shelf, disk, Mishap::Recover);
    }

    pub fn begin_copying(&mut self) -> Option<DiskId> {
        let disk =
            self.any(self.array.data_disks()).filter(|_| !self.is_changing() && self.excess.is_empty())?;
        self.is_copying = true;
        Some(disk)
    }

    /// A scrub has passed, which has repaired all but the members that were away.
    pub fn scrubbed(&mut self) {
        self.damaged = self.damaged & self.lost;
    }

    pub fn end_replacing(&mut self, succeeded: bool) {
        if let Some(disk) = self.replacing.take().filter(|_| succeeded) {
            self.doomed.remove(disk);
            if self.array.disks[disk.index()].role != Role::Data {
                self.rebuilt(disk);
            }
        }
    }

    pub fn rebuilt(&mut self, disk: DiskId) {
        if !self.doomed.contains(disk) && self.replacing != Some(disk) {
            self.lost.remove(disk);
        }
    }
}
