//! A comparison for each value of one setting.

use std::str::FromStr;

use serde::Serialize;
use spindown::config::ArrayConfig;
use spindown::policies::{self, ArrayInfo, PolicyError};

use super::{Comparison, HEADINGS, KEY};
use crate::common::error::{Error, Result};
use crate::common::table;

const MOST_VALUES: usize = 100;

/// A key of the array file, or `speed`, and the values to try.
#[derive(Debug, Clone)]
pub struct Axis {
    pub key: String,
    pub values: Vec<String>,
}

impl FromStr for Axis {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let form = "write KEY=V1,V2, as in cache=64MiB,1GiB or speed=1,2,4";
        let (key, list) = text.split_once('=').ok_or(form)?;
        let values = list.split(if list.contains(';') { ';' } else { ',' }).map(str::trim);
        let values = Vec::from_iter(values.filter(|value| !value.is_empty()).map(str::to_owned));
        match (key.trim(), values.len()) {
            ("", _) | (_, 0) => Err(form.to_owned()),
            ("policy" | "array.policy", _) => Err("name the policies with --policies".to_owned()),
            (_, count) if count > MOST_VALUES => Err(format!("give at most {MOST_VALUES} values")),
            (key, _) => Ok(Self { key: key.to_owned(), values }),
        }
    }
}

impl Axis {
    /// If the key is a policy's parameter, refuses a wrong value, or a comparison without that policy.
    pub fn check(&self, config: &ArrayConfig, array: &ArrayInfo, chosen: &[&str]) -> Result<()> {
        let Some((policy, _)) = self.key.strip_prefix("policy.").and_then(|rest| rest.split_once('.')) else {
            return Ok(());
        };
        if !chosen.is_empty() && !chosen.contains(&policy) {
            return Err(Error::input(format_args!("--sweep sets `{policy}`, which is not among --policies")));
        }
        let params = config.policy_params.get(policy).cloned().unwrap_or_default();
        match policies::build(policy, array, &params, Some(&[])) {
            Err(error @ PolicyError::Parameter { .. }) => Err(Error::input(error)),
            _ => Ok(()),
        }
    }
}

#[derive(Serialize)]
pub struct Sweep {
    sweep: String,
    points: Vec<Point>,
}

#[derive(Serialize)]
struct Point {
    value: String,
    #[serde(flatten)]
    comparison: Comparison,
}

impl Sweep {
    pub fn new(key: &str) -> Self {
        Self { sweep: key.to_owned(), points: Vec::new() }
    }

    pub fn add(&mut self, value: &str, comparison: Comparison) {
        self.points.push(Point { value: value.to_owned(), comparison });
    }

    pub fn text(&self) -> String {
        let led_by = |first: &str, rest| [table::row(&[first]), rest].concat();
        let mut rows = vec![led_by(&self.sweep, table::row(&HEADINGS))];
        for Point { value, comparison } in &self.points {
            rows.extend(comparison.results.iter().map(|standing| led_by(value, standing.row())));
        }
        let trace = self.points.first().map_or("", |point| &point.comparison.trace);
        let (trace, table) = (table::printable(trace), table::render(&rows, 2));
        let warnings = String::from_iter(self.points.iter().flat_map(|Point { value, comparison }| {
            comparison
                .warnings
                .iter()
                .map(move |text| format!("\nwarning at {}: {text}", table::printable(value)))
        }));
        format!("trace  {trace}, simulated, with modelled energy\n\n{table}\n{KEY}\n{warnings}")
    }

    /// An error if a request failed at any value.
    pub fn verdict(&self) -> Result<()> {
        self.points.iter().try_for_each(|point| point.comparison.verdict())
    }
}
