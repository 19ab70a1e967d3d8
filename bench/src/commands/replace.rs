//! `spindown replace`: rebuilds a member onto another device.

use std::path::PathBuf;

use spindown::Occupied;
use spindown_server::{Action, Replacement};

use crate::admin::ArrayArgs;
use crate::error::Result;
use crate::output::Output;
use crate::{space_text, status_text};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    array: ArrayArgs,

    /// The member to replace, as status or the array file names it
    old: PathBuf,

    /// The device or file that takes its place. It may be the same path, and a missing file is created
    new: PathBuf,

    /// Overwrite NEW although it holds data
    #[arg(long)]
    force: bool,
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    let replacement = Replacement::new(&args.array.file, &args.old, &args.new)?.force(args.force);
    if args.force {
        space_text::announce_destruction(Occupied::at(replacement.new_path()).as_slice());
    }
    let status = args.array.perform(&Action::Replace(replacement))?.status;
    args.array.sharing();
    status_text::print(&status, output)
}
