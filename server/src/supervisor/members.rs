//! Making up for a failed member: with the same device if that returns, and otherwise with a spare.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use spindown::config::ArrayConfig;
use spindown::policies::Role;
use spindown::{DiskStatus, ErrorKind, Health};
use tracing::{error, info, warn};

use crate::admin::listed_path;
use crate::alerts::Alert;
use crate::history::now;
use crate::service::Service;
use crate::share::is_beyond_parity;
use crate::{Error, Replacement};

/// A member that has been taken back this often within this time stays out when it next fails.
const MOST_RETURNS: usize = 3;
const RETURNS_SECONDS: u64 = 7 * 86_400;
/// The pause before a try doubles from the first to the last, as each try may wake the device.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LAST_PAUSE: Duration = Duration::from_secs(3600);

/// It changes when another device, or another file, is at a path.
type Fingerprint = Option<(u64, u64, u64, i64, i64)>;

fn fingerprint(path: &Path) -> Fingerprint {
    path.metadata().ok().map(|it| (it.dev(), it.ino(), it.len(), it.ctime(), it.ctime_nsec()))
}

struct Absence {
    since: Instant,
    seen: Fingerprint,
    pause: Duration,
    /// `None` until another device is there.
    next_try: Option<Instant>,
    /// The spares that would not do.
    refused: BTreeSet<(PathBuf, Fingerprint)>,
}

impl Absence {
    fn new(seen: Fingerprint) -> Self {
        let since = Instant::now();
        Self {
            since,
            seen,
            pause: FIRST_PAUSE,
            next_try: Some(since + FIRST_PAUSE),
            refused: BTreeSet::new(),
        }
    }
}

/// The failed members, by name.
#[derive(Default)]
pub struct Members(BTreeMap<String, Absence>);

fn failed(service: &Service) -> impl Iterator<Item = DiskStatus> {
    service.volume.status().disks.into_iter().filter(|disk| disk.health == Health::Failed)
}

/// Whether a spare may take the place of the failed member `name`. That gives up what is on its device, so for a plain
/// disk the parity must have all of that.
fn may_be_given_up(service: &Service, name: &str) -> bool {
    let status = service.volume.status();
    let Some(disk) = status.disks.iter().find(|disk| disk.name == name && disk.health == Health::Failed)
    else {
        return false;
    };
    !is_beyond_parity(&status)
        && disk.plain.as_ref().is_none_or(|plain| {
            !plain.changed_outside && !plain.released && status.protected_bytes == status.capacity_bytes
        })
}

fn path_of(config: &ArrayConfig, name: &str) -> PathBuf {
    listed_path(config.file().unwrap_or(Path::new("")), name)
}

impl Members {
    /// Tries each member that the array has opened without, and tells of those that stay out.
    pub fn greet(&mut self, service: &Service, config: &ArrayConfig) {
        for DiskStatus { name, problem, .. } in failed(service) {
            let mut absence = Absence::new(fingerprint(&path_of(config, &name)));
            if !try_to_readmit(service, &name, &mut absence) {
                service.alert_failure(&name, format!("{name} is left out: {}", problem.unwrap_or_default()));
                self.0.insert(name, absence);
            }
        }
    }

    /// Says whether any member has failed.
    pub fn tend(&mut self, service: &Service, config: &ArrayConfig) -> bool {
        let failed = Vec::from_iter(failed(service));
        self.0.retain(|name, _| failed.iter().any(|disk| disk.name == *name));
        for DiskStatus { name, role, .. } in &failed {
            let seen = fingerprint(&path_of(config, name));
            let absence = self.0.entry(name.clone()).or_insert_with(|| Absence::new(seen));
            if std::mem::replace(&mut absence.seen, seen) != seen {
                (absence.pause, absence.next_try) = (FIRST_PAUSE, Some(Instant::now()));
            }
            let is_due = absence.next_try.is_some_and(|time| time <= Instant::now());
            let is_overdue = *role == Role::Data && absence.since.elapsed() >= config.io.wait_for_members;
            if is_due && try_to_readmit(service, name, absence)
                || is_overdue && try_spares(service, name, absence)
            {
                self.0.remove(name);
            }
        }
        !failed.is_empty()
    }
}

