//! `spindown meter`: samples a meter for a while.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use serde::Serialize;
use spindown::policies::units::parse_duration;

use crate::common::error::{Error, Result};
use crate::common::output::{Output, human_duration};
use crate::common::progress;
use crate::common::report_file::keep_apart;
use crate::common::table::{self, figure, or_dash};
use crate::lab::interrupt;
use crate::lab::metering::{Metering, Readings};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The meter's file
    #[arg(value_name = "M.toml")]
    meter: PathBuf,

    /// How long to sample. Ctrl-C ends it sooner
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = parse_duration)]
    duration: Duration,

    /// Write the samples as CSV
    #[arg(long, value_name = "FILE")]
    meter_log: Option<PathBuf>,
}

#[derive(Serialize)]
struct Document {
    seconds: f64,
    joules: f64,
    #[serde(flatten)]
    readings: Readings,
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    if args.duration.is_zero() {
        return Err(Error::input("--duration: give a time above 0"));
    }
    keep_apart(&args.meter_log, [&args.meter])?;
    let metering = Metering::open(&args.meter, args.meter_log.as_deref())?;
    interrupt::catch()?;
    let running = metering.start(Instant::now())?;
    let bar = progress::bar("meter", args.duration.as_millis() as u64);
    // A slow first reading is stamped with its middle, so the time before it may be unknown.
    let start = running.sampler.now();
    let elapsed = || running.sampler.now() - start;
    while let Some(left) = args.duration.checked_sub(elapsed())
        && interrupt::sleep(left.min(interrupt::LATENCY)).is_ok()
    {
        bar.set_position(elapsed().as_millis() as u64);
    }
    drop(bar);
    let span = elapsed().min(args.duration);
    let summary = running.stop().summary(start..start + span);
    let document =
        Document { seconds: span.as_secs_f64(), joules: summary.joules(), readings: Readings::of(&summary) };
    output.result(&document, || {
        let mut rows = vec![table::row(&["channel", "mean watts", "joules", "samples", "missing"])];
        rows.extend(document.readings.channels.iter().map(|channel| {
            let (samples, missing) = (channel.samples.to_string(), channel.missing.to_string());
            vec![
                channel.name.clone(),
                or_dash(channel.mean_watts, figure),
                figure(channel.joules),
                samples,
                missing,
            ]
        }));
        format!(
            "{}\n{} J in {}, metered{}",
            table::render(&rows, 1),
            figure(document.joules),
            human_duration(span),
            document.readings.caveat()
        )
    })
}
