//! Looking again at the blocks that are listed as lost: after a crash, and when a disk has been filled.
//!
//! What can be had is repaired and leaves the list. Where nothing at all is left, fillers make the stripe redundant again.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

use spindown_policies::{BlockId, DiskId, WakeCause};

use super::Upkeep;
use super::jobs::Running;
use crate::core::base::Block;
use crate::core::home::Page;
use crate::core::read::{Fetched, How, Want};
use crate::core::update::Mutator;
use crate::format::{BLOCK, ROWS_PER_PAGE, ZERO_DIGEST};
use crate::layout::{Band, Stripe};
use crate::{JobKind, Result};

const BATCH_BLOCKS: u64 = 16_384;
/// A read-only array looks at no more rows as it opens.
const MOST_ROWS_AT_OPEN: u64 = 1 << 16;
const CAUSE: WakeCause = WakeCause::Repair;

#[derive(Default)]
pub(super) struct Salvage {
    is_running: Cell<bool>,
    is_due: Cell<bool>,
}

impl Upkeep {
    /// Reads `blocks`, which are in order, from their own places or else from anywhere, and brings the list up to date.
    pub(super) async fn verify(&self, blocks: &[BlockId]) -> Fetched {
        let wants = Vec::from_iter(blocks.iter().copied().map(Want::base));
        let how = How { repairs: true, ..How::maintenance(CAUSE) };
        let mut fetched = self.reads.fetch(&wants, How { verify: true, ..how }).await;
        let may_be_cached =
            |&index: &usize| fetched.blocks[index].is_err() && self.reads.may_be_cached(blocks[index]);
        let cached = Vec::from_iter((0..blocks.len()).filter(may_be_cached));
        let wants = Vec::from_iter(cached.iter().map(|&index| wants[index].clone()));
        for (index, bytes) in cached.into_iter().zip(self.reads.fetch(&wants, how).await.blocks) {
            fetched.blocks[index] = bytes;
        }
        // Once another disk has failed too, "lost" may only mean "not here just now".
        if self.members.is_halted() {
            return fetched;
        }
        for (block, bytes) in blocks.iter().map(|&block| self.layout.first_copy(block)).zip(&fetched.blocks) {
            let is_whole =
                bytes.as_ref().is_ok_and(|bytes| !self.store.has_filler(block, bytes, &(0..BLOCK)));
            if !is_whole && !self.store.pending().covers(block, &(0..BLOCK)) {
                self.store.lose(block);
            } else if self.store.is_lost(block)
                && !self.store.hides_unfolded(block)
                && self.layout.offset_of(block).is_some()
            {
                self.store.find_block(block);
            }
        }
        fetched
    }

    /// Has the list gone through, from its start.
    pub fn start_salvage(self: &Rc<Self>) {
        if !self.store.has_losses() || self.base.is_closing() || self.members.is_beyond_parity() {
            return;
        }
        self.store.set_losses_unchecked(true);
        self.salvage.is_due.set(true);
        if self.salvage.is_running.replace(true) {
            return;
        }
        let (upkeep, mut job) = (self.clone(), self.jobs.begin(JobKind::Salvage, None, self.layout.all()));
        self.base.exec.spawn(async move {
            while upkeep.salvage.is_due.take() && upkeep.salvage_all(&mut job).await.is_ok() {
                upkeep.store.set_losses_unchecked(upkeep.salvage.is_due.get());
            }
            upkeep.salvage.is_running.set(false);
        });
    }

    async fn salvage_all(&self, job: &mut Running) -> Result<()> {
        let mut left: u64 = self.layout.sets.iter().map(|set| self.store.lost_rows(set.disks, 0)).sum();
        job.start(0, left);
        self.store.begin_checking_losses();
        for set in &self.layout.sets {
            let (mut from, count) = (0, BATCH_BLOCKS / set.disks.len() as u64);
            job.set_needs(set.disks);
            while let Some(band) = self.store.next_lost(set.disks, from, count) {
                self.salvage_band(&band).await?;
                (from, left) = (band.rows.end, left.saturating_sub(band.len()));
                job.end_batch(band.len(), left).await?;
            }
        }
        Ok(())
    }

    /// The stripes of `band` in which some block is listed, and all their blocks in order.
    fn listed_in(&self, band: &Band) -> (Vec<Stripe<'_>>, Vec<BlockId>) {
        let listed = |row| {
            let blocks = band.disks.iter().map(move |disk| BlockId::new(disk, row));
            blocks.filter(|&block| self.store.is_lost(block)).find_map(|block| self.layout.stripe(block))
        };
        let rows = band.rows.start
            ..band.rows.end.min(self.layout.group_of(band.disks.first().unwrap_or_default()).shape.main_rows);
        let stripes = Vec::from_iter(rows.filter_map(listed));
        let mut blocks = Vec::from_iter(stripes.iter().flat_map(Stripe::blocks));
        blocks.sort_unstable();
        (stripes, blocks)
    }

