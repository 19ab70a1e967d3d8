//! Write-back: one task for each disk takes its images home, in disk order.

use std::ops::RangeInclusive;
use std::rc::Rc;

use spindown_policies::{BlockId, DiskId};

use super::Orders;
use crate::core::base::END_ROW;
use crate::core::home::Homecoming;
use crate::core::read::{How, Want};
use crate::core::store::{Image, Stored};
use crate::format::ROWS_PER_PAGE;

/// The blocks and checksum pages that are on their way home, on all disks together.
const MOST_BLOCKS: u64 = 2560;
const BATCH_BLOCKS: RangeInclusive<u64> = 64..=1024;
/// Checksums alone are cheap, and a stream makes many.
const BATCH_CHECKSUMS: usize = 32_768;

impl Orders {
    pub(super) async fn run_write_back(self: Rc<Self>, disk: DiskId) {
        let mut cursor = 0;
        while self.book().write_back().contains(disk) && self.store.images().count(disk) > 0 {
            cursor = self.write_back_batch(disk, cursor).await;
            self.dispatch();
        }
        self.amend(|book| book.end_write_back(disk));
        self.dispatch();
    }

    /// The images from the row `cursor` on that fit this disk's share of memory.
    fn next_batch(&self, disk: DiskId, cursor: u64) -> Vec<(u64, Image)> {
        let share = MOST_BLOCKS / self.book().writing().len().max(1) as u64;
        let most = share.clamp(*BATCH_BLOCKS.start(), *BATCH_BLOCKS.end());
        let (images, places) = (self.store.images(), self.layout.places(disk));
        let mut batch = Vec::<(u64, Image)>::with_capacity(images.count(disk).min(most) as usize);
        let mut blocks = 0;
        for (row, image) in images.settled_within(disk, cursor..END_ROW).take(BATCH_CHECKSUMS) {
            if blocks >= most {
                break;
            }
            let begins = |rows: u64| batch.last().is_none_or(|(before, _)| before / rows != row / rows);
            blocks += u64::from(matches!(image.stored, Stored::Log(..))) + u64::from(begins(ROWS_PER_PAGE));
            if begins(places.zone_rows) && !self.homes.has_pages(BlockId::new(disk, row)) {
                blocks += places.zone_pages();
            }
            batch.push((row, image));
        }
        batch
    }

    /// Writes back images from the row `cursor` on, and gives the row to go on from.
    async fn write_back_batch(&self, disk: DiskId, cursor: u64) -> u64 {
        let (cause, images) = (self.book().cause(), self.next_batch(disk, cursor));
        let Some(&(last, _)) = images.last() else { return 0 };
        let (mut staged, mut wants) = (Vec::with_capacity(images.len()), Vec::new());
        for &(row, _) in images.iter().filter(|(_, image)| matches!(image.stored, Stored::Log(..))) {
            let bytes = self.store.images().staged(BlockId::new(disk, row)).cloned();
            if bytes.is_none() {
                wants.push(Want::base(BlockId::new(disk, row)));
            }
            staged.push(bytes);
        }
        let mut fetched = self.reads.fetch(&wants, How::maintenance(cause)).await.blocks.into_iter();
        let mut staged = staged.into_iter();

        // An image that is still the same has been all along, so these are its bytes.
        let lock = self.homes.lock(disk).await;
        let (mut blocks, mut taken) = (Vec::with_capacity(images.len()), Vec::with_capacity(images.len()));
        for (row, image) in images {
            let mut block = Homecoming { row, digest: image.digest, bytes: None };
            if matches!(image.stored, Stored::Log(..)) {
                block.bytes = match staged.next().flatten() {
                    None => fetched.next().and_then(Result::ok),
                    staged => staged,
                };
                if block.bytes.is_none() {
                    block = Homecoming::new(row, None);
                }
            }
            if self.store.images().get(BlockId::new(disk, row)) == Some(image) {
                blocks.push(block);
                taken.push((row, image));
            }
        }
        if lock.write(&blocks, cause.into()).await {
            for (row, image) in taken {
                self.store.went_home(BlockId::new(disk, row), image);
            }
        }
        last + 1
    }
}
