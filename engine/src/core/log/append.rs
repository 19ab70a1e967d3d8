//! Opening areas, writing records and making them durable.

use std::rc::Rc;

use spindown_policies::{DiskSet, WakeCause};

use super::Log;
use super::area::Area;
use super::place::{Claim, Placement};
use crate::Result;
use crate::core::base::{Permit, Slice};
use crate::core::io::{Why, all};
use crate::format::{
    BLOCK, Entry, Header, LABEL_BYTES, Label, Lane, Position, Record, RecordBuilder, SECTOR, Seal,
};

/// A record of one whole block.
pub const LEAST_ROOM: usize = Header::BYTES + Entry::BAND_ENTRY_BYTES + BLOCK;

/// The right to add to one lane. There is one at a time for each.
pub struct Appender<'a> {
    log: &'a Log,
    lane: Lane,
    _lock: Permit<'a>,
}

impl Appender<'_> {
    /// The room for the next record in the open area, if that has `need` bytes and all its devices may take them.
    pub fn room_left(&self, need: usize) -> Option<usize> {
        let (log, queue) = (self.log, &self.log.queues.borrow()[self.lane]);
        let area = queue.open_area().filter(|area| (area.disks - log.hosts()).is_empty())?;
        Some((log.usable_end(area) - queue.head) as usize).filter(|&room| room >= need)
    }

    /// The same, if the area is still well placed. Disks in `hint` are about to be woken anyway.
    pub fn room_at_hand(&self, need: usize, claim: Claim, hint: DiskSet) -> Option<usize> {
        let (log, queue) = (self.log, &self.log.queues.borrow()[self.lane]);
        let (area, room) = (queue.open_area()?, self.room_left(need)?);
        let reluctance = log.total_reluctance(area.disks, hint);
        let is_better = |new: Placement| log.total_reluctance(new.disks, hint) < reluctance;
        if reluctance > 0 && log.placement(self.lane, claim, hint).is_some_and(is_better) {
            return None;
        }
        Some(room)
    }

    /// Room for a record of `need` bytes, in a new area if need be. `None` means that the log is full.
    pub async fn room(
        &self,
        need: usize,
        claim: Claim,
        hint: DiskSet,
        cause: WakeCause,
    ) -> Result<Option<usize>> {
        self.log.members.check_writable()?;
        match self.room_at_hand(need, claim, hint) {
            None => self.open_area(claim, hint, Why::urgent(cause)).await,
            room => Ok(room),
        }
    }

    /// Ends the open area, if there is one.
    pub async fn close_area(&self, why: Why) -> Result<()> {
        if self.lane == Lane::Data
            && let Some(bytes) = self.log.cluster_padding()
        {
            let zeros = vec![0; bytes - Header::BYTES.next_multiple_of(SECTOR)];
            let mut record = RecordBuilder::default();
            record.payload(&zeros);
            self.append(record, true, why).await?;
        }
        self.make_durable(why).await?;
        self.log.queues.borrow_mut()[self.lane].is_open = false;
        self.log.filled.notify();
        Ok(())
    }

    /// Opens a new area, and gives its room. `None` means that no slots are free for this claim.
    pub async fn open_area(&self, claim: Claim, hint: DiskSet, why: Why) -> Result<Option<usize>> {
        let (log, lane) = (self.log, self.lane);
        self.close_area(why).await?;
        log.free_dead_segments();
        let Some(placement) = log.placement(lane, claim, hint) else { return Ok(None) };
        let area = log.label_area(lane, log.head()[lane], placement, why).await?;
        let room = (log.usable_end(&area) - area.label.base) as usize;
        let queue = &mut log.queues.borrow_mut()[lane];
        assert_eq!(queue.durable, area.label.base, "only a lane's last area has records that may be lost");
        queue.begin_segment(area, &log.members);
        queue.is_open = true;
        Ok(Some(room))
    }

    /// Writes a record into the open area, which has room for it. Nothing holds the record yet, so it
    /// must be applied before the caller next waits.
    pub async fn append(&self, record: RecordBuilder<'_>, durably: bool, why: Why) -> Result<Record> {
        let (log, lane) = (self.log, self.lane);
        assert!(durably || lane == Lane::Data, "the journal is always durable");
        let (area, position) = {
            let queue = &log.queues.borrow()[lane];
            let position =
                Position { lane, epoch: log.members.epoch(), lsn: queue.head, durable: queue.durable };
            (queue.open_area().expect("room was found first").clone(), position)
        };
        let (record, bytes) = record.finish(log.base.array, area.label.seal, position, area.row_bytes());
        assert!(record.lsns.end <= area.end(), "room was found first");
        let (bytes, alone) = (Slice::from(bytes), position.durable == position.lsn);
        log.write_rows(&area, position.lsn, &bytes, durably && alone, why).await?;
        if durably && !alone {
            log.flush_area(&area, why).await?;
        }
        let queue = &mut log.queues.borrow_mut()[lane];
        assert_eq!(queue.head, position.lsn, "a lane takes one record at a time");
        queue.extend(record.lsns.end);
        if durably {
            queue.durable = queue.head;
        }
        if lane == Lane::Data {
            queue.remember(record.lsns.clone(), record.has_bytes().then_some(bytes.buffer));
        }
        Ok(record)
    }

    async fn make_durable(&self, why: Why) -> Result<()> {
        let area = {
            let queue = &self.log.queues.borrow()[self.lane];
            queue.open_area().filter(|_| queue.durable < queue.head).cloned()
        };
        let Some(area) = area else { return self.log.members.check_writable() };
        self.log.flush_area(&area, why).await?;
        let queue = &mut self.log.queues.borrow_mut()[self.lane];
        queue.durable = queue.head;
        Ok(())
    }
}

