//! What is left of converting an older array once its superblocks have the newest format: the sums that format 1 lacks.
//!
//! Each step leaves an array that opens, and the next opening goes on from there.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use spindown_policies::DiskSet;

use super::Upkeep;
use super::jobs::Running;
use crate::core::base::{Base, Signal};
use crate::format::VERSION;
use crate::{JobKind, Result};

pub(super) struct Conversion {
    was_needed: Cell<bool>,
    /// `None` while the job runs.
    outcome: RefCell<Option<Result<()>>>,
    ended: Signal,
}

impl Conversion {
    pub fn new(base: &Base) -> Self {
        Self { was_needed: Cell::new(false), outcome: RefCell::new(Some(Ok(()))), ended: base.signal() }
    }
}

impl Upkeep {
    /// The working disks that have a place for a table, and no table.
    fn awaiting_tables(&self) -> DiskSet {
        let awaits = |&disk: &_| !self.members.has_table(disk) && self.layout.places(disk).sums_room > 0;
        (self.base.info.data_disks() & self.members.present()).iter().filter(awaits).collect()
    }

    /// Writes the tables whose room the log does not need.
    pub async fn make_tables(&self) -> Result<()> {
        let disks: DiskSet =
            self.awaiting_tables().iter().filter(|&disk| self.log.leave_room_for_table(disk)).collect();
        if disks.is_empty() {
            return Ok(());
        }
        self.conversion.was_needed.set(true);
        self.members.record_change();
        self.members.settled().await?;
        for disk in disks {
            self.homes.make_table(disk).await;
        }
        self.members.record_change();
        self.members.settled().await
    }

    /// Starts the job, if there is work for it. The array was found in the format `version`.
    pub fn start_conversion(self: &Rc<Self>, version: u32) {
        let disks = self.base.info.data_disks() & self.members.present();
        let unknown: u64 = disks.iter().map(|disk| self.homes.unknown_sums(disk)).sum();
        let has_work = unknown > 0 || !self.awaiting_tables().is_empty();
        // A disk with no room for a table has its sums learned at every opening.
        let is_lasting = has_work && disks.iter().any(|disk| self.layout.places(disk).sums_room > 0);
        self.conversion.was_needed.update(|was_needed| was_needed || is_lasting || version < VERSION);
        if !has_work {
            return;
        }
        self.conversion.outcome.replace(None);
        let (upkeep, mut job) = (self.clone(), self.jobs.begin(JobKind::Convert, None, disks));
        self.base.exec.spawn(async move {
            let outcome = upkeep.convert(&mut job, disks, unknown).await;
            upkeep.conversion.outcome.replace(Some(outcome));
            upkeep.conversion.ended.notify();
        });
    }

    async fn convert(&self, job: &mut Running, disks: DiskSet, mut left: u64) -> Result<()> {
        job.start(0, left);
        while !self.awaiting_tables().is_empty() {
            self.writes.renew_log().await?;
            self.make_tables().await?;
            job.end_batch(0, left).await?;
        }
        for disk in disks {
            job.set_needs(DiskSet::only(disk));
            let mut from = 0;
            while !self.members.has_failed(disk)
                && let Some((count, next)) = self.homes.learn_sums(disk, from).await
            {
                (from, left) = (next, left.saturating_sub(count));
                job.end_batch(count, left).await?;
            }
        }
        self.members.check_writable()
    }

    pub async fn wait_for_conversion(&self) -> Result<()> {
        let Conversion { outcome, ended, .. } = &self.conversion;
        ended.until(|| outcome.borrow().is_some()).await;
        outcome.borrow().clone().expect("the job has ended")
    }

    pub fn has_converted(&self) -> bool {
        self.conversion.was_needed.get()
    }
}
