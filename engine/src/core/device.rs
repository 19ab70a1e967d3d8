//! The queues in front of each member, and what is done about an operation that fails.
//!
//! An operation starts when it is submitted, not when it is awaited. It is held while its disk is not
//! awake. A short transfer is continued. A failed transfer is tried once more, after a wake, since a
//! disk that something else has put to sleep fails in the same way as a bad one.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::Future;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use smallvec::{SmallVec, smallvec};
use spindown_policies::{ArrayInfo, DiskId, DiskSet, Power, WakeCause};

use super::Core;
use super::block::Block;
use super::energy::Energy;
use super::exec::{Executor, Signal, TaskId};
use super::op::{Action, Fault, Op, Slice};
use crate::{Buffer, Error, EventKind};

/// How much background work a disk is given at once: operations and bytes. It is less while requests
/// use the disk, so that they do not queue behind it.
const BACKGROUND_ALONE: (usize, usize) = (32, 4 << 20);
const BACKGROUND_SHARED: (usize, usize) = (4, 256 << 10);
const URGENT_OPERATIONS: usize = 64;
/// After this many failed reads in a row, a write shows whether the whole device is dead.
const SUSPICIOUS_READS: u32 = 8;

/// Why an operation is done.
#[derive(Clone, Copy, Debug)]
pub(super) struct Why {
    pub cause: WakeCause,
    /// Something waits for it, so it goes before background work.
    pub urgent: bool,
}

impl Why {
    pub fn urgent(cause: WakeCause) -> Self {
        Self { cause, urgent: true }
    }
}

impl From<WakeCause> for Why {
    fn from(cause: WakeCause) -> Self {
        Self { cause, urgent: matches!(cause, WakeCause::Read | WakeCause::Write) }
    }
}

pub(super) struct Device {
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
    pub errors: u64,
    failed_reads: u32,
    /// Background first, then urgent.
    held: [VecDeque<Op>; 2],
    in_flight: [usize; 2],
    background_bytes: usize,
    /// Counts finished writes that need a flush, and how many of them have had one.
    written: u64,
    flushed: u64,
}

impl Device {
    pub fn queue(&self) -> usize {
        self.in_flight[0] + self.in_flight[1] + self.held[0].len() + self.held[1].len()
    }

    pub fn is_dirty(&self) -> bool {
        self.flushed < self.written
    }

    fn next_to_issue(&mut self) -> Option<Op> {
        if self.in_flight[1] < URGENT_OPERATIONS
            && let Some(op) = self.held[1].pop_front()
        {
            self.in_flight[1] += 1;
            return Some(op);
        }
        let (operations, bytes) = if self.in_flight[1] > 0 { BACKGROUND_SHARED } else { BACKGROUND_ALONE };
        if self.in_flight[0] >= operations || self.background_bytes >= bytes {
            return None;
        }
        let op = self.held[0].pop_front()?;
        self.in_flight[0] += 1;
        self.background_bytes += op.len();
        Some(op)
    }
}

struct Booking {
    why: Why,
    retried: bool,
    /// For a flush: the writes that it covers.
    covers: u64,
    waiter: Option<TaskId>,
    abandoned: bool,
    outcome: Option<Option<Op>>,
}

pub(super) struct Devices {
    pub each: RefCell<Vec<Device>>,
    pub awake: Cell<DiskSet>,
    /// A device has fallen idle.
    pub idle: Signal,
    bookings: RefCell<Vec<Booking>>,
    vacant: RefCell<Vec<u32>>,
    outbox: RefCell<Vec<Op>>,
}

impl Devices {
    pub fn new(exec: &Rc<Executor>, info: &ArrayInfo) -> Self {
        let each = info.disks.iter().map(|disk| Device {
            power: Power::Awake,
            wanted: None,
            watched: false,
            idle_since: Duration::ZERO,
            energy: Energy::new(&disk.model),
            reads: 0,
            writes: 0,
            flushes: 0,
            errors: 0,
            failed_reads: 0,
            held: Default::default(),
            in_flight: [0; 2],
            background_bytes: 0,
            // An earlier process may have left writes in the disk's cache.
            written: 1,
            flushed: 0,
        });
        Self {
            each: RefCell::new(each.collect()),
            awake: Cell::new((0..info.disks.len()).map(DiskId::new).collect()),
            idle: Signal::new(exec),
            bookings: RefCell::default(),
            vacant: RefCell::default(),
            outbox: RefCell::default(),
        }
    }

    fn book(&self, why: Why) -> u32 {
        let booking =
            Booking { why, retried: false, covers: 0, waiter: None, abandoned: false, outcome: None };
        let mut bookings = self.bookings.borrow_mut();
        if let Some(ticket) = self.vacant.borrow_mut().pop() {
            bookings[ticket as usize] = booking;
            return ticket;
        }
        bookings.push(booking);
        bookings.len() as u32 - 1
    }
}

