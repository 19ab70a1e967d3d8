//! The buyer's question: which layout, and how much flash?

use std::time::Duration;

use serde::Serialize;
use spindown::config::ArrayConfig;
use spindown::policies::units::format_bytes;
use spindown::policies::{ArrayInfo, Layout};

use super::contest::side_by_side;
use super::{Comparison, kwh_per_year, pace, saving};
use crate::common::error::Result;
use crate::common::output::human_duration;
use crate::common::progress;
use crate::common::table::{self, or_dash, percent};
use crate::lab::replay::{self, Script, Shape};
use crate::lab::trace::TraceSet;

/// Of each device.
const FLASH_BYTES: [u64; 4] = [0, 32 << 30, 128 << 30, 512 << 30];
/// More flash is recommended only if it saves this much more.
const WORTH_BUYING: f64 = 0.02;

type Overrides = Vec<(String, String)>;

#[derive(Serialize)]
pub struct Advice {
    choices: Vec<Choice>,
    /// A position among those, unless the one that did best could not go on doing so.
    recommended: Option<usize>,
    pub(super) recommendation: String,
}

#[derive(Serialize)]
struct Choice {
    layout: &'static str,
    flash_devices: usize,
    flash_bytes: u64,
    saving: f64,
    outrun_limit: Option<&'static str>,
    saved_kwh_per_year: Option<f64>,
    waits: u64,
    max_waits_24h: u64,
}

impl Choice {
    /// What to say of the best choice, after a trace of this `duration`.
    fn verdict(&self, duration: Duration) -> String {
        let name = format!("a {} with {}", self.layout, self.flash());
        if let Some(limit) = self.outrun_limit {
            return format!("Nothing is recommended. {}", pace::explain(&name, limit, duration));
        }
        let waits = if duration.as_secs_f64() < pace::DAY_S {
            format!("{} waits in {}", self.waits, human_duration(duration))
        } else {
            format!("at most {} waits in a day", self.max_waits_24h)
        };
        let (kwh, share) = (self.saved_kwh_per_year.unwrap_or_default(), percent(self.saving));
        format!("Recommended: {name}, under auto. It saves {kwh:.0} kWh a year, or {share}, with {waits}.")
    }

    fn flash(&self) -> String {
        if self.flash_devices == 0 {
            "no flash".to_owned()
        } else {
            format!("{} SSDs of {}", self.flash_devices, format_bytes(self.flash_bytes))
        }
    }
}

fn pairs(pairs: &[(&str, &str)]) -> Overrides {
    pairs.iter().map(|&(key, value)| (key.to_owned(), value.to_owned())).collect()
}

/// The array's own layout, and the other one that has the same parities and capacity.
fn layouts(array: &ArrayInfo) -> Vec<(Layout, Overrides)> {
    let (own, parities) = (array.groups[0].layout, array.sets[0].redundancy);
    let other = match (own, parities) {
        _ if array.groups.len() > 1 => None,
        (Layout::Raid5 | Layout::Raid6 | Layout::Erasure, _) => Some(Layout::Span),
        (Layout::Span, 1) => Some(Layout::Raid5),
        (Layout::Span, _) => Some(Layout::Erasure),
        _ => None,
    };
    let change = |to: Layout| {
        (
            to,
            pairs(&[
                ("group.layout", to.name()),
                ("group.parity", &parities.to_string()),
                ("group.gears", ""),
            ]),
        )
    };
    [(own, Vec::new())].into_iter().chain(other.map(change)).collect()
}

impl Advice {
    /// Runs `auto` on the disks of `array` in each way. `load` gives the array with more overrides. A way that the
    /// disks or the trace do not allow is left out.
    pub fn new(
        comparison: &Comparison,
        array: &ArrayInfo,
        (traces, shape): (&TraceSet, &Shape),
        load: impl Fn(Overrides) -> Result<ArrayConfig>,
    ) -> Result<Option<Self>> {
        let copies = 1 + array.sets.iter().map(|set| set.redundancy).max().unwrap_or(0);
        let mut ways = Vec::new();
        for (flash_bytes, (layout, mut set)) in
            FLASH_BYTES.into_iter().flat_map(|bytes| layouts(array).into_iter().map(move |it| (bytes, it)))
        {
            set.extend(pairs(&[("policy", "auto"), ("flash", ""), ("log", "")]));
            if flash_bytes > 0 {
                set.extend(pairs(&[
                    ("flash.disks", &copies.to_string()),
                    ("flash.disk_size", &flash_bytes.to_string()),
                ]));
            }
            let Ok(config) = load(set) else { continue };
            let Ok(info) = spindown::describe(&config) else { continue };
            let script = Script::new(traces, &info, &shape.unwarmed()).ok();
            ways.extend(script.map(|script| (layout, flash_bytes, config, script, info)));
        }
        let (bar, baseline) =
            (progress::bar("advise", ways.iter().map(|way| way.3.records()).sum()), comparison.baseline);
        let choices = side_by_side(&ways, |(layout, flash_bytes, config, script, info)| {
            let outcome =
                replay::replay(script, &mut replay::simulator(config, script)?, None, None, None, &bar)?;
            let joules = outcome.account.energy.joules;
            let outrun_limit = pace::outrun_limit(&outcome, config, info);
            outcome.verdict().map(|()| Choice {
                layout: layout.name(),
                flash_devices: if *flash_bytes > 0 { copies } else { 0 },
                flash_bytes: *flash_bytes,
                saving: saving(joules, baseline.joules),
                outrun_limit,
                saved_kwh_per_year: outrun_limit
                    .is_none()
                    .then(|| kwh_per_year(baseline.watts - baseline.watts_for(joules))),
                waits: outcome.waits,
                max_waits_24h: outcome.max_waits_24h,
            })
        })?;
        Ok(recommend(&choices).map(|best| {
            let (recommended, recommendation) = (
                choices[best].outrun_limit.is_none().then_some(best),
                choices[best].verdict(comparison.duration),
            );
            Self { choices, recommended, recommendation }
        }))
    }

    pub(super) fn rows(&self) -> Vec<Vec<String>> {
        let row = |it: &Choice| {
            vec![
                it.layout.to_owned(),
                it.flash(),
                percent(it.saving),
                or_dash(it.saved_kwh_per_year, |kwh| format!("{kwh:.0}")),
                it.waits.to_string(),
            ]
        };
        [table::row(&["layout", "flash", "saving", "kWh/year saved", "waits"])]
            .into_iter()
            .chain(self.choices.iter().map(row))
            .collect()
    }
}

/// The first of `choices` that comes near the best. They begin with the least flash, and the array's own layout.
fn recommend(choices: &[Choice]) -> Option<usize> {
    let best = choices.iter().map(|choice| choice.saving).fold(f64::NEG_INFINITY, f64::max);
    choices.iter().position(|choice| choice.saving >= best - WORTH_BUYING)
}
