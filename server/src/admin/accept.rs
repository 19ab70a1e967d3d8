//! Going on after more losses than an array survives.

use spindown::config::ArrayConfig;
use spindown::{ErrorKind, Health, OpenOptions, Volume};

use super::replace::{Change, Replacement};
use super::{OnUpdate, Update, with_progress};
use crate::share::is_beyond_parity;
use crate::{Error, Result};

/// Opens the array, and gives up no more than that takes. Says whether `replacement` has been carried out on the way.
pub(super) fn open(
    replacement: &Replacement,
    config: &ArrayConfig,
    on_update: OnUpdate,
) -> Result<(Volume, bool)> {
    let refusal = match Volume::open(config) {
        Err(error) if matches!(error.kind(), ErrorKind::TooManyFailures | ErrorKind::LogLost) => error.kind(),
        // Plain disks go on without those that are gone.
        Ok(volume) if is_beyond_parity(&volume.status()) => {
            volume.close()?;
            ErrorKind::TooManyFailures
        }
        opened => return Ok((opened?, false)),
    };
    let array_file =
        config.file().ok_or_else(|| Error::Input("a replacement needs the array file".to_owned()))?;
    let status = Volume::inspect(config)?;
    let name = &replacement.old_among(&status.disks, array_file)?.name;
    // A filesystem must not go on over what it has lost.
    let gone = || {
        status.disks.iter().filter(|disk| disk.health != Health::Ok).filter_map(|disk| disk.plain.as_ref())
    };
    let loses = |number| refusal == ErrorKind::LogLost || gone().any(|plain| plain.number == number);
    for device in crate::ublk::detach_some(config, loses)? {
        on_update(Update::Note(format!("{} has been removed: unmount what was on it", device.display())));
    }
    if refusal == ErrorKind::LogLost {
        return Ok((Volume::open_with(config, OpenOptions::new().discard_log(true))?, false));
    }
    let change = Change::new(array_file, &status, name, replacement.new_path())?;
    let (record, locked) = change.record_beside(array_file)?;
    let opened = Volume::accept_loss(config, name, &change.spelling(array_file)?, replacement.options());
    drop(locked);
    super::replace::settle(array_file, &record)?;
    let volume = opened.map_err(|error| match error {
        spindown::Error::TooManyFailures(gone) => Error::failed(format_args!(
            "{name} is replaced, and too many members are still gone: {}. Replace one of those in the same way",
            gone.join("; ")
        )),
        error => error.into(),
    })?;
    // A stale disk has all that it has not missed, and with that the parity may bring the rest back.
    for disk in volume.status().disks.iter().filter(|disk| disk.health == Health::Failed) {
        if volume.readmit(&disk.name).is_ok() {
            on_update(Update::Note(format!("{} is taken back", disk.name)));
        }
    }
    with_progress(&volume, |_| true, on_update, || Ok(volume.wait_for_rebuild()?))?;
    Ok((volume, true))
}
