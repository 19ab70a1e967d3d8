//! `spindown compare`: a block trace, simulated under each policy.

use std::io::Write;
use std::path::PathBuf;

use spindown::policies::{NAMES, PolicyError};

use spindown::config::ArrayConfig;

use crate::array::Overrides;
use crate::compare::{Comparison, Contest};
use crate::error::Result;
use crate::output::Output;
use crate::replay::{Script, Shape};
use crate::report_file::{ReportFile, keep_apart};
use crate::scratch;
use crate::trace::TraceArgs;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    traces: TraceArgs,

    /// The array's file [default: nearline disks and flash, sized for the trace]
    #[arg(long, value_name = "A.toml")]
    array: Option<PathBuf>,

    /// The policies to compare [default: all that the array can run]
    #[arg(long, alias = "policy", value_name = "A,B", value_delimiter = ',', value_parser = policy)]
    policies: Vec<&'static str>,

    /// Override a key of the array file, as in limits.stall_share=0. May be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = crate::array::assignment)]
    set: Vec<(String, String)>,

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

pub fn run(args: &Args, output: &Output) -> Result<()> {
    let overrides = Overrides { policy: None, set: args.set.clone() };
    let named = args.array.as_ref().map(|path| overrides.load(path)).transpose()?;
    let inputs = named.iter().flat_map(ArrayConfig::paths).chain(&args.traces.traces).chain(&args.array);
    keep_apart(&args.html, inputs)?;
    let traces = args.traces.open()?;
    let bytes = traces.summary().volumes.iter().map(|volume| volume.end_byte).sum();
    let config = named.map_or_else(|| scratch::for_trace(bytes, &overrides), Ok)?;
    let info = spindown::describe(&config)?;
    let script = Script::new(&traces, &info, &args.shape)?;
    let page = args.html.as_deref().map(ReportFile::open).transpose()?;

    let contest = Contest { config: &config, array: &info, script: &script, charted: page.is_some() };
    let comparison = Comparison::new(&contest, traces.summary(), &args.policies)?;
    output.result(&comparison, || comparison.text())?;
    if let Some(page) = page {
        page.write(|mut file| file.write_all(comparison.html().as_bytes()))?;
    }
    comparison.verdict()
}
