//! Whether a run could go on as it did. A policy may spend a whole day's budget in a short trace, and would then
//! keep its disks up for the rest of the day. Such a run says nothing about a day or a year.

use std::time::Duration;

use spindown::config::ArrayConfig;
use spindown::policies::{self, ArrayInfo};

use crate::common::figures::ratio;
use crate::common::output::human_duration;
use crate::lab::account::Disk;
use crate::lab::replay::Outcome;

pub const DAY_S: f64 = 86_400.0;

/// A run of about a day or more has met its limits itself. Its pace may pass them by this share, because it seldom
/// lasts a whole number of days and its drain is exempt.
const SLACK: f64 = 0.1;

/// The most that any disk has of something.
pub fn most(outcome: &Outcome, count: fn(&Disk) -> u64) -> f64 {
    outcome.account.disks.iter().map(count).max().unwrap_or(0) as f64
}

/// The name of a daily limit that the run was spending too fast, if there is one.
pub fn outrun_limit(outcome: &Outcome, config: &ArrayConfig, array: &ArrayInfo) -> Option<&'static str> {
    let (account, limits) = (&outcome.account, &array.limits);
    let spin_ups = most(outcome, |disk| disk.spin_ups);
    let mut spent = vec![
        ("spin_ups_per_day", spin_ups, f64::from(limits.spin_ups_per_day)),
        ("unloads_per_day", most(outcome, |disk| disk.unloads), f64::from(limits.unloads_per_day)),
    ];
    if account.policy == "auto" {
        spent.extend(limits.waits_per_day.map(|limit| ("waits_per_day", outcome.waits as f64, limit.into())));
        let read_ahead = account.counters.get("prefetched_bytes").copied().unwrap_or(0);
        let limit = limits.read_ahead_per_day.unwrap_or(array.flash_cache_bytes);
        spent.push(("read_ahead_per_day", read_ahead as f64, limit as f64));
    }
    let params = config.policy_params.get(&account.policy).cloned().unwrap_or_default();
    let cycles = policies::cycles_per_day(&account.policy, &params);
    spent.extend(cycles.map(|limit| ("cycles_per_day", spin_ups, limit as f64)));
    let days = account.seconds / DAY_S;
    let allowed_days = if days < 1.0 - SLACK { days } else { days * (1.0 + SLACK) };
    spent.into_iter().find(|&(_, spent, limit)| spent > limit * allowed_days).map(|(name, ..)| name)
}

/// The most worn disk's spin-ups in a day, for a run that has outrun no limit.
pub fn spin_ups_per_day(outcome: &Outcome, array: &ArrayInfo) -> f64 {
    let pace = ratio(most(outcome, |disk| disk.spin_ups) * DAY_S, outcome.account.seconds).unwrap_or(0.0);
    pace.min(most(outcome, |disk| disk.max_spin_ups_24h).max(array.limits.spin_ups_per_day.into()))
}

/// What to say where `who` outran `limit` in a trace of this `duration`.
pub fn explain(who: &str, limit: &str, duration: Duration) -> String {
    let whole_days = 24.0 * (duration.as_secs_f64() / DAY_S).ceil().max(1.0);
    format!(
        "In {}, {who} spent `{limit}` faster than a day allows, so that saving would not last, and no figure is given \
         for a day or a year. Repeat the trace with --loop-for {whole_days}h.",
        human_duration(duration)
    )
}
