//! Streams: writes of whole stripes that skip the log and go straight home.
//!
//! They stay inside *windows* that the journal names first, so that recovery knows which stripes may
//! be half written. Their new checksums wait as unsettled images. To *settle* is to flush the disks and
//! journal those checksums; only then are the writes durable.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;
use spindown_policies::{BLOCK_BYTES, BlockId, DiskId, DiskSet, WakeCause};

use super::Core;
use super::exec::{Executor, Signal};
use super::fetch::Want;
use super::images::{Image, Stored};
use super::journal::Item;
use super::log::Claim;
use super::op::{Action, Slice, Slices};
use super::write::LEAST_ROOM;
use crate::format::{BLOCK, Content, Entry, RecordBuilder, Stream};
use crate::layout::Band;
use crate::{Buffer, Result};

/// A smaller write is cheaper through the log than with a window of its own.
const LEAST_BYTES: u64 = 128 << 10;
const STEP_ROWS: u64 = 1024;
/// A window runs up to this far ahead of its stream. Recovery reads all of every window.
const MOST_ROWS_AHEAD: u64 = 16_384;
const MOST_WINDOWS: usize = 32;
const MOST_PARTS: usize = 256;
const CLOSE_AFTER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Windows {
    /// As the journal has them.
    pub logged: Vec<Band>,
    /// Where a stream may start now. It lies within `logged`.
    open: Vec<Band>,
    flying: Vec<Band>,
    /// Written, and not yet settled.
    landed: Vec<Band>,
}

pub(super) struct Direct {
    pub windows: RefCell<Windows>,
    changed: Signal,
    rows_ahead: Cell<u64>,
    last_write: Cell<Duration>,
}

impl Direct {
    pub fn new(exec: &Rc<Executor>) -> Self {
        Self {
            windows: RefCell::default(),
            changed: Signal::new(exec),
            rows_ahead: 0.into(),
            last_write: Cell::default(),
        }
    }
}

fn rows_in(bands: &[Band]) -> u64 {
    bands.iter().map(|band| band.rows.end - band.rows.start).sum()
}

fn add(bands: &mut Vec<Band>, mut new: Band) {
    let touches =
        |band: &Band, new: &Band| band.rows.start <= new.rows.end && new.rows.start <= band.rows.end;
    while let Some(index) = bands.iter().position(|band| band.disks == new.disks && touches(band, &new)) {
        let rows = bands.swap_remove(index).rows;
        new.rows = rows.start.min(new.rows.start)..rows.end.max(new.rows.end);
    }
    bands.push(new);
}

pub(super) fn subtract(bands: &mut Vec<Band>, gone: &Band) {
    while let Some(index) = bands.iter().position(|band| band.overlaps(gone)) {
        let Band { disks, rows } = bands.swap_remove(index);
        let rests = [rows.start..gone.rows.start, gone.rows.end..rows.end];
        bands.extend(rests.into_iter().filter(|rows| !rows.is_empty()).map(|rows| Band { disks, rows }));
    }
}

impl Core {
    pub(super) fn may_stream(&self, len: u64, fua: bool) -> bool {
        len >= LEAST_BYTES && !fua && !self.settings.log.every_write
    }

    /// The next part of `range` that could skip the log.
    pub(super) fn next_stream(&self, range: Range<u64>) -> Option<(Range<u64>, Band)> {
        let (mut bytes, mut band) = Some(range)
            .filter(|range| !range.is_empty())
            .and_then(|range| self.layout.whole_stripes(range))?;
        let most = STEP_ROWS.max(self.layout.group_of(band.disks.first()?).shape.chunk_rows);
        let rows = band.rows.end - band.rows.start;
        if rows > most {
            bytes.end = bytes.start + (bytes.end - bytes.start) / rows * most;
            band.rows.end = band.rows.start + most;
        }
        Some((bytes, band))
    }

