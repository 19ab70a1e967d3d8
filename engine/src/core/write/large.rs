//! Large writes: cutting them into what is streamed and what is logged, and keeping other requests in order with them.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use spindown_policies::{BLOCK_BYTES, Way};

use super::Writes;
use super::edges::{Edge, Edges};
use crate::Result;
use crate::core::base::{Notice, Slice, together};
use crate::core::stream::{Step, Turn};
use crate::layout::Band;

/// A smaller write is cheaper through the log.
const LEAST_BYTES: u64 = 128 << 10;
/// Streams are settled once they have stopped for this long, and at least this often.
const IDLE: Duration = Duration::from_secs(1);
const MOST_UNSETTLED: Duration = Duration::from_secs(10);
const EVERYTHING: Range<u64> = 0..u64::MAX;

fn range_of(offset: u64, bytes: &Slice) -> Range<u64> {
    offset..offset + bytes.range.len() as u64
}

impl Writes {
    pub fn may_stream(&self, len: u64) -> bool {
        // A plain disk could not hide a stream that a crash has cut short.
        len >= LEAST_BYTES && !self.layout.is_plain() && !self.base.settings.log.every_write
    }

    /// Whether a write to some of `range` may have been answered that reads would not find yet.
    pub fn is_unsettled(&self, range: Range<u64>) -> bool {
        self.streams.has_claims(range, Some(Turn::LAST))
    }

    /// Has what has been streamed so far settled, and gives its last turn.
    fn hurry(&self) -> Turn {
        let turn = self.streams.end_turn();
        self.log_due_edges();
        turn
    }

    /// Waits until what has been streamed to `range` so far is in the journal or in the log.
    pub async fn settle(&self, range: Range<u64>) -> Result<()> {
        if !self.is_unsettled(range.clone()) {
            return Ok(());
        }
        self.streams.wait_for(range, self.hurry(), false).await;
        self.members.check_writable()
    }

    pub async fn settle_all(&self) -> Result<()> {
        self.settle(EVERYTHING).await
    }

    /// Waits until `range` is free to be claimed.
    pub(super) async fn wait_to_claim(&self, range: &Range<u64>) -> Result<()> {
        while self.streams.has_claims(range.clone(), None) && !self.members.is_halted() {
            self.streams.wait_for(range.clone(), self.hurry(), true).await;
        }
        self.members.check_writable()
    }

    /// The first part of `range` that is dealt with as one, the whole rows that it lies in, and those as a band.
    fn next_part(&self, range: Range<u64>) -> (Range<u64>, Range<u64>, Band) {
        let (mut whole, extent_end) = self.layout.turn_at(range.start);
        let (mut band, len) = (self.layout.bands(whole.clone()).swap_remove(0), whole.end - whole.start);
        if whole.start == range.start {
            let count = ((range.end.min(extent_end) - range.start) / len)
                .min(self.streams.rows_in_step(&band) / band.len());
            whole.end = whole.start + count.max(1) * len;
            band.rows.end = band.rows.start + count.max(1) * band.len();
        }
        (range.start..whole.end.min(range.end), whole, band)
    }

    /// Says whether any of it has skipped the log.
    pub(super) async fn write_large(&self, offset: u64, bytes: Slice, fua: bool) -> Result<bool> {
        let range = range_of(offset, &bytes);
        self.wait_to_claim(&range).await?;
        let (turn, follows) =
            (self.streams.begin_write(range.clone()), self.edges.borrow_mut().follow(&range));
        let (last_job, has_skipped) = (Cell::new(0), Cell::new(false));
        let slice =
            |part: &Range<u64>| bytes.part((part.start - offset) as usize..(part.end - offset) as usize);
        let log = |part: Range<u64>| {
            if !part.is_empty() {
                self.base.notice(Notice::Written(part.clone()));
                last_job.set(self.enqueue_write(part.start, slice(&part), fua));
                self.streams.release(part);
            }
        };
        let (mut at, mut logged, mut steps) = (offset, offset, Vec::new());
        while at < range.end {
            let (part, whole, band) = self.next_part(at..range.end);
            at = part.end;
            let may_wait = || follows && whole.end - whole.start > BLOCK_BYTES && Edges::can_hold(&whole);
            let Some(way) = (part == whole || may_wait()).then(|| self.streams.choose(&band)).flatten()
            else {
                continue;
            };
            log(std::mem::replace(&mut logged, part.end)..part.start);
            self.last_stream.set(self.base.now());
            if part == whole {
                steps.push((Step { offset: part.start, bytes: slice(&part), band, turn }, way, false));
                continue;
            }
            has_skipped.set(true);
            if let Some(edge) = self.edges.borrow_mut().add(&whole, part.start, slice(&part).bytes(), turn) {
                let (turn, (offset, bytes)) = (edge.turn, edge.into_parts().swap_remove(0));
                steps.push((Step { offset, bytes, band, turn }, way, true));
            }
        }
        log(logged..range.end);
        let (log, has_skipped) = (&log, &has_skipped);
        let take = |(step, way, is_edge): (Step, Way, bool)| async move {
            match self.streams.write(&step, way).await {
                Ok(false) if is_edge => self.log_answered(step.offset, step.bytes),
                Ok(false) => log(range_of(step.offset, &step.bytes)),
                _ => has_skipped.set(true),
            }
            self.last_stream.set(self.base.now());
        };
        together(steps.into_iter().map(take)).await;
        self.streams.end_write(turn);
        self.log_due_edges();
        self.wait_for_job(last_job.get()).await?;
        if fua && has_skipped.get() {
            self.flush().await?;
        }
        Ok(has_skipped.get())
    }

    fn log_due_edges(&self) {
        let due = self.edges.borrow_mut().take_due(|turn| self.streams.is_over(turn));
        due.into_iter()
            .flat_map(Edge::into_parts)
            .for_each(|(offset, bytes)| self.log_answered(offset, bytes));
    }

    /// Has bytes logged that may have been answered, and so stay claimed until reads find them.
    fn log_answered(&self, offset: u64, bytes: Slice) {
        let (writes, range) = (self.me(), range_of(offset, &bytes));
        self.base.exec.spawn(async move {
            writes.base.notice(Notice::Written(range.clone()));
            if writes.wait_for_job(writes.enqueue_write(offset, bytes, false)).await.is_ok() {
                writes.streams.release(range);
            }
        });
    }

    /// Settles streams in time, and lets their disks go once they have stopped.
    pub async fn run_stream_timer(self: Rc<Self>) {
        let mut settled = Duration::ZERO;
        while !self.members.is_halted() {
            if self.store.streaming().is_empty() {
                self.streams.wait_for_any().await;
                settled = self.base.now();
            }
            let due = || {
                let latest = self.streams.last_settled().max(settled) + MOST_UNSETTLED;
                (self.last_stream.get().max(settled) + IDLE).min(latest)
            };
            while let Some(left) = due().checked_sub(self.base.now()).filter(|left| !left.is_zero()) {
                self.base.exec.sleep(left).await;
            }
            settled = self.base.now();
            if self.settle_all().await.is_ok() && self.last_stream.get() + IDLE <= settled {
                self.end_streams();
            }
        }
    }

    /// Lets the disks of streams go, unless more has been streamed since they were settled.
    pub fn end_streams(&self) {
        if !self.is_unsettled(EVERYTHING) {
            self.streams.wind_down();
        }
    }
}
