//! Filling a member from the others: all of a new one, or what one that has returned has missed.
//!
//! The disk is current below a cursor and ignored above it. The cursor moves only after a flush, and is
//! recorded now and then, so the work goes on after a crash from about where it was.

use std::rc::Rc;

use spindown_policies::{BlockId, DiskId, DiskSet, Event, WakeCause};

use super::Upkeep;
use super::jobs::Running;
use crate::core::base::{END_ROW, both};
use crate::core::home::Homecoming;
use crate::core::read::{How, Want};
use crate::core::update::Mutator;
use crate::format::{Lane, MemberState, ROWS_PER_PAGE, ZERO_DIGEST};
use crate::layout::Band;
use crate::{Error, ErrorKind, EventKind, JobKind, Result};

/// The cursor is recorded after this many rows, or after a sixteenth of a small disk.
const MOST_UNRECORDED_ROWS: u64 = 1 << 19;
/// Checksums cost several long seeks, so they follow the blocks once in this many pages while the array is idle.
const MOST_BATCH_PAGES: u64 = 256;

/// What the disk lacks under one checksum page.
struct Step {
    blocks: Vec<Homecoming>,
    end: u64,
    /// The rows that it counts for in the job's progress.
    work: u64,
}

impl Upkeep {
    pub(super) fn rebuild_failure(&self, disks: DiskSet) -> Error {
        let members = self.members.assembly().describe(disks).join("; ");
        Error::refused(ErrorKind::RebuildFailed, format_args!("the rebuild failed: {members}"))
    }

    pub async fn wait_for_rebuild(&self) -> Result<()> {
        let disks = self.jobs.members() - self.members.healthy();
        self.jobs.wait_for(disks).await;
        self.jobs.wait_for_kind(JobKind::Salvage).await;
        self.jobs.wait_for_kind(JobKind::Fold).await;
        // A rebuild that has just ended counts only once it is recorded.
        self.members.settled().await?;
        match disks - self.members.healthy() {
            DiskSet::EMPTY => Ok(()),
            _ if self.base.is_closing() => Err(Error::Closed),
            unfinished => Err(self.rebuild_failure(unfinished)),
        }
    }

    /// Begins to fill the members that need it, and have no job.
    pub fn start_rebuilds(self: &Rc<Self>) {
        for disk in self.members.present() - self.members.healthy() - self.jobs.members() {
            // What could not be computed now would be given up, though the disk that is needed may return.
            if !self.members.is_beyond_parity()
                || self.store.missed(disk, |missed| missed.is_empty()) == Some(true)
            {
                self.start_rebuild(disk);
            }
        }
    }

    fn start_rebuild(self: &Rc<Self>, disk: DiskId) {
        let kind = self.store.missed(disk, |_| JobKind::CatchUp).unwrap_or(JobKind::Rebuild);
        let job = self.jobs.begin(kind, Some(disk), self.layout.set_of(disk).disks);
        self.base.emit(disk, EventKind::Rebuilding);
        self.base.post(Event::HealthChanged);
        self.base.exec.spawn(self.clone().run_rebuild(disk, job));
    }

    async fn run_rebuild(self: Rc<Self>, disk: DiskId, mut job: Running) {
        // What was logged without the disk may have too few copies. If this fails, so does the first batch.
        if self.is_log_thin().await {
            self.writes.renew_log().await.ok();
        }
        if matches!(self.fill(disk, &mut job).await, Err(Error::Cancelled)) {
            self.drop_unfinished(disk).await;
        }
        if self.members.settled().await.is_ok() && self.members.healthy().contains(disk) {
            self.base.emit(disk, EventKind::Rebuilt);
            self.start_salvage();
            self.start_fold();
            if self.layout.is_plain() && !self.base.is_closing() {
                self.start_rebuilds();
            }
        }
        drop(job);
        self.orders.dispatch();
    }

    /// Counts the areas that are being opened just now, whose devices were chosen earlier.
    async fn is_log_thin(&self) -> bool {
        let _locks = (self.updates.lock().await, self.log.lock(Lane::Data).await);
        self.log.is_thin()
    }

    async fn drop_unfinished(&self, disk: DiskId) {
        if self.members.fatal_losses(DiskSet::only(disk)).is_some() {
            self.log.shun(disk);
            self.members.record_change();
            self.writes.renew_log().await.ok();
            self.log.stop_shunning(disk);
        }
        self.io.drop_member(disk, "its rebuild was cancelled".to_owned()).await;
    }

    async fn fill(&self, disk: DiskId, job: &mut Running) -> Result<()> {
        let MemberState::Rebuilding(cursor) = self.members.state(disk) else { return Ok(()) };
        let set = self.layout.set_of(disk).disks;
        let mut written_left = self.store.written_rows(set, cursor);
        let left = |written_left| self.store.missed(disk, |missed| missed.rows()).unwrap_or(written_left);
        job.start(self.store.written_rows(set, 0) - written_left, left(written_left));
        let most_unrecorded = (self.layout.places(disk).rows / 16).min(MOST_UNRECORDED_ROWS);
        let mut unrecorded = 0;
        while !self.base.is_closing()
            && let Some(rows) = self.rebuild_batch(disk, job).await?
        {
            unrecorded += rows.max(ROWS_PER_PAGE);
            if unrecorded >= most_unrecorded {
                unrecorded = 0;
                self.members.record_change();
            }
            written_left = written_left.saturating_sub(rows);
            job.end_batch(rows, left(written_left)).await?;
        }
        Ok(())
    }

