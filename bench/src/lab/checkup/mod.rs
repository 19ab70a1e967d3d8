//! The first check of a drive: whether it enters each mode, stays there when it is asked, and comes back.
//!
//! This file walks a [`Subject`] through its modes and notes what it sees. `judge` says what that means.

mod judge;

use std::ops::Range;
use std::time::{Duration, Instant};

use spindown_hwpower::PowerState;

pub use judge::{Finding, Grade, Watts, judge};

use crate::common::error::{Error, Result};
use crate::common::progress;
use crate::lab::calibration::Subject;
use crate::lab::interrupt;

/// How often the drive is asked for its state in one dwell.
const POLLS: u32 = 10;

/// A stretch of time on the meter's clock.
pub type Window = Range<Duration>;

#[derive(Debug, Clone, Copy)]
pub struct Answer {
    pub state: PowerState,
    pub took: Duration,
}

/// One stay in a mode: a dwell in peace, a dwell of polls, a wake and a read.
#[derive(Debug, Clone, Default)]
pub struct Visit {
    pub mode: String,
    pub enter: Option<Duration>,
    pub quiet: Option<Window>,
    pub polled: Option<Window>,
    pub answers: Vec<Answer>,
    pub wake: Option<Duration>,
    /// What ended the visit early.
    pub failure: Option<String>,
}

pub struct Walk<'a> {
    pub subject: &'a mut dyn Subject,
    pub origin: Instant,
    pub dwell: Duration,
}

impl Walk<'_> {
    /// Returns when the drive idled, and its visits. It is left awake whatever happens.
    pub fn run(&mut self) -> Result<(Window, Vec<Visit>)> {
        self.subject.wake()?;
        let modes = self.subject.modes();
        let bar = progress::bar("check", 1 + 2 * modes.len() as u64);
        let idle = self.hold(|walk| interrupt::sleep(walk.dwell))?;
        bar.inc(1);
        let mut visits = Vec::new();
        for (index, mode) in modes.into_iter().enumerate() {
            let mut visit = Visit { mode, ..Visit::default() };
            let stayed = self.stay(index, &mut visit);
            let came_back = self.come_back(&mut visit);
            interrupt::verdict()?;
            visit.failure = stayed.and(came_back).err().as_ref().map(Error::to_string);
            visits.push(visit);
            bar.inc(2);
        }
        Ok((idle, visits))
    }

    fn stay(&mut self, mode: usize, visit: &mut Visit) -> Result<()> {
        visit.enter = Some(timed(|| self.subject.enter(mode))?.1);
        visit.quiet = Some(self.hold(|walk| interrupt::sleep(walk.dwell))?);
        visit.polled = Some(self.hold(|walk| {
            for _ in 0..POLLS {
                let (state, took) = timed(|| walk.subject.state())?;
                visit.answers.push(Answer { state, took });
                interrupt::sleep(walk.dwell / POLLS)?;
            }
            Ok(())
        })?);
        Ok(())
    }

    fn come_back(&mut self, visit: &mut Visit) -> Result<()> {
        visit.wake = Some(timed(|| self.subject.wake())?.1);
        let offset = fastrand::u64(..self.subject.bytes() / 4096) * 4096;
        self.subject.read(4096, &mut [offset].into_iter()).map(drop)
    }

    /// Returns the later half of the time that `step` took, when a spindle has settled and a meter caught up.
    /// The very end is left out, since the sample after it belongs to the next step.
    fn hold(&mut self, step: impl FnOnce(&mut Self) -> Result<()>) -> Result<Window> {
        let ((), took) = timed(|| step(self))?;
        let end = self.origin.elapsed();
        Ok(end - took / 2..end - took / 8)
    }
}

fn timed<T>(step: impl FnOnce() -> Result<T>) -> Result<(T, Duration)> {
    let start = Instant::now();
    Ok((step()?, start.elapsed()))
}
