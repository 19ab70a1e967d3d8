//! A device that has outlived its server: finding it again, or giving it up.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use spindown::config::ArrayConfig;
use spindown::{ArrayId, Volume};

use super::control::{Command, Control, Info};
use super::{path_of, patiently, unavailable};
use crate::history::History;
use crate::{Error, Result};

const DEVICES: &str = "/sys/class/ublk-char";
/// How long the kernel may take to unlist a device, or to notice that its server has died.
const PATIENCE: Duration = Duration::from_secs(5);

/// The part of an array's identity that its device carries.
pub fn mark_of(array: ArrayId) -> u64 {
    u64::from_str_radix(&array.to_string()[..16], 16).expect("an identity is written in hexadecimal")
}

fn numbers() -> impl Iterator<Item = u32> {
    let entries = fs::read_dir(DEVICES).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.strip_prefix("ublkc")?.parse().ok())
}

/// The devices that carry `mark`.
pub fn marked(control: &Control, mark: u64) -> Vec<Info> {
    let info = |id| {
        let mut info = Info::default();
        control.exchange(Command::GetInfo, id, &mut info).ok().map(|()| info)
    };
    numbers().filter_map(info).filter(|info| info.own == mark).collect()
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

/// Fails the I/O that waits on an array's block device for a server, and removes the device and its link. Gives the
/// device's path, if there was one. The array need not be able to open.
///
/// A filesystem on the device does not know when writes are lost under it. So call this before any open that may
/// lose some, as with [`discard_log`](spindown::OpenOptions::discard_log). The next server then makes a new device.
///
/// # Errors
/// If a server has the device, the array's identity is neither in `config` nor on a member, or this is not root.
pub fn detach(config: &ArrayConfig) -> Result<Option<PathBuf>> {
    if numbers().next().is_none() {
        return Ok(None);
    }
    let array = config.id.map_or_else(|| Volume::inspect(config).map(|status| status.id), Ok)?;
    let link = History::load(config.file(), Some(array)).facts().block_link.filter(|link| link.exists());
    let control = match Control::open() {
        Err(error) if error.kind() == ErrorKind::PermissionDenied && link.is_none() => return Ok(None),
        opened => opened.map_err(|error| unavailable(&error))?,
    };
    let mut detached = None;
    for Info { id, .. } in marked(&control, mark_of(array)) {
        stop(&control, id).map_err(|error| {
            let cause = if error.kind() == ErrorKind::ResourceBusy {
                "a server has it; stop that first".to_owned()
            } else {
                error.to_string()
            };
            Error::failed(format_args!("cannot detach {}: {cause}", path_of(id).display()))
        })?;
        link.iter().for_each(|link| unlink(link, id));
        delete(id);
        detached = Some(path_of(id));
    }
    Ok(detached)
}

fn stop(control: &Control, id: u32) -> io::Result<()> {
    // Only one process at a time can have this open, and a server does.
    patiently(PATIENCE, || File::open(format!("/dev/ublkc{id}")))?;
    control.order(Command::Stop, id, 0)
}
