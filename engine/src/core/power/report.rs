//! What the policy and the user are shown of a member's work, power and wear.

use spindown_policies::{DiskId, DiskSet, DiskView, Power, Way, WayKind};

use super::{Gates, MOST_FAILURES};
use crate::DiskStatus;
use crate::core::io::State;

impl Gates {
    /// All of a view but what waits in the log and the gears.
    pub fn view(&self, disk: DiskId) -> DiskView {
        let mut view = self.io.view(disk);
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
        way.queue = disks.iter().map(|disk| self.io.queue(disk) as u32).max().unwrap_or(0);
        way.asleep = disks - self.io.awake();
        way.spared = disks & self.spared();
        way.wait = way.asleep.iter().map(|disk| self.wake_delay(disk)).max().unwrap_or_default();
        way
    }

    /// Fills in what the superblock does not say.
    pub fn report(&self, disk: DiskId, status: &mut DiskStatus) {
        self.io.report(disk, status);
        self.gate(disk, |gate| {
            status.spin_ups = gate.wear.spin_ups.total;
            status.unloads = gate.wear.unloads.total;
            status.max_spin_ups_24h = gate.wear.spin_ups.most_in_a_day;
            status.wakes = gate.wakes.iter().map(|(&cause, &count)| (cause, count)).collect();
        });
    }

    /// Why `disk` is spinning, if it is and need not be. `work` is what [`Demand::needs_awake`](super::Demand::needs_awake) keeps it up for.
    pub fn why_up(&self, disk: DiskId, work: Option<&str>) -> Option<String> {
        let (modes, limits, now) =
            (&self.base.info.model(disk).modes, self.base.limits(), self.base.wall_time());
        let State { power, idle_since, .. } = self.io.state(disk);
        let is_down =
            matches!(power, Power::Entering(mode) | Power::Asleep(mode) if modes[mode.0].stops_spindle());
        if is_down || self.members.has_failed(disk) || !modes.iter().any(|mode| mode.stops_spindle()) {
            return None;
        }
        let is_busy = self.io.queue(disk) > 0;
        Some(self.gate(disk, |gate| {
            let spin_down = gate
                .ladder
                .iter()
                .filter(|step| modes[step.mode.0].stops_spindle())
                .map(|step| step.idle)
                .min();
            match (work, spin_down) {
                _ if gate.failures >= MOST_FAILURES => "its power commands keep failing".to_owned(),
                _ if gate.wear.spin_ups.left(now, limits.spin_ups_per_day) == 0 => {
                    format!("it has had its {} spin-ups of the day", limits.spin_ups_per_day)
                }
                _ if gate.wear.unloads.left(now, limits.unloads_per_day) == 0 => {
                    format!("it has had its {} head unloads of the day", limits.unloads_per_day)
                }
                (Some(work), _) => work.to_owned(),
                (None, None) => "the policy wants it ready".to_owned(),
                (None, Some(_)) if is_busy => "it is serving requests".to_owned(),
                (None, Some(idle)) => {
                    let so_far = (self.base.now() - idle_since).as_secs();
                    format!("it has been idle for {so_far} s, and the policy waits for {} s", idle.as_secs())
                }
            }
        }))
    }
}
