//! Write-back: one task for each disk takes its images home, in disk order.

use std::ops::{Range, RangeInclusive};
use std::rc::Rc;
use std::time::Duration;

use spindown_policies::{BLOCK_BYTES, BlockId, DiskId, WakeCause};

use super::Destage;
use crate::core::base::{Block, END_ROW, together};
use crate::core::home::{HomeLock, Homecoming};
use crate::core::orders::Book;
use crate::core::read::{How, Want};
use crate::core::store::{Image, Stored};
use crate::format::{ROWS_PER_PAGE, ZERO_DIGEST};
use crate::layout::Band;

/// The blocks and checksum pages that are on their way home, on all disks together.
const MOST_BLOCKS: u64 = 2560;
const BATCH_BLOCKS: RangeInclusive<u64> = 64..=1024;
/// Checksums alone are cheap, and a stream makes many.
const BATCH_CHECKSUMS: usize = 1 << 18;
/// Those of a disk gather for no longer than this, and one for this many bytes of the streams' memory.
const LONGEST_GATHERING: Duration = Duration::from_secs(15);
const BYTES_FOR_CHECKSUM: u64 = 1024;
/// Checksums cost a few seeks, so batches that lie close together share those: up to this many blocks, and this
/// part of the log, whose room they hold meanwhile.
const MOST_SHARING: u64 = 16_384;
const SHARES_IN_LOG: u64 = 32;
/// Those seeks take about this long, so the next batch is waited for no longer.
const NEXT_COMMIT: Duration = Duration::from_millis(30);

/// What goes home for an image that has no bytes in the log, or whose bytes are there already.
fn checksum_of(&(row, image): &(u64, Image), is_plain: bool) -> Homecoming {
    let are_zeros = (image.stored, image.digest) == (Stored::Nowhere, ZERO_DIGEST);
    Homecoming { row, digest: image.digest, bytes: (are_zeros && is_plain).then_some(Block::Zero) }
}

impl Destage {
    fn is_plain(&self, disk: DiskId) -> bool {
        self.layout.plain_data_disks().contains(disk)
    }

    pub async fn run_write_back(self: Rc<Self>, disk: DiskId) {
        let mut cursor = 0;
        while self.orders.book().write_back().contains(disk) && self.store.images().count(disk) > 0 {
            self.let_checksums_gather(disk).await;
            cursor = self.write_back_run(disk, cursor).await;
            self.orders.dispatch();
        }
        self.orders.amend(|book| book.end_write_back(disk));
        self.orders.dispatch();
    }

    /// While a sweep brings `disk` nothing but checksums, those wait for more. They cost the same few seeks.
    async fn let_checksums_gather(&self, disk: DiskId) {
        let is_enough = |book: &Book| {
            let images = self.store.images();
            book.sweeping().is_empty()
                // A paced commit waits for write-back.
                || self.base.setup().pace_writes
                || self.orders.is_hastened()
                || images.in_log(disk) > 0
                || images.count(disk)
                    >= (self.base.settings.stream_bytes / BYTES_FOR_CHECKSUM).min(BATCH_CHECKSUMS as u64)
        };
        self.base
            .exec
            .until(Some(self.base.now() + LONGEST_GATHERING), self.orders.wait_until(is_enough))
            .await;
    }

    /// Takes home now the images in `band` that are only checksums, and with them those that follow.
    pub async fn bring_checksums_home(&self, band: &Band, cause: WakeCause) {
        let checksums = |disk: DiskId, rows: Range<u64>, most: usize| {
            let images = self.store.images();
            let checksums =
                images.within(disk, rows).filter(|(_, image)| !matches!(image.stored, Stored::Log(..)));
            Vec::from_iter(checksums.take(most))
        };
        let bring = |disk: DiskId| async move {
            let lock = self.homes.lock(disk).await;
            let mut images = checksums(disk, band.rows.clone(), usize::MAX);
            if images.is_empty() {
                return;
            }
            images.extend(checksums(disk, band.rows.end..band.rows.end + BATCH_CHECKSUMS as u64, usize::MAX));
            if lock
                .write(
                    &Vec::from_iter(images.iter().map(|image| checksum_of(image, self.is_plain(disk)))),
                    cause.into(),
                )
                .await
            {
                self.let_go(&lock, disk, &mut images);
            }
            self.orders.dispatch();
        };
        together(
            band.disks.iter().filter(|&disk| !checksums(disk, band.rows.clone(), 1).is_empty()).map(bring),
        )
        .await;
    }

    /// `images`, which are in order, are durable at home.
    fn let_go(&self, lock: &HomeLock<'_>, disk: DiskId, images: &mut Vec<(u64, Image)>) {
        self.store.note_new_sums(images.iter().map(|&(row, _)| BlockId::new(disk, row)));
        for (row, image) in images.drain(..) {
            self.store.went_home(lock, row, image);
        }
    }

