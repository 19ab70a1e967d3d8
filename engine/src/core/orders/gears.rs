//! The orders that shift gears.

use spindown_policies::{DiskId, DiskSet};

use super::Orders;

/// The disks for each kind of work, and the groups that are to rotate.
#[derive(Clone, Default)]
pub struct Shifts {
    offload: DiskSet,
    propagate: DiskSet,
    refresh: DiskSet,
    rotate: Vec<usize>,
}

impl Shifts {
    pub fn offload(&self) -> DiskSet {
        self.offload
    }

    pub fn propagate(&self) -> DiskSet {
        self.propagate
    }

    pub fn refresh(&self) -> DiskSet {
        self.refresh
    }

    /// Offloads do not count: they may have nothing to take yet.
    pub(super) fn has_batch(&self) -> bool {
        !(self.propagate | self.refresh).is_empty() || !self.rotate.is_empty()
    }

    pub(super) fn are_done(&self) -> bool {
        self.offload.is_empty() && !self.has_batch()
    }

    pub fn add_offloads(&mut self, disks: DiskSet) {
        self.offload |= disks;
    }

    pub fn end_offloads(&mut self, disks: DiskSet) {
        self.offload = self.offload - disks;
    }

    pub fn end_propagation(&mut self, disk: DiskId) {
        self.propagate.remove(disk);
    }

    pub fn end_refreshes(&mut self, disks: DiskSet) {
        self.refresh = self.refresh - disks;
    }

    pub fn take_rotation(&mut self) -> Option<usize> {
        self.rotate.pop()
    }

    /// Gives up the work that only prepares for a later gear.
    pub fn cancel_downshifts(&mut self) {
        *self = Self { propagate: self.propagate, ..Self::default() };
    }

    pub(super) fn hold(&mut self, disks: DiskSet) {
        for set in [&mut self.offload, &mut self.propagate, &mut self.refresh] {
            *set = *set - disks;
        }
    }
}

impl Orders {
    /// As [`Orders::amend`], for these orders.
    pub fn shift<T>(&self, with: impl FnOnce(&mut Shifts) -> T) -> T {
        self.amend(|book| with(book.shifts_mut()))
    }

    fn geared(&self, disks: DiskSet) -> DiskSet {
        self.data(disks).iter().filter(|&disk| self.layout.replicated_rows(disk) > 0).collect()
    }

    pub fn offload(&self, disks: DiskSet) {
        self.shift(|shifts| shifts.add_offloads(self.geared(disks)));
        self.dispatch();
    }

    pub fn propagate(&self, disks: DiskSet) {
        self.shift(|shifts| shifts.propagate |= self.store.with_stale_homes(self.geared(disks)));
        self.dispatch();
    }

    pub fn refresh(&self, disks: DiskSet) {
        let stale =
            self.geared(disks).iter().filter(|&disk| !self.store.gears().stale_replicas(disk).is_empty());
        self.shift(|shifts| shifts.refresh |= stale.collect());
        self.dispatch();
    }

    pub fn rotate(&self, group: usize) {
        if self.layout.groups.get(group).is_some_and(|group| !group.shape.gears.is_empty()) {
            self.shift(|shifts| shifts.rotate.extend((!shifts.rotate.contains(&group)).then_some(group)));
            self.dispatch();
        }
    }
}
