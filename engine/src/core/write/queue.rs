//! Writes and discards queue for the data lane, and share its records.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use smallvec::SmallVec;
use spindown_policies::{BLOCK_BYTES, BlockId, DiskSet, Event, WakeCause};

use super::Writes;
use super::pace::Pace;
use crate::core::base::{Base, Signal, Slice, TaskId};
use crate::core::log::{Claim, LEAST_ROOM};
use crate::format::{BLOCK, Entry, Header, Lane, PIECE_ALIGN, RecordBuilder, digest};
use crate::layout::Band;
use crate::{Buffer, Result};

const MOST_RECORD_BYTES: usize = 1 << 20;

enum Work {
    /// What is left of a write: its offset in the volume and its bytes.
    Write(u64, Slice),
    Zero(Band),
}

struct Job {
    work: Work,
    fua: bool,
    task: TaskId,
    arrived: Duration,
}

pub(super) struct Queue {
    jobs: RefCell<VecDeque<Job>>,
    queued: Signal,
    /// Jobs finish in the order in which they came.
    finished: Cell<u64>,
    stopped: Cell<bool>,
}

/// The front of the queue that fits one record.
#[derive(Default)]
struct Batch {
    work: SmallVec<[Work; 2]>,
    entries: usize,
    whole_jobs: usize,
    /// The bytes taken of the job after those.
    partial_bytes: usize,
    fua: bool,
}

impl Queue {
    pub fn new(base: &Base) -> Self {
        Self {
            jobs: RefCell::default(),
            queued: base.signal(),
            finished: Cell::new(0),
            stopped: Cell::new(false),
        }
    }

    pub fn bytes(&self) -> usize {
        let bytes = |job: &Job| if let Work::Write(_, slice) = &job.work { slice.range.len() } else { 0 };
        self.jobs.borrow().iter().map(bytes).sum()
    }
}

impl Batch {
    fn take(jobs: &VecDeque<Job>, room: usize, latest: Duration) -> Self {
        let (mut batch, mut left) = (Self::default(), room - Header::BYTES);
        for job in jobs.iter().take_while(|job| job.arrived <= latest) {
            match &job.work {
                Work::Zero(_) if left < Entry::BAND_ENTRY_BYTES => break,
                Work::Zero(band) => {
                    left -= Entry::BAND_ENTRY_BYTES;
                    batch.entries += 1;
                    batch.work.push(Work::Zero(band.clone()));
                }
                Work::Write(offset, slice) => {
                    let mut taken = 0;
                    while taken < slice.range.len() {
                        let len = (slice.range.len() - taken).min(BLOCK - (*offset as usize + taken) % BLOCK);
                        let Some(rest) = left.checked_sub(piece_bytes(len)) else { break };
                        left = rest;
                        taken += len;
                        batch.entries += 1;
                    }
                    let range = slice.range.start..slice.range.start + taken;
                    batch.work.push(Work::Write(*offset, Slice { buffer: slice.buffer.clone(), range }));
                    if taken < slice.range.len() {
                        batch.partial_bytes = taken;
                        break;
                    }
                }
            }
            batch.whole_jobs += 1;
            batch.fua |= job.fua;
        }
        batch
    }
}

/// What a piece of `len` bytes takes of a record.
pub(super) fn piece_bytes(len: usize) -> usize {
    Entry::BLOCK_ENTRY_BYTES + len.next_multiple_of(PIECE_ALIGN)
}

pub(super) fn add_piece<'a>(
    record: &mut RecordBuilder<'a>,
    block: BlockId,
    bytes: Range<usize>,
    payload: &'a [u8],
) {
    let at = record.payload(payload);
    record.entry(Entry::Piece { block, bytes, digest: digest(payload), at });
}

impl Writes {
    /// Gives the job's number.
    fn enqueue(&self, work: Work, fua: bool) -> u64 {
        let mut jobs = self.queue.jobs.borrow_mut();
        if !self.queue.stopped.get() {
            jobs.push_back(Job { work, fua, task: self.base.exec.current(), arrived: self.base.now() });
            self.queue.queued.notify();
        }
        self.queue.finished.get() + jobs.len() as u64
    }

    pub(super) fn enqueue_write(&self, offset: u64, bytes: Slice, fua: bool) -> u64 {
        self.enqueue(Work::Write(offset, bytes), fua)
    }

    pub(super) async fn wait_for_job(&self, number: u64) -> Result<()> {
        let is_over = || self.queue.finished.get() >= number || self.queue.stopped.get();
        poll_fn(|_| if is_over() { Poll::Ready(()) } else { Poll::Pending }).await;
        self.members.check_writable()
    }

    /// If it `may_stream`, the policy is told here of the blocks that go by the log. Says whether any skipped it.
    pub async fn write(
        &self,
        range: Range<u64>,
        buffer: Buffer,
        fua: bool,
        may_stream: bool,
    ) -> (Result<bool>, Buffer) {
        let bytes = Slice::from(buffer);
        let write = async {
            if may_stream {
                // Boxed, so that the task of a small write stays small.
                return Box::pin(self.write_large(range.start, bytes.clone(), fua)).await;
            }
            self.settle(range.clone()).await?;
            let job = if range.is_empty() { 0 } else { self.enqueue_write(range.start, bytes.clone(), fua) };
            self.wait_for_job(job).await.map(|()| false)
        };
        (write.await, Arc::unwrap_or_clone(bytes.buffer))
    }

