//! The crash simulation: arrays are used, harmed and crashed at random, and must keep their promises.
//!
//! Each seed is one *history* of one array, and replays exactly. `docs/safety.md` says what is checked.

mod array;
mod erratic;
mod growth;
mod harm;
mod history;
mod ledger;
mod life;
mod plain;
mod remains;
mod traffic;

use std::collections::BTreeMap;
use std::fmt;
use std::panic::catch_unwind;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use history::History;

/// A history takes a fraction of a second. One that takes this long spins without doing I/O.
const WATCHDOG: Duration = Duration::from_secs(60);

/// Whether each step is printed.
#[derive(Clone, Copy)]
struct Trace(bool);

impl Trace {
    fn note(self, step: fmt::Arguments<'_>) {
        if self.0 {
            println!("{step}");
        }
    }
}

/// What some histories came to.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Report {
    /// The histories that were run.
    pub histories: u64,
    /// The crashes in them.
    pub crashes: u64,
    /// The crashes in which a device was lost, or since the crash before.
    pub crashes_with_loss: u64,
    /// How often each fault, stage, layout, policy and rare path was reached.
    pub reached: BTreeMap<String, u64>,
    /// The seeds that broke a promise, and how.
    pub failures: Vec<(u64, String)>,
}

impl Report {
    fn add(&mut self, what: &str, times: u64) {
        *self.reached.entry(what.to_owned()).or_default() += times;
    }

    fn count(&mut self, what: &str) {
        self.add(what, 1);
    }

    fn absorb(&mut self, other: Self) {
        self.histories += other.histories;
        self.crashes += other.crashes;
        self.crashes_with_loss += other.crashes_with_loss;
        other.reached.iter().for_each(|(what, times)| self.add(what, *times));
        self.failures.extend(other.failures);
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.reached.iter().try_for_each(|(what, times)| writeln!(f, "{times:>9}  {what}"))?;
        self.failures.iter().try_for_each(|(seed, what)| writeln!(f, "FAILED seed {seed}: {what}"))?;
        let Self { histories, crashes, crashes_with_loss, .. } = self;
        let failed = self.failures.len();
        write!(
            f,
            "{crashes} crashes, {crashes_with_loss} with device loss, in {histories} histories; {failed} failed"
        )
    }
}

/// Runs the history of `seed`. With `trace`, it prints every step.
pub fn replay(seed: u64, trace: bool) -> Report {
    let outcome = catch_unwind(|| {
        let mut history = History::new(seed, Trace(trace));
        (history.run().err(), history.report)
    });
    let (failure, mut report) = outcome.unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
        (Some(format!("a panic: {}", text.unwrap_or_default())), Report::default())
    });
    report.histories = 1;
    report.failures.extend(failure.map(|what| (seed, what)));
    report
}

/// Runs the histories from `first_seed` on, until there have been `crashes` or `most_failures`.
/// `watch` sees the total after each.
pub fn run(first_seed: u64, crashes: u64, most_failures: usize, mut watch: impl FnMut(&Report)) -> Report {
    let (sender, reports) = mpsc::sync_channel(0);
    std::thread::spawn(move || (first_seed..=u64::MAX).try_for_each(|seed| sender.send(replay(seed, false))));
    let mut total = Report::default();
    while total.crashes < crashes && total.failures.len() < most_failures {
        match reports.recv_timeout(WATCHDOG) {
            Ok(report) => total.absorb(report),
            Err(RecvTimeoutError::Disconnected) => break,
            Err(RecvTimeoutError::Timeout) => {
                total.failures.push((first_seed + total.histories, "the engine spins".to_owned()));
                break;
            }
        }
        watch(&total);
    }
    total
}
