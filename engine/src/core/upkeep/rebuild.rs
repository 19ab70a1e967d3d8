//! Replacing a member, and filling the new one.
//!
//! The new disk is current below a cursor and ignored above it. The cursor moves only after a flush, and
//! is recorded now and then, so a rebuild goes on after a crash from about where it was.

use std::cell::Cell;
use std::rc::Rc;

use spindown_policies::{BlockId, DiskId, DiskSet, Event, Role, WakeCause};

use super::Upkeep;
use crate::core::base::{Base, Signal};
use crate::core::home::Homecoming;
use crate::core::read::{How, Want};
use crate::format::{MemberState, ROWS_PER_PAGE, ZoneMap, blank_header};
use crate::{Error, ErrorKind, EventKind, Result};

/// The cursor is recorded after this many rows, or after a sixteenth of a small disk.
const MOST_UNRECORDED_ROWS: u64 = 1 << 18;

pub(super) struct Rebuilds {
    /// The disks that have a task filling them.
    running: Cell<DiskSet>,
    ended: Signal,
}

impl Rebuilds {
    pub fn new(base: &Base) -> Self {
        Self { running: Cell::default(), ended: base.signal() }
    }

    async fn wait_for(&self, disks: DiskSet) {
        self.ended.until(|| (self.running.get() & disks).is_empty()).await;
    }
}

impl Upkeep {
    pub fn is_rebuilding_with(&self, disk: DiskId) -> bool {
        self.rebuilds.running.get().iter().any(|other| self.layout.set_of(other).disks.contains(disk))
    }

    /// Lets go of a member, so that another device can take its place.
    pub async fn retire(&self, disk: DiskId) -> Result<()> {
        if !self.disks.has_failed(disk) {
            self.drop_working(disk).await?;
        }
        self.writes.renew_log().await?;
        self.rebuilds.wait_for(DiskSet::only(disk)).await;
        drop(self.homes.lock(disk).await);
        self.disks.wait_for_idle(disk).await;
        if self.log.touches(disk) {
            let what = format!("the log could not be moved off {}", self.disks.name(disk));
            return Err(Error::refused(ErrorKind::Busy, what));
        }
        Ok(())
    }

    /// Drops a member that has not failed, unless the array needs it.
    async fn drop_working(&self, disk: DiskId) -> Result<()> {
        let is_data = self.layout.role(disk) == Role::Data;
        let refusal = |reason| {
            let what = format!("{} cannot be replaced: {reason}", self.disks.name(disk));
            Err(Error::refused(ErrorKind::Indispensable, what))
        };
        if is_data {
            let set = self.layout.set_of(disk);
            if ((set.disks - self.disks.healthy()) | DiskSet::only(disk)).len() > set.redundancy {
                return refusal("nothing else holds its data just now");
            }
        }
        // A log that cannot do without the device leaves it first. Otherwise a disk keeps taking
        // records for as long as the array counts on it, or they would survive less than the array.
        if !is_data || self.base.settings.log.survives_only == Some(0) {
            self.log.shun(disk);
        }
        self.disks.record_change();
        let renewed = self.writes.renew_log().await;
        let is_needed = self.disks.fatal_losses(disk).is_some();
        if !is_needed {
            self.disks.drop_member(disk, "it is being replaced".to_owned());
        }
        self.log.stop_shunning(disk);
        renewed?;
        if is_needed {
            self.disks.record_change();
            return refusal("the array cannot do without it");
        }
        Ok(())
    }

    /// Takes in the device that is now in a retired member's place.
    pub async fn adopt(self: &Rc<Self>, disk: DiskId, name: String) -> Result<()> {
        self.disks.membership_settled().await?;
        self.homes.forget(disk);
        let header = blank_header(self.base.array, disk, self.layout.role(disk), &ZoneMap::new(false));
        if self.disks.take_in(disk, name, header).await {
            // No superblock may say that the log is on it before it has a superblock of its own.
            self.log.shun(disk);
            self.disks.record_change();
            self.disks.membership_settled().await?;
            self.log.stop_shunning(disk);
            self.disks.record_change();
        }
        self.disks.membership_settled().await?;
        match self.disks.state(disk) {
            MemberState::Failed => return Err(self.rebuild_failure(DiskSet::only(disk))),
            MemberState::Rebuilding(_) => self.start_rebuild(disk),
            MemberState::Healthy => self.base.emit(disk, EventKind::Rebuilt),
        }
        Ok(())
    }

