//! The sizes that are fixed when an array is created, and how they are chosen.

use spindown_policies::{BLOCK_BYTES, DiskId, Layout as Kind};

use super::gears;
use crate::config::{ArrayConfig, GroupConfig};
use crate::format::{HEADER_BYTES, LABEL_BYTES, NVRAM_HEADER_BYTES, Places};
use crate::{Error, ErrorKind, Result};

/// With fewer slots on a device, the journal's reserve would leave the data no room.
const FEWEST_SLOTS: u64 = 12;
const MOST_SLOTS: u64 = u16::MAX as u64;

/// Everything from which the places of an array's bytes follow.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Shape {
    pub groups: Vec<GroupShape>,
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
    pub disk_bytes: u64,
    pub slots: u64,
    /// The rows of each disk that hold the volume. The rest are for gear replicas.
    pub main_rows: u64,
    pub gears: Vec<usize>,
}

impl GroupShape {
    pub fn data_disks(&self) -> usize {
        self.disks / self.set_size * (self.set_size - self.redundancy)
    }

    fn unsized_from(config: &GroupConfig) -> Self {
        let (set_size, redundancy) = config.set_shape();
        Self {
            layout: config.layout,
            disks: config.devices.count(),
            set_size,
            redundancy,
            chunk_rows: config.chunk_bytes / BLOCK_BYTES,
            disk_bytes: 0,
            slots: 0,
            main_rows: 0,
            gears: config.gears.clone(),
        }
    }

    /// Takes the most whole chunks for the volume that leave room for their replicas.
    fn fit(&mut self, rows: u64) {
        let (mut fits, mut too_many) = (0, rows / self.chunk_rows + 1);
        while too_many - fits > 1 {
            let chunks = fits.midpoint(too_many);
            self.main_rows = chunks * self.chunk_rows;
            *(if gears::rows_needed(self) <= rows { &mut fits } else { &mut too_many }) = chunks;
        }
        self.main_rows = fits * self.chunk_rows;
    }

    fn is_sound(&self, shape: &Shape) -> bool {
        let counts = (1..=DiskId::LIMIT).contains(&self.disks)
            && self.redundancy < self.set_size
            && self.disks.is_multiple_of(self.set_size);
        let gears = self.gears.is_empty()
            || self.gears[0] > self.redundancy
                && self.gears.is_sorted_by(|low, high| low < high)
                && self.gears.last() == Some(&self.disks)
                && (self.redundancy == 0 || self.set_size == self.disks);
        counts
            && gears
            && (1..=4096).contains(&self.chunk_rows)
            && self.disk_bytes <= 1 << 50
            && (FEWEST_SLOTS..=MOST_SLOTS).contains(&self.slots)
            && (1..1 << 38).contains(&self.main_rows)
            && self.main_rows.is_multiple_of(self.chunk_rows)
            && gears::rows_needed(self) <= Places::disk(shape, self).rows
    }

    pub fn describe(&self) -> String {
        let gears = if self.gears.is_empty() { String::new() } else { format!(", gears {:?}", self.gears) };
        let (layout, chunk_kib) = (self.layout.name(), self.chunk_rows * BLOCK_BYTES / 1024);
        format!(
            "{layout} of {} disks, redundancy {}, chunk {chunk_kib}KiB{gears}",
            self.disks, self.redundancy
        )
    }
}

fn floor_power_of_two(number: u64) -> u64 {
    1 << number.max(1).ilog2()
}

