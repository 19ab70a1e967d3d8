//! A disk's map of the zones that have checksum pages, and its two copies on the disk.

use spindown_policies::{BlockId, DiskId, WakeCause};

use super::Homes;
use crate::Buffer;
use crate::core::io::{Ticket, Why, all};
use crate::format::{BLOCK, ZONE_MAP_BYTES, ZONE_MAP_OFFSETS, ZoneMap};

impl Homes {
    /// Whether the zone of `block` has checksum pages. If not, its blocks are zeros.
    pub fn has_pages(&self, block: BlockId) -> bool {
        let places = self.layout.places(block.disk());
        let zone = block.row() / places.zone_rows;
        zone * places.zone_rows < places.rows && self.zones.borrow()[block.disk().index()].contains(zone)
    }

    /// Takes in the zone map of `disk`, as the array opens or the disk returns.
    pub async fn load(&self, disk: DiskId) {
        let copies = self.read_zone_maps(disk).await;
        self.zones.borrow_mut()[disk.index()] =
            ZoneMap::decode(self.base.array, self.layout.id(disk), [&copies[0], &copies[copies.len() - 1]]);
        self.pages.borrow_mut().forget(disk);
        self.mend_zone_maps(disk, &copies).await;
    }

    /// Checks the zone map and the sums of `disk`, and has its checksum pages read afresh.
    pub async fn scrub(&self, disk: DiskId) {
        let _lock = self.lock(disk).await;
        self.mend_zone_maps(disk, &self.read_zone_maps(disk).await).await;
        if self.members.has_table(disk) {
            self.scrub_sums(disk).await;
        }
        self.pages.borrow_mut().forget(disk);
    }

    /// A device on which nothing has been written has taken the place of `disk`.
    pub(super) fn forget(&self, disk: DiskId) {
        self.zones.borrow_mut()[disk.index()] = ZoneMap::new(false);
        self.pages.borrow_mut().forget(disk);
    }

    async fn read_zone_maps(&self, disk: DiskId) -> Vec<Buffer> {
        let mut copies = Vec::new();
        for offset in ZONE_MAP_OFFSETS {
            copies.extend(self.io.salvage_copies(disk, offset, ZONE_MAP_BYTES).await);
        }
        copies
    }

    /// Rewrites the zone map of `disk` if any of `copies` is not what is in memory.
    async fn mend_zone_maps(&self, disk: DiskId, copies: &[Buffer]) {
        let right = self.encode_zone_map(disk, 0, ZONE_MAP_BYTES);
        let blocks = copies.iter().flat_map(|copy| copy.chunks(BLOCK).zip(right.chunks(BLOCK)));
        let damaged = blocks.filter(|(found, right)| found != right).count();
        if damaged > 0 && all(self.write_zone_map(disk, 0, ZONE_MAP_BYTES, WakeCause::Repair.into())).await {
            self.members.note_repaired(disk, damaged as u64);
        }
    }

    /// Adds zones whose pages are durable.
    pub(super) async fn map_zones(&self, disk: DiskId, zones: &[u64], why: Why) -> bool {
        for &zone in zones {
            self.zones.borrow_mut()[disk.index()].insert(zone);
        }
        let is_durable = self.write_bits(disk, zones, why).await;
        // Without a table, nothing else would show that one copy had dropped its write, once the other has rotted.
        if is_durable && !zones.is_empty() && !self.members.has_table(disk) {
            self.mend_zone_maps(disk, &self.read_zone_maps(disk).await).await;
        }
        is_durable
    }

    /// Takes away `zones`, which are in order and whose sums say zeros.
    pub(super) async fn unmap_zones(&self, disk: DiskId, zones: &[u64], why: Why) {
        if zones.is_empty() {
            return;
        }
        for &zone in zones {
            self.zones.borrow_mut()[disk.index()].remove(zone);
            self.emptied.borrow_mut().extend(self.stores_zeros().then_some((disk, zone)));
        }
        let zone_of = |block: BlockId| block.row() / self.layout.places(disk).zone_rows;
        let is_unmapped =
            |block: BlockId| block.disk() == disk && zones.binary_search(&zone_of(block)).is_ok();
        self.pages.borrow_mut().forget_unmapped(is_unmapped);
        self.write_bits(disk, zones, why).await;
    }

    /// Writes the parts of the map that have `zones`.
    async fn write_bits(&self, disk: DiskId, zones: &[u64], why: Why) -> bool {
        let mut offsets = Vec::from_iter(zones.iter().map(|&zone| ZoneMap::offset_of(zone) / BLOCK * BLOCK));
        offsets.dedup();
        all(offsets.into_iter().flat_map(|offset| self.write_zone_map(disk, offset, BLOCK, why))).await
    }

    fn encode_zone_map(&self, disk: DiskId, offset: usize, len: usize) -> Buffer {
        let mut bytes = Buffer::scratch(len);
        self.zones.borrow()[disk.index()].encode(self.base.array, self.layout.id(disk), offset, &mut bytes);
        bytes
    }

    fn write_zone_map(&self, disk: DiskId, offset: usize, len: usize, why: Why) -> [Ticket<'_>; 2] {
        let bytes = self.encode_zone_map(disk, offset, len);
        ZONE_MAP_OFFSETS
            .map(|copy| self.io.write_at(disk, copy + offset as u64, bytes.clone().into(), true, why))
    }
}
