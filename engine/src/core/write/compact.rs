//! Compaction: freeing the log's tails by copying forward the little that still counts there.

use spindown_policies::{BlockId, WakeCause};

use super::Writes;
use crate::Result;
use crate::core::base::END_ROW;
use crate::core::read::{How, Want};
use crate::core::store::{Image, Stored};
use crate::core::update::{Bytes, Item, Mutator};
use crate::format::Lanes;

/// A round takes this part of each lane. Its copies must fit beside a log that is nearly full.
const ROUNDS: u64 = 16;
/// Beyond this share of live bytes, a round would copy more than three times what it frees.
const MOST_LIVE: f64 = 0.75;
const BATCH_COPIES: usize = 256;

impl Writes {
    /// Moves the tails on without waking a disk for its blocks. Says whether that worked.
    pub(super) async fn compact(&self) -> Result<bool> {
        let mutator = self.updates.lock().await;
        let tail = self.log.tail();
        let used = self.log.used();
        if self.store.log_view().live_bytes as f64 >= MOST_LIVE * (used.data + used.journal) as f64 {
            return Ok(false);
        }
        let below = Lanes::from_fn(|lane| match used[lane] {
            0 => tail[lane],
            used => self.log.segment_end(lane, tail[lane] + used / ROUNDS),
        });
        self.relocate_images(&mutator, below).await?;
        self.relocate(&mutator, below.data, WakeCause::LogFull).await?;
        Ok(self.log.tail() != tail)
    }

    /// Journals again the images that hold anything before `below`. No base changes meanwhile, so
    /// each says what its block already is, even if write-back has just taken it home.
    async fn relocate_images(&self, mutator: &Mutator<'_>, below: Lanes<u64>) -> Result<()> {
        let is_old = |(_, image): &(u64, Image)| match image.stored {
            Stored::Log(lane, lsn) => lsn < below[lane] || image.lsn < below.journal,
            _ => false,
        };
        let mut old = Vec::new();
        for disk in self.base.info.data_disks() {
            let images = self.store.images();
            let rows = images.within(disk, 0..END_ROW).filter(is_old);
            old.extend(rows.map(|(row, _)| BlockId::new(disk, row)));
        }
        for batch in old.chunks(BATCH_COPIES) {
            let is_logged = |block: &BlockId| self.store.images().get(*block).is_some();
            let wants = Vec::from_iter(batch.iter().copied().filter(is_logged).map(Want::base));
            let fetched = self.reads.fetch(&wants, How::maintenance(WakeCause::LogFull)).await;
            let image = |(want, bytes): (&Want, Result<_, _>)| {
                Some([Item::Image(want.block, Bytes::New(bytes.ok()?, None)), Item::End])
            };
            let copies = wants.iter().zip(fetched.blocks).filter(|(want, _)| is_logged(&want.block));
            mutator.journal(&Vec::from_iter(copies.filter_map(image).flatten()), WakeCause::LogFull).await?;
        }
        Ok(())
    }
}
