//! Everything from which the places of an array's bytes follow, as its superblock records it.

use std::ops::Range;

use spindown_policies::{BLOCK_BYTES, DiskId, DiskSet, Layout as Kind};

use super::{adjacent, gears};
use crate::config::{ArrayConfig, GroupConfig};
use crate::format::{HEADER_BYTES, NVRAM_HEADER_BYTES, Places, ROWS_PER_PAGE, SUMS_IN_HEADER};
use crate::{Error, ErrorKind, Result};

/// With fewer slots on a device, the journal's reserve would leave the data no room.
pub(super) const FEWEST_SLOTS: u64 = 12;
pub(super) const MOST_SLOTS: u64 = u16::MAX as u64;
pub(super) const MOST_EXTENTS: usize = 160;

/// Members are in order: the groups' disks, then flash, then NVRAM.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Shape {
    pub groups: Vec<GroupShape>,
    /// The disks of all groups.
    pub disks: Vec<DiskShape>,
    /// The volume, from its start. Growth only adds to the end, so no address moves.
    pub extents: Vec<Extent>,
    /// Each member's number for life. Its position changes as others come and go.
    pub ids: Vec<u16>,
    /// No member has had this id, or a later one.
    pub next_id: u16,
    pub log_bytes: u64,
    /// The size of a log slot on disks and flash.
    pub slot_bytes: u64,
    pub flash_disks: usize,
    pub flash_bytes: u64,
    pub flash_slots: u64,
    pub nvram_bytes: u64,
    pub nvram_slot_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct GroupShape {
    pub layout: Kind,
    pub disks: usize,
    pub set_size: usize,
    pub redundancy: usize,
    pub chunk_rows: u64,
    /// The volume lies below this row. Gear replicas come after it.
    pub main_rows: u64,
    pub gears: Vec<usize>,
    /// Its disks hold nothing but their rows.
    pub is_plain: bool,
}

/// Where things lie on one disk of a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct DiskShape {
    /// The size that it must have.
    pub bytes: u64,
    /// The room for the log's slots, after the header.
    pub log_room: u64,
    pub zones_offset: u64,
    pub zone_rows: u64,
    /// The table of page sums: in the header, between the log and the zones, or at the end. 0 where a disk
    /// from format 1 has no room for one.
    pub sums_offset: u64,
    /// Where a plain disk has its annex on each flash device. That holds what other disks have besides their rows.
    pub annex: Option<u64>,
}

/// A part of the volume: these rows of one data disk of a `jbod` or a `span`, or striped over these disks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    pub disks: DiskSet,
    pub rows: Range<u64>,
}

impl GroupShape {
    pub fn is_striped(&self) -> bool {
        !matches!(self.layout, Kind::Jbod | Kind::Span)
    }

    /// Whether parity moves from disk to disk. A stripe is then as wide as its extent.
    pub fn rotates(&self) -> bool {
        matches!(self.layout, Kind::Raid5 | Kind::Raid6 | Kind::Erasure)
    }

    pub fn data_disks(&self) -> usize {
        self.disks / self.set_size * (self.set_size - self.redundancy)
    }

    pub(super) fn unsized_from(config: &GroupConfig) -> Self {
        let (set_size, redundancy) = config.set_shape();
        Self {
            layout: config.layout,
            disks: config.devices.count(),
            set_size,
            redundancy,
            chunk_rows: if config.plain { 1 } else { config.chunk_bytes / BLOCK_BYTES },
            is_plain: config.plain,
            main_rows: 0,
            gears: config.gears.clone(),
        }
    }

    fn is_sound(&self) -> bool {
        let counts = (1..=DiskId::LIMIT).contains(&self.disks)
            && self.redundancy < self.set_size
            && self.disks.is_multiple_of(self.set_size)
            && (self.set_size == self.disks || !self.rotates() && self.layout != Kind::Span);
        let gears = self.gears.is_empty()
            || self.gears[0] > self.redundancy
                && self.gears.is_sorted_by(|low, high| low < high)
                && self.gears.last() == Some(&self.disks)
                && self.is_striped()
                && (self.redundancy == 0 || self.set_size == self.disks);
        counts
            && gears
            && (self.layout != Kind::Jbod || self.set_size == 1)
            && (1..=4096).contains(&self.chunk_rows)
            && (1..1 << 38).contains(&self.main_rows)
    }

    pub fn describe(&self) -> String {
        let gears = if self.gears.is_empty() { String::new() } else { format!(", gears {:?}", self.gears) };
        if self.is_plain {
            return format!("plain span of {} disks, redundancy {}", self.disks, self.redundancy);
        }
        let (layout, chunk_kib) = (self.layout.name(), self.chunk_rows * BLOCK_BYTES / 1024);
        format!(
            "{layout} of {} disks, redundancy {}, chunk {chunk_kib}KiB{gears}",
            self.disks, self.redundancy
        )
    }