    /// The first row of `band` that is being streamed to, or that has something in the log.
    fn first_obstacle(&self, band: &Band) -> Option<u64> {
        let (pending, images, gears) = (self.pending.borrow(), self.images.borrow(), self.gears.borrow());
        let on_disk = |disk: DiskId| {
            let image = images.within(disk, band.rows.clone()).next().map(|(row, _)| row);
            [
                pending.first_in(disk, band.rows.clone()),
                image,
                gears.stale_homes(disk).first_in(band.rows.clone()),
            ]
        };
        let windows = self.direct.windows.borrow();
        let flying = windows.flying.iter().filter(|other| other.overlaps(band)).map(|other| other.rows.start);
        band.disks.iter().flat_map(on_disk).flatten().chain(flying).min()
    }

    fn is_streamable(&self, band: &Band) -> bool {
        let ready = self.healthy() & (self.devices.awake.get() - self.spared());
        (band.disks - ready).is_empty() && self.first_obstacle(band).is_none()
    }

    /// The first row of `band` that no open window has.
    fn first_closed_row(&self, band: &Band) -> Option<u64> {
        let open = &self.direct.windows.borrow().open;
        let around =
            open.iter().find(|open| open.disks == band.disks && open.rows.contains(&band.rows.start));
        Some(around.map_or(band.rows.start, |open| open.rows.end)).filter(|&row| row < band.rows.end)
    }

    /// Writes `bytes`, which are whole stripes at `offset`. `false` means that they must go by the log.
    pub(super) async fn stream(&self, offset: u64, bytes: Slice, band: Band) -> Result<bool> {
        self.check_writable()?;
        while self.is_streamable(&band) && self.first_closed_row(&band).is_some() {
            let _lock = self.mutator.lock().await;
            if self.is_streamable(&band) && !self.grant(&band).await? {
                return Ok(false);
            }
        }
        if !self.is_streamable(&band) {
            return Ok(false);
        }
        self.direct.windows.borrow_mut().flying.push(band.clone());
        for block in
            band.disks.iter().flat_map(|disk| band.rows.clone().map(move |row| BlockId::new(disk, row)))
        {
            self.base_changed(block, None);
        }
        for disk in band.disks {
            self.homes.readers[disk.index()].wait_for_earlier().await;
        }
        self.count(|counters| counters.streamed_bytes += bytes.range.len() as u64);
        self.write_stripes(offset, bytes, band.disks).await;
        {
            let mut windows = self.direct.windows.borrow_mut();
            windows.flying.retain(|other| *other != band);
            add(&mut windows.landed, band);
        }
        self.direct.last_write.set(self.now());
        self.direct.changed.notify();
        self.membership_settled().await.map(|()| true)
    }

    /// Each disk's first row and its parts, parity included.
    fn deal(&self, offset: u64, bytes: &Slice, disks: DiskSet) -> Vec<Vec<(u64, Slice)>> {
        let first = disks.first().map_or(0, DiskId::index);
        let mut dealt = vec![Vec::new(); disks.len()];
        let mut put = |block: BlockId, slice| dealt[block.disk().index() - first].push((block.row(), slice));
        let mut at = 0;
        while at < bytes.range.len() {
            let (block, run) = self.layout.locate(offset + at as u64);
            let stripe = self.layout.stripe(block).expect("a block of the volume has a stripe");
            let zone_rows = self.layout.places(block.disk()).zone_rows;
            let len =
                (run.min(zone_rows - block.row() % zone_rows) as usize * BLOCK).min(bytes.range.len() - at);
            let shard = |number: usize| {
                let start = bytes.range.start + at + number * len;
                Slice { buffer: bytes.buffer.clone(), range: start..start + len }
            };
            let data: SmallVec<[_; 8]> = (0..stripe.data).map(shard).collect();
            if stripe.is_mirror() {
                stripe.blocks().for_each(|block| put(block, shard(0)));
            } else {
                let mut parities: SmallVec<[_; 3]> =
                    (stripe.data..stripe.width).map(|_| Buffer::scratch(len)).collect();
                let inputs: SmallVec<[_; 8]> = data.iter().map(Slice::bytes).collect();
                stripe.code.encode(
                    &inputs,
                    &mut parities.iter_mut().map(|out| &mut out[..]).collect::<SmallVec<[_; 3]>>(),
                );
                let shards = data.iter().cloned().chain(parities.into_iter().map(Slice::from));
                stripe.blocks().zip(shards).for_each(|(block, slice)| put(block, slice));
            }
            at += stripe.data * len;
        }
        dealt
    }

