//! `spindown meter`: samples a meter for a while, or totals a recorded file.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::Serialize;
use spindown::policies::units::parse_duration;

use spindown_hwpower::{MeterFile, Recording};

use crate::common::error::{Error, Result};
use crate::common::output::{self, Output, human_duration};
use crate::common::progress;
use crate::common::report_file::{ReportFile, keep_apart};
use crate::common::table::{self, figure, or_dash};
use crate::lab::interrupt;
use crate::lab::metering::{Metering, Readings, write_log};

const DEFAULT_DURATION: Duration = Duration::from_secs(5);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The meter's file
    #[arg(value_name = "M.toml")]
    meter: PathBuf,

    /// How long to sample [default: 5s]. Ctrl-C ends it sooner
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    duration: Option<Duration>,

    /// Total a recorded file from its first row to its last, whenever it was recorded
    #[arg(long, conflicts_with = "duration")]
    whole: bool,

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

fn sample(args: &Args, duration: Duration) -> Result<(Recording, Range<Duration>)> {
    let metering = Metering::open(&args.meter, None)?;
    interrupt::catch()?;
    let running = metering.start(Instant::now())?;
    let bar = progress::bar("meter", duration.as_millis() as u64);
    // A slow first reading is stamped with its middle, so the time before it may be unknown.
    let start = running.sampler.now();
    let elapsed = || running.sampler.now() - start;
    while let Some(left) = duration.checked_sub(elapsed())
        && interrupt::sleep(left.min(interrupt::LATENCY)).is_ok()
    {
        bar.set_position(elapsed().as_millis() as u64);
    }
    let window = start..start + elapsed().min(duration);
    Ok((running.stop(), window))
}

/// An export is easily given in the place of the meter file that names it.
fn load(path: &Path) -> Result<MeterFile> {
    match MeterFile::load(path) {
        Err(_) if path.is_file() && path.extension().is_some_and(|it| it.eq_ignore_ascii_case("csv")) => {
            let remedy = "this is no meter file; write one with kind = \"csv\" and this file as its `path`";
            Err(Error::in_file(path.display(), remedy))
        }
        loaded => Ok(loaded?),
    }
}

/// A recording, and the part of it to report.
fn record(args: &Args, file: &MeterFile) -> Result<(Recording, Range<Duration>)> {
    let refuse = |cause| Error::in_file(args.meter.display(), cause);
    if !args.whole {
        let (recording, window) = sample(args, args.duration.unwrap_or(DEFAULT_DURATION))?;
        let summary = recording.summary(window.clone());
        if file.kind() != "csv" || summary.channels.iter().any(|channel| channel.mean_watts.is_some()) {
            if file.kind() == "csv" && args.duration.is_none() {
                let counted = human_duration(window.end - window.start);
                output::note(format_args!(
                    "this is {counted} of the recorded file; --whole totals all of it"
                ));
            }
            return Ok((recording, window));
        } else if args.duration.is_some() {
            return Err(refuse("the recorded file has no value for this time; total all of it with --whole"));
        }
        output::note(
            "the recorded file has no value for the present, so all of it is totalled, as with --whole",
        );
    }
    let recording =
        file.whole()?.ok_or_else(|| refuse("--whole needs a recorded file, of kind = \"csv\""))?;
    let window = recording.span();
    Ok((recording, window))
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    if args.duration.is_some_and(|duration| duration.is_zero()) {
        return Err(Error::input("--duration: give a time above 0"));
    }
    keep_apart(&args.meter_log, [&args.meter])?;
    let file = load(&args.meter)?;
    let log = args.meter_log.as_deref().map(ReportFile::open).transpose()?;
    let (recording, window) = record(args, &file)?;
    write_log(log, &recording);
    let (span, summary) = (window.end - window.start, recording.summary(window));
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
