//! The queues in front of each member, and what is done about an operation that fails.
//!
//! An operation is held while its disk is not awake. A short transfer is continued. A failed transfer
//! is tried once more, after a wake, since a disk that something else has put to sleep fails in the
//! same way as a bad one.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use spindown_policies::{DiskId, DiskInfo, DiskSet, Joules, Mechanics, Power, WakeCause};

use super::energy::Energy;
use super::ticket::Notes;
use super::{Disks, Ticket, Why};
use crate::core::base::{Action, Base, Fault, Notice, Op, Phase, Remark, Runs, Signal};
use crate::format::STAMP_OFFSET;
use crate::{Error, EventKind, Smart};

/// How much background work a disk is given at once: operations and bytes. It is less while requests
/// use the disk, so that they do not queue behind it.
const BACKGROUND_ALONE: (usize, usize) = (32, 4 << 20);
const BACKGROUND_SHARED: (usize, usize) = (4, 256 << 10);
const URGENT_OPERATIONS: usize = 64;
/// A run goes on across the checksum pages that lie between two zones.
const WIDEST_GAP_BYTES: u64 = 64 << 10;
/// After this many failed reads in a row, a write shows whether the whole device is dead.
const SUSPICIOUS_READS: u32 = 8;

/// What a device is given, while a copy of it is finished.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Admits {
    All,
    /// Nothing that changes what is copied.
    NoChanges,
    Nothing,
}

pub(super) struct Device {
    pub bay: usize,
    pub admits: Admits,
    /// While it is copied: the blocks of the device in which its successor may differ.
    pub uncopied: Option<Runs>,
    pub smart: Option<Smart>,
    pub power: Power,
    /// I/O is held until the gate has woken the disk, for this reason.
    pub wanted: Option<WakeCause>,
    /// The gate is to be told when the disk next falls idle.
    pub watched: bool,
    pub idle_since: Duration,
    pub energy: Energy,
    pub reads: u64,
    pub writes: u64,
    pub flushes: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub errors: u64,
    failed_reads: u32,
    /// Background first, then urgent.
    held: [VecDeque<Op>; 2],
    in_flight: [usize; 2],
    background_bytes: usize,
    /// Where the last transfer that was issued ends and, while that is in flight and has to seek, its ticket.
    last_issued: (u64, Option<u32>),
    rotates: bool,
    /// A flush is to follow its writes, and background reads would get in between.
    awaits_flush: bool,
    /// Counts finished writes that need a flush, and how many of them have had one.
    written: u64,
    flushed: u64,
}

impl Device {
    fn new(bay: usize, disk: &DiskInfo, now: Duration) -> Self {
        Self {
            bay,
            admits: Admits::All,
            uncopied: None,
            smart: None,
            power: Power::Awake,
            wanted: None,
            watched: false,
            idle_since: now,
            energy: Energy::new(&disk.model, now),
            reads: 0,
            writes: 0,
            flushes: 0,
            bytes_read: 0,
            bytes_written: 0,
            errors: 0,
            failed_reads: 0,
            held: Default::default(),
            in_flight: [0; 2],
            background_bytes: 0,
            last_issued: (0, None),
            rotates: matches!(disk.model.mechanics, Mechanics::Rotating { .. }),
            awaits_flush: false,
            // An earlier process may have left writes in the disk's cache.
            written: 1,
            flushed: 0,
        }
    }

    pub fn queue(&self) -> usize {
        self.in_flight[0] + self.in_flight[1] + self.held[0].len() + self.held[1].len()
    }

    pub fn is_serving(&self) -> bool {
        self.in_flight != [0; 2]
    }

    pub fn is_dirty(&self) -> bool {
        self.flushed < self.written
    }

    fn next_to_issue(&mut self) -> Option<Op> {
        if self.power != Power::Awake || self.wanted.is_some() || self.admits == Admits::Nothing {
            return None;
        }
        if self.in_flight[1] < URGENT_OPERATIONS
            && let Some(op) = self.take_held(1)
        {
            self.in_flight[1] += 1;
            return Some(op);
        }
        let (operations, bytes) = if self.in_flight[1] > 0 { BACKGROUND_SHARED } else { BACKGROUND_ALONE };
        if self.in_flight[0] >= operations || self.background_bytes >= bytes {
            return None;
        }
        if self.awaits_flush && self.held[0].iter().all(|op| matches!(op.action, Action::Read { .. })) {
            return None;
        }
        let op = self.take_held(0)?;
        self.in_flight[0] += 1;
        self.background_bytes += op.len();
        Some(op)
    }

    /// A disk serves first what it can reach soonest. Given a whole run while it seeks, it would begin in the middle, and
    /// hop back and forth from then on. So the rest of a run waits for its first transfer, unless a request reads it.
    fn must_follow(&self, op: &Op, is_urgent: bool) -> bool {
        let offset = match op.action {
            Action::Read { offset, .. } if !is_urgent => offset,
            Action::Write { offset, fua: false, .. } => offset,
            _ => return false,
        };
        self.rotates && self.last_issued.1.is_some() && self.goes_on_at(offset)
    }

