//! Clearing the rows that are about to join the volume, so that they read as zeros: those that gears have been
//! given up on, and those that a disk's last checksum page describes past the disk's end.

use spindown_policies::{DiskSet, WakeCause};

use super::Upkeep;
use crate::core::base::Block;
use crate::core::home::Homecoming;
use crate::format::{ROWS_PER_PAGE, ZERO_DIGEST};
use crate::{JobKind, Result};

impl Upkeep {
    /// Only checksums are written. No request, stream or stripe reaches these rows, so it needs no mutator.
    pub async fn clear_unused(&self) -> Result<()> {
        let groups = self.layout.groups.iter().filter(|group| group.shape.gears.is_empty());
        let disks = groups.flat_map(|group| group.disks().iter().map(|disk| (disk, group.shape.main_rows)));
        let mut zones = Vec::new();
        for (disk, from) in disks {
            zones.extend(self.store.written(DiskSet::only(disk), from).map(|rows| (disk, rows)));
        }
        for disk in self.layout.groups.iter().flat_map(|group| group.disks()) {
            let end = self.layout.places(disk).rows;
            if self.store.written(DiskSet::only(disk), end - 1).next().is_some() {
                zones.push((disk, end..end.next_multiple_of(ROWS_PER_PAGE)));
            }
        }
        let mut left = zones.iter().map(|(_, rows)| rows.end - rows.start).sum();
        let mut job = self.jobs.begin(JobKind::Clear, None, DiskSet::EMPTY);
        job.start(0, left);
        for (disk, rows) in zones {
            let bytes = |row| (row < self.layout.places(disk).rows).then_some(Block::Zero);
            let occupied = self.homes.occupied(disk, rows.clone(), WakeCause::Repair.into()).await;
            let zeros = |row| Homecoming { row, digest: ZERO_DIGEST, bytes: bytes(row) };
            let blocks = Vec::from_iter(occupied.into_iter().map(zeros));
            if !blocks.is_empty() {
                self.homes.write(disk, &blocks, WakeCause::Repair).await;
            }
            left -= rows.end - rows.start;
            job.end_batch(rows.end - rows.start, left).await?;
        }
        self.members.check_writable()
    }
}
