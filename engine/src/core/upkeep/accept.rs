//! Going on after more losses than a set survives.

use spindown_policies::{BlockId, DiskId, DiskSet, WakeCause};

use super::Upkeep;
use crate::Result;
use crate::core::base::pieces;
use crate::core::home::Homecoming;
use crate::core::read::{How, Want};

/// Rows that are marked as lost at once, and rows that are computed at once.
const BATCH_MARKS: u64 = 1 << 18;
const BATCH_BLOCKS: usize = 1024;
const CAUSE: WakeCause = WakeCause::Repair;

impl Upkeep {
    /// Makes the blank device in the place of `disk` a member whose blocks are lost, but for those that the journal
    /// still gives. The parity then says nothing wrong, since it cannot be used without them.
    pub async fn accept_loss(&self, disk: DiskId) -> Result<()> {
        self.store.lose_what_is_away(|_| true);
        self.store.set_losses_unchecked(true);
        let computable = self.store.rows_beside_failed_images(disk);
        self.attach(disk, self.members.name(disk), 0);
        self.homes.format(disk).await;
        if self.mark_as_lost(disk).await {
            self.compute(disk, &computable).await;
        }
        self.store.forget_failed_images();
        self.members.take_in(disk);
        self.members.amend_plain(disk, |plain| {
            plain.folded = u64::MAX;
            plain.succeed(Default::default());
        });
        if self.members.has_failed(disk) || self.members.is_halted() {
            return Err(self.rebuild_failure(DiskSet::only(disk)));
        }
        self.members.finish_rebuild(disk);
        self.store.caught_up(disk);
        self.store.forget_homes(disk);
        Ok(())
    }

    fn is_in_a_stripe(&self, disk: DiskId, row: u64) -> bool {
        row < self.layout.places(disk).rows && self.layout.stripe(BlockId::new(disk, row)).is_some()
    }

    async fn mark_as_lost(&self, disk: DiskId) -> bool {
        for rows in pieces(0..self.layout.places(disk).rows, BATCH_MARKS) {
            let marks =
                rows.filter(|&row| self.is_in_a_stripe(disk, row)).map(|row| Homecoming::new(row, None));
            if !self.homes.write(disk, &Vec::from_iter(marks), CAUSE).await {
                return false;
            }
        }
        true
    }

    /// Writes those of `rows` that can be computed. The other failed disks can then be rebuilt there, without their images.
    async fn compute(&self, disk: DiskId, rows: &[u64]) {
        for rows in rows.chunks(BATCH_BLOCKS) {
            let rows = rows.iter().filter(|&&row| self.is_in_a_stripe(disk, row));
            let wants = Vec::from_iter(rows.map(|&row| Want::base(BlockId::new(disk, row))));
            let fetched = self.reads.fetch(&wants, How::maintenance(CAUSE)).await.blocks;
            let found = wants.iter().zip(fetched).filter(|(_, bytes)| bytes.is_ok());
            let blocks =
                Vec::from_iter(found.map(|(want, bytes)| Homecoming::new(want.block.row(), bytes.ok())));
            if !self.homes.write(disk, &blocks, CAUSE).await {
                return;
            }
        }
    }
}
