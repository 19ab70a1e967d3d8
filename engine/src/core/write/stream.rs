//! Streams: writes of whole stripes that skip the log and go straight home.
//!
//! A stream needs a window, which costs a record or two, so windows are opened ahead of a stream that
//! goes on, and closed once it has stopped.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use smallvec::SmallVec;
use spindown_policies::{BLOCK_BYTES, BlockId, DiskSet, WakeCause};

use super::Writes;
use super::deal::{Deal, Hand};
use crate::Result;
use crate::core::base::{Slice, Slices};
use crate::core::log::{Claim, LEAST_ROOM};
use crate::core::update::{Item, Mutator};
use crate::format::{Entry, Lane, RecordBuilder};
use crate::layout::Band;

/// A smaller write is cheaper through the log than with a window of its own.
const LEAST_BYTES: u64 = 128 << 10;
const STEP_ROWS: u64 = 1024;
/// A window runs up to this far ahead of its stream. Recovery reads all of every window.
const MOST_ROWS_AHEAD: u64 = 16_384;
const MOST_WINDOWS: usize = 32;
const MOST_PARTS: usize = 256;
/// A long stream is settled each time it has written this many rows.
const SETTLE_ROWS: u64 = (64 << 20) / BLOCK_BYTES;
const CLOSE_AFTER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Streams {
    rows_ahead: Cell<u64>,
    last_write: Cell<Duration>,
}

impl Writes {
    pub fn may_stream(&self, len: u64, fua: bool) -> bool {
        len >= LEAST_BYTES && !fua && !self.base.settings.log.every_write
    }

    /// The next part of `range` that could skip the log.
    pub(super) fn next_stream(&self, range: Range<u64>) -> Option<(Range<u64>, Band)> {
        if range.is_empty() {
            return None;
        }
        let (mut bytes, mut band) = self.layout.whole_stripes(range)?;
        let most = STEP_ROWS.max(self.layout.group_of(band.disks.first()?).shape.chunk_rows);
        let rows = band.rows.end - band.rows.start;
        if rows > most {
            bytes.end = bytes.start + (bytes.end - bytes.start) / rows * most;
            band.rows.end = band.rows.start + most;
        }
        Some((bytes, band))
    }

    fn is_streamable(&self, band: &Band) -> bool {
        (band.disks - (self.disks.healthy() & self.disks.handy())).is_empty()
            && self.store.first_obstacle(band).is_none()
            && !self.store.has_pins(band)
    }

    /// The first row of `band` that no open window has.
    fn first_closed_row(&self, band: &Band) -> Option<u64> {
        self.store.windows().open().first_gap(band)
    }

    /// Writes `bytes`, which are whole stripes at `offset`. `false` means that they must go by the log.
    pub(super) async fn stream(&self, offset: u64, bytes: Slice, band: Band) -> Result<bool> {
        self.disks.check_writable()?;
        while self.is_streamable(&band) && self.first_closed_row(&band).is_some() {
            let mutator = self.updates.lock_for_window(&band).await;
            if self.is_streamable(&band) && !self.open_window(&mutator, &band).await? {
                return Ok(false);
            }
        }
        if !self.is_streamable(&band) {
            return Ok(false);
        }
        self.store.take_off(&band);
        self.base.count(|counters| counters.streamed_bytes += bytes.range.len() as u64);
        let deal = Deal::plan(&self.layout, offset, bytes, band.disks);
        let hands = self.base.asides.compute(move || deal.carry_out()).await;
        for disk in band.disks {
            self.homes.wait_for_readers(disk).await;
        }
        self.write_stripes(band.disks, hands).await;
        self.streams.last_write.set(self.base.now());
        self.store.land(band);
        self.disks.membership_settled().await?;
        Ok(true)
    }

    async fn write_stripes(&self, disks: DiskSet, hands: Vec<Hand>) {
        let mut writes = SmallVec::<[_; 8]>::new();
        for (disk, parts) in disks.iter().zip(hands) {
            let places = self.layout.places(disk);
            let in_one_zone = parts.chunk_by(|a, b| a.0 / places.zone_rows == b.0 / places.zone_rows);
            for run in in_one_zone.flat_map(|run| run.chunks(MOST_PARTS)) {
                let parts: Slices = run.iter().map(|part| part.1.clone()).collect();
                let write = self.disks.write_and_digest(
                    disk,
                    places.row_offset(run[0].0),
                    parts,
                    WakeCause::Write.into(),
                );
                writes.push((BlockId::new(disk, run[0].0), write));
            }
        }
        let mut written = SmallVec::<[_; 8]>::new();
        for (first, write) in writes {
            written.extend(write.await.and_then(|op| op.digests).map(|digests| (first, digests)));
        }
        // If the array has halted, the stripes may be half written. Their old checksums then tell.
        if self.disks.is_halted() {
            return;
        }
        for (first, digests) in written {
            for (row, digest) in (first.row()..).zip(digests) {
                self.store.note_streamed(BlockId::new(first.disk(), row), digest);
            }
        }
    }

