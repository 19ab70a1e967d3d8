//! Giving up on a device that does not answer.
//!
//! No driver can take an operation back from a device, so the core only stops waiting. The operation keeps its
//! memory, and is ignored if it ever ends. By then its member has been dropped or the array has halted, so a
//! write that lands late harms nothing.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use spindown_policies::{DiskId, DiskSet};

use super::Io;
use crate::EventKind;
use crate::core::base::{Action, Base, Op, Phase, Remark, Signal};

/// If the whole process stood still, its operations have ended meanwhile. This lets them be heard of.
const GRACE: Duration = Duration::from_secs(1);

/// An operation that a driver has.
#[derive(Clone, Copy)]
pub(super) struct Flight {
    disk: DiskId,
    bay: usize,
    started: Duration,
    /// For a power command, how long the model says that it takes.
    expected: Option<Duration>,
}

impl Flight {
    /// A drive may well take twice as long to spin up as its model does.
    fn due(&self, deadline: Duration) -> Duration {
        let allowed = self.expected.map_or(deadline, |time| deadline.saturating_add(time).saturating_mul(2));
        self.started.saturating_add(allowed)
    }
}

#[derive(Clone, Copy, Default)]
struct Bay {
    era: u32,
    /// The operations of the era before that have not come back.
    late: usize,
}

pub(super) struct Deadlines {
    /// Zero is for ever.
    limit: Cell<Duration>,
    bays: RefCell<Vec<Bay>>,
    outbox: RefCell<Vec<Op>>,
    /// The watchdog has no timer.
    is_idle: Cell<bool>,
    /// Those that are overdue, and are waited for all the same.
    awaited: Cell<DiskSet>,
    stirred: Signal,
    /// An operation of a closed array has ended.
    landed: Signal,
}

impl Deadlines {
    pub fn new(base: &Base) -> Self {
        Self {
            limit: Cell::new(base.settings.deadline),
            bays: RefCell::new(vec![Bay::default(); 2 * base.layout.member_count()]),
            outbox: RefCell::default(),
            is_idle: Cell::new(false),
            awaited: Cell::default(),
            stirred: base.signal(),
            landed: base.signal(),
        }
    }
}

impl Io {
    /// Moves the operations that are ready for the devices to the end of `ops`.
    pub fn take_ops(&self, ops: &mut Vec<Op>) {
        ops.append(&mut self.deadlines.outbox.borrow_mut());
    }

    pub fn set_deadline(&self, limit: Duration) {
        self.deadlines.limit.set(limit);
        self.deadlines.stirred.notify();
    }

    /// Whether the device in `bay` still has operations that the core has given up on. It gets no others.
    pub fn is_hung(&self, bay: usize) -> bool {
        self.deadlines.bays.borrow()[bay].late > 0
    }

    /// Whether the array waits for members that are past their deadline.
    pub fn is_stalled(&self) -> bool {
        !(self.deadlines.awaited.get() - self.members.failed()).is_empty()
    }

    /// Another device is now in `bay`.
    pub(super) fn renew_bay(&self, bay: usize) {
        let bay = &mut self.deadlines.bays.borrow_mut()[bay];
        *bay = Bay { era: bay.era.wrapping_add(1), late: 0 };
    }

    /// Gives `op` to the driver.
    pub(super) fn launch(&self, mut op: Op, bay: usize) {
        (op.bay, op.era) = (bay, self.deadlines.bays.borrow()[bay].era);
        let expected = match op.action {
            Action::Read { .. } | Action::Write { .. } | Action::Flush => None,
            ref power => Some(power.delay(&self.base.info.model(op.disk).modes)),
        };
        let flight = Flight { disk: op.disk, bay, started: self.base.now(), expected };
        self.tickets.notes(op.ticket, |notes| notes.flight = Some(flight));
        self.deadlines.outbox.borrow_mut().push(op);
        if self.deadlines.is_idle.take() {
            self.deadlines.stirred.notify();
        }
    }

    /// Takes `op` back from the driver, and says whether anything still waits for it.
    pub(super) fn land(&self, op: &Op) -> bool {
        let bay = &mut self.deadlines.bays.borrow_mut()[op.bay];
        if op.era != bay.era {
            if op.era.wrapping_add(1) == bay.era {
                bay.late = bay.late.saturating_sub(1);
            }
            return false;
        }
        self.tickets.notes(op.ticket, |notes| notes.flight = None);
        self.deadlines.awaited.update(|awaited| awaited - DiskSet::only(op.disk));
        if self.base.is_closed() {
            self.deadlines.landed.notify();
        }
        true
    }

