//! `spindown resync`: takes plain disks as they are, after a change outside the array.

use std::path::PathBuf;

use spindown_server::{Action, Resync};

use crate::admin::array::ArrayArgs;
use crate::admin::status_text;
use crate::common::error::Result;
use crate::common::output::Output;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    array: ArrayArgs,

    /// The changed disks, as status or the array file names them. Until parity is made again, it protects no disk
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    let resync = Resync::new(&args.array.file, &args.paths)?;
    status_text::print(&args.array.perform(&Action::Resync(resync))?.status, output)
}
