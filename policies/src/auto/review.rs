//! The review, in which all decisions are taken, and the timer that brings on the next.

use std::time::Duration;

use super::allowance::Credit;
use super::bank::{Bank, Urge};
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

/// When things were last done, and are next to be.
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
    pub(super) fn review(&mut self, cx: &mut Context<'_>, urge: Urge) {
        let now = cx.now();
        let degraded = !cx.unhealthy().is_empty();
        let urge = if degraded { Urge::Serve } else { urge };
        self.reviews += 1;
        self.schedule.reviewed = now;
        self.schedule.unreviewed_bytes = (cx.log().capacity_bytes / 32).max(1);
        for bank in &mut self.banks {
            if bank.shift(cx, &self.array, &self.log, urge) {
                self.shifts += 1;
                self.schedule.priced = None;
            }
        }
        let mut credit = self.allowance.credit(now);
        if urge == Urge::Sleep && self.array.limits.stall_share > 0.0 {
            credit = Credit { stalls: f64::INFINITY, burst_per_s: 0.0 };
        }
        if urge == Urge::Sleep || self.schedule.priced.is_none_or(|priced| now >= priced + REPRICE) {
            self.price(cx, credit);
        }
        if backlog::tend(cx, &self.array, &mut self.banks, degraded) {
            self.destages += 1;
        } else if !degraded {
            self.banks.iter_mut().for_each(|bank| bank.refresh(cx));
        }
        let is_waiting = !degraded && (self.read_ahead(cx) || self.banks.iter().any(Bank::is_unsettled));
        let silence = now.saturating_sub(self.schedule.arrived);
        if is_waiting || silence < TICK && degraded {
            self.schedule.review_by(cx, now + TICK);
        } else if silence < SETTLED {
            self.schedule.review_by(cx, now + REPRICE.max(silence / 8));
        }
    }

    fn price(&mut self, cx: &mut Context<'_>, credit: Credit) {
        let now = cx.now();
        self.schedule.priced = Some(now);
        let credit = Credit { burst_per_s: credit.burst_per_s / self.banks.len() as f64, ..credit };
        // A flood has outrun the sleepers once, so from now on they too must be quick to wake.
        let sleeper_credit = self.allowance.is_breached().then_some(credit);
        let mut spared = DiskSet::EMPTY;
        self.sleepers = DiskSet::EMPTY;
        for bank in &mut self.banks {
            bank.rotate(&**cx, &self.array, &self.log);
            bank.rest(cx, &self.array, credit, sleeper_credit);
            self.sleepers |= bank.sleepers;
            // The log is held to its keepers, so that the other readers can sleep through writes.
            if self.log.keepers > 0 && !bank.is_unsettled() {
                spared |= bank.shape.disks - bank.keepers;
            }
        }
        cx.order(Order::Spare(spared | self.sleepers));
        self.cache.weigh(self.banks.iter_mut().map(|bank| bank.miss_joules(now, &self.array)));
    }

    /// Orders the next neighbourhood, if the disks have time for it. Returns whether one is left waiting.
    fn read_ahead(&mut self, cx: &mut Context<'_>) -> bool {
        while let Some(offset) = self.read_ahead.as_ref().and_then(|ahead| ahead.peek()) {
            let bank = &self.banks[self.place_of(offset).0];
            let Some(read_ahead) = &mut self.read_ahead else { break };
            if !bank.sound_asleep(&**cx, &self.array).is_empty() {
                read_ahead.skip();
            } else if cx.prefetch_backlog_bytes() > 0 || !bank.has_time(&**cx) {
                return true;
            } else if let Some(bytes) = read_ahead.take(cx.now()) {
                cx.order(Order::Prefetch(bytes));
                break;
            }
        }
        false
    }
}
