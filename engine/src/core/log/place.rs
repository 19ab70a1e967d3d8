//! Which devices take the next area, and what the log then survives.
//!
//! Mirrored copies on disks stay within one set of the highest redundancy, so they survive whatever
//! the array survives. Any other place is recorded in the superblock as an [`Exposure`].

use smallvec::SmallVec;
use spindown_policies::{DiskId, DiskSet, LogPlace, LogView, Role};

use super::Log;
use crate::core::base::STALL;
use crate::format::{Exposure, LABEL_BYTES, Lane};

/// Recovery tries every choice of data shards, so a code is kept narrow.
const MOST_CODED_DISKS: usize = 16;
const MOST_CODED_PARITIES: usize = 4;

/// How far into a device's reserve of slots an append may go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// Not at all.
    Write,
    /// Part of the way, for records that free or bypass the log.
    Upkeep,
    /// All the way.
    Journal,
}

/// What the log can have of the policy's wish, with the devices that are healthy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Site {
    Disks,
    Nvram(DiskId),
    Flash(DiskSet),
    Coded { disks: DiskSet, parity: usize },
}

pub(super) struct Placement {
    pub disks: SmallVec<[DiskId; 4]>,
    pub data: usize,
}

impl Log {
    /// The device losses that the log must survive.
    fn redundancy(&self) -> usize {
        let wanted = self.base.settings.log.losses(&self.base.info, self.base.setup().log);
        // Plain disks have no slots, and each flash device that is gone is one of the losses.
        let flash = (self.layout.with_role(Role::Flash) & self.hosts()).len();
        if self.layout.is_plain() { wanted.min(flash.saturating_sub(1)) } else { wanted }
    }

    /// The members that may take new areas. One that is being rebuilt may: its slots need no rebuilding.
    pub(super) fn hosts(&self) -> DiskSet {
        self.members.present() - self.shunned.get()
    }

    /// Whether some records survive fewer losses than the log should.
    pub fn is_thin(&self) -> bool {
        let queues = self.queues.borrow();
        queues.data.areas().chain(queues.journal.areas()).any(|area| {
            !area.is_in_nvram()
                && (area.disks & self.members.present()).len() < area.label.data + self.redundancy()
        })
    }

    pub(super) fn site(&self) -> Site {
        let healthy = |role| self.layout.with_role(role) & self.hosts();
        match self.base.setup().log {
            _ if self.layout.is_plain() => Site::Flash(healthy(Role::Flash)),
            LogPlace::Nvram => healthy(Role::Nvram).first().map_or(Site::Disks, Site::Nvram),
            LogPlace::Flash if !healthy(Role::Flash).is_empty() => Site::Flash(healthy(Role::Flash)),
            LogPlace::Coded(disks) => {
                let disks: DiskSet = (disks & healthy(Role::Data)).iter().take(MOST_CODED_DISKS).collect();
                let parity = self.base.settings.log.parities(&self.base.info, disks);
                let fits = disks.len() > parity && parity <= MOST_CODED_PARITIES;
                if fits { Site::Coded { disks, parity } } else { Site::Disks }
            }
            _ => Site::Disks,
        }
    }

    /// The NVRAM in which the data lane gathers before it is coded onto disks.
    pub(super) fn buffer(&self) -> Option<DiskId> {
        let is_coded = || matches!(self.site(), Site::Coded { .. });
        self.slots.buffer.filter(|&nvram| self.hosts().contains(nvram) && is_coded())
    }

    /// How much it would disturb `disk` to take records. Disks in `hint` are about to be woken anyway.
    fn reluctance(&self, disk: DiskId, hint: DiskSet) -> usize {
        let spared = self.power.spared().contains(disk);
        if self.io.awake().contains(disk) {
            return 3 * usize::from(spared);
        }
        let coming = self.io.is_coming(disk);
        let reluctance = if spared { 4 } else { 2 - usize::from(coming || hint.contains(disk)) };
        // A wake too short to stall a write is better than keeping a spared disk up.
        if self.power.wake_delay(disk) < STALL { reluctance } else { reluctance * 4 * DiskId::LIMIT }
    }

