//! Choosing a shape: for a new array, for one that grows, and for one that comes from format 1.
//!
//! A new array is an empty one that grows, so both get the same use of their disks.

use spindown_policies::{BLOCK_BYTES, DiskId, DiskSet, Layout as Kind};

use super::shape::{FEWEST_SLOTS, MOST_EXTENTS, MOST_SLOTS};
use super::{DiskShape, Extent, GroupShape, Shape, adjacent, gears};
use crate::Result;
use crate::config::{ArrayConfig, Members};
use crate::format::{HEADER_BYTES, LABEL_BYTES, Places, SUMS_IN_HEADER};

/// Sizes that differ by less than one part in this many count as the smaller. Drives that are sold as one
/// size differ a little, and any of them should be able to replace any other.
const SLACK: u64 = 128;

/// A member of the array that is being sized.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Seat {
    /// Its position so far, unless it is new.
    pub was: Option<DiskId>,
    /// The size of its device. 0 if that is away.
    pub bytes: u64,
}

fn floor_power_of_two(number: u64) -> u64 {
    1 << number.max(1).ilog2()
}

/// How much of each of a group's devices its layout can use.
fn usable_bytes(group: &GroupShape, sizes: &[u64]) -> Vec<u64> {
    let mut ascending = sizes.to_vec();
    ascending.sort_unstable();
    let least = |sizes: &[u64]| sizes.iter().copied().min().unwrap_or(u64::MAX);
    let usable = |(position, &own): (usize, &u64)| {
        let like_it = ascending.iter().copied().find(|&size| size >= own - own / SLACK).unwrap_or(own);
        like_it.min(match group.layout {
            _ if !group.gears.is_empty() => ascending[0],
            _ if group.rotates() => ascending[sizes.len() - 1 - group.redundancy],
            Kind::Span => least(&sizes[group.data_disks()..]),
            _ => least(&sizes[position - position % group.set_size..][..group.set_size]),
        })
    };
    sizes.iter().enumerate().map(usable).collect()
}

impl Shape {
    /// Sizes a new array, whose members have these `sizes`.
    pub fn new(config: &ArrayConfig, sizes: &[u64]) -> Result<Self> {
        let empty = Self {
            groups: Vec::new(),
            disks: Vec::new(),
            extents: Vec::new(),
            ids: Vec::new(),
            next_id: 0,
            log_bytes: 0,
            slot_bytes: 0,
            flash_disks: 0,
            flash_bytes: 0,
            flash_slots: 0,
            nvram_bytes: config.nvram.as_ref().map_or(0, |nvram| nvram.bytes),
            nvram_slot_bytes: 0,
        };
        empty.grown(config, &Vec::from_iter(sizes.iter().map(|&bytes| Seat { was: None, bytes })))
    }

    /// This array, made into the one that `config` describes, with all the room that `seats` give it.
    pub fn grown(&self, config: &ArrayConfig, seats: &[Seat]) -> Result<Self> {
        let mut shape = Self {
            groups: config.groups.iter().map(GroupShape::unsized_from).collect(),
            disks: Vec::new(),
            ids: Vec::new(),
            flash_disks: config.flash.as_ref().map_or(0, |flash| flash.count()),
            ..self.clone()
        };
        for seat in seats {
            shape.ids.push(seat.was.map_or(shape.next_id, |was| self.ids[was.index()]));
            shape.next_id = shape.next_id.saturating_add(seat.was.is_none().into());
        }
        for extent in &mut shape.extents {
            let moved = |disk: DiskId| seats.iter().position(|seat| seat.was == Some(disk)).map(DiskId::new);
            extent.disks = extent.disks.iter().filter_map(moved).collect();
        }
        shape.extents.retain(|extent| !extent.disks.is_empty());
        let (disks, others) = seats.split_at(shape.groups.iter().map(|group| group.disks).sum());
        let old = |seat: &Seat| seat.was.map(|was| self.disks[was.index()]);
        let sizes = Vec::from_iter(
            disks.iter().map(|seat| old(seat).map_or(seat.bytes, |old| old.bytes.max(seat.bytes))),
        );
        let flash_size =
            |seat: &Seat| if seat.bytes == 0 && seat.was.is_some() { self.flash_bytes } else { seat.bytes };
        shape.flash_bytes = others[..shape.flash_disks].iter().map(flash_size).min().unwrap_or(0);
        let has_new_flash = (shape.flash_disks, shape.flash_bytes) != (self.flash_disks, self.flash_bytes);
        shape.size_log(config, sizes.iter().copied().min().unwrap_or(0), has_new_flash)?;
        for number in 0..shape.groups.len() {
            let positions = shape.positions(number);
            if shape.is_plain() {
                shape.size_plain(config, &Vec::from_iter(disks.iter().map(old)), &sizes)?;
                continue;
            }
            let usable = usable_bytes(&shape.groups[number], &sizes[positions.clone()]);
            let is_fixed = number < self.groups.len() && !self.groups[number].gears.is_empty();
            for (seat, bytes) in disks[positions].iter().zip(usable) {
                shape.disks.push(match old(seat) {
                    Some(old) if is_fixed => old,
                    Some(old) => shape.enlarged(old, bytes),
                    None => shape.new_disk(bytes),
                });
            }
            // The rows of gears that are given up still hold replicas, and are taken in once they are cleared.
            if !is_fixed {
                shape.extend(number);
            }
            shape.groups[number].main_rows =
                shape.extents_of(number).map(|extent| extent.rows.end).max().unwrap_or(0);
        }
        shape.checked(config, &sizes)
    }

