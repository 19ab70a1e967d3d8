//! Commands on an array. They go to its running server if there is one, and otherwise open the array here.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use spindown::config::ArrayConfig;
use spindown::reliability::Sharing;
use spindown::{Examination, OpenOptions, Volume};
use spindown_server::report::{ByteRange, GrowthPlan};
use spindown_server::usage::Usage;
use spindown_server::{Action, ArrayLock, Client, Growth, Outcome, Update};

use crate::admin::losses::Losses;
use crate::common::error::{Error, Result};
use crate::common::output::{diagnose, note};
use crate::common::overrides::Overrides;
use crate::common::progress;

const RESCUE: &str = "`spindown serve --read-only` exports what is left";

/// The array that a command works on.
#[derive(Debug, clap::Args)]
pub struct ArrayArgs {
    /// The array file
    #[arg(value_name = "ARRAY.toml")]
    pub file: PathBuf,

    #[command(flatten)]
    pub overrides: Overrides,
}

impl ArrayArgs {
    /// Reads the array file, after mending it if a crash interrupted `replace`.
    pub fn load(&self) -> Result<ArrayConfig> {
        if let Some(settled) = spindown_server::settle_replacement(&self.file)? {
            note(settled);
        }
        self.overrides.load(&self.file)
    }

    /// Waits until no other command is opening the array, or has it open without a server.
    pub fn lock(&self) -> Result<ArrayLock> {
        Ok(ArrayLock::take(&self.file, || note("waiting for another command on this array to end"))?)
    }

    /// The running server, or else the lock that keeps one from starting.
    fn server_or_lock(&self) -> Result<std::result::Result<Client, ArrayLock>> {
        if let Some(server) = Client::connect(&self.file)? {
            return Ok(Ok(server));
        }
        let lock = self.lock()?;
        Ok(Client::connect(&self.file)?.ok_or(lock))
    }

    /// Warns if members share a physical disk. Gives nothing if the array file is wrong, as it may be under a server.
    pub fn sharing(&self) -> Option<Sharing> {
        self.overrides.load(&self.file).ok().as_ref().map(warn_of_sharing)
    }

    /// What `growth` would come to.
    pub fn plan(&self, growth: &Growth) -> Result<GrowthPlan> {
        match self.server_or_lock()? {
            Ok(server) => {
                let plan = server.perform(&Action::Plan(growth.clone()), |_| ())?.plan;
                plan.ok_or_else(|| Error::failed("the server has given no plan"))
            }
            Err(_lock) => {
                self.load()?;
                Ok(growth.foresee(&self.file, &self.overrides.pairs())?)
            }
        }
    }

    /// What is recorded of the last `span`. No disk is touched.
    pub fn usage(&self, span: Duration) -> Result<Usage> {
        let since = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(span).as_secs_f64();
        let usage = match Client::connect(&self.file)? {
            Some(server) => server.perform(&Action::Usage(since), |_| ())?.usage.unwrap_or_default(),
            None => Usage::load(&self.overrides.load(&self.file)?, since)?,
        };
        if usage.damaged_lines > 0 {
            note(format_args!("damaged lines of the record are left out: {}", usage.damaged_lines));
        }
        Ok(usage)
    }

    /// The lost parts of the volume, and those that may be out of date. Without a server the array is opened read-only.
    pub fn losses(&self) -> Result<Losses> {
        match self.server_or_lock()? {
            Ok(server) => {
                let status = server.perform(&Action::Status, |_| ())?.status;
                let next = |from| Ok(self.perform(&Action::Lost(from))?.lost);
                Losses::gather(
                    (status.lost_bytes, status.lost_is_exact),
                    status.out_of_date,
                    status.capacity_bytes,
                    next,
                )
            }
            Err(_lock) => {
                let volume = Volume::open_with(&self.load()?, OpenOptions::new().read_only(true))?;
                let (status, convert) =
                    (volume.status(), |ranges: Vec<_>| ranges.into_iter().map(ByteRange::from).collect());
                let next = |from| Ok(convert(volume.lost(from, 1 << 16)));
                Losses::gather(
                    (status.lost_bytes, status.lost_is_exact),
                    convert(status.out_of_date),
                    status.capacity_bytes,
                    next,
                )
            }
        }
    }

    pub fn perform(&self, action: &Action) -> Result<Outcome> {
        let work = match action {
            Action::Scrub => "scrubbing",
            Action::Grow(_) => "growing",
            Action::Resync(_) => "resyncing",
            _ => "replacing",
        };
        let mut bar = None;
        let show = |update| match update {
            Update::Progress(share) => {
                let bar = bar.get_or_insert_with(|| progress::bar(work, 1000));
                bar.set_position((share * 1e3) as u64);
            }
            Update::Note(text) => note(text),
            _ => {}
        };
        let server = match action {
            // These do not open the array, and a monitor must not wait for a scrub.
            Action::Status | Action::TestAlert => Client::connect(&self.file)?.ok_or(None),
            _ => self.server_or_lock()?.map_err(Some),
        };
        let server = match server {
            Ok(server) => server,
            Err(_lock) => {
                let config = self.load()?;
                return spindown_server::perform_offline(&config, action, show)
                    .map_err(|error| with_remedy_for(&config, error));
            }
        };
        if self.overrides.policy.is_some() || !self.overrides.set.is_empty() {
            note("the running server keeps its own settings, so --policy and --set have no effect");
        }
        Ok(server.perform(action, show)?)
    }
}

/// Warns if members share a physical disk.
pub fn warn_of_sharing(config: &ArrayConfig) -> Sharing {
    let sharing = Sharing::of(config);
    sharing.warning().into_iter().for_each(|warning| diagnose("warning", warning));
    sharing
}

/// As [`with_remedy`], for an error in opening the array of `config`.
pub fn with_remedy_for(config: &ArrayConfig, error: impl Into<spindown_server::Error>) -> Error {
    let is_flash_gone = || {
        let mut flash = config.paths().skip(config.plain_paths().len());
        !config.plain_paths().is_empty() && flash.all(|path| Examination::array_at(path) != config.id)
    };
    match error.into() {
        spindown_server::Error::Engine(spindown::Error::TooManyFailures(_)) if is_flash_gone() => {
            Error::failed(
                "none of the array's flash is left, and it had the log and the checksums. Each data disk still has its \
             filesystem, but lacks the writes that were in the log, unless the array was stopped cleanly. Bring the flash \
             back if you can. Otherwise list new flash, run `spindown create --force`, which adopts the data disks \
             again and overwrites only parity and flash, and check each filesystem",
            )
        }
        error => with_remedy(error),
    }
}

/// Names the flag that overrules `error`, if there is one.
pub fn with_remedy(error: impl Into<spindown_server::Error>) -> Error {
    match error.into() {
        spindown_server::Error::Engine(error @ spindown::Error::LogLost(_)) => {
            Error::failed(format_args!("{error}, with `spindown serve --discard-log`. {RESCUE}"))
        }
        spindown_server::Error::Engine(error @ spindown::Error::TooManyFailures(_)) => {
            Error::failed(format_args!("{error}. {RESCUE}"))
        }
        error @ spindown_server::Error::NotLoopback(_) => {
            Error::input(format_args!("{error}. Give --allow-remote if that network is trusted"))
        }
        error => error.into(),
    }
}
