//! `latency_target`: the search for the deepest queue whose requests are quick enough.
//!
//! Each depth is tried for a window. The depth doubles until a window fails, and is then bisected.

use crate::lab::job::parse::control::LatencyTarget;
use crate::lab::job::parse::value::Nanos;

/// With `latency_run`, a depth that failed is tried again after this many good windows just below it.
const WINDOWS_BEFORE_RETRY: u32 = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Searching,
    /// The depth is found. The job's figures start afresh, for one more window at it.
    Found,
    /// That window was good too, and the job is done.
    Confirmed,
    /// Even one request at a time is too slow.
    Hopeless,
}

#[derive(Debug)]
pub struct DepthSearch<'a> {
    target: &'a LatencyTarget,
    deepest: u64,
    depth: u64,
    /// The deepest that passed, and the shallowest that failed.
    good: u64,
    bad: Option<u64>,
    /// Good windows in a row at `good`, once no depth is left between the two.
    settled: Option<u32>,
    window_start: Nanos,
    requests: u64,
    slow: u64,
}

impl<'a> DepthSearch<'a> {
    pub fn new(target: &'a LatencyTarget, deepest: u64, measured_from: Nanos) -> Option<Self> {
        (target.latency > 0).then_some(Self {
            target,
            deepest,
            depth: 1,
            good: 0,
            bad: None,
            settled: None,
            window_start: measured_from,
            requests: 0,
            slow: 0,
        })
    }

    pub fn depth(&self) -> u64 {
        self.depth
    }

    pub fn completed(&mut self, latency: Nanos, now: Nanos) -> Step {
        // A request from before the window tells of another depth.
        if now - latency < self.window_start {
            return Step::Searching;
        }
        self.requests += 1;
        self.slow += u64::from(latency > self.target.latency);
        let allows_none = self.target.percentile == 100.0;
        let is_over = now - self.window_start >= self.target.window && self.requests >= self.depth;
        if !(is_over || allows_none && self.slow > 0) {
            return Step::Searching;
        }
        let quick_percent = 100.0 * (self.requests - self.slow) as f64 / self.requests as f64;
        (self.window_start, self.requests, self.slow) = (now, 0, 0);
        if quick_percent >= self.target.percentile {
            self.passed()
        } else if self.depth > 1 {
            self.failed()
        } else if allows_none {
            Step::Hopeless
        } else {
            Step::Searching
        }
    }

    fn passed(&mut self) -> Step {
        self.good = self.depth;
        match &mut self.settled {
            None => return self.choose(),
            Some(_) if !self.target.keeps_running => return Step::Confirmed,
            Some(windows) if *windows + 1 < WINDOWS_BEFORE_RETRY => *windows += 1,
            Some(_) => {
                self.bad = self.bad.map(|bad| bad + 1).filter(|bad| *bad <= self.deepest);
                return self.choose();
            }
        }
        Step::Searching
    }

    fn failed(&mut self) -> Step {
        self.bad = Some(self.depth);
        if self.good == self.depth {
            self.good = 0;
        }
        self.choose()
    }

    fn choose(&mut self) -> Step {
        self.depth = self.bad.map_or((2 * self.good).min(self.deepest), |bad| self.good.midpoint(bad));
        self.settled = (self.depth == self.good).then_some(0);
        if self.settled.is_some() && !self.target.keeps_running { Step::Found } else { Step::Searching }
    }
}
