//! The right to change a stripe, and the ways of doing so.
//!
//! Whatever changes a base needs a [`Mutator`] for its stripe. It promises that:
//!
//! - no two mutators have the same stripe, and one that waits for its disks keeps no other from the journal;
//! - the new bases of a stripe, parity included, are in one durable record;
//! - no home is overwritten before that record, unless an intent has named it or its digest says zeros;
//! - parity covers only writes that are durable.

mod commit;
mod fill;
mod fold;
mod gears;
mod in_place;
mod journal;
mod overwrite;
mod parity;
mod reserve;
mod run;
mod terms;

use std::cell::RefCell;
use std::ops::Deref;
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
    layout: Rc<Layout>,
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

/// The right to write to the journal, but for the bases of stripes.
pub struct Journal<'a> {
    part: &'a Updates,
    /// The journal's lock while one of its calls has that, and where it has it for life.
    appender: RefCell<Weak<Appender<'a>>>,
    _appender_for_life: Option<Rc<Appender<'a>>>,
}

/// The right to change the bases of some stripes.
pub struct Mutator<'a> {
    journal: Journal<'a>,
    stripes: Reservation,
}

impl Deref for Journal<'_> {
    type Target = Updates;

    fn deref(&self) -> &Updates {
        self.part
    }
}

impl<'a> Deref for Mutator<'a> {
    type Target = Journal<'a>;

    fn deref(&self) -> &Journal<'a> {
        &self.journal
    }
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
            layout: base.layout.clone(),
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
        let stripes = self.reservations.take(Stripes::all()).await;
        Mutator { journal: self.lock_journal().await, stripes }
    }

    /// Whoever needs stripes too takes those first.
    pub async fn lock_journal(&self) -> Journal<'_> {
        let appender = Rc::new(self.log.lock(Lane::Journal).await);
        Journal {
            part: self,
            appender: RefCell::new(Rc::downgrade(&appender)),
            _appender_for_life: Some(appender),
        }
    }

    pub async fn lock_band(&self, band: &Band) -> Mutator<'_> {
        self.lock_some(Stripes::of_band(&self.layout, band)).await
    }

    /// The stripes of `band`, for a stream.
    pub async fn reserve(&self, band: &Band) -> Reservation {
        self.reservations.take(Stripes::of_band(&self.layout, band)).await
    }

    /// Waits until somebody begins to wait for stripes.
    pub async fn next_contention(&self) {
        self.reservations.next_contention().await;
    }

    pub async fn lock_blocks(&self, blocks: &[BlockId]) -> Mutator<'_> {
        self.lock_some(Stripes::of_blocks(&self.layout, blocks)).await
    }

    async fn lock_some(&self, stripes: Stripes) -> Mutator<'_> {
        if !self.allows_several() {
            return self.lock().await;
        }
        let journal = Journal { part: self, appender: RefCell::default(), _appender_for_life: None };
        Mutator { journal, stripes: self.reservations.take(stripes).await }
    }
}

impl<'a> Journal<'a> {
    /// The journal's lock, which this may have already.
    pub async fn hold_journal(&self) -> Rc<Appender<'a>> {
        let held = self.appender.borrow().upgrade();
        if let Some(appender) = held {
            return appender;
        }
        let appender = Rc::new(self.part.log.lock(Lane::Journal).await);
        self.appender.replace(Rc::downgrade(&appender));
        appender
    }
}
