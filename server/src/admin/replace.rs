//! Replacing a member, and keeping the array file in step.
//!
//! The superblocks and the array file cannot change together. So a record of the [`Change`] is made durable
//! first, then the engine takes the new member, then the file is rewritten, and then the record goes. After a
//! crash, [`settle_replacement`] asks the superblocks how far that got.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use spindown::admin::{ReplacementPlan, plan_replacement};
use spindown::config::{ArrayConfig, Draft, Members};
use spindown::policies::Role;
use spindown::{DiskStatus, Health, ReplaceOptions, Status, Volume};

use super::turns::{Claim, Turn};
use super::{
    absolute_path, companion, flush_members, is_same, listed_path, meanings, member_among, member_at,
};
use crate::service::Service;
use crate::share::{is_beyond_parity, is_plain};
use crate::{Error, Result};

/// A copy keeps its record for hours, and other members may fail meanwhile.
const MOST_RECORDS: usize = 8;

/// The places for the records of `array_file`.
fn record_paths(array_file: &Path) -> Result<Vec<PathBuf>> {
    let ending = |number| if number == 0 { "replacing".to_owned() } else { format!("replacing{number}") };
    (0..MOST_RECORDS).map(|number| companion(array_file, &ending(number))).collect()
}

/// Which member is to be replaced, and by what. Its paths mean the same in the server's directory.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Replacement {
    /// The old member, taken from the current directory and then from the array file's.
    old: [PathBuf; 2],
    /// Absent if it has the old member's path.
    new: Option<PathBuf>,
    force: bool,
    #[serde(default)]
    accept_loss: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Change {
    old: PathBuf,
    new: PathBuf,
    /// That of the old member, in an array of plain disks. Nothing on one of those shows whether it has been taken in.
    #[serde(default)]
    incarnation: Option<u64>,
}

impl Replacement {
    /// Puts the device or file at `new` in the place of the member `old` of `array_file`.
    ///
    /// `old` is taken from the current directory, or else from the array file's. `new` may be the same path,
    /// and a file that does not exist is made.
    ///
    /// # Errors
    /// If a path is empty, or the current directory is gone.
    pub fn new(array_file: impl AsRef<Path>, old: impl AsRef<Path>, new: impl AsRef<Path>) -> Result<Self> {
        let (old, new) = (old.as_ref(), new.as_ref());
        let new = if new == old { None } else { Some(absolute_path(new)?) };
        Ok(Self { old: meanings(array_file.as_ref(), old)?, new, force: false, accept_loss: false })
    }

    /// Overwrites the new device although it holds data.
    #[must_use]
    pub fn force(self, force: bool) -> Self {
        Self { force, ..self }
    }

    /// Goes on although the array has lost more than it survives, and lists as lost what has gone. That takes
    /// [`perform_offline`](crate::perform_offline). An array that has not is treated as usual.
    #[must_use]
    pub fn accept_loss(self, accept_loss: bool) -> Self {
        Self { accept_loss, ..self }
    }

    pub(super) fn accepts_loss(&self) -> bool {
        self.accept_loss
    }

    pub(super) fn options(&self) -> ReplaceOptions {
        ReplaceOptions::new().overwrite(self.force)
    }

    /// What this would come to on the array of `config`, whether or not a server has that. Nothing is changed.
    ///
    /// # Errors
    /// If the old device is no member, or the new one cannot take its place.
    #[doc(hidden)]
    pub fn foresee(&self, config: &ArrayConfig) -> Result<ReplacementPlan> {
        let array_file =
            config.file().ok_or_else(|| Error::Input("a plan needs the array file".to_owned()))?;
        let status = Volume::inspect(config)?;
        let name = &self.old_among(&status.disks, array_file)?.name;
        let new = match member_at(&status.disks, array_file, self.new_path()) {
            Some(member) => listed_path(array_file, &member.name),
            None => Change::new(array_file, &status, name, self.new_path())?.spelling(array_file)?,
        };
        Ok(plan_replacement(config, name, &new)?)
    }

