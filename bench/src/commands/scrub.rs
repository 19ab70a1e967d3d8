//! `spindown scrub`: verifies and repairs everything.

use spindown_server::Action;
use spindown_server::report::ScrubDocument;

use crate::admin::ArrayArgs;
use crate::error::{Error, Result};
use crate::output::Output;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    array: ArrayArgs,
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    let found =
        args.array.perform(&Action::Scrub)?.scrub.ok_or_else(|| Error::failed("no report came back"))?;
    let ScrubDocument { checked_blocks, repaired_blocks, lost_blocks, mismatched_stripes, .. } = found;
    output.result(&found, || {
        format!(
            "checked {checked_blocks} blocks: {repaired_blocks} repaired, {lost_blocks} lost, \
             {mismatched_stripes} stripes whose parity disagreed"
        )
    })?;
    if lost_blocks > 0 {
        let remedy = "reading them fails until they are overwritten, so restore them from a backup";
        return Err(Error::failed(format_args!("{lost_blocks} blocks are damaged beyond repair; {remedy}")));
    }
    Ok(())
}