    /// For those of `blocks` that are parity which cannot be had: finds out what their stripes have lost, and makes them
    /// redundant if it may.
    pub(super) async fn salvage_parities(&self, mut blocks: Vec<BlockId>) -> Result<()> {
        blocks.retain(|&block| {
            let is_parity = |stripe: Stripe<'_>| stripe.shard(block.disk()) >= stripe.data;
            !self.layout.is_replica(block) && self.layout.stripe(block).is_some_and(is_parity)
        });
        let page =
            |block: &BlockId| (self.layout.set_of(block.disk()).disks.first(), block.row() / ROWS_PER_PAGE);
        blocks.sort_unstable_by_key(|block| (page(block), block.row()));
        for blocks in blocks.chunk_by(|a, b| page(a) == page(b)) {
            blocks.iter().for_each(|&block| self.store.list_parity(block));
            let rows = blocks[0].row()..blocks[blocks.len() - 1].row() + 1;
            self.salvage_band(&Band { disks: self.layout.set_of(blocks[0].disk()).disks, rows }).await?;
        }
        Ok(())
    }

    async fn salvage_band(&self, band: &Band) -> Result<()> {
        let mutator = self.updates.lock_band(band).await;
        self.destage.bring_checksums_home(band, CAUSE).await;
        let (stripes, blocks) = self.listed_in(band);
        let fetched = self.verify_and_repair(&mutator, &blocks).await?;
        let bytes_of = |block: BlockId| fetched.blocks[blocks.binary_search(&block).ok()?].clone().ok();
        let (mut in_place, mut journalled, mut pages) = (Vec::new(), Vec::new(), BTreeMap::new());
        for stripe in stripes {
            let data = || stripe.blocks().take(stripe.data);
            if !data().any(|block| self.store.is_lost(block)) {
                stripe.blocks().for_each(|block| self.store.find_block(block));
            }
            let missing = Vec::from_iter(stripe.blocks().filter(|&block| bytes_of(block).is_none()));
            if data().any(|block| missing.contains(&block))
                && self.is_nothing_left(&mutator, &missing, &mut pages).await
            {
                let rows = Band { disks: stripe.disks(), rows: stripe.row..stripe.row + 1 };
                let is_plain = (rows.disks - self.members.healthy()).is_empty()
                    && self.store.is_all_at_home(&rows)
                    && self.store.may_bypass_journal();
                let list = if is_plain { &mut in_place } else { &mut journalled };
                list.push(mutator.filling(&stripe, data().map(bytes_of)));
            }
        }
        if !in_place.is_empty() {
            mutator.fill_in_place(&in_place, CAUSE).await?;
        }
        if !journalled.is_empty() {
            mutator.fill(journalled, CAUSE).await?;
            self.orders.write_back(band.disks);
        }
        Ok(())
    }

    /// Whether `blocks` are all marked as lost. One that has only failed to read, or whose disk is away, may yet come back.
    /// `pages` are those that have been asked for, since one that cannot be read would be tried afresh each time.
    async fn is_nothing_left(
        &self,
        _: &Mutator<'_>,
        blocks: &[BlockId],
        pages: &mut BTreeMap<(DiskId, u64), Rc<Page>>,
    ) -> bool {
        for &block in blocks {
            if !self.store.is_at_home(block) || self.store.images().get(block).is_some() {
                return false;
            }
            let page = pages
                .entry((block.disk(), block.row() / ROWS_PER_PAGE))
                .or_insert_with(|| self.homes.page(block, CAUSE.into()));
            page.loaded().await;
            if !page.says_lost(block) {
                return false;
            }
        }
        true
    }

    /// What a disk that has returned holds at `block`, if that is current although it is among what the disk may have missed.
    /// The proof is that it gives a damaged neighbour its checksum back.
    pub(super) async fn prove_current(&self, block: BlockId) -> Option<Block> {
        let stripe = self.layout.stripe(block).filter(|_| !self.layout.is_replica(block))?;
        let digest_of = async |block: BlockId| {
            let page = self.homes.page(block, CAUSE.into());
            page.loaded().await;
            page.digest(block)
        };
        let offset = self.layout.places(block.disk()).row_offset(block.row());
        let own = match digest_of(block).await? {
            ZERO_DIGEST => Block::Zero,
            digest => self.read_raw(block.disk(), offset, 1).await.pop()?.filter(|read| read.1 == digest)?.0,
        };
        let wants = Vec::from_iter(stripe.blocks().map(Want::base));
        let shards = self.reads.fetch(&wants, How::maintenance(CAUSE)).await.blocks;
        let others =
            shards.iter().enumerate().filter_map(|(shard, bytes)| Some((shard, &bytes.as_ref().ok()?[..])));
        let basis = Vec::from_iter([(stripe.shard(block.disk()), &own[..])].into_iter().chain(others));
        let is_witness = |&(shard, other): &(usize, BlockId)| {
            shards[shard].is_err() && self.store.is_at_home(other) && self.store.images().get(other).is_none()
        };
        let (shard, witness) =
            stripe.blocks().enumerate().find(is_witness).filter(|_| basis.len() == stripe.data)?;
        let computed = Block::build(|out| stripe.code.reconstruct(&basis, shard, out));
        (Some(computed.digest()) == digest_of(witness).await).then(|| own.clone())
    }

    /// Takes off the list of a read-only array what can be read, if that is soon done.
    pub async fn check_losses(&self) {
        if self.layout.sets.iter().any(|set| self.store.lost_rows(set.disks, 0) > MOST_ROWS_AT_OPEN) {
            return;
        }
        for set in &self.layout.sets {
            let (mut from, count) = (0, BATCH_BLOCKS / set.disks.len() as u64);
            while let Some(band) = self.store.next_lost(set.disks, from, count) {
                self.verify(&self.listed_in(&band).1).await;
                from = band.rows.end;
            }
        }
        self.store.set_losses_unchecked(false);
    }
}
