//! Making streams durable, and keeping them out of the stripes that are to be changed.

use spindown_policies::{BlockId, WakeCause};

use super::{Item, Mutator};
use crate::Result;
use crate::core::disks::Why;
use crate::format::{Content, Entry};

impl Mutator<'_> {
    /// Flushes the streams that have landed, and journals their checksums.
    pub async fn settle(&self, cause: WakeCause) -> Result<()> {
        let _journal = self.hold_journal().await;
        let landed = self.store.take_landed();
        let (disks, open) = (landed.disks(), self.store.windows().open().to_vec());
        self.disks.flush(disks - self.disks.failed(), Why::urgent(cause)).await;
        self.disks.check_writable()?;
        let mut items = Vec::with_capacity(landed.rows() as usize * (disks.len() + 1));
        for band in landed.iter() {
            let images = self.store.images();
            for row in band.rows.clone() {
                for block in band.disks.iter().map(|disk| BlockId::new(disk, row)) {
                    if let Some(image) = images.get(block) {
                        items.push(Item::Entry(Entry::Image {
                            block,
                            digest: image.digest,
                            content: Content::Home,
                        }));
                    }
                }
                items.push(Item::End);
            }
        }
        items.extend([Item::Entry(Entry::Windows(open)), Item::End]);
        self.journal(&items, cause).await?;
        self.orders.write_back(disks);
        Ok(())
    }

    /// Ends all streams. None starts until a mutator opens a window again.
    pub async fn close_windows(&self, cause: WakeCause) -> Result<()> {
        let _journal = self.hold_journal().await;
        if self.store.windows().logged().is_empty() {
            return Ok(());
        }
        self.store.bar_windows();
        self.store.wait_for_windows(|windows| windows.flying().is_empty()).await;
        self.settle(cause).await
    }

    /// Keeps streams away from the stripes of `blocks` for as long as this mutator lives.
    pub async fn fence(&self, mut blocks: impl Iterator<Item = BlockId>, cause: WakeCause) -> Result<()> {
        let is_crossed = {
            let windows = self.store.windows();
            !windows.logged().is_empty() && blocks.any(|block| windows.logged().contain(block))
        };
        if is_crossed { self.close_windows(cause).await } else { self.disks.check_writable() }
    }
}