    fn goes_on_at(&self, offset: u64) -> bool {
        offset.checked_sub(self.last_issued.0).is_some_and(|gap| gap <= WIDEST_GAP_BYTES)
    }

    fn note_issued(&mut self, op: &Op) {
        if let Action::Read { offset, .. } | Action::Write { offset, .. } = op.action {
            self.last_issued = (offset + op.len() as u64, (!self.goes_on_at(offset)).then_some(op.ticket));
        }
    }

    fn take_held(&mut self, queue: usize) -> Option<Op> {
        if self.must_follow(self.held[queue].front()?, queue == 1) {
            return None;
        }
        let held = &mut self.held[queue];
        if self.admits == Admits::All {
            return held.pop_front();
        }
        // Superblocks are not copied.
        let is_change = |op: &Op| matches!(op.action, Action::Write { offset, .. } if offset >= STAMP_OFFSET);
        held.remove(held.iter().position(|op| !is_change(op))?)
    }

    fn take_back(&mut self, op: &Op, notes: Notes, succeeded: bool) {
        self.in_flight[usize::from(notes.why.urgent)] -= 1;
        self.last_issued.1.take_if(|ticket| *ticket == op.ticket);
        if !notes.why.urgent {
            self.background_bytes -= op.len();
        }
        // A short transfer comes back more than once.
        let bytes = if op.done == op.len() { op.done as u64 } else { 0 };
        match op.action {
            _ if !succeeded => self.errors += 1,
            Action::Read { .. } => {
                self.reads += 1;
                self.bytes_read += bytes;
                self.failed_reads = 0;
            }
            Action::Write { fua, .. } => {
                self.writes += 1;
                self.bytes_written += bytes;
                self.written += u64::from(!fua);
            }
            _ => {
                self.flushes += 1;
                self.flushed = self.flushed.max(notes.covers);
            }
        }
    }
}

pub(super) struct Devices {
    each: RefCell<Vec<Device>>,
    awake: Cell<DiskSet>,
    /// A device has fallen idle.
    idle: Signal,

    /// Every change of a power state is an event.
    timeline: Cell<bool>,
}

impl Devices {
    pub fn new(base: &Base) -> Self {
        Self {
            each: RefCell::new(
                base.info
                    .disks
                    .iter()
                    .enumerate()
                    .map(|(bay, disk)| Device::new(bay, disk, base.now()))
                    .collect(),
            ),
            awake: Cell::new(base.layout.all()),
            idle: base.signal(),

            timeline: Cell::new(false),
        }
    }
}

impl Disks {
    /// The bay of the device that is the member now.
    pub fn bay(&self, disk: DiskId) -> usize {
        self.device(disk, |device| device.bay)
    }

    pub fn awake(&self) -> DiskSet {
        self.devices.awake.get()
    }

    /// The operations that are in flight on `disk`, or held for it.
    pub fn queue(&self, disk: DiskId) -> usize {
        self.device(disk, |device| device.queue())
    }

    /// From now on, reports every change of a member's power state, starting with the present ones.
    pub fn report_timeline(&self) {
        self.devices.timeline.set(true);
        for disk in self.layout.all() {
            self.base.emit(disk, EventKind::Power(self.power_name(disk)));
        }
    }

    pub(super) fn device<T>(&self, disk: DiskId, with: impl FnOnce(&mut Device) -> T) -> T {
        with(&mut self.devices.each.borrow_mut()[disk.index()])
    }

    pub(super) fn power_name(&self, disk: DiskId) -> Arc<str> {
        self.device(disk, |device| device.energy.name().clone())
    }

    pub(super) fn set_power(&self, disk: DiskId, power: Power, cost: Joules) {
        self.device(disk, |device| {
            if matches!(power, Power::Entering(_)) {
                assert!(device.queue() == 0 && !device.is_dirty(), "a disk sleeps idle and flushed");
            }
            device.power = power;
            device.energy.charge(cost);
        });
        let (others, this) = (self.awake() - DiskSet::only(disk), DiskSet::only(disk));
        self.devices.awake.set(if power == Power::Awake { others | this } else { others });
        self.pump(disk);
    }