    /// This array with all the room that its own members, which have these `sizes`, give it.
    pub fn refitted(&self, config: &ArrayConfig, sizes: &[u64]) -> Result<Self> {
        let seat = |(position, &bytes)| Seat { was: Some(DiskId::new(position)), bytes };
        self.grown(config, &Vec::from_iter(sizes.iter().enumerate().map(seat)))
    }

    /// `sizes` are those of the groups' disks.
    fn checked(self, config: &ArrayConfig, sizes: &[u64]) -> Result<Self> {
        let has_data =
            |position: usize| self.extents.iter().any(|extent| extent.disks.contains(DiskId::new(position)));
        let is_filled = |number: usize| {
            let group = &self.groups[number];
            self.positions(number)
                .take(if group.is_striped() { group.disks } else { group.data_disks() })
                .all(has_data)
        };
        let flaw = match self.flaw() {
            _ if self.extents.len() > MOST_EXTENTS => {
                let cause = format!(
                    "the volume would be made of more than {MOST_EXTENTS} extents, which is the limit"
                );
                return Err(config.error_at("group.0", cause).into());
            }
            None if (0..self.groups.len()).all(is_filled) => return Ok(self),
            flaw => flaw.unwrap_or("the disks are"),
        };
        let smallest = (0..sizes.len()).min_by_key(|&position| sizes[position]).unwrap_or(0);
        let number = (0..self.groups.len()).find(|&it| self.positions(it).contains(&smallest)).unwrap_or(0);
        let mut cause = format!("{flaw} too small for this layout, chunk and log");
        if flaw == "the disks are"
            && let Members::Paths(paths) = &config.groups[number].devices.members
        {
            let path = paths[smallest - self.positions(number).start].display();
            cause += &format!("; the smallest is {path}, with {} bytes", sizes[smallest]);
        }
        Err(config.error_at(&format!("group.{number}"), cause).into())
    }

    /// The log keeps its size, unless the flash is new. Its slots keep theirs, unless a set has outgrown them.
    fn size_log(&mut self, config: &ArrayConfig, smallest: u64, has_new_flash: bool) -> Result<()> {
        let (is_new, flash_bytes) = (self.log_bytes == 0, self.flash_bytes);
        if is_new || has_new_flash && flash_bytes > 0 {
            let default_bytes = match flash_bytes {
                0 => (smallest / 16).min(1 << 30),
                _ => (smallest / 16).min(flash_bytes / 4).min(4 << 30),
            };
            self.log_bytes = config.log.bytes.unwrap_or(default_bytes.max(1 << 20).max(self.log_bytes));
            let room = (smallest / 3).max(flash_bytes / 8 * 7);
            if self.log_bytes > room && (is_new || config.log.bytes.is_some()) {
                return Err(config.error_at("log.size", format!(
                    "a log of {} bytes does not fit: it may take a third of a disk or seven eighths of a flash \
                     device, which is {room} bytes here", self.log_bytes
                )).into());
            }
        }
        // Half a slot holds the new blocks of one stripe, which must share a record.
        let widest = self.groups.iter().map(|group| group.set_size).max().unwrap_or(1) as u64;
        let least_slot = ((2 * widest + 6) * BLOCK_BYTES).next_power_of_two().max(64 << 10);
        if is_new {
            let device = if flash_bytes > 0 { smallest.min(flash_bytes) } else { smallest };
            self.slot_bytes = floor_power_of_two((self.log_bytes / 128).min(16 << 20).min(device / 64))
                .max((self.log_bytes / (MOST_SLOTS / 2)).next_power_of_two())
                .max(least_slot);
            self.nvram_slot_bytes = floor_power_of_two((self.nvram_bytes / 128).min(self.slot_bytes));
        }
        self.slot_bytes = self.slot_bytes.max(least_slot);
        self.nvram_slot_bytes = self.nvram_slot_bytes.max(least_slot);
        self.flash_slots =
            self.wanted_slots().min(flash_bytes.saturating_sub(HEADER_BYTES) / self.slot_bytes);
        Ok(())
    }

