//! The right to change a stripe, and the task that uses it to work through the orders.
//!
//! Whatever changes a base needs a [`Mutator`], and there is one at a time. It promises that:
//!
//! - the new bases of a stripe, parity included, are in one durable record before any of them goes home;
//! - parity covers only writes that are durable;
//! - no stream is in a stripe while it is changed.

mod clusters;
mod commit;
mod destage;
mod gears;
mod journal;
mod parity;
mod settle;

use std::cell::Cell;
use std::rc::Rc;

use super::base::Base;
use super::cache::Caches;
use super::disks::Disks;
use super::home::Homes;
use super::log::{Appender, Log};
use super::orders::Orders;
use super::read::Reads;
use super::store::Store;
use crate::format::Lane;
use crate::layout::Layout;
pub use journal::{Bytes, Item};

pub struct Updates {
    base: Rc<Base>,
    disks: Rc<Disks>,
    log: Rc<Log>,
    homes: Rc<Homes>,
    caches: Rc<Caches>,
    store: Rc<Store>,
    reads: Rc<Reads>,
    orders: Rc<Orders>,
    stuck_bytes: Cell<u64>,
}

/// The right to change bases. It is the journal's lock.
pub struct Mutator<'a> {
    base: &'a Base,
    layout: &'a Layout,
    disks: &'a Disks,
    log: &'a Log,
    homes: &'a Homes,
    caches: &'a Caches,
    store: &'a Store,
    reads: &'a Reads,
    orders: &'a Orders,
    appender: Appender<'a>,
}

impl Updates {
    #[expect(clippy::too_many_arguments, reason = "one for each part that it uses")]
    pub fn new(
        base: &Rc<Base>,
        disks: &Rc<Disks>,
        log: &Rc<Log>,
        homes: &Rc<Homes>,
        caches: &Rc<Caches>,
        store: &Rc<Store>,
        reads: &Rc<Reads>,
        orders: &Rc<Orders>,
    ) -> Rc<Self> {
        Rc::new(Self {
            base: base.clone(),
            disks: disks.clone(),
            log: log.clone(),
            homes: homes.clone(),
            caches: caches.clone(),
            store: store.clone(),
            reads: reads.clone(),
            orders: orders.clone(),
            stuck_bytes: Cell::new(0),
        })
    }

    pub async fn lock(&self) -> Mutator<'_> {
        Mutator {
            appender: self.log.lock(Lane::Journal).await,
            base: &self.base,
            layout: &self.base.layout,
            disks: &self.disks,
            log: &self.log,
            homes: &self.homes,
            caches: &self.caches,
            store: &self.store,
            reads: &self.reads,
            orders: &self.orders,
        }
    }

    /// The pending bytes that damage kept the last sweep from committing.
    pub fn stuck_bytes(&self) -> u64 {
        self.stuck_bytes.get()
    }
}
