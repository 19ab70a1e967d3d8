//! Choosing which pending writes parity is to cover next.

use std::cell::{Cell, RefCell};

use spindown_policies::{BLOCK_BYTES, BlockId, DestageOrder, DiskSet, WakeCause};

use super::Destage;
use super::clusters::ClusterPlan;
use crate::Result;
use crate::core::base::both;
use crate::core::store::BATCH_IMAGES;
use crate::format::BLOCK;
use crate::layout::Band;

/// Where writes are paced, a batch commits at most this part of the log, since its parity takes room there too.
const BATCHES_IN_LOG: u64 = 32;
/// A block of the journal holds the images of at least this many blocks, if they are all discarded.
const DISCARDS_IN_BLOCK: usize = 64;
/// After this many half batches, the destage looks at its other work.
const MOST_TURNS: u32 = 256;

/// One pass over what is pending for some disks.
pub(super) struct Sweep {
    /// For each set that has such disks: the rows that are still to be looked at for stripes to wipe. Those come first.
    wipes: Vec<Band>,
    /// For each set that has such disks: those disks, and the rows that are still to be looked at.
    bands: Vec<Band>,
    /// Where writes are paced: the same, for a look ahead that takes only stripes which are wholly discarded.
    ahead: Vec<Band>,
    /// It stays, although another policy may take over meanwhile.
    order: DestageOrder,
    clusters: Option<ClusterPlan>,
}

impl Destage {
    /// The most blocks that pacing lets a destage commit at once.
    pub(super) fn paced_batch_blocks(&self) -> usize {
        if self.base.setup().pace_writes {
            (self.log.capacity() / BLOCK_BYTES / BATCHES_IN_LOG).max(1) as usize
        } else {
            usize::MAX
        }
    }

    /// Whether the front of `band` is a long run that is pending.
    fn begins_with_run(&self, band: &Band) -> bool {
        let (pending, least) = (self.store.pending(), self.updates.least_run_rows());
        let Some(first) =
            band.disks.iter().filter_map(|disk| pending.first_in(disk, band.rows.clone())).min()
        else {
            return false;
        };
        band.disks.iter().any(|disk| {
            let rows = first..first + least;
            let discarded: u64 =
                pending.zeros(disk).within(rows.clone()).map(|(run, _)| run.end - run.start).sum();
            discarded == least
                || pending.within(disk, rows).filter(|piece| piece.1.live().len() == BLOCK).count() as u64
                    == least
        })
    }

    /// The pending blocks that one batch takes, if `sharing` of them need a block of the log between them.
    fn batch_blocks(&self, sharing: usize) -> usize {
        (BATCH_IMAGES / (1 + self.layout.redundancy()))
            .max(64)
            .min(self.paced_batch_blocks().saturating_mul(sharing))
    }

    /// The blocks that the next batch from `bands` takes, if `at_once` batches are at work. Long runs go in larger ones,
    /// since a disk must seek back for each.
    pub(super) fn blocks_for_batch(&self, bands: &[Band], at_once: usize) -> usize {
        let is_run = |band: &Band| {
            let layout = &self.layout;
            self.updates.may_write_in_place(layout.with_sets(band.disks), layout.with_parities(band.disks))
                && self.begins_with_run(band)
        };
        let for_runs = self.updates.most_run_blocks().min(self.paced_batch_blocks());
        (self.batch_blocks(1) / at_once).max(if bands.iter().any(is_run) { for_runs } else { 0 })
    }

    pub(super) fn begin_sweep(&self, disks: DiskSet) -> Sweep {
        let pending = self.store.pending();
        let band = |disks: DiskSet| Band {
            disks,
            rows: 0..disks.iter().map(|disk| pending.end(disk)).max().unwrap_or(0),
        };
        let bands: Vec<_> = self
            .layout
            .sets
            .iter()
            .map(|set| band(set.disks & disks))
            .filter(|band| !band.rows.is_empty())
            .collect();
        let whole_set = |band: &Band| Band { disks: self.layout.with_sets(band.disks), ..band.clone() };
        let has_discards = |band: &&Band| band.disks.iter().any(|disk| !pending.zeros(disk).is_empty());
        Sweep {
            wipes: bands.iter().filter(has_discards).map(whole_set).collect(),
            ahead: if self.base.setup().pace_writes { bands.clone() } else { Vec::new() },
            bands,
            order: self.base.setup().destage_order,
            clusters: None,
        }
    }

    /// Moves about `count` pending blocks from the front of `band` to `taken`, in whole rows.
    fn take_blocks(&self, band: &mut Band, count: usize, taken: &mut Vec<BlockId>) {
        let (pending, mut blocks) = (self.store.pending(), Vec::new());
        for disk in band.disks.iter().filter(|&disk| pending.count(disk) > 0) {
            blocks.reserve((pending.count(disk) as usize).min(count + 1));
            let enough = blocks.len() + count + 1;
            for (row, _) in pending.within(disk, band.rows.clone()) {
                if blocks.last() != Some(&(row, disk)) {
                    blocks.push((row, disk));
                }
                if blocks.len() == enough {
                    break;
                }
            }
            let zeros = pending.zeros(disk).within(band.rows.clone()).flat_map(|(rows, _)| rows);
            blocks.extend(zeros.take(count + 1).map(|row| (row, disk)));
        }
        blocks.sort_unstable();
        blocks.dedup();
        let end = blocks.get(count).map_or(band.rows.end, |next| next.0.max(blocks[0].0 + 1));
        band.rows.start = end;
        blocks.truncate(blocks.partition_point(|block| block.0 < end));
        taken.extend(blocks.into_iter().map(|(row, disk)| BlockId::new(disk, row)));
    }

