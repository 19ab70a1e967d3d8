//! Letting a member go, and taking in the device that is in its place: a new one, or the same one again.

use std::rc::Rc;

use spindown_policies::{DiskId, DiskSet, Role, WakeCause};

use super::Upkeep;
use crate::format::{DeviceLabel, MemberState, Superblock};
use crate::{Error, ErrorKind, EventKind, Result};

impl Upkeep {
    /// Lets go of a member, so that another device can take its place.
    pub async fn retire(&self, disk: DiskId) -> Result<()> {
        // Writes wait while the superblocks change, and should not have to wait for a spin-up too.
        self.power.wake_all(self.layout.all(), WakeCause::Membership).await;
        if !self.members.has_failed(disk) {
            self.drop_working(disk).await?;
        }
        self.writes.renew_log().await?;
        self.jobs.wait_for(DiskSet::only(disk)).await;
        drop(self.homes.lock(disk).await);
        self.io.wait_for_idle(disk).await;
        if self.log.touches(disk) {
            let what = format!("the log could not be moved off {}", self.members.name(disk));
            return Err(Error::refused(ErrorKind::Busy, what));
        }
        // Nothing on a plain disk would tell the next device from this one.
        self.members.settled().await
    }

    /// Drops a member that has not failed, unless the array needs it.
    async fn drop_working(&self, disk: DiskId) -> Result<()> {
        let is_data = self.layout.role(disk) == Role::Data;
        let refusal = |reason| {
            let what = format!("{} cannot be replaced: {reason}", self.members.name(disk));
            Err(Error::refused(ErrorKind::Indispensable, what))
        };
        if self.members.fatal_to_a_set(DiskSet::only(disk)).is_some() {
            return refusal("nothing else holds its data just now");
        }
        // A log that cannot do without the device leaves it first. Otherwise a disk keeps taking
        // records for as long as the array counts on it, or they would survive less than the array.
        if !is_data || self.base.settings.log.survives_only == Some(0) {
            self.log.shun(disk);
        }
        self.members.record_change();
        let renewed = self.writes.renew_log().await;
        let is_needed = self.members.fatal_losses(DiskSet::only(disk)).is_some();
        if !is_needed {
            self.io.drop_member(disk, "it is being replaced".to_owned()).await;
        }
        self.log.stop_shunning(disk);
        renewed?;
        if is_needed {
            self.members.record_change();
            return refusal("the array cannot do without it");
        }
        Ok(())
    }

    /// Takes in the device that is now in a retired member's place, as if it were blank.
    pub async fn adopt(self: &Rc<Self>, disk: DiskId, name: String, label: DeviceLabel) -> Result<()> {
        self.members.settled().await?;
        if self.layout.role(disk) == Role::Data && self.members.is_beyond_parity() {
            let what = format_args!(
                "{} cannot be rebuilt, since more disks are gone than parity covers",
                self.members.name(disk)
            );
            return Err(Error::refused(ErrorKind::Indispensable, what));
        }
        self.members.amend_plain(disk, |plain| plain.succeed(label));
        self.store.miss_everything(disk);
        if self.layout.is_plain() {
            // Only the others' superblocks can say that it is no longer fit to catch up.
            self.members.record_change();
            self.members.settled().await?;
        }
        self.attach(disk, name, 0);
        self.homes.format(disk).await;
        self.count_on(disk).await
    }

    /// Takes a retired member back with what it holds. `own` is its superblock, as the copy `sound_copy` has it.
    pub async fn readmit(self: &Rc<Self>, name: String, own: &Superblock, sound_copy: usize) -> Result<()> {
        // Until its zone map is in memory, nothing may look at its checksum pages.
        let mutator = self.updates.lock().await;
        self.members.settled().await?;
        let disk = self.members.recognise(&name, own)?;
        self.store.judge_newcomer(disk, own);
        if self.store.missed(disk, |_| ()).is_none() && self.store.lost_rows(DiskSet::only(disk), 0) > 0 {
            let what = format!("{name} would be overwritten, and may hold blocks that are lost without it");
            return Err(Error::refused(ErrorKind::NotReturning, what));
        }
        self.attach(disk, name, sound_copy);
        if self.layout.role(disk) == Role::Data {
            self.homes.load(disk).await;
            self.power.load_stamp(disk).await;
            if !self.is_laid_out_alike(disk, own) || !self.homes.load_sums(disk, false).await {
                self.store.miss_everything(disk);
                self.homes.format(disk).await;
            }
        }
        drop(mutator);
        self.count_on(disk).await
    }

    /// Whether the device with the superblock `own` has its blocks and their sums where `disk` has them now.
    pub fn is_laid_out_alike(&self, disk: DiskId, own: &Superblock) -> bool {
        own.version > 1
            && own.shape.disks.get(own.member.index()) == self.layout.shape.disks.get(disk.index())
    }

    /// Lets I/O through to the device that is now in the place of the failed member `disk`.
    pub(super) fn attach(&self, disk: DiskId, name: String, sound_copy: usize) {
        self.power.renew(disk);
        self.io.renew(disk);
        self.members.attach(disk, name, sound_copy);
    }

    /// Makes an attached device a member, and starts to fill it.
    pub(super) async fn count_on(self: &Rc<Self>, disk: DiskId) -> Result<()> {
        if self.layout.role(disk) == Role::Flash {
            self.io.copy_annexes(disk).await;
        }
        self.members.take_in(disk);
        // No superblock may say that the log is on it before it has a superblock of its own.
        self.log.shun(disk);
        self.members.record_change();
        self.members.settled().await?;
        self.make_tables().await?;
        self.log.stop_shunning(disk);
        self.members.record_change();
        self.members.settled().await?;
        if self.layout.is_plain() && self.layout.role(disk) == Role::Flash {
            self.writes.renew_log().await?;
        }
        match self.members.state(disk) {
            MemberState::Failed => return Err(self.rebuild_failure(DiskSet::only(disk))),
            MemberState::Rebuilding(_) => self.start_rebuilds(),
            MemberState::Healthy => self.base.emit(disk, EventKind::Rebuilt),
        }
        Ok(())
    }
}