/// An operation that has started. It gives the finished operation, or `None` if that failed.
pub(super) struct Ticket<'a> {
    core: &'a Core,
    number: Option<u32>,
}

impl Future for Ticket<'_> {
    type Output = Option<Op>;

    fn poll(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Option<Op>> {
        let (core, number) = (self.core, self.number.expect("a ticket is awaited once"));
        let booking = &mut core.devices.bookings.borrow_mut()[number as usize];
        let Some(outcome) = booking.outcome.take() else {
            booking.waiter = Some(core.exec.current());
            return Poll::Pending;
        };
        core.devices.vacant.borrow_mut().push(number);
        self.number = None;
        Poll::Ready(outcome)
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let Some(number) = self.number else { return };
        let booking = &mut self.core.devices.bookings.borrow_mut()[number as usize];
        booking.abandoned = true;
        if booking.outcome.take().is_some() {
            self.core.devices.vacant.borrow_mut().push(number);
        }
    }
}

impl Ticket<'_> {
    /// The bytes that a read brought.
    pub async fn bytes(self) -> Option<Buffer> {
        match self.await?.action {
            Action::Read { buffer, .. } => Some(buffer),
            _ => None,
        }
    }
}

/// Waits for all of `tickets`, and says whether they all succeeded.
pub(super) async fn all<'a>(tickets: impl IntoIterator<Item = Ticket<'a>>) -> bool {
    let (mut started, mut succeeded) = (SmallVec::<[_; 4]>::new(), true);
    tickets.into_iter().for_each(|ticket| started.push(ticket));
    for ticket in started {
        succeeded &= ticket.await.is_some();
    }
    succeeded
}

impl Core {
    /// Moves the operations that are ready for the devices to the end of `ops`.
    pub fn take_ops(&self, ops: &mut Vec<Op>) {
        ops.append(&mut self.devices.outbox.borrow_mut());
    }

    pub(super) fn device<T>(&self, disk: DiskId, with: impl FnOnce(&mut Device) -> T) -> T {
        with(&mut self.devices.each.borrow_mut()[disk.index()])
    }

    pub(super) fn power_name(&self, disk: DiskId) -> Arc<str> {
        self.device(disk, |device| device.energy.name().clone())
    }

