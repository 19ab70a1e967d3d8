//! Commit: choosing which pending writes parity is to cover next.

use spindown_policies::{BlockId, DestageOrder, DiskId, DiskSet, WakeCause};

use super::Core;
use super::clusters::ClusterPlan;
use super::destage::Outlook;
use super::fetch::Want;
use super::parity::{Change, Reason};
use super::pending::Pending;
use crate::Result;
use crate::format::BLOCK;
use crate::layout::Band;

/// A batch changes about this many blocks, parity included. Its reads, its record and its writes are each
/// one pass, and it holds them all in memory.
pub(super) const BATCH_IMAGES: usize = 1536;

/// One pass over what is pending for some disks.
pub(super) struct Sweep {
    /// For each set that has such disks: those disks, and the rows that are still to be looked at.
    bands: Vec<Band>,
    clusters: Option<ClusterPlan>,
    /// The pending bytes that damage has kept from being committed.
    pub stuck_bytes: u64,
    pub began_with: Outlook,
}

impl Core {
    /// The pending blocks that one batch takes.
    pub(super) fn batch_blocks(&self) -> usize {
        (BATCH_IMAGES / (1 + self.layout.redundancy())).max(64).min(self.paced_batch_blocks())
    }

    pub(super) fn begin_sweep(&self, disks: DiskSet) -> Sweep {
        self.drop_blank_discards();
        let pending = self.pending.borrow();
        let band = |disks: DiskSet| Band {
            disks,
            rows: 0..disks.iter().map(|disk| pending.end(disk)).max().unwrap_or(0),
        };
        let bands =
            self.layout.sets.iter().map(|set| band(set.disks & disks)).filter(|band| !band.rows.is_empty());
        Sweep { bands: bands.collect(), clusters: None, stuck_bytes: 0, began_with: self.outlook() }
    }

    /// Moves about `count` pending blocks from the front of `band` to `taken`, in whole rows.
    fn take_blocks(&self, band: &mut Band, count: usize, taken: &mut Vec<BlockId>) {
        let (pending, mut blocks) = (self.pending.borrow(), Vec::new());
        for disk in band.disks.iter().filter(|&disk| pending.count(disk) > 0) {
            blocks.reserve((pending.count(disk) as usize).min(count + 1));
            let mut last = None;
            let pieces = pending
                .within(disk, band.rows.clone())
                .map(|(row, _)| row)
                .filter(|&row| last.replace(row) != Some(row));
            let zeros = pending.zeros(disk).within(band.rows.clone()).flat_map(|(rows, _)| rows);
            blocks.extend(pieces.take(count + 1).chain(zeros.take(count + 1)).map(|row| (row, disk)));
        }
        blocks.sort_unstable();
        blocks.dedup();
        let end = blocks.get(count).map_or(band.rows.end, |next| next.0.max(blocks[0].0 + 1));
        band.rows.start = end;
        blocks.truncate(blocks.partition_point(|block| block.0 < end));
        taken.extend(blocks.into_iter().map(|(row, disk)| BlockId::new(disk, row)));
    }

    /// Commits the next batch of the sweep's blocks on `disks`. Says whether there are more.
    pub(super) async fn continue_sweep(
        &self,
        sweep: &mut Sweep,
        disks: DiskSet,
        cause: WakeCause,
    ) -> Result<bool> {
        sweep.bands.retain_mut(|band| {
            band.disks = band.disks & disks;
            !band.disks.is_empty() && !band.rows.is_empty()
        });
        let mut take = |count: usize| {
            let (share, mut blocks) = (count.div_ceil(sweep.bands.len().max(1)), Vec::new());
            sweep.bands.iter_mut().for_each(|band| self.take_blocks(band, share, &mut blocks));
            blocks
        };
        let mut blocks = match self.setup.destage_order {
            DestageOrder::FewestClusters { memory_bytes } => {
                if sweep.clusters.as_ref().is_none_or(ClusterPlan::is_done) {
                    sweep.clusters = Some(self.plan_clusters(take(ClusterPlan::MOST_BLOCKS), memory_bytes));
                }
                let plan = sweep.clusters.as_mut().expect("there has just been made one");
                self.load_clusters(plan, cause).await
            }
            _ => take(self.batch_blocks()),
        };
        blocks.retain(|block| disks.contains(block.disk()));
        sweep.stuck_bytes += self.commit(blocks, cause).await?;
        let is_planned = sweep.clusters.as_ref().is_some_and(|plan| !plan.is_done());
        Ok(!disks.is_empty() && (is_planned || sweep.bands.iter().any(|band| !band.rows.is_empty())))
    }

