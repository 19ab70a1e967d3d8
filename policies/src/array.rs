//! What a policy is told about its array when it is built.

use std::ops::Range;

use crate::{DailyHours, DiskId, DiskModel, DiskSet};

/// How a group spreads data over its disks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Layout {
    /// Disks end to end, with no redundancy.
    #[default]
    Jbod,
    /// Striped, with no redundancy.
    Raid0,
    /// Every disk holds everything.
    Raid1,
    /// Striped over sets of adjacent mirrors.
    Raid10,
    /// Striped with one rotating parity, left-symmetric.
    Raid5,
    /// Striped with two rotating parities.
    Raid6,
    /// Striped with any number of rotating parities.
    Erasure,
    /// Data disks end to end, followed by dedicated parity disks.
    Span,
}

impl Layout {
    /// Every layout.
    pub const ALL: &[Self] = &[
        Self::Jbod,
        Self::Raid0,
        Self::Raid1,
        Self::Raid10,
        Self::Raid5,
        Self::Raid6,
        Self::Erasure,
        Self::Span,
    ];

    /// Its name in an array file.
    pub fn name(self) -> &'static str {
        match self {
            Self::Jbod => "jbod",
            Self::Raid0 => "raid0",
            Self::Raid1 => "raid1",
            Self::Raid10 => "raid10",
            Self::Raid5 => "raid5",
            Self::Raid6 => "raid6",
            Self::Erasure => "erasure",
            Self::Span => "span",
        }
    }

    pub(crate) fn is_mirrored(self) -> bool {
        matches!(self, Self::Raid1 | Self::Raid10)
    }
}

/// What a member is for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// A disk of a group.
    #[default]
    Data,
    /// A device for the log and the read cache.
    Flash,
    /// Non-volatile memory for the log.
    Nvram,
}

impl Role {
    /// Its name in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Data => "data",
            Self::Flash => "flash",
            Self::Nvram => "nvram",
        }
    }
}

/// One member.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct DiskInfo {
    /// Its name in reports.
    pub name: String,
    /// What it is for.
    pub role: Role,
    /// Its power and timing.
    pub model: DiskModel,
}

/// Disks whose blocks protect each other: a parity group, one set of mirrors, or a lone disk.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SetInfo {
    /// Its members.
    pub disks: DiskSet,
    /// How many of them it can lose, or leave asleep and still be read.
    pub redundancy: usize,
    /// Its position in [`ArrayInfo::groups`].
    pub group: usize,
}

/// One group.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct GroupInfo {
    /// How it spreads data.
    pub layout: Layout,
    /// Its members.
    pub disks: DiskSet,
    /// The disks awake in each gear, ascending and ending with all of them. Empty without gears.
    pub gears: Vec<usize>,
    /// The bytes that lie on one disk before the next disk's turn.
    pub chunk_bytes: u64,
}

/// A part of the volume that lies on one disk, or is striped over several.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ExtentInfo {
    /// Its bytes of the volume.
    pub volume: Range<u64>,
    /// The disks that hold its data.
    pub disks: DiskSet,
    /// Its position in [`ArrayInfo::groups`].
    pub group: usize,
}

/// The bounds that the user sets on saving.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Limits {
    /// Wakes from standby for each disk in any 24 hours. The engine enforces it.
    pub spin_ups_per_day: u32,
    /// Wakes from `idle_b` or deeper for each disk in any 24 hours. The engine enforces it.
    pub unloads_per_day: u32,
    /// The share of requests that `auto` may stall. At 1 it does not bind.
    pub stall_share: f64,
    /// The waits that `auto` may cause in any 24 hours. A wait is one unbroken period in which some request is stalled.
    pub waits_per_day: Option<u32>,
    /// With `waits_per_day`: `auto` keeps the disks ready while a client is reading steadily.
    pub protect_streams: bool,
    /// The hours of local time in which `auto` keeps the disks ready.
    pub ready_hours: Option<DailyHours>,
    /// The bytes that `auto` may read ahead into flash in any 24 hours. Without it, the size of the flash cache.
    pub read_ahead_per_day: Option<u64>,
    /// How many disks may be waking at once.
    pub parallel_wakes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            spin_ups_per_day: 24,
            unloads_per_day: 300,
            stall_share: 0.01,
            waits_per_day: None,
            protect_streams: true,
            ready_hours: None,
            read_ahead_per_day: None,
            parallel_wakes: 8,
        }
    }
}

/// The array that a policy runs.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ArrayInfo {
    /// Every member, by [`DiskId`].
    pub disks: Vec<DiskInfo>,
    /// The redundancy sets, in disk order.
    pub sets: Vec<SetInfo>,
    /// The groups, in volume order.
    pub groups: Vec<GroupInfo>,
    /// The volume, from its start.
    pub extents: Vec<ExtentInfo>,
    /// The blocks that the RAM cache holds. `usize::MAX` is unlimited.
    pub cache_blocks: usize,
    /// The bytes of flash that can serve as a read cache.
    pub flash_cache_bytes: u64,
    /// The size of the NVRAM, or 0.
    pub nvram_bytes: u64,
    /// The user's bounds.
    pub limits: Limits,
}

impl ArrayInfo {
    /// The members that have `role`.
    pub fn with_role(&self, role: Role) -> DiskSet {
        (0..self.disks.len()).filter(|&index| self.disks[index].role == role).map(DiskId::new).collect()
    }

    /// The disks of all groups.
    pub fn data_disks(&self) -> DiskSet {
        self.with_role(Role::Data)
    }

    /// The model of `disk`.
    pub fn model(&self, disk: DiskId) -> &DiskModel {
        &self.disks[disk.index()].model
    }

    /// The redundancy set of a group's disk.
    pub fn set_of(&self, disk: DiskId) -> Option<&SetInfo> {
        self.sets.iter().find(|set| set.disks.contains(disk))
    }

    /// The size of the volume.
    pub fn capacity_bytes(&self) -> u64 {
        self.extents.last().map_or(0, |extent| extent.volume.end)
    }

    /// The parts of the volume that lie on the group at this position, in order.
    pub fn extents_of(&self, group: usize) -> impl Iterator<Item = Range<u64>> {
        self.extents.iter().filter(move |extent| extent.group == group).map(|extent| extent.volume.clone())
    }
}

/// The one of `extents` that has this offset of the volume.
pub(crate) fn extent_at(extents: &[ExtentInfo], offset: u64) -> Option<&ExtentInfo> {
    extents.get(extents.partition_point(|extent| extent.volume.end <= offset))
}
