//! Commit: making what is pending for some blocks their base.

use spindown_policies::{BlockId, WakeCause};

use super::Mutator;
use super::parity::{Change, Reason};
use crate::Result;
use crate::core::read::Want;
use crate::format::{BLOCK, ZERO_DIGEST};

impl Mutator<'_> {
    pub async fn commit(&self, mut blocks: Vec<BlockId>, cause: WakeCause) -> Result<()> {
        blocks.sort_unstable_by_key(|block| {
            (self.layout.set_of(block.disk()).disks.first(), block.row(), block.disk())
        });
        blocks.dedup();
        blocks.retain(|block| !self.members.is_cut_off(block.disk()));
        self.members.check_writable()?;
        self.drop_needless_discards(&blocks, cause).await;
        let mut changes = Vec::with_capacity(blocks.len());
        for block in blocks {
            let Some(stripe) = self.layout.stripe(block) else { continue };
            if stripe.shard(block.disk()) < stripe.data {
                changes.extend(self.change_for(block));
            } else {
                // A discard names whole rows, and means only their data.
                self.store.drop_discards(block.disk(), block.row()..block.row() + 1);
            }
        }
        loop {
            let stuck = self.change_bases(&changes, cause).await?;
            if stuck.is_empty() {
                return Ok(());
            }
            self.give_up(&stuck, cause).await?;
            changes = stuck.into_iter().filter_map(|block| self.change_for(block)).collect();
        }
    }

    fn change_for(&self, block: BlockId) -> Option<Change> {
        let pending = self.store.pending();
        let first = pending.pieces(block).next();
        if first.is_none() && !pending.zeros(block.disk()).contains(block.row()) {
            return None;
        }
        Some(Change {
            target: block,
            source: Want::current(block),
            origin: first.filter(|piece| piece.live().len() == BLOCK).map(|piece| (piece.lsn, piece.digest)),
            reason: if first.is_some() { Reason::Commit } else { Reason::Discard },
        })
    }

    /// Forgets the discards of those `blocks` whose checksums say zeros already, so that their parity need not be read.
    async fn drop_needless_discards(&self, blocks: &[BlockId], cause: WakeCause) {
        let is_discarded = |block: &BlockId| {
            self.store.pending().zeros(block.disk()).contains(block.row())
                && self.members.healthy().contains(block.disk())
                && self.store.images().get(*block).is_none()
        };
        if self.homes.stores_zeros() || !self.store.may_wipe() {
            return;
        }
        let page = |block: BlockId| (block, self.homes.page(block, cause.into()));
        for (block, page) in Vec::from_iter(blocks.iter().copied().filter(is_discarded).map(page)) {
            page.loaded().await;
            if page.digest(block) == Some(ZERO_DIGEST) {
                self.store.drop_discards(block.disk(), block.row()..block.row() + 1);
            }
        }
    }
}
