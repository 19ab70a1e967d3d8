//! Sending drives to sleep that no open array manages: spares, and members after a close, which has woken them.

use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::time::Duration;

use spindown::DiskStatus;
use spindown::config::{ArrayConfig, Members, PowerMethod};
use spindown::hwpower::{Drive, DriveErrorKind, DriveOptions, Method, PowerState};

use super::listed_path;
use crate::service::spares_of;
use crate::{Error, Result};

/// udev reads each disk that was open for writing when it is closed, which would wake it again.
const UDEV_PAUSE: Duration = Duration::from_secs(2);

/// Commands each drive to the state that `disks` gives it.
pub fn send_back_to_sleep(config: &ArrayConfig, disks: &[DiskStatus]) -> Result<()> {
    // Without an array file, a member's name is its path.
    let array_file = config.file().unwrap_or(Path::new(""));
    let sleepers: Vec<_> = disks
        .iter()
        .filter_map(|disk| {
            let path = listed_path(array_file, &disk.name);
            Some((drive_options(config, &path)?, path, PowerState::from_name(&disk.power)?))
        })
        .filter(|(.., state)| *state != PowerState::Active)
        .collect();
    if !sleepers.is_empty() {
        std::thread::sleep(UDEV_PAUSE);
    }
    sleepers.into_iter().try_for_each(|(options, path, state)| command(&path, &options, state))
}

/// Sends the spares to standby, where they stay until one is needed.
pub fn send_spares_to_sleep(config: &ArrayConfig) {
    for path in spares_of(config) {
        if !path.exists() {
            tracing::warn!("the spare {} is missing", path.display());
        } else if let Some(options) = drive_options(config, &path)
            && let Err(error) = command(&path, &options, PowerState::Standby)
        {
            tracing::warn!("a spare stays awake: {error}");
        }
    }
}

fn command(path: &Path, options: &DriveOptions, state: PowerState) -> Result<()> {
    match Drive::open(path, options) {
        Err(error) if matches!(error.kind, DriveErrorKind::Unsupported { .. }) => Ok(()),
        drive => drive.and_then(|mut drive| drive.enter(state).and(drive.close())).map_err(Error::failed),
    }
}

/// How the device at `path` is commanded, if it is a drive and its power is managed.
fn drive_options(config: &ArrayConfig, path: &Path) -> Option<DriveOptions> {
    path.metadata().ok().filter(|found| found.file_type().is_block_device())?;
    let mut tables =
        config.groups.iter().map(|group| &group.devices).chain(&config.flash).chain(&config.spares);
    let is_listed =
        |members: &Members| matches!(members, Members::Paths(paths) if paths.iter().any(|it| it == path));
    let power = tables.find(|devices| is_listed(&devices.members))?.power;
    let mut options = DriveOptions::default();
    options.method = match power.method {
        PowerMethod::Auto => Method::Auto,
        PowerMethod::Ata => Method::Ata,
        PowerMethod::Ata12 => Method::Ata12,
        PowerMethod::Scsi => Method::Scsi,
        _ => return None,
    };
    // Only a drive that rotates had modes to sleep in.
    (options.whole_disk, options.rotating) = (power.whole_disk, Some(true));
    Some(options)
}
