//! Administration. An [`Action`] is carried out by the same code, whether or not a server has the array open.

mod accept;
pub mod cache;
pub mod control;
pub mod growth;
pub mod lock;
mod release;
pub mod replace;
pub mod rest;
pub mod resync;
pub mod turns;

use std::fmt;
use std::path::{Path, PathBuf, absolute};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spindown::admin::describe_as_it_is;
use spindown::config::ArrayConfig;
use spindown::{DiskStatus, Health, JobControl, JobKind, Volume};

use crate::history::History;
use crate::report::{ByteRange, GrowthPlan, ScrubDocument, StatusDocument};
use crate::service::{Service, spares_of};
use crate::usage::Usage;
use crate::{Error, Result, alerts};
use cache::Caching;
use growth::Growth;
use replace::Replacement;
use resync::Resync;
use turns::Claim;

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
    /// Pause, resume or cancel the job with this number. Only a server has jobs.
    Job(u64, JobControl),
    /// Have a server read its array file again.
    Reload,
    /// Run the alert command, and wait for it.
    TestAlert,
    /// Add or take out a device, or take in more room, and keep the array file in step.
    Grow(Growth),
    /// Convert the array to the newest format.
    Upgrade,
    /// Warm, pin or unpin these ranges, each an offset and a length. Send a server at most 1000 at a time.
    Cache(Caching, Vec<(u64, u64)>),
    /// Give the wakes and the energy since this time, in seconds since 1970. No disk is touched.
    Usage(f64),
    /// Say what [`Action::Grow`] would come to, and change nothing.
    Plan(Growth),
    /// Give the next lost parts of the volume, from this offset on. A server touches no disk for that.
    Lost(u64),
    /// Take plain disks as they are after a change outside, and make parity again.
    Resync(Resync),
    /// As [`Action::Cache`], with ranges of the plain disk that has this export name.
    CacheOnDisk(String, Caching, Vec<(u64, u64)>),
}

/// What is asked, in words that follow "to".
impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verb = |choice: &dyn fmt::Debug| format!("{choice:?}").to_lowercase();
        match self {
            Self::Status => f.write_str("give the status"),
            Self::Scrub => f.write_str("scrub"),
            Self::Replace(replacement) => replacement.fmt(f),
            Self::Sleep => f.write_str("send the disks to sleep"),
            Self::Wake => f.write_str("wake the disks"),
            Self::Job(id, control) => write!(f, "{} job {id}", verb(control)),
            Self::Reload => f.write_str("reload the array file"),
            Self::TestAlert => f.write_str("test the alert command"),
            Self::Grow(growth) => growth.fmt(f),
            Self::Upgrade => f.write_str("upgrade the format"),
            Self::Cache(what, ranges) => write!(f, "{} {} ranges", verb(what), ranges.len()),
            Self::CacheOnDisk(disk, what, ranges) => {
                write!(f, "{} {} ranges of {disk}", verb(what), ranges.len())
            }
            Self::Resync(resync) => resync.fmt(f),
            Self::Usage(_) => f.write_str("give the wakes and the energy"),
            Self::Plan(growth) => write!(f, "say what it would take to {growth}"),
            Self::Lost(_) => f.write_str("list what is lost"),
        }
    }
}

/// How an action ended.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Outcome {
    /// The array afterwards.
    pub status: StatusDocument,
    /// What a scrub found.
    pub scrub: Option<ScrubDocument>,
    /// What [`Action::Usage`] has asked for.
    pub usage: Option<Usage>,
    /// What [`Action::Plan`] has asked for.
    pub plan: Option<GrowthPlan>,
    /// What [`Action::Lost`] has asked for. Ask again from the end of the last, until there is none.
    #[serde(default)]
    pub lost: Vec<ByteRange>,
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

const LOST_AT_ONCE: usize = 4096;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(500);

