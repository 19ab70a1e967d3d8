//! `spindown replace`: rebuilds a member onto another device.

use std::path::PathBuf;

use spindown::Occupied;
use spindown_server::{Action, Replacement};

use crate::admin::array::ArrayArgs;
use crate::admin::{space_text, status_text};
use crate::common::error::{Error, Result};
use crate::common::output::Output;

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

    /// Go on after more losses than the array survives. What is left stays, and the rest is listed as lost
    #[arg(long)]
    accept_loss: bool,
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    let replacement = Replacement::new(&args.array.file, &args.old, &args.new)?
        .force(args.force)
        .accept_loss(args.accept_loss);
    if args.force {
        space_text::announce_destruction(Occupied::at(replacement.new_path()).as_slice());
    }
    let status = args.array.perform(&Action::Replace(replacement))?.status;
    args.array.sharing();
    status_text::print(&status, output)?;
    if status.lost_bytes > 0 && !args.accept_loss {
        let what = format!("the member is replaced, but {} bytes are lost", status.lost_bytes);
        return Err(Error::failed(format_args!("{what}; `spindown lost` lists them")));
    }
    Ok(())
}
