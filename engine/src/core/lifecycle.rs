//! Opening and closing an array.

use spindown_policies::{DiskId, Event, WakeCause};

use super::Core;
use super::device::Why;
use super::members::Phase;
use super::prefetch::Prefetch;
use crate::Result;
use crate::format::{BLOCK, MemberState, STAMP_OFFSET, Stamp, Stream, Streams, Superblock, ZoneMap};

impl Core {
    pub(super) async fn open(&self) -> Result<()> {
        let why = Why::urgent(WakeCause::Operator);
        self.members.assembly.borrow().check_disks(&self.layout)?;
        self.layout.all().iter().for_each(|disk| self.spawn(|core| core.run_gate(disk)));
        let found = self.superblock(|superblock| superblock.clone());
        self.set_gear_state(&found.gears);
        let mut stamped = Streams::default();
        for disk in self.info.data_disks() - self.failed() {
            stamped = stamped.max(self.load_header(disk).await);
        }
        if found.clean {
            self.start_empty_log(found.tail);
            self.load_flash_index(found.flash_index).await;
        } else if self.settings.discard_log {
            self.discard_log(&found).await;
            let gears = self.without_replicas(found.gears.clone(), self.info.data_disks());
            self.set_gear_state(&gears);
            self.superblock(|superblock| (superblock.gears, superblock.exposures) = (gears, Vec::new()));
        } else {
            self.members.assembly.borrow().check_log()?;
            self.recover_log(&found, stamped).await?;
            self.check_writable()?;
            self.members.assembly.borrow().check_log()?;
        }
        // What recovery has read may have been only in the disks' caches.
        self.flush(self.layout.all() - self.failed(), why).await;
        self.check_writable()?;
        self.begin_epoch(&found).await?;
        self.start_tasks();
        self.recover_windows().await?;
        self.spawn(|core| core.run_settler());
        for disk in self.layout.all() {
            self.device(disk, |device| (device.reads, device.writes, device.flushes) = (0, 0, 0));
            if matches!(self.state(disk), MemberState::Rebuilding(_)) {
                self.start_rebuild(disk);
            }
        }
        self.members.phase.set(self.members.phase.get().max(Phase::Open));
        self.tell(&Event::Started);
        self.nudge_reclaim();
        Ok(())
    }

    /// Takes in a disk's zone map and wear, and gives how far it has seen the log reach.
    async fn load_header(&self, disk: DiskId) -> Streams<u64> {
        let stamp = self.read_at(disk, STAMP_OFFSET, BLOCK, WakeCause::Operator.into());
        let copies = self.read_zone_maps(disk).await;
        self.pages.borrow_mut().zones[disk.index()] =
            ZoneMap::decode(self.array, disk, [&copies[0], &copies[1]]);
        self.mend_zone_maps(disk, &copies).await;
        let stamp =
            stamp.bytes().await.and_then(|bytes| Stamp::decode(self.array, &bytes)).unwrap_or_default();
        self.gate(disk, |gate| gate.wear.restore(self.wall_time(), &stamp.wear));
        stamp.durable
    }

    /// Records that the array is open. The flash index is void from here on, whatever the policy.
    async fn begin_epoch(&self, found: &Superblock) -> Result<()> {
        let head = self.log.head();
        self.superblock(|superblock| {
            (superblock.epoch, superblock.epoch_start) = (superblock.generation + 1, head);
            (superblock.clean, superblock.flash_index) = (false, (0, 0));
        });
        let (now, has_records) = (self.exposures(), self.log.tail() != head);
        if !has_records {
            self.superblock(|superblock| superblock.exposures.clear());
        } else if found.exposures.iter().any(|exposure| !now.contains(exposure)) {
            self.log.weak.set(true);
        }
        self.spawn(|core| core.run_membership());
        self.record_change();
        self.membership_settled().await?;
        for disk in self.layout.all() - self.failed() {
            let damaged = self.members.assembly.borrow().members[disk.index()].damaged_copies;
            self.note_repaired(disk, damaged as u64);
        }
        Ok(())
    }

    fn start_tasks(&self) {
        self.spawn(|core| core.run_policy());
        self.spawn(|core| core.run_writer());
        self.spawn(|core| core.run_migration());
        self.spawn(|core| core.run_destage());
        self.spawn(|core| core.run_reclaim());
        self.spawn(|core| core.run_repairs());
        self.spawn(|core| core.run_flash_writer());
        (0..Prefetch::TASKS).for_each(|_| self.spawn(|core| core.run_prefetch()));
    }

    pub(super) fn begin_closing(&self) {
        self.members.phase.set(Phase::Closing);
        self.members.changed.notify();
        self.cancel_prefetch();
    }

    /// Empties the log and marks the array clean. If some of the log cannot go home, the next open
    /// finds it as after a crash.
    pub(super) async fn close(&self) -> Result<()> {
        self.requests.finished.until(|| self.requests.in_flight.get() == 0).await;
        self.prefetch.changed.until(|| !self.is_prefetching()).await;
        let result = self.leave_clean().await;
        self.members.phase.set(Phase::Closed);
        self.halt(crate::Error::Closed);
        for disk in self.layout.all() {
            self.wait_for_idle(disk).await;
        }
        result
    }

    async fn leave_clean(&self) -> Result<()> {
        let why = Why::urgent(WakeCause::Operator);
        self.orders(|orders| (orders.offload, orders.refresh, orders.rotate) = Default::default());
        self.layout.all().iter().for_each(|disk| self.ask_to_wake(disk, why.cause));
        self.drain_all(why.cause).await?;
        let _lock = self.mutator.lock().await;
        self.write_all_back(why.cause).await?;
        self.propagate_all(self.info.data_disks(), why.cause).await?;
        let _data = self.log.data_lock.lock().await;
        self.close_area(Stream::Data, why).await?;
        if !self.log.queues.borrow().data.is_needed() {
            let token = self.superblock(|superblock| superblock.epoch);
            let lines = self.save_flash_index(token).await;
            self.flush(self.layout.all() - self.failed(), why).await;
            self.membership_settled().await?;
            let (gears, head) = (self.gear_state(Superblock::MOST_STALE_RUNS), self.log.head());
            self.superblock(|superblock| {
                (superblock.clean, superblock.tail, superblock.flash_index) = (true, head, (token, lines));
                (superblock.gears, superblock.exposures) = (gears, Vec::new());
            });
        }
        self.record_change();
        self.membership_settled().await
    }
}
