//! `spindown status`: health, log fill, power states, and wakes with their causes.

use crate::admin::{Action, ArrayArgs};
use crate::error::Result;
use crate::output::Output;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    array: ArrayArgs,
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    args.array.perform(&Action::Status)?.status.print(output)
}
