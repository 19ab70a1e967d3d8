//! Renewing the log: emptying it and beginning afresh, on the devices that suit now.

use spindown_policies::{DiskSet, WakeCause};

use super::Core;
use super::device::Why;
use super::write::LEAST_ROOM;
use crate::Result;
use crate::format::Stream;

impl Core {
    /// Moves the log off every area that it is in now, and lets the superblock forget their devices.
    pub(super) async fn renew_log(&self) -> Result<()> {
        self.log.renewals.update(|count| count + 1);
        let renewed = self.leave_areas().await;
        self.log.renewals.update(|count| count - 1);
        renewed
    }

    async fn leave_areas(&self) -> Result<()> {
        let why = Why::urgent(WakeCause::Repair);
        self.log.weak.set(false);
        let (heads, exposures) = {
            let (_mutator, _data) = (self.mutator.lock().await, self.log.data_lock.lock().await);
            self.close_area(Stream::Data, why).await?;
            self.close_area(Stream::Journal, why).await?;
            (self.log.head(), self.exposures())
        };
        self.drain(why.cause).await?;
        if self.log.tail().journal < heads.journal {
            let _lock = self.mutator.lock().await;
            self.journal_room(LEAST_ROOM, DiskSet::EMPTY, why).await?;
        }
        self.free_dead_extents();
        if self.log.tail().max(heads) == self.log.tail() && exposures == self.exposures() {
            self.forget_old_exposures();
        }
        self.membership_settled().await
    }
}
