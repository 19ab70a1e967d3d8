//! `spindown run`: fio jobs, from files and flags, on an array.

use std::path::PathBuf;

use serde_json::{Value, json};
use spindown::Volume;
use spindown::policies::units::format_bytes;

use crate::account::Opening;
use crate::array::{self, Overrides};
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::job::{self, Plan};
use crate::metering::{MeterArgs, Metering};
use crate::output::{self, Output};
use crate::report_file::keep_apart;
use crate::{interrupt, scratch};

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

    #[command(flatten)]
    meter: MeterArgs,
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
            format!("The jobs are valid. They {access} the volume, and fit in {}.", format_bytes(bytes))
        });
    }
    let (mut driver, metering) = open(args, &plan)?;
    let opening = Opening::new(&driver, metering)?;
    let report = job::run(&plan, &mut driver)?;
    // If the array cannot be drained, the jobs' own report is still worth having.
    let account = opening.settle(&mut driver, |_| {});
    let mut document = report.json();
    if let (Some(document), Ok(Value::Object(account))) =
        (document.as_object_mut(), account.as_ref().map(|a| json!(a)))
    {
        document.extend(account);
    }
    output.result(&document, || {
        format!("{}\n{}", report.text(), account.as_ref().map(|a| a.text(Vec::new())).unwrap_or_default())
    })?;
    report.verdict()?;
    account?;
    driver.close()?;
    interrupt::verdict()
}

fn open(args: &Args, plan: &Plan) -> Result<(Driver, Option<Metering>)> {
    let ArrayArgs { array: path, sim, overrides, overwrite, meter } = &args.array;
    let config = path.as_ref().map(|path| overrides.load(path)).transpose()?;
    keep_apart(meter.log(), config.iter().flat_map(array::files).chain(&args.jobs).chain(path))?;
    // An array that cannot be inspected may still open, or else will say why not.
    if let Some(Ok(status)) = config.as_ref().filter(|_| !sim).map(Volume::inspect) {
        plan.check_room(status.capacity_bytes)?;
    }
    let metering = meter.open()?;
    interrupt::catch()?;
    let driver = match config {
        None => scratch::for_jobs(plan.bytes_needed(), *sim, overrides),
        Some(config) if *sim => Driver::simulated(&config),
        Some(config) => Driver::real(&config, plan.writes() && !overwrite),
    };
    Ok((driver?, metering))
}
