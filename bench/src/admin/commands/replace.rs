//! `spindown replace`: rebuilds a member onto another device.

use std::path::{Path, PathBuf};

use serde::Serialize;
use spindown::Occupied;
use spindown::admin::ReplacementPlan;
use spindown::policies::units::format_bytes;
use spindown_server::report::lost_in_words;
use spindown_server::{Action, Replacement};

use crate::admin::array::ArrayArgs;
use crate::admin::{space_text, status_text};
use crate::common::error::{Error, Result};
use crate::common::output::Output;
use crate::common::table::printable;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    array: ArrayArgs,

    /// The member to replace, as status or the array file names it
    old: PathBuf,

    /// The device or file that takes its place. It may be the same path, and a missing file is created
    new: PathBuf,

    /// Say how the member would be replaced, and what NEW holds, and change nothing
    #[arg(long)]
    dry_run: bool,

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
    if args.dry_run {
        let document = DryRun { dry_run: true, plan: replacement.foresee(&args.array.load()?)? };
        return output.result(&document, || text(&document.plan, &args.new));
    }
    if args.force {
        space_text::announce_destruction(Occupied::at(replacement.new_path()).as_slice());
    }
    let status = args.array.perform(&Action::Replace(replacement))?.status;
    args.array.sharing();
    status_text::print(&status, output)?;
    match lost_in_words(status.lost_bytes).filter(|_| !args.accept_loss) {
        Some(lost) => Err(Error::failed(format_args!("the member is replaced, but {lost}"))),
        None => Ok(()),
    }
}

#[derive(Serialize)]
struct DryRun {
    dry_run: bool,
    #[serde(flatten)]
    plan: ReplacementPlan,
}

fn text(plan: &ReplacementPlan, new: &Path) -> String {
    let (old, new) = (printable(&plan.member), printable(&new.display().to_string()));
    let how = match plan {
        ReplacementPlan { copied: true, .. } => {
            format!("{old} would be copied to {new}, and serve until that is done")
        }
        ReplacementPlan { loses_data: true, .. } => {
            format!("Nothing else holds the data of {old}, so only --accept-loss puts {new} in its place")
        }
        _ => format!("{new} would take the place of {old}, and be filled from the other members"),
    };
    format!(
        "Nothing was changed. {how}.\nsize needed       {} ({} bytes){}",
        format_bytes(plan.needed_bytes),
        plan.needed_bytes,
        space_text::occupied(&plan.occupied)
    )
}