    fn rebuild_failure(&self, disks: DiskSet) -> Error {
        let members = self.disks.assembly().describe(disks).join("; ");
        Error::refused(ErrorKind::RebuildFailed, format_args!("the rebuild failed: {members}"))
    }

    pub async fn wait_for_rebuild(&self) -> Result<()> {
        let disks = self.rebuilds.running.get();
        self.rebuilds.wait_for(disks).await;
        self.disks.check_writable()?;
        match disks - self.disks.healthy() {
            DiskSet::EMPTY => Ok(()),
            _ if self.base.is_closing() => Err(Error::Closed),
            unfinished => Err(self.rebuild_failure(unfinished)),
        }
    }

    pub fn start_rebuild(self: &Rc<Self>, disk: DiskId) {
        self.rebuilds.running.update(|running| running | DiskSet::only(disk));
        self.base.emit(disk, EventKind::Rebuilding);
        self.base.post(Event::HealthChanged);
        self.base.exec.spawn(self.clone().run_rebuild(disk));
    }

    async fn run_rebuild(self: Rc<Self>, disk: DiskId) {
        let most_unrecorded = (self.layout.places(disk).rows / 16).min(MOST_UNRECORDED_ROWS);
        let mut unrecorded = 0;
        // What was logged without the disk may have too few copies. If this fails, so does the first batch.
        if self.log.is_thin() {
            self.writes.renew_log().await.ok();
        }
        while !self.base.is_closing() && matches!(self.disks.state(disk), MemberState::Rebuilding(_)) {
            let batch = self.begin_batch();
            if self.rebuild_batch(disk).await.is_err() {
                break;
            }
            unrecorded += ROWS_PER_PAGE;
            if unrecorded >= most_unrecorded {
                unrecorded = 0;
                self.disks.record_change();
            }
            self.throttle(batch).await;
        }
        if self.disks.membership_settled().await.is_ok() && self.disks.healthy().contains(disk) {
            self.base.emit(disk, EventKind::Rebuilt);
        }
        self.rebuilds.running.update(|running| running - DiskSet::only(disk));
        self.rebuilds.ended.notify();
        self.orders.dispatch();
    }

    async fn rebuild_batch(&self, disk: DiskId) -> Result<()> {
        let (mutator, cause) = (self.updates.lock().await, WakeCause::Repair);
        self.disks.check_writable()?;
        let MemberState::Rebuilding(cursor) = self.disks.state(disk) else { return Ok(()) };
        let Some(band) = self.store.next_written(self.layout.set_of(disk).disks, cursor, ROWS_PER_PAGE)
        else {
            self.disks.finish_rebuild(disk);
            return Ok(());
        };
        let blocks =
            self.occupied_rows(&mutator, &band).await?.into_iter().map(|row| BlockId::new(disk, row));
        let wants: Vec<_> =
            blocks.filter(|&block| self.layout.stripe(block).is_some()).map(Want::base).collect();
        let fetched = self.reads.fetch(&wants, How::maintenance(cause)).await;
        self.base.note_lost(disk, fetched.blocks.iter().filter(|bytes| bytes.is_err()).count() as u64);
        let blocks = wants.iter().zip(fetched.blocks);
        let blocks: Vec<_> =
            blocks.map(|(want, bytes)| Homecoming::new(want.block.row(), bytes.ok())).collect();
        // Once another disk has failed too, "lost" may only mean "not here just now".
        self.disks.check_writable()?;
        if self.homes.write(disk, &blocks, cause).await && !self.disks.has_failed(disk) {
            self.disks.advance_rebuild(disk, band.rows.end);
        }
        self.disks.check_writable()
    }
}
