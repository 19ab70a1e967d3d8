//! Bringing into memory what an array's last run left on its members, also where some of that is gone.

use spindown_policies::{DiskId, DiskSet, Role};

use super::Core;
use crate::core::base::{Phase, Remark};
use crate::format::{Lanes, Superblock};
use crate::{Error, Result};

impl Core {
    /// Drops the disks that have lost writes, as their marks show.
    async fn vouch_for_disks(&self, was_clean: bool) -> Result<()> {
        for disk in self.base.info.data_disks() - self.members.failed() {
            if self.homes.load_sums(disk, was_clean).await || self.members.has_failed(disk) {
                continue;
            }
            if self.base.settings.discard_log && self.members.fatal_losses(DiskSet::only(disk)).is_some() {
                self.doubt(DiskSet::only(disk), format_args!("{} has lost writes", self.members.name(disk)));
                self.homes.sum_afresh(disk).await;
            } else {
                self.store.miss_everything(disk);
                self.io
                    .drop_member(disk, "it has lost writes, or the sums of its checksums".to_owned())
                    .await;
            }
        }
        self.members.check_writable()
    }

    pub(super) async fn recover(&self, found: &Superblock) -> Result<()> {
        self.store.set_gear_state(&found.gears);
        self.store.count_missed_from(found);
        let (mut stamped, mut memories) = (Lanes::default(), Vec::new());
        for disk in self.base.info.data_disks() - self.members.failed() {
            let stamp = self.power.load_stamp(disk);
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
            self.members.forget_log(gears);
            // Where nothing could fill a stale disk, what it has is the best there is.
            let is_needed = self.members.assembly().beyond_redundancy(&self.layout);
            (self.base.info.data_disks() - self.members.healthy() - is_needed)
                .iter()
                .for_each(|disk| self.store.miss_everything(disk));
        }
        if found.losses.has_lost_log && !self.store.has_lost_log() {
            self.doubt(self.base.info.data_disks(), "no scrub has passed since some of the log was given up");
            self.store.set_lost_log(true);
        }
        self.store.load_losses(&found.losses, found.clean);
        for disk in self.base.info.data_disks() {
            if self.members.assembly().members[disk.index()].has_just_left {
                self.store.forget_member(disk);
            }
        }
        self.vouch_for_disks(found.clean).await?;
        self.caches.load_flash_index(&|first| self.store.vouch_for_line(first)).await;
        Ok(())
    }

    /// Replays the log. If some of it may be gone and the array is to open all the same, gives the reason.
    async fn replay(&self, found: &Superblock, stamped: Lanes<u64>) -> Result<Option<Error>> {
        let check = || match self.members.assembly().check_log() {
            Err(error) if self.base.settings.discard_log => Ok(Some(error)),
            outcome => outcome.map(|()| None),
        };
        // Whatever other devices still have of it is older than what the disks have.
        if let Some(error) = check()? {
            self.log.discard(found).await;
            return Ok(Some(error));
        }
        self.log.recover(found, stamped, |lane, record| self.store.apply_recovered(lane, record)).await?;
        self.members.check_writable()?;
        // An NVRAM that has gone back in time would undo what has gone home since.
        let nvram = self.layout.with_role(Role::Nvram).first();
        if self.log.early_end().is_some() && nvram.is_some_and(|nvram| self.members.log_was_on(nvram)) {
            self.store.forget_recovered();
        }
        // No exposure speaks of copies within a set.
        let assembly = self.members.assembly().clone();
        let is_elsewhere = found
            .exposures
            .iter()
            .any(|it| (it.disks & self.base.info.data_disks()).is_empty() || !it.anchors.is_empty());
        let with_its_set = assembly.check_disks(&self.layout).err().filter(|_| !is_elsewhere);
        let with_its_set =
            with_its_set.map(|_| Error::LogLost("it may have been on the disks that are gone".to_owned()));
        Ok(check()?.or(self.log.early_end()).or(with_its_set))
    }

    /// Goes on although `disks` may lack their last writes.
    fn doubt(&self, disks: DiskSet, reason: impl ToString) {
        self.store.doubt(disks);
        self.base.remark(Remark::OutOfDate { reason: reason.to_string() });
    }

    /// Ends the opening of an array that is only read.
    pub(super) async fn open_read_only(&self) -> Result<()> {
        for disk in self.base.info.data_disks() & self.members.failed() {
            self.read_stale(disk).await;
        }
        self.upkeep.finish_intent().await?;
        if self.store.are_losses_unchecked() {
            self.upkeep.check_losses().await;
        }
        self.store.lose_what_is_away(|disk| !self.store.doubtful().contains(disk));
        self.io.restart_counts();
        self.members.halt(Error::ReadOnly);
        self.base.enter(Phase::Open);
        Ok(())
    }

    /// Lets a read-only array use a stale disk where it has missed nothing, if that is known.
    async fn read_stale(&self, disk: DiskId) {
        let Some(own) = self.members.assembly().members[disk.index()].stale.clone() else { return };
        self.store.judge_newcomer(disk, &own);
        let Some(missed) =
            self.store.missed(disk, Clone::clone).filter(|_| self.upkeep.is_laid_out_alike(disk, &own))
        else {
            return;
        };
        self.members.attach_stale(disk);
        self.homes.load(disk).await;
        if self.homes.load_sums(disk, false).await && !self.members.has_failed(disk) {
            self.members.trust_stale(disk, missed);
        }
    }
}
