//! One step of a stream: some rows go to their disks, and join a batch.

use spindown_policies::{BLOCK_BYTES, BlockId, DiskSet, WakeCause, Way, WayKind};

use super::batch::Batch;
use super::deal::{Deal, Hand};
use super::route::Route;
use super::{Streams, Turn};
use crate::Result;
use crate::core::base::{Slice, both};
use crate::core::io::Ticket;
use crate::core::log::{Claim, LEAST_ROOM};
use crate::core::update::Overwrite;
use crate::format::{BLOCK, Entry, Incoming, LOST_DIGEST, Lane, Origin, RecordBuilder};
use crate::layout::Band;

/// One record cancels what was logged for up to this many rows ahead of a stream.
const CANCELLED_ROWS: u64 = 1 << 20;

/// Bytes of the volume that are claimed, and are whole rows of their data disks.
pub struct Step {
    pub offset: u64,
    pub bytes: Slice,
    pub band: Band,
    /// The earliest turn among its claims.
    pub turn: Turn,
}

/// The digests of what `writes` have written. Where one has failed, its disk is no longer a member or the array has halted.
async fn digests_of(writes: Vec<(usize, Ticket<'_>)>) -> Vec<u32> {
    let mut digests = Vec::new();
    for (blocks, write) in writes {
        let end = digests.len() + blocks;
        digests.extend(write.await.and_then(|op| op.digests).into_iter().flatten());
        digests.resize(end, LOST_DIGEST);
    }
    digests
}

impl Streams {
    /// Takes `step` by `way`, and its claim with it. `false` means that it must go by the log after all.
    pub async fn write(&self, step: &Step, way: Way) -> Result<bool> {
        let (band, stripes) = (&step.band, self.stripes_of(&step.band));
        self.members.check_writable()?;
        self.store.note_streaming(way.disks);
        self.power.wake_all(way.disks, WakeCause::Write).await;
        if band
            .disks
            .iter()
            .any(|disk| self.store.pending().zeros(disk).first_in(band.rows.clone()).is_some())
        {
            self.orders.commit_discards(band).await;
        }
        let mut batch = Batch::new(self.updates.reserve(&stripes).await, step);
        self.destage.bring_checksums_home(&stripes, WakeCause::Write).await;
        if !self.is_open(band) || !self.store.is_all_at_home(&stripes) || !self.cancel_logged(band).await? {
            return Ok(false);
        }
        let is_written = match self.route(band).await {
            None => false,
            Some(Route::Home) => self.write_home(step, &mut batch).await?,
            Some(Route::Beside) => {
                self.write_beside(step, way.kind != WayKind::ComplementaryUpdate, &mut batch).await?
            }
            Some(Route::Spare) => self.write_spare(step, &mut batch).await?,
        };
        if is_written {
            self.base.count(|counters| counters.streamed_bytes += step.bytes.range.len() as u64);
            self.join(batch);
        }
        self.members.check_writable().map(|()| is_written)
    }

    /// Keeps recovery from replaying, over a stream, older writes that have gone home. Says whether it has: that takes
    /// room in the log, and nothing may be pending.
    async fn cancel_logged(&self, band: &Band) -> Result<bool> {
        let is_cancelled =
            || band.disks.iter().all(|disk| self.store.pending().is_cancelled(disk, band.rows.clone()));
        if self.log.head().data == self.members.recorded_tail().data || is_cancelled() {
            return Ok(true);
        }
        let appender = self.log.lock(Lane::Data).await;
        if is_cancelled() {
            return Ok(true);
        } else if appender.room(LEAST_ROOM, Claim::Upkeep, band.disks, WakeCause::Write).await?.is_none() {
            return Ok(false);
        }
        let start = band.rows.start;
        let end = band.disks.iter().fold(band.rows.end + CANCELLED_ROWS, |end, disk| {
            let end =
                end.min(self.layout.tier_end(BlockId::new(disk, start))).min(self.layout.places(disk).rows);
            self.store.pending().first_in(disk, start..end).unwrap_or(end)
        });
        if end < band.rows.end {
            return Ok(false);
        }
        let (cancelled, mut record) =
            (Band { disks: band.disks, rows: start..end }, RecordBuilder::default());
        record.entry(Entry::Cancel(cancelled.clone(), self.log.head().data));
        // It is made durable before the batch is journalled.
        appender.append(record, false, WakeCause::Write.into()).await?;
        self.store.note_cancelled(&cancelled);
        Ok(true)
    }

    async fn deal(&self, step: &Step, disks: DiskSet, kept: bool) -> Vec<Hand> {
        let deal = Deal::plan(&self.layout, step.offset, step.bytes.clone(), disks);
        self.base.computations.compute(move || deal.carry_out(kept)).await
    }

    /// Writes what `disks` get of `step` to their homes, which are blank. Gives each disk's digests.
    async fn write_hidden(&self, step: &Step, disks: DiskSet) -> Vec<Vec<u32>> {
        let hands = disks.iter().zip(self.deal(step, disks, false).await);
        let start =
            |(disk, hand): (_, Hand)| self.homes.write_parts(disk, &hand, true, WakeCause::Write.into());
        let mut digests = Vec::new();
        for writes in Vec::from_iter(hands.map(start)) {
            digests.push(digests_of(writes).await);
        }
        digests
    }

    async fn write_home(&self, step: &Step, batch: &mut Batch) -> Result<bool> {
        let written = Band { disks: self.written_by(&step.band), rows: step.band.rows.clone() };
        self.take_room(&written, 0, false).await?;
        let digests = self.write_hidden(step, written.disks).await;
        self.room.borrow_mut().end_writing();
        batch.add_hidden(&written, &digests, self.rows_in_intent(&step.band));
        Ok(true)
    }

    async fn write_beside(&self, step: &Step, direct: bool, batch: &mut Batch) -> Result<bool> {
        let (band, stripes) = (&step.band, self.stripes_of(&step.band));
        let first = self.layout.locate(step.offset).0;
        let bytes = (self.written_by(band) - band.disks).len() as u64 * band.len() * BLOCK_BYTES;
        self.take_room(band, bytes, false).await?;
        let parities = self.updates.parities_beside(&stripes, first, step.bytes.clone(), direct);
        let (digests, parities) = both(self.write_hidden(step, band.disks), parities).await;
        self.room.borrow_mut().end_writing();
        let Some(mut overwrite) = parities else {
            self.room.borrow_mut().free_memory(bytes);
            self.stir();
            return Ok(false);
        };
        for (block, &digest) in band.blocks().zip(&digests[0]) {
            overwrite.add_block(Incoming { block, digest, origin: Origin::Home });
        }
        overwrite.add_stripes(stripes);
        batch.add_overwrite(overwrite, band.disks, bytes, false);
        Ok(true)
    }

    async fn write_spare(&self, step: &Step, batch: &mut Batch) -> Result<bool> {
        let (band, bytes) = (&step.band, step.band.disks.len() as u64 * step.band.len() * BLOCK_BYTES);
        if !self.borrow_slots(band).await? {
            return Ok(false);
        }
        let firsts = self.take_room(band, bytes, true).await?;
        let (mut overwrite, mut started) = (Overwrite::default(), Vec::new());
        for ((disk, first), hand) in
            band.disks.iter().zip(firsts).zip(self.deal(step, band.disks, true).await)
        {
            let parts = self.room.borrow().place(disk, first, hand.iter().map(|part| &part.1));
            let offsets = parts
                .iter()
                .flat_map(|(offset, bytes)| (*offset..).step_by(BLOCK).take(bytes.range.len() / BLOCK));
            started.push((
                disk,
                Vec::from_iter(offsets),
                self.io.write_parts(disk, parts, true, WakeCause::Write.into()),
            ));
            hand.into_iter().for_each(|(row, bytes)| overwrite.add_write(BlockId::new(disk, row), bytes));
        }
        for (disk, offsets, writes) in started {
            for ((row, offset), digest) in band.rows.clone().zip(offsets).zip(digests_of(writes).await) {
                overwrite.add_block(Incoming {
                    block: BlockId::new(disk, row),
                    digest,
                    origin: Origin::Spare(offset),
                });
            }
        }
        self.room.borrow_mut().end_writing();
        overwrite.add_stripes(band.clone());
        batch.add_overwrite(overwrite, band.disks, bytes, true);
        Ok(true)
    }
}
