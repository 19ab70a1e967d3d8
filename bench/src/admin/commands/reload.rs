//! `spindown reload`: has the running server read its array file again.

use spindown_server::Action;

use crate::admin::array::ArrayArgs;
use crate::admin::status_text;
use crate::common::error::Result;
use crate::common::output::Output;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    array: ArrayArgs,
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    status_text::print(&args.array.perform(&Action::Reload)?.status, output)
}