    /// Whether this group can be made into `other`: by giving up its gears or, where it is a `jbod` or a `span`, by adding
    /// disks and by adding or dropping parities. Only plain data disks can leave.
    pub(super) fn can_become(&self, other: &Self) -> bool {
        let changes = !self.is_striped()
            && !other.is_striped()
            && (other.data_disks() >= self.data_disks() || self.is_plain);
        (self.chunk_rows, self.is_plain) == (other.chunk_rows, other.is_plain)
            && (other.gears.is_empty() || other.gears == self.gears)
            && (changes
                || (self.layout, self.disks, self.set_size, self.redundancy)
                    == (other.layout, other.disks, other.set_size, other.redundancy))
    }
}

impl DiskShape {
    fn is_sound(&self, shape: &Shape) -> bool {
        if shape.is_plain() {
            let fits = |annex: u64| annex.is_multiple_of(BLOCK_BYTES) && annex < shape.flash_bytes;
            return self.bytes <= 1 << 50
                && self.annex.is_some_and(|annex| fits(annex) && *self == Self::plain(self.bytes, annex));
        }
        let log_end = HEADER_BYTES.saturating_add(self.log_room);
        let is_laid_out = self.bytes <= 1 << 50
            && (log_end..=self.bytes).contains(&self.zones_offset)
            && (self.zones_offset | self.sums_offset).is_multiple_of(BLOCK_BYTES)
            && (FEWEST_SLOTS..=MOST_SLOTS).contains(&(self.log_room / shape.slot_bytes))
            && self.zone_rows.is_power_of_two()
            && (ROWS_PER_PAGE..1 << 32).contains(&self.zone_rows);
        let has_table = || match self.sums_offset {
            0 => true,
            at if at == SUMS_IN_HEADER.start || (log_end..self.bytes).contains(&at) => {
                let places = Places::disk(shape, self);
                places.sums_bytes() <= places.sums_room
            }
            _ => false,
        };
        is_laid_out && has_table()
    }
}

impl Shape {
    pub fn is_plain(&self) -> bool {
        self.groups.iter().any(|group| group.is_plain)
    }

    /// The bytes that the annexes take of each flash device, in order.
    pub fn annexes(&self) -> Vec<Range<u64>> {
        let annex = |disk: &DiskShape| Some(disk.annex?..disk.annex? + Places::disk(self, disk).annex_bytes);
        let mut annexes = Vec::from_iter(self.disks.iter().filter_map(annex));
        annexes.sort_unstable_by_key(|annex| annex.start);
        annexes
    }

    /// Whether the annexes lie apart, between the log and the end of the flash.
    fn has_room_for_annexes(&self) -> bool {
        let mut end = HEADER_BYTES + self.flash_slots * self.slot_bytes;
        !self.is_plain()
            || self.groups.len() == 1
                && self.flash_disks > 0
                && self.annexes().iter().all(|annex| std::mem::replace(&mut end, annex.end) <= annex.start)
                && end <= self.flash_bytes
    }

    pub fn nvram_slots(&self) -> u64 {
        (self.nvram_bytes.saturating_sub(NVRAM_HEADER_BYTES) / self.nvram_slot_bytes).min(MOST_SLOTS)
    }

    pub fn member_count(&self) -> usize {
        self.disks.len() + self.flash_disks + usize::from(self.nvram_bytes > 0)
    }

    /// The position of the member with this id.
    pub fn find(&self, id: u16) -> Option<DiskId> {
        self.ids.iter().position(|&known| known == id).map(DiskId::new)
    }

    /// The positions of a group's disks.
    pub fn positions(&self, group: usize) -> Range<usize> {
        let first = self.groups[..group].iter().map(|group| group.disks).sum();
        first..first + self.groups[group].disks
    }

    pub(super) fn rows(&self, position: usize) -> u64 {
        Places::disk(self, &self.disks[position]).rows
    }

    /// The extents of a group, in the volume's order.
    pub fn extents_of(&self, group: usize) -> impl Iterator<Item = &Extent> {
        let positions = self.positions(group);
        let disks = adjacent(positions.start, positions.len());
        self.extents.iter().filter(move |extent| !(extent.disks & disks).is_empty())
    }

