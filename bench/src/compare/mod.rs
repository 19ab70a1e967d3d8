//! One trace under many policies, in the figures that a buyer weighs.
//!
//! `contest` runs the simulations, each with a `history` of its disks if a page is wanted. This file works out
//! the figures and the table, and `page` draws them.

mod contest;
mod history;
mod page;
mod sweep;

use std::time::Duration;

use serde::Serialize;
use spindown::policies::units::format_bytes;
use spindown::policies::{ArrayInfo, DiskModel, DiskSet, NAMES, Role};

pub use contest::Contest;
use contest::Entry;
use history::History;
pub use sweep::{Axis, Sweep};

use crate::account::{Disk, ratio};
use crate::error::{Error, Result};
use crate::output::human_duration;
use crate::replay::Outcome;
use crate::table::{self, figure, or_dash, percent};
use crate::trace::summary::Summary;

const BASELINE: &str = "always-on";
const TIMER: &str = "timer";

/// What a drive is commonly rated for.
const RATED_SPIN_UPS: f64 = 50_000.0;
const RATED_UNLOADS: f64 = 600_000.0;

const DAY: f64 = 86_400.0;
const YEAR: f64 = 365.25 * DAY;

const HEADINGS: [&str; 10] = [
    "policy",
    "watts",
    "saving",
    "vs timer",
    "kWh/year",
    "mean ms",
    "p99.9 ms",
    "stalled",
    "spin-ups/day",
    "years to rating",
];

const KEY: &str = "Saving is against always-on. A request is stalled if a wake held it for a second or more.\n\
    Spin-ups and years are the most worn disk's, against a rating of 50,000 spin-ups or 600,000 head unloads.";

#[derive(Serialize)]
pub struct Comparison {
    trace: String,
    array: String,
    results: Vec<Standing>,
    skipped: Vec<Skipped>,
    all_asleep: AllAsleep,
    /// The length of the script, without any drain.
    #[serde(skip)]
    duration: Duration,
    #[serde(skip)]
    baseline_watts: f64,
}

#[derive(Serialize)]
struct Standing {
    #[serde(flatten)]
    outcome: Outcome,
    saving: f64,
    saving_vs_timer: Option<f64>,
    kwh_per_year: f64,
    spin_ups_per_day: f64,
    /// Absent if no disk was ever woken.
    years_to_rating: Option<f64>,
    #[serde(skip)]
    history: Option<History>,
}

#[derive(Serialize)]
struct Skipped {
    policy: &'static str,
    reason: String,
}

/// Every device in its deepest mode, or idle if it has none.
#[derive(Serialize)]
struct AllAsleep {
    watts: f64,
    saving: f64,
    /// The same for a policy that uses no flash, and so does not pay for it.
    watts_without_flash: f64,
    saving_without_flash: f64,
}

fn saving(cost: f64, baseline: f64) -> f64 {
    1.0 - ratio(cost, baseline).unwrap_or(1.0)
}

