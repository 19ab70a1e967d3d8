//! What a driver may ask of the array as a whole.

use spindown_policies::{DiskId, DiskSet, Event, WakeCause};

use super::requests::Parked;
use super::{Core, Reply, Token, Tuning};
use crate::core::read::Copies;
use crate::format::{DeviceLabel, Superblock};
use crate::{Completion, Error, Result, ScrubProgress, ScrubReport};

pub enum Command {
    Open,
    /// Take every deferred write home.
    Drain,
    Sleep,
    Wake,
    Scrub(ScrubProgress),
    /// Let go of a member, so that the driver can put another device in its place.
    Retire(DiskId),
    /// Take in the device that is now in a retired member's place, under this name. A plain disk is known by its label.
    Adopt(DiskId, String, DeviceLabel),
    /// The same for a plain disk that has been that member.
    Return(DiskId, String, DeviceLabel),
    /// Let go of these plain disks, which are to be taken as they are.
    RetireToResync(DiskSet),
    /// Take in the devices that are now in their places, with what they hold.
    Resync(Vec<(DiskId, DeviceLabel)>),
    /// Fold a plain disk out.
    Release(DiskId),
    /// The same for a device that has been that member, with its superblock and the copy that this is from.
    Readmit(String, Box<Superblock>, usize),
    /// Copy a member to the device in its other bay, which then takes its place under this name.
    Copy(DiskId, String, DeviceLabel),
    /// Put another policy in charge.
    Retune(Box<Tuning>),
    WaitForRebuild,
    WaitForConversion,
    /// Clear the rows that growth would bring into the volume.
    ClearUnused,
    Close,
}

impl Core {
    pub fn order(&self, token: Token, command: Command) {
        if let Some(parked) = &mut *self.requests.parked.borrow_mut()
            && !matches!(command, Command::Open | Command::Close)
        {
            return parked.push(Parked::Command(token, command));
        }
        if self.base.is_closing() {
            return self.reply(token, Err(Error::Closed), None);
        }
        // Closing waits for all that is in flight, and so is no part of it.
        let is_close = matches!(command, Command::Close);
        if is_close {
            self.begin_closing();
        } else {
            self.requests.begin(0);
        }
        self.spawn(|core| async move {
            let (result, scrub) = match core.obey(command).await {
                Ok(scrub) => (Ok(()), scrub.map(Box::new)),
                Err(error) => (Err(error), None),
            };
            let mut reply = Reply::new(token, Completion::new(token.tag, result, None), Copies::default());
            reply.scrub = scrub;
            core.requests.replies.borrow_mut().push(reply);
            if !is_close {
                core.requests.end(0);
            }
        });
    }

    async fn obey(&self, command: Command) -> Result<Option<ScrubReport>> {
        if self.base.settings.read_only && !matches!(command, Command::Open | Command::Wake | Command::Close)
        {
            return Err(Error::ReadOnly);
        }
        match command {
            Command::Open => self.open().await?,
            Command::Drain => self.writes.drain_all(WakeCause::Operator).await?,
            Command::Sleep => self.go_to_sleep().await?,
            Command::Wake => self.power.wake_all(self.layout.all(), WakeCause::Operator).await,
            Command::Scrub(from) => return self.upkeep.scrub(from).await.map(Some),
            Command::Retire(disk) => self.upkeep.retire(disk).await?,
            Command::Adopt(disk, name, label) => self.upkeep.adopt(disk, name, label).await?,
            Command::Return(disk, name, label) => self.upkeep.readmit_plain(disk, name, label).await?,
            Command::RetireToResync(disks) => self.upkeep.retire_to_resync(disks).await?,
            Command::Resync(labels) => self.upkeep.resync(labels).await?,
            Command::Release(disk) => {
                self.upkeep.release(disk, self.requests.writes.wait_for_earlier()).await?
            }
            Command::Readmit(name, own, copy) => self.upkeep.readmit(name, &own, copy).await?,
            Command::Copy(disk, name, label) => self.upkeep.copy(disk, name, label).await?,
            Command::Retune(tuning) => self.retune(*tuning).await?,
            Command::WaitForRebuild => self.upkeep.wait_for_rebuild().await?,
            Command::WaitForConversion => self.upkeep.wait_for_conversion().await?,
            Command::ClearUnused => self.upkeep.clear_unused().await?,
            Command::Close => self.close().await?,
        }
        Ok(None)
    }

    async fn go_to_sleep(&self) -> Result<()> {
        // A stream keeps its disks up for a while after its last write.
        self.writes.settle_all().await?;
        self.writes.end_streams();
        self.tell(&Event::SleepRequested);
        self.orders.wait_for_lull().await;
        self.power.sleep_all().await;
        self.members.check_writable()
    }
}