/// Opens an array that no server has, carries out `action`, and closes the array again. [`Action::Status`]
/// and [`Action::Plan`] only read the members. Take the [`ArrayLock`](crate::ArrayLock) before loading `config`.
///
/// # Errors
/// If the array cannot be opened, or the action fails. [`Action::Replace`] needs a `config` that was loaded from
/// an array file. [`Action::Usage`] needs a server; without one, use [`Usage::load`]. So does
/// [`Action::Lost`]; without one, open the array [read-only](spindown::OpenOptions::read_only).
pub fn perform_offline(
    config: &ArrayConfig,
    action: &Action,
    mut on_update: impl FnMut(Update),
) -> Result<Outcome> {
    match action {
        Action::Status | Action::TestAlert | Action::Plan(_) => {
            let (status, plan) = match action {
                Action::Plan(growth) => {
                    let file = config
                        .file()
                        .ok_or_else(|| Error::Input("a plan needs the array file".to_owned()))?;
                    (Volume::inspect(&describe_as_it_is(config)?)?, Some(growth.foresee(file, &[])?))
                }
                _ => (Volume::inspect(config)?, None),
            };
            let history = History::load(config.file(), Some(status.id));
            if let Some(flaw) = history.flaw() {
                on_update(Update::Note(flaw.to_owned()));
            }
            let status = StatusDocument::new(&status, false, &history.facts(), &spares_of(config));
            if let Action::TestAlert = action {
                alerts::test(Some(config), &status.id, &status.health)?;
            }
            return Ok(Outcome { status, scrub: None, usage: None, plan, lost: Vec::new() });
        }
        Action::Job(..) | Action::Reload | Action::Usage(_) | Action::Lost(_) => {
            return Err(Error::failed("no server is running for this array"));
        }
        _ => {}
    }
    let mut action = action;
    let volume = match action {
        Action::Replace(replacement) if replacement.accepts_loss() => {
            let (volume, is_done) = accept::open(replacement, config, &mut on_update)?;
            action = if is_done { &Action::Status } else { action };
            volume
        }
        Action::Grow(_) => Volume::open(&describe_as_it_is(config)?)?,
        Action::Scrub => open_and_refill(config)?,
        _ => Volume::open(config)?,
    };
    for note in volume.notes() {
        on_update(Update::Note(note));
    }
    let service = Service::new(volume, config.file().map(Path::to_owned), Some(config.clone()), Vec::new());
    if let Some(flaw) = service.history.flaw() {
        on_update(Update::Note(flaw.to_owned()));
    }
    let scrub = action.carry_out(&service, &mut on_update)?;
    let (disks, mut status) = (service.volume.status().disks, service.status(false));
    service.volume.close()?;
    if let Action::Sleep = action {
        rest::send_back_to_sleep(config, &disks)?;
    }
    (status.closed_cleanly, status.log.live_bytes, status.log.fill) = (true, 0, 0.0);
    status.note_disks_whole();
    status.jobs.clear();
    status.disks.iter_mut().for_each(|disk| disk.kept_up = None);
    Ok(Outcome { status, scrub, usage: None, plan: None, lost: Vec::new() })
}

/// Opens an array, and rebuilds the members that the opening itself finds too damaged to use.
fn open_and_refill(config: &ArrayConfig) -> Result<Volume> {
    let (before, volume) = (Volume::inspect(config)?.disks, Volume::open(config)?);
    for (before, now) in before.iter().zip(volume.status().disks) {
        if before.health == Health::Ok && now.health == Health::Failed && volume.readmit(&now.name).is_ok() {
            volume.wait_for_rebuild()?;
        }
    }
    Ok(volume)
}

impl Action {
    pub(crate) fn perform_while_serving(&self, service: &Service, on_update: OnUpdate) -> Result<Outcome> {
        let is_question = matches!(self, Self::Status | Self::Usage(_) | Self::Plan(_) | Self::Lost(_));
        if !is_question {
            tracing::info!("asked to {self}");
        }
        // Growth begins the counts afresh.
        if matches!(self, Self::Usage(_) | Self::Grow(_) | Self::Upgrade) {
            service.recorder.sample(&service.volume);
        }
        let scrub = self.carry_out(service, on_update)?;
        let usage = if let Self::Usage(since) = self { Some(service.recorder.since(*since)) } else { None };
        let plan =
            if let Self::Plan(growth) = self { Some(growth.foresee_while_serving(service)?) } else { None };
        if !is_question {
            service.stir();
        }
        let lost =
            if let Self::Lost(from) = self { service.volume.lost(*from, LOST_AT_ONCE) } else { Vec::new() };
        let lost = lost.into_iter().map(ByteRange::from).collect();
        Ok(Outcome { status: service.status(true), scrub, usage, plan, lost })
    }

    fn carry_out(&self, service: &Service, on_update: OnUpdate) -> Result<Option<ScrubDocument>> {
        let volume = &service.volume;
        match self {
            Self::Status | Self::Usage(_) | Self::Plan(_) | Self::Lost(_) => {}
            Self::Cache(what, ranges) => what.carry_out(ranges, |request| volume.submit(request))?,
            Self::CacheOnDisk(export, what, ranges) => {
                let disk = volume
                    .disk(export)
                    .ok_or_else(|| Error::Input(format!("there is no plain disk called {export}")))?;
                what.carry_out(ranges, |request| disk.submit(request))?;
            }
            Self::Resync(resync) => {
                with_progress(
                    volume,
                    |kind| kind != JobKind::Scrub,
                    on_update,
                    || resync.carry_out(service),
                )?;
            }
            Self::Scrub => {
                let report =
                    with_progress(volume, |kind| kind == JobKind::Scrub, on_update, || Ok(volume.scrub()?))?;
                return Ok(Some(service.record_scrub(report)));
            }
            Self::Replace(replacement) => {
                with_progress(
                    volume,
                    |kind| kind != JobKind::Scrub,
                    on_update,
                    || replacement.carry_out(service),
                )?;
            }
            Self::Grow(growth) => {
                with_progress(
                    volume,
                    |kind| kind != JobKind::Scrub,
                    on_update,
                    || growth.carry_out(service),
                )?;
            }
            Self::Upgrade => {
                let _turn = service.turns.take(Claim::Everything, volume)?;
                volume.upgrade()?;
            }
            Self::Sleep => volume.sleep()?,
            Self::Wake => volume.wake()?,
            Self::Job(id, control) => control_job(service, *id, *control)?,
            Self::Reload => service.reload()?,
            Self::TestAlert => {
                let status = service.status(true);
                alerts::test(service.config().as_ref(), &status.id, &status.health)?;
            }
        }
        Ok(None)
    }
}