    async fn write_stripes(&self, offset: u64, mut bytes: Slice, disks: DiskSet) {
        if !bytes.range.start.is_multiple_of(BLOCK) {
            bytes = Slice { range: 0..bytes.range.len(), buffer: Arc::new(bytes.bytes().into()) };
        }
        let mut writes = SmallVec::<[_; 8]>::new();
        for (disk, parts) in disks.iter().zip(self.deal(offset, &bytes, disks)) {
            let places = self.layout.places(disk);
            let in_one_zone = parts.chunk_by(|a, b| a.0 / places.zone_rows == b.0 / places.zone_rows);
            for run in in_one_zone.flat_map(|run| run.chunks(MOST_PARTS)) {
                let parts: Slices = run.iter().map(|part| part.1.clone()).collect();
                let action = Action::Write { offset: places.row_offset(run[0].0), parts, fua: false };
                writes.push((
                    BlockId::new(disk, run[0].0),
                    self.start(disk, action, true, WakeCause::Write.into()),
                ));
            }
        }
        let mut written = SmallVec::<[_; 8]>::new();
        for (first, write) in writes {
            written.extend(write.await.and_then(|op| op.digests).map(|digests| (first, digests)));
        }
        // If the array has halted, the stripes may be half written. Their old checksums then tell.
        for (first, digests) in written.into_iter().filter(|_| self.check_writable().is_ok()) {
            for (row, digest) in (first.row()..).zip(digests) {
                self.set_image(
                    BlockId::new(first.disk(), row),
                    Image { digest, stored: Stored::Home, lsn: Image::UNSETTLED },
                );
            }
        }
    }

    /// Opens a window over `band` and, for a stream, ahead of it. The caller holds the mutator lock.
    async fn grant(&self, band: &Band) -> Result<bool> {
        let (follows, crowded) = {
            let Windows { logged, flying, landed, .. } = &*self.direct.windows.borrow();
            let near =
                Band { disks: band.disks, rows: band.rows.start.saturating_sub(STEP_ROWS)..band.rows.end };
            let follows = logged.iter().chain(flying).chain(landed).any(|other| other.overlaps(&near));
            (follows, logged.len() >= MOST_WINDOWS || rows_in(logged) > 4 * MOST_ROWS_AHEAD)
        };
        if self.first_closed_row(band).is_none() {
            return Ok(true);
        } else if crowded {
            self.close_windows(WakeCause::Write).await?;
        }
        let ahead =
            if follows { (self.direct.rows_ahead.get() * 4).clamp(STEP_ROWS, MOST_ROWS_AHEAD) } else { 0 };
        self.direct.rows_ahead.set(ahead.max(self.direct.rows_ahead.get()));
        let (Some(start), Some(disk)) = (self.first_closed_row(band), band.disks.first()) else {
            return Ok(true);
        };
        let end = (band.rows.end + ahead).min(self.layout.group_of(disk).shape.main_rows);
        let mut window = Band { disks: band.disks, rows: start..end };
        let mut open = self.direct.windows.borrow().open.clone();
        let others = open.iter().filter(|other| other.overlaps(&window)).map(|other| other.rows.start);
        window.rows.end = others.chain(self.first_obstacle(&window)).fold(end, u64::min);
        if window.rows.is_empty() || !self.cancel_pending(&window).await? {
            return Ok(false);
        }
        add(&mut open, window.clone());
        let items =
            [Item::Entry(Entry::Forget(window)), Item::Entry(Entry::Windows(open.clone())), Item::End];
        self.journal(&items, WakeCause::Write).await?;
        self.direct.windows.borrow_mut().open = open;
        self.direct.last_write.set(self.now());
        self.direct.changed.notify();
        Ok(true)
    }

    /// Keeps recovery from replaying, over a stream, older writes that have already gone home.
    async fn cancel_pending(&self, window: &Band) -> Result<bool> {
        let below = self.log.head().data;
        if below == self.recorded_tail().data {
            return Ok(true);
        }
        let _lock = self.log.data_lock.lock().await;
        if self.data_room(LEAST_ROOM, Claim::Upkeep, window.disks, WakeCause::Write).await?.is_none() {
            return Ok(false);
        }
        let mut record = RecordBuilder::default();
        record.entry(Entry::Cancel(window.clone(), below));
        self.append(Stream::Data, record, true, WakeCause::Write.into()).await.map(|_| true)
    }

