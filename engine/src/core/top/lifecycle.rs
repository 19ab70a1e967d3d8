//! Opening and closing an array.

use spindown_policies::{DiskId, DiskSet, Event, Role, WakeCause};

use super::Core;
use crate::core::base::{Phase, together};
use crate::core::io::Why;
use crate::format::{Absence, Lane, Lanes, Superblock};
use crate::{Error, ErrorKind, Result};

impl Core {
    pub(super) async fn open(&self) -> Result<()> {
        let accepted = self.members.assembly().members.iter().position(|member| member.is_accepted);
        if accepted.is_none() && !self.base.settings.read_only && !self.layout.is_plain() {
            self.members.assembly().check_disks(&self.layout)?;
        }
        self.base.exec.spawn(self.io.clone().run_watchdog());
        for disk in self.layout.all() {
            self.base.exec.spawn(self.power.clone().run_gate(disk, self.me()));
        }
        self.prepare_members().await?;
        let found = self.members.assembly().superblock.clone();
        self.recover(&found).await?;
        if self.base.settings.read_only {
            return self.open_read_only().await;
        } else if let Some(disk) = accepted {
            self.upkeep.accept_loss(DiskId::new(disk)).await?;
        }
        self.upkeep.check_plain_disks().await;
        // What recovery has read may have been only in the disks' caches.
        self.io.flush(self.layout.all() - self.members.failed(), Why::urgent(WakeCause::Operator)).await;
        self.members.check_writable()?;
        self.begin_epoch(&found).await?;
        // It may take more than one new disk.
        if !self.layout.is_plain() {
            self.members.assembly().check_disks(&self.layout)?;
        }
        self.upkeep.finish_intent().await?;
        self.upkeep.make_tables().await?;
        self.start_tasks();
        self.upkeep.recover_windows().await?;
        if self.log.early_end().is_some() {
            self.leave_broken_log(&found).await?;
        }
        // No disk can make up for a copy that the log lacks.
        if self.layout.is_plain() && self.log.is_weak() {
            self.writes.renew_log().await?;
        }
        self.io.restart_counts();
        self.upkeep.start_rebuilds();
        self.upkeep.start_fold();
        self.upkeep.start_conversion(found.version);
        if self.store.are_losses_unchecked() {
            self.upkeep.start_salvage();
        }
        if self.store.has_lost_log() {
            (self.base.info.data_disks() & self.members.healthy())
                .iter()
                .for_each(|disk| self.upkeep.scrub_for_damage(disk));
        }
        self.base.enter(Phase::Open);
        self.tell(&Event::Started);
        self.writes.nudge_reclaim();
        Ok(())
    }

    /// Takes home what was left of a log that ended early, and begins another where nothing of that one can be met.
    async fn leave_broken_log(&self, found: &Superblock) -> Result<()> {
        let beyond = self.log.beyond_all(found).await;
        self.leave_clean(beyond).await?;
        let _locks = (self.updates.lock().await, self.log.lock(Lane::Data).await);
        if self.members.assembly().superblock.clean {
            self.log.start_empty(beyond);
            self.members.begin_epoch(beyond, beyond);
        }
        self.members.settled().await
    }

    /// Does what the members need before the array can take a new shape. If one fails, it keeps the old one.
    async fn prepare_members(&self) -> Result<()> {
        let (before, members) = (self.members.failed(), self.members.assembly().members.clone());
        let preparations = self.layout.all().iter().zip(members).filter(|(disk, _)| !before.contains(*disk));
        let preparations = preparations.filter_map(|(disk, member)| Some((disk, member.preparation?)));
        // New flash copies the annexes of plain disks, so it comes last.
        let (flash, disks): (Vec<_>, Vec<_>) =
            preparations.partition(|it| self.layout.role(it.0) == Role::Flash);
        for some in [disks, flash] {
            together(some.into_iter().map(|(disk, preparation)| self.homes.prepare(disk, preparation))).await;
        }
        self.members.check_writable()?;
        match self.members.failed() - before {
            DiskSet::EMPTY => Ok(()),
            failed => Err(Error::refused(
                ErrorKind::CannotGrow,
                self.members.assembly().describe(failed).join(", "),
            )),
        }
    }

