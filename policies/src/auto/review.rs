//! The review, in which all decisions are taken, and the timer that brings on the next.

use std::time::Duration;

use super::bank::{Bank, Override};
use super::readiness::LOOK_AHEAD;
use super::stall_account::Credit;
use super::{Auto, backlog};
use crate::{Context, DiskSet, Order};

/// Requests bring on a review at most this often, unless they write a good part of the log.
pub(super) const REVIEW: Duration = Duration::from_millis(250);
/// While something is about to change, reviews also come this often by the timer.
const TICK: Duration = Duration::from_secs(2);
/// Ladders are priced afresh at most this often, unless a disk wakes or changes its part.
const REPRICE: Duration = Duration::from_secs(30);
/// After this long with no request the load has faded from the prices, and the timer stops.
const SETTLED: Duration = Duration::from_secs(3600);

/// When each step was last taken, and is next to be.
#[derive(Default)]
pub(super) struct Schedule {
    pub arrived: Duration,
    pub reviewed: Duration,
    /// The bytes that may be written before the next review.
    pub unreviewed_bytes: u64,
    /// `None` if the ladders are out of date.
    pub priced: Option<Duration>,
    pub timer: Option<Duration>,
}

impl Schedule {
    pub fn review_by(&mut self, cx: &mut Context<'_>, time: Duration) {
        if self.timer.is_none_or(|timer| time < timer) {
            self.timer = Some(time);
            cx.order(Order::Timer(time));
        }
    }
}

impl Auto {
    pub(super) fn review(&mut self, cx: &mut Context<'_>, forced: Override) {
        let now = cx.now();
        let degraded = !cx.unhealthy().is_empty();
        let forced = if degraded { Override::Serve } else { forced };
        self.reviews += 1;
        self.schedule.reviewed = now;
        self.schedule.unreviewed_bytes = (cx.log().capacity_bytes / 32).max(1);
        for index in 0..self.banks.len() {
            let forced = if forced == Override::None && self.serves_flood(&**cx, index) {
                Override::Serve
            } else {
                forced
            };
            if self.banks[index].shift(cx, &self.array, &self.log, forced) {
                self.shifts += 1;
                self.schedule.priced = None;
            }
        }
        self.review_readiness(cx, forced);
        let stalls = self.stall_account.credit(now);
        let mut credit = self.with_waits(&**cx, stalls);
        if forced == Override::Sleep && self.array.limits.stall_share > 0.0 {
            credit = Credit::UNLIMITED;
        }
        if forced == Override::Sleep || self.schedule.priced.is_none_or(|priced| now >= priced + REPRICE) {
            self.price(cx, credit);
        }
        if self.is_ready {
            self.wake_serving(cx);
        }
        if backlog::tend(cx, &self.array, &mut self.banks, degraded) {
            self.destages += 1;
        } else if !degraded {
            self.banks.iter_mut().for_each(|bank| bank.refresh(cx));
        }
        let is_waiting =
            !degraded && (self.order_read_ahead(cx) || self.banks.iter().any(Bank::is_unsettled));
        let silence = now.saturating_sub(self.schedule.arrived);
        if is_waiting || silence < TICK && degraded {
            self.schedule.review_by(cx, now + TICK);
        } else if silence < SETTLED {
            self.schedule.review_by(cx, now + REPRICE.max(silence / 8));
        }
        if self.watches_the_clock() {
            self.schedule.review_by(cx, now + LOOK_AHEAD);
        }
    }

    fn review_readiness(&mut self, cx: &Context<'_>, forced: Override) {
        if forced == Override::Sleep {
            self.readers.forget();
        }
        let must = self.must_be_ready(&**cx);
        self.is_excused = must && (self.is_excused || forced == Override::Sleep);
        if self.is_ready != (must && !self.is_excused) {
            self.is_ready = !self.is_ready;
            self.schedule.priced = None;
        }
    }

    /// Wakes every disk that a read could have to wait for.
    pub(super) fn wake_serving(&self, cx: &mut Context<'_>) {
        let asleep =
            self.banks.iter().fold(DiskSet::EMPTY, |all, bank| all | bank.sound_asleep(&**cx, &self.array));
        if !asleep.is_empty() {
            cx.order(Order::Wake(asleep));
        }
    }

    fn price(&mut self, cx: &mut Context<'_>, credit: Credit) {
        let now = cx.now();
        self.schedule.priced = Some(now);
        let credit = Credit { burst_per_s: credit.burst_per_s / self.banks.len() as f64, ..credit };
        // A flood has outrun the sleepers once, so from now on they too must be quick to wake.
        let sleeper_credit = self.stall_account.is_breached().then_some(credit);
        let mut spared = DiskSet::EMPTY;
        self.sleepers = DiskSet::EMPTY;
        let serving: usize = self.banks.iter().map(|bank| bank.serving().len()).sum();
        for bank in &mut self.banks {
            bank.rotate(&**cx, &self.array, &self.log);
            // All banks draw on the same waits, so one with few disks must sleep the longer for each.
            let wait_s = credit.wait_s * serving.max(1) as f64 / bank.serving().len().max(1) as f64;
            // A ladder counts from the disk's last work, but a destage does not make a read any likelier.
            let last_work =
                bank.serving().iter().map(|disk| cx.disk(disk).idle_since).min().unwrap_or_default();
            let wait_s = if bank.serving_gaps.age(last_work).as_secs_f64() > wait_s { 0.0 } else { wait_s };
            bank.rest(cx, &self.array, Credit { wait_s, ..credit }, sleeper_credit);
            self.sleepers |= bank.sleepers;
            // The log is held to its own disks, so that the others can sleep through writes.
            if self.log.log_disks > 0 && !bank.is_unsettled() {
                spared |= bank.shape.disks - bank.log_disks;
            }
        }
        cx.order(Order::Spare(spared | self.sleepers));
        self.cache.weigh(self.banks.iter_mut().map(|bank| bank.miss_joules(now, &self.array)));
    }
}
