//! RIMAC (Yao and Wang): one disk of a parity group sleeps, and requests for it are *transformed* into
//! requests for the caches and the other disks.
//!
//! Departures from the paper:
//! - A group with m parities sleeps m disks.
//! - Dirty data and parity are in the log in NVRAM. Clean copies, which need no battery, are in RAM.
//! - Where Algorithm 2 would let PU-MIN wake the standby disk, the update that does not is taken.
//! - Offered load is measured as disk time, which covers any mix of request sizes.

mod base;
mod cache;

use std::time::Duration;

use crate::params::Reader;
use crate::standby::Standby;
use crate::{
    Access, ArrayInfo, BLOCK_BYTES, Context, DiskId, DiskSet, Event, LogPlace, Order, Policy, PolicyError,
    Purpose, Role, SetInfo, Setup, Way, WayKind,
};
pub(crate) use base::Base;
use cache::Caches;

/// The share of the log from which the awake disks are flushed.
const DIRTY_MARK: f64 = 0.4;

/// The transformations of the paper's Table 2, and the direct access that needs none.
const CHOICES: [&str; 7] = ["da", "trc", "trd", "pu_da_c", "pu_da_d", "pu_ca_c", "pu_ca_d"];

struct Group {
    set: SetInfo,
    /// The time that its disks had spent working when the epoch began.
    busy: Duration,
    /// Whether the last epoch's load would fit on the disks that stay awake.
    is_light: bool,
}

pub(crate) struct Rimac {
    disks: DiskSet,
    groups: Vec<Group>,
    caches: Caches,
    parity_blocks: usize,
    paces_writes: bool,
    standby: Standby,
    /// Each disk's accesses before transformation, in this epoch and in the last.
    accesses: Vec<[u64; 2]>,
    epoch: Duration,
    epoch_requests: u64,
    epoch_start: Duration,
    requests: u64,
    knee: f64,
    dirty_mark: f64,
    standby_mark: f64,
    /// The disks that were told to write back and have not finished.
    flushing: DiskSet,
    choices: [u64; CHOICES.len()],
    epochs: u64,
    standby_flushes: u64,
}

fn parity_sets(array: &ArrayInfo) -> impl Iterator<Item = &SetInfo> {
    array.sets.iter().filter(|set| set.redundancy > 0 && !array.groups[set.group].layout.is_mirrored())
}

/// The size of the parity cache. An array that lacks what the paper's has is refused.
fn parity_blocks(array: &ArrayInfo, params: &Reader<'_>) -> Result<usize, PolicyError> {
    params.require(parity_sets(array).count() > 0, "a group with parity: raid5, raid6, erasure or span")?;
    params.require(!array.with_role(Role::Nvram).is_empty(), "an [nvram] for its dirty blocks")?;
    Ok((params.bytes("parity_cache", 8 << 20)? / BLOCK_BYTES) as usize)
}

impl Rimac {
    pub fn new(array: &ArrayInfo, params: &Reader<'_>) -> Result<Self, PolicyError> {
        let parity_blocks = parity_blocks(array, params)?;
        let group = |set: &SetInfo| Group { set: set.clone(), busy: Duration::ZERO, is_light: false };
        let groups = Vec::from_iter(parity_sets(array).map(group));
        Ok(Self {
            disks: array.data_disks(),
            groups,
            caches: Caches::new(array, parity_blocks, params.flag("second_chance", true)?),
            paces_writes: params.flag("pace_writes", false)?,
            parity_blocks,
            standby: Standby::new(array),
            accesses: vec![[0; 2]; array.disks.len()],
            epoch: params.period("epoch", Duration::from_secs(900))?,
            epoch_requests: params.count("epoch_requests", 15_000, 1)?,
            epoch_start: Duration::ZERO,
            requests: 0,
            knee: params.share("knee", 0.8)?,
            dirty_mark: params.share("dirty_mark", DIRTY_MARK)?,
            standby_mark: params.share("standby_mark", 0.3)?,
            flushing: DiskSet::EMPTY,
            choices: [0; CHOICES.len()],
            epochs: 0,
            standby_flushes: 0,
        })
    }

    /// Hybrid power management (section 5.3): a group sleeps while its load is below the knee of the
    /// disks that would remain.
    fn end_epoch(&mut self, cx: &mut Context<'_>) {
        let elapsed = cx.now() - std::mem::replace(&mut self.epoch_start, cx.now());
        for Group { set, busy, is_light } in &mut self.groups {
            let total = set.disks.iter().map(|disk| cx.disk(disk).busy).sum();
            let worked = Duration::saturating_sub(total, std::mem::replace(busy, total)).as_secs_f64();
            let (all, awake) = (set.disks.len() as f64, (set.disks.len() - set.redundancy) as f64);
            // Each access to a disk that has yet to sleep would become one to every disk that stays.
            let to_sleep = set.redundancy.saturating_sub((set.disks - cx.awake()).len()) as f64;
            let offered = worked * (1.0 + to_sleep / all * (awake - 1.0));
            *is_light = offered <= self.knee * awake * elapsed.as_secs_f64();
        }
        self.accesses.iter_mut().for_each(|counts| *counts = [0, counts[0]]);
        self.epochs += 1;
        self.pick_standby(cx);
        // An idle array has nothing more to decide.
        if std::mem::take(&mut self.requests) > 0 {
            cx.order(Order::Timer(cx.now() + self.epoch));
        }
    }