    /// Commits what is pending for `blocks`, and gives the bytes of it that are stuck.
    pub(super) async fn commit(&self, mut blocks: Vec<BlockId>, cause: WakeCause) -> Result<u64> {
        blocks.sort_unstable_by_key(|block| {
            (self.layout.set_of(block.disk()).disks.first(), block.row(), block.disk())
        });
        blocks.dedup();
        // Dropping a discard of parity lets streams in, which its replay would undo.
        self.fence(blocks.iter().copied(), cause).await?;
        let mut changes = Vec::with_capacity(blocks.len());
        changes.extend(blocks.into_iter().filter_map(|block| self.change_for(block)));
        let stuck = self.change_bases(&changes, cause).await?;
        let pending = self.pending.borrow();
        let bytes = |block: BlockId| match pending.zeros(block.disk()).contains(block.row()) {
            true => BLOCK,
            false => pending.pieces(block).map(|piece| piece.live().len()).sum(),
        };
        Ok(stuck.into_iter().map(bytes).sum::<usize>() as u64)
    }

    fn change_for(&self, block: BlockId) -> Option<Change> {
        let mut pending = self.pending.borrow_mut();
        let first = pending.pieces(block).next();
        let is_touched = first.is_some() || pending.zeros(block.disk()).contains(block.row());
        let stripe = self.layout.stripe(block).filter(|_| is_touched)?;
        if stripe.shard(block.disk()) >= stripe.data {
            // A discard names whole rows, and means only their data.
            let queue = &mut self.log.queues.borrow_mut().data;
            pending.remove_zeros(queue, block.disk(), block.row()..block.row() + 1, u64::MAX);
            return None;
        }
        Some(Change {
            target: block,
            source: Want::current(block),
            origin: first.filter(|piece| piece.live().len() == BLOCK).map(|piece| (piece.lsn, piece.digest)),
            reason: if first.is_some() { Reason::Commit } else { Reason::Discard },
        })
    }

    /// Whether every base in `band`, which lies in one zone, is zero because nothing was ever written
    /// there. The band's disks must be a whole set, or more.
    pub(super) fn is_blank(&self, band: &Band) -> bool {
        let is_blank = |disk: DiskId| {
            !self.has_pages(BlockId::new(disk, band.rows.start))
                && self.images.borrow().within(disk, band.rows.clone()).next().is_none()
                && self.gears.borrow().stale_homes(disk).first_in(band.rows.clone()).is_none()
        };
        (band.disks - self.failed()).iter().all(is_blank) && !self.is_in_window(band)
    }

    /// Forgets discards of space that was never written. The caller holds the mutator lock.
    pub(super) fn drop_blank_discards(&self) {
        for disk in self.info.data_disks().iter().filter(|_| !self.settings.full) {
            let (disks, zone_rows) = (self.layout.set_of(disk).disks, self.layout.places(disk).zone_rows);
            let mut from = 0;
            while let Some(start) = { self.pending.borrow().zeros(disk).first_in(from..Pending::END) } {
                from = (start + 1).next_multiple_of(zone_rows);
                if self.is_blank(&Band { disks, rows: start..from }) {
                    let queue = &mut self.log.queues.borrow_mut().data;
                    self.pending.borrow_mut().remove_zeros(queue, disk, start..from, u64::MAX);
                }
            }
        }
    }
}
