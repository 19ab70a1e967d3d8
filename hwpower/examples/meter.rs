//! Samples a meter for some seconds and prints each channel, for example `meter fixtures/meters/csv.toml 5`.

use std::error::Error;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use spindown_hwpower::{MeterFile, Sampler};

fn run() -> Result<(), Box<dyn Error>> {
    let [_, path, seconds] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: meter FILE SECONDS".into());
    };
    let duration = Duration::try_from_secs_f64(seconds.parse()?)?;
    let file = MeterFile::load(path.as_ref())?;
    let sampler = Sampler::start(file.open()?, Instant::now())?;
    // A recorded file is all there at once, and counts its time from the origin.
    let start = if file.kind() == "csv" { Duration::ZERO } else { sampler.now() };
    if !sampler.summary(start..start + duration).is_complete() {
        std::thread::sleep(duration);
    }
    let summary = sampler.stop().summary(start..start + duration);
    for channel in &summary.channels {
        let watts = channel.mean_watts.map_or("unknown".to_owned(), |watts| format!("{watts:.3} W"));
        let (name, joules, samples, missing) =
            (&channel.name, channel.joules, channel.samples, channel.missing);
        println!("{name}: {watts}, {joules:.3} J, {samples} samples, {missing} missing");
    }
    summary.notes().iter().for_each(|note| eprintln!("{note}"));
    Ok(())
}

fn main() -> ExitCode {
    let Err(error) = run() else { return ExitCode::SUCCESS };
    eprintln!("{error}");
    ExitCode::FAILURE
}
