//! One trace under many policies, in the figures that a buyer weighs.
//!
//! `contest` runs the simulations, each with a `history` of its disks if a page is wanted. This file works out
//! the figures and the table, and `page` draws them.

mod advice;
mod contest;
mod history;
mod pace;
mod page;
mod sweep;

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;
use spindown::policies::units::format_bytes;
use spindown::policies::{ArrayInfo, DiskModel, DiskSet, NAMES, Role};

pub use advice::Advice;
pub use contest::Contest;
use contest::Entry;
use history::History;
pub use sweep::{Axis, Sweep};

use crate::common::error::{Error, Result};
use crate::common::figures::{JOULES_PER_KWH, RATED_SPIN_UPS, RATED_UNLOADS, YEAR_S, ratio};
use crate::common::output::human_duration;
use crate::common::table::{self, figure, or_dash, percent, years};
use crate::lab::replay::Outcome;
use crate::lab::trace::summary::Summary;

const BASELINE: &str = "always-on";
const TIMER: &str = "timer";

/// A shorter trace says little about a day's sleep.
const LEAST_DURATION: Duration = Duration::from_secs(3600);
/// So does one whose last destage takes more than this share of the baseline's energy.
const MOST_DRAIN: f64 = 0.1;

const HEADINGS: [&str; 11] = [
    "policy",
    "watts",
    "saving",
    "vs timer",
    "kWh/year",
    "mean ms",
    "p99.9 ms",
    "stalled",
    "waits",
    "spin-ups/day",
    "years to rating",
];

const KEY: &str = "Saving is against always-on. A request is stalled if a wake held it for a second or more.\n\
    A wait is one unbroken period of stalls. Watts and kWh are each policy's energy, its last destage included, over the same time.\n\
    Spin-ups and years are the most worn disk's, against a rating of 50,000 spin-ups or 600,000 head unloads.";

#[derive(Serialize)]
pub struct Comparison {
    trace: String,
    array: String,
    results: Vec<Standing>,
    skipped: Vec<Skipped>,
    all_asleep: AllAsleep,
    warnings: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub advice: Option<Advice>,
    /// Whether the trace is long enough to judge a policy by.
    #[serde(skip)]
    pub is_conclusive: bool,
    /// The length of the script, without any drain.
    #[serde(skip)]
    duration: Duration,
    #[serde(skip)]
    baseline: Baseline,
}

/// What `always-on` has used, and in what time.
#[derive(Clone, Copy)]
struct Baseline {
    joules: f64,
    watts: f64,
}

impl Baseline {
    /// The mean power of a run that has used `joules`, had it taken the same time.
    fn watts_for(self, joules: f64) -> f64 {
        self.watts * ratio(joules, self.joules).unwrap_or(1.0)
    }
}

fn kwh_per_year(watts: f64) -> f64 {
    watts * YEAR_S / JOULES_PER_KWH
}