    /// Records that the array is open.
    async fn begin_epoch(&self, found: &Superblock) -> Result<()> {
        let (tail, head, exposures) = (self.log.tail(), self.log.head(), self.log.exposures());
        if tail != head && found.exposures.iter().any(|exposure| !exposures.contains(exposure)) {
            self.log.mark_weak();
        }
        let (log, store) = (self.log.clone(), self.store.clone());
        let facts = move || log.take_stock(store.absences(Absence::MOST_RUNS), store.losses());
        self.base.exec.spawn(self.io.clone().run_superblock_writer(facts));
        self.members.begin_epoch(tail, head);
        self.members.settled().await?;
        for disk in self.layout.all() - self.members.failed() {
            let damaged = self.members.assembly().members[disk.index()].damaged_copies;
            self.members.note_repaired(disk, damaged as u64);
        }
        Ok(())
    }

    fn start_tasks(&self) {
        let exec = &self.base.exec;
        exec.spawn(self.me().run_policy());
        exec.spawn(self.writes.clone().run_writer());
        exec.spawn(self.streams.clone().run_settler());
        exec.spawn(self.writes.clone().run_stream_timer());
        exec.spawn(self.writes.clone().run_migration());
        exec.spawn(self.destage.clone().run());
        exec.spawn(self.writes.clone().run_reclaim());
        exec.spawn(self.upkeep.clone().run_repairs());
        exec.spawn(self.caches.clone().run_flash_writer());
        let store = self.store.clone();
        exec.spawn(self.caches.clone().run_index_saver(move |first| store.vouch_for_line(first)));
        self.reads.start_prefetching();
    }

    /// Has a core that could not be opened answer everything as a closed one does.
    pub fn give_up(&self) {
        self.base.enter(Phase::Closed);
        self.members.halt(Error::Closed);
    }

    pub(super) fn begin_closing(&self) {
        self.base.enter(Phase::Closing);
        self.reads.cancel_prefetch();
        self.upkeep.stir_jobs();
    }

    /// Empties the log and marks the array clean. If some of the log cannot go home, the next open
    /// finds it as after a crash.
    pub(super) async fn close(&self) -> Result<()> {
        self.requests.wait_for_all().await;
        self.upkeep.wait_for_jobs().await;
        self.reads.wait_for_prefetch().await;
        let result =
            if self.base.settings.read_only { Ok(()) } else { self.leave_clean(Lanes::default()).await };
        self.base.enter(Phase::Closed);
        self.members.halt(Error::Closed);
        for disk in self.layout.all() {
            self.io.wait_for_idle(disk).await;
        }
        self.io.wait_for_drivers().await;
        result
    }

    /// The log goes on from `least`, if it has not come so far.
    async fn leave_clean(&self, least: Lanes<u64>) -> Result<()> {
        let why = Why::urgent(WakeCause::Operator);
        self.orders.shift(|shifts| shifts.cancel_downshifts());
        for disk in self.layout.all() {
            self.io.ask_to_wake(disk, why.cause);
        }
        self.writes.drain_all(why.cause).await?;
        let mutator = self.updates.lock().await;
        mutator.write_all_back(why.cause).await?;
        mutator.propagate_all(self.base.info.data_disks(), why.cause).await?;
        let data = self.log.lock(Lane::Data).await;
        data.close_area(why).await?;
        if !self.log.is_needed(Lane::Data) {
            self.caches.save_whole_index(&|first| self.store.vouch_for_line(first)).await;
            if self.memory().is_some() {
                for disk in (self.base.info.data_disks() - self.members.failed()).iter().take(2) {
                    self.log.stamp(disk).await;
                }
            }
            self.io.flush(self.layout.all() - self.members.failed(), why).await;
            self.members.settled().await?;
            assert!(!self.log.is_needed(Lane::Journal), "a clean array needs nothing from its log");
            self.members
                .mark_clean(self.log.head().max(least), self.store.gear_state(Superblock::MOST_STALE_RUNS));
        }
        self.members.record_change();
        self.members.settled().await
    }
}
