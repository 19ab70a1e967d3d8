//! From a drive and a meter to a disk model.
//!
//! This file walks a [`Subject`] through its states and notes when it was in each. `fit` then reads the
//! meter's recording of those times.

mod emulated;
mod fit;
mod physical;

use std::ops::Range;
use std::path::Path;
use std::time::{Duration, Instant};

use emulated::Emulated;
pub use fit::Probing;
use physical::Physical;
use spindown::config;
use spindown_hwpower::{DriveOptions, PowerState, Probe};

use crate::common::error::Result;
use crate::common::progress;
use crate::lab::interrupt;

const SMALL_READ: usize = 4096;
const LARGE_READ: usize = 1 << 20;

/// A drive under measurement. Each call returns when the drive has done it, and none writes.
pub trait Subject {
    fn name(&self) -> String;

    /// What a real drive says of itself.
    fn probe(&self) -> Option<&Probe>;

    fn rpm(&self) -> Option<f64>;

    fn bytes(&self) -> u64;

    /// The names of its low-power modes, shallowest first.
    fn modes(&self) -> Vec<String>;

    /// Reads `length` bytes at each of `offsets`, one after another, and returns how many reads that was.
    fn read(&mut self, length: usize, offsets: &mut dyn Iterator<Item = u64>) -> Result<u32>;

    /// Enters the mode at this position in `modes`.
    fn enter(&mut self, mode: usize) -> Result<()>;

    /// Fails if the drive is known to be in another state than this mode or, for `None`, than full-speed idle.
    fn confirm(&mut self, mode: Option<usize>) -> Result<()>;

    fn state(&mut self) -> Result<PowerState>;

    fn wake(&mut self) -> Result<()>;
}

/// The drive at `path`, or with a `model` a stand-in for one.
pub fn open(path: &Path, model: Option<&str>, options: &DriveOptions) -> Result<Box<dyn Subject>> {
    Ok(match model {
        Some(model) => Box::new(Emulated::open(path, config::model(model)?)?),
        None => Box::new(Physical::open(path, options)?),
    })
}

/// A stretch of time on the meter's clock.
type Window = Range<Duration>;

/// One walk through every state.
pub struct Round {
    /// Small reads at random places, and their number.
    seeking: (Window, u32),
    /// Large reads in sequence, and their number.
    streaming: (Window, u32),
    idle: Window,
    visits: Vec<Visit>,
}

/// From idle into one mode and back. The drive idles for a dwell before and after, and rests for one between.
struct Visit {
    mode: String,
    enter: Window,
    wake: Window,
}

struct Walk<'a> {
    subject: &'a mut dyn Subject,
    origin: Instant,
    dwell: Duration,
    bar: indicatif::ProgressBar,
}

/// Holds each state for `dwell`, `rounds` times over, and leaves the drive awake whatever happens.
pub fn walk(subject: &mut dyn Subject, origin: Instant, dwell: Duration, rounds: u32) -> Result<Vec<Round>> {
    subject.wake()?;
    let dwells = u64::from(rounds) * (3 + 2 * subject.modes().len() as u64);
    let mut walk = Walk { subject, origin, dwell, bar: progress::bar("calibrate", dwells) };
    (0..rounds).map(|_| walk.round()).collect::<Result<_>>().inspect_err(|_| {
        // The first error is the one to report.
        let _ = walk.subject.wake();
    })
}

impl Walk<'_> {
    fn round(&mut self) -> Result<Round> {
        let bytes = self.subject.bytes();
        let (small, large) = (SMALL_READ as u64, LARGE_READ as u64);
        let random = std::iter::repeat_with(|| fastrand::u64(..bytes / small) * small);
        let seeking = self.read(SMALL_READ, random)?;
        // The middle of a disk is slower than its rim and faster than its hub.
        let streaming =
            self.read(LARGE_READ, (bytes / large / 2..).map(|at| at % (bytes / large) * large))?;
        let idle = self.hold(None)?;
        let mut visits = Vec::new();
        for (index, mode) in self.subject.modes().into_iter().enumerate() {
            let (enter, ()) = self.timed(|subject| subject.enter(index))?;
            self.hold(Some(index))?;
            let (wake, ()) = self.timed(|subject| subject.wake())?;
            self.hold(None)?;
            visits.push(Visit { mode, enter, wake });
        }
        Ok(Round { seeking, streaming, idle, visits })
    }

    fn timed<T>(&mut self, step: impl FnOnce(&mut dyn Subject) -> Result<T>) -> Result<(Window, T)> {
        let start = self.origin.elapsed();
        let result = step(self.subject)?;
        let end = self.origin.elapsed();
        interrupt::verdict().map(|()| (start..end, result))
    }

    fn read(&mut self, length: usize, offsets: impl Iterator<Item = u64>) -> Result<(Window, u32)> {
        let (start, dwell) = (Instant::now(), self.dwell);
        let goes_on =
            |&(count, _): &(usize, u64)| count == 0 || (start.elapsed() < dwell && !interrupt::requested());
        let mut offsets = offsets.enumerate().take_while(goes_on).map(|(_, offset)| offset);
        self.timed(|subject| subject.read(length, &mut offsets)).inspect(|_| self.bar.inc(1))
    }

    fn hold(&mut self, mode: Option<usize>) -> Result<Window> {
        let dwell = self.dwell;
        let (window, ()) = self.timed(|_| interrupt::sleep(dwell))?;
        self.bar.inc(1);
        self.subject.confirm(mode).map(|()| window)
    }
}
