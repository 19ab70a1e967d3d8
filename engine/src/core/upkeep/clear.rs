//! Clearing the rows that gears have been given up on, so that they can join the volume as zeros.

use spindown_policies::{BlockId, DiskSet, WakeCause};

use super::Upkeep;
use crate::core::base::Block;
use crate::core::home::Homecoming;
use crate::format::ROWS_PER_PAGE;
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
        let mut left = zones.iter().map(|(_, rows)| rows.end - rows.start).sum();
        let mut job = self.jobs.begin(JobKind::Clear, None, DiskSet::EMPTY);
        job.start(0, left);
        for (disk, rows) in zones {
            let mut blocks = Vec::new();
            for first in (rows.start / ROWS_PER_PAGE..rows.end.div_ceil(ROWS_PER_PAGE))
                .map(|page| page * ROWS_PER_PAGE)
            {
                let page = self.homes.page(BlockId::new(disk, first), WakeCause::Repair.into());
                page.loaded().await;
                let own = first.max(rows.start)..(first + ROWS_PER_PAGE).min(rows.end);
                let is_occupied =
                    |&row: &u64| page.digest(BlockId::new(disk, row)) != Some(Block::Zero.digest());
                blocks.extend(own.filter(is_occupied).map(|row| Homecoming::new(row, Some(Block::Zero))));
            }
            if !blocks.is_empty() {
                self.homes.write(disk, &blocks, WakeCause::Repair).await;
            }
            left -= rows.end - rows.start;
            job.end_batch(rows.end - rows.start, left).await?;
        }
        self.disks.check_writable()
    }
}