    /// The images from the row `cursor` on that fit this disk's share of memory.
    fn next_batch(&self, disk: DiskId, cursor: u64) -> Vec<(u64, Image)> {
        let share = MOST_BLOCKS / self.orders.book().writing().len().max(1) as u64;
        let most = share.clamp(*BATCH_BLOCKS.start(), *BATCH_BLOCKS.end());
        let (images, places) = (self.store.images(), self.layout.places(disk));
        let mut batch = Vec::<(u64, Image)>::with_capacity(images.count(disk).min(most) as usize);
        let mut blocks = 0;
        for (row, image) in images.within(disk, cursor..END_ROW).take(BATCH_CHECKSUMS) {
            if blocks >= most {
                break;
            }
            let begins = |rows: u64| batch.last().is_none_or(|(before, _)| before / rows != row / rows);
            blocks += u64::from(matches!(image.stored, Stored::Log(..)));
            if begins(ROWS_PER_PAGE) {
                let has_pages = self.homes.has_pages(BlockId::new(disk, row));
                blocks +=
                    if has_pages { 1 } else { u64::from(begins(places.zone_rows)) * places.zone_pages() };
            }
            batch.push((row, image));
        }
        batch
    }

    /// Writes back images from the row `cursor` on, and gives the row to go on from.
    async fn write_back_run(&self, disk: DiskId, mut cursor: u64) -> u64 {
        let most = (self.log.capacity() / BLOCK_BYTES / SHARES_IN_LOG)
            .clamp(*BATCH_BLOCKS.start(), MOST_SHARING) as usize;
        // Their bytes are at home, and their checksums are not.
        let mut written = Vec::new();
        loop {
            if !written.is_empty() {
                self.wait_for_next_commit(disk, cursor).await;
            }
            let images = self.next_batch(disk, cursor);
            let rows = match (images.first(), images.last()) {
                (Some(first), Some(last)) => first.0..last.0 + 1,
                _ if written.is_empty() => return 0,
                _ => cursor..cursor,
            };
            let follows = !written.is_empty() && !images.is_empty() && rows.start == cursor;
            let is_dense =
                (follows || images.len() > most / 64) && rows.end - rows.start <= 2 * images.len() as u64;
            let may_go_on = is_dense
                && written.len() + 2 * images.len() <= most
                && !self.base.setup().pace_writes
                && self.orders.book().write_back().contains(disk);
            cursor = rows.end;
            if !self.write_back_batch(disk, images, &mut written, may_go_on).await {
                return cursor;
            }
            self.orders.dispatch();
        }
    }

    /// Waits a moment for images from the row `cursor` on, if a sweep may be about to bring some.
    async fn wait_for_next_commit(&self, disk: DiskId, cursor: u64) {
        let has_more = || self.store.images().within(disk, cursor..END_ROW).next().is_some();
        let comes = self.orders.wait_until(|book| book.sweeping().is_empty() || has_more());
        self.base.exec.until(Some(self.base.now() + NEXT_COMMIT), comes).await;
    }

    /// Says whether the run goes on: then only the bytes are written, and `images` join `written`. Otherwise all of
    /// both become durable.
    async fn write_back_batch(
        &self,
        disk: DiskId,
        images: Vec<(u64, Image)>,
        written: &mut Vec<(u64, Image)>,
        may_go_on: bool,
    ) -> bool {
        let cause = self.orders.book().cause();
        let (mut staged, mut wants) = (Vec::with_capacity(images.len()), Vec::new());
        for &(row, _) in images.iter().filter(|(_, image)| matches!(image.stored, Stored::Log(..))) {
            let bytes = self.store.images().staged(BlockId::new(disk, row)).cloned();
            if bytes.is_none() {
                wants.push(Want::base(BlockId::new(disk, row)));
            }
            staged.push(bytes);
        }
        let fetched = self.reads.fetch(&wants, How::maintenance(cause)).await.blocks;
        // A block whose bytes are lost gets another checksum than its image has.
        let goes_on = may_go_on && fetched.iter().all(Result::is_ok);
        let mut fetched = fetched.into_iter();
        let mut staged = staged.into_iter();

        // An image that is still the same has been all along, so these are its bytes.
        let lock = self.homes.lock(disk).await;
        let is_current = |row, image| self.store.images().get(BlockId::new(disk, row)) == Some(image);
        let mut blocks = Vec::with_capacity(images.len());
        if !goes_on {
            written.retain(|&(row, image)| is_current(row, image));
            blocks.extend(written.iter().map(|image| checksum_of(image, self.is_plain(disk))));
        }
        for (row, image) in images {
            let mut block = checksum_of(&(row, image), self.is_plain(disk));
            if matches!(image.stored, Stored::Log(..)) {
                block.bytes = match staged.next().flatten() {
                    None => fetched.next().and_then(Result::ok),
                    staged => staged,
                };
                if block.bytes.is_none() {
                    block = Homecoming::new(row, None);
                }
            }
            if is_current(row, image) {
                blocks.push(block);
                written.push((row, image));
            }
        }

        if goes_on {
            let is_written = lock.write_bytes(&blocks, cause.into()).await;
            blocks.iter().for_each(|block| self.store.unstage(BlockId::new(disk, block.row)));
            return is_written;
        } else if !lock.write(&blocks, cause.into()).await {
            return false;
        }
        self.let_go(&lock, disk, written);
        false
    }
}
