//! An operation's way through the queues. It is held while its disk is not awake, and a short transfer is continued.

use spindown_policies::{DiskId, DiskSet};

use super::{Admits, Io, Why};
use crate::EventKind;
use crate::core::base::{Action, Fault, Op, Remark};

impl Io {
    /// The operations that are in flight on `disk`, or held for it.
    pub fn queue(&self, disk: DiskId) -> usize {
        self.device(disk, |device| device.queue())
    }

    pub(super) fn enqueue(&self, op: Op, why: Why) {
        let disk = op.disk;
        // After a halt some writes have failed with no member dropped, so a later one might build on what is not there.
        let is_refused = matches!(op.action, Action::Write { .. }) || self.is_hung(self.bay(disk));
        let is_forbidden = self.base.settings.read_only && !matches!(op.action, Action::Read { .. });
        if self.members.has_failed(disk) || self.members.is_halted() && is_refused || is_forbidden {
            return self.tickets.resolve(op.ticket, None);
        }
        self.device(disk, |device| device.hold(op, why.urgent));
        self.ask_to_wake(disk, why.cause);
        self.pump(disk);
    }

    /// Issues what the disk can take, and brings its power state up to date.
    pub(super) fn pump(&self, disk: DiskId) {
        let now = self.base.now();
        let (changed, fell_idle) = self.device(disk, |device| {
            while let Some(op) = device.next_to_issue() {
                self.tickets.notes(op.ticket, |notes| notes.covers = device.written);
                device.note_issued(&op);
                self.launch(op, device.bay);
            }
            if device.admits == Admits::Nothing {
                self.idle.notify();
            }
            let fell_idle = device.watched && device.queue() == 0;
            if fell_idle {
                device.watched = false;
            }
            (device.energy.set(now, device.power, device.is_serving()), fell_idle)
        });
        if changed && self.timeline.get() {
            self.base.emit(disk, EventKind::Power(self.power_name(disk)));
        }
        if fell_idle {
            self.stir_gate(disk);
            self.idle.notify();
        }
    }

    /// Has background reads of `disks` wait behind their writes until the flush of those has ended, or no longer.
    pub fn await_flush(&self, disks: DiskSet, awaits: bool) {
        for disk in disks {
            self.device(disk, |device| device.awaits_flush = awaits);
            self.pump(disk);
        }
    }

    /// Waits until nothing is in flight on `disk`, or held for it.
    pub async fn wait_for_idle(&self, disk: DiskId) {
        while self.queue(disk) > 0 {
            self.watch(disk);
            self.idle.next().await;
        }
    }

    /// Forgets what is in flight on `disk`, and fails what is held for it.
    pub(super) fn abandon_all(&self, disk: DiskId) {
        self.device(disk, |device| device.forget_in_flight());
        self.abandon_held(disk);
    }

    /// Fails what is held for a member that has been dropped.
    pub(super) fn abandon_held(&self, disk: DiskId) {
        for op in self.device(disk, |device| device.take_all_held()) {
            self.tickets.resolve(op.ticket, None);
        }
        self.pump(disk);
    }

    /// Takes an operation back from the driver.
    pub fn complete(&self, op: Op, result: Result<(), Fault>) {
        let (disk, ticket) = (op.disk, op.ticket);
        if !self.land(&op) {
            return;
        } else if op.bay != self.bay(disk) {
            return self.tickets.resolve(ticket, result.is_ok().then_some(op));
        }
        if !matches!(op.action, Action::Read { .. } | Action::Write { .. } | Action::Flush) {
            if let Err(Fault::Medium(error) | Fault::Gone(error)) = &result {
                self.base.remark(Remark::PowerCommandFailed {
                    disk: self.members.name(disk),
                    error: error.to_string(),
                });
            }
            return self.tickets.resolve(ticket, result.is_ok().then_some(op));
        }
        let notes = self.tickets.notes(ticket, |notes| *notes);
        self.device(disk, |device| {
            device.take_back(&op, notes, result.is_ok());
            if let Some(uncopied) = &mut device.uncopied {
                super::successor::note_change(uncopied, &op, device.copied_from);
            }
            device.idle_since = self.base.now();
        });
        match result {
            Ok(()) if op.done < op.len() => self.enqueue(op, notes.why),
            Ok(()) => self.tickets.resolve(ticket, Some(op)),
            Err(fault) => self.handle_fault(op, fault, notes),
        }
        self.pump(disk);
    }
}
