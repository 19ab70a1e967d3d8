//! Which devices take the next area, and what the log then survives.
//!
//! Mirrored copies on disks stay within one set of the highest redundancy, so they survive whatever
//! the array survives. Any other place is recorded in the superblock as an [`Exposure`].

use smallvec::SmallVec;
use spindown_policies::{DiskId, DiskSet, LogPlace, LogView, Power, Role};

use crate::core::Core;
use crate::core::gate::STALL;
use crate::format::{Exposure, LABEL_BYTES, Stream};

/// Recovery tries every choice of data shards, so a code is kept narrow.
const MOST_CODED_DISKS: usize = 16;
const MOST_CODED_PARITIES: usize = 4;

/// How far into a device's reserve of slots an append may go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::core) enum Claim {
    /// Not at all.
    Write,
    /// Part of the way, for records that free or bypass the log.
    Upkeep,
    /// All the way.
    Journal,
}

/// What the log can have of the policy's wish, with the devices that are healthy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Home {
    Disks,
    Nvram(DiskId),
    Flash(DiskSet),
    Coded { disks: DiskSet, parity: usize },
}

pub(in crate::core) struct Placement {
    pub disks: SmallVec<[DiskId; 4]>,
    pub data: usize,
}

impl Core {
    /// The device losses that the log must survive.
    fn log_redundancy(&self) -> usize {
        let groups = self.layout.redundancy();
        self.settings.log.survives_only.map_or(groups, |accepted| accepted.min(groups))
    }

    /// The members that may take new areas. One that is being rebuilt may: its slots need no rebuilding.
    pub(super) fn log_hosts(&self) -> DiskSet {
        self.present() - self.log.shunned.get()
    }

    /// Whether some records survive fewer losses than the log should.
    pub(in crate::core) fn is_log_thin(&self) -> bool {
        let queues = self.log.queues.borrow();
        let mut areas = queues.data.extents.iter().chain(&queues.journal.extents).map(|extent| &extent.area);
        areas.any(|area| {
            !area.is_in_nvram()
                && (area.disks & self.present()).len() < area.label.data + self.log_redundancy()
        })
    }

    pub(super) fn log_home(&self) -> Home {
        let healthy = |role| self.layout.with_role(role) & self.log_hosts();
        match self.setup.log {
            LogPlace::Nvram => healthy(Role::Nvram).first().map_or(Home::Disks, Home::Nvram),
            LogPlace::Flash if !healthy(Role::Flash).is_empty() => Home::Flash(healthy(Role::Flash)),
            LogPlace::Coded(disks) => {
                let disks: DiskSet = (disks & healthy(Role::Data)).iter().take(MOST_CODED_DISKS).collect();
                let parity = self.settings.log.parity.unwrap_or(0).max(self.log_redundancy());
                let fits = disks.len() > parity && parity <= MOST_CODED_PARITIES;
                if fits { Home::Coded { disks, parity } } else { Home::Disks }
            }
            _ => Home::Disks,
        }
    }

    /// The NVRAM in which the data stream gathers before it is coded onto disks.
    pub(super) fn log_buffer(&self) -> Option<DiskId> {
        let is_coded = || matches!(self.log_home(), Home::Coded { .. });
        self.log.slots.buffer.filter(|&nvram| self.log_hosts().contains(nvram) && is_coded())
    }

    /// How much it would disturb `disk` to take records. Disks in `hint` are about to be woken anyway.
    fn reluctance(&self, disk: DiskId, hint: DiskSet) -> usize {
        let spared = self.spared().contains(disk);
        if self.devices.awake.get().contains(disk) {
            return 3 * usize::from(spared);
        }
        let coming =
            self.device(disk, |device| device.wanted.is_some() || matches!(device.power, Power::Waking(_)));
        let reluctance = if spared { 4 } else { 2 - usize::from(coming || hint.contains(disk)) };
        // A wake too short to stall a write is better than keeping a spared disk up.
        if self.wake_delay(disk) < STALL { reluctance } else { reluctance * 4 * DiskId::LIMIT }
    }

    pub(super) fn total_reluctance(&self, disks: impl IntoIterator<Item = DiskId>, hint: DiskSet) -> usize {
        disks.into_iter().map(|disk| self.reluctance(disk, hint)).sum()
    }

    fn has_slot(&self, disk: DiskId, claim: Claim) -> bool {
        let kept = match claim {
            Claim::Write => self.log.slots.reserve(disk),
            Claim::Upkeep => 3,
            Claim::Journal => 0,
        };
        self.log.slots.free(disk) > kept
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
        let turn = (self.log.opened.get() * count.min(pool.len().saturating_sub(1)).max(1))
            .checked_rem(disks.len())?;
        disks.rotate_left(turn);
        disks.sort_by_key(|&disk| self.reluctance(disk, hint));
        disks.truncate(count);
        (disks.len() == count).then_some(disks)
    }

    /// `copies` disks of one set, or as many as the healthiest set still has.
    fn pick_in_set(&self, copies: usize, claim: Claim, hint: DiskSet) -> Option<SmallVec<[DiskId; 4]>> {
        let sets = self.layout.sets.iter().filter(|set| set.redundancy >= self.log_redundancy());
        let mut pools: SmallVec<[_; 4]> = sets.map(|set| set.disks & self.log_hosts()).collect();
        let copies = pools.iter().map(|pool| pool.len()).max()?.min(copies);
        let turn = self.log.opened.get() % pools.len();
        pools.rotate_left(turn);
        let choices = pools.into_iter().filter_map(|pool| self.pick(pool, copies, claim, hint));
        choices.min_by_key(|disks| self.total_reluctance(disks.iter().copied(), hint))
    }

