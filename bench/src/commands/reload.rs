//! `spindown reload`: has the running server read its array file again.

use spindown_server::Action;

use crate::admin::ArrayArgs;
use crate::error::Result;
use crate::output::Output;
use crate::status_text;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    array: ArrayArgs,
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    status_text::print(&args.array.perform(&Action::Reload)?.status, output)
}
