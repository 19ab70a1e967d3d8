//! `auto`: the least energy within the user's limits, on whatever the array has.
//!
//! Writes wait in the log ([`backlog`]), and reads come from the [`cache`], flash or the disks that
//! are awake. Each [`bank`] of disks follows its [`load`] between serving with all of them and with
//! the fewest that can be read. Those rest on a [`ladder`] that is priced from the [`gaps`] seen so
//! far, the wear budgets and the [`allowance`] of stalls. A miss is followed by [`read_ahead`].
//! `docs/auto.md` tells it at length.
//!
//! A request only adds to counters. Decisions are taken in a [`review`], a few times a second.

mod allowance;
mod backlog;
mod bank;
mod cache;
mod gaps;
mod ladder;
mod load;
mod marks;
mod rate;
mod read_ahead;
mod review;
mod shape;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::time::Duration;

use crate::array::extent_at;
use crate::{
    Access, AccessKind, ArrayInfo, Context, DiskId, DiskSet, Event, ExtentInfo, Order, Policy, Purpose, Role,
    Setup, Step, Way,
};
use allowance::Allowance;
use bank::{Bank, Urge};
use cache::Cache;
use ladder::STALL;
use read_ahead::ReadAhead;
use review::{REVIEW, Schedule};
use shape::LogPlan;

pub(crate) struct Auto {
    array: ArrayInfo,
    extents: Vec<ExtentInfo>,
    log: LogPlan,
    banks: Vec<Bank>,
    /// The bank of each member.
    bank_of: Vec<usize>,
    /// The sleepers of all banks.
    sleepers: DiskSet,
    allowance: Allowance,
    read_ahead: Option<ReadAhead>,
    cache: Cache,
    schedule: Schedule,
    reviews: u64,
    shifts: u64,
    destages: u64,
}

impl Auto {
    pub fn new(array: &ArrayInfo) -> Self {
        let has_flash = !shape::solid_flash(array).is_empty();
        // Read-ahead buys long gaps. They are of little use if no reader may stop, and a burst could queue behind it.
        let may_stall = array.limits.stall_share > 0.0;
        let banks: Vec<_> = shape::banks(array).into_iter().map(|shape| Bank::new(array, shape)).collect();
        let wakes = array.disks.iter().flat_map(|disk| &disk.model.modes).map(|mode| mode.wake);
        let bank_of = |disk| banks.iter().position(|bank| bank.shape.disks.contains(disk)).unwrap_or(0);
        Self {
            array: array.clone(),
            extents: array.all_extents(),
            log: shape::log_plan(array),
            bank_of: (0..array.disks.len()).map(DiskId::new).map(bank_of).collect(),
            sleepers: DiskSet::EMPTY,
            allowance: Allowance::new(array.limits.stall_share, wakes.max().unwrap_or_default()),
            read_ahead: ReadAhead::new(array.flash_cache_bytes).filter(|_| has_flash && may_stall),
            cache: Cache::new(array.cache_blocks, banks.len()),
            banks,
            schedule: Schedule::default(),
            reviews: 0,
            shifts: 0,
            destages: 0,
        }
    }

    /// The position of the bank that holds this offset of the volume, and the extent around it.
    fn place_of(&self, offset: u64) -> (usize, Range<u64>) {
        let extent = extent_at(&self.extents, offset).or(self.extents.last());
        extent.map_or((0, 0..0), |it| {
            (self.bank_of[it.disks.first().unwrap_or_default().index()], it.volume.clone())
        })
    }

    fn start(&mut self, cx: &mut Context<'_>) {
        // Flash that spins is not used.
        for disk in self.array.with_role(Role::Flash) - shape::solid_flash(&self.array) {
            let step = self.array.model(disk).deepest().map(|mode| Step::new(Duration::from_secs(60), mode));
            cx.order(Order::Rest(disk, step.into_iter().collect()));
        }
        self.review(cx, Urge::None);
    }

    /// The review comes first, since a rate counts what is added as of its last reading.
    fn arrive(&mut self, cx: &mut Context<'_>) {
        self.schedule.arrived = cx.now();
        if self.schedule.arrived >= self.schedule.reviewed + REVIEW || self.schedule.unreviewed_bytes == 0 {
            self.review(cx, Urge::None);
        }
        self.allowance.request();
    }

