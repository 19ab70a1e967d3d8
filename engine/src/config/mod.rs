//! The description of an array: its members, its layout and how it is run.

mod array_file;
mod draft;
mod edit;
mod models;
mod origin;
mod overrides;
mod save;
mod validate;
mod watch;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use spindown_policies::{ArrayInfo, DiskModel, DiskSet, Layout, Limits, LogPlace, Params};

use crate::ArrayId;
pub use array_file::ParseOptions;
pub use draft::AddAs;
#[doc(hidden)]
pub use draft::Draft;
pub use models::{model, model_to_toml};
use origin::Origin;
pub use spindown_text::FileError as ConfigError;
pub use watch::{AlertConfig, DailyHours, ScrubConfig};

/// An array, built in code or loaded from an array file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ArrayConfig {
    /// The identity that the array got when it was created. With it, members of another array are never taken
    /// for this one's, however many they are.
    pub id: Option<ArrayId>,
    /// The name of the policy.
    pub policy: String,
    /// Each policy's own parameters, by the policy's name.
    pub policy_params: BTreeMap<String, Params>,
    /// RAM for data blocks. 0 turns the cache off and `u64::MAX` is unlimited.
    pub cache_bytes: u64,
    /// RAM for the disks' checksums, of which each MiB covers a GiB of blocks. Those of the flash cache get as much again.
    pub checksum_cache_bytes: u64,
    /// The groups, which are joined end to end.
    pub groups: Vec<GroupConfig>,
    /// Devices for the log and the read cache.
    pub flash: Option<Devices>,
    /// Non-volatile memory for the log.
    pub nvram: Option<NvramConfig>,
    /// The log.
    pub log: LogConfig,
    /// The bounds on saving.
    pub limits: Limits,
    /// How the real driver does its I/O.
    pub io: IoConfig,
    /// Blank devices, with which a server replaces members that fail.
    pub spares: Option<Devices>,
    /// When a server scrubs.
    pub scrub: ScrubConfig,
    /// How a server calls for attention.
    pub alerts: AlertConfig,
    origin: Origin,
}

/// Devices of one model.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Devices {
    /// Where they are.
    pub members: Members,
    /// The size of each, for files and simulated disks. Block devices know their own.
    pub disk_bytes: Option<u64>,
    /// A size for each, in their order, if they differ. `disk_bytes` is then unset.
    pub disk_sizes: Vec<u64>,
    /// Their power and timing.
    pub model: DiskModel,
    /// How they are put to sleep.
    pub power: PowerConfig,
}

/// Where devices are.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Members {
    /// Files or block devices. Once created they are known by identity, so their order is free.
    Paths(Vec<PathBuf>),
    /// This many simulated disks.
    Count(usize),
}

/// Disks under one layout.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GroupConfig {
    /// How data is spread over them.
    pub layout: Layout,
    /// The disks.
    pub devices: Devices,
    /// The bytes that lie on one disk before the next disk's turn.
    pub chunk_bytes: u64,
    /// The number of parities of `erasure` (2 if unset) and `span` (1 if unset).
    pub parity: Option<usize>,
    /// The number of copies of `raid10` (2 if unset).
    pub copies: Option<usize>,
    /// The disks awake in each gear, ascending and ending with all of them. Empty without gears.
    pub gears: Vec<usize>,
    /// The disks of this `span` keep their own filesystems, and hold nothing of the array's.
    pub plain: bool,
}

/// A memory-mapped file that is trusted not to fail.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NvramConfig {
    /// The file.
    pub path: PathBuf,
    /// Its size.
    pub bytes: u64,
}

/// The log's size and redundancy.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct LogConfig {
    /// The usable bytes, set at creation and when the flash changes. The default suits the devices' size.
    pub bytes: Option<u64>,
    /// The number of parities when it is coded across disks. The default is the groups' own, but at
    /// least 2 across three or more disks of several sets.
    pub parity: Option<usize>,
    /// Accepts a log that survives only this many device losses, though the groups survive more.
    pub survives_only: Option<usize>,
    /// Sends large writes through the log too. That is slower, and no safer.
    pub every_write: bool,
}

