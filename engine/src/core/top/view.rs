//! What a policy is shown.

use std::time::Duration;

use spindown_policies::{DiskId, DiskSet, DiskView, Joules, LogView, Role, View};

use super::Core;

impl View for Core {
    fn now(&self) -> Duration {
        self.host.since_origin(self.base.now())
    }

    fn local_time(&self) -> Duration {
        self.base.local_time()
    }

    fn disk(&self, disk: DiskId) -> DiskView {
        if !self.layout.all().contains(disk) {
            return DiskView::default();
        }
        let mut view = self.power.view(disk);
        self.host.rebase(disk, &mut view);
        if self.layout.role(disk) == Role::Data {
            let (pending, gears) = (self.store.pending(), self.store.gears());
            view.pending = self.layout.with_mirrors(disk).iter().map(|disk| pending.count(disk)).sum();
            view.committed = self.store.images().count(disk);
            view.stale_home = gears.stale_homes(disk).rows();
            view.stale_replica = gears.stale_replicas(disk).rows();
        }
        view
    }

    fn awake(&self) -> DiskSet {
        self.io.awake() - self.members.failed()
    }

    fn unhealthy(&self) -> DiskSet {
        self.layout.all() - self.members.healthy()
    }

    fn log(&self) -> LogView {
        let mut view = self.store.log_view();
        if self.layout.has_gears() {
            view.stale_fill = self.store.stale_homes_fill();
        }
        view
    }

    fn destaging(&self) -> bool {
        self.orders.is_destaging()
    }

    fn prefetch_backlog_bytes(&self) -> u64 {
        self.reads.prefetch_backlog_bytes()
    }

    fn in_flash(&self, offset: u64) -> bool {
        let is_there = |block| self.caches.flash_has(block) || self.caches.flash_expects(block);
        offset < self.layout.capacity() && is_there(self.layout.locate(offset).0)
    }

    fn gear_disks(&self, group: usize, gear: usize) -> DiskSet {
        self.layout.groups.get(group).map_or(DiskSet::EMPTY, |group| group.gear_disks(gear))
    }

    fn joules(&self, disk: DiskId) -> Joules {
        if self.layout.all().contains(disk) { self.io.joules(disk) } else { Joules(0.0) }
    }
}
