//! Opening and closing an array.

use std::cell::Cell;
use std::rc::Rc;

use spindown_policies::{DiskId, DiskSet, Event, Role, WakeCause};

use super::Core;
use crate::core::base::{Phase, Remark, Top};
use crate::core::disks::Why;
use crate::format::{Absence, Lane, Lanes, MemberState, Superblock};
use crate::{Error, ErrorKind, Result};

impl Core {
    pub(super) async fn open(&self) -> Result<()> {
        let accepted = self.disks.assembly().members.iter().position(|member| member.is_accepted);
        if accepted.is_none() && !self.base.settings.read_only {
            self.disks.assembly().check_disks(&self.layout)?;
        }
        self.base.exec.spawn(self.disks.clone().run_watchdog());
        for disk in self.layout.all() {
            self.base.exec.spawn(self.disks.clone().run_gate(disk, self.me()));
        }
        self.prepare_members().await?;
        let found = self.disks.assembly().superblock.clone();
        self.recover(&found).await?;
        if self.base.settings.read_only {
            return self.open_read_only().await;
        } else if let Some(disk) = accepted {
            self.upkeep.accept_loss(DiskId::new(disk)).await?;
        }
        // What recovery has read may have been only in the disks' caches.
        self.disks.flush(self.layout.all() - self.disks.failed(), Why::urgent(WakeCause::Operator)).await;
        self.disks.check_writable()?;
        self.begin_epoch(&found).await?;
        // It may take more than one new disk.
        self.disks.assembly().check_disks(&self.layout)?;
        self.upkeep.finish_intent().await?;
        self.upkeep.make_tables().await?;
        self.start_tasks();
        self.upkeep.recover_windows().await?;
        if self.log.early_end().is_some() {
            self.leave_broken_log(&found).await?;
        }
        self.disks.restart_counts();
        for disk in self.layout.all() {
            if matches!(self.disks.state(disk), MemberState::Rebuilding(_)) {
                self.upkeep.start_rebuild(disk);
            }
        }
        self.upkeep.start_conversion(found.version);
        if self.store.are_losses_unchecked() {
            self.upkeep.start_salvage();
        }
        if self.store.has_lost_log() {
            (self.base.info.data_disks() & self.disks.healthy())
                .iter()
                .for_each(|disk| self.upkeep.scrub_for_damage(disk));
        }
        self.base.enter(Phase::Open);
        self.tell(&Event::Started);
        self.writes.nudge_reclaim();
        Ok(())
    }

    async fn open_read_only(&self) -> Result<()> {
        for disk in self.base.info.data_disks() & self.disks.failed() {
            self.read_stale(disk).await;
        }
        self.upkeep.finish_intent().await?;
        if self.store.are_losses_unchecked() {
            self.upkeep.check_losses().await;
        }
        self.store.lose_what_is_away(|disk| !self.store.doubtful().contains(disk));
        self.disks.restart_counts();
        self.disks.halt(Error::ReadOnly);
        self.base.enter(Phase::Open);
        Ok(())
    }

    /// Lets a read-only array use a stale disk where it has missed nothing, if that is known.
    async fn read_stale(&self, disk: DiskId) {
        let Some(own) = self.disks.assembly().members[disk.index()].stale.clone() else { return };
        self.store.judge_newcomer(disk, &own);
        let Some(missed) =
            self.store.missed(disk, Clone::clone).filter(|_| self.upkeep.is_laid_out_alike(disk, &own))
        else {
            return;
        };
        self.disks.attach_stale(disk);
        self.homes.load(disk).await;
        if self.homes.load_sums(disk, false).await && !self.disks.has_failed(disk) {
            self.disks.trust_stale(disk, missed);
        }
    }

