//! Simulates one script under several policies, side by side.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use indicatif::ProgressBar;
use spindown::config::ArrayConfig;
use spindown::policies::{ArrayInfo, PolicyError};

use super::history::History;
use crate::common::error::{Error, Result};
use crate::common::progress;
use crate::lab::replay::timeline::Listener;
use crate::lab::replay::{self, Outcome, Script};

/// Each simulation holds a cache and the indexes of a log and of flash in memory, so more would cost too much.
const MOST_THREADS: usize = 16;

/// The results of `run` for each of `items`, in order, on all cores. The first error ends it.
pub(super) fn side_by_side<I: Sync, T: Send>(
    items: &[I],
    run: impl Fn(&I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let (next, results) = (AtomicUsize::new(0), Mutex::new(Vec::new()));
    let work = || {
        loop {
            let index = next.fetch_add(1, Ordering::Relaxed);
            let Some(item) = items.get(index) else { return };
            let result = run(item);
            if result.is_err() {
                next.store(items.len(), Ordering::Relaxed);
            }
            results.lock().unwrap_or_else(|poison| poison.into_inner()).push((index, result));
        }
    };
    // A few more than there are cores all start at once, or the longest might start last and run alone.
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let threads = if items.len() < 2 * cores { items.len() } else { cores };
    thread::scope(|scope| {
        for _ in 0..threads.min(MOST_THREADS) {
            scope.spawn(work);
        }
    });
    let mut results = results.into_inner().unwrap_or_else(|poison| poison.into_inner());
    results.sort_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}

pub struct Contest<'a> {
    pub config: &'a ArrayConfig,
    pub array: &'a ArrayInfo,
    pub script: &'a Script<'a>,
    /// Whether to keep each disk's history, which takes time.
    pub charted: bool,
}

pub(super) enum Entry {
    Ran(Box<Outcome>, Option<History>),
    /// The array cannot run the policy, for this reason.
    Unsuited(String),
}

impl Contest<'_> {
    /// An entry for each of `policies`, in order. One that is `required` and unsuited is an error.
    pub(super) fn run(
        &self,
        policies: &[&str],
        required: impl Fn(&str) -> bool + Sync,
    ) -> Result<Vec<Entry>> {
        let bar = progress::bar("compare", self.script.records().saturating_mul(policies.len() as u64));
        side_by_side(policies, |policy| self.enter(policy, required(policy), &bar))
    }

    fn enter(&self, policy: &str, required: bool, bar: &ProgressBar) -> Result<Entry> {
        let mut config = self.config.clone();
        policy.clone_into(&mut config.policy);
        let mut driver = match replay::simulator(&config, self.script) {
            Ok(driver) => driver,
            Err(error) => {
                bar.inc(self.script.records());
                return reason(&error).filter(|_| !required).map(Entry::Unsuited).ok_or(Error::from(error));
            }
        };
        let mut history = self.charted.then(|| History::new(self.array, self.script.duration()));
        let listener = history.as_mut().map(|history| history as &mut dyn Listener);
        let outcome = replay::replay(self.script, &mut driver, None, listener, None, bar)?;
        Ok(Entry::Ran(Box::new(outcome), history))
    }
}

/// Why the array cannot run a policy, if that is what `error` says.
fn reason(error: &spindown::Error) -> Option<String> {
    match error {
        spindown::Error::Policy { source: PolicyError::Unsuited { need, .. }, .. } => {
            Some(format!("needs {need}"))
        }
        spindown::Error::Config(error) => Some(error.cause().to_owned()),
        _ => None,
    }
}
