//! The account of stalls: every request earns `stall_share` of one, and every stall spends one.

use std::time::Duration;

use super::rate::Rate;

/// The stalls that are lent at the start. The first earnings repay them.
const STARTING_STALLS: f64 = 10.0;
/// The part of the earnings that is never spent, as a margin for wakes that stall more than expected.
const MARGIN: f64 = 0.1;
/// Savings are capped at what about this long earns, so that a good month does not license a bad day.
const SAVINGS_S: f64 = 2.0 * 86_400.0;
/// A burst is taken to come at this many times the present pace, and to miss as reads lately have.
const BURST: f64 = 32.0;
/// However cold the reads, no more than this many times the present pace is held in reserve.
const MOST_RESERVED: f64 = 6.0;
/// The pace of requests, and the share of reads that miss, are taken over about this long.
const LATELY_S: f64 = 300.0;
/// Stalls within about this long of each other belong to one burst.
const TOGETHER_S: f64 = 120.0;

pub(super) struct StallAccount {
    share: f64,
    credit: f64,
    /// What is left to repay of the starting stalls.
    owed: f64,
    pace: Rate,
    long_pace: Rate,
    reads: Rate,
    misses: Rate,
    all_reads: f64,
    stalls: Rate,
    /// The most stalls that have come together, as it had faded by `worst_at`.
    worst: f64,
    worst_at: Duration,
    /// The longest wake that those may have waited for.
    slowest_wake_s: f64,
}

/// What the account allows at one moment.
#[derive(Clone, Copy, Debug)]
pub(super) struct Credit {
    /// The stalls that may still be spent.
    pub stalls: f64,
    /// The stalls that a burst could cost for each second of a wake.
    pub burst_per_s: f64,
    /// The seconds of sleep that a wait must buy.
    pub wait_s: f64,
    /// The spin-ups that went with waits. That price has spread them over the day already.
    pub paced_spin_ups: u32,
}

impl Credit {
    pub const UNLIMITED: Self =
        Self { stalls: f64::INFINITY, burst_per_s: 0.0, wait_s: 0.0, paced_spin_ups: 0 };
}

impl StallAccount {
    pub fn new(share: f64, slowest_wake: Duration) -> Self {
        let loan = if share > 0.0 { STARTING_STALLS } else { 0.0 };
        let [pace, reads, misses] = [LATELY_S; 3].map(Rate::new);
        Self {
            share,
            credit: loan,
            owed: loan,
            pace,
            long_pace: Rate::new(SAVINGS_S),
            reads,
            misses,
            all_reads: 0.0,
            stalls: Rate::new(TOGETHER_S),
            worst: 0.0,
            worst_at: Duration::ZERO,
            slowest_wake_s: slowest_wake.as_secs_f64().max(1.0),
        }
    }

    pub fn request(&mut self) {
        let earned = self.share * (1.0 - MARGIN);
        let repaid = earned.min(self.owed);
        self.owed -= repaid;
        self.credit += earned - repaid;
        self.pace.add(1.0);
        self.long_pace.add(1.0);
    }

    pub fn read(&mut self) {
        self.reads.add(1.0);
        self.all_reads += 1.0;
    }

    pub fn miss(&mut self) {
        self.misses.add(1.0);
    }

    pub fn stall(&mut self) {
        self.credit -= 1.0;
        self.stalls.add(1.0);
    }

    /// Whether a request has stalled although none may.
    pub fn is_breached(&self) -> bool {
        self.share == 0.0 && self.credit < 0.0
    }

    pub fn credit(&mut self, now: Duration) -> Credit {
        if self.share >= 1.0 {
            return Credit::UNLIMITED;
        }
        let most = self.long_pace.per_second(now) * SAVINGS_S * self.share;
        self.credit = self.credit.min(most + STARTING_STALLS);
        // A few reads that hit say little about the next. A period with no read says as much as one.
        let doubt = 1.0 / (self.all_reads + now.as_secs_f64() / LATELY_S + 2.0);
        let cold = doubt + self.misses.per_second(now) / (self.reads.per_second(now) + 1.0 / LATELY_S);
        let burst_per_s = self.pace.per_second_open(now) * (BURST * cold).min(MOST_RESERVED);
        let passed_s = now.saturating_sub(std::mem::replace(&mut self.worst_at, now)).as_secs_f64();
        self.worst =
            (self.worst * (-passed_s / SAVINGS_S).exp()).max(self.stalls.per_second(now) * TOGETHER_S);
        Credit {
            stalls: self.credit,
            burst_per_s: burst_per_s.max(self.worst / self.slowest_wake_s),
            ..Credit::UNLIMITED
        }
    }
}
