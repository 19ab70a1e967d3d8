//! The subcommands. Each is one file with its own `Args` and a `run` function.

mod check;
mod create;
mod detach;
mod examine;
mod grow;
mod init;
mod jobs;
mod lost;
mod power;
mod reload;
mod replace;
mod report;
mod resync;
mod scrub;
mod serve;
mod status;
mod upgrade;
mod wakes;
mod warm;

use spindown_server::Caching;

use crate::common::error::Result;
use crate::common::output::Output;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Propose an array file for some devices, and format nothing
    Init(init::Args),
    /// Format an array's members, or adopt its plain disks
    Create(create::Args),
    /// Export an array, as a block device or over NBD, until SIGTERM or SIGINT
    Serve(serve::Args),
    /// Fail the I/O that waits on a block device with no server, and remove the device
    Detach(detach::Args),
    /// Print an array's health, log fill, power states and wakes
    Status(status::Args),
    /// Verify and repair everything in an array
    Scrub(scrub::Args),
    /// List what cannot be read: as ranges, as files, or as a map for ddrescue
    Lost(lost::Args),
    /// Copy or rebuild a member onto another device
    Replace(replace::Args),
    /// Take plain disks as they now are, after a change outside the array
    Resync(resync::Args),
    /// Add a data disk, a parity disk, flash or a spare to an array
    Add(grow::AddArgs),
    /// Take flash, a spare, a parity, or a plain disk with its files out of an array
    Remove(grow::RemoveArgs),
    /// Take in what an array's members can now hold, and what its file adds or gives up
    Grow(grow::Args),
    /// Convert an array to the newest format, which earlier releases cannot open
    Upgrade(upgrade::Args),
    /// Exit with 1 unless an array is whole, fully redundant and answering, and its last scrub was clean
    Check(check::Args),
    /// List a server's scrubs, rebuilds and copies, or pause, resume or cancel one
    Jobs(jobs::Args),
    /// Have a server read its array file again
    Reload(reload::Args),
    /// Say what array each device is a member of, and restore a lost array file
    Examine(examine::Args),
    /// Send an array's disks to sleep, or wake them
    Power(power::Args),
    /// Copy files or ranges to flash, so that reading them wakes no disk
    Warm(warm::Args),
    /// Copy files or ranges to flash, and keep them there
    Pin(warm::Args),
    /// Let pinned files or ranges leave the flash again
    Unpin(warm::Args),
    /// List each wake of a disk, with the request or the file behind it
    Wakes(wakes::Args),
    /// Print the energy that an array has used and saved, its waits and its wear
    Report(report::Args),
}

impl Command {
    pub fn run(self, output: &Output) -> Result<()> {
        match self {
            Self::Create(args) => create::run(&args, output),
            Self::Serve(args) => serve::run(&args, output),
            Self::Detach(args) => detach::run(&args, output),
            Self::Status(args) => status::run(&args, output),
            Self::Scrub(args) => scrub::run(&args, output),
            Self::Lost(args) => lost::run(&args, output),
            Self::Replace(args) => replace::run(&args, output),
            Self::Resync(args) => resync::run(&args, output),
            Self::Init(args) => init::run(&args, output),
            Self::Add(args) => grow::add(&args, output),
            Self::Remove(args) => grow::remove(&args, output),
            Self::Grow(args) => grow::run(&args, output),
            Self::Upgrade(args) => upgrade::run(&args, output),
            Self::Check(args) => check::run(&args, output),
            Self::Jobs(args) => jobs::run(&args, output),
            Self::Reload(args) => reload::run(&args, output),
            Self::Examine(args) => examine::run(&args, output),
            Self::Power(args) => power::run(&args, output),
            Self::Warm(args) => warm::run(&args, Caching::Warm, output),
            Self::Pin(args) => warm::run(&args, Caching::Pin, output),
            Self::Unpin(args) => warm::run(&args, Caching::Unpin, output),
            Self::Wakes(args) => wakes::run(&args, output),
            Self::Report(args) => report::run(&args, output),
        }
    }
}
