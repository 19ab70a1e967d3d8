//! What an array reports about itself. Taking a [`Status`] touches no disk.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize, Serializer};
use spindown_policies::{Joules, Role, WakeCause};

use crate::{ArrayId, Job};

/// Whether an array is whole, redundant and answering.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
#[serde(rename_all = "lowercase")]
pub enum Health {
    /// Every member is current.
    #[default]
    Ok,
    /// A member has failed or is widely damaged, and the others cover for it.
    Degraded,
    /// A new member is being filled.
    Rebuilding,
    /// More members are gone than the array survives, or it can no longer be written.
    Failed,
    /// Some blocks are lost, until they are overwritten or discarded.
    Damaged,
    /// Members that the array cannot do without are past their deadline, and requests wait for them.
    Stalled,
}

impl Health {
    /// Its name in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Degraded => "degraded",
            Self::Rebuilding => "rebuilding",
            Self::Failed => "failed",
            Self::Damaged => "damaged",
            Self::Stalled => "stalled",
        }
    }
}

/// An array at one moment. Counts run from when it was opened.
///
/// It can be serialised. Fields keep their names, but for `uptime_seconds` and `modelled_joules`, and the
/// lists of counts become maps.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// Its identity.
    pub id: ArrayId,
    /// The version of its format.
    pub format: u32,
    /// Whether it is whole, redundant and answering.
    pub health: Health,
    /// How much of the volume is known to be unreadable. [`Volume::lost`](crate::Volume::lost) says where.
    pub lost_bytes: u64,
    /// Whether all of that has been checked. If not, some may be readable, which a job finds out.
    pub lost_is_exact: bool,
    /// The parts of the volume that may lack their last writes, since this opening has done without those.
    pub out_of_date: Vec<Range<u64>>,
    /// Whether it was opened [only to be read](crate::OpenOptions::read_only).
    pub read_only: bool,
    /// Why it takes no more writes, if it has halted.
    pub halted: Option<String>,
    /// The size of the volume.
    pub capacity_bytes: u64,
    /// How much of it parity and checksums cover. That is less only while plain disks are being folded in.
    pub protected_bytes: u64,
    /// The policy's name. Empty if the array is not open.
    pub policy: String,
    /// The time since it was opened.
    #[serde(rename = "uptime_seconds", serialize_with = "seconds")]
    pub uptime: Duration,
    /// Whether it had been closed cleanly, and so needed no recovery.
    pub was_clean: bool,
    /// The log.
    pub log: LogStatus,
    /// The bytes that lie on one disk before the next disk's turn, in the first group. 4096 if that is not striped.
    pub chunk_bytes: u64,
    /// The bytes of data in one turn of all its disks.
    pub stripe_bytes: u64,
    /// The flash cache.
    pub flash_cache: FlashCacheStatus,
    /// What it has done.
    pub counters: Counters,
    /// The policy's own counters.
    #[serde(serialize_with = "by_name")]
    pub policy_counters: Vec<(&'static str, u64)>,
    /// Its members: the groups' disks in order, then flash, then NVRAM.
    pub disks: Vec<DiskStatus>,
    /// The scrubs, rebuilds and copies that are under way.
    pub jobs: Vec<Job>,
}

impl Status {
    /// The modelled energy of the devices that the policy uses.
    pub fn joules(&self) -> Joules {
        self.disks.iter().filter(|disk| disk.in_use).map(|disk| disk.joules).sum()
    }
}

/// The log at one moment.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct LogStatus {
    /// Where it lives and what it survives, in words.
    pub place: String,
    /// The bytes that it can hold.
    pub capacity_bytes: u64,
    /// The bytes in it that have yet to go home.
    pub live_bytes: u64,
    /// The share of its room that is taken, from 0 to 1.
    pub fill: f64,
}

/// What an array has done since it was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Counters {
    /// Reads answered.
    pub reads: u64,
    /// Writes answered.
    pub writes: u64,
    /// Bytes read.
    pub read_bytes: u64,
    /// Bytes written.
    pub written_bytes: u64,
    /// Those of the written bytes that skipped the log.
    pub streamed_bytes: u64,
    /// Requests that a wake made wait a second or more.
    pub stalled_requests: u64,
    /// Unbroken periods in which some request was stalled.
    pub waits: u64,
    /// Requests that failed.
    pub failed_requests: u64,
    /// Blocks that a request read from RAM.
    pub cache_hits: u64,
    /// Blocks that a request read from elsewhere.
    pub cache_misses: u64,
    /// Those of the misses that the flash cache served.
    pub flash_hits: u64,
    /// Bytes copied to flash ahead of any request.
    pub prefetched_bytes: u64,
    /// Blocks computed from the rest of their stripe.
    pub reconstructed_blocks: u64,
    /// Blocks of data or metadata that were found damaged, and rewritten.
    pub repaired_blocks: u64,
    /// Times that a block was found damaged beyond repair.
    pub lost_blocks: u64,
    /// Times that the policy panicked, and `always-on` took its place.
    pub policy_failures: u64,
}

