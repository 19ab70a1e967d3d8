//! Giving orders. Whatever part of one makes no sense for the array is left out.

use spindown_policies::{BlockId, DiskSet, Role};

use super::Orders;

impl Orders {
    fn data(&self, disks: DiskSet) -> DiskSet {
        disks & self.layout.with_role(Role::Data)
    }

    fn geared(&self, disks: DiskSet) -> DiskSet {
        self.data(disks).iter().filter(|&disk| self.layout.replicated_rows(disk) > 0).collect()
    }

    pub fn commit(&self, disks: DiskSet) {
        let with_mirrors = self.data(disks).iter().flat_map(|disk| self.layout.with_mirrors(disk));
        let disks = with_mirrors.filter(|&disk| self.store.pending().count(disk) > 0).collect();
        self.amend(|book| book.add_commits(disks));
        self.dispatch();
    }

    pub fn write_back(&self, disks: DiskSet) {
        self.amend(|book| book.add_write_backs(self.data(disks)));
        self.dispatch();
    }

    /// Commits one block, and writes back the disks of its stripe.
    pub fn destage(&self, block: BlockId) {
        if !self.layout.holds(block) {
            return;
        }
        let Some(stripe) = self.layout.stripe(block) else { return };
        if self.store.pending().touches(block) {
            self.amend(|book| book.add_block(block));
        }
        self.write_back(stripe.disks());
    }

    pub fn offload(&self, disks: DiskSet) {
        self.amend(|book| book.add_offloads(self.geared(disks)));
        self.dispatch();
    }

    pub fn propagate(&self, disks: DiskSet) {
        self.amend(|book| book.add_propagations(self.store.with_stale_homes(self.geared(disks))));
        self.dispatch();
    }

    pub fn refresh(&self, disks: DiskSet) {
        let stale =
            self.geared(disks).iter().filter(|&disk| !self.store.gears().stale_replicas(disk).is_empty());
        self.amend(|book| book.add_refreshes(stale.collect()));
        self.dispatch();
    }

    pub fn rotate(&self, group: usize) {
        if self.layout.groups.get(group).is_some_and(|group| !group.shape.gears.is_empty()) {
            self.amend(|book| book.add_rotation(group));
            self.dispatch();
        }
    }

    /// Cancels what is unfinished for `disks`.
    pub fn hold(&self, disks: DiskSet) {
        self.amend(|book| book.hold(disks));
        self.dispatch();
    }

    /// Has discards of space that was never written dropped, which takes no I/O.
    pub fn tidy(&self) {
        self.amend(|book| book.add_tidying());
        self.stir();
    }
}
