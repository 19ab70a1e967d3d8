//! An array's status and a scrub's findings, as the control socket carries them.
//!
//! Serialised, they are what the `spindown` command prints as JSON.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use spindown::{DiskStatus, Health, Occupied, PlainStatus, ScrubReport, Smart, Status, Unused};

use crate::history::Facts;

/// An array at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StatusDocument {
    /// Its identity.
    #[serde(default)]
    pub id: String,
    /// The version of its format.
    #[serde(default)]
    pub format: u32,
    /// `ok`, `degraded`, `rebuilding`, `damaged`, `stalled` or `failed`.
    pub health: String,
    /// How much of the volume is known to be unreadable.
    #[serde(default)]
    pub lost_bytes: u64,
    /// As [`Status::lost_is_exact`].
    #[serde(default)]
    pub lost_is_exact: bool,
    /// As [`Status::out_of_date`].
    #[serde(default)]
    pub out_of_date: Vec<ByteRange>,
    /// Whether it is served only to be read.
    #[serde(default)]
    pub read_only: bool,
    /// Why it takes no more writes, if it has halted.
    pub halted: Option<String>,
    /// The size of the volume.
    pub capacity_bytes: u64,
    /// As [`Status::protected_bytes`].
    #[serde(default)]
    pub protected_bytes: u64,
    /// Whether a server has the array open.
    pub serving: bool,
    /// Whether its last close was clean, so that an open needs no recovery.
    pub closed_cleanly: bool,
    /// The log.
    pub log: Log,
    /// What the server has done. Without a server there are no counts.
    #[serde(flatten)]
    pub activity: Option<Activity>,
    /// Its members: the groups' disks in order, then flash, then NVRAM.
    pub disks: Vec<Disk>,
    /// The paths of its spares.
    #[serde(default)]
    pub spares: Vec<String>,
    /// The kernel block devices that a server exports it as.
    #[serde(default)]
    pub block_devices: Vec<PathBuf>,
    /// The long work that is under way.
    #[serde(default)]
    pub jobs: Vec<Job>,
    /// The last scrub that came to its end, if one is on record.
    pub last_scrub: Option<LastScrub>,
}

/// A part of the volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ByteRange {
    /// Where it starts.
    pub offset: u64,
    /// Its bytes.
    pub length: u64,
}

impl ByteRange {
    /// What is said of a range in [`StatusDocument::out_of_date`].
    pub fn doubt_in_words(&self) -> String {
        format!("{} bytes at offset {} may lack their last writes", self.length, self.offset)
    }
}

/// What is said of [`StatusDocument::lost_bytes`], if there are any.
pub fn lost_in_words(lost_bytes: u64) -> Option<String> {
    (lost_bytes > 0).then(|| format!("{lost_bytes} bytes are lost, and `spindown lost` lists them"))
}

impl From<Range<u64>> for ByteRange {
    fn from(range: Range<u64>) -> Self {
        Self { offset: range.start, length: range.end - range.start }
    }
}

/// What a growth would come to.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct GrowthPlan {
    /// The size of the volume now.
    pub capacity_before_bytes: u64,
    /// Its size afterwards.
    pub capacity_bytes: u64,
    /// The room for the log afterwards.
    pub log_bytes: u64,
    /// The devices of which a good part would hold neither data nor parity.
    pub unused: Vec<Unused>,
    /// The new devices that hold something, which only a forced growth destroys.
    pub occupied: Vec<Occupied>,
}

/// A scrub, rebuild, catch-up or copy at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Job {
    /// Its number, while this server runs.
    pub id: u64,
    /// As [`JobKind::name`](spindown::JobKind::name).
    pub kind: String,
    /// The member that it fills or copies.
    pub member: Option<String>,
    /// The share of its work that is done, from 0 to 1.
    pub done: f64,
    /// How much longer it must run at its pace so far.
    pub remaining_seconds: Option<f64>,
    /// Whether it waits to be resumed.
    pub paused: bool,
}

