//! `auto`: the least energy within the user's limits, on whatever the array has.
//!
//! Writes wait in the log ([`backlog`]), and reads come from memory, flash or the disks that are
//! awake. Each [`bank`] of disks follows its [`load`] between serving with all of them and with the
//! fewest that can be read. Those rest on a [`ladder`] that is priced from the [`gaps`] seen so far,
//! the wear budgets and the [`allowance`] of stalls. A miss is followed by [`read_ahead`].
//! `docs/auto.md` tells it at length.
//!
//! A request only adds to counters. Decisions are taken in a review, a few times a second at most.

mod allowance;
mod backlog;
mod bank;
mod cache;
mod gaps;
mod ladder;
mod load;
mod rate;
mod read_ahead;
mod shape;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::time::Duration;

use crate::{
    Access, AccessKind, ArrayInfo, Context, DiskId, DiskSet, Event, Order, Policy, Purpose, Role, Setup, Way,
};
use allowance::Allowance;
use bank::Bank;
use cache::Cache;
use read_ahead::ReadAhead;
use shape::LogPlan;

/// Requests bring on a review at most this often, unless they write a good part of the log.
const REVIEW: Duration = Duration::from_millis(250);
/// While something is about to change, reviews also come this often by the timer.
const TICK: Duration = Duration::from_secs(2);
/// Ladders are priced afresh at most this often, unless a disk wakes or changes its part.
const REPRICE: Duration = Duration::from_secs(30);

pub(crate) struct Auto {
    array: ArrayInfo,
    log: LogPlan,
    banks: Vec<Bank>,
    allowance: Allowance,
    read_ahead: Option<ReadAhead>,
    /// The bank of each member.
    bank_of: Vec<usize>,
    cache: Cache,
    spares: DiskSet,
    /// What the engine was last told to keep the log and streams off.
    spared: DiskSet,
    reviewed: Duration,
    /// The bytes that may be written before the next review.
    unreviewed_bytes: u64,
    /// `None` if the ladders are out of date.
    priced: Option<Duration>,
    /// Whether anything has arrived since they were priced.
    stirred: bool,
    timer: Option<Duration>,
    shifts: u64,
    destages: u64,
}

impl Auto {
    pub fn new(array: &ArrayInfo) -> Self {
        let has_flash = !shape::solid_flash(array).is_empty();
        let banks: Vec<_> = shape::banks(array).into_iter().map(|shape| Bank::new(array, shape)).collect();
        let bank_of = |disk| banks.iter().position(|bank| bank.shape.disks.contains(disk)).unwrap_or(0);
        Self {
            array: array.clone(),
            log: shape::log_plan(array),
            allowance: Allowance::new(array.limits.stall_share),
            read_ahead: ReadAhead::new(array.flash_cache_bytes).filter(|_| has_flash),
            bank_of: (0..array.disks.len()).map(DiskId::new).map(bank_of).collect(),
            cache: Cache::new(array.cache_blocks, banks.len()),
            banks,
            spares: DiskSet::EMPTY,
            spared: DiskSet::EMPTY,
            reviewed: Duration::ZERO,
            unreviewed_bytes: 0,
            priced: None,
            stirred: false,
            timer: None,
            shifts: 0,
            destages: 0,
        }
    }

    fn bank_at(banks: &[Bank], offset: u64) -> usize {
        banks.partition_point(|bank| bank.shape.volume.end <= offset).min(banks.len() - 1)
    }

    fn arrive(&mut self, cx: &mut Context<'_>) {
        self.stirred = true;
        if cx.now() >= self.reviewed + REVIEW || self.unreviewed_bytes == 0 {
            self.review(cx);
        }
        self.allowance.request();
    }

    fn write(&mut self, cx: &mut Context<'_>, bytes: &Range<u64>) {
        self.unreviewed_bytes = self.unreviewed_bytes.saturating_sub(bytes.end - bytes.start);
        self.arrive(cx);
        let index = Self::bank_at(&self.banks, bytes.start);
        self.banks[index].write(bytes.end - bytes.start);
        if self.log.keepers > 0 {
            self.banks.iter_mut().for_each(|bank| bank.log_write(cx.now()));
        }
    }

    fn miss(&mut self, cx: &mut Context<'_>, bytes: &Range<u64>, disks: DiskSet) {
        let index = Self::bank_at(&self.banks, bytes.start);
        let bank = &mut self.banks[index];
        self.allowance.miss();
        bank.miss(cx.now(), bytes, disks.len());
        if let Some(read_ahead) = &mut self.read_ahead {
            read_ahead.miss(bytes.start, &bank.shape.volume);
        }
        // What follows a miss is striped over the whole bank, and should not wait for a second wake.
        let asleep = bank.serving() - cx.awake();
        if !asleep.is_empty() && !(disks - cx.awake()).is_empty() {
            cx.order(Order::Wake(asleep));
        }
    }

