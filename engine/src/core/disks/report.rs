//! What the policy and the user are shown of a member's work, power and wear.

use spindown_policies::{DiskId, DiskSet, DiskView, Joules, Role, Way, WayKind};

use super::Disks;
use crate::{DiskStatus, Smart};

impl Disks {
    /// All of a view but what waits in the log and the gears.
    pub fn view(&self, disk: DiskId) -> DiskView {
        let mut view = DiskView::default();
        self.device(disk, |device| {
            view.power = device.power;
            view.queue = device.queue();
            view.idle_since = device.idle_since;
            view.busy = device.energy.busy(self.base.now());
            view.operations = device.reads + device.writes;
        });
        let (limits, now) = (self.base.limits(), self.base.wall_time());
        self.gate(disk, |gate| {
            view.spin_ups_left = gate.wear.spin_ups.left(now, limits.spin_ups_per_day);
            view.spin_ups = gate.wear.lifetime_spin_ups();
            view.unloads_left = gate.wear.unloads.left(now, limits.unloads_per_day);
        });
        view
    }

    /// A way that needs `disks`, as they are now.
    pub fn way(&self, kind: WayKind, disks: DiskSet) -> Way {
        let mut way = Way::default();
        (way.kind, way.disks) = (kind, disks);
        way.queue = disks.iter().map(|disk| self.queue(disk) as u32).max().unwrap_or(0);
        way.asleep = disks - self.awake();
        way.spared = disks & self.spared();
        way.wait = way.asleep.iter().map(|disk| self.wake_delay(disk)).max().unwrap_or_default();
        way
    }

    pub fn joules(&self, disk: DiskId) -> Joules {
        self.device(disk, |device| device.energy.joules(self.base.now()))
    }

    /// Fills in what the superblock does not say.
    pub fn report(&self, disk: DiskId, status: &mut DiskStatus) {
        self.device(disk, |device| {
            status.power = device.energy.name().to_string();
            status.joules = device.energy.joules(self.base.now());
            if self.layout.role(disk) == Role::Data {
                let (model, now) = (self.base.info.model(disk), self.base.now());
                let at_work =
                    (model.active_watts.0 - model.idle_watts.0) * device.energy.busy(now).as_secs_f64();
                status.always_on_joules =
                    at_work + model.idle_watts.0 * (now - self.base.settings.opened).as_secs_f64();
            }
            status.reads = device.reads;
            status.writes = device.writes;
            status.flushes = device.flushes;
            status.bytes_read = device.bytes_read;
            status.bytes_written = device.bytes_written;
            status.errors = device.errors;
            status.smart = device.smart;
        });
        self.gate(disk, |gate| {
            status.spin_ups = gate.wear.spin_ups.total;
            status.unloads = gate.wear.unloads.total;
            status.max_spin_ups_24h = gate.wear.spin_ups.most_in_a_day;
            status.wakes = gate.wakes.iter().map(|(&cause, &count)| (cause, count)).collect();
        });
    }

    /// Keeps what the drive in `bay` has said of its health, if that is a member.
    pub fn note_smart(&self, bay: usize, smart: Smart) {
        self.device(DiskId::new(bay % self.layout.member_count()), |device| {
            if device.bay == bay {
                device.smart = Some(smart);
            }
        });
    }

    /// Leaves the work of opening out of the counts.
    pub fn restart_counts(&self) {
        for disk in self.layout.all() {
            self.device(disk, |device| {
                (device.reads, device.writes, device.flushes) = (0, 0, 0);
                (device.bytes_read, device.bytes_written) = (0, 0);
            });
        }
    }
}
