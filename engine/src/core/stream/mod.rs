//! Streams: large writes that skip the log.
//!
//! A stream is answered once its bytes lie on its disks, where they harm nothing: at homes that are blank, or in spare
//! slots. No read sees them yet. They are *settled* in batches: parity and live homes are overwritten under an intent,
//! and the journal gets the new bases. Only then is a stream durable.
//!
//! It owns the claims on the volume, the batches, and the memory and slots that those take. It promises that:
//!
//! - a crash leaves each stripe in its old version, or with what makes it whole in its new one;
//! - a range is claimed from before a stream is answered until reads see it;
//! - a batch is settled as soon as anything waits for it.

mod batch;
mod claims;
mod deal;
mod room;
mod route;
mod step;

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use super::base::{Base, Semaphore, Signal};
use super::destage::Destage;
use super::home::Homes;
use super::io::Io;
use super::log::Log;
use super::members::Members;
use super::orders::Orders;
use super::power::Gates;
use super::store::Store;
use super::update::Updates;
use crate::layout::Layout;
pub use claims::Turn;
pub use step::Step;

pub struct Streams {
    base: Rc<Base>,
    layout: Rc<Layout>,
    members: Rc<Members>,
    io: Rc<Io>,
    power: Rc<Gates>,
    log: Rc<Log>,
    homes: Rc<Homes>,
    store: Rc<Store>,
    orders: Rc<Orders>,
    updates: Rc<Updates>,
    destage: Rc<Destage>,
    claims: RefCell<claims::Claims>,
    room: RefCell<room::Room>,
    /// Those that have yet to be settled, the oldest first.
    batches: RefCell<VecDeque<batch::Batch>>,
    /// Any of those three has changed.
    changed: Signal,
    /// Steps take slots in their order, or a short one would leave a hole in its batch.
    next_for_slots: Semaphore,
    last_settled: Cell<Duration>,
}

impl Streams {
    #[expect(clippy::too_many_arguments, reason = "one for each part that it uses")]
    pub fn new(
        base: &Rc<Base>,
        members: &Rc<Members>,
        io: &Rc<Io>,
        power: &Rc<Gates>,
        log: &Rc<Log>,
        homes: &Rc<Homes>,
        store: &Rc<Store>,
        orders: &Rc<Orders>,
        updates: &Rc<Updates>,
        destage: &Rc<Destage>,
    ) -> Rc<Self> {
        Rc::new(Self {
            base: base.clone(),
            layout: base.layout.clone(),
            members: members.clone(),
            io: io.clone(),
            power: power.clone(),
            log: log.clone(),
            homes: homes.clone(),
            store: store.clone(),
            orders: orders.clone(),
            updates: updates.clone(),
            destage: destage.clone(),
            claims: RefCell::default(),
            room: RefCell::default(),
            batches: RefCell::default(),
            changed: base.signal(),
            next_for_slots: Semaphore::new(&base.exec, 1),
            last_settled: Cell::default(),
        })
    }

    /// Has those who wait look again.
    pub fn stir(&self) {
        self.changed.notify();
    }

    /// When the last batch was settled.
    pub fn last_settled(&self) -> Duration {
        self.last_settled.get()
    }

    /// Waits until some bytes are claimed for a write.
    pub async fn wait_for_any(&self) {
        self.changed.until(|| self.has_claims(0..u64::MAX, Some(Turn::LAST))).await;
    }

    /// Streams have stopped, and all are settled. Their checksums go home, and their disks may sleep.
    pub fn wind_down(&self) {
        if self.members.is_halted() {
            return;
        }
        self.room.borrow_mut().return_loans();
        self.orders.write_back(self.store.streaming());
        self.store.end_streaming();
        self.power.stir_held();
    }
}
