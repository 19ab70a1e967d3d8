//! `spindown examine`: says what devices are members of, and writes an array file for them.

use std::io::Write;
use std::path::{Path, PathBuf};

use serde::Serialize;
use spindown::config::{ArrayConfig, Draft};
use spindown::{Examination, Examined, Volume};

use crate::admin::udev;
use crate::common::error::{Error, Result};
use crate::common::output::{Output, note, print};
use crate::common::table;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Files or block devices. They are only read
    #[arg(required = true, value_name = "DEVICE")]
    devices: Vec<PathBuf>,
    /// Write an array file for the members among them. One that exists only gains their array's identity
    #[arg(long, value_name = "ARRAY.toml")]
    write: Option<PathBuf>,
    /// Print udev's properties for one device if it is a member, and otherwise nothing. No power command is sent
    #[arg(long, conflicts_with = "write")]
    udev: bool,
    /// The same if an array file in this folder has the device as a plain disk. The device is not read
    #[arg(long, value_name = "FOLDER", conflicts_with_all = ["write", "udev"])]
    udev_plain: Option<PathBuf>,
}

#[derive(Serialize)]
struct Device {
    path: String,
    id: Option<String>,
    member: Option<usize>,
    members: Option<usize>,
    role: Option<&'static str>,
    group: Option<String>,
    problem: Option<String>,
}

impl From<&Examined> for Device {
    fn from(device: &Examined) -> Self {
        let membership = device.membership.as_ref();
        Self {
            path: device.path.display().to_string(),
            id: membership.map(|it| it.array.to_string()),
            member: membership.map(|it| it.position),
            members: membership.map(|it| it.members),
            role: membership.map(|it| if it.is_parity { "parity" } else { it.role.name() }),
            group: membership.and_then(|it| it.group.clone()),
            problem: device.problem.clone(),
        }
    }
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    if args.udev || args.udev_plain.is_some() {
        return print_for_udev(args);
    }
    let examination = Examination::of(&args.devices);
    let devices = Vec::from_iter(examination.devices().iter().map(Device::from));
    output.result(&serde_json::json!({ "devices": devices }), || text(&devices))?;
    match &args.write {
        Some(file) if file.symlink_metadata().is_ok() => identify(file, &examination),
        Some(file) => restore(file, &examination),
        None if devices.iter().all(|device| device.id.is_none()) => {
            Err(Error::failed("none of the devices is a member of an array"))
        }
        None => Ok(()),
    }
}

fn print_for_udev(args: &Args) -> Result<()> {
    let [device] = &args.devices[..] else { return Err(Error::input("--udev takes one device")) };
    let properties = match &args.udev_plain {
        Some(folder) => udev::plain_properties(folder, device),
        None => Examination::array_at(device).map(udev::member_properties),
    };
    properties.map_or(Ok(()), |properties| print(&properties))
}

fn text(devices: &[Device]) -> String {
    let mut rows = vec![table::row(&["device", "array", "member", "state", "role"])];
    for Device { path, id, member, members, role, group, problem } in devices {
        let place = member
            .zip(*members)
            .map_or("-".to_owned(), |(member, members)| format!("{} of {members}", member + 1));
        let (id, state) = (id.as_deref().unwrap_or("-"), problem.as_deref().unwrap_or("current"));
        rows.push(table::row(&[path, id, &place, state, group.as_deref().or(*role).unwrap_or("-")]));
    }
    table::render(&rows, 5)
}

fn restore(file: &Path, examination: &Examination) -> Result<()> {
    let text = examination.array_file(file.parent().unwrap_or(Path::new("")))?;
    let write = || {
        let mut file = std::fs::File::create_new(file)?;
        file.write_all(text.as_bytes()).and_then(|()| file.sync_all())
    };
    write().map_err(|error| Error::in_file(file.display(), format_args!("cannot write it: {error}")))?;
    note(format_args!(
        "wrote {}; add the policy, limits, disk models, spares and alerts that it had",
        file.display()
    ));
    if text.contains("\nplain = true") && text.contains("\"missing-member-") {
        note(
            "a plain disk has no superblock, so put each one's path in its place there before you serve the array",
        );
    }
    Ok(())
}

/// Gives an array file the identity of the examined array, if that is what its own paths lead to.
fn identify(file: &Path, examination: &Examination) -> Result<()> {
    let (id, mut config) = (examination.id()?, ArrayConfig::load(file)?);
    if let Some(other) = config.id.replace(id).filter(|&other| other != id) {
        return Err(Error::in_file(
            file.display(),
            format_args!("it describes the array {other}; name a new file"),
        ));
    }
    Volume::inspect(&config).map_err(|error| {
        Error::in_file(file.display(), format_args!("it does not describe the array {id}: {error}"))
    })?;
    Draft::of(file)?.identified(id)?.save()?;
    note(format_args!("{} has the array's identity", file.display()));
    Ok(())
}
