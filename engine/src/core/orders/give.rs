//! Giving orders. Whatever part of one makes no sense for the array is left out.

use spindown_policies::{BlockId, DiskSet, Role};

use super::Orders;

impl Orders {
    pub(super) fn data(&self, disks: DiskSet) -> DiskSet {
        disks & self.layout.with_role(Role::Data)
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
