//! Where things lie on a member: the header, the log's slots, and then zones or cache lines.

use std::ops::Range;

use spindown_policies::BLOCK_BYTES;

use super::{ROWS_PER_PAGE, ZoneMap};
use crate::layout::{DiskShape, Shape};

pub(crate) const SUPERBLOCK_BYTES: usize = 32 << 10;
pub(crate) const SUPERBLOCK_OFFSETS: [u64; 3] = [0, 32 << 10, 64 << 10];
pub(crate) const STAMP_OFFSET: u64 = 96 << 10;
/// Each of these takes a note of page sums in turn, twice over.
pub(crate) const NOTE_OFFSETS: [u64; 2] = [100 << 10, 108 << 10];
/// Where a small disk has its table of page sums.
pub(crate) const SUMS_IN_HEADER: Range<u64> = 116 << 10..128 << 10;
pub(crate) const ZONE_MAP_BYTES: usize = 64 << 10;
pub(crate) const ZONE_MAP_OFFSETS: [u64; 2] = [128 << 10, 192 << 10];
pub(crate) const HEADER_BYTES: u64 = 256 << 10;
pub(crate) const NVRAM_HEADER_BYTES: u64 = 128 << 10;
/// The start of each slot, which names the area that the slot belongs to.
pub(crate) const LABEL_BYTES: u64 = BLOCK_BYTES;
pub(crate) const FLASH_LINE_BLOCKS: u64 = 16;

const INDEX_PAGE_LINES: u64 = 51;
const LEAST_ZONE_ROWS: u64 = 16 * ROWS_PER_PAGE;

/// The places on one member.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Places {
    /// The size that the member must have.
    pub bytes: u64,
    pub slots: u64,
    pub slot_bytes: u64,
    /// The blocks of a group's disk.
    pub rows: u64,
    /// A zone is the checksum pages of this many rows, and then those rows.
    pub zone_rows: u64,
    /// The cache lines of a flash device.
    pub lines: u64,
    /// The lines that one page of their index has.
    pub lines_per_page: u64,
    /// The table of page sums, and the bytes that are set aside for it.
    pub sums_offset: u64,
    pub sums_room: u64,
    /// For a plain disk: where its annex lies on flash, and how long that is. The offsets below that length are in the
    /// annex, and the rest begin with the disk's first byte.
    pub annex: Option<u64>,
    pub annex_bytes: u64,
    log_start: u64,
    /// Where the zones or the cache begin.
    log_end: u64,
}

impl DiskShape {
    /// A disk with no room for a table of sums.
    pub fn without_sums(bytes: u64, log_room: u64) -> Self {
        let zones_offset = HEADER_BYTES.saturating_add(log_room);
        let blocks = bytes.saturating_sub(zones_offset) / BLOCK_BYTES;
        let zone_rows = blocks.div_ceil(ZoneMap::MOST_ZONES).next_power_of_two().max(LEAST_ZONE_ROWS);
        Self { bytes, log_room, zones_offset, zone_rows, sums_offset: 0, annex: None }
    }

    pub fn plain(bytes: u64, annex: u64) -> Self {
        let sums_bytes = (4 * (bytes / BLOCK_BYTES).div_ceil(ROWS_PER_PAGE)).next_multiple_of(BLOCK_BYTES);
        Self {
            bytes,
            log_room: 0,
            zones_offset: HEADER_BYTES + sums_bytes,
            zone_rows: Self::without_sums(bytes + HEADER_BYTES, 0).zone_rows,
            sums_offset: HEADER_BYTES,
            annex: Some(annex),
        }
    }
}

impl Places {
    fn new(bytes: u64, log_start: u64, slots: u64, slot_bytes: u64) -> Self {
        Self {
            bytes,
            slots,
            slot_bytes,
            log_start,
            log_end: log_start + slots * slot_bytes,
            ..Self::default()
        }
    }

    pub fn disk(shape: &Shape, disk: &DiskShape) -> Self {
        let DiskShape { bytes, log_room, zones_offset, zone_rows, sums_offset, annex } = *disk;
        let (sums_end, zones_end) = match sums_offset {
            0 => (0, bytes),
            at if at < HEADER_BYTES => (SUMS_IN_HEADER.end, bytes),
            at if at < zones_offset => (zones_offset, bytes),
            at => (bytes / BLOCK_BYTES * BLOCK_BYTES, at),
        };
        let (blocks, pages) =
            (zones_end.saturating_sub(zones_offset) / BLOCK_BYTES, zone_rows / ROWS_PER_PAGE);
        let (zones, rest) = (blocks / (zone_rows + pages), blocks % (zone_rows + pages));
        let rows = annex.map_or(zones * zone_rows + rest.saturating_sub(pages), |_| bytes / BLOCK_BYTES);
        Self {
            rows: rows.min(ZoneMap::MOST_ZONES * zone_rows),
            annex,
            annex_bytes: annex.map_or(0, |_| zones_offset + rows.div_ceil(zone_rows) * pages * BLOCK_BYTES),
            zone_rows,
            sums_offset,
            sums_room: sums_end.saturating_sub(sums_offset),
            log_end: zones_offset,
            ..Self::new(bytes, HEADER_BYTES, log_room / shape.slot_bytes, shape.slot_bytes)
        }
    }