    /// The next rows from `cursor` on, under one checksum page, among which `disk` may lack some.
    fn next_to_fill(&self, disk: DiskId, cursor: u64) -> Option<Band> {
        let first =
            self.store.missed(disk, |missed| missed.first_in(cursor..END_ROW)).unwrap_or(Some(cursor))?;
        self.store.next_written(
            self.layout.set_of(disk).disks,
            cursor.max(first - first % ROWS_PER_PAGE),
            ROWS_PER_PAGE,
        )
    }

    /// Reconstructs the next step from the row `from` on, if there is one that ends by the row `limit`.
    async fn read_step(
        &self,
        mutator: &Mutator<'_>,
        disk: DiskId,
        from: u64,
        limit: u64,
    ) -> Result<Option<Step>> {
        let Some(band) = self.next_to_fill(disk, from).filter(|band| band.rows.end <= limit) else {
            return Ok(None);
        };
        let mut rows = self.occupied_rows(mutator, &band).await;
        let lacking = self.store.missed(disk, |missed| {
            rows.retain(|&row| missed.contains(row));
            missed.within(from..band.rows.end).map(|(run, ())| run.end - run.start).sum()
        });
        let blocks = rows.into_iter().map(|row| BlockId::new(disk, row));
        let wants: Vec<_> = blocks
            .filter(|&block| self.layout.holds(block) && self.layout.stripe(block).is_some())
            .map(Want::base)
            .collect();
        let mut fetched = self.reads.fetch(&wants, How::maintenance(WakeCause::Repair)).await;
        for (want, bytes) in
            wants.iter().zip(&mut fetched.blocks).filter(|it| it.1.is_err() && lacking.is_some())
        {
            if let Some(own) = self.prove_current(want.block).await {
                *bytes = Ok(own);
            }
        }
        // Once another disk has failed too, "lost" may only mean "not here just now".
        self.members.check_writable()?;
        for (want, _) in wants.iter().zip(&fetched.blocks).filter(|(_, bytes)| bytes.is_err()) {
            if !self.layout.is_replica(want.block) {
                self.store.lose_in_rebuild(want.block);
            }
        }
        let mut blocks = Vec::with_capacity(wants.len());
        for (Want { block, .. }, bytes) in wants.iter().zip(fetched.blocks) {
            let mut each = Homecoming::new(block.row(), bytes.ok());
            if each.digest == ZERO_DIGEST && self.members.is_unfolded(*block) {
                // What the old disk held there was never covered. The fold takes in the filler.
                if !self.store.has_fillers() {
                    mutator.announce_fillers().await?;
                }
                each.bytes = Some(mutator.filler(*block));
                self.store.lose_in_rebuild(*block);
            }
            blocks.push(each);
        }
        Ok(Some(Step {
            blocks,
            end: band.rows.end,
            work: lacking.unwrap_or(band.rows.end - band.rows.start),
        }))
    }

    /// Writes each step while the next is read, and then all their checksums. Gives how many rows it has dealt
    /// with, or `None` once the disk is full or has failed.
    async fn rebuild_batch(&self, disk: DiskId, job: &Running) -> Result<Option<u64>> {
        let MemberState::Rebuilding(cursor) = self.members.state(disk) else { return Ok(None) };
        let pages = (self.layout.places(disk).pages() / 16).clamp(2, MOST_BATCH_PAGES);
        let limit =
            self.next_to_fill(disk, cursor).map_or(END_ROW, |first| first.rows.start + pages * ROWS_PER_PAGE);
        let mutator = self
            .updates
            .lock_band(&Band { disks: self.layout.set_of(disk).disks, rows: cursor..limit })
            .await;
        self.members.check_writable()?;
        if self.members.has_failed(disk) {
            return Ok(None);
        } else if limit == END_ROW && self.next_to_fill(disk, cursor).is_none() {
            self.members.finish_rebuild(disk);
            self.store.caught_up(disk);
            return Ok(None);
        }
        let (mut checksums, mut reached, mut work) = (Vec::new(), cursor, 0);
        let mut next = self.read_step(&mutator, disk, cursor, limit).await?;
        while let Some(step) = next {
            let is_last = job.is_disturbed() || self.orders.is_destaging() || limit == END_ROW;
            let write = async {
                self.homes.lock(disk).await.write_bytes(&step.blocks, WakeCause::Repair.into()).await
            };
            let read = self.read_step(&mutator, disk, step.end, if is_last { step.end } else { limit });
            let (is_written, read) = both(write, read).await;
            next = read?;
            if !is_written {
                return self.members.check_writable().map(|()| Some(0));
            }
            checksums.extend(step.blocks.into_iter().map(|block| Homecoming { bytes: None, ..block }));
            (reached, work) = (step.end, work + step.work);
        }
        if self.homes.write(disk, &checksums, WakeCause::Repair).await && !self.members.has_failed(disk) {
            self.store.caught_up_to(disk, reached);
            self.members.advance_rebuild(disk, reached);
        }
        self.members.check_writable().map(|()| Some(work))
    }
}
