//! Runs steps on one drive and prints what each gave, for example `drive /dev/sdx probe standby state wake`.

use std::error::Error;
use std::process::ExitCode;

use spindown_hwpower::{Drive, DriveOptions, Method, PowerState};

const USAGE: &str = "usage: drive [--whole-disk] [--rotating] [--method=auto|ata|ata12|scsi] DEVICE STEP...\n\
                     steps: probe, state, flush, wake, idle_a, idle_b, idle_c, standby, stopped";

fn run() -> Result<(), Box<dyn Error>> {
    let mut arguments = std::env::args().skip(1).peekable();
    let mut options = DriveOptions::default();
    while let Some(flag) = arguments.next_if(|argument| argument.starts_with("--")) {
        match flag.as_str() {
            "--whole-disk" => options.whole_disk = true,
            "--rotating" => options.rotating = Some(true),
            _ => options.method = flag.strip_prefix("--method=").and_then(Method::from_name).ok_or(USAGE)?,
        }
    }
    let mut drive = Drive::open(arguments.next().ok_or(USAGE)?.as_ref(), &options)?;
    for step in arguments {
        let result = match step.as_str() {
            "probe" => format!("{:?}", drive.probe()),
            "state" => drive.state()?.to_string(),
            "flush" => drive.flush().map(|()| "done".to_owned())?,
            "wake" => drive.wake().map(|()| "done".to_owned())?,
            _ => drive.enter(PowerState::from_name(&step).ok_or(USAGE)?)?.to_string(),
        };
        println!("{step}: {result}");
    }
    Ok(drive.close()?)
}

fn main() -> ExitCode {
    run().map_or_else(
        |error| {
            eprintln!("{error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
