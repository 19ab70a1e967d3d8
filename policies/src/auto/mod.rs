//! `auto`: the least energy within the user's limits, on whatever the array has.
//!
//! Writes wait in the log ([`backlog`]) unless they are [`floods`], and reads come from the [`cache`], flash or the disks that
//! are awake. Each [`bank`] of disks follows its [`load`] between serving with all of them and with
//! the fewest that can be read. Those rest on a [`ladder`] that is priced from the [`gaps`] seen so
//! far, the wear budgets, the [`readiness`] that waits call for and the [`stall_account`]. Misses and
//! [`sequential`] readers are followed by [`read_ahead`].
//! `docs/auto.md` tells it at length.
//!
//! A request only adds to counters. Decisions are taken in a [`review`], a few times a second.

mod backlog;
mod bank;
mod cache;
mod floods;
mod gaps;
mod ladder;
mod load;
mod memory;
mod profile;
mod quota;
mod rate;
mod read_ahead;
mod read_around;
mod readiness;
mod reference_bits;
mod regions;
mod review;
mod sequential;
mod shape;
mod stall_account;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::time::Duration;

use crate::{
    Access, AccessKind, ArrayInfo, Context, DiskSet, Event, Order, Policy, Purpose, Role, Setup, Step, Way,
};
use bank::{Bank, Override};
use cache::Cache;
use floods::Floods;
use ladder::STALL;
use profile::Profile;
use quota::Quota;
use read_ahead::ReadAhead;
use review::{REVIEW, Schedule};
use sequential::Sequential;
use shape::{LogPlan, Places};
use stall_account::StallAccount;

pub(crate) struct Auto {
    array: ArrayInfo,
    places: Places,
    log: LogPlan,
    banks: Vec<Bank>,

    /// The sleepers of all banks.
    sleepers: DiskSet,
    stall_account: StallAccount,
    waits: Quota,
    profile: Profile,
    /// No request may wait just now.
    is_ready: bool,
    /// The user has asked for sleep since the disks came to be kept ready.
    is_excused: bool,
    readers: Sequential,
    writers: Sequential,
    floods: Floods,
    /// The last request is of a run that is longer than the RAM cache, which it would only empty.
    is_passing: bool,
    /// The next read is of metadata, and so no part of a reader's run.
    is_metadata: bool,
    read_ahead: ReadAhead,
    cache: Cache,
    schedule: Schedule,
    reviews: u64,
    shifts: u64,
    destages: u64,
}

impl Auto {
    pub fn new(array: &ArrayInfo) -> Self {
        let mut array = array.clone();
        if array.limits.waits_per_day == Some(0) {
            array.limits.stall_share = 0.0;
        }
        let shapes = shape::banks(&array);
        let banks = Vec::from_iter(shapes.iter().map(|shape| Bank::new(&array, shape.clone())));
        let modes = || array.disks.iter().flat_map(|disk| &disk.model.modes);
        let steady = modes().map(ladder::delay).max().unwrap_or_default().max(STALL);
        Self {
            places: Places::new(&array, &shapes),
            log: shape::log_plan(&array),
            sleepers: DiskSet::EMPTY,
            stall_account: StallAccount::new(
                array.limits.stall_share,
                modes().map(|mode| mode.wake).max().unwrap_or_default(),
            ),
            waits: Quota::new(array.limits.waits_per_day.unwrap_or(0)),
            profile: Profile::default(),
            is_ready: false,
            is_excused: false,
            readers: Sequential::new(steady),
            writers: Sequential::new(steady),
            floods: Floods::default(),
            is_passing: false,
            is_metadata: false,
            read_ahead: ReadAhead::new(&array),
            cache: Cache::new(array.cache_blocks, banks.len()),
            banks,
            schedule: Schedule::default(),
            reviews: 0,
            shifts: 0,
            destages: 0,
            array,
        }
    }

    fn outruns_cache(&self, run_bytes: u64) -> bool {
        run_bytes / crate::BLOCK_BYTES > self.array.cache_blocks as u64
    }

    fn start(&mut self, cx: &mut Context<'_>) {
        // Flash that spins is not used.
        for disk in self.array.with_role(Role::Flash) - shape::solid_flash(&self.array) {
            let step = self.array.model(disk).deepest().map(|mode| Step::new(Duration::from_secs(60), mode));
            cx.order(Order::Rest(disk, step.into_iter().collect()));
        }
        self.review(cx, Override::None);
    }

    /// The review comes first, since a rate counts what is added as of its last reading.
    fn arrive(&mut self, cx: &mut Context<'_>) {
        self.schedule.arrived = cx.now();
        if self.schedule.arrived >= self.schedule.reviewed + REVIEW || self.schedule.unreviewed_bytes == 0 {
            self.review(cx, Override::None);
        }
        self.stall_account.request();
    }