    /// Waits until no driver of a closed array has an operation that is still expected to end.
    pub async fn wait_for_drivers(&self) {
        self.deadlines.landed.until(|| self.tickets.flights().is_empty()).await;
    }

    pub async fn run_watchdog(self: Rc<Self>) {
        let deadlines = &self.deadlines;
        loop {
            let (limit, now) = (deadlines.limit.get(), self.base.now());
            let first_due = self.tickets.flights().iter().map(|(_, flight)| flight.due(limit)).min();
            match first_due {
                _ if limit.is_zero() => deadlines.stirred.next().await,
                None => {
                    deadlines.is_idle.set(true);
                    deadlines.stirred.next().await;
                }
                // What is launched meanwhile is due no sooner than a whole limit from now.
                Some(due) if due > now => {
                    self.base
                        .exec
                        .until(Some(due.min(now.saturating_add(limit))), deadlines.stirred.next())
                        .await;
                }
                Some(_) => {
                    let stalled_before = self.stalled_together(limit, now);
                    self.base.exec.sleep(GRACE.min(limit / 4)).await;
                    let stalled = self.stalled_together(limit, now);
                    if !(stalled - deadlines.awaited.replace(stalled)).is_empty() {
                        let disks =
                            Vec::from_iter(stalled.iter().map(|disk| self.members.name(disk))).join(", ");
                        self.base.emit(DiskId::new(0), EventKind::Stalled(disks.clone()));
                        self.base.remark(Remark::Stalled { disks });
                    }
                    if stalled.is_empty() {
                        // Members come back from a common stall one by one, and the last is not to blame.
                        self.start_afresh(stalled_before);
                        self.give_up_overdue(limit, now);
                    }
                }
            }
        }
    }

    /// The members that were about due at `time`, if the array cannot do without them. To give them up would halt it, and
    /// they may be retrying a sector, or have a common cause such as a frozen filesystem or a controller's reset.
    fn stalled_together(&self, limit: Duration, time: Duration) -> DiskSet {
        let flights = self.tickets.flights().into_iter().map(|(_, flight)| flight);
        let stuck = flights
            .filter(|flight| flight.due(limit) <= time + limit / 2 && flight.bay == self.bay(flight.disk));
        let stuck = stuck.map(|flight| flight.disk).collect::<DiskSet>() - self.members.failed();
        let may_wait = self.base.phase() == Phase::Open && !self.members.is_halted();
        if may_wait && !stuck.is_empty() && self.members.fatal_losses(stuck).is_some() {
            stuck
        } else {
            DiskSet::EMPTY
        }
    }

    /// Gives the operations of `disks` a whole deadline from now.
    fn start_afresh(&self, disks: DiskSet) {
        for (number, flight) in self.tickets.flights() {
            if disks.contains(flight.disk) {
                let flight = Flight { started: self.base.now(), ..flight };
                self.tickets.notes(number, |notes| notes.flight = Some(flight));
            }
        }
    }

    fn give_up_overdue(&self, limit: Duration, time: Duration) {
        for (_, flight) in self.tickets.flights() {
            if flight.due(limit) <= time && !self.is_hung(flight.bay) {
                self.give_up(&flight, limit);
            }
        }
    }

    fn give_up(&self, &Flight { disk, bay, expected, .. }: &Flight, limit: Duration) {
        let mut numbers = self.tickets.flights();
        numbers.retain(|(_, flight)| flight.bay == bay);
        self.renew_bay(bay);
        self.deadlines.bays.borrow_mut()[bay].late = numbers.len();
        if bay == self.bay(disk) {
            let reason = match expected {
                None => format!("it did not answer within {limit:?}"),
                Some(_) => "it did not answer a power command".to_owned(),
            };
            self.fail(disk, reason);
            self.abandon_all(disk);
        }
        for (number, _) in numbers {
            self.tickets.notes(number, |notes| notes.flight = None);
            self.tickets.resolve(number, None);
        }
        self.deadlines.landed.notify();
    }
}
