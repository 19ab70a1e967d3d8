//! `spindown add`, `remove` and `grow`: give an array more room, another parity, or other flash.

use std::path::PathBuf;

use serde::Serialize;
use spindown::config::AddAs;
use spindown::policies::units::format_bytes;
use spindown::{Space, Volume};
use spindown_server::report::StatusDocument;
use spindown_server::{Action, Growth};

use crate::admin::ArrayArgs;
use crate::error::Result;
use crate::output::Output;
use crate::space_text;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    array: ArrayArgs,

    /// Print the capacity before and after, and what stays unused, and change nothing
    #[arg(long)]
    dry_run: bool,

    /// Format new members although they hold data, which is lost
    #[arg(long)]
    force: bool,
}

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum Role {
    Data,
    Parity,
    Flash,
    Spare,
}

#[derive(Debug, clap::Args)]
pub struct AddArgs {
    #[command(flatten)]
    common: Args,

    /// The device or file. A file that exists keeps its size, and a missing one gets disk_size
    path: PathBuf,

    /// What it is to be
    #[arg(long = "as", value_enum, default_value = "data", value_name = "ROLE")]
    role: Role,

    /// The group that takes it, counted from 0, if several could
    #[arg(long, value_name = "N")]
    group: Option<usize>,
}

#[derive(Debug, clap::Args)]
pub struct RemoveArgs {
    #[command(flatten)]
    common: Args,

    /// The flash device or the spare. It may be dead or gone
    path: PathBuf,
}

#[derive(Serialize)]
struct Document {
    dry_run: bool,
    capacity_before_bytes: u64,
    #[serde(flatten)]
    space: Space,
    #[serde(skip_serializing_if = "Option::is_none")]
    status: Option<StatusDocument>,
}

pub fn add(args: &AddArgs, output: &Output) -> Result<()> {
    let role = match args.role {
        Role::Data => AddAs::Data,
        Role::Parity => AddAs::Parity,
        Role::Flash => AddAs::Flash,
        Role::Spare => AddAs::Spare,
    };
    carry_out(&args.common, Growth::add(&args.path, role, args.group)?, output)
}

pub fn remove(args: &RemoveArgs, output: &Output) -> Result<()> {
    carry_out(&args.common, Growth::remove(&args.path)?, output)
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    carry_out(args, Growth::as_described(), output)
}

fn carry_out(args: &Args, growth: Growth, output: &Output) -> Result<()> {
    let capacity_before_bytes =
        Volume::inspect(&Volume::describe_as_it_is(&args.array.load()?)?)?.capacity_bytes;
    let space = growth.plan(&args.array.file, &args.array.overrides.pairs())?;
    let mut document = Document { dry_run: args.dry_run, capacity_before_bytes, space, status: None };
    if !args.dry_run {
        let status = args.array.perform(&Action::Grow(growth.force(args.force)))?.status;
        document.space.capacity_bytes = status.capacity_bytes;
        document.status = Some(status);
    }
    output.result(&document, || text(&document))
}

fn text(Document { capacity_before_bytes, space, status, .. }: &Document) -> String {
    let outcome = match status {
        Some(status) => {
            format!("The array has {} members, and its health is {}.", status.disks.len(), status.health)
        }
        None => "Nothing was changed. This is what it would come to.".to_owned(),
    };
    let [before, after, log] =
        [*capacity_before_bytes, space.capacity_bytes, space.log_bytes].map(format_bytes);
    format!(
        "{outcome}\ncapacity          {after} ({} bytes), from {before}\nlog               {log}{}",
        space.capacity_bytes,
        space_text::unused(space)
    )
}
