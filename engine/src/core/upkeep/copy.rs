//! Replacing a working disk by copying it, so that the array is never short of it.

use spindown_policies::{BLOCK_BYTES, BlockId, DiskId, DiskSet};

use super::Upkeep;
use super::jobs::Running;
use super::succession::Succession;
use crate::format::DeviceLabel;
use crate::{Error, ErrorKind, EventKind, JobKind, Result};

/// The blocks that a copy could not read are repaired one by one, up to this many. A scrub finds the rest.
const MOST_UNREADABLE: usize = 1 << 16;

impl Upkeep {
    /// Copies `disk` to the device called `name` in its other bay, which then takes its place.
    pub async fn copy(
        self: &std::rc::Rc<Self>,
        disk: DiskId,
        name: String,
        label: DeviceLabel,
    ) -> Result<()> {
        // What could not be read of a disk that is not folded in would pass for data.
        let is_unfolded = self.layout.is_plain() && !self.members.unfolded_rows(disk).is_empty();
        if is_unfolded || !self.members.healthy().contains(disk) || self.jobs.members().contains(disk) {
            let what = format!("{} cannot be copied just now", self.members.name(disk));
            return Err(Error::refused(ErrorKind::Busy, what));
        }
        let (only, places) = (DiskSet::only(disk), self.layout.places(disk));
        let mut job = self.jobs.begin(JobKind::Copy, Some(disk), only);
        // Streams lie in zones that count as blank, until they are settled.
        let settled = self.updates.lock().await;
        let mut extents =
            vec![0..places.zone_offset(0), places.sums_offset..places.sums_offset + places.sums_room];
        for rows in self.store.written(only, 0) {
            extents.push(places.page_offset(rows.start)..places.row_offset(rows.end - 1) + BLOCK_BYTES);
        }
        if self.layout.is_plain() {
            extents = Vec::from_iter(Some(0..places.bytes));
        }
        let mut succession = self.begin_succession(disk, name, extents).await?;
        drop(settled);
        let mut unreadable = Vec::new();
        copy_most(&mut succession, &mut job, &mut unreadable).await?;
        succession.hand_over(label, &mut unreadable).await?;
        self.base.emit(disk, EventKind::Rebuilt);

        let rows = Vec::from_iter(unreadable.iter().filter_map(|&offset| places.row_on_device(offset)));
        if rows.len() < unreadable.len() || rows.len() == MOST_UNREADABLE {
            self.scrub_for_damage(disk);
        }
        for row in rows {
            self.queue_repair(BlockId::new(disk, row));
        }
        Ok(())
    }
}

async fn copy_most(
    succession: &mut Succession<'_>,
    job: &mut Running,
    unreadable: &mut Vec<u64>,
) -> Result<()> {
    let mut left = succession.blocks_left();
    job.start(0, left);
    while !succession.is_nearly_done() {
        succession.step(unreadable, left).await?;
        unreadable.truncate(MOST_UNREADABLE);
        let before = std::mem::replace(&mut left, succession.blocks_left());
        job.end_batch(before.saturating_sub(left), left).await?;
    }
    Ok(())
}