    pub(super) fn wanted_slots(&self) -> u64 {
        let for_data = self.log_bytes.div_ceil(self.slot_bytes - LABEL_BYTES);
        (for_data + (for_data / 8).max(6)).clamp(FEWEST_SLOTS, MOST_SLOTS)
    }

    fn new_disk(&self, bytes: u64) -> DiskShape {
        let slots = self.wanted_slots().min(bytes / 8 * 3 / self.slot_bytes);
        let mut disk = DiskShape::without_sums(bytes, slots * self.slot_bytes);
        let needed = Places::disk(self, &disk).sums_bytes();
        disk.sums_offset = SUMS_IN_HEADER.start;
        if needed > SUMS_IN_HEADER.end - SUMS_IN_HEADER.start {
            disk.sums_offset = disk.zones_offset;
            // Zones keep the alignment that slots have.
            disk.zones_offset += needed.next_multiple_of(64 << 10);
        }
        disk
    }

    /// `old` on a device of `bytes`. A table of sums that has outgrown its room moves to the new end.
    fn enlarged(&self, old: DiskShape, bytes: u64) -> DiskShape {
        let mut disk = DiskShape { bytes, ..old };
        let needed = Places::disk(self, &DiskShape { sums_offset: 0, ..disk }).sums_bytes();
        if old.sums_offset >= old.zones_offset || needed > Places::disk(self, &old).sums_room {
            disk.sums_offset = (bytes / BLOCK_BYTES * BLOCK_BYTES).saturating_sub(needed);
        }
        let is_clear = disk.sums_offset == old.sums_offset || disk.sums_offset >= old.bytes;
        if bytes > old.bytes + old.bytes / SLACK && is_clear { disk } else { old }
    }

    /// Adds to the volume the rows of a group that can be protected and are not in it yet.
    fn extend(&mut self, number: usize) {
        let (group, positions) = (self.groups[number].clone(), self.positions(number));
        let rows = Vec::from_iter(
            positions.clone().map(|disk| self.rows(disk) / group.chunk_rows * group.chunk_rows),
        );
        let least = |rows: &[u64]| rows.iter().copied().min().unwrap_or(u64::MAX);
        let end_of = |shape: &Self, disks: DiskSet| {
            let extents = shape.extents.iter().filter(|extent| !(extent.disks & disks).is_empty());
            extents.map(|extent| extent.rows.end).max().unwrap_or(0)
        };
        let all = adjacent(positions.start, group.disks);
        if !group.gears.is_empty() {
            self.append(all, 0, gears::main_rows(&group, least(&rows)));
        } else if group.is_striped() {
            // Each set, or each disk where parity rotates, takes part for as long as it has rows.
            let unit = if group.rotates() { 1 } else { group.set_size };
            let ends = Vec::from_iter(rows.chunks(unit).map(least));
            loop {
                let start = end_of(self, all);
                let reaching =
                    Vec::from_iter((0..ends.len()).filter(|&nth| ends[nth] > start + start / SLACK));
                let disks: DiskSet =
                    reaching.iter().flat_map(|nth| adjacent(positions.start + nth * unit, unit)).collect();
                if disks.len() <= group.redundancy {
                    return;
                }
                self.append(disks, start, reaching.iter().map(|&nth| ends[nth]).min().unwrap_or(start));
            }
        } else {
            let (data, parity) = rows.split_at(group.data_disks());
            for (disk, &rows) in all.iter().map(DiskSet::only).zip(data) {
                self.append(disk, end_of(self, disk), rows.min(least(parity)));
            }
        }
    }

    fn append(&mut self, disks: DiskSet, start: u64, end: u64) {
        match self.extents.last_mut() {
            _ if end <= start + start / SLACK => {}
            Some(last) if (last.disks, last.rows.end) == (disks, start) => last.rows.end = end,
            _ => self.extents.push(Extent { disks, rows: start..end }),
        }
    }

    /// Gives the disks of format 1 a place for their tables of sums. One that is too large for the header takes the
    /// log's last slots, if the log can spare them.
    pub fn make_room_for_sums(&mut self) {
        for position in 0..self.disks.len() {
            let needed = Places::disk(self, &self.disks[position]).sums_bytes();
            let disk = &mut self.disks[position];
            let log_room = disk.log_room.saturating_sub(needed.next_multiple_of(self.slot_bytes));
            if needed <= SUMS_IN_HEADER.end - SUMS_IN_HEADER.start {
                disk.sums_offset = SUMS_IN_HEADER.start;
            } else if log_room / self.slot_bytes >= FEWEST_SLOTS {
                (disk.log_room, disk.sums_offset) = (log_room, HEADER_BYTES + log_room);
            }
        }
    }
}
