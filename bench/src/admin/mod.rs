//! Administration. An [`Action`] is carried out by the same code in the running server, if there is one, and
//! otherwise in this process.

pub mod control;
pub mod replace;
pub mod report;
mod rest;

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use spindown::config::ArrayConfig;
use spindown::{OpenOptions, Volume};

use crate::array::Overrides;
use crate::error::{Error, Result};
use crate::output::note;
use crate::progress;
use replace::Replacement;
use report::{ScrubDocument, StatusDocument};

/// The array that a command works on.
#[derive(Debug, clap::Args)]
pub struct ArrayArgs {
    /// The array file
    #[arg(value_name = "ARRAY.toml")]
    pub file: PathBuf,

    #[command(flatten)]
    overrides: Overrides,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Action {
    Status,
    Scrub,
    Replace(Replacement),
    Sleep,
    Wake,
}

/// How an action ended.
#[derive(Debug, Serialize, Deserialize)]
pub struct Outcome {
    /// The array afterwards.
    pub status: StatusDocument,
    /// What a scrub found.
    pub scrub: Option<ScrubDocument>,
}

/// Is told the share of the work that is done.
type Progress<'a> = &'a mut dyn FnMut(f64);

impl ArrayArgs {
    /// Reads the array file, after mending it if a crash interrupted `replace`.
    pub fn load(&self) -> Result<ArrayConfig> {
        replace::settle(&self.file)?;
        self.overrides.load(&self.file)
    }

    pub fn perform(&self, action: &Action) -> Result<Outcome> {
        let mut bar = None;
        let mut progress = |share: f64| {
            bar.get_or_insert_with(|| progress::bar("rebuilding", 1000)).set_position((share * 1e3) as u64);
        };
        if let Some(server) = control::connect(&self.file)? {
            if self.overrides.policy.is_some() || !self.overrides.set.is_empty() {
                note("the running server keeps its own settings, so --policy and --set have no effect");
            }
            return control::ask(&server, action, &mut progress);
        }
        let config = self.load()?;
        if let Action::Status = action {
            return Ok(Outcome {
                status: StatusDocument::new(&Volume::inspect(&config)?, false),
                scrub: None,
            });
        }
        let volume = open(&config, false)?;
        volume.notes().iter().for_each(note);
        let scrub = action.carry_out(&volume, &self.file, &mut progress)?;
        let mut status = volume.status();
        volume.close()?;
        if let Action::Sleep = action {
            rest::send_back_to_sleep(&config, &self.file, &status.disks)?;
        }
        (status.was_clean, status.log.live_bytes, status.log.fill) = (true, 0, 0.0);
        Ok(Outcome { status: StatusDocument::new(&status, false), scrub })
    }
}

/// Opens the array, and names the flag that gives up a lost log.
pub fn open(config: &ArrayConfig, discard_log: bool) -> Result<Volume> {
    Volume::open_with(config, OpenOptions::new().discard_log(discard_log)).map_err(|error| match error {
        spindown::Error::LogLost(_) => {
            Error::failed(format_args!("{error}, with `spindown serve --discard-log`"))
        }
        _ => error.into(),
    })
}

impl Action {
    fn carry_out(
        &self,
        volume: &Volume,
        array_file: &Path,
        progress: Progress,
    ) -> Result<Option<ScrubDocument>> {
        match self {
            Self::Status => {}
            Self::Scrub => return Ok(Some(volume.scrub()?.into())),
            Self::Replace(replacement) => replacement.carry_out(volume, array_file, progress)?,
            Self::Sleep => volume.sleep()?,
            Self::Wake => volume.wake()?,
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