fn control_job(service: &Service, id: u64, control: JobControl) -> Result<()> {
    let status = service.volume.status();
    let filled =
        status.jobs.iter().find(|job| job.id == id && job.kind != JobKind::Copy).and_then(|job| job.disk);
    if let Some(disk) = filled.filter(|_| control == JobControl::Cancel) {
        // Otherwise the supervisor would take the member back at once.
        service.history.change(|facts| facts.barred.push(status.disks[disk].name.clone()));
    }
    service.volume.control_job(id, control).map_err(|error| Error::Input(error.to_string()))
}

/// Does `work`, and meanwhile reports how far the slowest of the jobs that it is about has come.
fn with_progress<T: Send>(
    volume: &Volume,
    is_about: fn(JobKind) -> bool,
    on_update: OnUpdate,
    work: impl FnOnce() -> Result<T> + Send,
) -> Result<T> {
    std::thread::scope(|scope| {
        let (sender, receiver) = mpsc::channel();
        scope.spawn(move || sender.send(work()).ok());
        loop {
            match receiver.recv_timeout(PROGRESS_INTERVAL) {
                Err(RecvTimeoutError::Timeout) => {}
                ended => return ended.map_err(Error::failed)?,
            }
            let jobs = volume.status().jobs.into_iter().filter(|job| is_about(job.kind));
            if let Some(share) = jobs.map(|job| job.done).reduce(f64::min) {
                on_update(Update::Progress(share));
            }
        }
    })
}

fn absolute_path(path: &Path) -> Result<PathBuf> {
    absolute(path).map_err(|error| Error::in_file(path.display(), error))
}

/// What a user may mean by `path`: taken from the current directory, and then from that of `array_file`.
fn meanings(array_file: &Path, path: &Path) -> Result<[PathBuf; 2]> {
    Ok([absolute_path(path)?, absolute_path(&listed_path(array_file, path))?])
}

fn member_at<'a>(disks: &'a [DiskStatus], array_file: &Path, path: &Path) -> Option<&'a DiskStatus> {
    disks.iter().find(|disk| is_same(&listed_path(array_file, &disk.name), path))
}

/// The member at the first of `meanings` that has one.
fn member_among<'a>(
    disks: &'a [DiskStatus],
    array_file: &Path,
    meanings: &[PathBuf; 2],
) -> Result<&'a DiskStatus> {
    meanings.iter().find_map(|path| member_at(disks, array_file, path)).ok_or_else(|| {
        let names = Vec::from_iter(disks.iter().map(|disk| disk.name.as_str())).join(", ");
        Error::in_file(meanings[0].display(), format_args!("it is not a member; those are {names}"))
    })
}

/// Whether two paths lead to one file, which may be missing.
fn is_same(one: &Path, other: &Path) -> bool {
    let resolved = |path: &Path| {
        let path = absolute(path).ok()?;
        path.ancestors()
            .find_map(|above| Some(above.canonicalize().ok()?.join(path.strip_prefix(above).ok()?)))
    };
    resolved(one).is_some_and(|one| Some(one) == resolved(other))
}

/// The path that `array_file` means by `name`. Members are named as it lists them.
pub fn listed_path(array_file: &Path, name: impl AsRef<Path>) -> PathBuf {
    array_file.parent().unwrap_or(array_file).join(name)
}

/// Makes durable what a killed server has left in the devices' caches. An array file must not follow superblocks
/// that a power cut could still take back. A device that cannot be flushed will fail when the array opens.
fn flush_members(config: &ArrayConfig) {
    for path in config.paths() {
        let _ = std::fs::File::open(path).and_then(|device| device.sync_data());
    }
}

/// The path of a hidden file that belongs to `array_file`: the same by whatever name that is reached.
pub fn companion(array_file: &Path, ending: &str) -> Result<PathBuf> {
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
