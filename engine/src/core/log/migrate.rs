//! Erasure-coded writing: records gather in NVRAM, and each full cluster is coded onto the disks.
//!
//! A cluster is an area in NVRAM, padded to whole rows of the code. A policy that wants larger writes has
//! several move together. Their records keep their LSNs, so nothing that refers to them changes.

use std::ops::Range;
use std::rc::{Rc, Weak};

use spindown_policies::{DiskSet, WakeCause};

use super::Log;
use super::area::Area;
use super::place::{Claim, Site};
use crate::core::io::Why;
use crate::format::{BLOCK, Lane};
use crate::{Buffer, Result};

const MOST_BYTES_AT_ONCE: u64 = 4 << 20;

/// The area that the last clusters went to. This does not keep it alive: the segments in it do.
#[derive(Default)]
pub struct Migration(Weak<Area>);

impl Log {
    /// The bytes in a row of the code that `area` will be moved into, if it will be.
    fn cluster_row_bytes(&self, area: &Area) -> Option<u64> {
        if !area.is_in_nvram() || self.slots.buffer.is_none() {
            return None;
        }
        let Site::Coded { disks, parity } = self.site() else { return None };
        Some(((disks.len() - parity) * BLOCK) as u64).filter(|&row_bytes| 2 * row_bytes <= area.capacity)
    }

    /// Where records must end in `area`.
    pub(super) fn usable_end(&self, area: &Area) -> u64 {
        let end = area.end() - self.cluster_row_bytes(area).map_or(0, |row_bytes| area.capacity % row_bytes);
        end.max(self.head()[area.label.lane].min(area.end()))
    }

    /// The bytes that would fill the open cluster's last row, if that is not full.
    pub(super) fn cluster_padding(&self) -> Option<usize> {
        let queue = &self.queues.borrow().data;
        let area = queue.open_area()?;
        let used = queue.head - area.label.base;
        let padded = used.next_multiple_of(self.cluster_row_bytes(area)?);
        (padded > used && padded <= area.capacity).then_some((padded - used) as usize)
    }

    /// The closed clusters from `from` on. Those of an earlier epoch stay until they are destaged.
    fn clusters_from(&self, from: u64) -> Vec<(Range<u64>, Rc<Area>)> {
        let queue = &self.queues.borrow().data;
        let first = queue.segments.partition_point(|segment| segment.lsns.start < from);
        let closed = queue
            .segments
            .range(first..)
            .take((queue.segments.len() - first).saturating_sub(queue.is_open.into()));
        closed
            .filter(|segment| segment.area.is_in_nvram() && segment.area.label.epoch == self.members.epoch())
            .filter(|segment| !segment.lsns.is_empty())
            .map(|segment| (segment.lsns.clone(), segment.area.clone()))
            .collect()
    }

    /// Whether clusters are on their way to the disks, so that room in NVRAM will come by itself.
    pub fn is_migrating(&self) -> bool {
        if self.buffer().is_none() {
            return false;
        }
        let closed = self.clusters_from(self.migrated.get());
        let gathered = closed.len() as u64 * self.layout.shape.nvram_slot_bytes;
        let wanted = self.base.setup().cluster_bytes.unwrap_or(0).min(self.layout.shape.nvram_bytes / 4);
        !closed.is_empty() && gathered >= wanted
    }

    /// Waits for closed clusters and moves some: into the last area if they continue it, or else into a
    /// new one. `false` means that the disks have no room for that.
    pub async fn migrate(&self, last: &mut Migration) -> Result<bool> {
        self.filled.until(|| self.is_migrating()).await;
        let why = Why::from(WakeCause::Write);
        let closed = self.clusters_from(self.migrated.get());
        let first = closed[0].0.clone();
        let continues = |area: &Rc<Area>| {
            first.start == self.migrated.get()
                && (first.start - area.label.base).is_multiple_of(area.row_bytes() as u64)
                && first.end <= area.end()
                && (area.disks - self.hosts()).is_empty()
        };
        let area = match last.0.upgrade().filter(continues) {
            Some(area) => area,
            None => match self.lasting_placement(Claim::Write, DiskSet::EMPTY) {
                Some(placement) => self.label_area(Lane::Data, first.start, placement, why).await?,
                None => return Ok(false),
            },
        };
        last.0 = Rc::downgrade(&area);
        let (row_bytes, mut end) = (area.row_bytes() as u64, first.start);
        let limit = area.end().min(first.end.max(first.start + MOST_BYTES_AT_ONCE));
        let mut clusters = Vec::new();
        for (lsns, cluster) in closed {
            if lsns.start == end && (end - first.start).is_multiple_of(row_bytes) && lsns.end <= limit {
                end = lsns.end;
                clusters.push((lsns, cluster));
            }
        }

        let mut bytes = Buffer::new((end - first.start).next_multiple_of(row_bytes) as usize);
        for (lsns, cluster) in &clusters {
            let (nvram, offset) = cluster.place(0, 0).expect("a cluster of this epoch has its slot");
            let Some(read) =
                self.io.read_at(nvram, offset, (lsns.end - lsns.start) as usize, why).bytes().await
            else {
                self.io.drop_member(nvram, "a record in it cannot be read".to_owned()).await;
                return self.members.check_writable().map(|()| true);
            };
            bytes[(lsns.start - first.start) as usize..][..read.len()].copy_from_slice(&read);
        }
        self.write_rows(&area, first.start, &bytes.into(), true, why).await?;

        let segments = &mut self.queues.borrow_mut().data.segments;
        let moved = segments.partition_point(|segment| segment.lsns.start < first.start);
        for segment in segments.range_mut(moved..).take_while(|segment| segment.lsns.start < end) {
            segment.move_to(area.clone(), &self.members);
        }
        self.migrated.set(end);
        Ok(true)
    }
}