    /// Where a new area of `stream` should go. `None` means that the log is full.
    pub(super) fn placement(&self, stream: Stream, claim: Claim, hint: DiskSet) -> Option<Placement> {
        match self.log_buffer().filter(|_| stream == Stream::Data) {
            Some(nvram) => self.pick(DiskSet::only(nvram), 1, Claim::Journal, hint).map(mirrored),
            None => self.lasting_placement(claim, hint),
        }
    }

    pub(in crate::core) fn lasting_placement(&self, claim: Claim, hint: DiskSet) -> Option<Placement> {
        let copies = self.log_redundancy() + 1;
        let placement = match self.log_home() {
            Home::Disks => return self.pick_in_set(copies, claim, hint).map(mirrored),
            Home::Nvram(nvram) => self.pick(DiskSet::only(nvram), 1, claim, hint).map(mirrored),
            Home::Flash(flash) => {
                self.pick(flash, copies.min(flash.len()), claim, hint).and_then(|mut disks| {
                    if disks.len() < copies {
                        disks.extend(self.pick_in_set(copies - disks.len(), claim, hint)?);
                    }
                    Some(mirrored(disks))
                })
            }
            Home::Coded { disks, parity } => {
                let mut ring: SmallVec<[_; 4]> = disks.iter().collect();
                ring.rotate_right(self.log.opened.get() % disks.len());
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
    pub(in crate::core) fn exposures(&self) -> Vec<Exposure> {
        let (spare, data) = (self.log_redundancy(), self.layout.with_role(Role::Data) & self.log_hosts());
        let anchors = DiskSet::EMPTY;
        let alone = |nvram| Exposure { disks: DiskSet::only(nvram), anchors, spare: 0 };
        let own = match self.log_home() {
            Home::Disks => None,
            Home::Nvram(nvram) => Some(alone(nvram)),
            Home::Flash(flash) if flash.len() > spare => Some(Exposure { disks: flash, anchors, spare }),
            Home::Flash(flash) => Some(Exposure { disks: flash | data, anchors: flash, spare }),
            Home::Coded { disks, parity } => Some(Exposure { disks, anchors, spare: parity }),
        };
        let accepted = (spare < self.layout.redundancy()).then_some(Exposure { disks: data, anchors, spare });
        own.into_iter().chain(accepted).chain(self.log_buffer().map(alone)).collect()
    }

    /// The flash and NVRAM that the log uses.
    pub(in crate::core) fn log_devices(&self) -> DiskSet {
        match self.log_home() {
            Home::Nvram(nvram) => DiskSet::only(nvram),
            Home::Flash(flash) => flash,
            _ => self.log_buffer().into_iter().collect(),
        }
    }

    pub(in crate::core) fn describe_log(&self) -> String {
        let copies = self.log_redundancy() + 1;
        match self.log_home() {
            Home::Disks => format!("{copies} copies on the group's own disks"),
            Home::Nvram(_) => "one copy in NVRAM, which is trusted not to fail".to_owned(),
            Home::Flash(flash) if flash.len() >= copies => format!("{copies} copies on flash"),
            Home::Flash(flash) => {
                format!("{copies} copies: {} on flash, the rest on awake disks", flash.len())
            }
            Home::Coded { disks, parity } => {
                let buffer = self.log_buffer().map_or("", |_| ", after gathering in NVRAM, which is trusted");
                format!("coded {}+{parity} across disks{buffer}", disks.len() - parity)
            }
        }
    }

    /// The bytes that the log can hold in its present home.
    pub(in crate::core) fn measure_log(&self) -> u64 {
        let room =
            |disk| self.log.slots.usable(disk) as u64 * (self.layout.places(disk).slot_bytes - LABEL_BYTES);
        let least = |disks: DiskSet| disks.iter().map(room).min().unwrap_or(u64::MAX);
        let data = self.layout.with_role(Role::Data);
        let bytes = match self.log_home() {
            Home::Nvram(nvram) => room(nvram),
            Home::Flash(flash) if flash.len() > self.log_redundancy() => least(flash),
            Home::Flash(flash) => least(flash | data),
            Home::Coded { disks, parity } => least(disks) * (disks.len() - parity) as u64,
            Home::Disks => least(data),
        };
        bytes.min(self.layout.shape.log_bytes)
    }

    pub(in crate::core) fn log_view(&self) -> LogView {
        let mut view = LogView::default();
        view.capacity_bytes = self.log.capacity.get();
        view.live_bytes = self.pending.borrow().bytes() + self.images.borrow().bytes();
        let queues = self.log.queues.borrow();
        if queues.data.is_needed() || queues.journal.is_needed() {
            view.fill = (queues.data.used() as f64 / view.capacity_bytes as f64)
                .max(self.log.slots.fullest())
                .min(1.0);
        }
        view
    }
}

fn mirrored(disks: SmallVec<[DiskId; 4]>) -> Placement {
    Placement { disks, data: 1 }
}
