//! `spindown disk`: the power of one drive, with no array.

use std::path::PathBuf;
use std::time::Instant;

use serde_json::json;
use spindown_hwpower::{Drive, DriveOptions, PowerState, Probe, other_power_managers};

use super::disk_check;
use crate::common::error::Result;
use crate::common::output::{self, Output, human_duration};
use crate::common::table;
use crate::lab::drive::DriveArgs;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Print the drive's power state, without waking it
    State(Device),
    /// Flush the drive and spin it down
    Standby {
        #[command(flatten)]
        device: Device,

        /// Go to another mode: idle_a, idle_b or idle_c
        #[arg(long, value_name = "MODE", default_value = "standby", value_parser = mode)]
        mode: PowerState,
    },
    /// Spin the drive up, and return once it can serve I/O
    Wake(Device),
    /// Print the drive's command set, modes and recovery times
    Probe(Device),
    /// Try each mode, the wake from it and the poll, and print a verdict. No data is written
    Check(disk_check::Args),
}

#[derive(Debug, clap::Args)]
struct Device {
    /// A whole disk, such as /dev/disk/by-id/ata-…
    #[arg(value_name = "DEVICE")]
    path: PathBuf,

    #[command(flatten)]
    drive: DriveArgs,
}

fn mode(text: &str) -> std::result::Result<PowerState, &'static str> {
    let mode = PowerState::from_name(text)
        .filter(|state| !matches!(state, PowerState::Active | PowerState::Unknown));
    mode.ok_or("choose one of idle_a, idle_b, idle_c, standby or stopped")
}

impl Device {
    /// A question harms nobody, so it may be put to a disk that is in use, or through a partition.
    fn open_to_ask(&self) -> Result<Drive> {
        let mut options = self.drive.options();
        options.whole_disk = true;
        self.open_with(&options)
    }

    fn open_with(&self, options: &DriveOptions) -> Result<Drive> {
        Ok(Drive::open(&self.path, options)?)
    }

    fn command(&self, state: PowerState, output: &Output) -> Result<()> {
        let mut drive = self.open_with(&self.drive.options())?;
        let start = Instant::now();
        let reached = drive.enter(state)?;
        let (name, took) = (drive.name().to_owned(), start.elapsed());
        drive.close()?;
        if reached == PowerState::Stopped {
            output::note("a stopped drive fails all I/O until `spindown disk wake` starts it");
        }
        let document = json!({ "device": name, "state": reached.name(), "seconds": took.as_secs_f64() });
        output.result(&document, || {
            format!("{}: {reached}, after {}", table::printable(&name), human_duration(took))
        })
    }
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    match &args.action {
        Action::State(device) => {
            let state = if Drive::is_suspended(&device.path) {
                PowerState::Standby
            } else {
                device.open_to_ask()?.state()?
            };
            let name = device.path.display().to_string();
            let document = json!({ "device": name, "state": state.name() });
            output.result(&document, || format!("{}: {state}", table::printable(&name)))
        }
        Action::Check(args) => disk_check::run(args, output),
        Action::Standby { device, mode } => device.command(*mode, output),
        Action::Wake(device) => device.command(PowerState::Active, output),
        Action::Probe(device) => {
            let drive = device.open_to_ask()?;
            print_probe(drive.name(), drive.probe(), output)
        }
    }
}

fn print_probe(name: &str, probe: &Probe, output: &Output) -> Result<()> {
    let Probe { method, model, serial, rotating, modes, complete, notes, .. } = probe;
    let warnings =
        [probe.warnings.clone(), if *rotating { other_power_managers() } else { Vec::new() }].concat();
    let listed = modes.iter().map(|mode| {
        json!({ "name": mode.state.name(), "recovery_s": mode.recovery.map(|time| time.as_secs_f64()) })
    });
    let document = json!({
        "device": name, "model": model, "serial": serial, "method": method.name(), "rotating": rotating,
        "modes": Vec::from_iter(listed), "complete": complete, "notes": notes, "warnings": warnings,
    });
    output.result(&document, || {
        let kind = if *rotating { "rotating" } else { "solid state, and left to manage its own power" };
        let mut rows = Vec::from(
            [
                ["device", name],
                ["model", model],
                ["serial", serial],
                ["method", method.name()],
                ["kind", kind],
            ]
            .map(|cells| table::row(&cells)),
        );
        rows.extend(modes.iter().map(|mode| {
            let recovery = mode.recovery.map(|time| format!(", recovers in {}", human_duration(time)));
            table::row(&["mode", &format!("{}{}", mode.state, recovery.unwrap_or_default())])
        }));
        if !complete {
            rows.push(table::row(&["note", "it may have more modes; wake it and probe it again"]));
        }
        rows.extend(notes.iter().map(|note| table::row(&["note", note])));
        rows.extend(warnings.iter().map(|warning| table::row(&["warning", warning])));
        table::render(&rows, 2)
    })
}
