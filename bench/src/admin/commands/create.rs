//! `spindown create`: formats an array's members, or only tells what the array would give.

use std::time::Duration;

use serde::Serialize;
use spindown::config::{ArrayConfig, Draft};
use spindown::policies::units;
use spindown::reliability::{BestCase, Exposure, mttdl_hours};
use spindown::{CreateOptions, Health, Occupied, Space, Volume};

use crate::admin::array::{ArrayArgs, warn_of_sharing};
use crate::admin::plain::{self, Adopted};
use crate::admin::space_text;
use crate::common::error::{Error, Result};
use crate::common::output::{Output, note};

const HOURS_A_YEAR: f64 = 8766.0;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    array: ArrayArgs,

    /// Print the capacity, the best-case saving, the MTTDL and what would be destroyed, and write nothing
    #[arg(long)]
    dry_run: bool,

    /// Format members although they hold data, which is lost. Plain data disks are never formatted
    #[arg(long)]
    force: bool,

    /// A device's mean time to failure, for the MTTDL
    #[arg(long, value_name = "TIME", default_value = "1000000h", value_parser = units::parse_duration)]
    mttf: Duration,

    /// The time to replace and rebuild a device, for the MTTDL
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = units::parse_duration)]
    mttr: Duration,
}

#[derive(Serialize)]
struct Document<'a> {
    created: bool,
    policy: &'a str,
    #[serde(flatten)]
    space: Space,
    occupied: Vec<Occupied>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    adopted: Vec<Adopted>,
    losses_survived: usize,
    best_case_saving: f64,
    #[serde(flatten)]
    best_case: BestCase,
    /// JSON has no infinity, and says `null`.
    mttdl_hours: f64,
    mttf_hours: f64,
    mttr_hours: f64,
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    let _lock = (!args.dry_run).then(|| args.array.lock()).transpose()?;
    let mut config = args.array.load()?;
    let recorded = config.id.take();
    config.plain_paths().iter().try_for_each(|path| plain::check_name(path))?;
    let array = spindown::describe(&config)?;
    let [mttf_hours, mttr_hours] = [args.mttf, args.mttr].map(|time| time.as_secs_f64() / 3600.0);
    let document = Document {
        created: !args.dry_run,
        policy: &config.policy,
        space: spindown::plan_space(&config)?,
        occupied: Occupied::among(&config)?,
        adopted: plain::adopted(&config),
        losses_survived: warn_of_sharing(&config).losses_survived,
        best_case_saving: BestCase::of(&config).saving(),
        best_case: BestCase::of(&config),
        mttdl_hours: mttdl_hours(&config, Exposure::of(&config)?, mttf_hours, mttr_hours)?,
        mttf_hours,
        mttr_hours,
    };
    if !args.dry_run {
        let is_plain = !document.adopted.is_empty();
        let former = Volume::inspect(&config).ok().filter(|status| status.health != Health::Failed);
        if is_plain && former.as_ref().is_some_and(|status| !status.was_clean) {
            return Err(Error::input(
                "the flash is that of an array that is in use or was not stopped cleanly, and may have writes that the disks \
                 lack. Serve that array and stop it first",
            ));
        }
        if args.force {
            space_text::announce_destruction(&document.occupied);
        }
        Volume::create_with(&config, CreateOptions::new().overwrite(args.force))?;
        // No server could ever take over the device of the array that was here.
        if let Some(former) = former
            .map(|status| status.id)
            .or(recorded.filter(|_| is_plain && lists_the_members(args, &config)))
        {
            let mut described = config.clone();
            described.id = Some(former);
            match spindown_server::detach_all(&described) {
                Ok(devices) => devices.iter().for_each(|device| {
                    note(format_args!("{} was of the former array, and has been removed", device.display()))
                }),
                Err(error) => note(error),
            }
        }
        finish_array_file(args, &config)?;
    }
    output.result(&document, || text(&document, array.disks.len()))
}

fn lists_the_members(args: &Args, config: &ArrayConfig) -> bool {
    ArrayConfig::load(&args.array.file).is_ok_and(|listed| listed.paths().eq(config.paths()))
}

/// Records the new array's identity in its file, unless an override has put the members elsewhere.
fn finish_array_file(args: &Args, config: &ArrayConfig) -> Result<()> {
    let (file, id) = (&args.array.file, Volume::inspect(config)?.id);
    if !lists_the_members(args, config) {
        note(format_args!(
            "the members are not those that {} lists, so it is not given their identity, {id}",
            file.display()
        ));
    } else if let Err(error) = Draft::of(file).and_then(|draft| draft.identified(id)?.save()) {
        note(format_args!("{error}. Put id = \"{id}\" under [array] yourself"));
    }
    Ok(())
}

fn text(document: &Document, members: usize) -> String {
    let Document { policy, space, mttf_hours, mttr_hours, .. } = document;
    let (capacity_bytes, unused) = (&space.capacity_bytes, space_text::unused(&space.unused));
    let mttdl = match document.mttdl_hours / HOURS_A_YEAR {
        f64::INFINITY => "too long to compute".to_owned(),
        years @ 1e7.. => format!("{years:.1e} years"),
        years @ 100.0.. => format!("{years:.0} years"),
        years => format!("{years:.2} years"),
    };
    let occupied = if document.created { String::new() } else { space_text::occupied(&document.occupied) };
    let mut adopted = plain::adopted_text(&document.adopted);
    if !adopted.is_empty() {
        adopted +=
            "\nparity            is built while the disks are served, and `spindown status` says how far";
    }
    let BestCase { idle_watts, resting_watts, flash_watts, .. } = document.best_case;
    let flash = if flash_watts > 0.0 { format!("; flash adds {flash_watts:.1} W") } else { String::new() };
    let done = if document.created { "Created" } else { "Nothing was written. This would be" };
    format!(
        "{done} an array of {members} members, with the policy {policy}.\n\
         capacity          {} ({capacity_bytes} bytes){unused}\n\
         losses survived   {}\n\
         best-case saving  {:.1}%, modelled: the disks draw {resting_watts:.1} W at rest, and {idle_watts:.1} W idling{flash}\n\
         MTTDL             {mttdl}, modelled: a device lasts {mttf_hours} h, and a repair takes {mttr_hours} h{adopted}{occupied}",
        units::format_bytes(*capacity_bytes),
        document.losses_survived,
        100.0 * document.best_case_saving,
    )
}