impl Log {
    /// Whoever needs both lanes takes the journal first.
    pub async fn lock(&self, lane: Lane) -> Appender<'_> {
        Appender { log: self, lane, _lock: self.locks[lane].lock().await }
    }

    /// Whether anybody waits for the lock of `lane`.
    pub fn is_awaited(&self, lane: Lane) -> bool {
        self.locks[lane].has_waiters()
    }

    /// Makes every record that is now in the data lane durable. The journal always is.
    pub async fn sync(&self, cause: WakeCause) -> Result<()> {
        let target = self.head().data;
        if self.durable().data < target {
            let appender = self.lock(Lane::Data).await;
            if self.durable().data < target {
                appender.make_durable(Why::urgent(cause)).await?;
            }
        }
        self.members.check_writable()
    }

    pub(super) async fn label_area(
        &self,
        lane: Lane,
        base: u64,
        placement: Placement,
        why: Why,
    ) -> Result<Rc<Area>> {
        let slot = |disk| (disk, self.slots.lowest(disk).expect("a placement has free slots"));
        let shards = placement.disks.into_iter().map(slot).collect();
        let (epoch, marks) = (self.members.epoch(), self.members.marks());
        let seal = Seal::Scrambled;
        let label = Label { lane, epoch, seal, base, tail: self.tail(), data: placement.data, shards, marks };
        let bytes = Slice::from(label.encode(self.base.array));
        let area = Area::new(&self.layout, label, |_, _| true).claim(&self.slots);
        self.opened.update(|count| count + 1);
        self.members.settled().await?;
        let write =
            |&(disk, start): &(_, u64)| self.io.write_at(disk, start - LABEL_BYTES, bytes.clone(), true, why);
        all(area.shards.iter().flatten().map(write)).await;
        self.confirm(&area).await?;
        Ok(area)
    }

    /// Writes whole rows of the lane, which start at `lsn`.
    pub(super) async fn write_rows(
        &self,
        area: &Area,
        lsn: u64,
        bytes: &Slice,
        fua: bool,
        why: Why,
    ) -> Result<()> {
        self.members.settled().await?;
        let row = area.rows(&(lsn..lsn)).start;
        let write = |(shard, bytes)| {
            let (disk, offset) = area.place(shard, row)?;
            Some(self.io.write_at(disk, offset, bytes, fua, why))
        };
        all(area.encode(bytes).into_iter().enumerate().filter_map(write)).await;
        self.confirm(area).await
    }

    async fn flush_area(&self, area: &Area, why: Why) -> Result<()> {
        self.io.flush(area.disks - self.members.failed(), why).await;
        self.confirm(area).await
    }

    /// Checks, after I/O on `area`, that whatever failed has been survived and recorded.
    async fn confirm(&self, area: &Area) -> Result<()> {
        let working = area.disks - self.members.failed();
        if working != area.disks {
            self.mark_weak();
            if working.len() < area.label.data {
                self.members.halt_without(area.disks - working);
            }
        }
        self.members.settled().await
    }
}
