//! `spindown compare`: a block trace, simulated under each policy.

use std::io::Write;
use std::path::PathBuf;

use spindown::policies::{NAMES, PolicyError};

use spindown::config::ArrayConfig;

use crate::common::error::Result;
use crate::common::output::Output;
use crate::common::overrides::Overrides;
use crate::common::report_file::{ReportFile, keep_apart};
use crate::lab::compare::{Advice, Axis, Comparison, Contest, Sweep};
use crate::lab::replay::{Script, Shape};
use crate::lab::scratch;
use crate::lab::trace::{TraceArgs, TraceSet};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    traces: TraceArgs,

    /// The array's file [default: helium disks and flash, sized for the trace]
    #[arg(long, value_name = "A.toml")]
    array: Option<PathBuf>,

    /// The policies to compare [default: all that the array can run]
    #[arg(long, alias = "policy", value_name = "A,B", value_delimiter = ',', value_parser = policy)]
    policies: Vec<&'static str>,

    /// Override a key of the array file, as in limits.stall_share=0. May be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = crate::common::overrides::assignment)]
    set: Vec<(String, String)>,

    /// Compare once for each value of a key of the array file, or of `speed`, as in cache=64MiB,1GiB.
    /// Put `;` between values that have commas
    #[arg(long, value_name = "KEY=V1,V2", conflicts_with = "html")]
    sweep: Option<Axis>,

    /// Also try both layouts, with no flash and with several sizes, and recommend one [default: without --policies]
    #[arg(long, conflicts_with = "sweep")]
    advise: bool,

    /// Leave that out
    #[arg(long, conflicts_with = "advise")]
    no_advice: bool,

    #[command(flatten)]
    shape: Shape,

    /// Also write the report as one self-contained web page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

fn policy(text: &str) -> std::result::Result<&'static str, PolicyError> {
    let name = text.trim().to_lowercase().replace('_', "-");
    NAMES.iter().copied().find(|known| *known == name).ok_or(PolicyError::Unknown(name))
}

impl Args {
    fn overrides(&self) -> Overrides {
        Overrides { policy: None, set: self.set.clone() }
    }

    fn config(&self, overrides: &Overrides, traces: &TraceSet) -> Result<ArrayConfig> {
        let bytes = traces.summary().volumes.iter().map(|volume| volume.end_byte).sum();
        self.array.as_ref().map_or_else(|| scratch::for_trace(bytes, overrides), |path| overrides.load(path))
    }
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    if let Some(axis) = &args.sweep {
        return sweep(args, axis, output);
    }
    let named = args.array.as_ref().map(|path| args.overrides().load(path)).transpose()?;
    let inputs = named.iter().flat_map(ArrayConfig::paths).chain(&args.traces.traces).chain(&args.array);
    keep_apart(&args.html, inputs)?;
    let traces = args.traces.open()?;
    let config = named.map_or_else(|| args.config(&args.overrides(), &traces), Ok)?;
    let info = spindown::describe(&config)?;
    let script = Script::new(&traces, &info, &args.shape)?;
    let page = args.html.as_deref().map(ReportFile::open).transpose()?;

    let contest = Contest { config: &config, array: &info, script: &script, charted: page.is_some() };
    let mut comparison = Comparison::new(&contest, traces.summary(), &args.policies)?;
    if args.advise || args.policies.is_empty() && !args.no_advice && comparison.is_conclusive {
        let load =
            |more| args.config(&Overrides { policy: None, set: [args.set.clone(), more].concat() }, &traces);
        comparison.advice = Advice::new(&comparison, &info, (&traces, &args.shape), load)?;
    }
    output.result(&comparison, || comparison.text())?;
    if let Some(page) = page {
        page.write(|mut file| file.write_all(comparison.html().as_bytes()))?;
    }
    comparison.verdict()
}

fn sweep(args: &Args, axis: &Axis, output: &Output) -> Result<()> {
    let traces = args.traces.open()?;
    // Every value is checked before the first is simulated.
    let mut points = Vec::new();
    for value in &axis.values {
        let (mut overrides, mut shape) = (args.overrides(), args.shape.clone());
        if axis.key == "speed" {
            shape = shape.at_speed(value)?;
        } else {
            overrides.set.push((axis.key.clone(), value.clone()));
        }
        let config = args.config(&overrides, &traces)?;
        let info = spindown::describe(&config)?;
        axis.check(&config, &info, &args.policies)?;
        points.push((value, Script::new(&traces, &info, &shape)?, config, info));
    }
    let mut sweep = Sweep::new(&axis.key);
    for (value, script, config, array) in &points {
        let contest = Contest { config, array, script, charted: false };
        sweep.add(value, Comparison::new(&contest, traces.summary(), &args.policies)?);
    }
    output.result(&sweep, || sweep.text())?;
    sweep.verdict()
}
