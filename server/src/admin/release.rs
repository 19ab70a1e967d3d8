//! The long part of taking a plain data disk out: folding it out of the parity.

use std::path::{Path, PathBuf};

use spindown::{PlainStatus, Status};

use super::member_among;
use crate::report::GrowthPlan;
use crate::service::Service;
use crate::share::Withdrawal;
use crate::{Error, Result};

/// A plain data disk that is to leave.
pub(super) struct Release {
    name: String,
    plain: PlainStatus,
}

impl Release {
    /// `None` unless one of `meanings` is such a disk.
    pub fn of(status: &Status, array_file: &Path, meanings: &[PathBuf; 2]) -> Result<Option<Self>> {
        let Ok(disk) = member_among(&status.disks, array_file, meanings) else { return Ok(None) };
        let Some(plain) = disk.plain.clone() else { return Ok(None) };
        // Disks may be known only by their order, and with two of them out that would not tell which is still listed.
        let mut others = status.disks.iter().filter(|other| other.name != disk.name);
        match others.find(|other| other.plain.as_ref().is_some_and(|it| it.released)) {
            Some(other) => Err(Error::failed(format_args!(
                "{} has been released and is still listed. Finish that first, with `spindown remove`",
                other.name
            ))),
            None => Ok(Some(Self { name: disk.name.clone(), plain })),
        }
    }

    /// What the array with `status` would come to.
    pub fn plan(&self, status: &Status) -> GrowthPlan {
        GrowthPlan {
            capacity_before_bytes: status.capacity_bytes,
            capacity_bytes: status.capacity_bytes - (self.plain.volume.end - self.plain.volume.start),
            log_bytes: status.log.capacity_bytes,
            unused: Vec::new(),
            occupied: Vec::new(),
        }
    }

    /// Afterwards the array can grow into a description without it. A command that was cut short may have got so far.
    pub fn carry_out(&self, service: &Service) -> Result<()> {
        let _withdrawal = Withdrawal::new(service, &self.plain)?;
        if !self.plain.released {
            service.volume.release(&self.name)?;
        }
        service.history.change(|facts| _ = facts.sector_bytes.remove(&self.plain.export));
        Ok(())
    }
}
