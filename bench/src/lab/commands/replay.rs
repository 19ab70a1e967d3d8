//! `spindown replay`: a block trace on one array under one policy.

use std::path::PathBuf;

use spindown::Volume;
use spindown::config::ArrayConfig;
use spindown::policies::ArrayInfo;

use crate::common::error::{Error, Result};
use crate::common::output::Output;
use crate::common::overrides::Overrides;
use crate::common::progress;
use crate::common::report_file::keep_apart;
use crate::lab::driver::{Driver, Start};
use crate::lab::interrupt;
use crate::lab::metering::MeterArgs;
use crate::lab::replay::timeline::Listener;
use crate::lab::replay::{self, DiskLog, RequestLog, Script, Shape};
use crate::lab::trace::TraceArgs;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    traces: TraceArgs,

    /// The array's file
    #[arg(long, value_name = "A.toml")]
    array: PathBuf,

    /// Simulate the disks, on virtual time
    #[arg(long)]
    sim: bool,

    #[command(flatten)]
    overrides: Overrides,

    #[command(flatten)]
    shape: Shape,

    /// Allow writing to an array that holds data
    #[arg(long)]
    overwrite: bool,

    /// Write each device's power states as CSV
    #[arg(long, value_name = "FILE")]
    disk_log: Option<PathBuf>,

    /// Write each request's latency as CSV
    #[arg(long, value_name = "FILE")]
    request_log: Option<PathBuf>,

    #[command(flatten)]
    meter: MeterArgs,
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    // Every input is checked before a member is opened.
    let config = args.overrides.load(&args.array)?;
    let inputs = config.paths().chain(args.traces.traces.iter().chain([&args.array]));
    let reports = args.disk_log.iter().chain(&args.request_log).chain(args.meter.log());
    keep_apart(reports, inputs.chain(args.meter.file()))?;
    let info = describe(&config, args.sim)?;
    let traces = args.traces.open()?;
    let script = Script::new(&traces, &info, &args.shape)?;
    let metering = args.meter.open()?;
    let mut log = args.disk_log.as_deref().map(DiskLog::create).transpose()?;
    let mut requests = args.request_log.as_deref().map(RequestLog::create).transpose()?;

    interrupt::catch()?;
    let mut driver = if args.sim {
        replay::simulator(&config, &script)?
    } else {
        Driver::real(&config, Start::Full, script.writes() && !args.overwrite)?
    };
    let listener = log.as_mut().map(|log| log as &mut dyn Listener);
    let bar = progress::bar("replay", script.records());
    let outcome = replay::replay(&script, &mut driver, metering, listener, requests.as_mut(), &bar)?;
    output.result(&outcome, || outcome.text())?;
    driver.close()?;
    log.map_or(Ok(()), DiskLog::close)?;
    requests.map_or(Ok(()), RequestLog::close)?;
    outcome.verdict().and_then(|()| interrupt::verdict())
}

/// The groups as the array file gives them. On real devices they must be the ones that were created.
fn describe(config: &ArrayConfig, simulated: bool) -> Result<ArrayInfo> {
    let info = spindown::describe(config)?;
    let created = (!simulated).then(|| Volume::inspect(config).ok()).flatten();
    match created.map(|status| status.capacity_bytes) {
        Some(bytes) if bytes < info.capacity_bytes() => Err(Error::input(format_args!(
            "the array was created with {bytes} bytes, and its file describes {}; correct its disk_size",
            info.capacity_bytes()
        ))),
        _ => Ok(info),
    }
}
