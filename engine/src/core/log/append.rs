//! Opening areas, writing records and making them durable.

use std::rc::Rc;

use spindown_policies::{DiskSet, WakeCause};

use super::area::Area;
use super::place::{Claim, Placement};
use crate::Result;
use crate::core::Core;
use crate::core::device::{Why, all};
use crate::core::op::Slice;
use crate::format::{LABEL_BYTES, Label, Position, Record, RecordBuilder, Stream};

impl Core {
    /// The room for the next record in the open area, if that has `need` bytes and is still well placed.
    pub(in crate::core) fn room_at_hand(
        &self,
        stream: Stream,
        need: usize,
        claim: Claim,
        hint: DiskSet,
    ) -> Option<usize> {
        let (area, head) = {
            let queue = &self.log.queues.borrow()[stream];
            (queue.open_area()?.clone(), queue.head)
        };
        let room = (self.usable_end(&area) - head) as usize;
        if room < need || !(area.disks - self.log_hosts()).is_empty() {
            return None;
        }
        let reluctance = self.total_reluctance(area.disks, hint);
        let is_bettered = reluctance > 0
            && self
                .placement(stream, claim, hint)
                .is_some_and(|new| self.total_reluctance(new.disks, hint) < reluctance);
        (!is_bettered).then_some(room)
    }

    /// Ends the open area of `stream`, if there is one. The caller holds the stream's lock.
    pub(in crate::core) async fn close_area(&self, stream: Stream, why: Why) -> Result<()> {
        if stream == Stream::Data {
            self.pad_to_row(why).await?;
        }
        self.make_durable(stream, why).await?;
        self.log.queues.borrow_mut()[stream].is_open = false;
        self.log.filled.notify();
        Ok(())
    }

    /// Opens a new area, and gives its room. `None` means that no slots are free for this claim.
    /// The caller holds the stream's lock.
    pub(in crate::core) async fn open_area(
        &self,
        stream: Stream,
        claim: Claim,
        hint: DiskSet,
        why: Why,
    ) -> Result<Option<usize>> {
        self.close_area(stream, why).await?;
        self.free_dead_extents();
        let Some(placement) = self.placement(stream, claim, hint) else { return Ok(None) };
        let area = self.label_area(stream, self.log.head()[stream], placement, why).await?;
        let room = (self.usable_end(&area) - area.label.base) as usize;
        let queue = &mut self.log.queues.borrow_mut()[stream];
        queue.begin_extent(area);
        queue.is_open = true;
        Ok(Some(room))
    }

    pub(super) async fn label_area(
        &self,
        stream: Stream,
        base: u64,
        placement: Placement,
        why: Why,
    ) -> Result<Rc<Area>> {
        let slot = |disk| (disk, self.log.slots.lowest(disk).expect("a placement has free slots"));
        let shards = placement.disks.into_iter().map(slot).collect();
        let label =
            Label { stream, epoch: self.epoch(), base, tail: self.log.tail(), data: placement.data, shards };
        let bytes = Slice::from(label.encode(self.array));
        let area = Area::new(&self.layout, label, |_, _| true).claim(&self.log.slots);
        self.log.opened.set(self.log.opened.get() + 1);
        self.membership_settled().await?;
        let write =
            |&(disk, start): &(_, u64)| self.write_at(disk, start - LABEL_BYTES, bytes.clone(), true, why);
        all(area.shards.iter().flatten().map(write)).await;
        self.confirm(&area).await?;
        Ok(area)
    }

    /// Checks, after I/O on `area`, that whatever failed has been survived and recorded.
    pub(super) async fn confirm(&self, area: &Area) -> Result<()> {
        let working = area.disks - self.failed();
        if working != area.disks {
            self.log.weak.set(true);
            if working.len() < area.label.data {
                self.halt(self.too_many_failures(area.disks - working));
            }
        }
        self.membership_settled().await
    }

    /// Writes whole rows of the stream, which start at `lsn`.
    pub(super) async fn write_rows(
        &self,
        area: &Area,
        lsn: u64,
        bytes: &Slice,
        fua: bool,
        why: Why,
    ) -> Result<()> {
        self.membership_settled().await?;
        let row = area.rows(&(lsn..lsn)).start;
        let write = |(shard, bytes)| {
            area.place(shard, row).map(|(disk, at)| self.write_at(disk, at, bytes, fua, why))
        };
        all(area.encode(bytes).into_iter().enumerate().filter_map(write)).await;
        self.confirm(area).await
    }

    /// Writes a record into the open area, which has room for it. The caller holds the stream's lock,
    /// and must apply the record before it next waits.
    pub(in crate::core) async fn append(
        &self,
        stream: Stream,
        record: RecordBuilder<'_>,
        durably: bool,
        why: Why,
    ) -> Result<Record> {
        let (area, position) = {
            let queue = &self.log.queues.borrow()[stream];
            let position = Position { stream, epoch: self.epoch(), lsn: queue.head, durable: queue.durable };
            (queue.open_area().expect("room was found first").clone(), position)
        };
        let (record, bytes) = record.finish(self.array, position, area.row_bytes());
        assert!(record.span.end <= area.end(), "room was found first");
        let (bytes, alone) = (Slice::from(bytes), position.durable == position.lsn);
        self.write_rows(&area, position.lsn, &bytes, durably && alone, why).await?;
        if durably && !alone {
            self.flush(area.disks - self.failed(), why).await;
            self.confirm(&area).await?;
        }
        let queue = &mut self.log.queues.borrow_mut()[stream];
        queue.extend(record.span.end);
        if durably {
            queue.durable = queue.head;
        }
        if stream == Stream::Data {
            queue.remember(record.span.clone(), record.has_bytes().then_some(bytes.buffer));
        }
        Ok(record)
    }

    /// The caller holds the stream's lock.
    async fn make_durable(&self, stream: Stream, why: Why) -> Result<()> {
        let area = {
            let queue = &self.log.queues.borrow()[stream];
            queue.open_area().filter(|_| queue.durable < queue.head).cloned()
        };
        let Some(area) = area else { return self.check_writable() };
        self.flush(area.disks - self.failed(), why).await;
        self.confirm(&area).await?;
        let queue = &mut self.log.queues.borrow_mut()[stream];
        queue.durable = queue.head;
        Ok(())
    }

    /// Makes every record that is now in the data stream durable. The journal always is.
    pub(in crate::core) async fn sync_log(&self, cause: WakeCause) -> Result<()> {
        let target = self.log.head().data;
        if self.log.durable().data < target {
            let _lock = self.log.data_lock.lock().await;
            if self.log.durable().data < target {
                self.make_durable(Stream::Data, Why::urgent(cause)).await?;
            }
        }
        self.check_writable()
    }
}