impl Shape {
    /// Sizes an array. `disk_bytes` has the smallest disk of each group.
    pub fn new(config: &ArrayConfig, disk_bytes: &[u64], flash_bytes: u64) -> Result<Self> {
        let mut groups: Vec<_> = config.groups.iter().map(GroupShape::unsized_from).collect();
        let smallest = disk_bytes.iter().copied().min().unwrap_or(0);
        let default_bytes = match flash_bytes {
            0 => (smallest / 16).min(1 << 30),
            _ => (smallest / 16).min(flash_bytes / 4).min(4 << 30),
        };
        let log_bytes = config.log.bytes.unwrap_or(default_bytes.max(1 << 20));
        let room = (smallest / 3).max(flash_bytes / 8 * 7);
        if log_bytes > room {
            return Err(config.error_at("log.size", format!(
                "a log of {log_bytes} bytes does not fit: it may take a third of a disk or seven eighths of a \
                 flash device, which is {room} bytes here"
            )).into());
        }
        // Half a slot holds the new blocks of one stripe, which must share a record.
        let widest = groups.iter().map(|group| group.set_size).max().unwrap_or(1) as u64;
        let least_slot = ((2 * widest + 6) * BLOCK_BYTES).next_power_of_two().max(64 << 10);
        let device = if flash_bytes > 0 { smallest.min(flash_bytes) } else { smallest };
        let slot_bytes = floor_power_of_two((log_bytes / 128).min(16 << 20).min(device / 64))
            .max(least_slot)
            .max((log_bytes / (MOST_SLOTS / 2)).next_power_of_two());
        let for_data = log_bytes.div_ceil(slot_bytes - LABEL_BYTES);
        let wanted = (for_data + (for_data / 8).max(6)).max(FEWEST_SLOTS);

        let nvram_bytes = config.nvram.as_ref().map_or(0, |nvram| nvram.bytes);
        let mut shape = Self {
            groups: Vec::new(),
            log_bytes,
            slot_bytes,
            flash_disks: config.flash.as_ref().map_or(0, |flash| flash.count()),
            flash_bytes,
            flash_slots: wanted.min(flash_bytes.saturating_sub(HEADER_BYTES) / slot_bytes),
            nvram_bytes,
            nvram_slot_bytes: floor_power_of_two((nvram_bytes / 128).min(slot_bytes)).max(least_slot),
        };
        for (group, &bytes) in groups.iter_mut().zip(disk_bytes) {
            (group.disk_bytes, group.slots) = (bytes, wanted.min(bytes / 8 * 3 / slot_bytes));
            group.fit(Places::disk(&shape, group).rows);
        }
        shape.groups = groups;
        match shape.flaw() {
            Some(flaw) => Err(config
                .error_at("group.0", format!("{flaw} too small for this layout, chunk and log"))
                .into()),
            None => Ok(shape),
        }
    }

    pub fn nvram_slots(&self) -> u64 {
        (self.nvram_bytes.saturating_sub(NVRAM_HEADER_BYTES) / self.nvram_slot_bytes).min(MOST_SLOTS)
    }

    pub fn member_count(&self) -> usize {
        let disks: usize = self.groups.iter().map(|group| group.disks).sum();
        disks + self.flash_disks + usize::from(self.nvram_bytes > 0)
    }

    /// The part of the shape that no array can be run with, if any. Shapes come from disks too.
    pub fn flaw(&self) -> Option<&'static str> {
        let slot = |bytes: u64| bytes.is_power_of_two() && (64 << 10..=1 << 40).contains(&bytes);
        let flash = (FEWEST_SLOTS..=MOST_SLOTS).contains(&self.flash_slots) && self.flash_bytes <= 1 << 50;
        if !slot(self.slot_bytes) || !slot(self.nvram_slot_bytes) || self.log_bytes == 0 {
            Some("the log is")
        } else if self.groups.is_empty()
            || !self.groups.iter().all(|group| group.is_sound(self))
            || self.member_count() > DiskId::LIMIT
        {
            Some("the disks are")
        } else if self.flash_disks > 0 && !flash {
            Some("the flash devices are")
        } else if self.nvram_bytes > 0 && self.nvram_slots() < FEWEST_SLOTS {
            Some("the NVRAM is")
        } else {
            None
        }
    }

    /// Checks that `config` describes the array that was created with this shape.
    pub fn check(&self, config: &ArrayConfig) -> Result<()> {
        let describe = |groups: &[GroupShape], flash: usize, nvram: bool| {
            let groups: Vec<_> = groups.iter().map(GroupShape::describe).collect();
            format!("{}; {flash} flash devices; {}NVRAM", groups.join(" + "), if nvram { "" } else { "no " })
        };
        let groups: Vec<_> = config.groups.iter().map(GroupShape::unsized_from).collect();
        let flash = config.flash.as_ref().map_or(0, |flash| flash.count());
        let listed = describe(&groups, flash, config.nvram.is_some());
        let created = describe(&self.groups, self.flash_disks, self.nvram_bytes > 0);
        if listed == created {
            return Ok(());
        }
        let what = format!("the array was created as [{created}] but is described as [{listed}]");
        Err(Error::mismatch(ErrorKind::WrongShape, what))
    }
}