    pub(super) fn total_reluctance(&self, disks: impl IntoIterator<Item = DiskId>, hint: DiskSet) -> usize {
        disks.into_iter().map(|disk| self.reluctance(disk, hint)).sum()
    }

    fn has_slot(&self, disk: DiskId, claim: Claim) -> bool {
        let kept = match claim {
            Claim::Write => self.slots.reserve(disk),
            Claim::Upkeep => 3,
            Claim::Journal => 0,
        };
        self.slots.free(disk) > kept
    }

    /// The `count` of `pool` that have a slot and mind least. Equals take turns.
    fn pick(
        &self,
        pool: DiskSet,
        count: usize,
        claim: Claim,
        hint: DiskSet,
    ) -> Option<SmallVec<[DiskId; 4]>> {
        let mut disks: SmallVec<[_; 4]> = pool.iter().filter(|&disk| self.has_slot(disk, claim)).collect();
        let turn =
            (self.opened.get() * count.min(pool.len().saturating_sub(1)).max(1)).checked_rem(disks.len())?;
        disks.rotate_left(turn);
        disks.sort_by_key(|&disk| self.reluctance(disk, hint));
        disks.truncate(count);
        (disks.len() == count).then_some(disks)
    }

    /// `copies` disks of one set, or as many as the healthiest set still has.
    fn pick_in_set(&self, copies: usize, claim: Claim, hint: DiskSet) -> Option<SmallVec<[DiskId; 4]>> {
        let sets = self.layout.sets.iter().filter(|set| set.redundancy >= self.redundancy());
        let mut pools: SmallVec<[_; 4]> = sets.map(|set| set.disks & self.hosts()).collect();
        let copies = pools.iter().map(|pool| pool.len()).max()?.min(copies);
        let turn = self.opened.get() % pools.len();
        pools.rotate_left(turn);
        let choices = pools.into_iter().filter_map(|pool| self.pick(pool, copies, claim, hint));
        choices.min_by_key(|disks| self.total_reluctance(disks.iter().copied(), hint))
    }

    /// Where a new area of `lane` should go. `None` means that the log is full.
    pub(super) fn placement(&self, lane: Lane, claim: Claim, hint: DiskSet) -> Option<Placement> {
        match self.buffer().filter(|_| lane == Lane::Data) {
            Some(nvram) => self.pick(DiskSet::only(nvram), 1, Claim::Journal, hint).map(mirrored),
            None => self.lasting_placement(claim, hint),
        }
    }

    /// Whether an area for new writes could be opened in the log's lasting place.
    pub fn has_lasting_room(&self) -> bool {
        self.lasting_placement(Claim::Write, DiskSet::EMPTY).is_some()
    }

    pub(super) fn lasting_placement(&self, claim: Claim, hint: DiskSet) -> Option<Placement> {
        let copies = self.redundancy() + 1;
        let placement = match self.site() {
            Site::Disks => return self.pick_in_set(copies, claim, hint).map(mirrored),
            Site::Nvram(nvram) => self.pick(DiskSet::only(nvram), 1, claim, hint).map(mirrored),
            Site::Flash(flash) => {
                self.pick(flash, copies.min(flash.len()), claim, hint).and_then(|mut disks| {
                    if disks.len() < copies {
                        disks.extend(self.pick_in_set(copies - disks.len(), claim, hint)?);
                    }
                    Some(mirrored(disks))
                })
            }
            Site::Coded { disks, parity } => {
                let mut ring: SmallVec<[_; 4]> = disks.iter().collect();
                ring.rotate_right(self.opened.get() % disks.len());
                let has_room = disks.iter().all(|disk| self.has_slot(disk, claim));
                has_room.then_some(Placement { disks: ring, data: disks.len() - parity })
            }
        };
        // What an earlier policy left behind may fill the place. Destage must be able to go on.
        placement.or_else(|| {
            self.pick_in_set(copies, claim, hint).filter(|_| claim == Claim::Journal).map(mirrored)
        })
    }

