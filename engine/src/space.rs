//! How much of its devices an array uses, and why not more.

use serde::{Deserialize, Serialize};
use spindown_policies::{BLOCK_BYTES, DiskId, Layout as Kind, Role};

use crate::layout::Layout;

/// Less of a device than one part in this many is not worth a word.
const WORTH_A_WORD: u64 = 50;

/// What an array makes of its devices.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Space {
    /// The size of the volume.
    pub capacity_bytes: u64,
    /// The room for the log.
    pub log_bytes: u64,
    /// The devices of which a good part holds neither data nor parity.
    pub unused: Vec<Unused>,
}

/// The part of a device that an array cannot use.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Unused {
    /// The member's name.
    pub name: String,
    /// How much it is.
    pub bytes: u64,
    /// Why.
    pub reason: String,
}

impl Space {
    /// `devices` are the members' names and sizes, in order.
    pub(crate) fn of(layout: &Layout, devices: impl Iterator<Item = (String, u64)>) -> Self {
        let mut unused = Vec::new();
        for (disk, (name, size)) in layout.all().iter().zip(devices) {
            let (idle_rows, reason) = match layout.role(disk) {
                Role::Data => {
                    (layout.places(disk).rows - used_rows(layout, disk), reason(layout, disk, size))
                }
                _ => (0, "all flash devices are used as far as the smallest"),
            };
            let bytes = size.saturating_sub(layout.places(disk).bytes) + idle_rows * BLOCK_BYTES;
            if bytes > size / WORTH_A_WORD && layout.role(disk) != Role::Nvram {
                unused.push(Unused { name, bytes, reason: reason.to_owned() });
            }
        }
        Self { capacity_bytes: layout.capacity(), log_bytes: layout.shape.log_bytes, unused }
    }
}

/// Whether `disk` holds parity and no data.
pub(crate) fn is_parity(layout: &Layout, disk: DiskId) -> bool {
    let group = (layout.role(disk) == Role::Data).then(|| layout.group_of(disk));
    group.is_some_and(|it| it.shape.layout == Kind::Span && disk.index() - it.first >= it.shape.data_disks())
}

fn used_rows(layout: &Layout, disk: DiskId) -> u64 {
    if is_parity(layout, disk) {
        return layout.group_of(disk).shape.main_rows;
    }
    let extents = layout.shape.extents.iter().filter(|extent| extent.disks.contains(disk));
    extents.map(|extent| extent.rows.end - extent.rows.start).sum()
}

fn reason(layout: &Layout, disk: DiskId, size: u64) -> &'static str {
    let group = &layout.group_of(disk).shape;
    let is_whole = size - size / WORTH_A_WORD <= layout.places(disk).bytes;
    match group.layout {
        _ if !group.gears.is_empty() && is_whole => "it is set aside for the gears' replicas",
        _ if !group.gears.is_empty() => {
            "a group with gears uses its disks as far as the smallest, and keeps replicas"
        }
        Kind::Span if is_parity(layout, disk) && is_whole => "no data disk is as large as this parity",
        Kind::Span => {
            "a span uses its disks as far as its smallest parity disk, so the largest should be parity"
        }
        Kind::Raid1 | Kind::Raid10 if !is_whole => {
            "a mirror of it is smaller; list disks of one size side by side"
        }
        _ if is_whole => "the group's stripes at those rows were laid out while it was smaller",
        _ => "too few of the group's disks are large enough to protect it",
    }
}
