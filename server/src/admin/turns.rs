//! One change to an array's members at a time, within the process that has the array open.
//!
//! A copy takes hours, and other members may fail meanwhile. So a replacement claims only its two paths, and
//! replacements of different members overlap. A change of the array's shape claims everything.

use std::path::PathBuf;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};
use spindown::{JobKind, Volume};

use super::is_same;
use crate::Result;

/// How often a command that waits looks whether it is a copy that it waits for.
const POLL: Duration = Duration::from_millis(100);

/// What a command needs to itself.
#[derive(Clone, PartialEq)]
pub enum Claim {
    Everything,
    Paths(Vec<PathBuf>),
}

impl Claim {
    fn collides_with(&self, other: &Self) -> bool {
        let (Self::Paths(own), Self::Paths(other)) = (self, other) else { return true };
        own.iter().any(|own| other.iter().any(|other| is_same(own, other)))
    }
}

#[derive(Default)]
pub struct Turns {
    claims: Mutex<Vec<Claim>>,
    freed: Condvar,
    array_file: Mutex<()>,
}

/// A claim that is granted, until this is dropped.
#[must_use]
pub struct Turn<'a>(&'a Turns, Claim);

impl Turns {
    /// Waits until nobody else has any of `claim`. It does not wait for a copy, which may even be paused.
    pub fn take(&self, claim: Claim, volume: &Volume) -> Result<Turn<'_>> {
        let mut claims = self.claims.lock();
        while let Some(other) = claims.iter().find(|other| claim.collides_with(other)) {
            if let Claim::Paths(paths) = other
                && let Some(name) = copied_among(paths, volume)
            {
                let what =
                    format!("a copy of {name} is under way, and must end or be cancelled first; try again");
                return Err(spindown::Error::Refused(spindown::ErrorKind::Busy, what).into());
            }
            self.freed.wait_for(&mut claims, POLL);
        }
        claims.push(claim.clone());
        Ok(Turn(self, claim))
    }

    /// Hold this from reading the array file until acting on what it said. Take the turn first.
    pub fn lock_array_file(&self) -> MutexGuard<'_, ()> {
        self.array_file.lock()
    }
}

/// The member that is being copied, if it is at one of `paths`.
fn copied_among(paths: &[PathBuf], volume: &Volume) -> Option<String> {
    let status = volume.status();
    let copied = status.jobs.iter().filter(|job| job.kind == JobKind::Copy).filter_map(|job| job.disk);
    let mut names = copied.map(|disk| &status.disks[disk].name);
    names.find(|name| paths.iter().any(|path| path.ends_with(name))).cloned()
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.claims.lock().retain(|claim| *claim != self.1);
        self.0.freed.notify_all();
    }
}
