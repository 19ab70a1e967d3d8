//! `spindown run`: fio jobs, from files and flags, on an array.

use std::io::Write;
use std::path::PathBuf;

use serde_json::{Value, json};
use spindown::Volume;
use spindown::config::ArrayConfig;
use spindown::policies::units::format_bytes;

use crate::common::error::{Error, Result};
use crate::common::output::{self, Output, OutputFormat};
use crate::common::overrides::Overrides;
use crate::common::report_file::{ReportFile, keep_apart};
use crate::lab::account::Opening;
use crate::lab::driver::{Driver, Start};
use crate::lab::job::{self, Plan};
use crate::lab::metering::{MeterArgs, Metering};
use crate::lab::{interrupt, scratch};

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
    pub report: job::ReportArgs,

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

    /// Start from a volume that was never written, and not from a full one. It must be simulated or scratch
    #[arg(long)]
    fresh: bool,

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
    if args.array.fresh && args.array.array.is_some() && !args.array.sim {
        return Err(Error::input(
            "--fresh needs a simulated or a scratch array, and erases no real one; add --sim, or leave out --array",
        ));
    }
    if args.array.fresh && !plan.writes() {
        output::note("no job writes, so with --fresh every read gives zeros and reaches no disk");
    }
    if args.parse_only {
        // There is no report, so there are no terse lines to stand for this answer.
        let output =
            if output.wants(OutputFormat::Terse) { &Output::new(vec![OutputFormat::Normal]) } else { output };
        let (writes, bytes) = (plan.writes(), plan.bytes_needed());
        return output.result(&json!({ "writes": writes, "bytes_needed": bytes }), || {
            let access = if writes { "write to" } else { "only read" };
            format!("The jobs are valid. They {access} the volume, and fit in {}.", format_bytes(bytes))
        });
    }
    let config = args.array.array.as_ref().map(|path| args.array.overrides.load(path)).transpose()?;
    let inputs = config.iter().flat_map(ArrayConfig::paths).chain(&args.jobs).chain(&args.array.array);
    keep_apart(
        args.report.output.iter().chain(args.array.meter.log()),
        inputs.chain(args.array.meter.file()),
    )?;
    let file = args.report.output.as_deref().map(ReportFile::open).transpose()?;
    let (mut driver, metering) = open(&args.array, config, &plan)?;
    let opening = Opening::new(&driver, metering)?;
    let report = job::run(&plan, &mut driver)?;
    // If the array cannot be drained, the jobs' own report is still worth having.
    let account = opening.settle(&mut driver, |_| {});
    let mut document = report.json(output.wants(OutputFormat::JsonPlus));
    if let (Some(document), Ok(Value::Object(account))) =
        (document.as_object_mut(), account.as_ref().map(|a| json!(a)))
    {
        document.extend(account);
    }
    let mut printed = String::new();
    if output.wants(OutputFormat::Terse) {
        printed = report.terse(args.report.terse_version);
    }
    printed += &output.render(&document, || {
        format!("{}\n{}", report.text(), account.as_ref().map(|a| a.text(Vec::new())).unwrap_or_default())
    })?;
    match file {
        Some(file) => file.write(|mut file| file.write_all(printed.as_bytes()))?,
        None => output::print(&printed)?,
    }
    report.verdict()?;
    account?;
    driver.close()?;
    interrupt::verdict()
}

fn open(args: &ArrayArgs, config: Option<ArrayConfig>, plan: &Plan) -> Result<(Driver, Option<Metering>)> {
    let ArrayArgs { sim, fresh, overrides, overwrite, meter, .. } = args;
    let start = if *fresh { Start::Fresh } else { Start::Full };
    // An array that cannot be inspected may still open, or else will say why not.
    if let Some(Ok(status)) = config.as_ref().filter(|_| !sim).map(Volume::inspect) {
        plan.check_room(status.capacity_bytes)?;
    }
    let metering = meter.open()?;
    interrupt::catch()?;
    let driver = match config {
        None => scratch::for_jobs(plan.bytes_needed(), *sim, start, overrides),
        Some(config) if *sim => Driver::simulated(&config, start),
        Some(config) => Driver::real(&config, start, plan.writes() && !overwrite),
    };
    Ok((driver?, metering))
}
