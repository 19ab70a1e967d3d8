//! `spindown power`: sends an array's disks to sleep, or wakes them.

use spindown_server::Action;

use crate::admin::array::ArrayArgs;
use crate::admin::status_text;
use crate::common::error::Result;
use crate::common::output::Output;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    array: ArrayArgs,

    #[arg(value_enum, ignore_case = true)]
    direction: Direction,
}

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum Direction {
    /// Go to the deepest state that the policy allows
    Sleep,
    /// Wake every disk
    Wake,
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    let action = match args.direction {
        Direction::Sleep => Action::Sleep,
        Direction::Wake => Action::Wake,
    };
    status_text::print(&args.array.perform(&action)?.status, output)
}
