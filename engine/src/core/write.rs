//! The write path: writes and discards queue for the data stream, and share its records.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use smallvec::SmallVec;
use spindown_policies::{AccessKind, BLOCK_BYTES, BlockId, DiskSet, Event, WakeCause};

use super::Core;
use super::exec::{Executor, Signal, TaskId};
use super::log::Claim;
use super::op::Slice;
use super::pace::Pace;
use super::pending::Piece;
use crate::format::{BLOCK, Entry, Header, PIECE_ALIGN, Record, RecordBuilder, Stream, digest};
use crate::layout::Band;
use crate::{Buffer, Result};

const MOST_RECORD_BYTES: usize = 1 << 20;
/// A record of one whole block.
pub(super) const LEAST_ROOM: usize = Header::BYTES + Entry::BAND_ENTRY_BYTES + BLOCK;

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

pub(super) struct Writes {
    queue: RefCell<VecDeque<Job>>,
    queued: Signal,
    /// Jobs finish in the order in which they came.
    finished: Cell<u64>,
    stopped: Cell<bool>,
}

impl Writes {
    pub fn new(exec: &Rc<Executor>) -> Self {
        Self {
            queue: RefCell::default(),
            queued: Signal::new(exec),
            finished: Cell::new(0),
            stopped: Cell::new(false),
        }
    }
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

pub(super) fn add_piece<'a>(
    record: &mut RecordBuilder<'a>,
    block: BlockId,
    bytes: Range<usize>,
    payload: &'a [u8],
) {
    let at = record.payload(payload);
    record.entry(Entry::Piece { block, bytes, digest: digest(payload), at });
}

impl Core {
    fn enqueue_job(&self, work: Work, fua: bool) {
        if !self.writes.stopped.get() {
            self.writes.queue.borrow_mut().push_back(Job {
                work,
                fua,
                task: self.exec.current(),
                arrived: self.now(),
            });
            self.writes.queued.notify();
        }
    }

    pub(super) fn queued_write_bytes(&self) -> usize {
        let bytes = |job: &Job| if let Work::Write(_, slice) = &job.work { slice.range.len() } else { 0 };
        self.writes.queue.borrow().iter().map(bytes).sum()
    }

    fn last_job(&self) -> u64 {
        self.writes.finished.get() + self.writes.queue.borrow().len() as u64
    }

    async fn wait_for_job(&self, number: u64) -> Result<()> {
        let is_over = || self.writes.finished.get() >= number || self.writes.stopped.get();
        poll_fn(|_| if is_over() { Poll::Ready(()) } else { Poll::Pending }).await;
        self.check_writable()
    }

    pub(super) async fn write(
        &self,
        range: Range<u64>,
        buffer: Buffer,
        fua: bool,
        may_stream: bool,
    ) -> (Result<()>, Buffer) {
        let buffer = Arc::new(buffer);
        let slice = |part: &Range<u64>| Slice {
            buffer: buffer.clone(),
            range: (part.start - range.start) as usize..(part.end - range.start) as usize,
        };
        let (mut at, mut last_job, mut result) = (range.start, 0, Ok(()));
        let mut log = |part: Range<u64>| {
            if !part.is_empty() {
                if may_stream {
                    self.report_accesses(part.clone(), AccessKind::Write);
                }
                self.enqueue_job(Work::Write(part.start, slice(&part)), fua);
                last_job = self.last_job();
            }
        };
        while may_stream
            && result.is_ok()
            && let Some((part, band)) = self.next_stream(at..range.end)
        {
            log(at..part.start);
            at = part.end;
            // Boxed, so that the task of a small write stays small.
            match Box::pin(self.stream(part.start, slice(&part), band)).await {
                Ok(true) => {}
                Ok(false) => log(part),
                Err(error) => result = Err(error),
            }
        }
        log(at..range.end);
        let result = result.and(self.wait_for_job(last_job).await);
        (result, Arc::unwrap_or_clone(buffer))
    }

    pub(super) async fn discard(&self, range: Range<u64>) -> Result<()> {
        let start = range.start.next_multiple_of(BLOCK_BYTES).min(range.end);
        let end = (range.end / BLOCK_BYTES * BLOCK_BYTES).max(start);
        let before = self.last_job();
        for edge in [range.start..start, end..range.end].into_iter().filter(|edge| !edge.is_empty()) {
            self.enqueue_job(
                Work::Write(edge.start, Buffer::new((edge.end - edge.start) as usize).into()),
                false,
            );
        }
        self.layout.bands(start..end).into_iter().for_each(|band| self.enqueue_job(Work::Zero(band), false));
        self.wait_for_job(Some(self.last_job()).filter(|&last| last > before).unwrap_or(0)).await?;
        self.ask_to_tidy();
        Ok(())
    }

    pub(super) async fn run_writer(self: Rc<Self>) {
        let mut pace = Pace::default();
        loop {
            self.writes.queued.until(|| !self.writes.queue.borrow().is_empty()).await;
            if self.setup.pace_writes {
                let oldest = self.writes.queue.borrow()[0].arrived;
                self.pace(&mut pace, oldest).await;
            }
            match self.write_record().await {
                Ok(true) => {}
                Ok(false) => self.wait_for_room().await,
                Err(_) => break,
            }
        }
        self.writes.stopped.set(true);
        self.writes.queue.take().into_iter().for_each(|job| self.exec.wake(job.task));
    }

