//! `spindown upgrade`: opens an array, which converts it to the newest format, and waits until that is done.

use spindown_server::Action;

use crate::admin::array::ArrayArgs;
use crate::common::error::Result;
use crate::common::output::Output;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    array: ArrayArgs,
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    let status = args.array.perform(&Action::Upgrade)?.status;
    output.result(&status, || {
        format!("The array has format {}, and its health is {}.", status.format, status.health)
    })
}
