//! The jobs that fold plain disks in, while they are served, and out again.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;

use spindown_policies::{BLOCK_BYTES, BlockId, DiskId, DiskSet, WakeCause};

use super::Upkeep;
use super::jobs::Running;
use crate::core::base::both;
use crate::core::update::Overwrite;
use crate::layout::Band;
use crate::{Error, ErrorKind, JobKind, Result};

const CAUSE: WakeCause = WakeCause::Repair;
/// While the array is idle, this many batches follow each other without a break.
const BATCHES_IN_ROUND: u64 = 64;

impl Upkeep {
    /// The disks that can be folded now, and the rows that some of them have left.
    fn left_to_fold(&self) -> Option<Band> {
        // With a member short, all of the new parity would have to pass through the journal.
        if !(self.layout.sets[0].disks - self.members.healthy()).is_empty() {
            return None;
        }
        let disks = self.layout.plain_data_disks() - self.members.leaving();
        let disks = disks.iter().filter(|&disk| !self.members.plain(disk).is_out);
        let left = disks.map(|disk| (disk, self.members.unfolded_rows(disk))).filter(|it| !it.1.is_empty());
        left.map(|(disk, rows)| Band { disks: DiskSet::only(disk), rows }).reduce(|a, b| Band {
            disks: a.disks | b.disks,
            rows: a.rows.start.min(b.rows.start)..a.rows.end.max(b.rows.end),
        })
    }

    pub fn start_fold(self: &Rc<Self>) {
        let is_running = self.jobs().iter().any(|job| job.kind == JobKind::Fold);
        if is_running || self.base.is_closing() || self.left_to_fold().is_none() {
            return;
        }
        let (upkeep, mut job) =
            (self.clone(), self.jobs.begin(JobKind::Fold, None, self.layout.sets[0].disks));
        self.base.exec.spawn(async move {
            upkeep.fold_all(&mut job).await.ok();
        });
    }

    async fn fold_all(&self, job: &mut Running) -> Result<()> {
        let left = || self.left_to_fold().map_or(0, |band| band.len());
        job.start(self.left_to_fold().map_or(0, |band| band.rows.start), left());
        while let Some(band) = self.left_to_fold() {
            let reached = self.fold_round(&band, false, job).await?;
            for disk in band.disks & self.members.healthy() {
                let is_whole = reached >= self.layout.places(disk).rows;
                self.members.amend_plain(disk, |it| {
                    it.folded = if is_whole { u64::MAX } else { it.folded.max(reached) }
                });
            }
            self.members.record_change();
            job.end_batch(reached - band.rows.start, left()).await?;
        }
        Ok(())
    }

    /// Folds the first rows of `band` in or out, and gives the row that it has reached. One batch is read while the last is written.
    async fn fold_round(&self, band: &Band, is_out: bool, job: &Running) -> Result<u64> {
        let set = self.layout.sets[0].disks;
        let in_memory = self.base.settings.stream_bytes / BLOCK_BYTES / (4 * set.len() as u64);
        let in_intent = (Overwrite::most_items(&self.layout) / (set.len() + 1)) as u64;
        let rows = 1 << in_memory.min(in_intent).max(1).ilog2();
        let (next, end) =
            (Cell::new(band.rows.start), band.rows.end.min(band.rows.start + BATCHES_IN_ROUND * rows));
        let incarnations = || {
            Vec::from_iter(
                set.iter().map(|disk| self.members.assembly().superblock.members[disk.index()].incarnation),
            )
        };
        let before = incarnations();
        let take_turns = || async {
            while next.get() < end && (next.get() == band.rows.start || !job.is_disturbed()) {
                let rows = next.get()..end.min((next.get() + 1).next_multiple_of(rows));
                next.set(rows.end);
                let batch = Band { disks: band.disks, rows: rows.clone() };
                let blocks = Vec::from_iter(batch.blocks().filter(|&block| self.members.is_unfolded(block)));
                let mutator = self.updates.lock_band(&Band { disks: set, rows }).await;
                if is_out {
                    mutator.fold_out(&blocks, CAUSE).await?
                } else {
                    mutator.fold(&blocks, false, CAUSE).await?
                }
            }
            Ok(())
        };
        let (first, second): (Result<()>, _) = both(take_turns(), take_turns()).await;
        first.and(second)?;
        self.orders.write_back(set);
        self.orders.wait_until(|book| book.writing().is_empty() || !self.has_many_checksums()).await;
        // A disk that has been replaced meanwhile may have been passed over.
        Ok(if incarnations() == before { next.get() } else { band.rows.start })
    }