    /// Whether a group's extents fit its disks, and each row has one place in the volume at most.
    fn is_mapped(&self, number: usize) -> bool {
        let (group, positions) = (&self.groups[number], self.positions(number));
        let data = adjacent(positions.start, group.data_disks());
        let whole_sets = |disks: DiskSet| {
            let sets = positions.clone().step_by(group.set_size).map(|first| adjacent(first, group.set_size));
            sets.filter(|set| (*set - disks).is_empty()).count() * group.set_size == disks.len()
        };
        let mut ends = vec![0; group.disks];
        for Extent { disks, rows } in self.extents_of(number) {
            let (is_shaped, lane) = match disks.first() {
                _ if group.rotates() => (disks.len() > group.redundancy, 0),
                _ if group.is_striped() => (whole_sets(*disks), 0),
                Some(disk) if disks.len() == 1 && data.contains(disk) => {
                    (true, disk.index() - positions.start)
                }
                _ => return false,
            };
            let fits =
                |disk: DiskId| positions.contains(&disk.index()) && rows.end <= self.rows(disk.index());
            let follows = rows.start == std::mem::replace(&mut ends[lane], rows.end);
            if !(is_shaped && follows && rows.end.is_multiple_of(group.chunk_rows) && disks.iter().all(fits))
            {
                return false;
            }
        }
        let needed = gears::rows_needed(group);
        let mut whole = positions.clone().skip(if group.is_striped() { 0 } else { group.data_disks() });
        ends.iter().max() == Some(&group.main_rows)
            && (group.is_striped() && group.gears.is_empty() || whole.all(|disk| needed <= self.rows(disk)))
            && (group.gears.is_empty()
                || self.extents_of(number).all(|extent| extent.disks.len() == group.disks))
    }

    /// The part of the shape that no array can be run with, if any. Shapes come from disks too.
    pub fn flaw(&self) -> Option<&'static str> {
        let slot = |bytes: u64| bytes.is_power_of_two() && (64 << 10..=1 << 40).contains(&bytes);
        let flash = (FEWEST_SLOTS..=MOST_SLOTS).contains(&self.flash_slots) && self.flash_bytes <= 1 << 50;
        let is_unique =
            |(position, &id): (usize, &u16)| id < self.next_id && !self.ids[..position].contains(&id);
        let on_disks = |extent: &Extent| {
            !extent.disks.is_empty() && (extent.disks - adjacent(0, self.disks.len())).is_empty()
        };
        if !slot(self.slot_bytes) || !slot(self.nvram_slot_bytes) || self.log_bytes == 0 {
            Some("the log is")
        } else if self.groups.is_empty()
            || !self.groups.iter().all(GroupShape::is_sound)
            || self.member_count() > DiskId::LIMIT
            || self.extents.len() > MOST_EXTENTS
            || !self.ids.iter().enumerate().all(is_unique)
            || !self.disks.iter().all(|disk| disk.is_sound(self))
            || !self.extents.iter().all(on_disks)
            || !(0..self.groups.len()).all(|group| self.is_mapped(group))
        {
            Some("the disks are")
        } else if self.flash_disks > 0 && !flash || !self.has_room_for_annexes() {
            Some("the flash devices are")
        } else if self.nvram_bytes > 0 && self.nvram_slots() < FEWEST_SLOTS {
            Some("the NVRAM is")
        } else {
            None
        }
    }

    /// Whether growth can make this array into the one that `config` describes.
    pub fn can_become(&self, config: &ArrayConfig) -> bool {
        let mut groups = self.groups.iter().zip(config.groups.iter().map(GroupShape::unsized_from));
        config.groups.len() >= self.groups.len()
            && groups.all(|(old, new)| old.can_become(&new))
            && config.nvram.is_some() == (self.nvram_bytes > 0)
    }

    /// Checks that `config` describes the array that has this shape.
    pub fn check(&self, config: &ArrayConfig) -> Result<()> {
        let describe = |groups: &[GroupShape], flash: usize, nvram: bool| {
            let groups: Vec<_> = groups.iter().map(GroupShape::describe).collect();
            format!("{}; {flash} flash devices; {}NVRAM", groups.join(" + "), if nvram { "" } else { "no " })
        };
        let groups: Vec<_> = config.groups.iter().map(GroupShape::unsized_from).collect();
        let flash = config.flash.as_ref().map_or(0, |flash| flash.count());
        let listed = describe(&groups, flash, config.nvram.is_some());
        let actual = describe(&self.groups, self.flash_disks, self.nvram_bytes > 0);
        if listed == actual {
            return Ok(());
        }
        let remedy = if self.can_become(config) {
            "`spindown grow` would make it so. Until then the description must match"
        } else {
            "No command makes it so, and `spindown examine` writes a true description. It must match"
        };
        let what = format!("the array is [{actual}] but is described as [{listed}]. {remedy}");
        Err(Error::mismatch(ErrorKind::WrongShape, what))
    }
}
