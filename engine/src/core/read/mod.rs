//! Getting a block: from a cache, the log, its home, a replica or the rest of its stripe.
//!
//! It owns the room that reads take while they are in flight, and what is still to be prefetched. It
//! lists the valid ways and lets the policy choose. It promises that every byte it gives has passed its
//! checksum and was current at some moment of the call, and that damage which it meets is reported.

mod copies;
mod fetch;
mod load;
mod plan;
mod prefetch;
mod request;
mod straight;
mod warm;

use std::rc::Rc;

use super::base::{Base, Semaphore};
use super::cache::Caches;
use super::home::Homes;
use super::io::Io;
use super::log::Log;
use super::members::Members;
use super::power::Gates;
use super::store::Store;
use crate::layout::Layout;
pub use copies::Copies;
pub use fetch::{Fetched, How, Lost, Want};
pub use request::{LOOKUPS, Sink};

pub struct Reads {
    base: Rc<Base>,
    layout: Rc<Layout>,
    members: Rc<Members>,
    io: Rc<Io>,
    power: Rc<Gates>,
    log: Rc<Log>,
    homes: Rc<Homes>,
    caches: Rc<Caches>,
    store: Rc<Store>,
    room: Semaphore,
    prefetch: prefetch::Prefetch,
}

impl Reads {
    #[expect(clippy::too_many_arguments, reason = "one for each part that it uses")]
    pub fn new(
        base: &Rc<Base>,
        members: &Rc<Members>,
        io: &Rc<Io>,
        power: &Rc<Gates>,
        log: &Rc<Log>,
        homes: &Rc<Homes>,
        caches: &Rc<Caches>,
        store: &Rc<Store>,
    ) -> Rc<Self> {
        Rc::new(Self {
            base: base.clone(),
            layout: base.layout.clone(),
            members: members.clone(),
            io: io.clone(),
            power: power.clone(),
            log: log.clone(),
            homes: homes.clone(),
            caches: caches.clone(),
            store: store.clone(),
            room: Semaphore::new(&base.exec, request::MOST_BLOCKS_IN_FLIGHT),
            prefetch: prefetch::Prefetch::new(base),
        })
    }
}