    /// Takes a plain data disk out of the parity, and leaves it whole by itself. If that is cut short, it is folded in again.
    pub async fn release(
        self: &Rc<Self>,
        disk: DiskId,
        are_writes_over: impl Future<Output = ()>,
    ) -> Result<()> {
        let (name, data) = (self.members.name(disk), self.layout.plain_data_disks());
        let staying: DiskSet =
            data.iter().filter(|&other| other != disk && !self.members.plain(other).is_out).collect();
        let refusal = |kind, reason| Err(Error::refused(kind, format_args!("{name} cannot leave: {reason}")));
        if !data.contains(disk) || staying.is_empty() {
            return refusal(ErrorKind::CannotGrow, "only one of several plain data disks can");
        } else if self.layout.redundancy() > 1 && staying.iter().any(|other| other > disk) {
            return refusal(
                ErrorKind::CannotGrow,
                "a second parity counts on its position. Drop that parity first",
            );
        } else if !self.jobs().is_empty() || !self.members.leaving().is_empty() {
            return refusal(ErrorKind::Busy, "a job is under way");
        } else if !(self.layout.sets[0].disks - self.members.healthy() - DiskSet::only(disk)).is_empty() {
            return refusal(ErrorKind::CannotGrow, "another disk is not current");
        }
        let mut job = self.jobs.begin(JobKind::Release, Some(disk), self.layout.sets[0].disks);
        self.members.set_leaving(DiskSet::only(disk));
        are_writes_over.await;
        let outcome = self.fold_all_out(disk, &mut job).await;
        self.members.set_leaving(DiskSet::EMPTY);
        drop(job);
        self.start_fold();
        outcome
    }

    async fn fold_all_out(&self, disk: DiskId, job: &mut Running) -> Result<()> {
        // That also keeps recovery from replaying its last writes.
        self.writes.renew_log().await?;
        if self.store.pending().count(disk) + self.store.images().count(disk) > 0 {
            return Err(Error::refused(ErrorKind::Busy, "some of the log has not gone home"));
        }
        self.members.amend_plain(disk, |plain| plain.folded = 0);
        self.members.record_change();
        self.members.settled().await?;
        let mut band = Band { disks: DiskSet::only(disk), rows: self.members.unfolded_rows(disk) };
        job.start(0, band.len());
        while !band.rows.is_empty() {
            let from = band.rows.start;
            band.rows.start = self.fold_round(&band, true, job).await?;
            job.end_batch(band.rows.start - from, band.len()).await?;
        }
        self.store.find(disk, 0..self.layout.places(disk).rows, 0);
        self.members.amend_plain(disk, |plain| plain.is_out = true);
        self.members.record_change();
        self.members.settled().await
    }

    fn has_many_checksums(&self) -> bool {
        self.store.images().checksums() > self.base.settings.stream_bytes / 256
    }

    /// Folds in the blocks at the ends of `range` that a write to it covers only in part, since the rest of them must stay.
    pub async fn fold_ends(&self, range: &Range<u64>) -> Result<()> {
        let ends = [range.start, range.end]
            .into_iter()
            .filter(|end| !end.is_multiple_of(BLOCK_BYTES) && !range.is_empty());
        let blocks: BTreeSet<BlockId> = ends.map(|end| self.layout.locate(end).0).collect();
        let blocks = Vec::from_iter(blocks.into_iter().filter(|&block| self.members.is_unfolded(block)));
        if blocks.is_empty() {
            return Ok(());
        }
        self.updates.lock_blocks(&blocks).await.fold(&blocks, true, WakeCause::Write).await
    }
}