/// A scrub that has ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LastScrub {
    /// When, in seconds since 1970.
    pub ended: u64,
    /// What it found.
    #[serde(flatten)]
    pub found: ScrubDocument,
}

/// The log at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Log {
    /// Where it lives and what it survives, in words.
    pub place: String,
    /// The bytes that it can hold.
    pub capacity_bytes: u64,
    /// The bytes in it that have yet to go home.
    pub live_bytes: u64,
    /// The share of its room that is taken, from 0 to 1.
    pub fill: f64,
}

/// What a server has done since it opened the array.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Activity {
    /// The policy's name.
    pub policy: String,
    /// The time since the array was opened.
    pub uptime_seconds: f64,
    /// Reads answered.
    pub reads: u64,
    /// Writes answered.
    pub writes: u64,
    /// Bytes read.
    pub read_bytes: u64,
    /// Bytes written.
    pub written_bytes: u64,
    /// Those of the written bytes that skipped the log.
    #[serde(default)]
    pub streamed_bytes: u64,
    /// Requests that a wake made wait a second or more.
    pub stalled_requests: u64,
    /// Unbroken periods in which some request was stalled.
    #[serde(default)]
    pub waits: u64,
    /// The size of the flash cache, or 0 if it is not in use.
    #[serde(default)]
    pub flash_cache_bytes: u64,
    /// What is pinned in it.
    #[serde(default)]
    pub pinned_bytes: u64,
    /// The filesystem's metadata in it.
    #[serde(default)]
    pub metadata_bytes: u64,
    /// Requests that failed.
    pub failed_requests: u64,
    /// Blocks that a request read from RAM.
    pub cache_hits: u64,
    /// Blocks that a request read from elsewhere.
    pub cache_misses: u64,
    /// Blocks that were found damaged, and rewritten.
    pub repaired_blocks: u64,
    /// Blocks that have been found damaged beyond repair.
    pub lost_blocks: u64,
    /// Energy by the disk models, not by a meter.
    pub modelled_joules: f64,
    /// The policy's own counters.
    pub policy_counters: BTreeMap<String, u64>,
}

/// One member at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Disk {
    /// Its path as the array file lists it.
    pub name: String,
    /// `data`, `parity`, `flash` or `nvram`. Only a disk that holds no data is `parity`.
    pub role: String,
    /// The name of its disk model.
    pub model: String,
    /// `failed`, `rebuilding` or `degraded`, and otherwise as `power`.
    pub state: String,
    /// `ok`, `degraded`, `rebuilding` or `failed`.
    pub health: String,
    /// As [`DiskStatus::power`], or `unknown`.
    pub power: String,
    /// Why it has failed, or is degraded.
    pub problem: Option<String>,
    /// Why it is spinning, if it could be spun down.
    pub kept_up: Option<String>,
    /// What the drive last said of its own health.
    pub smart: Option<Smart>,
    /// The share of a rebuild that is done, from 0 to 1.
    pub rebuilt: Option<f64>,
    /// Read operations that it served.
    pub reads: u64,
    /// Write operations that it served.
    pub writes: u64,
    /// The bytes that were read from it, for any purpose.
    #[serde(default)]
    pub bytes_read: u64,
    /// The bytes that were written to it, for any purpose.
    #[serde(default)]
    pub bytes_written: u64,
    /// Operations that it failed.
    pub errors: u64,
    /// Wakes from standby.
    pub spin_ups: u64,
    /// The most spin-ups in any 24 hours.
    pub max_spin_ups_24h: u64,
    /// Wakes from `idle_b` or deeper.
    pub unloads: u64,
    /// Its wakes from any mode, by cause.
    pub wakes: BTreeMap<String, u64>,
    /// Present for a data disk that keeps its own filesystem.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub plain: Option<Plain>,
}

/// A plain data disk at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Plain {
    /// What the engine says of it.
    #[serde(flatten)]
    pub status: PlainStatus,
    /// The kernel block device that a server exports it as.
    pub device: Option<PathBuf>,
}

