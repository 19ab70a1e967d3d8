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

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use super::base::{Base, Signal};
use super::disks::Disks;
use super::home::Homes;
use super::log::Log;
use super::orders::Orders;
use super::store::Store;
use super::update::Updates;
use crate::layout::Layout;
pub use claims::Turn;
pub use step::Step;

pub struct Streams {
    base: Rc<Base>,
    layout: Rc<Layout>,
    disks: Rc<Disks>,
    log: Rc<Log>,
    homes: Rc<Homes>,
    store: Rc<Store>,
    orders: Rc<Orders>,
    updates: Rc<Updates>,
    claims: RefCell<claims::Claims>,
    room: RefCell<room::Room>,
    /// Those that have yet to be settled, the oldest first.
    batches: RefCell<VecDeque<batch::Batch>>,
    /// Any of those three has changed.
    changed: Signal,
}

impl Streams {
    pub fn new(
        base: &Rc<Base>,
        disks: &Rc<Disks>,
        log: &Rc<Log>,
        homes: &Rc<Homes>,
        store: &Rc<Store>,
        orders: &Rc<Orders>,
        updates: &Rc<Updates>,
    ) -> Rc<Self> {
        Rc::new(Self {
            base: base.clone(),
            layout: base.layout.clone(),
            disks: disks.clone(),
            log: log.clone(),
            homes: homes.clone(),
            store: store.clone(),
            orders: orders.clone(),
            updates: updates.clone(),
            claims: RefCell::default(),
            room: RefCell::default(),
            batches: RefCell::default(),
            changed: base.signal(),
        })
    }

    /// Has those who wait look again.
    pub fn stir(&self) {
        self.changed.notify();
    }

    /// Waits until some bytes are claimed for a write.
    pub async fn wait_for_any(&self) {
        self.changed.until(|| self.has_claims(0..u64::MAX, Some(Turn::LAST))).await;
    }

    /// Streams have stopped, and all are settled. Their checksums go home, and their disks may sleep.
    pub fn wind_down(&self) {
        if self.disks.is_halted() {
            return;
        }
        self.room.borrow_mut().return_loans();
        self.orders.write_back(self.store.streaming());
        self.store.end_streaming();
        self.disks.stir_held();
    }
}
