//! Adding and taking out devices, and keeping the array file in step.
//!
//! The superblocks and the array file cannot change together. So the file's next text is made durable beside
//! it first, and takes its place once the engine has grown. After a crash, [`settle`] asks the superblocks
//! which of the two is true.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use spindown::admin::{arrange, describe_as_it_is, occupied_by_growth, prepare_spare};
use spindown::config::{AddAs, ArrayConfig, Draft};
use spindown::policies::Role;
use spindown::{ErrorKind, GrowOptions, Health, Space, Status, Volume};

use super::release::Release;
use super::turns::Claim;
use super::{absolute_path, companion, flush_members, is_same, listed_path};
use crate::report::GrowthPlan;
use crate::service::{Service, spares_of};
use crate::{Error, Result, udev};

/// A way for an array to grow. Its paths mean the same in the server's directory.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Growth {
    edit: Option<Edit>,
    force: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Edit {
    Add {
        path: PathBuf,
        role: AddAs,
        group: Option<usize>,
    },
    /// Taken from the current directory, and then from the array file's.
    Remove([PathBuf; 2]),
}

impl Growth {
    /// Takes in what the members can now hold, and what the array file adds or gives up.
    pub fn as_described() -> Self {
        Self { edit: None, force: false }
    }

    /// Adds the device or file at `path`. `group` counts from 0, and is needed only if several could take a disk.
    ///
    /// # Errors
    /// If the path is empty, or the current directory is gone.
    pub fn add(path: impl AsRef<Path>, role: AddAs, group: Option<usize>) -> Result<Self> {
        Ok(Self { edit: Some(Edit::Add { path: absolute_path(path.as_ref())?, role, group }), force: false })
    }

    /// Takes out the flash device, the spare, the last parity or the plain data disk at `path`, which may be missing. A
    /// plain disk leaves with its files.
    ///
    /// # Errors
    /// As [`Growth::add`].
    pub fn remove(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        Ok(Self { edit: Some(Edit::Remove([absolute_path(path)?, path.to_owned()])), force: false })
    }

    /// Overwrites new members although they hold data.
    #[must_use]
    pub fn force(self, force: bool) -> Self {
        Self { force, ..self }
    }

    /// The array file's next text. It also puts right the paths of devices that have changed names.
    fn draft(&self, array_file: &Path) -> Result<Option<Draft>> {
        let Some(edit) = &self.edit else { return Ok(None) };
        let saved = Draft::of(array_file)?;
        let saved = saved.in_order_of(&arrange(&saved.config(&[])?)?)?;
        Ok(Some(match edit {
            Edit::Add { path, role, group } => saved.with(path, *role, *group)?,
            Edit::Remove([here, there]) => saved.without(here).or_else(|_| saved.without(there))?,
        }))
    }

    /// The plain data disk that this takes out, if it does.
    fn release(&self, status: &Status, array_file: &Path) -> Result<Option<Release>> {
        let Some(Edit::Remove([here, there])) = &self.edit else { return Ok(None) };
        Release::of(status, array_file, &[here.clone(), listed_path(array_file, there)])
    }

    fn next_config(&self, array_file: &Path, overrides: &[(String, String)]) -> Result<ArrayConfig> {
        Ok(match self.draft(array_file)? {
            Some(draft) => draft.config(overrides)?,
            None => ArrayConfig::load_with(array_file, overrides)?,
        })
    }

    /// What the array of `array_file` would come to. Nothing is changed. Ask a running server instead, with
    /// [`Action::Plan`](crate::Action::Plan), since that may be in the middle of another change.
    ///
    /// # Errors
    /// If the array cannot grow so.
    pub fn foresee(
        &self,
        array_file: impl AsRef<Path>,
        overrides: &[(String, String)],
    ) -> Result<GrowthPlan> {
        let present = describe_as_it_is(&ArrayConfig::load_with(&array_file, overrides)?)?;
        let next = self.next_config(array_file.as_ref(), overrides)?;
        let before = Volume::inspect(&present)?;
        if let Some(release) = self.release(&before, array_file.as_ref())? {
            return Ok(release.plan(&before));
        }
        let Space { capacity_bytes, log_bytes, unused, .. } =
            Volume::plan_growth(&next).map_err(|error| naming_failed_disks(error, &before))?;
        let (capacity_before_bytes, occupied) = (before.capacity_bytes, occupied_by_growth(&next)?);
        Ok(GrowthPlan { capacity_before_bytes, capacity_bytes, log_bytes, unused, occupied })
    }

    pub(super) fn foresee_while_serving(&self, service: &Service) -> Result<GrowthPlan> {
        // Only a copy refuses the turn. The plan is tried all the same, but the copy's end may upset it.
        let turn = service.turns.take(Claim::Everything, &service.volume);
        let _file_lock = service.turns.lock_array_file();
        let plan = self.foresee(service.array_file_for("growing")?, &service.overrides);
        plan.map_err(|error| turn.err().unwrap_or(error))
    }

