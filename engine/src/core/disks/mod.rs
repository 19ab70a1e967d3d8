//! The members: their queues, their power and their superblocks.
//!
//! It owns every operation between its start and its end, each disk's gate and wear, and the record of
//! who is a member. It promises that:
//!
//! - no transfer reaches a disk that is not awake, and no disk sleeps with writes in its cache;
//! - no budget of spin-ups or unloads is overrun;
//! - a member that fails a write is dropped, or else the array halts, before the write's ticket ends.
//!   [`Disks::membership_settled`] then waits until the superblocks say so.

mod assemble;
mod device;
mod energy;
mod gate;
mod members;
mod reliance;
mod report;
mod stamp;
mod superblocks;
mod ticket;
mod transfer;
mod wear;

use std::rc::Rc;

use super::base::Base;
use crate::layout::Layout;
pub use assemble::{Assembly, Candidate, Member};
pub use gate::Demand;
pub use reliance::Reliance;
pub use superblocks::LogFacts;
pub use ticket::{Ticket, Why, all};

pub struct Disks {
    base: Rc<Base>,
    layout: Rc<Layout>,
    tickets: ticket::Tickets,
    devices: device::Devices,
    gates: gate::Gates,
    members: members::Members,
    superblocks: superblocks::Superblocks,
    reliances: Rc<reliance::Reliances>,
}

impl Disks {
    pub fn new(base: &Rc<Base>, assembly: Assembly) -> Rc<Self> {
        Rc::new(Self {
            base: base.clone(),
            layout: base.layout.clone(),
            tickets: ticket::Tickets::new(&base.exec),
            devices: device::Devices::new(base),
            gates: gate::Gates::new(base),
            members: members::Members::new(assembly),
            superblocks: superblocks::Superblocks::new(base),
            reliances: Rc::default(),
        })
    }
}