/// Whether `name` stays out. The user is told once.
fn is_barred(service: &Service, name: &str) -> bool {
    let facts = service.history.facts();
    if facts.barred.iter().any(|barred| barred == name) {
        return true;
    }
    let is_recent = |time: &&u64| now().abs_diff(**time) < RETURNS_SECONDS;
    if facts.returns.get(name).map_or(0, |times| times.iter().filter(is_recent).count()) < MOST_RETURNS {
        return false;
    }
    service.history.change(|facts| facts.barred.push(name.to_owned()));
    let message = format!("{name} keeps dropping out, and stays out until it is replaced");
    error!("{message}");
    service.alert(Alert::new("barred", name, message));
    true
}

fn try_to_readmit(service: &Service, name: &str, absence: &mut Absence) -> bool {
    absence.next_try = None;
    if is_barred(service, name) {
        return false;
    }
    let outcome = service.volume.readmit(name);
    // One that fails again as it is taken in has had its chance too.
    if outcome.as_ref().map_or_else(|error| error.kind() == ErrorKind::RebuildFailed, |&is_back| is_back) {
        service.history.change(|facts| {
            let times = facts.returns.entry(name.to_owned()).or_default();
            times.push(now());
            times.drain(..times.len().saturating_sub(MOST_RETURNS));
        });
    }
    match outcome {
        Ok(true) => {
            let message = format!("{name} is back, and is being brought up to date");
            info!("{message}");
            service.alert(Alert::new("returned", name, message));
            return true;
        }
        Ok(false) => return true,
        Err(error) if matches!(error.kind(), ErrorKind::NotReturning | ErrorKind::TooSmall) => {
            warn!("{error}")
        }
        Err(error) if error.kind() == ErrorKind::Busy => {
            absence.next_try = Some(Instant::now() + FIRST_PAUSE)
        }
        Err(error) => {
            tracing::debug!("{error}");
            absence.pause = LAST_PAUSE.min(2 * absence.pause);
            absence.next_try = Some(Instant::now() + absence.pause);
        }
    }
    false
}

/// Says whether a spare has taken the place of `name`. One that holds data is never overwritten.
fn try_spares(service: &Service, name: &str, absence: &mut Absence) -> bool {
    let Some(file) = &service.array_file else { return false };
    // A path that leads nowhere would become a file, perhaps on the wrong filesystem.
    for spare in service.spares().into_iter().filter(|spare| spare.exists()) {
        if absence.refused.contains(&(spare.clone(), fingerprint(&spare))) {
            continue;
        }
        let bring_in = |replacement: Replacement| {
            let turn = replacement.take_turn(service)?;
            // A command may have had its turn first.
            let is_wanted = may_be_given_up(service, name) && service.spares().contains(&spare);
            is_wanted.then(|| replacement.begin(service, &turn, name)).transpose()
        };
        match Replacement::new(file, listed_path(file, name), &spare).and_then(bring_in) {
            Ok(None) => return false,
            Err(Error::Engine(error)) if error.kind() == ErrorKind::Busy => return false,
            Ok(Some(())) => {
                let message = format!("the spare {} has taken the place of {name}", spare.display());
                warn!("{message}");
                service.alert(Alert::new("spare", name, message));
                return true;
            }
            Err(error) => {
                let message =
                    format!("the spare {} cannot take the place of {name}: {error}", spare.display());
                error!("{message}");
                service.alert(Alert::new("spare-refused", name, message));
                let seen = fingerprint(&spare);
                absence.refused.insert((spare, seen));
            }
        }
    }
    false
}
