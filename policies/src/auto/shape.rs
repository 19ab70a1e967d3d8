//! What `auto` makes of an array: its banks, and the place of its log.

use std::ops::Range;

use crate::array::extent_at;
use crate::{ArrayInfo, DiskId, DiskSet, ExtentInfo, Layout, LogPlace, Mechanics, Role};

/// Less NVRAM than this would have the disks woken too often, so it only gathers records for them.
const LEAST_NVRAM_LOG_BYTES: u64 = 32 << 20;

/// How reads get by without some of a bank's disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cover {
    /// They do not.
    None,
    /// By one disk of each set of mirrors.
    Mirrors,
    /// By reconstruction, for this many disks.
    Parity(usize),
    /// By the replicas of a lower gear.
    Gears,
    /// The disks hold only parity, so no read needs them.
    Unread,
}

/// Disks that reads need together: a striped or mirrored group, or one disk of a group that is not.
#[derive(Clone, Debug)]
pub(super) struct Shape {
    pub disks: DiskSet,
    pub group: usize,

    pub cover: Cover,
}

pub(super) fn banks(array: &ArrayInfo) -> Vec<Shape> {
    let mut banks = Vec::new();
    for (index, group) in array.groups.iter().enumerate() {
        let redundancy = array.sets.iter().find(|set| set.group == index).map_or(0, |set| set.redundancy);
        let bank = |disks, cover| Shape { disks, group: index, cover };
        let cover = match group.layout {
            Layout::Jbod | Layout::Span => {
                let data: DiskSet = group.disks.iter().take(group.disks.len() - redundancy).collect();
                banks.extend(data.iter().map(|disk| bank(DiskSet::only(disk), Cover::None)));
                banks.extend((redundancy > 0).then(|| bank(group.disks - data, Cover::Unread)));
                continue;
            }
            _ if group.gears.len() > 1 => Cover::Gears,
            _ if redundancy == 0 => Cover::None,
            Layout::Raid1 | Layout::Raid10 => Cover::Mirrors,
            _ => Cover::Parity(redundancy),
        };
        banks.push(bank(group.disks, cover));
    }
    banks
}

/// Which bank holds what.
pub(super) struct Places {
    extents: Vec<ExtentInfo>,
    /// For each member.
    banks: Vec<usize>,
}

impl Places {
    pub fn new(array: &ArrayInfo, banks: &[Shape]) -> Self {
        let bank_of = |disk| banks.iter().position(|bank| bank.disks.contains(disk)).unwrap_or(0);
        Self {
            extents: array.extents.clone(),
            banks: (0..array.disks.len()).map(DiskId::new).map(bank_of).collect(),
        }
    }

    fn find(&self, offset: u64) -> Option<&ExtentInfo> {
        extent_at(&self.extents, offset).or(self.extents.last())
    }

    pub fn bank_of(&self, disk: DiskId) -> usize {
        self.banks[disk.index()]
    }

    pub fn bank_at(&self, offset: u64) -> usize {
        self.find(offset).and_then(|extent| extent.disks.first()).map_or(0, |disk| self.bank_of(disk))
    }

    /// The extent around this offset of the volume.
    pub fn extent_at(&self, offset: u64) -> Range<u64> {
        self.find(offset).map_or(0..0, |extent| extent.volume.clone())
    }
}

/// The flash devices, unless one of them spins: that would draw what it lets another disk save.
pub(super) fn solid_flash(array: &ArrayInfo) -> DiskSet {
    let flash = array.with_role(Role::Flash);
    let is_solid = flash.iter().all(|disk| matches!(array.model(disk).mechanics, Mechanics::Solid { .. }));
    if is_solid { flash } else { DiskSet::EMPTY }
}

/// Where the log lives, and which disks that keeps busy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct LogPlan {
    pub place: LogPlace,
    /// The disks among which the log disks are chosen.
    pub pool: DiskSet,
    /// How many of them every write needs.
    pub log_disks: usize,
}

pub(super) fn log_plan(array: &ArrayInfo) -> LogPlan {
    let flash = solid_flash(array).len();
    let sturdiest = array.sets.iter().rev().max_by_key(|set| set.redundancy).cloned().unwrap_or_default();
    let copies = sturdiest.redundancy + 1;
    let mirrored = |place, log_disks| LogPlan { place, pool: sturdiest.disks, log_disks };
    if flash >= copies {
        return mirrored(LogPlace::Flash, 0);
    }
    if array.nvram_bytes >= LEAST_NVRAM_LOG_BYTES {
        return mirrored(LogPlace::Nvram, 0);
    }
    if flash > 0 {
        return mirrored(LogPlace::Flash, copies - flash);
    }
    // A mirrored log would keep a whole set of mirrors up. Coded, it needs only the disks that reads do.
    let sets = array.sets.iter().filter(|set| set.group == sturdiest.group);
    let primaries: DiskSet = sets.filter_map(|set| set.disks.first()).collect();
    if sturdiest.redundancy > 0 && primaries.len() > copies {
        return LogPlan { place: LogPlace::Coded(primaries), pool: primaries, log_disks: primaries.len() };
    }
    mirrored(LogPlace::Disks, copies)
}
