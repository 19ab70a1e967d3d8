//! Compaction: freeing the log's tails by copying forward the little that still counts there.

use spindown_policies::{BlockId, WakeCause};

use super::Core;
use super::fetch::{How, Want};
use super::images::{Image, Stored};
use super::journal::{Bytes, Item};
use super::pending::Pending;
use crate::Result;
use crate::format::Streams;

/// A round takes this part of each stream. Its copies must fit beside a log that is nearly full.
const ROUNDS: u64 = 16;
/// Beyond this share of live bytes, a round would copy more than three times what it frees.
const MOST_LIVE: f64 = 0.75;
const BATCH_COPIES: usize = 256;

impl Core {
    /// Moves the tails on without waking a disk for its blocks. Says whether that worked.
    pub(super) async fn compact(&self) -> Result<bool> {
        let _lock = self.mutator.lock().await;
        let tail = self.log.tail();
        let used = Streams::from_fn(|stream| self.log.queues.borrow()[stream].used());
        if self.log_view().live_bytes as f64 >= MOST_LIVE * (used.data + used.journal) as f64 {
            return Ok(false);
        }
        let below = Streams::from_fn(|stream| match used[stream] {
            0 => tail[stream],
            used => self.extent_end(stream, tail[stream] + used / ROUNDS),
        });
        self.relocate_images(below).await?;
        self.relocate(below.data, WakeCause::LogFull).await?;
        Ok(self.log.tail() != tail)
    }

    /// Journals again the images that hold anything before `below`. No base changes meanwhile, so
    /// each says what its block already is, even if write-back has just taken it home.
    async fn relocate_images(&self, below: Streams<u64>) -> Result<()> {
        let is_old = |(_, image): &(u64, Image)| matches!(image.stored, Stored::Log(stream, lsn) if lsn < below[stream] || image.lsn < below.journal);
        let mut old = Vec::new();
        for disk in self.info.data_disks() {
            let images = self.images.borrow();
            let rows = images.settled_within(disk, 0..Pending::END).filter(is_old);
            old.extend(rows.map(|(row, _)| BlockId::new(disk, row)));
        }
        for batch in old.chunks(BATCH_COPIES) {
            let is_logged = |block: &BlockId| self.images.borrow().get(*block).is_some();
            let wants = Vec::from_iter(batch.iter().copied().filter(is_logged).map(Want::base));
            let fetched = self.fetch(&wants, How::maintenance(WakeCause::LogFull)).await;
            let image = |(want, bytes): (&Want, Result<_, _>)| {
                Some([Item::Image(want.block, Bytes::New(bytes.ok()?, None)), Item::End])
            };
            let copies = wants.iter().zip(fetched.blocks).filter(|(want, _)| is_logged(&want.block));
            self.journal(&Vec::from_iter(copies.filter_map(image).flatten()), WakeCause::LogFull).await?;
        }
        Ok(())
    }
}