    /// Takes home what was left of a log that ended early, and begins another where nothing of that one can be met.
    async fn leave_broken_log(&self, found: &Superblock) -> Result<()> {
        let beyond = self.log.beyond_all(found).await;
        self.leave_clean(beyond).await?;
        let _locks = (self.updates.lock().await, self.log.lock(Lane::Data).await);
        if self.disks.assembly().superblock.clean {
            self.log.start_empty(beyond);
            self.disks.begin_epoch(beyond, beyond);
        }
        self.disks.membership_settled().await
    }

    /// Goes on although `disks` may lack their last writes.
    fn doubt(&self, disks: DiskSet, reason: impl ToString) {
        self.store.doubt(disks);
        self.base.remark(Remark::OutOfDate { reason: reason.to_string() });
    }

    /// Does what the members need before the array can take a new shape. If one fails, it keeps the old one.
    async fn prepare_members(&self) -> Result<()> {
        let (before, members) = (self.disks.failed(), self.disks.assembly().members.clone());
        let preparations = self.layout.all().iter().zip(members).filter(|(disk, _)| !before.contains(*disk));
        let (left, ended) = (Rc::new(Cell::new(0)), Rc::new(self.base.signal()));
        for (disk, preparation) in preparations.filter_map(|(disk, member)| Some((disk, member.preparation?)))
        {
            left.update(|count| count + 1);
            let (left, ended) = (left.clone(), ended.clone());
            self.spawn(|core| async move {
                core.homes.prepare(disk, preparation).await;
                left.update(|count| count - 1);
                ended.notify();
            });
        }
        ended.until(|| left.get() == 0).await;
        self.disks.check_writable()?;
        match self.disks.failed() - before {
            DiskSet::EMPTY => Ok(()),
            failed => {
                Err(Error::refused(ErrorKind::CannotGrow, self.disks.assembly().describe(failed).join(", ")))
            }
        }
    }

    /// Drops the disks that have lost writes, as their marks show.
    async fn vouch_for_disks(&self, was_clean: bool) -> Result<()> {
        for disk in self.base.info.data_disks() - self.disks.failed() {
            if self.homes.load_sums(disk, was_clean).await || self.disks.has_failed(disk) {
                continue;
            }
            if self.base.settings.discard_log && self.disks.fatal_losses(DiskSet::only(disk)).is_some() {
                self.doubt(DiskSet::only(disk), format_args!("{} has lost writes", self.disks.name(disk)));
                self.homes.sum_afresh(disk).await;
            } else {
                self.store.miss_everything(disk);
                self.disks.drop_member(disk, "it has lost writes, or the sums of its checksums".to_owned());
            }
        }
        self.disks.check_writable()
    }

    /// Brings into memory what the array's last run left on its members.
    async fn recover(&self, found: &Superblock) -> Result<()> {
        self.store.set_gear_state(&found.gears);
        self.store.count_missed_from(found);
        let (mut stamped, mut memories) = (Lanes::default(), Vec::new());
        for disk in self.base.info.data_disks() - self.disks.failed() {
            let stamp = self.disks.load_stamp(disk);
            self.homes.load(disk).await;
            let (durable, memory) = stamp.await;
            stamped = stamped.max(durable);
            memories.extend(memory);
        }
        self.remind(&memories);
        if found.clean {
            self.log.start_empty(found.tail);
        } else if let Some(error) = self.replay(found, stamped).await? {
            self.doubt(self.base.info.data_disks(), error);
            self.store.set_lost_log(true);
            let gears = self.store.without_replicas(found.gears.clone(), self.base.info.data_disks());
            self.store.set_gear_state(&gears);
            self.disks.forget_log(gears);
            // Where nothing could fill a stale disk, what it has is the best there is.
            let is_needed = self.disks.assembly().beyond_redundancy(&self.layout);
            (self.base.info.data_disks() - self.disks.healthy() - is_needed)
                .iter()
                .for_each(|disk| self.store.miss_everything(disk));
        }
        if found.losses.has_lost_log && !self.store.has_lost_log() {
            self.doubt(self.base.info.data_disks(), "no scrub has passed since some of the log was given up");
            self.store.set_lost_log(true);
        }
        self.store.load_losses(&found.losses, found.clean);
        for disk in self.base.info.data_disks() {
            if self.disks.assembly().members[disk.index()].has_just_left {
                self.store.forget_member(disk);
            }
        }
        self.vouch_for_disks(found.clean).await?;
        self.caches.load_flash_index(&|first| self.store.vouch_for_line(first)).await;
        Ok(())
    }

