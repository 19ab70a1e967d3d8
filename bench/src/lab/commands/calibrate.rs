//! `spindown calibrate`: measures a drive and prints its disk model.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use spindown::config::model_to_toml;
use spindown::policies::units::parse_duration;
use spindown::policies::{DiskModel, Mechanics};
use spindown_hwpower::MACHINE;

use crate::common::error::{Error, Result};
use crate::common::output::{self, Output, human_duration};
use crate::common::report_file::keep_apart;
use crate::lab::calibration::{self, Probing};
use crate::lab::drive::DriveArgs;
use crate::lab::interrupt;
use crate::lab::metering::Metering;

const COMMON_RPM: f64 = 7200.0;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A whole disk that nothing else uses. It is only read
    #[arg(value_name = "DEVICE")]
    device: PathBuf,

    /// The meter that measures it
    #[arg(long, value_name = "M.toml")]
    meter: PathBuf,

    /// The drive's channel [default: the one named for DEVICE, or the only one]
    #[arg(long, value_name = "NAME")]
    channel: Option<String>,

    /// What the channel reads without the drive. Needed for a meter of the whole machine
    #[arg(long, value_name = "WATTS", value_parser = |text: &str| within(text, 0.0, 1e5))]
    base_watts: Option<f64>,

    /// How long each state is held. It must outlast the drive's spin-down
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse_duration)]
    dwell: Duration,

    /// How often everything is measured. The model takes the medians
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=25))]
    rounds: u32,

    /// The spindle's speed [default: what the drive says, or 7200]
    #[arg(long, value_parser = |text: &str| within(text, 100.0, 1e5))]
    rpm: Option<f64>,

    /// The model's name [default: the drive's own]
    #[arg(long)]
    name: Option<String>,

    /// Rehearse on a plain file, which takes this model's times and keeps its state in DEVICE.state
    #[arg(long, value_name = "MODEL")]
    emulate: Option<String>,

    /// Write the meter's samples as CSV
    #[arg(long, value_name = "FILE")]
    meter_log: Option<PathBuf>,

    #[command(flatten)]
    drive: DriveArgs,
}

fn within(text: &str, least: f64, most: f64) -> std::result::Result<f64, String> {
    let number = text.parse().ok().filter(|number| (least..=most).contains(number));
    number.ok_or_else(|| format!("give a number from {least} to {most}"))
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    keep_apart(&args.meter_log, [&args.device, &args.meter])?;
    let metering = Metering::open(&args.meter, args.meter_log.as_deref())?;
    let channel = metering.channel(args.channel.as_deref(), &args.device, args.dwell)?;
    if channel.eq_ignore_ascii_case(MACHINE) && args.base_watts.is_none() {
        let cause = "it measures the whole machine; give what it reads without the drive as --base-watts";
        return Err(Error::in_file(args.meter.display(), cause));
    }
    let mut subject = calibration::open(&args.device, args.emulate.as_deref(), &args.drive.options())?;
    let rpm = args.rpm.or(subject.rpm()).unwrap_or_else(|| {
        output::note(format_args!("the drive gives no speed, so {COMMON_RPM} rpm is assumed; --rpm sets it"));
        COMMON_RPM
    });

    interrupt::catch()?;
    let origin = Instant::now();
    let running = metering.start(origin)?;
    let rounds = calibration::walk(subject.as_mut(), origin, args.dwell, args.rounds);
    let recording = running.stop();
    let whole = recording.summary(recording.span());
    let doubts = whole.channel(&channel).map(|it| it.doubts.clone()).unwrap_or_default();
    doubts.iter().for_each(|doubt| output::note(format_args!("{channel}: {doubt}")));
    let probing =
        Probing { recording: &recording, channel: &channel, base_watts: args.base_watts.unwrap_or(0.0) };
    let mut model = probing.fit(&rounds?, rpm)?;
    model.name = args.name.clone().unwrap_or_else(|| subject.name());

    let kind = if args.emulate.is_some() { "an emulated drive" } else { "a drive" };
    let (rounds, dwell) = (args.rounds, human_duration(args.dwell));
    let doubts = String::from_iter(doubts.iter().map(|doubt| format!("# In doubt: {doubt}.\n")));
    let text = format!(
        "# Metered on {kind}: rounds = {rounds}, dwell = {dwell}.\n{doubts}{}",
        model_to_toml(&model)
    );
    output.result(&document(&model, rpm, &text), || text.clone())
}

/// The model file's own keys, and its text.
fn document(model: &DiskModel, rpm: f64, text: &str) -> Value {
    let seek = if let Mechanics::Rotating { seek, .. } = model.mechanics { seek } else { Duration::ZERO };
    let modes = model.modes.iter().map(|mode| {
        json!({
            "name": mode.name, "watts": mode.watts.0,
            "enter_s": mode.enter.as_secs_f64(), "enter_joules": mode.enter_joules.0,
            "wake_s": mode.wake.as_secs_f64(), "wake_joules": mode.wake_joules.0,
        })
    });
    json!({
        "name": model.name, "active_watts": model.active_watts.0, "idle_watts": model.idle_watts.0,
        "rpm": rpm, "seek_ms": seek.as_nanos() as f64 / 1e6, "megabytes_per_s": model.bytes_per_s / 1e6,
        "modes": Vec::from_iter(modes), "toml": text,
    })
}