#[derive(Serialize)]
struct Standing {
    #[serde(flatten)]
    outcome: Outcome,
    #[serde(skip)]
    watts: f64,
    saving: f64,
    saving_vs_timer: Option<f64>,
    /// A daily limit that the run spent too fast. The figures below are then absent.
    outrun_limit: Option<&'static str>,
    kwh_per_year: Option<f64>,
    spin_ups_per_day: Option<f64>,
    /// Also absent if no disk was ever woken.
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
        let baseline = Baseline { joules: baseline.joules, watts: baseline.watts };
        let timer_joules = energy(TIMER).map(|energy| energy.joules);
        let (mut results, mut skipped) = (Vec::new(), Vec::new());
        for (policy, entry) in policies.into_iter().zip(entries).filter(|(policy, _)| shown.contains(policy))
        {
            match entry {
                Entry::Ran(outcome, history) => {
                    results.push(Standing::new(*outcome, history, contest, baseline, timer_joules));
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
        let (duration, drain) = (
            contest.script.duration(),
            results.iter().map(|it| it.outcome.account.energy.drain_joules).fold(0.0, f64::max),
        );
        let is_conclusive = duration >= LEAST_DURATION && drain <= MOST_DRAIN * baseline.joules;
        let mut warnings = Vec::from_iter((!is_conclusive).then(|| {
            format!(
                "This trace is too short to judge a policy by: in {}, spin-ups and the last destage weigh far more \
                 than they do in a day. Record some hours, or repeat it with --loop-for 24h.",
                human_duration(duration)
            )
        }));
        let mut outrun = BTreeMap::<_, Vec<_>>::new();
        for (limit, standing) in results.iter().filter_map(|it| Some((it.outrun_limit?, it))) {
            outrun.entry(limit).or_default().push(standing.policy());
        }
        warnings.extend(outrun.iter().map(|(limit, who)| pace::explain(&who.join(", "), limit, duration)));
        Ok(Self {
            warnings,
            is_conclusive,
            advice: None,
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
            duration,
            baseline,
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
        lines.extend(self.warnings.iter().map(|warning| format!("\nwarning: {warning}")));
        lines.extend(
            self.advice
                .iter()
                .map(|advice| format!("\n{}{}", table::render(&advice.rows(), 2), advice.recommendation)),
        );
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
            format!("Always on: {:.1} W. All asleep: {}", self.baseline.watts, bound(watts, saving));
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
        contest: &Contest,
        baseline: Baseline,
        timer_joules: Option<f64>,
    ) -> Self {
        let account = &outcome.account;
        let outrun_limit = pace::outrun_limit(&outcome, contest.config, contest.array);
        let lasts = outrun_limit.is_none();
        let spin_ups_per_day = pace::spin_ups_per_day(&outcome, contest.array);
        let unloads_per_s = ratio(pace::most(&outcome, |disk| disk.unloads), account.seconds).unwrap_or(0.0);
        let wear_per_s = (spin_ups_per_day / pace::DAY_S / RATED_SPIN_UPS).max(unloads_per_s / RATED_UNLOADS);
        let joules = account.energy.joules;
        Self {
            watts: baseline.watts_for(joules),
            saving: saving(joules, baseline.joules),
            saving_vs_timer: timer_joules.map(|timer| saving(joules, timer)),
            outrun_limit,
            kwh_per_year: lasts.then(|| kwh_per_year(baseline.watts_for(joules))),
            spin_ups_per_day: lasts.then_some(spin_ups_per_day),
            years_to_rating: ratio(1.0, YEAR_S * wear_per_s).filter(|_| lasts),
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
            format!("{:.1}", self.watts),
            percent(self.saving),
            or_dash(self.saving_vs_timer, percent),
            or_dash(self.kwh_per_year, |kwh| format!("{kwh:.0}")),
            figure(outcome.latency_ms.mean),
            figure(outcome.latency_ms.p99_9),
            stalled,
            outcome.waits.to_string(),
            or_dash(self.spin_ups_per_day, |count| format!("{count:.1}")),
            or_dash(self.years_to_rating, years),
        ]
    }
}

/// The array in a line, such as `raid5 of 5 nearline, 14.52 TiB; flash: 2 sata-ssd`.
fn describe(array: &ArrayInfo) -> String {
    let devices =
        |disks: DiskSet| disks.first().map(|first| format!("{} {}", disks.len(), array.model(first).name));
    let mut parts = Vec::from_iter(array.groups.iter().enumerate().filter_map(|(number, group)| {
        let bytes = format_bytes(array.extents_of(number).map(|it| it.end - it.start).sum());
        Some(format!("{} of {}, {bytes}", group.layout.name(), devices(group.disks)?))
    }));
    parts.extend(devices(array.with_role(Role::Flash)).map(|flash| format!("flash: {flash}")));
    parts.extend((array.nvram_bytes > 0).then(|| format!("NVRAM: {}", format_bytes(array.nvram_bytes))));
    parts.join("; ")
}