    /// Replays the log. If some of it may be gone and the array is to open all the same, gives the reason.
    async fn replay(&self, found: &Superblock, stamped: Lanes<u64>) -> Result<Option<Error>> {
        let check = || match self.disks.assembly().check_log() {
            Err(error) if self.base.settings.discard_log => Ok(Some(error)),
            outcome => outcome.map(|()| None),
        };
        // Whatever other devices still have of it is older than what the disks have.
        if let Some(error) = check()? {
            self.log.discard(found).await;
            return Ok(Some(error));
        }
        self.log.recover(found, stamped, |lane, record| self.store.apply_recovered(lane, record)).await?;
        self.disks.check_writable()?;
        // An NVRAM that has gone back in time would undo what has gone home since.
        let nvram = self.layout.with_role(Role::Nvram).first();
        if self.log.early_end().is_some() && nvram.is_some_and(|nvram| self.disks.log_was_on(nvram)) {
            self.store.forget_recovered();
        }
        // No exposure speaks of copies within a set.
        let assembly = self.disks.assembly().clone();
        let is_elsewhere = found
            .exposures
            .iter()
            .any(|it| (it.disks & self.base.info.data_disks()).is_empty() || !it.anchors.is_empty());
        let with_its_set = assembly.check_disks(&self.layout).err().filter(|_| !is_elsewhere);
        let with_its_set =
            with_its_set.map(|_| Error::LogLost("it may have been on the disks that are gone".to_owned()));
        Ok(check()?.or(self.log.early_end()).or(with_its_set))
    }

    /// Records that the array is open.
    async fn begin_epoch(&self, found: &Superblock) -> Result<()> {
        let (tail, head, exposures) = (self.log.tail(), self.log.head(), self.log.exposures());
        if tail != head && found.exposures.iter().any(|exposure| !exposures.contains(exposure)) {
            self.log.mark_weak();
        }
        let (log, store) = (self.log.clone(), self.store.clone());
        let facts = move || log.take_stock(store.absences(Absence::MOST_RUNS), store.losses());
        self.base.exec.spawn(self.disks.clone().run_membership(facts));
        self.disks.begin_epoch(tail, head);
        self.disks.membership_settled().await?;
        for disk in self.layout.all() - self.disks.failed() {
            let damaged = self.disks.assembly().members[disk.index()].damaged_copies;
            self.disks.note_repaired(disk, damaged as u64);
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
        exec.spawn(self.updates.clone().run_destage());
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
        self.disks.halt(Error::Closed);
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
        self.disks.halt(Error::Closed);
        for disk in self.layout.all() {
            self.disks.wait_for_idle(disk).await;
        }
        self.disks.wait_for_drivers().await;
        result
    }

    /// The log goes on from `least`, if it has not come so far.
    async fn leave_clean(&self, least: Lanes<u64>) -> Result<()> {
        let why = Why::urgent(WakeCause::Operator);
        self.orders.amend(|book| book.cancel_downshifts());
        for disk in self.layout.all() {
            self.disks.ask_to_wake(disk, why.cause);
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
                for disk in (self.base.info.data_disks() - self.disks.failed()).iter().take(2) {
                    self.log.stamp(disk).await;
                }
            }
            self.disks.flush(self.layout.all() - self.disks.failed(), why).await;
            self.disks.membership_settled().await?;
            assert!(!self.log.is_needed(Lane::Journal), "a clean array needs nothing from its log");
            self.disks
                .mark_clean(self.log.head().max(least), self.store.gear_state(Superblock::MOST_STALE_RUNS));
        }
        self.disks.record_change();
        self.disks.membership_settled().await
    }
}
