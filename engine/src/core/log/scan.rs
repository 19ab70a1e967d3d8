//! Walking an area record by record, and rewriting the shards that disagree with a sound record.
//! Recovery and scrub both do this.

use std::ops::Range;

use spindown_policies::{DiskId, WakeCause};

use super::Log;
use super::area::{Area, choices};
use crate::core::base::Slice;
use crate::core::io::{Why, all};
use crate::format::{BLOCK, Header, LABEL_BYTES, Label, Lane, Record, SECTOR, Seal};
use crate::{Buffer, Result};

const EXCERPT_BYTES: u64 = 1 << 20;

/// Rows of an area, as each of its working shards has them.
#[derive(Default)]
pub(super) struct Excerpt {
    rows: Range<u64>,
    shards: Vec<(usize, Slice)>,
    /// How far the records that were found in it say that the lane was durable.
    pub durable: u64,
}

fn why() -> Why {
    WakeCause::Repair.into()
}

impl Log {
    async fn cover(&self, area: &Area, excerpt: &mut Excerpt, lsns: &Range<u64>) {
        let needed = area.rows(lsns);
        if excerpt.rows.start <= needed.start && needed.end <= excerpt.rows.end {
            return;
        }
        let rows = area.rows(&(lsns.start..lsns.end.max(lsns.start + EXCERPT_BYTES).min(area.end())));
        let start = |shard| {
            Some((shard, area.place(shard, rows.start)?, self.read_shard(area, shard, &rows, why())?))
        };
        excerpt.shards.clear();
        for (shard, (disk, offset), read) in (0..area.shards.len()).filter_map(start).collect::<Vec<_>>() {
            let bytes = match read.bytes().await {
                Some(bytes) => bytes,
                None if self.members.has_failed(disk) => continue,
                None => {
                    self.io
                        .salvage(disk, offset, (rows.end - rows.start) as usize * area.granule, area.granule)
                        .await
                }
            };
            excerpt.shards.push((shard, bytes.into()));
        }
        excerpt.rows = rows;
    }

