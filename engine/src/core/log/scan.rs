//! Walking an area record by record, and rewriting the shards that disagree with a sound record.
//! Recovery and scrub both do this.

use std::ops::Range;

use spindown_policies::{DiskId, WakeCause};

use super::area::{Area, choices};
use crate::core::Core;
use crate::core::device::{Why, all};
use crate::core::op::Slice;
use crate::format::{BLOCK, Header, LABEL_BYTES, Label, Record, SECTOR, Stream};
use crate::{Buffer, Result};

const WINDOW_BYTES: u64 = 1 << 20;

/// Rows of an area, as each of its working shards has them.
#[derive(Default)]
pub(super) struct Window {
    rows: Range<u64>,
    shards: Vec<(usize, Slice)>,
}

fn why() -> Why {
    WakeCause::Repair.into()
}

impl Core {
    /// Reads what can be read, and leaves the rest filled with ones, which no checksum accepts.
    pub(in crate::core) async fn salvage(
        &self,
        disk: DiskId,
        offset: u64,
        len: usize,
        step: usize,
    ) -> Buffer {
        if let Some(bytes) = self.read_at(disk, offset, len, why()).bytes().await {
            return bytes;
        }
        let mut bytes = Buffer::scratch(len);
        for (at, part) in (offset..).step_by(step).zip(bytes.chunks_mut(step)) {
            match self.read_at(disk, at, part.len(), why()).bytes().await {
                Some(read) => part.copy_from_slice(&read),
                None => part.fill(u8::MAX),
            }
        }
        bytes
    }

    async fn cover(&self, area: &Area, window: &mut Window, lsns: &Range<u64>) {
        let needed = area.rows(lsns);
        if window.rows.start <= needed.start && needed.end <= window.rows.end {
            return;
        }
        let rows = area.rows(&(lsns.start..lsns.end.max(lsns.start + WINDOW_BYTES).min(area.end())));
        let start = |shard| {
            Some((shard, area.place(shard, rows.start)?, self.read_shard(area, shard, &rows, why())?))
        };
        window.shards.clear();
        for (shard, (disk, offset), read) in (0..area.shards.len()).filter_map(start).collect::<Vec<_>>() {
            let bytes = match read.bytes().await {
                Some(bytes) => bytes,
                None if self.has_failed(disk) => continue,
                None => {
                    self.salvage(disk, offset, (rows.end - rows.start) as usize * area.granule, area.granule)
                        .await
                }
            };
            window.shards.push((shard, bytes.into()));
        }
        window.rows = rows;
    }

    fn versions<'a>(area: &'a Area, window: &'a Window, lsns: &'a Range<u64>) -> impl Iterator<Item = Slice> {
        choices(&window.shards, area.label.data).map(|choice| area.decode(window.rows.start, &choice, lsns))
    }

    async fn header_at(&self, area: &Area, window: &mut Window, lsn: u64) -> Option<Header> {
        let lsns = Some(lsn..lsn + Header::BYTES as u64).filter(|lsns| lsns.end <= area.end())?;
        self.cover(area, window, &lsns).await;
        let belongs = |header: &Header| {
            let position = header.position;
            (position.stream, position.epoch, position.lsn) == (area.label.stream, area.label.epoch, lsn)
                && lsn + header.len as u64 <= area.end()
        };
        Self::versions(area, window, &lsns)
            .filter_map(|bytes| Header::decode(self.array, bytes.bytes()))
            .find(belongs)
    }

    /// The sound record at `lsn`, if there is one. Shards that disagree with it are rewritten.
    pub(super) async fn record_at(&self, area: &Area, window: &mut Window, lsn: u64) -> Option<Record> {
        let header = self.header_at(area, window, lsn).await?;
        let lsns = lsn..lsn + header.len as u64;
        self.cover(area, window, &lsns).await;
        let is_sound = |bytes: Slice| {
            let record = Record::decode(&header, bytes.bytes())?;
            (Header::decode(self.array, bytes.bytes()) == Some(header)).then_some((record, bytes))
        };
        let (record, bytes) = Self::versions(area, window, &lsns).find_map(is_sound)?;
        self.mend(area, window, lsns, bytes).await;
        Some(record)
    }

    async fn mend(&self, area: &Area, window: &Window, lsns: Range<u64>, bytes: Slice) {
        if area.shards.len() == 1 {
            return;
        }
        let rows = area.rows(&lsns);
        let whole = area.row_lsn(rows.start)..area.row_lsn(rows.end);
        let found = |shard: &Slice, row: u64| (row - window.rows.start) as usize * BLOCK + shard.range.start;
        // A row that holds several records cannot be rebuilt from one of them. If its shards disagree,
        // the log is emptied instead.
        let is_shared = whole != lsns;
        let bytes =
            if is_shared { Self::versions(area, window, &whole).next().unwrap_or(bytes) } else { bytes };
        let (expected, mut writes) = (area.encode(&bytes), Vec::new());
        for (shard, read) in &window.shards {
            for (row, right) in rows.clone().zip(expected[*shard].bytes().chunks_exact(BLOCK)) {
                let Some((disk, offset)) = area.place(*shard, row) else { continue };
                if read.buffer[found(read, row)..][..BLOCK] == *right {
                    continue;
                }
                if is_shared {
                    self.log.weak.set(true);
                } else {
                    writes.push(self.write_at(disk, offset, Buffer::from(right).into(), true, why()));
                    self.note_repaired(disk, 1);
                }
            }
        }
        all(writes).await;
    }

    /// The furthest that any record after `lsn` in `area` says the stream was durable.
    pub(super) async fn durable_claimed_after(&self, area: &Area, lsn: u64) -> u64 {
        let (mut window, mut claimed) = (Window::default(), 0);
        let step = if area.label.data > 1 { SECTOR } else { area.granule };
        for lsn in (lsn..area.end().min(lsn + 8 * WINDOW_BYTES)).step_by(step) {
            let header = self.header_at(area, &mut window, lsn).await;
            claimed = claimed.max(header.map_or(0, |header| header.position.durable));
        }
        claimed
    }

    /// Rewrites the copies of the label of `area` that cannot be read.
    pub(super) async fn mend_labels(&self, area: &Area) {
        for &(disk, start) in area.shards.iter().flatten() {
            let read = self.read_at(disk, start - LABEL_BYTES, BLOCK, why()).bytes().await;
            if read.and_then(|bytes| Label::decode(self.array, &bytes)).as_ref() != Some(&area.label) {
                let label = area.label.encode(self.array).into();
                if self.write_at(disk, start - LABEL_BYTES, label, true, why()).await.is_some() {
                    self.note_repaired(disk, 1);
                }
            }
        }
    }

    /// Checks and repairs every durable record that recovery would read.
    pub(in crate::core) async fn scrub_log(&self) -> Result<()> {
        for stream in Stream::BOTH {
            let (mut lsn, end) = (0, self.log.durable()[stream]);
            while lsn.max(self.log.tail()[stream]) < end {
                self.check_writable()?;
                lsn = lsn.max(self.log.tail()[stream]);
                let area = self.log.queues.borrow()[stream].extent(lsn).area.clone();
                let (mut window, stop) = (Window::default(), self.extent_end(stream, lsn).min(end));
                self.mend_labels(&area).await;
                while lsn < stop {
                    let record = self.record_at(&area, &mut window, lsn).await;
                    self.log.weak.set(self.log.weak.get() || record.is_none());
                    lsn = record.map_or(stop, |record| record.span.end);
                }
            }
        }
        self.nudge_reclaim();
        Ok(())
    }
}