impl LogConfig {
    /// Why the size that this gives has no effect on a log of `present_bytes`, if it is another.
    pub(crate) fn unused_size(&self, present_bytes: u64) -> Option<String> {
        self.bytes.filter(|&bytes| bytes != present_bytes).map(|_| {
            format!("the log keeps its {present_bytes} bytes; its size is set only at creation, and when the flash changes")
        })
    }

    /// The device losses that a log in `place` must survive.
    pub(crate) fn losses(&self, array: &ArrayInfo, place: LogPlace) -> usize {
        let groups = array.sets.iter().map(|set| set.redundancy).max().unwrap_or(0);
        let accepted = if place == LogPlace::Unprotected { Some(0) } else { self.survives_only };
        accepted.map_or(groups, |accepted| accepted.min(groups))
    }

    /// The parities of a log that is coded across `disks`. Several sets survive a loss in each, so with one
    /// parity the log would be the array's weakest part.
    pub(crate) fn parities(&self, array: &ArrayInfo, disks: DiskSet) -> usize {
        let losses = self.losses(array, LogPlace::Coded(disks));
        let sets = array.sets.iter().filter(|set| !(set.disks & disks).is_empty()).count();
        let default = if losses > 0 && sets > 1 && disks.len() > 2 { 2 } else { 0 };
        self.parity.unwrap_or(default).max(losses)
    }
}

/// How a disk is put to sleep.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum PowerMethod {
    /// Detect it for a block device; as `None` for a file.
    #[default]
    Auto,
    /// Track states only.
    None,
    /// Track states and impose the model's delays.
    Emulate,
    /// ATA pass-through, in its 16-byte form.
    Ata,
    /// ATA pass-through in the 12-byte form, for bridges that refuse the other.
    Ata12,
    /// SCSI power conditions, or stop and start.
    Scsi,
}

/// How disks are put to sleep and watched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PowerConfig {
    /// The commands to use.
    pub method: PowerMethod,
    /// Ask sleeping drives for their state now and then, to notice foreign wakes.
    pub poll: bool,
    /// Manage the whole disk even though the member is only a partition of it.
    pub whole_disk: bool,
    /// Take the modes and recovery times that a drive reports, where they differ from the model's.
    pub detect_modes: bool,
}

impl Default for PowerConfig {
    fn default() -> Self {
        Self { method: PowerMethod::Auto, poll: true, whole_disk: false, detect_modes: true }
    }
}

/// How the real driver does its I/O. Whatever the system refuses, it does without, and says why.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct IoConfig {
    /// Use io_uring, and not plain threads.
    pub io_uring: bool,
    /// Bypass the page cache with `O_DIRECT`.
    pub direct: bool,
    /// Let a kernel thread poll each submission queue.
    pub sqpoll: bool,
    /// A transfer on an awake device that takes longer than this has failed. Zero waits for ever.
    pub deadline: Duration,
    /// How long a server waits for a member that is missing: as it starts, and before it uses a spare.
    pub wait_for_members: Duration,
}

impl Default for IoConfig {
    fn default() -> Self {
        Self {
            io_uring: true,
            direct: true,
            sqpoll: false,
            deadline: Duration::from_secs(60),
            wait_for_members: Duration::from_secs(30),
        }
    }
}

impl ArrayConfig {
    /// The paths of its plain disks, the parities last. An ordinary array has none.
    pub fn plain_paths(&self) -> &[PathBuf] {
        match self.groups.first().filter(|group| group.plain).map(|group| &group.devices.members) {
            Some(Members::Paths(paths)) => paths,
            _ => &[],
        }
    }

    /// Those of them that keep what they hold.
    pub fn adopted_paths(&self) -> &[PathBuf] {
        let (paths, parities) = (self.plain_paths(), self.groups.first().map_or(0, |it| it.set_shape().1));
        &paths[..paths.len().saturating_sub(parities)]
    }

    fn spare_paths(&self) -> &[PathBuf] {
        match self.spares.as_ref().map(|spares| &spares.members) {
            Some(Members::Paths(paths)) => paths,
            _ => &[],
        }
    }