    pub(super) fn old_among<'a>(&self, disks: &'a [DiskStatus], array_file: &Path) -> Result<&'a DiskStatus> {
        member_among(disks, array_file, &self.old)
    }

    /// Where the new device is.
    pub fn new_path(&self) -> &Path {
        let [here, beside] = &self.old;
        self.new.as_deref().unwrap_or(if here.exists() { here } else { beside })
    }

    /// Begins the rebuild, or joins the one that the same command began before, and waits for its end.
    pub(super) fn carry_out(&self, service: &Service) -> Result<()> {
        let (volume, array_file) = (&service.volume, service.array_file_for("a replacement")?);
        let turn = self.take_turn(service)?;
        let status = volume.status();
        let (is_beyond_parity, Status { disks, health, .. }) = (is_beyond_parity(&status), status);
        if self.accept_loss && (health == Health::Failed || is_beyond_parity) {
            return Err(Error::failed(
                "a loss cannot be accepted while a server has the array; stop that first",
            ));
        }
        let old = self.old_among(&disks, array_file).ok();
        if let Some(old) =
            old.filter(|old| is_beyond_parity && old.role == Role::Data && old.health == Health::Failed)
        {
            return Err(Error::failed(format_args!(
                "more disks are gone than parity covers, so {} cannot be rebuilt. Bring one back, or stop the server and \
                 give --accept-loss",
                old.name
            )));
        }
        let new = self.new.as_deref().map_or(old, |path| member_at(&disks, array_file, path));
        match (old, new) {
            (_, Some(new))
                if new.health == Health::Rebuilding && old.is_none_or(|old| old.name == new.name) => {}
            (Some(old), Some(new)) if old.name != new.name => {
                return Err(Error::in_file(&new.name, "it is a member already"));
            }
            _ => self.begin(service, &turn, &self.old_among(&disks, array_file)?.name)?,
        }
        drop(turn);
        Ok(volume.wait_for_rebuild()?)
    }

    pub(crate) fn take_turn<'a>(&self, service: &'a Service) -> Result<Turn<'a>> {
        service.turns.take(Claim::Paths(self.old.iter().chain(&self.new).cloned().collect()), &service.volume)
    }

    /// Copies the member called `name`, or else begins its rebuild.
    pub(crate) fn begin(&self, service: &Service, _: &Turn<'_>, name: &str) -> Result<()> {
        self.change_device(service, name)?;
        service.history.change(|facts| facts.forget_member(name));
        service.block_devices.follow(service);
        Ok(())
    }

    fn change_device(&self, service: &Service, name: &str) -> Result<()> {
        let (volume, array_file) = (&service.volume, service.array_file_for("a replacement")?);
        let old = listed_path(array_file, name);
        let file_lock = service.turns.lock_array_file();
        // This fails if the file no longer lists the member.
        Draft::of(array_file)?.replacing(&old, &old)?;
        let Some(new) = &self.new else {
            drop(file_lock);
            return Ok(volume.replace_with(name, &old, self.options())?);
        };
        let change = Change::new(array_file, &volume.status(), name, new)?;
        let (record, _locked) = change.record_beside(array_file)?;
        drop(file_lock);
        let begun = volume.replace_with(name, &change.spelling(array_file)?, self.options());
        if member_at(&volume.status().disks, array_file, new).is_some() {
            let _file_lock = service.turns.lock_array_file();
            service.forget_spare(|spare| is_same(spare, new));
            change.apply(array_file)?;
            if change.incarnation.is_some() {
                [&change.old, new].into_iter().for_each(|path| crate::udev::announce(path));
            }
        }
        forget(&record)?;
        Ok(begun?)
    }
}

impl fmt::Display for Replacement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [here, beside] = &self.old;
        let old = if here.exists() { here } else { beside };
        write!(f, "replace {} with {}", old.display(), self.new_path().display())
    }
}

impl Change {
    /// `new` takes the place of the member called `name`.
    pub fn new(array_file: &Path, status: &Status, name: &str, new: &Path) -> Result<Self> {
        let old = status.disks.iter().find(|disk| disk.name == name && is_plain(status));
        Ok(Self {
            old: absolute_path(&listed_path(array_file, name))?,
            new: new.to_owned(),
            incarnation: old.filter(|old| old.role == Role::Data).map(|old| old.incarnation),
        })
    }

    /// The new path as the array file will have it. So spelt, the member keeps its name at the next open.
    pub fn spelling(&self, array_file: &Path) -> Result<PathBuf> {
        let directory = listed_path(&absolute_path(array_file)?, "");
        Ok(listed_path(array_file, self.new.strip_prefix(directory).unwrap_or(&self.new)))
    }