    pub async fn discard(&self, range: Range<u64>) -> Result<()> {
        self.wait_to_claim(&range).await?;
        self.streams.claim_for_discard(range.clone());
        let start = range.start.next_multiple_of(BLOCK_BYTES).min(range.end);
        let end = (range.end / BLOCK_BYTES * BLOCK_BYTES).max(start);
        let mut last_job = 0;
        for edge in [range.start..start, end..range.end].into_iter().filter(|edge| !edge.is_empty()) {
            let zeros = Buffer::new((edge.end - edge.start) as usize);
            last_job = self.enqueue(Work::Write(edge.start, zeros.into()), false);
        }
        for band in self.layout.bands(start..end).iter().filter_map(|band| self.store.without_zeros(band)) {
            last_job = self.enqueue(Work::Zero(band), false);
        }
        let logged = self.wait_for_job(last_job).await;
        self.streams.release(range);
        if last_job > 0 {
            self.orders.tidy();
        }
        logged
    }

    pub async fn run_writer(self: Rc<Self>) {
        let (queue, mut pace) = (&self.queue, Pace::default());
        loop {
            queue.queued.until(|| !queue.jobs.borrow().is_empty()).await;
            let oldest = queue.jobs.borrow()[0].arrived;
            let latest = if self.base.setup().pace_writes {
                self.pace(&mut pace, oldest).await
            } else {
                Duration::MAX
            };
            match self.write_record(latest).await {
                Ok(true) => {}
                Ok(false) => self.wait_for_room().await,
                Err(_) => break,
            }
        }
        queue.stopped.set(true);
        for job in queue.jobs.take() {
            self.base.exec.wake(job.task);
        }
    }

    /// The disks that the first waiting write will reach when it goes home.
    fn hint(&self) -> DiskSet {
        let jobs = self.queue.jobs.borrow();
        let Some(Job { work: Work::Write(offset, _), .. }) = jobs.front() else { return DiskSet::EMPTY };
        let block = self.layout.locate(*offset).0;
        let stripe = self.layout.stripe(block).expect("a block of the volume has a stripe");
        stripe.blocks().skip(stripe.data).chain([block]).map(BlockId::disk).collect()
    }

    /// Writes the front of the queue, as far as it had come by `latest`, unless the log has no room.
    async fn write_record(&self, latest: Duration) -> Result<bool> {
        self.members.check_writable()?;
        if !self.admits_writes() {
            return Ok(false);
        }
        let appender = self.log.lock(Lane::Data).await;
        let Some(room) = appender.room(LEAST_ROOM, Claim::Write, self.hint(), WakeCause::Write).await? else {
            return Ok(false);
        };
        let batch = Batch::take(&self.queue.jobs.borrow(), room.min(MOST_RECORD_BYTES), latest);
        let record = appender.append(self.encode(&batch), batch.fua, WakeCause::Write.into()).await?;
        self.store.apply_data(&record);
        self.finish(&batch, record.lsns.end);
        self.orders.note_admitted();
        self.base.tell(Event::Logged).await;
        self.nudge_reclaim();
        Ok(true)
    }

    fn encode<'a>(&self, batch: &'a Batch) -> RecordBuilder<'a> {
        let mut record = RecordBuilder::with_capacity(batch.entries);
        for work in &batch.work {
            match work {
                Work::Zero(band) => record.entry(Entry::Zero(band.clone())),
                Work::Write(offset, slice) => {
                    let mut rest = slice.bytes();
                    for portion in self.layout.portions(*offset..offset + rest.len() as u64) {
                        let payload;
                        (payload, rest) = rest.split_at(portion.bytes.len());
                        add_piece(&mut record, portion.block, portion.bytes, payload);
                    }
                }
            }
        }
        record
    }

    /// Takes `batch`, which is logged up to the LSN `end`, off the queue.
    fn finish(&self, batch: &Batch, end: u64) {
        let (mut jobs, is_durable) = (self.queue.jobs.borrow_mut(), self.log.durable().data >= end);
        for job in jobs.drain(..batch.whole_jobs) {
            assert!(is_durable || !job.fua, "a write with FUA is durable when it is answered");
            self.base.exec.wake(job.task);
        }
        if let Some(Job { work: Work::Write(offset, slice), .. }) = jobs.front_mut() {
            *offset += batch.partial_bytes as u64;
            slice.range.start += batch.partial_bytes;
        }
        self.queue.finished.update(|count| count + batch.whole_jobs as u64);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_splits_a_write_between_blocks_and_is_durable_only_for_those_that_it_ends() {
        let job = |offset, len, fua| Job {
            work: Work::Write(offset, Buffer::new(len).into()),
            fua,
            task: TaskId::default(),
            arrived: Duration::ZERO,
        };
        let jobs = VecDeque::from([job(0, 512, false), job(3584, 3 * BLOCK, true)]);
        let batch = Batch::take(
            &jobs,
            Header::BYTES + 2 * piece_bytes(512) + 2 * piece_bytes(BLOCK) - 1,
            Duration::MAX,
        );
        assert_eq!(
            (batch.whole_jobs, batch.partial_bytes, batch.entries, batch.fua),
            (1, 512 + BLOCK, 3, false)
        );
        let batch = Batch::take(&jobs, MOST_RECORD_BYTES, Duration::MAX);
        assert_eq!((batch.whole_jobs, batch.partial_bytes, batch.entries, batch.fua), (2, 0, 5, true));
    }
}
