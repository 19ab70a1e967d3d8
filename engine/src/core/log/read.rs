//! Reading payloads back from the log, around shards that are missing or damaged.

use std::ops::Range;
use std::rc::Rc;

use smallvec::SmallVec;
use spindown_policies::Mechanics;

use super::area::{Area, choices};
use crate::core::Core;
use crate::core::device::{Ticket, Why};
use crate::core::op::Slice;
use crate::format::{BLOCK, Stream, digest};

/// A read of some LSNs that has started. It keeps their area from being used again.
pub(in crate::core) struct Stretch<'a> {
    core: &'a Core,
    area: Rc<Area>,
    lsns: Range<u64>,
    why: Why,
    reads: SmallVec<[(usize, Ticket<'a>); 2]>,
    bytes: Option<Slice>,
}

impl Core {
    /// The shards of `area` that can be read, the least disturbing first.
    fn shards_to_read(&self, area: &Area) -> SmallVec<[usize; 4]> {
        let working =
            |shard: usize| Some((shard, area.shards[shard].filter(|place| !self.has_failed(place.0))?.0));
        let mut shards: SmallVec<[_; 4]> = (0..area.shards.len()).filter_map(working).collect();
        shards.sort_by_key(|&(shard, disk)| {
            let wait = self.wake_delay(disk);
            if area.label.data > 1 {
                return (wait, false, shard);
            }
            let rotates = matches!(self.info.model(disk).mechanics, Mechanics::Rotating { .. });
            (wait, rotates, self.device(disk, |device| device.queue()))
        });
        shards.into_iter().map(|(shard, _)| shard).collect()
    }

    pub(super) fn read_shard(
        &self,
        area: &Area,
        shard: usize,
        rows: &Range<u64>,
        why: Why,
    ) -> Option<Ticket<'_>> {
        let (disk, offset) = area.place(shard, rows.start)?;
        Some(self.read_at(disk, offset, (rows.end - rows.start) as usize * area.granule, why))
    }

    /// Where the extent that holds `lsn` ends.
    pub(in crate::core) fn extent_end(&self, stream: Stream, lsn: u64) -> u64 {
        self.log.queues.borrow()[stream].extent(lsn).lsns.end
    }

    /// Starts to read `lsns`, which lie in one extent.
    pub(in crate::core) fn read_log(&self, stream: Stream, lsns: Range<u64>, why: Why) -> Stretch<'_> {
        let area = self.log.queues.borrow()[stream].extent(lsns.start).area.clone();
        let (data, rows) = (area.label.data, area.rows(&lsns));
        let mut shards = self.shards_to_read(&area);
        shards.truncate(if shards.len() < data { 0 } else { data });
        if data > 1 && shards.iter().all(|&shard| shard < data) {
            let block = |lsn: u64| (lsn - area.label.base) as usize / BLOCK;
            shards.retain(|shard| {
                (block(lsns.start)..=block(lsns.end - 1)).any(|block| block % data == *shard)
            });
        }
        let start = |shard| Some((shard, self.read_shard(&area, shard, &rows, why)?));
        let reads = shards.into_iter().filter_map(start).collect();
        Stretch { core: self, area, lsns, why, reads, bytes: None }
    }
}

impl Stretch<'_> {
    /// The bytes, unverified, if they could all be read.
    pub async fn bytes(&mut self) -> Option<Slice> {
        let (count, mut have) = (self.reads.len(), SmallVec::<[_; 2]>::new());
        for (shard, read) in std::mem::take(&mut self.reads) {
            have.extend(read.bytes().await.map(|bytes| (shard, Slice::from(bytes))));
        }
        if count > 0 && have.len() == count {
            self.bytes = Some(self.area.decode(self.area.rows(&self.lsns).start, &have, &self.lsns));
        }
        self.bytes.clone()
    }

    /// The `len` bytes at `lsn`, if any choice of shards gives them the digest `expected`.
    pub async fn verified(&mut self, lsn: u64, len: usize, expected: u32) -> Option<Slice> {
        if let Some(Slice { buffer, range }) = self.bytes().await {
            let start = range.start + (lsn - self.lsns.start) as usize;
            let part = Slice { buffer, range: start..start + len };
            if digest(part.bytes()) == expected {
                return Some(part);
            }
        }
        let (core, area, lsns) = (self.core, &self.area, lsn..lsn + len as u64);
        let rows = area.rows(&lsns);
        let start = |shard| Some((shard, core.read_shard(area, shard, &rows, self.why)?));
        let mut have = Vec::new();
        for (shard, read) in core.shards_to_read(area).into_iter().filter_map(start).collect::<Vec<_>>() {
            have.extend(read.bytes().await.map(|bytes| (shard, Slice::from(bytes))));
        }
        core.suspect_log();
        let mut versions =
            choices(&have, area.label.data).map(|choice| area.decode(rows.start, &choice, &lsns));
        let found = versions.find(|version| digest(version.bytes()) == expected);
        if found.is_none() {
            // The bytes are about to be given up. If their devices are only away, the array halts instead.
            for disk in area.disks - core.failed() {
                core.stamp(disk).await;
            }
        }
        found
    }
}
