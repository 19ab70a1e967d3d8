//! A device that has outlived its server: finding it again, or giving it up.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use spindown::config::ArrayConfig;
use spindown::{ArrayId, Volume};

use super::control::{Command, Control, DEAD, Info};
use super::devices::link_of;
use super::{path_of, patiently, unavailable};
use crate::history::History;
use crate::{Error, Result};

const DEVICES: &str = "/sys/class/ublk-char";
/// How long the kernel may take to unlist a device, or to notice that its server has died.
const PATIENCE: Duration = Duration::from_secs(5);

/// What a device carries: a part of its array's identity, mixed with the number of its plain disk. Those count from 1.
pub fn mark_of(array: ArrayId, disk: Option<u16>) -> u64 {
    let part =
        u64::from_str_radix(&array.to_string()[..16], 16).expect("an identity is written in hexadecimal");
    part ^ u64::from(disk.unwrap_or(0))
}

fn numbers() -> impl Iterator<Item = u32> {
    let entries = fs::read_dir(DEVICES).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.strip_prefix("ublkc")?.parse().ok())
}

/// The devices of `array`, each with the number of its plain disk.
pub fn of_array(control: &Control, array: ArrayId) -> Vec<(Option<u16>, Info)> {
    let found = |id| {
        let mut info = Info::default();
        control.exchange(Command::GetInfo, id, &mut info).ok()?;
        let number = u16::try_from(info.own ^ mark_of(array, None)).ok()?;
        Some(((number > 0).then_some(number), info))
    };
    let mut all = Vec::from_iter(numbers().filter_map(found));
    all.sort_by_key(|(disk, _)| *disk);
    all
}

/// The device that there is for `disk`, as far as this user can tell.
pub fn waiting(array: ArrayId, disk: Option<u16>) -> Option<u32> {
    let mut all = of_array(&numbers().next().and_then(|_| Control::open().ok())?, array).into_iter();
    all.find(|(number, info)| *number == disk && info.state != DEAD).map(|(_, info)| info.id)
}

/// Deletes a device that has been stopped. The command ends only when its last opener has gone, which is not awaited.
pub fn delete(id: u32) {
    let deleting = thread::spawn(move || Control::open()?.order(Command::Delete, id, 0));
    let began = Instant::now();
    while !deleting.is_finished() && numbers().any(|listed| listed == id) && began.elapsed() < PATIENCE {
        thread::sleep(Duration::from_millis(10));
    }
}

/// Removes `link` if it leads to the device `id`, whose number another array may get.
pub fn unlink(link: &Path, id: u32) {
    if fs::read_link(link).is_ok_and(|target| target == path_of(id)) {
        fs::remove_file(link).ok();
    }
}

/// Fails the I/O that waits on an array's block devices for a server, and removes the devices and their links. Gives the
/// devices' paths. The array need not be able to open.
///
/// A filesystem on the device does not know when writes are lost under it. So call this before any open that may
/// lose some, as with [`discard_log`](spindown::OpenOptions::discard_log). The next server then makes a new device.
///
/// # Errors
/// If a server has the device, the array's identity is neither in `config` nor on a member, or this is not root.
pub fn detach_all(config: &ArrayConfig) -> Result<Vec<PathBuf>> {
    detach_some(config, |_| true)
}

/// As [`detach_all`], but gives only the first path. Only plain disks make several.
///
/// # Errors
/// The same.
pub fn detach(config: &ArrayConfig) -> Result<Option<PathBuf>> {
    Ok(detach_all(config)?.into_iter().next())
}

/// The same for the devices of the plain disks that `is_meant` picks by their numbers.
pub fn detach_some(config: &ArrayConfig, is_meant: impl Fn(u16) -> bool) -> Result<Vec<PathBuf>> {
    if numbers().next().is_none() {
        return Ok(Vec::new());
    }
    let array = config.id.map_or_else(|| Volume::inspect(config).map(|status| status.id), Ok)?;
    let link = History::load(config.file(), Some(array)).facts().block_link;
    let link_to = |disk: Option<u16>| {
        Some(link_of(link.as_ref()?, &disk.map(|number| format!("disk{number}")).unwrap_or_default()))
    };
    let disks = (1..=config.plain_paths().len() as u16).map(Some);
    let is_linked = disks.chain([None]).filter_map(link_to).any(|link| link.exists());
    let control = match Control::open() {
        Err(error) if error.kind() == ErrorKind::PermissionDenied && !is_linked => return Ok(Vec::new()),
        opened => opened.map_err(|error| unavailable(&error))?,
    };
    let mut detached = Vec::new();
    for (disk, Info { id, .. }) in
        of_array(&control, array).into_iter().filter(|it| it.0.is_none_or(&is_meant))
    {
        stop(&control, id).map_err(|error| {
            let cause = if error.kind() == ErrorKind::ResourceBusy {
                "a server has it; stop that first".to_owned()
            } else {
                error.to_string()
            };
            Error::failed(format_args!("cannot detach {}: {cause}", path_of(id).display()))
        })?;
        link_to(disk).iter().for_each(|link| unlink(link, id));
        delete(id);
        detached.push(path_of(id));
    }
    Ok(detached)
}

fn stop(control: &Control, id: u32) -> io::Result<()> {
    // Only one process at a time can have this open, and a server does.
    patiently(PATIENCE, || File::open(format!("/dev/ublkc{id}")))?;
    control.order(Command::Stop, id, 0)
}