    /// Waits until no stream is half way through the stripes of `wants`.
    pub(super) async fn wait_for_streams(&self, wants: &[Want]) {
        let is_crossed = |band: &Band| wants.iter().any(|want| band.contains(want.block));
        self.direct.changed.until(|| !self.direct.windows.borrow().flying.iter().any(is_crossed)).await;
    }

    /// The caller holds the mutator lock.
    async fn settle(&self, cause: WakeCause) -> Result<()> {
        let (landed, open) = {
            let windows = &mut *self.direct.windows.borrow_mut();
            let landed = std::mem::take(&mut windows.landed);
            landed.iter().for_each(|band| subtract(&mut windows.open, band));
            (landed, windows.open.clone())
        };
        let disks = landed.iter().fold(DiskSet::EMPTY, |disks, band| disks | band.disks);
        self.flush(disks - self.failed(), super::device::Why::urgent(cause)).await;
        self.check_writable()?;
        let mut items = Vec::with_capacity(rows_in(&landed) as usize * (disks.len() + 1));
        for band in &landed {
            let images = self.images.borrow();
            for row in band.rows.clone() {
                for block in band.disks.iter().map(|disk| BlockId::new(disk, row)) {
                    let entry =
                        |image: Image| Entry::Image { block, digest: image.digest, content: Content::Home };
                    items.extend(images.get(block).map(|image| Item::Entry(entry(image))));
                }
                items.push(Item::End);
            }
        }
        items.extend([Item::Entry(Entry::Windows(open)), Item::End]);
        self.journal(&items, cause).await?;
        self.order_write_back(disks);
        Ok(())
    }

    /// Makes the streams that have been answered durable.
    pub(super) async fn settle_streams(&self) -> Result<()> {
        if !self.direct.windows.borrow().logged.is_empty() {
            let _lock = self.mutator.lock().await;
            if !self.direct.windows.borrow().landed.is_empty() {
                self.settle(WakeCause::Write).await?;
            }
        }
        self.check_writable()
    }

    /// Ends all streams for now. The caller holds the mutator lock.
    pub(super) async fn close_windows(&self, cause: WakeCause) -> Result<()> {
        if self.direct.windows.borrow().logged.is_empty() {
            return Ok(());
        }
        self.direct.windows.borrow_mut().open.clear();
        self.direct.changed.until(|| self.direct.windows.borrow().flying.is_empty()).await;
        self.settle(cause).await
    }

    pub(super) fn is_in_window(&self, band: &Band) -> bool {
        self.direct.windows.borrow().logged.iter().any(|window| window.overlaps(band))
    }

    /// Keeps streams away from the stripes of `blocks` for as long as the caller holds the mutator lock.
    pub(super) async fn fence(
        &self,
        mut blocks: impl Iterator<Item = BlockId>,
        cause: WakeCause,
    ) -> Result<()> {
        let is_crossed = {
            let logged = &self.direct.windows.borrow().logged;
            !logged.is_empty() && blocks.any(|block| logged.iter().any(|window| window.contains(block)))
        };
        if is_crossed { self.close_windows(cause).await } else { self.check_writable() }
    }

    /// Settles long streams as they go, and closes the windows of those that have stopped.
    pub(super) async fn run_settler(self: Rc<Self>) {
        let windows = &self.direct.windows;
        let is_due = || rows_in(&windows.borrow().landed) * BLOCK_BYTES >= 64 << 20;
        let idle_from = || self.direct.last_write.get() + CLOSE_AFTER;
        loop {
            self.direct.changed.until(|| !windows.borrow().logged.is_empty()).await;
            self.exec.until(Some(idle_from()), self.direct.changed.until(is_due)).await;
            let _lock = self.mutator.lock().await;
            let settled = if self.now() >= idle_from() {
                self.direct.rows_ahead.set(0);
                self.close_windows(WakeCause::Destage).await
            } else if is_due() {
                self.settle(WakeCause::Destage).await
            } else {
                self.check_writable()
            };
            if settled.is_err() {
                return;
            }
        }
    }
}