impl Disk {
    /// What its owner is told if it has been changed outside the array.
    pub fn change_in_words(&self) -> Option<String> {
        self.plain.as_ref().filter(|plain| plain.status.changed_outside).map(|plain| {
            format!(
                "it has been changed outside the array, so {} is not served and nothing is written to it. \
                 `spindown resync` takes it as it is, and `spindown replace --force` onto itself undoes the change",
                plain.status.export
            )
        })
    }
}

impl From<&DiskStatus> for Disk {
    fn from(disk: &DiskStatus) -> Self {
        let power = if disk.power.is_empty() { "unknown" } else { &disk.power };
        Self {
            name: disk.name.clone(),
            role: if disk.is_parity { "parity" } else { disk.role.name() }.to_owned(),
            model: disk.model.clone(),
            state: if disk.health == Health::Ok { power } else { disk.health.name() }.to_owned(),
            health: disk.health.name().to_owned(),
            power: power.to_owned(),
            problem: disk.problem.clone(),
            kept_up: disk.kept_up.clone(),
            plain: disk.plain.clone().map(|status| Plain { status, device: None }),
            smart: disk.smart,
            rebuilt: disk.rebuilt,
            reads: disk.reads,
            writes: disk.writes,
            bytes_read: disk.bytes_read,
            bytes_written: disk.bytes_written,
            errors: disk.errors,
            spin_ups: disk.spin_ups,
            max_spin_ups_24h: disk.max_spin_ups_24h,
            unloads: disk.unloads,
            wakes: disk.wakes.iter().map(|&(cause, count)| (cause.name().to_owned(), count)).collect(),
        }
    }
}

impl StatusDocument {
    /// Its plain data disks, if it has any.
    pub fn plain_disks(&self) -> impl Iterator<Item = &Plain> {
        self.disks.iter().filter_map(|disk| disk.plain.as_ref())
    }

    /// The array has since been closed cleanly.
    pub(crate) fn note_disks_whole(&mut self) {
        for Disk { plain, health, .. } in &mut self.disks {
            plain.iter_mut().for_each(|plain| plain.status.stands_alone = health == Health::Ok.name());
        }
    }

    /// What keeps the array from being whole, redundant and answering, with a clean last scrub. Each is a sentence.
    pub fn troubles(&self) -> Vec<String> {
        let mut troubles =
            Vec::from_iter(self.halted.iter().map(|reason| format!("the array has halted: {reason}")));
        if self.health == Health::Stalled.name() {
            troubles.push("requests wait for members that do not answer".to_owned());
        }
        troubles.extend(lost_in_words(self.lost_bytes));
        if self.read_only {
            troubles.push("it is served read-only".to_owned());
        }
        for disk in self.disks.iter().filter(|disk| disk.health != Health::Ok.name()) {
            troubles.push(format!(
                "{}: {}",
                disk.name,
                disk.change_in_words().or(disk.problem.clone()).as_deref().unwrap_or("it is being rebuilt")
            ));
        }
        let released = self.disks.iter().filter(|it| it.plain.as_ref().is_some_and(|it| it.status.released));
        troubles.extend(
            released.map(|disk| format!("{}: it is released, and `spindown remove` lets it go", disk.name)),
        );
        let kept = self.plain_disks().map(|it| &it.status).filter(|it| !it.released);
        let bytes: u64 = kept.map(|it| it.volume.end - it.volume.start).sum();
        if self.protected_bytes < bytes {
            troubles.push(format!(
                "parity covers only {}% of the disks so far",
                100 * self.protected_bytes / bytes
            ));
        }
        if troubles.is_empty() && self.health != Health::Ok.name() {
            troubles.push("widespread damage was found, and no scrub has passed since".to_owned());
        }
        if let Some(last) = self.last_scrub.as_ref().filter(|last| last.found.mismatched_stripes > 0) {
            troubles.push(format!("the last scrub {}", last.found));
        }
        troubles
    }