impl Comparison {
    /// Runs the `chosen` policies, or if there are none, all that the array can run.
    pub fn new(contest: &Contest, summary: &Summary, chosen: &[&'static str]) -> Result<Self> {
        let shown = if chosen.is_empty() { NAMES } else { chosen };
        let mut policies = Vec::new();
        for policy in shown.iter().chain([&BASELINE]) {
            if !policies.contains(policy) {
                policies.push(*policy);
            }
        }
        let entries = contest.run(&policies, |policy| policy == BASELINE || chosen.contains(&policy))?;
        let energy = |wanted| match &entries[policies.iter().position(|policy| *policy == wanted)?] {
            Entry::Ran(outcome, _) => Some(outcome.account.energy.clone()),
            Entry::Unsuited(_) => None,
        };
        let baseline = energy(BASELINE).ok_or_else(|| Error::failed("always-on did not run"))?;
        let timer_joules = energy(TIMER).map(|energy| energy.joules);
        let (mut results, mut skipped) = (Vec::new(), Vec::new());
        for (policy, entry) in policies.into_iter().zip(entries).filter(|(policy, _)| shown.contains(policy))
        {
            match entry {
                Entry::Ran(outcome, history) => {
                    results.push(Standing::new(*outcome, history, baseline.joules, timer_joules));
                }
                Entry::Unsuited(reason) => skipped.push(Skipped { policy, reason }),
            }
        }
        let least = |model: &DiskModel| model.modes.last().map_or(model.idle_watts, |mode| mode.watts).0;
        let asleep = |role| {
            contest.array.with_role(role).iter().map(|disk| least(contest.array.model(disk))).sum::<f64>()
        };
        let (watts, watts_without_flash) = (asleep(Role::Data) + asleep(Role::Flash), asleep(Role::Data));
        let names = Vec::from_iter(summary.traces.iter().flat_map(|trace| trace.name.rsplit('/').next()));
        Ok(Self {
            trace: names.join(", "),
            array: describe(contest.array),
            results,
            skipped,
            all_asleep: AllAsleep {
                watts,
                saving: saving(watts, baseline.watts),
                watts_without_flash,
                saving_without_flash: saving(watts_without_flash, baseline.watts),
            },
            duration: contest.script.duration(),
            baseline_watts: baseline.watts,
        })
    }

    pub fn text(&self) -> String {
        let mut lines = vec![
            format!("trace  {}: {}", table::printable(&self.trace), self.workload()),
            format!("array  {}", table::printable(&self.array)),
            String::new(),
            table::render(&self.rows(), 1),
            self.limit(),
            KEY.to_owned(),
        ];
        if !self.skipped.is_empty() {
            let rows = self.skipped.iter().map(|skipped| table::row(&["", skipped.policy, &skipped.reason]));
            lines.push(format!("\nThis array cannot run:\n{}", table::render(&Vec::from_iter(rows), 3)));
        }
        lines.join("\n")
    }

    /// An error if a request failed under any policy.
    pub fn verdict(&self) -> Result<()> {
        self.results.iter().try_for_each(|standing| standing.outcome.verdict())
    }

    fn workload(&self) -> String {
        let requests = self.results.first().map_or(0, |standing| standing.outcome.requests);
        format!("{requests} requests in {}, simulated, with modelled energy", human_duration(self.duration))
    }

    fn limit(&self) -> String {
        let AllAsleep { watts, saving, watts_without_flash, saving_without_flash } = self.all_asleep;
        let bound = |watts: f64, saving| format!("{watts:.1} W, a saving of {}", percent(saving));
        let mut text =
            format!("Always on: {:.1} W. All asleep: {}", self.baseline_watts, bound(watts, saving));
        if watts_without_flash < watts {
            text += &format!("; without the flash, {}", bound(watts_without_flash, saving_without_flash));
        }
        text + "."
    }

    /// The table, with its headings.
    fn rows(&self) -> Vec<Vec<String>> {
        [table::row(&HEADINGS)].into_iter().chain(self.results.iter().map(Standing::row)).collect()
    }
}

impl Standing {
    fn new(
        outcome: Outcome,
        history: Option<History>,
        baseline_joules: f64,
        timer_joules: Option<f64>,
    ) -> Self {
        let account = &outcome.account;
        let most_per_second = |count: fn(&Disk) -> u64| {
            ratio(account.disks.iter().map(count).max().unwrap_or(0) as f64, account.seconds).unwrap_or(0.0)
        };
        let (spin_ups, unloads) =
            (most_per_second(|disk| disk.spin_ups), most_per_second(|disk| disk.unloads));
        let joules = account.energy.joules;
        Self {
            saving: saving(joules, baseline_joules),
            saving_vs_timer: timer_joules.map(|timer| saving(joules, timer)),
            kwh_per_year: account.energy.watts * YEAR / 3.6e6,
            spin_ups_per_day: spin_ups * DAY,
            years_to_rating: ratio(1.0, YEAR * (spin_ups / RATED_SPIN_UPS).max(unloads / RATED_UNLOADS)),
            outcome,
            history,
        }
    }

    fn policy(&self) -> &str {
        &self.outcome.account.policy
    }

    fn row(&self) -> Vec<String> {
        let outcome = &self.outcome;
        let stalled = match outcome.stalled_requests {
            0 => "0".to_owned(),
            count => format!("{count} ({:.2}%)", 100.0 * outcome.stalled_share()),
        };
        vec![
            self.policy().to_owned(),
            format!("{:.1}", outcome.account.energy.watts),
            percent(self.saving),
            or_dash(self.saving_vs_timer, percent),
            format!("{:.0}", self.kwh_per_year),
            figure(outcome.latency_ms.mean),
            figure(outcome.latency_ms.p99_9),
            stalled,
            format!("{:.1}", self.spin_ups_per_day),
            or_dash(self.years_to_rating, |years| {
                if years < 100.0 { format!("{years:.1}") } else { "100+".to_owned() }
            }),
        ]
    }
}

/// The array in a line, such as `raid5 of 5 nearline, 14.52 TiB; flash: 2 sata-ssd`.
fn describe(array: &ArrayInfo) -> String {
    let devices =
        |disks: DiskSet| disks.first().map(|first| format!("{} {}", disks.len(), array.model(first).name));
    let mut parts = Vec::from_iter(array.groups.iter().filter_map(|group| {
        let bytes = format_bytes(group.volume.end - group.volume.start);
        Some(format!("{} of {}, {bytes}", group.layout.name(), devices(group.disks)?))
    }));
    parts.extend(devices(array.with_role(Role::Flash)).map(|flash| format!("flash: {flash}")));
    parts.extend((array.nvram_bytes > 0).then(|| format!("NVRAM: {}", format_bytes(array.nvram_bytes))));
    parts.join("; ")
}
