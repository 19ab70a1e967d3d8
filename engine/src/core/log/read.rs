//! Reading payloads back from the log, around shards that are missing or damaged.

use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;

use smallvec::SmallVec;
use spindown_policies::{BLOCK_BYTES, Mechanics, WakeCause};

use super::Log;
use super::area::{Area, choices};
use crate::core::base::{Block, Notice, Slice};
use crate::core::io::{Ticket, Why};
use crate::format::{BLOCK, Lane, digest};

/// What a destage reads of the data lane at once, if it reads by clusters and the policy names no size.
const CLUSTER_BYTES: u64 = 256 << 10;
const MOST_CLUSTER_BYTES: u64 = 16 << 20;

/// A read of some LSNs that has started. It keeps their area from being used again.
pub struct Excerpt<'a> {
    log: &'a Log,
    area: Rc<Area>,
    lsns: Range<u64>,
    why: Why,
    reads: SmallVec<[(usize, Ticket<'a>); 2]>,
    bytes: Option<Slice>,
}

impl Log {
    /// The shards of `area` that can be read, the least disturbing first.
    fn shards_to_read(&self, area: &Area) -> SmallVec<[usize; 4]> {
        let working = |shard: usize| {
            Some((shard, area.shards[shard].filter(|place| !self.members.has_failed(place.0))?.0))
        };
        let mut shards: SmallVec<[_; 4]> = (0..area.shards.len()).filter_map(working).collect();
        shards.sort_by_key(|&(shard, disk)| {
            let wait = self.power.wake_delay(disk);
            if area.label.data > 1 {
                return (wait, false, shard);
            }
            let rotates = matches!(self.base.info.model(disk).mechanics, Mechanics::Rotating { .. });
            (wait, rotates, self.io.queue(disk))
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
        Some(self.io.read_at(disk, offset, (rows.end - rows.start) as usize * area.granule, why))
    }

    /// Where the segment that holds `lsn` ends.
    pub fn segment_end(&self, lane: Lane, lsn: u64) -> u64 {
        self.queues.borrow()[lane].segment(lsn).lsns.end
    }

    /// Starts to read `lsns`, which lie in one area.
    pub fn read(&self, lane: Lane, lsns: Range<u64>, why: Why) -> Excerpt<'_> {
        let area = self.queues.borrow()[lane].segment(lsns.start).area.clone();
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
        Excerpt { log: self, area, lsns, why, reads, bytes: None }
    }

    /// The payload at `lsn`, which has the digest `expected`, if it is in RAM.
    pub fn recall(&self, lane: Lane, lsn: u64, len: usize, expected: u32) -> Option<Block> {
        if lane == Lane::Journal {
            return None;
        }
        if let Some(recent) = self.queues.borrow().data.recall(lsn, len, expected) {
            return Some(recent);
        }
        let loaded = self.loaded.borrow();
        let (start, Slice { buffer, range }) = loaded.range(..=lsn).next_back()?;
        let from = range.start + usize::try_from(lsn - start).ok()?;
        let is_there = from + len <= range.end && digest(&buffer[from..from + len]) == expected;
        is_there
            .then(|| Block::verified(&Slice { buffer: buffer.clone(), range: from..from + len }, expected))
    }

    pub fn cluster_bytes(&self) -> u64 {
        let wanted = self.base.setup().cluster_bytes.unwrap_or(CLUSTER_BYTES);
        wanted.clamp(BLOCK_BYTES, MOST_CLUSTER_BYTES).next_multiple_of(BLOCK_BYTES)
    }

    /// The first LSN of the cluster that has `lsn` of the data lane.
    pub fn cluster_of(&self, lsn: u64) -> u64 {
        let queue = &self.queues.borrow().data;
        let start = lsn - (lsn - queue.segment(lsn).area.label.base) % self.cluster_bytes();
        let first = queue.segments.partition_point(|segment| segment.lsns.end <= start);
        start.max(queue.segments[first].lsns.start).max(self.tail().data).min(lsn)
    }

    /// Where a read of the cluster from `start` ends. A piece that starts in it may end a block after it.
    fn cluster_end(&self, start: u64) -> u64 {
        let queue = &self.queues.borrow().data;
        let (area, limit) = (&queue.segment(start).area, start + self.cluster_bytes() + BLOCK_BYTES);
        let first = queue.segments.partition_point(|segment| segment.lsns.end <= start);
        let mut end = start;
        for segment in queue.segments.range(first..) {
            if end >= limit || segment.lsns.start > end || !Rc::ptr_eq(&segment.area, area) {
                break;
            }
            end = segment.lsns.end;
        }
        end.min(limit)
    }

    /// Keeps these clusters in RAM for [`Log::recall`], and no others.
    pub async fn load_clusters(&self, clusters: &BTreeSet<u64>, cause: WakeCause) {
        self.loaded.borrow_mut().retain(|cluster, _| clusters.contains(cluster));
        let mut reads = Vec::new();
        for &start in clusters.range(self.tail().data..) {
            if !self.loaded.borrow().contains_key(&start) {
                let end = self.cluster_end(start);
                reads.push((start, self.read(Lane::Data, start..end, cause.into())));
            }
        }
        for (start, mut excerpt) in reads {
            if let Some(bytes) = excerpt.bytes().await {
                self.loaded.borrow_mut().insert(start, bytes);
            }
        }
    }

    pub fn unload_clusters(&self) {
        self.loaded.borrow_mut().clear();
    }
}

impl Excerpt<'_> {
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
        let (log, area, lsns) = (self.log, &self.area, lsn..lsn + len as u64);
        let rows = area.rows(&lsns);
        let start = |shard| Some((shard, log.read_shard(area, shard, &rows, self.why)?));
        let mut have = Vec::new();
        for (shard, read) in log.shards_to_read(area).into_iter().filter_map(start).collect::<Vec<_>>() {
            have.extend(read.bytes().await.map(|bytes| (shard, Slice::from(bytes))));
        }
        log.base.notice(Notice::LogSuspect);
        let mut versions =
            choices(&have, area.label.data).map(|choice| area.decode(rows.start, &choice, &lsns));
        let found = versions.find(|version| digest(version.bytes()) == expected);
        if found.is_none() {
            // The bytes are about to be given up. If their devices are only away, the array halts instead.
            log.io.drop_wiped(area.disks).await;
            for disk in area.disks - log.members.failed() {
                log.stamp(disk).await;
            }
        }
        found
    }
}
