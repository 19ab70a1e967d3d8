//! Renewing the log: emptying it and beginning afresh, on the devices that suit now.

use spindown_policies::{DiskSet, WakeCause};

use super::Writes;
use crate::core::io::Why;
use crate::core::log::{Claim, LEAST_ROOM};
use crate::format::{Entry, Lane, RecordBuilder};
use crate::layout::Band;
use crate::{Error, ErrorKind, Result};

impl Writes {
    pub fn is_renewing(&self) -> bool {
        self.renewals.get() > 0
    }

    /// Moves the log off every area that it is in now, and lets the superblock forget their devices.
    pub async fn renew_log(&self) -> Result<()> {
        self.renewals.update(|count| count + 1);
        let renewed = self.leave_areas().await;
        self.renewals.update(|count| count - 1);
        renewed
    }

    /// Drops all that is pending for `disks`, for good.
    pub async fn cancel_all(&self, disks: DiskSet) -> Result<()> {
        let (_mutator, appender) = (self.updates.lock().await, self.log.lock(Lane::Data).await);
        if appender.room(LEAST_ROOM, Claim::Upkeep, DiskSet::EMPTY, WakeCause::Repair).await?.is_none() {
            return Err(Error::refused(ErrorKind::Busy, "the log is full"));
        }
        let mut record = RecordBuilder::default();
        for disk in disks {
            let band = Band { disks: DiskSet::only(disk), rows: 0..self.layout.places(disk).rows };
            record.entry(Entry::Cancel(band, self.log.head().data));
        }
        self.store.apply_data(&appender.append(record, true, WakeCause::Repair.into()).await?);
        Ok(())
    }

    async fn leave_areas(&self) -> Result<()> {
        let why = Why::urgent(WakeCause::Repair);
        self.log.begin_renewal();
        let (heads, exposures) = {
            let mutator = self.updates.lock().await;
            let data = self.log.lock(Lane::Data).await;
            data.close_area(why).await?;
            mutator.close_area(why).await?;
            (self.log.head(), self.log.exposures())
        };
        self.drain(why.cause).await?;
        if self.log.tail().journal < heads.journal {
            self.updates.lock().await.journal_room(LEAST_ROOM, DiskSet::EMPTY, why).await?;
        }
        self.log.free_dead_segments();
        if self.log.tail().max(heads) == self.log.tail() && exposures == self.log.exposures() {
            self.members.forget_old_exposures();
        }
        self.members.settled().await
    }
}