    /// Writes the record in a free place. Gives that, and the lock on it.
    pub fn record_beside(&self, array_file: &Path) -> Result<(PathBuf, File)> {
        let paths = record_paths(array_file)?;
        let path = paths.iter().find(|path| !path.exists()).unwrap_or(&paths[0]);
        let locked = self.record(path).map_err(|error| match error.kind() {
            io::ErrorKind::AlreadyExists => Error::failed(format_args!(
                "another replacement has yet to reach the array file, as {} shows; wait, or restart the server",
                path.display()
            )),
            _ => Error::in_file(array_file.display(), format_args!("cannot write in its directory: {error}")),
        })?;
        Ok((path.clone(), locked))
    }

    /// Writes the record, which stays locked while the result lives.
    fn record(&self, path: &Path) -> io::Result<File> {
        let text = serde_json::to_vec(self)?;
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
        let mut fill = || {
            file.lock()?;
            file.write_all(&text)?;
            file.sync_all()?;
            File::open(path.parent().unwrap_or(path))?.sync_all()
        };
        fill().inspect_err(|_| drop(fs::remove_file(path))).map(|()| file)
    }

    fn apply(&self, array_file: &Path) -> Result<()> {
        let draft = Draft::of(array_file).and_then(|draft| draft.replacing(&self.old, &self.new));
        draft.and_then(|draft| draft.save()).map_err(|error| {
            let (old, new) = (self.old.display(), self.new.display());
            Error::failed(format_args!(
                "{error}. {new} has taken the place of {old}; edit the file to say so"
            ))
        })
    }

    /// Whether the engine has taken the new member while the array file still lists the old.
    fn is_half_done(&self, array_file: &Path) -> Result<bool> {
        let mut config = ArrayConfig::load(array_file)?;
        // The new member may still be listed among them.
        config.spares = None;
        let tables = config.groups.iter_mut().map(|group| &mut group.devices).chain(&mut config.flash);
        let listed = tables.flat_map(|devices| match &mut devices.members {
            Members::Paths(paths) => paths.as_mut_slice(),
            _ => &mut [],
        });
        let mut listed = listed.chain(config.nvram.as_mut().map(|nvram| &mut nvram.path));
        let Some(path) = listed.find(|path| is_same(path, &self.old)) else { return Ok(false) };
        path.clone_from(&self.new);
        flush_members(&config);
        let disks = Volume::inspect(&config).map(|status| status.disks).unwrap_or_default();
        Ok(member_at(&disks, array_file, &self.new).is_some_and(|disk| match self.incarnation {
            Some(before) => disk.incarnation != before,
            None => disk.health != Health::Failed,
        }))
    }
}

fn forget(record: &Path) -> Result<()> {
    fs::remove_file(record)
        .map_err(|error| Error::failed(format_args!("cannot remove {}: {error}", record.display())))
}

/// A replacement that a crash had interrupted, and that the array file now shows.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SettledReplacement {
    /// The path that the array file listed.
    pub old: PathBuf,
    /// The path that it lists now.
    pub new: PathBuf,
}

impl fmt::Display for SettledReplacement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (old, new) = (self.old.display(), self.new.display());
        write!(f, "a replacement was interrupted; the array file now lists {new} instead of {old}")
    }
}

/// Completes or forgets a replacement or a growth that a crash cut off before it reached `array_file`. Call it
/// before loading that file, which may otherwise list a member that the array has let go.
///
/// # Errors
/// If the array file cannot be read, or has to be rewritten and cannot be.
pub fn settle_replacement(array_file: impl AsRef<Path>) -> Result<Option<SettledReplacement>> {
    super::growth::settle(array_file.as_ref())?;
    let mut settled = None;
    for path in record_paths(array_file.as_ref())? {
        settled = settle(array_file.as_ref(), &path)?.or(settled);
    }
    Ok(settled)
}

pub(super) fn settle(array_file: &Path, path: &Path) -> Result<Option<SettledReplacement>> {
    let Ok(file) = File::open(path) else { return Ok(None) };
    if file.try_lock().is_err() {
        // Whoever wrote it is still at work.
        return Ok(None);
    }
    let mut settled = None;
    // A torn record was never durable, so the engine had not been asked.
    if let Ok(change) = serde_json::from_reader::<_, Change>(io::BufReader::new(&file).take(64 << 10))
        && change.is_half_done(array_file)?
    {
        change.apply(array_file)?;
        settled = Some(SettledReplacement { old: change.old, new: change.new });
    }
    forget(path)?;
    Ok(settled)
}
