//! `spindown add`, `remove` and `grow`: give an array more room, another parity, or other flash.

use std::path::PathBuf;

use serde::Serialize;
use spindown::config::AddAs;
use spindown::policies::units::format_bytes;
use spindown_server::report::{GrowthPlan, StatusDocument};
use spindown_server::{Action, Growth};

use crate::admin::array::ArrayArgs;
use crate::admin::{plain, space_text};
use crate::common::error::Result;
use crate::common::output::Output;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    array: ArrayArgs,

    /// Print the capacity before and after, and what stays unused, and change nothing
    #[arg(long)]
    dry_run: bool,

    /// Format new members although they hold data, which is lost. A plain data disk is never formatted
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

    /// The flash device, the spare, the last parity or the plain data disk. It may be dead or gone
    path: PathBuf,
}

#[derive(Serialize)]
struct Document {
    dry_run: bool,
    #[serde(flatten)]
    plan: GrowthPlan,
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
    if args.common.array.overrides.load(&args.common.array.file).is_ok_and(|it| !it.plain_paths().is_empty())
    {
        plain::check_name(&args.path)?;
    }
    carry_out(&args.common, Growth::add(&args.path, role, args.group)?, output)
}

pub fn remove(args: &RemoveArgs, output: &Output) -> Result<()> {
    carry_out(&args.common, Growth::remove(&args.path)?, output)
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    carry_out(args, Growth::as_described(), output)
}

fn carry_out(args: &Args, growth: Growth, output: &Output) -> Result<()> {
    let mut document = Document { dry_run: args.dry_run, plan: args.array.plan(&growth)?, status: None };
    if !args.dry_run {
        if args.force {
            space_text::announce_destruction(&document.plan.occupied);
        }
        let status = args.array.perform(&Action::Grow(growth.force(args.force)))?.status;
        document.plan.capacity_bytes = status.capacity_bytes;
        document.status = Some(status);
        args.array.sharing();
    }
    output.result(&document, || text(&document))
}

fn text(Document { plan, status, .. }: &Document) -> String {
    let outcome = match status {
        Some(status) => {
            format!("The array has {} members, and its health is {}.", status.disks.len(), status.health)
        }
        None => "Nothing was changed. This is what it would come to.".to_owned(),
    };
    let [before, after, log] =
        [plan.capacity_before_bytes, plan.capacity_bytes, plan.log_bytes].map(format_bytes);
    let unused = space_text::unused(&plan.unused);
    let occupied = if status.is_none() { space_text::occupied(&plan.occupied) } else { String::new() };
    format!(
        "{outcome}\ncapacity          {after} ({} bytes), from {before}\nlog               {log}{unused}{occupied}",
        plan.capacity_bytes
    )
}