    /// A disk that sleeps is left to it. Otherwise the longest inter-arrival time wins, among the disks
    /// that have spin-ups left.
    fn pick_standby(&mut self, cx: &mut Context<'_>) {
        let (mut chosen, resting) = (DiskSet::EMPTY, self.standby.chosen() - cx.awake());
        let is_idle = self.accesses.iter().all(|&counts| counts == [0; 2]);
        for Group { set, .. } in self.groups.iter().filter(|group| group.is_light) {
            let has_budget = |disk| cx.disk(disk).spin_ups_left.min(cx.disk(disk).unloads_left) > 0;
            let may_sleep = |&disk: &DiskId| self.standby.can_sleep(disk) && (is_idle || has_budget(disk));
            let mut ranked =
                Vec::from_iter(set.disks.iter().filter(|disk| resting.contains(*disk) || may_sleep(disk)));
            ranked.sort_by_key(|&disk| {
                (!resting.contains(disk), !has_budget(disk), self.accesses[disk.index()][1])
            });
            if (set.disks & cx.unhealthy()).is_empty() {
                chosen |= ranked.into_iter().take(set.redundancy).collect();
            }
        }
        if chosen != self.standby.chosen() {
            cx.order(Order::Spare(chosen));
            // It goes to sleep clean, so that it can sleep for long.
            cx.order(Order::WriteBack(chosen - self.standby.chosen()));
            self.standby.choose(cx, chosen);
        }
    }

    /// Write-back (section 5.2): past the dirty watermark the awake disks are flushed, and the standby disks
    /// only past their own.
    fn write_back(&mut self, cx: &mut Context<'_>) {
        let (log, standby) = (cx.log(), self.standby.chosen());
        let share = |bytes: u64| bytes as f64 / log.capacity_bytes as f64;
        if share(log.live_bytes) < self.dirty_mark.min(self.standby_mark) {
            return;
        }
        let deferred = share(standby.iter().map(|disk| cx.disk(disk).committed * BLOCK_BYTES).sum());
        let mut due = DiskSet::EMPTY;
        if share(log.live_bytes) >= self.dirty_mark {
            due |= self.disks - standby;
        }
        if deferred >= self.standby_mark {
            self.standby_flushes += u64::from(!(standby - self.flushing).is_empty());
            due |= standby;
        }
        if !due.is_empty() {
            self.flushing |= due;
            cx.order(Order::WriteBack(due));
        }
    }
}

impl Policy for Rimac {
    fn name(&self) -> &str {
        "rimac"
    }

    fn setup(&self) -> Setup {
        Setup {
            log: LogPlace::Nvram,
            extra_cache_blocks: self.parity_blocks,
            compact_log: true,
            weigh_every_read: true,
            pace_writes: self.paces_writes,
            ..Setup::default()
        }
    }

    fn observe(&mut self, cx: &mut Context<'_>, event: &Event) {
        match event {
            Event::Started => {
                self.epoch_start = cx.now();
                cx.destage(self.disks);
                cx.order(Order::Timer(cx.now() + self.epoch));
            }
            Event::Read(_) | Event::Write(_) => {
                if self.requests == 0 && cx.now() >= self.epoch_start + self.epoch {
                    self.epoch_start = cx.now();
                }
                self.requests += 1;
                if self.requests >= self.epoch_requests {
                    self.end_epoch(cx);
                } else if self.requests == 1 {
                    cx.order(Order::Timer(self.epoch_start + self.epoch));
                }
            }
            Event::Timer => self.end_epoch(cx),
            // Parity is updated at once, while the stripe is still in the caches.
            Event::Logged => {
                cx.order(Order::Commit(self.disks));
                self.write_back(cx);
            }
            Event::Destaged => {
                // A standby disk that had to wake gives another the turn, if that one suits better.
                let woken = std::mem::take(&mut self.flushing) & self.standby.chosen();
                if !woken.is_empty() {
                    self.pick_standby(cx);
                }
            }
            Event::HealthChanged => self.pick_standby(cx),
            Event::SleepRequested => {
                self.groups.iter_mut().for_each(|group| group.is_light = true);
                self.pick_standby(cx);
            }
            _ => {}
        }
    }

    fn access(&mut self, cx: &mut Context<'_>, access: Access) {
        self.accesses[access.block.disk().index()][0] += 1;
        self.caches.access(access, |order| cx.order(order));
    }

    /// TRC, TRD and both algorithms of PUPA come down to one order: leave the standby disk alone, then
    /// read the fewest units from disk (PU-MIN), then be direct.
    fn choose(&mut self, _: &mut Context<'_>, purpose: Purpose, ways: &[Way]) -> usize {
        let cost = |way: &Way| {
            let is_direct = matches!(way.kind, WayKind::Home | WayKind::DirectUpdate);
            (way.asleep.len(), way.spared.len(), way.reads, !is_direct, way.queue)
        };
        let best = (0..ways.len()).min_by_key(|&index| cost(&ways[index])).unwrap_or(0);
        let on_disk = usize::from(ways[best].reads > 0);
        match (purpose, ways[best].kind) {
            (Purpose::Read, WayKind::Reconstruct) => self.choices[1 + on_disk] += 1,
            (Purpose::Read, _) => self.choices[0] += 1,
            (_, WayKind::DirectUpdate) => self.choices[3 + on_disk] += 1,
            (_, WayKind::ComplementaryUpdate) => self.choices[5 + on_disk] += 1,
            _ => {}
        }
        best
    }

    fn counters(&self) -> Vec<(&'static str, u64)> {
        let others = [
            ("second_chances", self.caches.second_chances),
            ("parity_hits", self.caches.parity_hits),
            ("parity_accesses", self.caches.parity_accesses),
            ("units_not_placed", self.caches.not_placed),
            ("standby_flushes", self.standby_flushes),
            ("epochs", self.epochs),
        ];
        CHOICES.into_iter().zip(self.choices).chain(others).collect()
    }
}