    /// Starts a transfer or a flush. With `digests`, the finished operation has those of its blocks.
    pub(super) fn start(&self, disk: DiskId, action: Action, digests: bool, why: Why) -> Ticket<'_> {
        let ticket = self.devices.book(why);
        self.enqueue(Op { disk, action, done: 0, digests: digests.then(SmallVec::new), ticket }, why);
        Ticket { core: self, number: Some(ticket) }
    }

    pub(super) fn read_at(&self, disk: DiskId, offset: u64, len: usize, why: Why) -> Ticket<'_> {
        self.start(disk, Action::Read { offset, buffer: Buffer::scratch(len) }, false, why)
    }

    pub(super) fn write_at(
        &self,
        disk: DiskId,
        offset: u64,
        bytes: Slice,
        fua: bool,
        why: Why,
    ) -> Ticket<'_> {
        self.start(disk, Action::Write { offset, parts: smallvec![bytes], fua }, false, why)
    }

    /// Writes `blocks` one after another.
    pub(super) fn write_blocks<'b>(
        &self,
        disk: DiskId,
        offset: u64,
        blocks: impl Iterator<Item = &'b Block>,
        why: Why,
    ) -> Ticket<'_> {
        self.start(
            disk,
            Action::Write { offset, parts: blocks.map(Block::part).collect(), fua: false },
            false,
            why,
        )
    }

    /// Makes the finished writes of `disks` durable. A disk that has none is left alone.
    pub(super) async fn flush(&self, disks: DiskSet, why: Why) -> bool {
        let dirty = disks.iter().filter(|&disk| self.device(disk, |device| device.is_dirty()));
        all(dirty.map(|disk| self.start(disk, Action::Flush, false, why))).await
    }

    /// Starts a power command, which passes the queues. Only the gate may.
    pub(super) fn command(&self, disk: DiskId, action: Action) -> Ticket<'_> {
        let ticket = self.devices.book(WakeCause::Policy.into());
        self.devices.outbox.borrow_mut().push(Op { disk, action, done: 0, digests: None, ticket });
        Ticket { core: self, number: Some(ticket) }
    }

    fn enqueue(&self, op: Op, why: Why) {
        let disk = op.disk;
        if self.has_failed(disk) {
            return self.resolve(op.ticket, None);
        }
        self.device(disk, |device| device.held[usize::from(why.urgent)].push_back(op));
        self.ask_to_wake(disk, why.cause);
        self.pump(disk);
    }

    /// Issues what the disk can take, and brings its power state up to date.
    pub(super) fn pump(&self, disk: DiskId) {
        let now = self.now();
        let (changed, fell_idle) = self.device(disk, |device| {
            while device.power == Power::Awake
                && device.wanted.is_none()
                && let Some(op) = device.next_to_issue()
            {
                self.devices.bookings.borrow_mut()[op.ticket as usize].covers = device.written;
                self.devices.outbox.borrow_mut().push(op);
            }
            let changed = device.energy.set(now, device.power, device.in_flight != [0; 2]);
            (changed, device.queue() == 0 && std::mem::take(&mut device.watched))
        });
        if changed && self.timeline.get() {
            self.emit(disk, EventKind::Power(self.power_name(disk)));
        }
        if fell_idle {
            self.stir_gate(disk);
            self.devices.idle.notify();
        }
    }

    /// Waits until nothing is in flight on `disk`, or held for it.
    pub(super) async fn wait_for_idle(&self, disk: DiskId) {
        let is_idle = |device: &mut Device| {
            device.watched |= device.queue() > 0;
            device.queue() == 0
        };
        self.devices.idle.until(|| self.device(disk, is_idle)).await;
    }

    /// Fails what is held for a member that has been dropped.
    pub(super) fn abandon_held(&self, disk: DiskId) {
        for op in self.device(disk, |device| std::mem::take(&mut device.held)).into_iter().flatten() {
            self.resolve(op.ticket, None);
        }
        self.pump(disk);
    }

    fn resolve(&self, ticket: u32, outcome: Option<Op>) {
        let booking = &mut self.devices.bookings.borrow_mut()[ticket as usize];
        if booking.abandoned {
            return self.devices.vacant.borrow_mut().push(ticket);
        }
        booking.outcome = Some(outcome);
        booking.waiter.into_iter().for_each(|task| self.exec.wake(task));
    }

    /// Takes an operation back from the driver.
    pub fn complete(&self, op: Op, result: Result<(), Fault>) {
        let (disk, ticket) = (op.disk, op.ticket);
        if !matches!(op.action, Action::Read { .. } | Action::Write { .. } | Action::Flush) {
            if let Err(Fault::Medium(error) | Fault::Gone(error)) = &result {
                tracing::warn!(disk = self.name(disk), %error, "a power command failed");
            }
            return self.resolve(ticket, result.is_ok().then_some(op));
        }
        let Booking { why, covers, .. } = self.devices.bookings.borrow()[ticket as usize];
        self.device(disk, |device| {
            device.in_flight[usize::from(why.urgent)] -= 1;
            device.background_bytes -= if why.urgent { 0 } else { op.len() };
            device.idle_since = self.now();
            match (&result, &op.action) {
                (Err(_), _) => device.errors += 1,
                (Ok(()), Action::Read { .. }) => (device.reads, device.failed_reads) = (device.reads + 1, 0),
                (Ok(()), Action::Write { fua, .. }) => {
                    device.writes += 1;
                    device.written += u64::from(!fua);
                }
                (Ok(()), _) => {
                    (device.flushes, device.flushed) = (device.flushes + 1, device.flushed.max(covers))
                }
            }
        });
        match result {
            Ok(()) if op.done < op.len() => self.enqueue(op, why),
            Ok(()) => self.resolve(ticket, Some(op)),
            Err(fault) => self.handle_fault(op, fault, why),
        }
        self.pump(disk);
    }

    fn handle_fault(&self, op: Op, fault: Fault, why: Why) {
        let (disk, ticket) = (op.disk, op.ticket);
        let retried =
            std::mem::replace(&mut self.devices.bookings.borrow_mut()[ticket as usize].retried, true);
        match (fault, &op.action) {
            (Fault::Full, _) => self.halt(Error::NoSpace(self.name(disk))),
            (Fault::Gone(error), _) => self.drop_member(disk, format!("it is gone: {error}")),
            // A failed flush may have dropped what it was to write, so a second one proves nothing.
            (Fault::Medium(error), Action::Flush) => {
                self.drop_member(disk, format!("a flush failed: {error}"))
            }
            (Fault::Medium(_), _) if !retried => {
                self.doubt_awake(disk, why.cause);
                return self.enqueue(op, why);
            }
            (Fault::Medium(error), Action::Write { offset, .. }) => {
                self.drop_member(disk, format!("a write at offset {offset} failed: {error}"));
            }
            (Fault::Medium(error), _) => {
                // Each read is tried twice. A dying disk must not flood the system's log.
                let failures = self.device(disk, |device| device.errors / 2);
                if failures.is_power_of_two() {
                    tracing::warn!(disk = self.name(disk), %error, failures, "a read failed");
                }
                self.device(disk, |device| {
                    device.failed_reads = (device.failed_reads + 1) % SUSPICIOUS_READS
                });
                if self.device(disk, |device| device.failed_reads) == 0 && !self.is_opening() {
                    self.spawn(|core| async move { core.stamp(disk).await });
                }
            }
        }
        self.resolve(ticket, None);
    }
}