    /// An array of `groups` with the default policy, cache, log and limits.
    pub fn new(groups: Vec<GroupConfig>) -> Self {
        let mut limits = Limits::default();
        (limits.stall_share, limits.waits_per_day) = (1.0, Some(24));
        Self {
            id: None,
            policy: "auto".to_owned(),
            policy_params: BTreeMap::new(),
            cache_bytes: 256 << 20,
            checksum_cache_bytes: 24 << 20,
            groups,
            flash: None,
            nvram: None,
            log: LogConfig::default(),
            limits,
            io: IoConfig::default(),
            spares: None,
            scrub: ScrubConfig::default(),
            alerts: AlertConfig::default(),
            origin: Origin::default(),
        }
    }

    /// The files and block devices of all members.
    pub fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        let tables = self.groups.iter().map(|group| &group.devices).chain(&self.flash);
        let paths = tables.flat_map(|devices| match &devices.members {
            Members::Paths(paths) => paths.as_slice(),
            Members::Count(_) => &[],
        });
        paths.chain(self.nvram.iter().map(|nvram| &nvram.path))
    }

    /// What reports call the member at `path`: as the array file lists it, if it lies beside that.
    pub(crate) fn member_name(&self, path: &std::path::Path) -> String {
        let directory = self.file().and_then(|file| file.parent());
        directory
            .and_then(|directory| path.strip_prefix(directory).ok())
            .unwrap_or(path)
            .display()
            .to_string()
    }
}

impl Devices {
    /// Devices of `disk_bytes` each that behave as `model`.
    pub fn new(members: Members, disk_bytes: Option<u64>, model: DiskModel) -> Self {
        Self { members, disk_bytes, disk_sizes: Vec::new(), model, power: PowerConfig::default() }
    }

    pub(crate) fn no_flash() -> Self {
        Self::new(Members::Paths(Vec::new()), None, models::model("sata-ssd").expect("it is built in"))
    }

    /// The size that is given for the device at `index`.
    pub(crate) fn size_of(&self, index: usize) -> Option<u64> {
        self.disk_sizes.get(index).copied().or(self.disk_bytes)
    }

    /// Keeps the devices for which `kept` is true.
    pub(crate) fn retain(&mut self, kept: &[bool]) {
        let (mut for_paths, mut for_sizes) = (kept.iter(), kept.iter());
        match &mut self.members {
            Members::Paths(paths) => paths.retain(|_| for_paths.next() == Some(&true)),
            Members::Count(count) => *count = kept.iter().filter(|&&is_kept| is_kept).count(),
        }
        self.disk_sizes.retain(|_| for_sizes.next() == Some(&true));
    }

    /// How many there are.
    pub fn count(&self) -> usize {
        match &self.members {
            Members::Paths(paths) => paths.len(),
            Members::Count(count) => *count,
        }
    }
}

impl GroupConfig {
    /// `devices` under `layout`, in chunks of 64 KiB.
    pub fn new(layout: Layout, devices: Devices) -> Self {
        Self {
            layout,
            devices,
            chunk_bytes: 64 << 10,
            parity: None,
            copies: None,
            gears: Vec::new(),
            plain: false,
        }
    }

    /// The disks in each redundancy set, and how many of those can be lost.
    pub(crate) fn set_shape(&self) -> (usize, usize) {
        let disks = self.devices.count();
        match self.layout {
            Layout::Raid1 => (disks, disks.saturating_sub(1)),
            Layout::Raid10 => (self.copies.unwrap_or(2), self.copies.unwrap_or(2).saturating_sub(1)),
            Layout::Raid5 => (disks, 1),
            Layout::Raid6 => (disks, 2),
            Layout::Erasure => (disks, self.parity.unwrap_or(2)),
            Layout::Span => (disks, self.parity.unwrap_or(1)),
            _ => (1, 0),
        }
    }
}

impl NvramConfig {
    /// `bytes` of NVRAM at `path`.
    pub fn new(path: impl Into<PathBuf>, bytes: u64) -> Self {
        Self { path: path.into(), bytes }
    }
}
