//! Replacing a member, and filling the new one.
//!
//! The new disk is current below a cursor and ignored above it. The cursor moves only after a flush, and
//! is recorded now and then, so a rebuild goes on after a crash from about where it was.

use std::cell::Cell;
use std::rc::Rc;

use spindown_policies::{BlockId, DiskId, DiskSet, Event, Role, WakeCause};

use super::Core;
use super::fetch::{How, Want};
use super::home::Homecoming;
use crate::format::{MemberState, ROWS_PER_PAGE, ZoneMap, blank_header};
use crate::{Error, ErrorKind, EventKind, Result};

/// The cursor is recorded after this many rows, or after a sixteenth of a small disk.
const MOST_UNRECORDED_ROWS: u64 = 1 << 18;

#[derive(Default)]
pub(super) struct Rebuilds {
    /// The disks that have a task filling them.
    running: Cell<DiskSet>,
}

impl Core {
    pub(super) fn is_rebuilding_with(&self, disk: DiskId) -> bool {
        self.rebuilds.running.get().iter().any(|other| self.layout.set_of(other).disks.contains(disk))
    }

    pub(super) async fn retire(&self, disk: DiskId) -> Result<()> {
        let role = self.layout.role(disk);
        if role == Role::Data && !self.has_failed(disk) {
            let set = self.layout.set_of(disk);
            if ((set.disks - self.healthy()) | DiskSet::only(disk)).len() > set.redundancy {
                let name = self.name(disk);
                let what = format!("{name} cannot be replaced: nothing else holds its data just now");
                return Err(Error::refused(ErrorKind::Indispensable, what));
            }
        }
        if !self.has_failed(disk) {
            // A log that cannot do without the device leaves it first. Otherwise a disk keeps taking
            // records for as long as the array counts on it, or they would survive less than the array.
            if role != Role::Data || self.settings.log.survives_only == Some(0) {
                self.log.shunned.set(self.log.shunned.get() | DiskSet::only(disk));
            }
            self.record_change();
            let renewed = self.renew_log().await;
            let is_needed = self.fatal_losses(disk).is_some();
            if !is_needed {
                self.drop_member(disk, "it is being replaced".to_owned());
            }
            self.log.shunned.set(self.log.shunned.get() - DiskSet::only(disk));
            renewed?;
            if is_needed {
                self.record_change();
                let what = format!("{} cannot be replaced: the array cannot do without it", self.name(disk));
                return Err(Error::refused(ErrorKind::Indispensable, what));
            }
        }
        self.renew_log().await?;
        self.members.changed.until(|| !self.rebuilds.running.get().contains(disk)).await;
        drop(self.lock_home(disk).await);
        self.wait_for_idle(disk).await;
        if self.log_touches(disk) {
            let what = format!("the log could not be moved off {}", self.name(disk));
            return Err(Error::refused(ErrorKind::Busy, what));
        }
        Ok(())
    }

    fn log_touches(&self, disk: DiskId) -> bool {
        let queues = self.log.queues.borrow();
        queues
            .data
            .extents
            .iter()
            .chain(&queues.journal.extents)
            .any(|extent| extent.area.disks.contains(disk))
    }

    pub(super) async fn adopt(&self, disk: DiskId, name: String) -> Result<()> {
        let (role, zones) = (self.layout.role(disk), ZoneMap::new(false));
        self.membership_settled().await?;
        {
            let member = &mut self.members.assembly.borrow_mut().members[disk.index()];
            (member.name, member.problem, member.sound_copy) = (name, None, 0);
        }
        self.gate(disk, |gate| gate.renew());
        let header = blank_header(self.array, disk, role, &zones);
        self.pages.borrow_mut().zones[disk.index()] = zones;
        self.pages.borrow_mut().forget(disk);
        // It takes I/O from here on, though the superblock does not count it until it has a header.
        self.members.failed.set(self.failed() - DiskSet::only(disk));
        if self.write_at(disk, 0, header.into(), true, WakeCause::Repair.into()).await.is_some() {
            self.superblock(|superblock| {
                superblock.members[disk.index()].incarnation = superblock.generation + 1
            });
            // No superblock may say that the log is on it before it has a superblock of its own.
            self.log.shunned.update(|shunned| shunned | DiskSet::only(disk));
            self.set_state(
                disk,
                if role == Role::Data { MemberState::Rebuilding(0) } else { MemberState::Healthy },
            );
            self.record_change();
            self.membership_settled().await?;
            self.log.shunned.update(|shunned| shunned - DiskSet::only(disk));
            self.record_change();
        }
        self.membership_settled().await?;
        match self.state(disk) {
            MemberState::Failed => return Err(self.rebuild_failure(DiskSet::only(disk))),
            MemberState::Rebuilding(_) => self.start_rebuild(disk),
            MemberState::Healthy => self.emit(disk, EventKind::Rebuilt),
        }
        Ok(())
    }