    fn read(&mut self, cx: &mut Context<'_>, bytes: &Range<u64>) {
        self.arrive(cx);
        self.stall_account.read();
        let run_bytes =
            if std::mem::take(&mut self.is_metadata) { 0 } else { self.readers.follow(cx.now(), bytes) };
        self.is_passing = self.outruns_cache(run_bytes);
        self.read_ahead.around.read(cx.now(), bytes.start);
    }

    fn write(&mut self, cx: &mut Context<'_>, bytes: &Range<u64>) {
        self.arrive(cx);
        let (len, index) = (bytes.end - bytes.start, self.places.bank_at(bytes.start));
        let run_bytes = self.writers.follow(cx.now(), bytes);
        self.is_passing = self.outruns_cache(run_bytes);
        self.floods.run_bytes = run_bytes.saturating_sub(len);
        self.schedule.unreviewed_bytes = self.schedule.unreviewed_bytes.saturating_sub(len);
        self.banks[index].write(len);
        if self.log.log_disks > 0 {
            self.banks.iter_mut().for_each(|bank| bank.need_log_disks(self.schedule.arrived));
        }
    }

    /// A limit of 0 holds only while no device fails, so a stall after a failure is no breach of it.
    fn stall(&mut self, cx: &Context<'_>) {
        if self.array.limits.stall_share > 0.0 || cx.unhealthy().is_empty() {
            self.stall_account.stall();
        }
    }

    fn miss(&mut self, cx: &mut Context<'_>, bytes: &Range<u64>, disks: DiskSet) {
        let (volume, is_last_wait) = (self.places.extent_at(bytes.start), self.is_down_to_one_wait(&**cx));
        let bank = &mut self.banks[self.places.bank_at(bytes.start)];
        self.stall_account.miss();
        self.is_excused = false;
        if bank.miss(cx.now(), bytes, disks.len()) {
            self.profile.note_return();
            self.schedule.priced = None;
            self.schedule.review_by(cx, cx.now() + REVIEW);
        }
        let reads_ahead = self.read_ahead.miss(&**cx, bytes.start, &volume);
        if !(disks - cx.awake()).is_empty() {
            let asleep = bank.sound_asleep(&**cx, &self.array);
            // What follows a miss is striped over the whole bank, and should not wait for a second wake.
            if !asleep.is_empty()
                && (reads_ahead || bank.misses_come_in_bursts() || self.array.limits.waits_per_day.is_some())
            {
                cx.order(Order::Wake(asleep));
            }
            if !asleep.is_empty() && is_last_wait {
                self.wake_serving(cx);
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
            weigh_streams: true,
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
            Event::Metadata => self.is_metadata = true,
            Event::Stalled => self.stall(cx),
            Event::Waited => {
                self.waits.spend(cx.local_time(), 1);
                self.schedule.priced = None;
                self.review(cx, Override::None);
            }
            Event::Warming(bytes) => self.readers.note_warming(bytes.clone()),
            Event::Woke(_) => {
                self.schedule.priced = None;
                self.schedule.review_by(cx, cx.now() + REVIEW);
            }
            Event::Timer => {
                self.schedule.timer = None;
                self.review(cx, Override::None);
            }
            Event::Destaged | Event::HealthChanged => {
                self.schedule.priced = None;
                self.review(cx, Override::None);
            }
            Event::Prefetched => self.review(cx, Override::None),
            Event::SleepRequested => self.review(cx, Override::Sleep),
            _ => {}
        }
    }

    fn access(&mut self, cx: &mut Context<'_>, access: Access) {
        if access.kind != AccessKind::Parity && !self.is_passing {
            let bank = self.places.bank_of(access.block.disk());
            self.cache.access(access.block, bank, |order| cx.order(order));
        }
    }

    fn choose(&mut self, cx: &mut Context<'_>, purpose: Purpose, ways: &[Way]) -> usize {
        self.floods.observe(cx.now(), ways);
        if purpose == Purpose::Stream {
            return self.choose_for_stream(cx, ways);
        }
        // A sleeper that is up for a destage may as well be read.
        let shunned = if cx.destaging() { self.sleepers - cx.awake() } else { self.sleepers };
        let cost = |way: &Way| {
            let stall = if way.wait < STALL { Duration::ZERO } else { way.wait };
            (stall, (way.disks & shunned).len(), way.asleep.len(), way.contends, way.reads, way.queue)
        };
        (0..ways.len()).min_by_key(|&index| cost(&ways[index])).unwrap_or(0)
    }

    fn memory(&self) -> Vec<u8> {
        self.remember()
    }

    fn recall(&mut self, memory: &[u8]) {
        self.take_in(memory);
    }

    fn counters(&self) -> Vec<(&'static str, u64)> {
        vec![("reviews", self.reviews), ("shifts", self.shifts), ("destages", self.destages)]
    }
}
