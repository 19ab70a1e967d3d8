//! The right to change a stripe, and the task that uses it to work through the orders.
//!
//! Whatever changes a base needs a [`Mutator`] for its stripe. It promises that:
//!
//! - no two mutators have the same stripe, and one that waits for its disks keeps no other from the journal;
//! - the new bases of a stripe, parity included, are in one durable record;
//! - no home is overwritten before that record, unless an intent has named it or its digest says zeros;
//! - parity covers only writes that are durable.

mod clusters;
mod commit;
mod destage;
mod discard;
mod fill;
mod gears;
mod in_place;
mod journal;
mod overwrite;
mod parity;
mod reserve;
mod run;
mod terms;

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use spindown_policies::BlockId;

use super::base::{Base, Semaphore};
use super::cache::Caches;
use super::home::Homes;
use super::io::Io;
use super::log::{Appender, Log};
use super::members::Members;
use super::orders::Orders;
use super::power::Gates;
use super::read::Reads;
use super::store::Store;
use crate::format::Lane;
use crate::layout::{Band, Layout};
pub use journal::{Bytes, Item};
pub use overwrite::{MOST_PARITIES_IN_PLACE, Overwrite};
pub use reserve::Reservation;
use reserve::{Reservations, Stripes};

pub struct Updates {
    base: Rc<Base>,
    members: Rc<Members>,
    io: Rc<Io>,
    power: Rc<Gates>,
    log: Rc<Log>,
    homes: Rc<Homes>,
    caches: Rc<Caches>,
    store: Rc<Store>,
    reads: Rc<Reads>,
    orders: Rc<Orders>,
    reservations: Rc<Reservations>,
    /// A commit has it while it waits to begin its writes in place.
    next_in_place: Semaphore,
}

/// The right to change the bases of some stripes.
pub struct Mutator<'a> {
    base: &'a Base,
    layout: &'a Layout,
    members: &'a Members,
    io: &'a Io,
    power: &'a Gates,
    log: &'a Log,
    homes: &'a Homes,
    caches: &'a Caches,
    store: &'a Store,
    reads: &'a Reads,
    orders: &'a Orders,
    next_in_place: &'a Semaphore,
    /// The journal's lock while one of its calls has that, and where it has it for life.
    journal: RefCell<Weak<Appender<'a>>>,
    _journal_for_life: Option<Rc<Appender<'a>>>,
    stripes: Reservation,
}

impl Updates {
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
        reads: &Rc<Reads>,
        orders: &Rc<Orders>,
    ) -> Rc<Self> {
        Rc::new(Self {
            base: base.clone(),
            members: members.clone(),
            io: io.clone(),
            power: power.clone(),
            log: log.clone(),
            homes: homes.clone(),
            caches: caches.clone(),
            store: store.clone(),
            reads: reads.clone(),
            orders: orders.clone(),
            reservations: Reservations::new(base),
            next_in_place: Semaphore::new(&base.exec, 1),
        })
    }

    /// Every stripe, and the journal.
    pub async fn lock(&self) -> Mutator<'_> {
        self.mutator(self.reservations.take(Stripes::all()).await, true).await
    }

    /// The journal and no stripe. That is enough to settle streams, which have [reserved](Self::reserve) theirs.
    pub async fn lock_journal(&self) -> Mutator<'_> {
        self.mutator(self.reservations.take(Stripes::default()).await, true).await
    }

    pub async fn lock_band(&self, band: &Band) -> Mutator<'_> {
        self.lock_some(Stripes::of_band(&self.base.layout, band)).await
    }

    /// The stripes of `band`, for a stream.
    pub async fn reserve(&self, band: &Band) -> Reservation {
        self.reservations.take(Stripes::of_band(&self.base.layout, band)).await
    }

    /// Waits until somebody begins to wait for stripes.
    pub async fn next_contention(&self) {
        self.reservations.next_contention().await;
    }

    pub async fn lock_blocks(&self, blocks: &[BlockId]) -> Mutator<'_> {
        self.lock_some(Stripes::of_blocks(&self.base.layout, blocks)).await
    }

    /// Gears tie stripes to others far away, and whoever has the journal may have to propagate. So with gears there is
    /// one mutator at a time.
    async fn lock_some(&self, stripes: Stripes) -> Mutator<'_> {
        if self.base.layout.has_gears() {
            return self.lock().await;
        }
        self.mutator(self.reservations.take(stripes).await, false).await
    }

    /// Whoever needs both takes the stripes first.
    async fn mutator<'a>(&'a self, stripes: Reservation, has_journal: bool) -> Mutator<'a> {
        let journal = if has_journal { Some(Rc::new(self.log.lock(Lane::Journal).await)) } else { None };
        Mutator {
            journal: RefCell::new(journal.as_ref().map_or_else(Weak::new, Rc::downgrade)),
            _journal_for_life: journal,
            stripes,
            base: &self.base,
            layout: &self.base.layout,
            members: &self.members,
            io: &self.io,
            power: &self.power,
            log: &self.log,
            homes: &self.homes,
            caches: &self.caches,
            store: &self.store,
            reads: &self.reads,
            orders: &self.orders,
            next_in_place: &self.next_in_place,
        }
    }
}

impl<'a> Mutator<'a> {
    /// The journal's lock, which this mutator may have already.
    pub async fn hold_journal(&self) -> Rc<Appender<'a>> {
        let held = self.journal.borrow().upgrade();
        if let Some(journal) = held {
            return journal;
        }
        let journal = Rc::new(self.log.lock(Lane::Journal).await);
        self.journal.replace(Rc::downgrade(&journal));
        journal
    }
}