    pub(crate) fn new(status: &Status, serving: bool, facts: &Facts, spares: &[PathBuf]) -> Self {
        let job = |job: &spindown::Job| Job {
            id: job.id,
            kind: job.kind.name().to_owned(),
            member: job.disk.map(|disk| status.disks[disk].name.clone()),
            done: job.done,
            remaining_seconds: job.remaining.map(|time| time.as_secs_f64()),
            paused: job.paused,
        };
        let health =
            if status.health == Health::Ok && facts.needs_repair { Health::Degraded } else { status.health };
        let Status { counters, log, .. } = status;
        let activity = serving.then(|| Activity {
            policy: status.policy.clone(),
            uptime_seconds: status.uptime.as_secs_f64(),
            reads: counters.reads,
            writes: counters.writes,
            read_bytes: counters.read_bytes,
            written_bytes: counters.written_bytes,
            streamed_bytes: counters.streamed_bytes,
            stalled_requests: counters.stalled_requests,
            waits: counters.waits,
            flash_cache_bytes: status.flash_cache.capacity_bytes,
            pinned_bytes: status.flash_cache.pinned_bytes,
            metadata_bytes: status.flash_cache.metadata_bytes,
            failed_requests: counters.failed_requests,
            cache_hits: counters.cache_hits,
            cache_misses: counters.cache_misses,
            repaired_blocks: counters.repaired_blocks,
            lost_blocks: counters.lost_blocks,
            modelled_joules: status.joules().0,
            policy_counters: status.policy_counters.iter().map(|&(name, n)| (name.to_owned(), n)).collect(),
        });
        Self {
            id: status.id.to_string(),
            format: status.format,
            health: health.name().to_owned(),
            lost_bytes: status.lost_bytes,
            lost_is_exact: status.lost_is_exact,
            out_of_date: status.out_of_date.iter().cloned().map(ByteRange::from).collect(),
            read_only: status.read_only,
            halted: status.halted.clone(),
            block_devices: Vec::new(),
            spares: spares.iter().map(|path| path.display().to_string()).collect(),
            jobs: status.jobs.iter().map(job).collect(),
            last_scrub: facts.last_scrub.clone(),
            capacity_bytes: status.capacity_bytes,
            protected_bytes: status.protected_bytes,
            serving,
            closed_cleanly: status.was_clean,
            log: Log {
                place: log.place.clone(),
                capacity_bytes: log.capacity_bytes,
                live_bytes: log.live_bytes,
                fill: log.fill,
            },
            activity,
            disks: status.disks.iter().map(Disk::from).collect(),
        }
    }
}

/// What a scrub found.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ScrubDocument {
    /// Blocks of data and parity that were read.
    pub checked_blocks: u64,
    /// Blocks of data or metadata that were rewritten.
    pub repaired_blocks: u64,
    /// Blocks that are damaged beyond repair.
    pub lost_blocks: u64,
    /// Stripes whose blocks all passed their checksums and yet disagreed.
    pub mismatched_stripes: u64,
    /// The members that had failed or were being rebuilt, and so could not be checked.
    #[serde(default)]
    pub unchecked_members: Vec<String>,
}

impl ScrubDocument {
    /// Whether all that it checked was sound, or was repaired for certain.
    pub fn is_clean(&self) -> bool {
        self.lost_blocks == 0 && self.mismatched_stripes == 0
    }
}

impl fmt::Display for ScrubDocument {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { checked_blocks, repaired_blocks, lost_blocks, mismatched_stripes, unchecked_members } =
            self;
        write!(f, "checked {checked_blocks} blocks: {repaired_blocks} repaired, {lost_blocks} lost, ")?;
        write!(f, "{mismatched_stripes} stripes whose parity disagreed")?;
        if !unchecked_members.is_empty() {
            write!(f, "; the array is not whole, and {} could not be checked", unchecked_members.join(", "))?;
        }
        Ok(())
    }
}

impl From<ScrubReport> for ScrubDocument {
    fn from(report: ScrubReport) -> Self {
        let ScrubReport { checked_blocks, repaired_blocks, lost_blocks, mismatched_stripes, .. } = report;
        Self {
            checked_blocks,
            repaired_blocks,
            lost_blocks,
            mismatched_stripes,
            unchecked_members: Vec::new(),
        }
    }
}