    /// A spare comes and goes beside other work.
    fn claim(&self, service: &Service, array_file: &Path) -> Claim {
        match &self.edit {
            Some(Edit::Add { path, role: AddAs::Spare, .. }) => Claim::Paths(vec![path.clone()]),
            Some(Edit::Remove([here, there])) => {
                let paths = vec![here.clone(), listed_path(array_file, there)];
                let is_spare = |path: &PathBuf| service.spares().iter().any(|spare| is_same(spare, path));
                if paths.iter().any(is_spare) { Claim::Paths(paths) } else { Claim::Everything }
            }
            _ => Claim::Everything,
        }
    }

    /// It ends when a new parity has been filled, or a new plain disk is covered.
    pub(super) fn carry_out(&self, service: &Service) -> Result<()> {
        let array_file = service.array_file_for("growing")?;
        // That takes hours, in which a spare may be needed, so it has no turn.
        if let Some(release) = self.release(&service.volume.status(), array_file)? {
            self.next_config(array_file, &service.overrides)?;
            release.carry_out(service)?;
        }
        loop {
            let claim = self.claim(service, array_file);
            let _turn = service.turns.take(claim.clone(), &service.volume)?;
            // The spare may have become a member meanwhile.
            if claim != self.claim(service, array_file) {
                continue;
            }
            let _file_lock = service.turns.lock_array_file();
            let config = ArrayConfig::load_with(array_file, &service.overrides)?;
            // This refuses if another disk has been released meanwhile.
            self.release(&service.volume.status(), array_file)?;
            match self.draft(array_file)? {
                None => self.grow(service, config.clone())?,
                Some(draft) => self.apply(service, &config, &draft)?,
            }
            if let Some(Edit::Add { path, .. } | Edit::Remove([path, _])) = &self.edit
                && !config.plain_paths().is_empty()
            {
                udev::announce(path);
            }
            break;
        }
        Ok(service.volume.wait_for_rebuild()?)
    }

    fn grow(&self, service: &Service, config: ArrayConfig) -> Result<()> {
        service.volume.grow(&config, GrowOptions::new().overwrite(self.force))?;
        tracing::info!("the volume has {} bytes", service.volume.capacity());
        service.adopt(config);
        service.block_devices.follow(service);
        Ok(())
    }

    fn apply(&self, service: &Service, old: &ArrayConfig, draft: &Draft) -> Result<()> {
        let (array_file, new) = (service.array_file_for("growing")?, draft.config(&service.overrides)?);
        if spares_of(old) != spares_of(&new) {
            if let Some(Edit::Add { path, .. }) = &self.edit {
                prepare_spare(old, path)?;
            }
            draft.save()?;
            super::rest::send_spares_to_sleep(&new);
            service.adopt(new);
            return Ok(());
        }
        let path = companion(array_file, "growing")?;
        let locked = record(&path, draft).map_err(|error| {
            Error::in_file(array_file.display(), format_args!("cannot write in its directory: {error}"))
        })?;
        let grown = self.grow(service, new);
        if grown.is_ok() {
            draft.save()?;
        }
        drop(locked);
        settle(array_file).and(grown)
    }
}

/// A group takes no new disk while one of its own is away. Only the array as it was tells which that is.
fn naming_failed_disks(error: spindown::Error, before: &Status) -> Error {
    let failed = before.disks.iter().filter(|disk| disk.health == Health::Failed && disk.role == Role::Data);
    let names = Vec::from_iter(failed.map(|disk| disk.name.as_str())).join(" and ");
    if error.kind() != ErrorKind::CannotGrow || names.is_empty() {
        return error.into();
    }
    Error::failed(format_args!("{error}. Bring back {names}, or use `spindown replace`, and then try again"))
}

impl fmt::Display for Growth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.edit {
            None => f.write_str("grow"),
            Some(Edit::Add { path, role, .. }) => write!(f, "add {} as {}", path.display(), role.name()),
            Some(Edit::Remove([_, path])) => write!(f, "remove {}", path.display()),
        }
    }
}

/// Writes the record, which stays locked while the result lives.
fn record(path: &Path, draft: &Draft) -> io::Result<File> {
    let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
    file.lock()?;
    file.write_all(draft.bytes())?;
    file.sync_all()?;
    File::open(path.parent().unwrap_or(path))?.sync_all()?;
    Ok(file)
}

/// Saves or forgets the text that a growth has left beside `array_file`. It stays while the members cannot tell.
pub(super) fn settle(array_file: &Path) -> Result<()> {
    let path = companion(array_file, "growing")?;
    // If it is locked, whoever wrote it is still at work.
    let Some(_locked) = File::open(&path).ok().filter(|file| file.try_lock().is_ok()) else { return Ok(()) };
    let failed = |error| Error::failed(format_args!("cannot settle {}: {error}", path.display()));
    let (draft, saved) =
        (Draft::new(array_file, fs::read(&path).map_err(failed)?), ArrayConfig::load(array_file)?);
    draft.config(&[]).iter().chain([&saved]).for_each(flush_members);
    if Volume::inspect(&saved).is_err() {
        if !draft.config(&[]).is_ok_and(|config| Volume::inspect(&config).is_ok()) {
            return Ok(());
        }
        draft.save()?;
    }
    fs::remove_file(&path).map_err(failed)
}
