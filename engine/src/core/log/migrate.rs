//! Erasure-coded writing: records gather in NVRAM, and each full cluster is coded onto the disks.
//!
//! A cluster is an area in NVRAM, padded to whole rows of the code. Its records keep their LSNs, so
//! nothing that refers to them changes.

use std::ops::Range;
use std::rc::Rc;

use spindown_policies::{DiskSet, WakeCause};

use super::area::Area;
use super::place::{Claim, Home};
use crate::core::Core;
use crate::core::device::Why;
use crate::format::{BLOCK, Header, RecordBuilder, SECTOR, Stream};
use crate::{Buffer, Result};

const MOST_BYTES_AT_ONCE: u64 = 4 << 20;

impl Core {
    /// The bytes in a row of the code that `area` will be moved into, if it will be.
    fn cluster_row_bytes(&self, area: &Area) -> Option<u64> {
        if !area.is_in_nvram() || self.log.slots.buffer.is_none() {
            return None;
        }
        let Home::Coded { disks, parity } = self.log_home() else { return None };
        Some(((disks.len() - parity) * BLOCK) as u64).filter(|&row_bytes| 2 * row_bytes <= area.capacity)
    }

    /// Where records must end in `area`.
    pub(super) fn usable_end(&self, area: &Area) -> u64 {
        let end = area.end() - self.cluster_row_bytes(area).map_or(0, |row_bytes| area.capacity % row_bytes);
        end.max(self.log.head()[area.label.stream].min(area.end()))
    }

    /// Fills the open cluster's last row with an empty record.
    pub(super) async fn pad_to_row(&self, why: Why) -> Result<()> {
        let Some(area) = self.log.queues.borrow().data.open_area().cloned() else { return Ok(()) };
        let Some(row_bytes) = self.cluster_row_bytes(&area) else { return Ok(()) };
        let used = self.log.head().data - area.label.base;
        let padded = used.next_multiple_of(row_bytes);
        if padded > used && padded <= area.capacity {
            let zeros = vec![0; (padded - used) as usize - Header::BYTES.next_multiple_of(SECTOR)];
            let mut record = RecordBuilder::default();
            record.payload(&zeros);
            self.append(Stream::Data, record, true, why).await?;
        }
        Ok(())
    }

    /// The closed clusters from `from` on. Those of an earlier epoch stay until they are destaged.
    fn clusters_from(&self, from: u64) -> Vec<(Range<u64>, Rc<Area>)> {
        let queue = &self.log.queues.borrow().data;
        let first = queue.extents.partition_point(|extent| extent.lsns.start < from);
        let closed = queue
            .extents
            .range(first..)
            .take((queue.extents.len() - first).saturating_sub(queue.is_open.into()));
        closed
            .filter(|extent| extent.area.is_in_nvram() && extent.area.label.epoch == self.epoch())
            .filter(|extent| !extent.lsns.is_empty())
            .map(|extent| (extent.lsns.clone(), extent.area.clone()))
            .collect()
    }

    /// Whether clusters are on their way to the disks, so that room in NVRAM will come by itself.
    pub(in crate::core) fn is_migrating(&self) -> bool {
        self.log_buffer().is_some() && !self.clusters_from(self.log.migrated.get()).is_empty()
    }

    pub(in crate::core) async fn run_migration(self: Rc<Self>) {
        // It does not keep its area alive: the extents in it do.
        let mut target = std::rc::Weak::new();
        while self.check_writable().is_ok() {
            self.log.filled.until(|| self.is_migrating()).await;
            match self.migrate(target.upgrade()).await {
                Ok(Some(area)) => target = Rc::downgrade(&area),
                Ok(None) => self.wait_for_room().await,
                Err(_) => return,
            }
        }
    }

    /// Moves clusters into `target` if they continue it, or else into a new area. Gives the area.
    async fn migrate(&self, target: Option<Rc<Area>>) -> Result<Option<Rc<Area>>> {
        let why = Why::from(WakeCause::Write);
        let mut clusters = self.clusters_from(self.log.migrated.get());
        let first = clusters[0].0.clone();
        let continues = |area: &Rc<Area>| {
            first.start == self.log.migrated.get()
                && (first.start - area.label.base).is_multiple_of(area.row_bytes() as u64)
                && first.end <= area.end()
                && (area.disks - self.log_hosts()).is_empty()
        };
        let area = match target.filter(continues) {
            Some(area) => area,
            None => match self.lasting_placement(Claim::Write, DiskSet::EMPTY) {
                Some(placement) => self.label_area(Stream::Data, first.start, placement, why).await?,
                None => return Ok(None),
            },
        };
        let (row_bytes, mut end) = (area.row_bytes() as u64, first.start);
        let limit = area.end().min(first.end.max(first.start + MOST_BYTES_AT_ONCE));
        clusters.retain(|(lsns, _)| {
            let follows =
                lsns.start == end && (end - first.start).is_multiple_of(row_bytes) && lsns.end <= limit;
            end = if follows { lsns.end } else { end };
            follows
        });

        let mut bytes = Buffer::new((end - first.start).next_multiple_of(row_bytes) as usize);
        for (lsns, cluster) in &clusters {
            let (nvram, offset) = cluster.place(0, 0).expect("a cluster of this epoch has its slot");
            let Some(read) = self.read_at(nvram, offset, (lsns.end - lsns.start) as usize, why).bytes().await
            else {
                self.drop_member(nvram, "a record in it cannot be read".to_owned());
                return self.check_writable().map(|()| Some(area));
            };
            bytes[(lsns.start - first.start) as usize..][..read.len()].copy_from_slice(&read);
        }
        self.write_rows(&area, first.start, &bytes.into(), true, why).await?;

        let extents = &mut self.log.queues.borrow_mut().data.extents;
        let moved = extents.partition_point(|extent| extent.lsns.start < first.start);
        for extent in extents.range_mut(moved..).take_while(|extent| extent.lsns.start < end) {
            extent.area = area.clone();
        }
        self.log.migrated.set(end);
        Ok(Some(area))
    }
}