    /// Opens a window over `band` and, if it follows another stream, ahead of it.
    async fn open_window(&self, mutator: &Mutator<'_>, band: &Band) -> Result<bool> {
        let (follows, crowded) = {
            let windows = self.store.windows();
            let near =
                Band { disks: band.disks, rows: band.rows.start.saturating_sub(STEP_ROWS)..band.rows.end };
            let follows = [windows.logged(), windows.flying(), windows.landed()]
                .iter()
                .any(|bands| bands.overlap(&near));
            (follows, windows.logged().len() >= MOST_WINDOWS || windows.logged().rows() > 4 * MOST_ROWS_AHEAD)
        };
        if self.first_closed_row(band).is_none() {
            return Ok(true);
        } else if crowded {
            mutator.close_windows(WakeCause::Write).await?;
        }
        let mut ahead = 0;
        if follows {
            ahead = (self.streams.rows_ahead.get() * 4).clamp(STEP_ROWS, MOST_ROWS_AHEAD);
            self.streams.rows_ahead.set(ahead);
        }
        let (Some(start), Some(disk)) = (self.first_closed_row(band), band.disks.first()) else {
            return Ok(true);
        };
        let end = (band.rows.end + ahead).min(
            self.layout
                .tier_end(BlockId::new(disk, start))
                .min(band.disks.iter().map(|disk| self.layout.places(disk).rows).fold(u64::MAX, u64::min)),
        );
        let end = end.min(mutator.extend(band, end.max(band.rows.end)));
        let mut window = Band { disks: band.disks, rows: start..end };
        let mut open = self.store.windows().open().clone();
        let limits = [open.first_overlap(&window), self.store.first_obstacle(&window)];
        window.rows.end = limits.into_iter().flatten().fold(end, u64::min);
        if window.rows.is_empty() || !self.cancel_pending(&window).await? {
            return Ok(false);
        }
        open.add(window.clone());
        let items =
            [Item::Entry(Entry::Forget(window)), Item::Entry(Entry::Windows(open.to_vec())), Item::End];
        mutator.journal(&items, WakeCause::Write).await?;
        self.streams.last_write.set(self.base.now());
        self.store.open_windows();
        Ok(true)
    }

    /// Keeps recovery from replaying, over a stream, older writes that have already gone home.
    async fn cancel_pending(&self, window: &Band) -> Result<bool> {
        let below = self.log.head().data;
        if below == self.disks.recorded_tail().data {
            return Ok(true);
        }
        let appender = self.log.lock(Lane::Data).await;
        if appender.room(LEAST_ROOM, Claim::Upkeep, window.disks, WakeCause::Write).await?.is_none() {
            return Ok(false);
        }
        let mut record = RecordBuilder::default();
        record.entry(Entry::Cancel(window.clone(), below));
        appender.append(record, true, WakeCause::Write.into()).await?;
        Ok(true)
    }

    /// Settles long streams as they go, and closes the windows of those that have stopped.
    pub async fn run_settler(self: Rc<Self>) {
        let is_due = || self.store.windows().landed().rows() >= SETTLE_ROWS;
        let idle_from = || self.streams.last_write.get() + CLOSE_AFTER;
        loop {
            self.store.wait_for_windows(|windows| !windows.logged().is_empty()).await;
            self.base.exec.until(Some(idle_from()), self.store.wait_for_windows(|_| is_due())).await;
            let mutator = self.updates.lock_journal().await;
            let settled = if self.base.now() >= idle_from() {
                self.streams.rows_ahead.set(0);
                mutator.close_windows(WakeCause::Destage).await
            } else if is_due() {
                mutator.settle(WakeCause::Destage).await
            } else {
                self.disks.check_writable()
            };
            if settled.is_err() {
                return;
            }
        }
    }
}