    /// What lies on the device itself.
    pub fn on_device(&self) -> Self {
        if self.annex.is_some() { Self { bytes: self.bytes, ..Self::default() } } else { *self }
    }

    /// The checksum pages of a group's disk.
    pub fn pages(&self) -> u64 {
        self.rows.div_ceil(ROWS_PER_PAGE)
    }

    /// What its table of page sums takes.
    pub fn sums_bytes(&self) -> u64 {
        (4 * self.pages()).next_multiple_of(BLOCK_BYTES)
    }

    pub fn flash(shape: &Shape) -> Self {
        let places = Self::new(shape.flash_bytes, HEADER_BYTES, shape.flash_slots, shape.slot_bytes);
        let lines_per_page = INDEX_PAGE_LINES;
        let per_page = 1 + lines_per_page * FLASH_LINE_BLOCKS;
        let end = shape.disks.iter().filter_map(|disk| disk.annex).min().unwrap_or(places.bytes);
        let lines =
            (end.saturating_sub(places.log_end) / BLOCK_BYTES).saturating_sub(1) * lines_per_page / per_page;
        Self { lines, lines_per_page, ..places }
    }

    pub fn nvram(shape: &Shape) -> Self {
        Self::new(shape.nvram_bytes, NVRAM_HEADER_BYTES, shape.nvram_slots(), shape.nvram_slot_bytes)
    }

    /// The slots of a group's disk, with those that its table of sums has yet to take over.
    pub fn slots_without_table(&self) -> u64 {
        ((self.log_end - self.log_start) / self.slot_bytes).min(u16::MAX.into())
    }

    pub fn slot_offset(&self, slot: u64) -> u64 {
        self.log_start + slot * self.slot_bytes
    }

    pub fn zone_pages(&self) -> u64 {
        self.zone_rows / ROWS_PER_PAGE
    }

    pub fn rows_of_zone(&self, zone: u64) -> Range<u64> {
        zone * self.zone_rows..((zone + 1) * self.zone_rows).min(self.rows)
    }

    pub fn zone_offset(&self, zone: u64) -> u64 {
        let rows = if self.annex.is_some() { 0 } else { self.zone_rows };
        self.log_end + zone * (self.zone_pages() + rows) * BLOCK_BYTES
    }

    pub fn row_offset(&self, row: u64) -> u64 {
        if self.annex.is_some() {
            return self.annex_bytes + row * BLOCK_BYTES;
        }
        self.zone_offset(row / self.zone_rows) + (self.zone_pages() + row % self.zone_rows) * BLOCK_BYTES
    }

    /// The checksum page of `row`.
    pub fn page_offset(&self, row: u64) -> u64 {
        self.zone_offset(row / self.zone_rows) + row % self.zone_rows / ROWS_PER_PAGE * BLOCK_BYTES
    }

    /// The first row of the checksum page at `offset`, if there is one.
    pub fn page_at(&self, offset: u64) -> Option<u64> {
        let block = offset.checked_sub(self.log_end).filter(|_| self.rows > 0)? / BLOCK_BYTES;
        let zone_blocks = self.zone_pages() + self.zone_rows;
        let (zone, page) = (block / zone_blocks, block % zone_blocks);
        (page < self.zone_pages() && zone * self.zone_rows < self.rows)
            .then(|| zone * self.zone_rows + page * ROWS_PER_PAGE)
    }

    /// Whether a checksum page lies in these blocks of the device.
    pub fn has_page_in(&self, blocks: &std::ops::Range<u64>) -> bool {
        let (first_zone, zone_blocks) = (self.log_end / BLOCK_BYTES, self.zone_pages() + self.zone_rows);
        let next_zone = first_zone + blocks.start.saturating_sub(first_zone).next_multiple_of(zone_blocks);
        let is_page = |block: u64| block < blocks.end && self.page_at(block * BLOCK_BYTES).is_some();
        is_page(blocks.start) || is_page(next_zone)
    }

    /// The row at `offset` of the device itself, if there is one.
    pub fn row_on_device(&self, offset: u64) -> Option<u64> {
        if self.annex.is_some() {
            return Some(offset / BLOCK_BYTES).filter(|&row| row < self.rows);
        }
        let block = offset.checked_sub(self.log_end).filter(|_| self.rows > 0)? / BLOCK_BYTES;
        let zone_blocks = self.zone_pages() + self.zone_rows;
        let row =
            block / zone_blocks * self.zone_rows + (block % zone_blocks).checked_sub(self.zone_pages())?;
        (row < self.rows).then_some(row)
    }

    pub fn index_offset(&self, page: u64) -> u64 {
        self.log_end + page * BLOCK_BYTES
    }

    pub fn line_offset(&self, line: u64) -> u64 {
        self.index_offset(self.lines.div_ceil(self.lines_per_page)) + line * FLASH_LINE_BLOCKS * BLOCK_BYTES
    }
}
