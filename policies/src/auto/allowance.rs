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
/// The share of reads that miss is taken over about this many.
const READS_REMEMBERED: f64 = 4096.0;

pub(super) struct Allowance {
    share: f64,
    credit: f64,
    /// What is left to repay of the starting stalls.
    owed: f64,
    pace: Rate,
    long_pace: Rate,
    reads: f64,
    misses: f64,
}

/// What the account allows at one moment.
#[derive(Clone, Copy, Debug)]
pub(super) struct Credit {
    /// The stalls that may still be spent.
    pub stalls: f64,
    /// The stalls that a burst could cost for each second of a wake.
    pub burst_per_s: f64,
}

impl Allowance {
    pub fn new(share: f64) -> Self {
        let loan = if share > 0.0 { STARTING_STALLS } else { 0.0 };
        let (pace, long_pace) = (Rate::new(300.0), Rate::new(SAVINGS_S));
        Self { share, credit: loan, owed: loan, pace, long_pace, reads: 0.0, misses: 0.0 }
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
        self.reads += 1.0;
        if self.reads > READS_REMEMBERED {
            self.reads /= 2.0;
            self.misses /= 2.0;
        }
    }

    pub fn miss(&mut self) {
        self.misses += 1.0;
    }

    pub fn stall(&mut self) {
        self.credit -= 1.0;
    }

    pub fn credit(&mut self, now: Duration) -> Credit {
        let most = self.long_pace.per_second(now) * SAVINGS_S * self.share;
        self.credit = self.credit.min(most + STARTING_STALLS);
        let cold = (self.misses + 1.0) / (self.reads + 2.0);
        let burst_per_s = self.pace.per_second_open(now) * (BURST * cold).min(MOST_RESERVED);
        Credit { stalls: self.credit, burst_per_s }
    }
}