    /// Starts a power command, which passes the queues.
    pub(super) fn command(&self, disk: DiskId, action: Action) -> Ticket<'_> {
        let (ticket, number) = self.tickets.book(WakeCause::Policy.into());
        if self.is_hung(self.bay(disk)) {
            self.tickets.resolve(number, None);
        } else {
            self.launch(Op::new(disk, action, number), self.bay(disk));
        }
        ticket
    }

    pub(super) fn enqueue(&self, op: Op, why: Why) {
        let disk = op.disk;
        // After a halt some writes have failed with no member dropped, so a later one might build on what is not there.
        let is_refused = matches!(op.action, Action::Write { .. }) || self.is_hung(self.bay(disk));
        let is_forbidden = self.base.settings.read_only && !matches!(op.action, Action::Read { .. });
        if self.has_failed(disk) || self.is_halted() && is_refused || is_forbidden {
            return self.tickets.resolve(op.ticket, None);
        }
        self.device(disk, |device| device.held[usize::from(why.urgent)].push_back(op));
        self.ask_to_wake(disk, why.cause);
        self.pump(disk);
    }

    /// Issues what the disk can take, and brings its power state up to date.
    fn pump(&self, disk: DiskId) {
        let now = self.base.now();
        let (changed, fell_idle) = self.device(disk, |device| {
            while let Some(op) = device.next_to_issue() {
                self.tickets.notes(op.ticket, |notes| notes.covers = device.written);
                device.note_issued(&op);
                self.launch(op, device.bay);
            }
            if device.admits == Admits::Nothing {
                self.devices.idle.notify();
            }
            let fell_idle = device.watched && device.queue() == 0;
            if fell_idle {
                device.watched = false;
            }
            (device.energy.set(now, device.power, device.is_serving()), fell_idle)
        });
        if changed && self.devices.timeline.get() {
            self.base.emit(disk, EventKind::Power(self.power_name(disk)));
        }
        if fell_idle {
            self.stir_gate(disk);
            self.devices.idle.notify();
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
            self.device(disk, |device| device.watched = true);
            self.devices.idle.next().await;
        }
    }

    /// Changes what `disk` is given. If that is nothing, the future waits until nothing is in flight on it.
    pub(super) fn admit(&self, disk: DiskId, admits: Admits) -> impl Future<Output = ()> {
        self.device(disk, |device| device.admits = admits);
        self.pump(disk);
        self.devices
            .idle
            .until(move || admits != Admits::Nothing || !self.device(disk, |device| device.is_serving()))
    }

    /// Forgets what is in flight on `disk`, and fails what is held for it.
    pub(super) fn abandon_all(&self, disk: DiskId) {
        self.device(disk, |device| {
            (device.in_flight, device.background_bytes, device.last_issued.1) = ([0; 2], 0, None)
        });
        self.abandon_held(disk);
    }

    /// Fails what is held for a member that has been dropped.
    pub(super) fn abandon_held(&self, disk: DiskId) {
        for op in self.device(disk, |device| std::mem::take(&mut device.held)).into_iter().flatten() {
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
                self.base
                    .remark(Remark::PowerCommandFailed { disk: self.name(disk), error: error.to_string() });
            }
            return self.tickets.resolve(ticket, result.is_ok().then_some(op));
        }
        let notes = self.tickets.notes(ticket, |notes| *notes);
        self.device(disk, |device| {
            device.take_back(&op, notes, result.is_ok());
            if let Some(uncopied) = &mut device.uncopied {
                super::succession::note_change(uncopied, &op);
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

    fn handle_fault(&self, op: Op, fault: Fault, notes: Notes) {
        let (disk, ticket) = (op.disk, op.ticket);
        match (fault, &op.action) {
            (Fault::Full, _)
                if self.base.settings.alone.contains(disk)
                    && self.fatal_losses(DiskSet::only(disk)).is_none() =>
            {
                self.drop_member(disk, "its filesystem is full".to_owned());
            }
            (Fault::Full, _) => self.halt(Error::NoSpace(self.name(disk))),
            (Fault::Gone(error), _) => self.drop_member(disk, format!("it is gone: {error}")),
            // A failed flush may have dropped what it was to write, so a second one proves nothing.
            (Fault::Medium(error), Action::Flush) => {
                self.drop_member(disk, format!("a flush failed: {error}"));
            }
            (Fault::Medium(_), _) if !notes.retried => {
                self.tickets.notes(ticket, |notes| notes.retried = true);
                self.doubt_awake(disk, notes.why.cause);
                return self.enqueue(op, notes.why);
            }
            (Fault::Medium(error), Action::Write { offset, .. }) => {
                self.drop_member(disk, format!("a write at offset {offset} failed: {error}"));
            }
            (Fault::Medium(error), _) => self.note_failed_read(disk, &error),
        }
        self.tickets.resolve(ticket, None);
    }

    fn note_failed_read(&self, disk: DiskId, error: &std::io::Error) {
        // Each read is tried twice. A dying disk must not flood the system's log.
        let failures = self.device(disk, |device| device.errors / 2);
        if failures.is_power_of_two() {
            self.base.remark(Remark::ReadFailed {
                disk: self.name(disk),
                error: error.to_string(),
                failures,
            });
        }
        self.device(disk, |device| device.failed_reads = (device.failed_reads + 1) % SUSPICIOUS_READS);
        if self.device(disk, |device| device.failed_reads) == 0 && self.base.phase() != Phase::Opening {
            self.base.notice(Notice::StampWanted(disk));
        }
    }
}
