//! The subcommands. Each is one file with its own `Args` and a `run` function.

mod calibrate;
mod compare;
mod disk;
mod disk_check;
mod inspect;
mod meter;
mod replay;
mod run;

use crate::common::error::Result;
use crate::common::output::Output;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Run fio jobs on an array
    Run(run::Args),
    /// Play a block trace on an array, at its own timestamps
    Replay(replay::Args),
    /// Simulate a block trace under each policy, and compare energy and latency
    Compare(compare::Args),
    /// Print a trace's format and statistics
    Inspect(inspect::Args),
    /// Read or command the power of one drive, with no array
    Disk(disk::Args),
    /// Sample a power meter
    Meter(meter::Args),
    /// Measure a drive with a meter, and print its disk model
    Calibrate(calibrate::Args),
}

impl Command {
    pub fn run(self, output: &Output) -> Result<()> {
        match self {
            Self::Run(args) => run::run(&args, output),
            Self::Replay(args) => replay::run(&args, output),
            Self::Compare(args) => compare::run(&args, output),
            Self::Disk(args) => disk::run(&args, output),
            Self::Meter(args) => meter::run(&args, output),
            Self::Calibrate(args) => calibrate::run(&args, output),
            Self::Inspect(args) => inspect::run(&args, output),
        }
    }
}
