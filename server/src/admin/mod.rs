//! Administration. An [`Action`] is carried out by the same code, whether or not a server has the array open.

pub mod control;
pub mod replace;
mod rest;

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use spindown::Volume;
use spindown::config::ArrayConfig;

use crate::report::{ScrubDocument, StatusDocument};
use crate::{Error, Result};
use replace::Replacement;

/// Something that an administrator asks of an array.
// The names of the variants and their fields travel over the control socket, also between releases.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Action {
    /// Only report. A server touches no disk for that.
    Status,
    /// Verify everything, and repair what can be.
    Scrub,
    /// Rebuild a member onto another device, and keep the array file in step.
    Replace(Replacement),
    /// Go to the deepest state that the policy allows.
    Sleep,
    /// Wake every disk.
    Wake,
}

/// How an action ended.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Outcome {
    /// The array afterwards.
    pub status: StatusDocument,
    /// What a scrub found.
    pub scrub: Option<ScrubDocument>,
}

/// News of an action that is under way.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Update {
    /// The share of the work that is done, from 0 to 1.
    Progress(f64),
    /// Something that the user should know, such as what the system has refused.
    Note(String),
}

type OnUpdate<'a> = &'a mut dyn FnMut(Update);

/// Opens an array that no server has, carries out `action`, and closes the array again. [`Action::Status`]
/// only reads the superblocks.
///
/// # Errors
/// If the array cannot be opened, or the action fails. [`Action::Replace`] needs a `config` that was loaded from
/// an array file.
pub fn perform_offline(
    config: &ArrayConfig,
    action: &Action,
    mut on_update: impl FnMut(Update),
) -> Result<Outcome> {
    if let Action::Status = action {
        return Ok(Outcome { status: StatusDocument::new(&Volume::inspect(config)?, false), scrub: None });
    }
    let volume = Volume::open(config)?;
    for note in volume.notes() {
        on_update(Update::Note(note));
    }
    let scrub = action.carry_out(&volume, config.file(), &mut on_update)?;
    let mut status = volume.status();
    volume.close()?;
    if let Action::Sleep = action {
        rest::send_back_to_sleep(config, &status.disks)?;
    }
    (status.was_clean, status.log.live_bytes, status.log.fill) = (true, 0, 0.0);
    Ok(Outcome { status: StatusDocument::new(&status, false), scrub })
}

impl Action {
    pub(crate) fn perform_while_serving(
        &self,
        volume: &Volume,
        array_file: Option<&Path>,
        on_update: OnUpdate,
    ) -> Result<Outcome> {
        if !matches!(self, Self::Status) {
            tracing::info!("asked for {self:?}");
        }
        let scrub = self.carry_out(volume, array_file, on_update)?;
        Ok(Outcome { status: StatusDocument::new(&volume.status(), true), scrub })
    }

    fn carry_out(
        &self,
        volume: &Volume,
        array_file: Option<&Path>,
        on_update: OnUpdate,
    ) -> Result<Option<ScrubDocument>> {
        match (self, array_file) {
            (Self::Status, _) => {}
            (Self::Scrub, _) => return Ok(Some(volume.scrub()?.into())),
            (Self::Replace(replacement), Some(file)) => replacement.carry_out(volume, file, on_update)?,
            (Self::Replace(_), None) => {
                let cause = "a replacement is recorded in the array file, and none was named";
                return Err(Error::Input(cause.to_owned()));
            }
            (Self::Sleep, _) => volume.sleep()?,
            (Self::Wake, _) => volume.wake()?,
        }
        Ok(None)
    }
}

/// The path that `array_file` means by `name`. Members are named as it lists them.
fn listed_path(array_file: &Path, name: impl AsRef<Path>) -> PathBuf {
    array_file.parent().unwrap_or(array_file).join(name)
}

/// The path of a hidden file that belongs to `array_file`: the same by whatever name that is reached.
fn companion(array_file: &Path, ending: &str) -> Result<PathBuf> {
    let path = array_file.canonicalize();
    let path =
        path.map_err(|error| Error::in_file(array_file.display(), format_args!("cannot read it: {error}")))?;
    let name = path.file_name().unwrap_or_default();
    // A socket's name must be short.
    Ok(path.with_file_name(match name.to_str().filter(|name| name.len() <= 64) {
        Some(name) => format!(".{name}.{ending}"),
        None => format!(".spindown-{:08x}.{ending}", crc32fast::hash(name.as_encoded_bytes())),
    }))
}
