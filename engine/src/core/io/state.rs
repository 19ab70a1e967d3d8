//! The power state that each device is in, and what it has done. Only its gate changes the first.

use std::sync::Arc;
use std::time::Duration;

use spindown_policies::{DiskId, DiskSet, DiskView, Joules, Power, Role, WakeCause};

use super::{Io, Ticket};
use crate::core::base::{Action, Op};
use crate::{Culprit, DiskStatus, EventKind, Smart};

/// A device as its gate sees it.
pub struct State {
    pub power: Power,
    /// I/O is held until the gate has woken the disk, for this reason.
    pub wanted: Option<WakeCause>,
    pub idle_since: Duration,
    /// It may have writes in its cache.
    pub is_dirty: bool,
}

/// What anyone may ask.
impl Io {
    pub fn awake(&self) -> DiskSet {
        self.awake.get()
    }

    /// Whether a wake of `disk` has been asked for, and has not ended.
    pub fn is_coming(&self, disk: DiskId) -> bool {
        self.device(disk, |device| device.wanted.is_some())
    }

    pub fn ask_to_wake(&self, disk: DiskId, cause: WakeCause) {
        let is_down =
            matches!(self.device(disk, |device| device.power), Power::Entering(_) | Power::Asleep(_));
        if is_down && !self.is_coming(disk) {
            self.device(disk, |device| {
                (device.wanted, device.culprit) = (Some(cause), self.base.culprit(cause))
            });
            self.stir_gate(disk);
        }
    }

    /// Holds the I/O of a disk that should be awake until a wake has made sure of it.
    pub(super) fn doubt_awake(&self, disk: DiskId, cause: WakeCause) {
        if !self.base.info.model(disk).modes.is_empty() {
            self.device(disk, |device| device.wanted = device.wanted.or(Some(cause)));
            self.stir_gate(disk);
        }
    }
}

/// For the gates.
impl Io {
    pub fn state(&self, disk: DiskId) -> State {
        self.device(disk, |device| State {
            power: device.power,
            wanted: device.wanted,
            idle_since: device.idle_since,
            is_dirty: device.is_dirty(),
        })
    }

    /// Has the gate look again at whether its disk should sleep.
    pub fn stir_gate(&self, disk: DiskId) {
        self.stirred[disk.index()].notify();
    }

    pub async fn next_stir(&self, disk: DiskId) {
        self.stirred[disk.index()].next().await;
    }

    /// The gate is stirred when `disk` next falls idle.
    pub fn watch(&self, disk: DiskId) {
        self.device(disk, |device| device.watched = true);
    }

    /// The request behind the wake that has been asked for.
    pub fn take_culprit(&self, disk: DiskId) -> Option<Culprit> {
        self.device(disk, |device| device.culprit.take())
    }

    pub fn power_name(&self, disk: DiskId) -> Arc<str> {
        self.device(disk, |device| device.energy.name().clone())
    }

    /// `disk` comes into that state, at a `cost`. If it is awake, what was held for it goes through.
    pub fn set_power(&self, disk: DiskId, power: Power, cost: Joules) {
        self.device(disk, |device| {
            if matches!(power, Power::Entering(_)) {
                assert!(device.queue() == 0 && !device.is_dirty(), "a disk sleeps idle and flushed");
            } else if power == Power::Awake {
                (device.wanted, device.idle_since) = (None, self.base.now());
            }
            device.power = power;
            device.energy.charge(cost);
        });
        let (others, this) = (self.awake() - DiskSet::only(disk), DiskSet::only(disk));
        self.awake.set(if power == Power::Awake { others | this } else { others });
        self.pump(disk);
    }

    /// Starts a power command, which passes the queues.
    pub fn command(&self, disk: DiskId, action: Action) -> Ticket<'_> {
        self.bypass(Op::new(disk, action, 0), self.bay(disk), WakeCause::Policy)
    }

    /// A flush that does not end the disk's idle time.
    pub async fn flush_for_rest(&self, disk: DiskId) -> bool {
        let served = || self.device(disk, |device| device.reads + device.writes);
        let (before, idle_since) = (served(), self.device(disk, |device| device.idle_since));
        let is_flushed = self.flush(DiskSet::only(disk), WakeCause::Policy.into()).await;
        if is_flushed && served() == before {
            self.device(disk, |device| device.idle_since = idle_since);
        }
        is_flushed
    }
}

/// For reports.
impl Io {
    /// From now on, reports every change of a member's power state, starting with the present ones.
    pub fn report_timeline(&self) {
        self.timeline.set(true);
        for disk in self.layout.all() {
            self.base.emit(disk, EventKind::Power(self.power_name(disk)));
        }
    }

    /// The device's share of a view.
    pub fn view(&self, disk: DiskId) -> DiskView {
        let mut view = DiskView::default();
        self.device(disk, |device| {
            view.power = device.power;
            view.queue = device.queue();
            view.idle_since = device.idle_since;
            view.busy = device.energy.busy(self.base.now());
            view.operations = device.reads + device.writes;
        });
        view
    }

    pub fn joules(&self, disk: DiskId) -> Joules {
        self.device(disk, |device| device.energy.joules(self.base.now()))
    }

    /// Fills in the device's energy and counts.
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