    fn read(&mut self, cx: &mut Context<'_>, bytes: &Range<u64>) {
        self.arrive(cx);
        self.allowance.read();
        if let Some(read_ahead) = &mut self.read_ahead {
            read_ahead.read(cx.now(), bytes.start);
        }
    }

    fn write(&mut self, cx: &mut Context<'_>, bytes: &Range<u64>) {
        self.arrive(cx);
        let (len, index) = (bytes.end - bytes.start, self.place_of(bytes.start).0);
        self.schedule.unreviewed_bytes = self.schedule.unreviewed_bytes.saturating_sub(len);
        self.banks[index].write(len);
        if self.log.keepers > 0 {
            self.banks.iter_mut().for_each(|bank| bank.need_keepers(self.schedule.arrived));
        }
    }

    /// A limit of 0 holds only while no device fails, so a stall after a failure is no breach of it.
    fn stall(&mut self, cx: &Context<'_>) {
        if self.array.limits.stall_share > 0.0 || cx.unhealthy().is_empty() {
            self.allowance.stall();
        }
    }

    fn miss(&mut self, cx: &mut Context<'_>, bytes: &Range<u64>, disks: DiskSet) {
        let (index, volume) = self.place_of(bytes.start);
        let bank = &mut self.banks[index];
        self.allowance.miss();
        bank.miss(cx.now(), bytes, disks.len());
        let reads_ahead =
            self.read_ahead.as_mut().is_some_and(|ahead| ahead.miss(cx.now(), bytes.start, &volume));
        // What follows a miss is striped over the whole bank, and should not wait for a second wake.
        if !(disks - cx.awake()).is_empty() {
            let asleep = bank.sound_asleep(&**cx, &self.array);
            if !asleep.is_empty() && (reads_ahead || bank.misses_come_in_bursts()) {
                cx.order(Order::Wake(asleep));
            }
        }
        if reads_ahead {
            self.schedule.review_by(cx, cx.now() + REVIEW);
        }
    }
}

impl Policy for Auto {
    fn name(&self) -> &str {
        "auto"
    }

    fn setup(&self) -> Setup {
        Setup {
            log: self.log.place,
            flash_cache: !shape::solid_flash(&self.array).is_empty(),
            pace_writes: self.array.limits.stall_share == 0.0,
            compact_log: true,
            propagate_on_demand: true,
            ..Setup::default()
        }
    }

    fn observe(&mut self, cx: &mut Context<'_>, event: &Event) {
        match event {
            _ if self.banks.is_empty() => {}
            Event::Started => self.start(cx),
            Event::Read(bytes) => self.read(cx, bytes),
            Event::Write(bytes) => self.write(cx, bytes),
            Event::Missed(bytes, disks) => self.miss(cx, bytes, *disks),
            Event::Stalled => self.stall(cx),
            Event::Woke(_) => {
                self.schedule.priced = None;
                self.schedule.review_by(cx, cx.now() + REVIEW);
            }
            Event::Timer => {
                self.schedule.timer = None;
                self.review(cx, Urge::None);
            }
            Event::Destaged | Event::HealthChanged => {
                self.schedule.priced = None;
                self.review(cx, Urge::None);
            }
            Event::Prefetched => self.review(cx, Urge::None),
            Event::SleepRequested => self.review(cx, Urge::Sleep),
            _ => {}
        }
    }

    fn access(&mut self, cx: &mut Context<'_>, access: Access) {
        if access.kind != AccessKind::Parity {
            let bank = self.bank_of[access.block.disk().index()];
            self.cache.access(access.block, bank, |order| cx.order(order));
        }
    }

    fn choose(&mut self, cx: &mut Context<'_>, _: Purpose, ways: &[Way]) -> usize {
        // A sleeper that is up for a destage may as well be read.
        let shunned = if cx.destaging() { self.sleepers - cx.awake() } else { self.sleepers };
        let cost = |way: &Way| {
            let stall = if way.wait < STALL { Duration::ZERO } else { way.wait };
            (stall, (way.disks & shunned).len(), way.asleep.len(), way.reads, way.queue)
        };
        (0..ways.len()).min_by_key(|&index| cost(&ways[index])).unwrap_or(0)
    }

    fn counters(&self) -> Vec<(&'static str, u64)> {
        vec![("reviews", self.reviews), ("shifts", self.shifts), ("destages", self.destages)]
    }
}