    fn review(&mut self, cx: &mut Context<'_>) {
        let now = cx.now();
        self.reviewed = now;
        self.unreviewed_bytes = (cx.log().capacity_bytes / 32).max(1);
        let degraded = !cx.unhealthy().is_empty();
        for bank in &mut self.banks {
            if bank.shift(cx, &self.array, &self.log, degraded) {
                self.shifts += 1;
                self.priced = None;
            }
        }
        let credit = self.allowance.credit(now);
        if self.priced.is_none_or(|priced| self.stirred && now >= priced + REPRICE) {
            self.stirred = false;
            self.priced = Some(now);
            let burst_per_s = credit.burst_per_s / self.banks.len() as f64;
            for bank in &mut self.banks {
                bank.rotate(&**cx, &self.array, &self.log);
                bank.rest(cx, &self.array, allowance::Credit { burst_per_s, ..credit });
            }
            self.spare(cx);
            self.cache.weigh(self.banks.iter_mut().map(|bank| bank.miss_joules(now, &self.array)));
        }
        self.destages += u64::from(backlog::tend(cx, &self.array, &mut self.banks, degraded));
        let waits = !degraded && self.read_ahead(cx);
        if waits || (!degraded && self.banks.iter().any(Bank::is_unsettled)) || (degraded && self.stirred) {
            self.review_by(cx, now + TICK);
        } else if self.stirred {
            self.review_by(cx, now + REPRICE);
        }
    }

    fn review_by(&mut self, cx: &mut Context<'_>, time: Duration) {
        if self.timer.is_none_or(|timer| time < timer) {
            self.timer = Some(time);
            cx.order(Order::Timer(time));
        }
    }

    /// Keeps the log on its keepers, so that the other readers can sleep through writes.
    fn spare(&mut self, cx: &mut Context<'_>) {
        let (mut spares, mut spared) = (DiskSet::EMPTY, DiskSet::EMPTY);
        for bank in &self.banks {
            spares |= bank.spares;
            if self.log.keepers > 0 && !bank.is_unsettled() {
                spared |= bank.shape.disks - bank.keepers;
            }
        }
        self.spares = spares;
        if std::mem::replace(&mut self.spared, spares | spared) != self.spared {
            cx.order(Order::Spare(self.spared));
        }
    }

    /// Orders the next window, if the disks have time for it. Returns whether one is left waiting.
    fn read_ahead(&mut self, cx: &mut Context<'_>) -> bool {
        let Some(read_ahead) = &mut self.read_ahead else { return false };
        while let Some(offset) = read_ahead.peek() {
            let bank = &self.banks[Self::bank_at(&self.banks, offset)];
            let is_resting = |disk| matches!(cx.disk(disk).power, crate::Power::Asleep(_));
            if bank.serving().iter().any(is_resting) {
                read_ahead.skip();
            } else if cx.prefetch_backlog_bytes() > 0
                || !bank.is_quiet()
                || bank.flooded
                || !(bank.serving() - cx.awake()).is_empty()
            {
                return true;
            } else if let Some(bytes) = read_ahead.take(cx.now()) {
                cx.order(Order::Prefetch(bytes));
                break;
            }
        }
        false
    }
}

impl Policy for Auto {
    fn name(&self) -> &str {
        "auto"
    }

    fn setup(&self) -> Setup {
        Setup {
            log: self.log.place,
            flash_cache: self.read_ahead.is_some(),
            compact_log: true,
            propagate_on_demand: true,
            ..Setup::default()
        }
    }

    fn observe(&mut self, cx: &mut Context<'_>, event: &Event) {
        if self.banks.is_empty() {
            return;
        }
        match event {
            Event::Read(bytes) => {
                self.arrive(cx);
                self.allowance.read();
                if let Some(read_ahead) = &mut self.read_ahead {
                    read_ahead.read(bytes.start);
                }
            }
            Event::Write(bytes) => self.write(cx, bytes),
            Event::Missed(bytes, disks) => self.miss(cx, bytes, *disks),
            Event::Stalled => self.allowance.stall(),
            Event::Started => {
                // Flash that spins is not used, and can sleep for good.
                for disk in self.array.with_role(Role::Flash) - shape::solid_flash(&self.array) {
                    let deepest = self.array.model(disk).deepest();
                    cx.order(Order::Rest(
                        disk,
                        deepest.map(|mode| crate::Step::new(REPRICE, mode)).into_iter().collect(),
                    ));
                }
                self.review(cx);
            }
            Event::Woke(_) | Event::HealthChanged => {
                self.priced = None;
                self.review_by(cx, cx.now() + REVIEW);
            }
            Event::Timer => {
                self.timer = None;
                self.review(cx);
            }
            Event::Destaged | Event::Prefetched => self.review(cx),
            _ => {}
        }
    }

    fn access(&mut self, cx: &mut Context<'_>, access: Access) {
        if access.kind != AccessKind::Parity {
            let bank = self.bank_of[access.block.disk().index()];
            self.cache.access(access.block, bank, |order| cx.order(order));
        }
    }

    fn choose(&mut self, _: &mut Context<'_>, _: Purpose, ways: &[Way]) -> usize {
        let cost =
            |way: &Way| (!(way.disks & self.spares).is_empty(), way.asleep.len(), way.reads, way.queue);
        (0..ways.len()).min_by_key(|&index| cost(&ways[index])).unwrap_or(0)
    }

    fn counters(&self) -> Vec<(&'static str, u64)> {
        let read_ahead_bytes = self.read_ahead.as_ref().map_or(0, |read_ahead| read_ahead.fetched_bytes);
        vec![("shifts", self.shifts), ("destages", self.destages), ("read_ahead_bytes", read_ahead_bytes)]
    }
}
