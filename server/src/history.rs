//! What must be known of an array's past that its members do not record: its scrubs, and who keeps dropping out.
//!
//! It lies in a file beside the array file, so that reading and writing it wakes no member. Nothing that data
//! depends on is in it: without it, the array counts as never scrubbed.

use std::collections::BTreeMap;
use std::fs::{File, Permissions};
use std::io::{self, BufReader, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use spindown::{ArrayId, ScrubProgress};

use crate::admin::companion;
use crate::report::LastScrub;

const MOST_BYTES: u64 = 1 << 20;

/// Seconds since 1970.
pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct UnfinishedScrub {
    pub progress: ScrubProgress,
    /// It keeps to the hours.
    pub is_scheduled: bool,
    /// By the user.
    pub is_paused: bool,
}

/// Times are seconds since 1970.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Facts {
    /// The array that they are about.
    id: String,
    /// The next scrub is due an interval after this: the last one's end, or the first start of a server.
    pub scrub_interval_from: Option<u64>,
    pub last_scrub: Option<LastScrub>,
    pub unfinished_scrub: Option<UnfinishedScrub>,
    /// Widespread damage was found, and no scrub has passed since.
    pub needs_repair: bool,
    /// When each member was taken back.
    pub returns: BTreeMap<String, Vec<u64>>,
    /// The members that are not taken back until they are replaced.
    pub barred: Vec<String>,
    /// How many bad sectors each drive has admitted to.
    pub bad_sectors: BTreeMap<String, u64>,
    /// When an alert last said that the server cannot start.
    pub failed_start: Option<u64>,
    /// The last link that was made to its block device.
    pub block_link: Option<PathBuf>,
    /// The logical sector of each plain disk that is a whole device, by its export.
    pub sector_bytes: BTreeMap<String, u64>,
}

pub struct History {
    path: Option<PathBuf>,
    facts: Mutex<Facts>,
    flaw: Option<String>,
}

impl History {
    /// What is known of the array `id`. Without an array file, it lasts only as long as this does.
    pub fn load(array_file: Option<&Path>, id: Option<ArrayId>) -> Self {
        let path = array_file.and_then(|file| companion(file, "history").ok());
        let (mut facts, mut flaw) = (Facts::default(), None);
        if let Some(path) = &path {
            match read(path) {
                Ok(found) => facts = found,
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => {
                    let path = path.display();
                    flaw = Some(format!("cannot read {path}, so past scrubs are forgotten: {error}"));
                }
            }
        }
        if let Some(id) = id.map(|id| id.to_string()).filter(|id| *id != facts.id) {
            facts = Facts { id, ..Facts::default() };
        }
        Self { path, facts: Mutex::new(facts), flaw }
    }

    /// Why the file was of no use, if there was one.
    pub fn flaw(&self) -> Option<&str> {
        self.flaw.as_deref()
    }

    pub fn facts(&self) -> Facts {
        self.facts.lock().clone()
    }

    /// Changes the facts, and saves them if that makes a difference.
    pub fn change<T>(&self, with: impl FnOnce(&mut Facts) -> T) -> T {
        let mut facts = self.facts.lock();
        let before = facts.clone();
        let outcome = with(&mut facts);
        if let Some(path) = self.path.as_ref().filter(|_| *facts != before)
            && let Err(error) = save(path, &facts)
        {
            tracing::warn!("cannot write {}, so a restart forgets the scrubs: {error}", path.display());
        }
        outcome
    }
}

impl Facts {
    /// A scrub has ended. `is_damaged` says whether the array has a member that needs another.
    pub fn end_scrub(&mut self, scrub: LastScrub, is_damaged: bool) {
        self.scrub_interval_from = Some(scrub.ended);
        self.last_scrub = Some(scrub);
        self.unfinished_scrub = None;
        self.needs_repair = is_damaged;
    }

    /// Another device has become the member called `name`, or the user has vouched for this one.
    pub fn forget_member(&mut self, name: &str) {
        self.returns.remove(name);
        self.bad_sectors.remove(name);
        self.barred.retain(|barred| barred != name);
    }
}

fn read(path: &Path) -> io::Result<Facts> {
    Ok(serde_json::from_reader(BufReader::new(File::open(path)?).take(MOST_BYTES))?)
}

fn save(path: &Path, facts: &Facts) -> io::Result<()> {
    let mut draft = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
    draft.write_all(&serde_json::to_vec_pretty(facts)?)?;
    draft.as_file().set_permissions(Permissions::from_mode(0o644))?;
    draft.as_file().sync_data()?;
    draft.persist(path).map(drop).map_err(|failure| failure.error)
}