    fn rebuild_failure(&self, disks: DiskSet) -> Error {
        let members = self.members.assembly.borrow().describe(disks).join("; ");
        Error::refused(ErrorKind::RebuildFailed, format_args!("the rebuild failed: {members}"))
    }

    pub(super) async fn wait_for_rebuild(&self) -> Result<()> {
        let disks = self.rebuilds.running.get();
        self.members.changed.until(|| (self.rebuilds.running.get() & disks).is_empty()).await;
        self.check_writable()?;
        match disks - self.healthy() {
            DiskSet::EMPTY => Ok(()),
            _ if self.is_closing() => Err(Error::Closed),
            unfinished => Err(self.rebuild_failure(unfinished)),
        }
    }

    pub(super) fn start_rebuild(&self, disk: DiskId) {
        self.rebuilds.running.set(self.rebuilds.running.get() | DiskSet::only(disk));
        self.emit(disk, EventKind::Rebuilding);
        self.post(Event::HealthChanged);
        self.spawn(|core| core.run_rebuild(disk));
    }

    async fn run_rebuild(self: Rc<Self>, disk: DiskId) {
        let most_unrecorded = (self.layout.places(disk).rows / 16).min(MOST_UNRECORDED_ROWS);
        let mut unrecorded = 0;
        // What was logged without the disk may have too few copies. If this fails, so does the first batch.
        if self.is_log_thin() {
            self.renew_log().await.ok();
        }
        while !self.is_closing() && matches!(self.state(disk), MemberState::Rebuilding(_)) {
            let batch = self.begin_batch();
            if self.rebuild_batch(disk).await.is_err() {
                break;
            }
            unrecorded += ROWS_PER_PAGE;
            if unrecorded >= most_unrecorded {
                unrecorded = 0;
                self.record_change();
            }
            self.throttle(batch).await;
        }
        if self.membership_settled().await.is_ok() && self.healthy().contains(disk) {
            self.emit(disk, EventKind::Rebuilt);
        }
        self.rebuilds.running.set(self.rebuilds.running.get() - DiskSet::only(disk));
        self.members.changed.notify();
        self.dispatch();
    }

    async fn rebuild_batch(&self, disk: DiskId) -> Result<()> {
        let (_lock, cause) = (self.mutator.lock().await, WakeCause::Repair);
        self.check_writable()?;
        let MemberState::Rebuilding(cursor) = self.state(disk) else { return Ok(()) };
        let Some(band) = self.next_written(self.layout.set_of(disk).disks, cursor, ROWS_PER_PAGE) else {
            self.set_state(disk, MemberState::Healthy);
            self.record_change();
            return Ok(());
        };
        let blocks = self.occupied_rows(&band).await?.into_iter().map(|row| BlockId::new(disk, row));
        let wants: Vec<_> =
            blocks.filter(|&block| self.layout.stripe(block).is_some()).map(Want::base).collect();
        let fetched = self.fetch(&wants, How::maintenance(cause)).await;
        if let lost @ 1.. = fetched.blocks.iter().filter(|bytes| bytes.is_err()).count() as u64 {
            self.count(|counters| counters.lost_blocks += lost);
            self.emit(disk, EventKind::Lost(lost));
        }
        let blocks: Vec<_> = wants
            .iter()
            .zip(fetched.blocks)
            .map(|(want, bytes)| Homecoming::new(want.block.row(), bytes.ok()))
            .collect();
        // Once another disk has failed too, "lost" may only mean "not here just now".
        self.check_writable()?;
        if self.write_home(disk, &blocks, cause).await && !self.has_failed(disk) {
            self.set_state(disk, MemberState::Rebuilding(band.rows.end));
        }
        self.check_writable()
    }
}
