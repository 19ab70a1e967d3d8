//! `spindown run`: fio jobs, from files and flags, on an array.

use std::path::PathBuf;

use serde_json::json;

use crate::array::Overrides;
use crate::error::{Error, Result};
use crate::job::{self, Plan};
use crate::output::{self, Output, human_bytes};
use crate::target::Target;

#[derive(Debug, clap::Args)]
#[command(
    after_help = "fio's other options are accepted with a note, or refused if they would change the workload."
)]
pub struct Args {
    /// fio job files, which run one after another; `-` is standard input
    #[arg(value_name = "JOB.fio")]
    jobs: Vec<PathBuf>,

    /// Run only the job of this name. May be repeated
    #[arg(long, value_name = "NAME")]
    section: Vec<String>,

    /// Check the jobs and say what they need, without running them
    #[arg(long)]
    parse_only: bool,

    /// Refuse jobs that write or trim
    #[arg(long)]
    readonly: bool,

    #[command(flatten)]
    array: ArrayArgs,

    #[command(flatten)]
    flags: job::Flags,
}

/// What the jobs run on.
#[derive(Debug, clap::Args)]
struct ArrayArgs {
    /// The array's file [default: a scratch RAID-5 of temporary files]
    #[arg(long, value_name = "A.toml")]
    array: Option<PathBuf>,

    /// Simulate the disks, on virtual time
    #[arg(long)]
    sim: bool,

    #[command(flatten)]
    overrides: Overrides,

    /// Allow writing to an array that holds data
    #[arg(long)]
    overwrite: bool,

    /// Add the energy that this meter measures
    #[arg(long, value_name = "M.toml")]
    meter: Option<PathBuf>,
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    let plan = Plan::load(&args.jobs, &args.flags, &args.section)?;
    plan.notes().iter().for_each(output::note);
    if args.readonly && plan.writes() {
        return Err(Error::input("a job writes or trims, which --readonly forbids"));
    }
    if args.parse_only {
        let (writes, bytes) = (plan.writes(), plan.bytes_needed());
        return output.result(&json!({ "writes": writes, "bytes_needed": bytes }), || {
            let access = if writes { "write to" } else { "only read" };
            format!("The jobs are valid. They {access} the volume, and fit in {}.", human_bytes(bytes))
        });
    }
    let mut target = open(&args.array, &plan)?;
    let report = job::run(&plan, target.as_mut())?;
    output.result(&report.json(), || report.text())?;
    report.verdict()
}

fn open(array: &ArrayArgs, _plan: &Plan) -> Result<Box<dyn Target>> {
    array.array.as_ref().map(|path| array.overrides.load(path)).transpose()?;
    Err(Error::failed("this build has no driver to open an array with; only --parse-only works"))
}
