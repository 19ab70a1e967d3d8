//! Settling streams. Each batch costs its disks a few long seeks, so it grows until something needs it.

use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use spindown_policies::{BlockId, DiskSet, WakeCause};

use super::{Step, Streams, Turn};
use crate::Result;
use crate::core::base::{either, pieces};
use crate::core::update::{Item, Overwrite, Reservation};
use crate::format::{Entry, Lane};
use crate::layout::Band;

/// A batch is settled once it has a block for this many bytes of the streams' memory. Each takes about 32 as an image.
const BYTES_FOR_BLOCK: u64 = 128;
/// Streams wait no longer for those to go home.
const LONGEST_CHECKSUMS: Duration = Duration::from_millis(500);

pub(super) struct Batch {
    stripes: Reservation,
    claims: Vec<Range<u64>>,
    /// The earliest among its claims.
    turn: Turn,
    /// Those that have writes of it to flush.
    written: DiskSet,
    /// The new bases of stripes that were blank, and how many blocks those are.
    hidden: Vec<Item>,
    hidden_blocks: u64,
    overwrite: Overwrite,
    /// What it has of the streams' room.
    bytes: u64,
    steps_in_loans: usize,
}

impl Batch {
    pub fn new(stripes: Reservation, step: &Step) -> Self {
        Self {
            stripes,
            claims: Vec::from_iter(Some(step.offset..step.offset + step.bytes.range.len() as u64)),
            turn: step.turn,
            written: DiskSet::EMPTY,
            hidden: Vec::new(),
            hidden_blocks: 0,
            overwrite: Overwrite::default(),
            bytes: 0,
            steps_in_loans: 0,
        }
    }

    /// `band` has been written at its blank homes, with these `digests` for each disk. A record holds `most_rows` of it.
    pub fn add_hidden(&mut self, band: &Band, digests: &[Vec<u32>], most_rows: u64) {
        for rows in pieces(0..band.len(), most_rows.max(1)) {
            for (disk, digests) in band.disks.iter().zip(digests) {
                let digests = digests[rows.start as usize..rows.end as usize].to_vec();
                self.hidden.push(Item::Entry(Entry::Homes(
                    BlockId::new(disk, band.rows.start + rows.start),
                    digests,
                )));
            }
            self.hidden.push(Item::End);
        }
        self.written |= band.disks;
        self.hidden_blocks += band.disks.len() as u64 * band.len();
    }

    /// `overwrite` may begin once the `written` disks are flushed. It has `bytes` of memory.
    pub fn add_overwrite(&mut self, overwrite: Overwrite, written: DiskSet, bytes: u64, is_in_loans: bool) {
        self.overwrite.append(overwrite);
        self.written |= written;
        self.bytes += bytes;
        self.steps_in_loans += usize::from(is_in_loans);
    }

    fn append(&mut self, mut other: Self) {
        self.stripes.join(other.stripes);
        self.claims.append(&mut other.claims);
        self.turn = self.turn.min(other.turn);
        self.written |= other.written;
        self.hidden.append(&mut other.hidden);
        self.hidden_blocks += other.hidden_blocks;
        self.overwrite.append(other.overwrite);
        self.bytes += other.bytes;
        self.steps_in_loans += other.steps_in_loans;
    }
}

impl Streams {
    pub(super) fn join(&self, step: Batch) {
        let (mut batches, most) = (self.batches.borrow_mut(), Overwrite::most_items(&self.layout));
        match batches.back_mut() {
            Some(last) if last.overwrite.items() + step.overwrite.items() <= most => last.append(step),
            _ => batches.push_back(step),
        }
        self.stir();
    }

    fn most_blocks(&self) -> u64 {
        self.base.settings.stream_bytes / BYTES_FOR_BLOCK
    }

    fn is_due(&self) -> bool {
        let batches = self.batches.borrow();
        // While parity is written, the next batch gathers and has room to spare. Spare slots and homes share their disks.
        let is_large = |batch: &Batch| {
            batch.hidden_blocks >= self.most_blocks()
                || batch.steps_in_loans == 0 && 3 * batch.bytes >= self.base.settings.stream_bytes
        };
        batches.front().is_some_and(|first| {
            batches.len() > 1
                || is_large(first)
                || self.is_over(first.turn)
                || self.room.borrow().is_exhausted()
                || first.stripes.is_awaited()
        })
    }

    pub async fn run_settler(self: Rc<Self>) {
        while !self.members.is_halted() {
            if !self.is_due() {
                either(self.changed.next(), self.updates.next_contention()).await;
            } else if self.settle().await.is_ok() {
                self.write_checksums().await;
                self.bar(DiskSet::EMPTY);
                self.base.exec.pass().await;
            }
        }
        // Steps that were under way may still join.
        loop {
            self.batches.take();
            self.changed.next().await;
        }
    }

    /// Settles the batches that are due. One record ends a batch and begins the next.
    async fn settle(&self) -> Result<()> {
        let (journal, cause) = (self.updates.lock_journal().await, WakeCause::Write);
        let mut last: Option<(Batch, Vec<Item>)> = None;
        loop {
            if self.log.devices().is_empty() || self.room.borrow().uses_loans() {
                self.pause().await;
            }
            let may_go_on =
                last.is_none() || !self.log.is_awaited(Lane::Journal) && !self.has_many_checksums();
            let is_due = may_go_on && self.is_due();
            let mut next = self.batches.borrow_mut().pop_front_if(|_| is_due);
            let (settled, mut items) = last.take().unzip();
            let (items, mut bases) = (items.get_or_insert_default(), Vec::new());
            if let Some(batch) = &mut next {
                self.io.flush(batch.written - self.members.failed(), cause.into()).await;
                self.log.sync(cause).await?;
                if batch.overwrite.items() > 0 {
                    bases = batch.overwrite.bases_at_home();
                    items.extend(batch.overwrite.take_intent());
                }
                bases.append(&mut batch.hidden);
            }
            journal.record(items, settled.as_ref().map(|batch| &batch.stripes).as_slice(), cause).await?;
            settled.into_iter().for_each(|batch| self.let_go(batch));
            let Some(mut batch) = next else { return Ok(()) };
            if self.store.intent().is_some() {
                self.bar(batch.overwrite.disks());
                journal.overwrite(std::mem::take(&mut batch.overwrite), cause).await;
                self.room.borrow_mut().free_memory(batch.bytes);
                self.stir();
            }
            last = Some((batch, bases));
        }
    }

    /// The journal has all of `batch`.
    fn let_go(&self, batch: Batch) {
        self.last_settled.set(self.base.now());
        self.room.borrow_mut().free_slots(batch.steps_in_loans);
        batch.claims.into_iter().for_each(|claim| self.release(claim));
    }

    fn has_many_checksums(&self) -> bool {
        2 * self.store.images().checksums() >= self.most_blocks()
    }

    /// Checksums cost seeks too, so they wait for company, and then have their disks to themselves.
    async fn write_checksums(&self) {
        if self.has_many_checksums() {
            self.pause().await;
            let (are_home, deadline) =
                (|| self.store.images().checksums() == 0, self.base.now() + LONGEST_CHECKSUMS);
            self.orders.hasten(self.store.streaming(), are_home, Some(deadline)).await;
        }
    }
}