    /// About `count` pending blocks, in equal shares from the fronts of `bands`.
    pub(super) fn take_batch(&self, bands: &mut [Band], count: usize) -> Vec<BlockId> {
        let (share, mut blocks) = (count.div_ceil(bands.len().max(1)), Vec::new());
        for band in bands {
            self.take_blocks(band, share, &mut blocks);
        }
        blocks
    }

    /// Looks at a batch of discarded rows at the front of `band`, and gives the blocks of the stripes that hold nothing else.
    fn take_discarded(&self, band: &mut Band) -> Vec<BlockId> {
        let (pending, mut taken) = (self.store.pending(), Vec::new());
        let Some(disk) = band.disks.first() else { return taken };
        let is_discarded = |block: BlockId| {
            band.disks.contains(block.disk())
                && pending.zeros(block.disk()).contains(block.row())
                && pending.pieces(block).next().is_none()
        };
        let mut rows = pending.zeros(disk).within(band.rows.clone()).flat_map(|(rows, _)| rows);
        for row in rows.by_ref().take(self.batch_blocks(DISCARDS_IN_BLOCK).div_ceil(band.disks.len())) {
            if let Some(stripe) = self.layout.stripe(BlockId::new(disk, row))
                && stripe.blocks().take(stripe.data).all(is_discarded)
            {
                taken.extend(stripe.blocks().filter(|block| band.disks.contains(block.disk())));
            }
        }
        band.rows.start = rows.next().unwrap_or(band.rows.end);
        taken
    }

    /// Whether the disks could read for one batch while another is journalled.
    fn may_overlap(&self) -> bool {
        !self.log.devices().is_empty() && !self.base.setup().pace_writes && self.updates.allows_several()
    }

    /// Keeps two half batches in flight, until other orders come.
    async fn commit_in_turns(&self, bands: &mut [Band], disks: DiskSet, cause: WakeCause) -> Result<()> {
        let (bands, turns_left) = (RefCell::new(bands), Cell::new(MOST_TURNS));
        let take_turns = || async {
            while turns_left.get() > 0 && bands.borrow().iter().any(|band| !band.rows.is_empty()) {
                turns_left.update(|left| left - 1);
                let count = self.blocks_for_batch(&bands.borrow(), 2);
                let blocks = self.take_batch(&mut bands.borrow_mut(), count);
                self.commit(blocks, cause).await?;
                // The other batch's parity goes ahead of the next reads. Then each disk reads while the other writes.
                self.updates.let_writes_in_place_begin().await;
                self.orders.wait_until(|_| !self.is_ahead_of_write_back()).await;
                if !self.orders.book().is_only_sweeping(disks) {
                    turns_left.set(0);
                }
            }
            Ok(())
        };
        let (first, second) = both(take_turns(), take_turns()).await;
        first.and(second)
    }

    /// Commits the next batch of the sweep's blocks on `disks`. Says whether there are more.
    pub(super) async fn continue_sweep(
        &self,
        sweep: &mut Sweep,
        disks: DiskSet,
        cause: WakeCause,
    ) -> Result<bool> {
        sweep.wipes.retain(|band| !(band.disks & disks).is_empty() && !band.rows.is_empty());
        if let Some(band) = sweep.wipes.first_mut() {
            return self.wipe_next(band, cause).await.map(|()| true);
        }
        for bands in [&mut sweep.bands, &mut sweep.ahead] {
            bands.iter_mut().for_each(|band| band.disks = band.disks & disks);
            bands.retain(|band| !band.disks.is_empty() && !band.rows.is_empty());
        }
        // Paced batches are small, to leave room in the log. These take hardly any.
        if let Some(band) = sweep.ahead.first_mut()
            && let blocks = self.take_discarded(band)
            && !blocks.is_empty()
        {
            self.commit(blocks, cause).await?;
        }
        match sweep.order {
            DestageOrder::FewestClusters { memory_bytes } => {
                if sweep.clusters.as_ref().is_none_or(ClusterPlan::is_done) {
                    let blocks = self.take_batch(&mut sweep.bands, ClusterPlan::MOST_BLOCKS);
                    sweep.clusters = Some(self.plan_clusters(blocks, memory_bytes));
                }
                let plan = sweep.clusters.as_mut().expect("there has just been made one");
                let mut blocks = plan.next_batch(self.batch_blocks(1));
                self.log.load_clusters(plan.held(), cause).await;
                blocks.retain(|block| disks.contains(block.disk()));
                self.commit(blocks, cause).await?
            }
            _ if self.may_overlap() => self.commit_in_turns(&mut sweep.bands, disks, cause).await?,
            _ => {
                let count = self.blocks_for_batch(&sweep.bands, 1);
                self.commit(self.take_batch(&mut sweep.bands, count), cause).await?
            }
        }
        let is_planned = sweep.clusters.as_ref().is_some_and(|plan| !plan.is_done());
        Ok(!disks.is_empty() && (is_planned || sweep.bands.iter().any(|band| !band.rows.is_empty())))
    }

    /// Commits what is pending for `blocks`.
    pub(super) async fn commit(&self, blocks: Vec<BlockId>, cause: WakeCause) -> Result<()> {
        self.updates.lock_blocks(&blocks).await.commit(blocks, cause).await
    }
}