    fn versions<'a>(
        area: &'a Area,
        excerpt: &'a Excerpt,
        lsns: &'a Range<u64>,
    ) -> impl Iterator<Item = Slice> {
        choices(&excerpt.shards, area.label.data).map(|choice| area.decode(excerpt.rows.start, &choice, lsns))
    }

    async fn header_at(&self, area: &Area, excerpt: &mut Excerpt, lsn: u64) -> Option<Header> {
        let lsns = Some(lsn..lsn + Header::BYTES as u64).filter(|lsns| lsns.end <= area.end())?;
        self.cover(area, excerpt, &lsns).await;
        let belongs = |header: &Header| {
            let position = header.position;
            (position.lane, position.epoch, position.lsn) == (area.label.lane, area.label.epoch, lsn)
                && lsn + header.len as u64 <= area.end()
        };
        Self::versions(area, excerpt, &lsns)
            .filter_map(|bytes| Header::decode(self.base.array, area.label.seal, bytes.bytes()))
            .find(belongs)
    }

    /// The record that begins with `header`, and its bytes, if all of it is sound.
    async fn whole_record(
        &self,
        area: &Area,
        excerpt: &mut Excerpt,
        header: Header,
    ) -> Option<(Record, Slice)> {
        let lsns = header.position.lsn..header.position.lsn + header.len as u64;
        self.cover(area, excerpt, &lsns).await;
        let is_sound = |bytes: Slice| {
            let record = Record::decode(&header, bytes.bytes())?;
            (Header::decode(self.base.array, area.label.seal, bytes.bytes()) == Some(header))
                .then_some((record, bytes))
        };
        Self::versions(area, excerpt, &lsns).find_map(is_sound)
    }

    /// The sound record at `lsn`, if there is one. Shards that disagree with it are rewritten.
    pub(super) async fn record_at(&self, area: &Area, excerpt: &mut Excerpt, lsn: u64) -> Option<Record> {
        let header = self.header_at(area, excerpt, lsn).await?;
        let (record, bytes) = self.whole_record(area, excerpt, header).await?;
        excerpt.durable = excerpt.durable.max(header.position.durable);
        self.mend(area, excerpt, lsn..lsn + header.len as u64, bytes).await;
        Some(record)
    }

    /// Whether `header` can be believed without its record. Under a plain seal, one that was computed may be the
    /// XOR of three old ones, so a shard must have it as it is.
    fn is_genuine(&self, area: &Area, excerpt: &Excerpt, header: Header) -> bool {
        if area.label.seal == Seal::Scrambled || area.label.data == 1 {
            return true;
        }
        let lsn = header.position.lsn;
        let shard = (lsn - area.label.base) as usize / BLOCK % area.label.data;
        let has_it = |own: &(usize, Slice)| {
            let bytes = area.decode(
                excerpt.rows.start,
                std::slice::from_ref(own),
                &(lsn..lsn + Header::BYTES as u64),
            );
            Header::decode(self.base.array, area.label.seal, bytes.bytes()) == Some(header)
        };
        excerpt.shards.iter().find(|own| own.0 == shard).is_some_and(has_it)
    }

    async fn mend(&self, area: &Area, excerpt: &Excerpt, lsns: Range<u64>, bytes: Slice) {
        if area.shards.len() == 1 {
            return;
        }
        let rows = area.rows(&lsns);
        let whole = area.row_lsn(rows.start)..area.row_lsn(rows.end);
        let found = |shard: &Slice, row: u64| (row - excerpt.rows.start) as usize * BLOCK + shard.range.start;
        // A row that holds several records cannot be rebuilt from one of them. If its shards disagree,
        // the log is emptied instead.
        let is_shared = whole != lsns;
        let bytes =
            if is_shared { Self::versions(area, excerpt, &whole).next().unwrap_or(bytes) } else { bytes };
        let (expected, mut writes) = (area.encode(&bytes), Vec::new());
        for (shard, read) in &excerpt.shards {
            for (row, right) in rows.clone().zip(expected[*shard].bytes().chunks_exact(BLOCK)) {
                let Some((disk, offset)) = area.place(*shard, row) else { continue };
                if read.buffer[found(read, row)..][..BLOCK] == *right {
                    continue;
                }
                if is_shared {
                    self.mark_weak();
                } else {
                    writes.push(self.io.write_at(disk, offset, Buffer::from(right).into(), true, why()));
                    self.note_mended(disk, area.label.lane, lsns.end);
                }
            }
        }
        all(writes).await;
    }

    /// Counts a block of a record that ends at `end` as repaired. Recovery does not know yet whether it was
    /// damaged, or whether the crash came before it was written.
    fn note_mended(&self, disk: DiskId, lane: Lane, end: u64) {
        if end <= self.durable()[lane] {
            self.members.note_repaired(disk, 1);
        } else {
            self.mended.borrow_mut().push((disk, end));
        }
    }

    /// The furthest that any record after `lsn` in `area` says the lane was durable.
    pub(super) async fn durable_claimed_after(&self, area: &Area, lsn: u64) -> u64 {
        let (mut excerpt, mut claimed) = (Excerpt::default(), 0);
        let step = if area.label.data > 1 { SECTOR } else { area.granule };
        for lsn in (lsn..area.end().min(lsn + 8 * EXCERPT_BYTES)).step_by(step) {
            let Some(header) = self.header_at(area, &mut excerpt, lsn).await else { continue };
            if self.is_genuine(area, &excerpt, header)
                || self.whole_record(area, &mut excerpt, header).await.is_some()
            {
                claimed = claimed.max(header.position.durable);
            }
        }
        claimed
    }

    /// Rewrites the copies of the label of `area` that cannot be read.
    pub(super) async fn mend_labels(&self, area: &Area) {
        for &(disk, start) in area.shards.iter().flatten() {
            let read = self.io.read_at(disk, start - LABEL_BYTES, BLOCK, why()).bytes().await;
            if read.and_then(|bytes| Label::decode(self.base.array, &bytes)).as_ref() != Some(&area.label) {
                let label = area.label.encode(self.base.array).into();
                if self.io.write_at(disk, start - LABEL_BYTES, label, true, why()).await.is_some() {
                    self.members.note_repaired(disk, 1);
                }
            }
        }
    }

    /// Checks and repairs every durable record that recovery would read.
    pub async fn scrub(&self) -> Result<()> {
        for lane in Lane::BOTH {
            let (mut lsn, end) = (0, self.durable()[lane]);
            while lsn.max(self.tail()[lane]) < end {
                self.members.check_writable()?;
                lsn = lsn.max(self.tail()[lane]);
                let area = self.queues.borrow()[lane].segment(lsn).area.clone();
                let (mut excerpt, stop) = (Excerpt::default(), self.segment_end(lane, lsn).min(end));
                self.mend_labels(&area).await;
                while lsn < stop {
                    let record = self.record_at(&area, &mut excerpt, lsn).await;
                    if record.is_none() {
                        self.mark_weak();
                    }
                    lsn = record.map_or(stop, |record| record.lsns.end);
                }
            }
        }

        Ok(())
    }
}
