//! A trace, played open loop on an array.
//!
//! `script` turns the trace's records into steps, at the addresses that `placement` gives them, and
//! `ahead` has that done on another thread. `player` issues each at its time, and `timeline` turns the array's
//! events into each disk's stretches of one state.
//! `disk_log` and `request_log` write those stretches and the answers as CSV.

mod ahead;
mod csv_log;
mod disk_log;
mod placement;
mod player;
mod request_log;
mod script;
pub mod timeline;
mod waits;
pub mod warming;

use std::time::Duration;

use indicatif::ProgressBar;
use serde::Serialize;
use spindown::config::ArrayConfig;
use spindown::{Simulator, policies};

pub use disk_log::DiskLog;
pub use request_log::RequestLog;
pub use script::{Script, Shape};

use crate::common::error::{Error, Result};
use crate::common::table::{figure, percent};
use crate::lab::account::{Account, Opening};
use crate::lab::driver::{Driver, Start};
use crate::lab::metering::Metering;
use timeline::{Listener, Timeline};

#[derive(Debug, Clone, Serialize)]
pub struct Outcome {
    pub requests: u64,
    pub stalled_requests: u64,
    pub waits: u64,
    pub max_waits_24h: u64,
    pub failed_requests: u64,
    pub latency_ms: Latency,
    #[serde(flatten)]
    pub account: Account,
    #[serde(skip)]
    first_failure: Option<spindown::Error>,
}

/// From a request's time in the trace to its answer.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Latency {
    pub mean: f64,
    pub p50: f64,
    pub p99: f64,
    pub p99_9: f64,
    pub max: f64,
}

/// A simulated array, whose policy is shown the whole script if it is one that knows the future.
pub fn simulator(config: &ArrayConfig, script: &Script) -> spindown::Result<Driver> {
    let simulator = if policies::knows_the_future(&config.policy) {
        Simulator::with_future(config, Start::Full.options(), script.future())
    } else {
        Simulator::new(config, Start::Full.options())
    };
    Ok(Driver::Simulated(Box::new(simulator?)))
}

/// Plays the script to its end or to an interrupt, and drains the array. `progress` advances by the script's
/// `records` in all.
pub fn replay(
    script: &Script,
    driver: &mut Driver,
    metering: Option<Metering>,
    listener: Option<&mut dyn Listener>,
    requests: Option<&mut RequestLog>,
    progress: &ProgressBar,
) -> Result<Outcome> {
    if listener.is_some() {
        driver.report_timeline();
    }
    let opening = Opening::new(driver, metering)?;
    let mut timeline = Timeline::new(opening.status(), opening.zero(), listener);
    let tally = std::thread::scope(|scope| {
        player::play(
            ahead::read(scope, || script.steps(progress.clone()))?,
            &script.warmings,
            driver,
            &mut timeline,
            requests,
        )
    })?;
    let account = opening.settle(driver, |driver| timeline.follow(driver))?;
    timeline.finish(driver, account.end);
    let milliseconds = |time: Duration| time.as_secs_f64() * 1e3;
    let quantile = |share| {
        milliseconds(Duration::from_nanos(tally.latencies.value_at_quantile(share)).min(tally.longest))
    };
    Ok(Outcome {
        requests: tally.latencies.len(),
        stalled_requests: tally.stalled,
        waits: tally.waits.count(),
        max_waits_24h: tally.waits.most_in_a_day(),
        failed_requests: tally.failed,
        latency_ms: Latency {
            mean: milliseconds(tally.total) / tally.latencies.len().max(1) as f64,
            p50: quantile(0.5),
            p99: quantile(0.99),
            p99_9: quantile(0.999),
            max: milliseconds(tally.longest),
        },
        account,
        first_failure: tally.first_failure,
    })
}

impl Outcome {
    pub fn stalled_share(&self) -> f64 {
        self.stalled_requests as f64 / self.requests.max(1) as f64
    }

    pub fn text(&self) -> String {
        let Latency { mean, p50, p99, p99_9, max } = self.latency_ms;
        let [mean, p50, p99, p99_9, max] = [mean, p50, p99, p99_9, max].map(figure);
        let (requests, stalled, share) =
            (self.requests, self.stalled_requests, percent(self.stalled_share()));
        let mut waits = self.waits.to_string();
        if self.account.seconds >= waits::DAY.as_secs_f64() {
            waits += &format!(", and at most {} in any 24 hours", self.max_waits_24h);
        }
        self.account.text(vec![
            ("requests", format!("{requests}, of which {stalled} ({share}) were stalled by a wake")),
            ("waits", waits),
            ("latency", format!("mean {mean} ms, p50 {p50}, p99 {p99}, p99.9 {p99_9}, max {max}")),
        ])
    }

    /// An error if any request failed. It belongs after the report, as the command's result.
    pub fn verdict(&self) -> Result<()> {
        self.first_failure.as_ref().map_or(Ok(()), |first| {
            let (count, policy) = (self.failed_requests, &self.account.policy);
            Err(Error::failed(format_args!("{count} requests failed under {policy}; the first: {first}")))
        })
    }
}
