//! Reading and writing the two copies of a disk's map of the zones that have checksum pages.

use spindown_policies::{DiskId, WakeCause};

use super::Core;
use super::device::{Ticket, Why, all};
use crate::Buffer;
use crate::format::{BLOCK, ZONE_MAP_BYTES, ZONE_MAP_OFFSETS, ZoneMap};

impl Core {
    pub(super) async fn read_zone_maps(&self, disk: DiskId) -> [Buffer; 2] {
        let [first, second] = ZONE_MAP_OFFSETS;
        [
            self.salvage(disk, first, ZONE_MAP_BYTES, BLOCK).await,
            self.salvage(disk, second, ZONE_MAP_BYTES, BLOCK).await,
        ]
    }

    /// Rewrites the zone map of `disk` if either of `copies` is not what is in memory.
    pub(super) async fn mend_zone_maps(&self, disk: DiskId, copies: &[Buffer; 2]) {
        let mut right = Buffer::scratch(ZONE_MAP_BYTES);
        self.pages.borrow().zones[disk.index()].encode(self.array, disk, 0, &mut right);
        let damaged = copies
            .iter()
            .flat_map(|copy| copy.chunks(BLOCK).zip(right.chunks(BLOCK)))
            .filter(|(found, right)| found != right);
        if let count @ 1.. = damaged.count()
            && all(self.write_zone_map(disk, 0, ZONE_MAP_BYTES, WakeCause::Repair.into())).await
        {
            self.note_repaired(disk, count as u64);
        }
    }

    pub(super) async fn map_zones(&self, disk: DiskId, zones: &[u64], why: Why) -> bool {
        zones.iter().for_each(|&zone| self.pages.borrow_mut().zones[disk.index()].insert(zone));
        let mut offsets: Vec<_> =
            zones.iter().map(|&zone| ZoneMap::offset_of(zone) / BLOCK * BLOCK).collect();
        offsets.dedup();
        all(offsets.into_iter().flat_map(|offset| self.write_zone_map(disk, offset, BLOCK, why))).await
    }

    fn write_zone_map(&self, disk: DiskId, offset: usize, len: usize, why: Why) -> [Ticket<'_>; 2] {
        let mut bytes = Buffer::scratch(len);
        self.pages.borrow().zones[disk.index()].encode(self.array, disk, offset, &mut bytes);
        ZONE_MAP_OFFSETS
            .map(|copy| self.write_at(disk, copy + offset as u64, bytes.clone().into(), true, why))
    }
}