/// A disk that keeps its own filesystem.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct PlainStatus {
    /// Its number for life, for [`Request::Disk`](crate::Request::Disk).
    pub number: u16,
    /// What it is served as, such as `disk1`.
    pub export: String,
    /// Its bytes in the volume. They move when an earlier disk leaves.
    pub volume: std::ops::Range<u64>,
    /// It is not what the array left it as, and takes no request until it is resynced or replaced.
    pub changed_outside: bool,
    /// Parity no longer covers it, and it takes no request.
    pub released: bool,
    /// It has every write that has been made to it, so it could be mounted without the array.
    pub stands_alone: bool,
}

/// How the room of the flash cache is taken.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct FlashCacheStatus {
    /// Its size, or 0 if it is not in use.
    pub capacity_bytes: u64,
    /// What has been read, read ahead or written.
    pub data_bytes: u64,
    /// A filesystem's metadata, which may take a quarter.
    pub metadata_bytes: u64,
    /// What is pinned, which may take half.
    pub pinned_bytes: u64,
}

/// One member at one moment.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct DiskStatus {
    /// Its path as listed, or a made-up name if it is simulated.
    pub name: String,
    /// What it is for.
    #[serde(serialize_with = "role")]
    pub role: Role,
    /// Whether it is a group's disk that holds only parity, as the last of a `span` do.
    pub is_parity: bool,
    /// What is particular to a plain data disk.
    pub plain: Option<PlainStatus>,
    /// The name of its disk model.
    pub model: String,
    /// The energy that it would have used for the same work if it never rested, by its model. Flash has none, since
    /// an array that never sleeps needs no flash.
    pub always_on_joules: f64,
    /// `Degraded` means that it is widely damaged, and that a scrub has yet to repair it.
    pub health: Health,
    /// Why it has failed, or is degraded.
    pub problem: Option<String>,
    /// Whether the array counted on it at the last close, and nothing was at its path.
    pub absent: bool,
    /// It changes when another device takes its place.
    #[doc(hidden)]
    #[serde(skip)]
    pub incarnation: u64,
    /// The share of a rebuild that is done, from 0 to 1.
    pub rebuilt: Option<f64>,
    /// `active`, `idle`, a mode's name, `enter:MODE` or `wake:MODE`.
    pub power: String,
    /// Why it is spinning, if it could be spun down.
    pub kept_up: Option<String>,
    /// What the drive last said of its own health. It is asked only while it is awake anyway.
    pub smart: Option<Smart>,
    /// Whether the policy uses it, and so pays for it.
    pub in_use: bool,
    /// Its modelled energy.
    #[serde(rename = "modelled_joules", serialize_with = "joules")]
    pub joules: Joules,
    /// Read operations that it served.
    pub reads: u64,
    /// Write operations that it served.
    pub writes: u64,
    /// Flushes that it served.
    pub flushes: u64,
    /// The bytes that were read from it, for any purpose.
    pub bytes_read: u64,
    /// The bytes that were written to it, for any purpose.
    pub bytes_written: u64,
    /// Operations that it failed.
    pub errors: u64,
    /// Wakes from standby.
    pub spin_ups: u64,
    /// Wakes from `idle_b` or deeper.
    pub unloads: u64,
    /// The most spin-ups in any 24 hours.
    pub max_spin_ups_24h: u64,
    /// Its wakes from any mode, by cause.
    #[serde(serialize_with = "by_cause")]
    pub wakes: Vec<(WakeCause, u64)>,
}

/// What a drive says of its own health.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Smart {
    /// Whether it expects to fail.
    pub failing: Option<bool>,
    /// Its temperature.
    pub celsius: Option<u8>,
    /// The sectors that it has remapped, or cannot read.
    pub bad_sectors: Option<u64>,
}

/// What a scrub found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ScrubReport {
    /// Blocks of data and parity that were read. Space that was never written is not.
    pub checked_blocks: u64,
    /// Blocks of data or metadata that were rewritten.
    pub repaired_blocks: u64,
    /// Blocks that are damaged beyond repair.
    pub lost_blocks: u64,
    /// Stripes whose blocks all passed their checksums and yet disagreed. Where the redundancy could not
    /// show which block was wrong, the parity was rewritten.
    pub mismatched_stripes: u64,
}

fn seconds<S: Serializer>(time: &Duration, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_f64(time.as_secs_f64())
}

fn joules<S: Serializer>(joules: &Joules, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_f64(joules.0)
}

fn role<S: Serializer>(role: &Role, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(role.name())
}

fn by_name<S: Serializer>(counts: &[(&'static str, u64)], out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(counts.iter().copied())
}

fn by_cause<S: Serializer>(counts: &[(WakeCause, u64)], out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(counts.iter().map(|(cause, count)| (cause.name(), count)))
}
