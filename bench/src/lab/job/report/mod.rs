//! A run's results, arranged as fio arranges them.

mod args;
mod json;
mod terse;
mod text;

use std::borrow::Cow;
use std::time::{Duration, UNIX_EPOCH};

pub use args::ReportArgs;

use super::parse::value::{MICROSECOND, MILLISECOND, Nanos, SECOND};
use super::plan::{Definition, Plan};
use super::stats::{Stats, Traffic};
use super::usage::Usage;
use crate::common::error::{Error, Result};

const VERSION: &str = concat!("spindown-", env!("CARGO_PKG_VERSION"));

const HEADINGS: [&str; 4] = ["read", "write", "trim", "mixed"];

const DEPTH_LABELS: [&str; 7] = ["1", "2", "4", "8", "16", "32", ">=64"];

const UNITS: [Nanos; 3] = [1, MICROSECOND, MILLISECOND];

/// The upper bounds of fio's latency buckets, in each of the [`UNITS`].
const BUCKET_BOUNDS: [u64; 10] = [2, 4, 10, 20, 50, 100, 250, 500, 750, 1000];

/// One job, or a group that is reported as one.
struct Entry<'a> {
    job: &'a Definition,
    jobs: usize,
    stats: Stats,
}

pub struct Report<'a> {
    plan: &'a Plan,
    entries: Vec<Entry<'a>>,
    totals: Vec<[Total; 4]>,
    usage: Usage,
    /// When the run ended, since the Unix epoch.
    time: Duration,
    failure: Option<Error>,
}

impl<'a> Report<'a> {
    /// `stats` has an item for each job of the plan.
    pub(super) fn new(
        plan: &'a Plan,
        stats: impl Iterator<Item = Stats>,
        usage: Usage,
        log_failure: Option<Error>,
    ) -> Self {
        let (mut entries, mut failure) = (Vec::<Entry>::new(), None);
        for (job, stats) in plan.jobs.iter().map(|job| &*job.definition).zip(stats) {
            if let Some(first) = stats.fatal() {
                let more = if stats.errors > 1 {
                    format!(" (the first of {} errors)", stats.errors)
                } else {
                    String::new()
                };
                failure.get_or_insert(Error::failed(format_args!(
                    "job `{}`: {}{more}",
                    job.name, first.message
                )));
            }
            let reporting = &job.options.reporting;
            match entries.last_mut() {
                _ if !reporting.shown => {}
                Some(entry)
                    if reporting.as_group
                        && entry.job.options.reporting.as_group
                        && entry.job.group == job.group =>
                {
                    entry.jobs += 1;
                    entry.stats.merge(&stats);
                }
                _ => entries.push(Entry { job, jobs: 1, stats }),
            }
        }
        let (totals, time) = (Total::of_groups(&entries), UNIX_EPOCH.elapsed().unwrap_or_default());
        Self { plan, entries, totals, usage, time, failure: failure.or(log_failure) }
    }

    /// The first failure of any job. It belongs after the report, as the command's result.
    pub fn verdict(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }
}

/// What a group did under one of the [`HEADINGS`].
#[derive(Debug, Clone, Copy, Default)]
struct Total {
    bytes: u64,
    /// The least and the most of any entry.
    runtimes: Option<(Nanos, Nanos)>,
    bandwidths: Option<(f64, f64)>,
}

impl Total {
    /// The totals of every group, by group number and heading.
    fn of_groups(entries: &[Entry]) -> Vec<[Self; 4]> {
        let mut totals = vec![[Self::default(); 4]; entries.last().map_or(0, |entry| entry.job.group + 1)];
        for entry in entries {
            for (heading, traffic) in entry.headings().filter(|(_, traffic)| traffic.requests() > 0) {
                let total = &mut totals[entry.job.group][heading];
                let (runtime, bandwidth) = (traffic.runtime, traffic.per_second(traffic.bytes));
                let (shortest, longest) = total.runtimes.unwrap_or((runtime, runtime));
                let (slowest, fastest) = total.bandwidths.unwrap_or((bandwidth, bandwidth));
                total.bytes = total.bytes.saturating_add(traffic.bytes);
                total.runtimes = Some((shortest.min(runtime), longest.max(runtime)));
                total.bandwidths = Some((slowest.min(bandwidth), fastest.max(bandwidth)));
            }
        }
        totals
    }

    fn bytes_per_second(&self) -> f64 {
        self.runtimes.map_or(0.0, |(_, longest)| self.bytes as f64 * SECOND as f64 / longest.max(1) as f64)
    }

    /// An entry's sampled bandwidth as a percentage of the group's.
    fn share(&self, traffic: &Traffic) -> f64 {
        (100.0 * 1024.0 * traffic.kib_per_second.mean / self.bytes_per_second().max(1.0)).min(100.0)
    }
}

impl Entry<'_> {
    /// The traffic to report, each with its index in [`HEADINGS`].
    fn headings(&self) -> impl Iterator<Item = (usize, Cow<'_, Traffic>)> {
        let reporting = &self.job.options.reporting;
        let apart =
            self.stats.traffic.iter().map(Cow::Borrowed).enumerate().filter(|_| reporting.directions_apart);
        apart.chain(reporting.directions_summed.then(|| (3, Cow::Owned(self.stats.mixed()))))
    }

    fn errno(&self) -> i32 {
        self.stats.failure.as_ref().map_or(0, |failure| failure.errno)
    }

    /// The percentage of requests under each of the [`DEPTH_LABELS`].
    fn depth_shares(&self) -> impl Iterator<Item = (&'static str, f64)> {
        let total = self.stats.depths.iter().sum::<u64>().max(1) as f64;
        DEPTH_LABELS.into_iter().zip(self.stats.depths.map(|count| 100.0 * count as f64 / total))
    }

    /// The percentage of requests in each latency bucket, for nanoseconds, microseconds and milliseconds.
    fn latency_shares(&self) -> [Vec<(String, f64)>; 3] {
        let mut bounds: Vec<_> =
            UNITS.iter().flat_map(|unit| BUCKET_BOUNDS.map(|bound| bound * unit)).collect();
        bounds.push(2 * SECOND);
        let mut counts = vec![0; bounds.len() + 1];
        for (latency, count) in self.stats.traffic.iter().flat_map(|traffic| traffic.latencies.counts()) {
            counts[bounds.partition_point(|bound| *bound <= latency)] += count;
        }
        let total = counts.iter().sum::<u64>().max(1) as f64;
        let mut shares = <[Vec<_>; 3]>::default();
        for (bucket, count) in counts.into_iter().enumerate() {
            let unit = (bucket / BUCKET_BOUNDS.len()).min(2);
            let label =
                bounds.get(bucket).map_or(">=2000".to_owned(), |bound| (bound / UNITS[unit]).to_string());
            shares[unit].push((label, 100.0 * count as f64 / total));
        }
        shares
    }
}

/// A runtime as fio gives it: in milliseconds, and at least 1 if anything ran.
fn milliseconds(time: Nanos) -> u64 {
    (time / MILLISECOND).max(time.min(1))
}

/// A Unix time as `ctime` writes it, in UTC.
fn date(seconds: u64) -> String {
    let time = jiff::Timestamp::from_second(seconds as i64).unwrap_or_default();
    time.strftime("%a %b %e %H:%M:%S %Y").to_string()
}

#[cfg(test)]
mod tests {
    #[test]
    fn dates_follow_the_calendar() {
        assert_eq!(super::date(0), "Thu Jan  1 00:00:00 1970");
        assert_eq!(super::date(1_709_210_096), "Thu Feb 29 12:34:56 2024");
    }
}