    /// The disks that the first waiting write will reach when it goes home.
    fn hint(&self) -> DiskSet {
        let queue = self.writes.queue.borrow();
        let Some(Job { work: Work::Write(offset, _), .. }) = queue.front() else { return DiskSet::EMPTY };
        let block = self.layout.locate(*offset).0;
        let parities = self
            .layout
            .stripe(block)
            .map(|stripe| (stripe.data..stripe.width).map(move |shard| stripe.block(shard)));
        parities.into_iter().flatten().chain([block]).map(BlockId::disk).collect()
    }

    /// Room in the data stream for a record of `need` bytes. The caller holds the data lock.
    pub(super) async fn data_room(
        &self,
        need: usize,
        claim: Claim,
        hint: DiskSet,
        cause: WakeCause,
    ) -> Result<Option<usize>> {
        self.check_writable()?;
        match self.room_at_hand(Stream::Data, need, claim, hint) {
            None => self.open_area(Stream::Data, claim, hint, super::device::Why::urgent(cause)).await,
            room => Ok(room),
        }
    }

    /// Writes the front of the queue, unless the log has no room.
    async fn write_record(&self) -> Result<bool> {
        self.check_writable()?;
        if !self.admits_writes() {
            return Ok(false);
        }
        let _lock = self.log.data_lock.lock().await;
        let Some(room) = self.data_room(LEAST_ROOM, Claim::Write, self.hint(), WakeCause::Write).await?
        else {
            return Ok(false);
        };
        let batch = self.take_batch(room.min(MOST_RECORD_BYTES));
        let mut record = RecordBuilder::with_capacity(batch.entries);
        for work in &batch.work {
            match work {
                Work::Zero(band) => record.entry(Entry::Zero(band.clone())),
                Work::Write(offset, slice) => {
                    let mut rest = slice.bytes();
                    for span in self.layout.spans(*offset..offset + rest.len() as u64) {
                        let payload;
                        (payload, rest) = rest.split_at(span.bytes.len());
                        add_piece(&mut record, span.block, span.bytes, payload);
                    }
                }
            }
        }
        let record = self.append(Stream::Data, record, batch.fua, WakeCause::Write.into()).await?;
        self.apply_data(&record);
        {
            let mut queue = self.writes.queue.borrow_mut();
            queue.drain(..batch.whole_jobs).for_each(|job| self.exec.wake(job.task));
            if let Some(Job { work: Work::Write(offset, slice), .. }) = queue.front_mut() {
                *offset += batch.partial_bytes as u64;
                slice.range.start += batch.partial_bytes;
            }
        }
        self.writes.finished.set(self.writes.finished.get() + batch.whole_jobs as u64);
        self.reclaim.admitted.update(|count| count + 1);
        self.tell(&Event::Logged);
        self.nudge_reclaim();
        Ok(true)
    }

    fn take_batch(&self, room: usize) -> Batch {
        let (mut batch, mut left) = (Batch::default(), room - Header::BYTES);
        let mut take = |bytes: usize| {
            left.checked_sub(bytes).map(|rest| (left, batch.entries) = (rest, batch.entries + 1)).is_some()
        };
        for job in self.writes.queue.borrow().iter() {
            match &job.work {
                Work::Zero(band) if take(Entry::BAND_ENTRY_BYTES) => {
                    batch.work.push(Work::Zero(band.clone()))
                }
                Work::Zero(_) => break,
                Work::Write(offset, slice) => {
                    let mut taken = 0;
                    while let len @ 1.. =
                        (slice.range.len() - taken).min(BLOCK - (*offset as usize + taken) % BLOCK)
                        && take(Entry::BLOCK_ENTRY_BYTES + len.next_multiple_of(PIECE_ALIGN))
                    {
                        taken += len;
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

    /// Makes a record of the data stream count, as it is written or as it is replayed.
    pub(super) fn apply_data(&self, record: &Record) {
        let (mut pending, queue) = (self.pending.borrow_mut(), &mut self.log.queues.borrow_mut().data);
        for entry in &record.entries {
            match entry {
                Entry::Piece { block, bytes, digest, at } => {
                    let lsn = record.payload + u64::from(*at);
                    pending.write(queue, *block, Piece::new(lsn, *digest, bytes.clone()));
                    if bytes.len() == BLOCK {
                        self.cache
                            .borrow_mut()
                            .fill_logged(*block, lsn, || queue.recall(lsn, BLOCK, *digest));
                    }
                }
                Entry::Zero(band) => {
                    band.disks
                        .iter()
                        .for_each(|disk| pending.discard(queue, disk, band.rows.clone(), record.span.start));
                }
                Entry::Cancel(band, below) => {
                    band.disks.iter().for_each(|disk| pending.remove(queue, disk, band.rows.clone(), *below));
                }
                _ => {}
            }
        }
    }
}
