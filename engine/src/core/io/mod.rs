//! Operations on the members, from their start to their end.
//!
//! It owns each device's queues, deadline and counts, and the state that the device is in. It promises that:
//!
//! - no transfer reaches a disk that is not awake: it is held, and the disk's gate is told;
//! - an operation ends by its deadline, unless so many members are stuck that only waiting can help;
//! - a member that fails a write is dropped, or else the array halts, before the write's ticket ends.

mod annex;
mod deadline;
mod device;
mod energy;
mod faults;
mod queues;
mod state;
mod successor;
mod superblocks;
mod ticket;
mod transfer;

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use spindown_policies::{DiskId, DiskSet};

use super::base::{Base, Semaphore, Signal};
use super::members::Members;
use crate::layout::Layout;
pub use device::Admits;
use device::Device;
pub use state::State;
pub use successor::Successor;
pub use ticket::{Ticket, Why, all};

pub struct Io {
    me: Weak<Self>,
    base: Rc<Base>,
    layout: Rc<Layout>,
    members: Rc<Members>,
    tickets: ticket::Tickets,
    deadlines: deadline::Deadlines,
    devices: RefCell<Vec<Device>>,
    awake: Cell<DiskSet>,
    /// A device has fallen idle.
    idle: Signal,
    /// For each member: its gate should look again.
    stirred: Vec<Signal>,
    /// Every change of a power state is an event.
    timeline: Cell<bool>,
    /// A write to an annex takes one. Copying them to new flash takes all.
    annexes: Semaphore,
}

impl Io {
    pub fn new(base: &Rc<Base>, members: &Rc<Members>) -> Rc<Self> {
        let devices = base.info.disks.iter().enumerate().map(|(bay, disk)| {
            Device::new(bay, disk, base.layout.with_superblocks().contains(DiskId::new(bay)), base.now())
        });
        Rc::new_cyclic(|me| Self {
            me: me.clone(),
            annexes: Semaphore::new(&base.exec, annex::MOST_WRITES),
            base: base.clone(),
            layout: base.layout.clone(),
            members: members.clone(),
            tickets: ticket::Tickets::new(&base.exec),
            deadlines: deadline::Deadlines::new(base),
            devices: RefCell::new(devices.collect()),
            awake: Cell::new(base.layout.all()),
            idle: base.signal(),
            stirred: base.layout.all().iter().map(|_| base.signal()).collect(),
            timeline: Cell::new(false),
        })
    }

    fn device<T>(&self, disk: DiskId, with: impl FnOnce(&mut Device) -> T) -> T {
        with(&mut self.devices.borrow_mut()[disk.index()])
    }

    /// The bay of the device that is the member now.
    pub fn bay(&self, disk: DiskId) -> usize {
        self.device(disk, |device| device.bay)
    }

    /// Another device is in the bay of `disk`.
    pub fn renew(&self, disk: DiskId) {
        self.renew_bay(self.bay(disk));
        self.device(disk, |device| device.smart = None);
    }
}