    /// What the areas that are opened from now on are exposed to.
    pub fn exposures(&self) -> Vec<Exposure> {
        let (tolerates, data) = (self.redundancy(), self.layout.with_role(Role::Data) & self.hosts());
        let anchors = DiskSet::EMPTY;
        let alone = |nvram| Exposure { disks: DiskSet::only(nvram), anchors, tolerates: 0 };
        let own = match self.site() {
            Site::Disks => None,
            Site::Nvram(nvram) => Some(alone(nvram)),
            Site::Flash(flash) if flash.len() > tolerates => {
                Some(Exposure { disks: flash, anchors, tolerates })
            }
            Site::Flash(flash) => Some(Exposure { disks: flash | data, anchors: flash, tolerates }),
            Site::Coded { disks, parity } => Some(Exposure { disks, anchors, tolerates: parity }),
        };
        let accepted = (tolerates < self.layout.redundancy() && !self.layout.is_plain())
            .then_some(Exposure { disks: data, anchors, tolerates });
        own.into_iter().chain(accepted).chain(self.buffer().map(alone)).collect()
    }

    /// The flash and NVRAM that the log uses.
    pub fn devices(&self) -> DiskSet {
        match self.site() {
            Site::Nvram(nvram) => DiskSet::only(nvram),
            Site::Flash(flash) => flash,
            _ => self.buffer().into_iter().collect(),
        }
    }

    pub fn describe(&self) -> String {
        let copies = self.redundancy() + 1;
        match self.site() {
            Site::Disks => format!("{copies} copies on the group's own disks"),
            Site::Nvram(_) => "one copy in NVRAM, which is trusted not to fail".to_owned(),
            Site::Flash(flash) if flash.len() >= copies => format!("{copies} copies on flash"),
            Site::Flash(flash) => {
                format!("{copies} copies: {} on flash, the rest on awake disks", flash.len())
            }
            Site::Coded { disks, parity } => {
                let buffer = self.buffer().map_or("", |_| ", after gathering in NVRAM, which is trusted");
                format!("coded {}+{parity} across disks{buffer}", disks.len() - parity)
            }
        }
    }

    /// The bytes that the log can hold where it now lives.
    pub(super) fn measure(&self) -> u64 {
        let room =
            |disk| self.slots.usable(disk) as u64 * (self.layout.places(disk).slot_bytes - LABEL_BYTES);
        let least = |disks: DiskSet| disks.iter().map(room).min().unwrap_or(u64::MAX);
        let data = self.layout.with_role(Role::Data);
        let bytes = match self.site() {
            Site::Nvram(nvram) => room(nvram),
            Site::Flash(flash) if flash.len() > self.redundancy() => least(flash),
            Site::Flash(flash) => least(flash | data),
            Site::Coded { disks, parity } => least(disks) * (disks.len() - parity) as u64,
            Site::Disks => least(data),
        };
        bytes.min(self.layout.shape.log_bytes)
    }

    /// The bytes that it can hold.
    pub fn capacity(&self) -> u64 {
        self.capacity.get()
    }

    /// The log as the policy sees it, given the bytes in it that have yet to go home.
    pub fn view(&self, live_bytes: u64) -> LogView {
        let mut view = LogView::default();
        view.capacity_bytes = self.capacity.get();
        view.live_bytes = live_bytes;
        let queues = self.queues.borrow();
        if queues.data.is_needed() || queues.journal.is_needed() {
            view.fill =
                (queues.data.used() as f64 / view.capacity_bytes as f64).max(self.slots.fullest()).min(1.0);
        }
        view
    }
}

fn mirrored(disks: SmallVec<[DiskId; 4]>) -> Placement {
    Placement { disks, data: 1 }
}
