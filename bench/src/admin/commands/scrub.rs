//! `spindown scrub`: verifies and repairs everything.

use spindown_server::Action;

use crate::admin::array::ArrayArgs;
use crate::common::error::{Error, Result};
use crate::common::output::Output;
use crate::common::table::printable;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    array: ArrayArgs,
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    let found =
        args.array.perform(&Action::Scrub)?.scrub.ok_or_else(|| Error::failed("no report came back"))?;
    output.result(&found, || printable(&found.to_string()))?;
    let lost_blocks = found.lost_blocks;
    if lost_blocks > 0 {
        let remedy = "`spindown lost` lists them, and reading them fails until they are overwritten";
        return Err(Error::failed(format_args!("{lost_blocks} blocks are damaged beyond repair; {remedy}")));
    }
    Ok(())
}
