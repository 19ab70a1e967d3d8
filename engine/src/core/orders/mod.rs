//! What has been ordered to move writes toward their homes, and the tasks that write images back.
//!
//! It owns the book of orders. The policy and the engine write to it; the destage task takes its work
//! from it. It promises that:
//!
//! - an image is let go only once it is durable at home;
//! - the policy cannot hold up work that the engine has [forced](Orders::forced);
//! - the policy hears when all ordered work has ended.

mod book;
mod give;
mod write_back;

use std::cell::{Cell, Ref, RefCell};
use std::rc::{Rc, Weak};
use std::time::Duration;

use spindown_policies::{DiskSet, Event, WakeCause};

use super::base::{Base, Notice, Signal};
use super::home::Homes;
use super::log::Log;
use super::members::Members;
use super::power::Gates;
use super::read::Reads;
use super::store::Store;
use crate::layout::{Band, Layout};
use book::Book;

pub struct Orders {
    me: Weak<Self>,
    base: Rc<Base>,
    layout: Rc<Layout>,
    members: Rc<Members>,
    power: Rc<Gates>,
    log: Rc<Log>,
    homes: Rc<Homes>,
    store: Rc<Store>,
    reads: Rc<Reads>,
    book: RefCell<Book>,
    /// Counts the records that have taken in writes.
    admitted: Cell<u64>,
    /// How many wait for images to go home.
    hastening: Cell<usize>,
    /// An order was given, or some work has finished.
    progress: Signal,
}

impl Orders {
    pub fn new(
        base: &Rc<Base>,
        members: &Rc<Members>,
        power: &Rc<Gates>,
        log: &Rc<Log>,
        homes: &Rc<Homes>,
        store: &Rc<Store>,
        reads: &Rc<Reads>,
    ) -> Rc<Self> {
        Rc::new_cyclic(|me| Self {
            me: me.clone(),
            base: base.clone(),
            layout: base.layout.clone(),
            members: members.clone(),
            power: power.clone(),
            log: log.clone(),
            homes: homes.clone(),
            store: store.clone(),
            reads: reads.clone(),
            book: RefCell::default(),
            admitted: Cell::new(0),
            hastening: Cell::new(0),
            progress: base.signal(),
        })
    }

    pub fn book(&self) -> Ref<'_, Book> {
        self.book.borrow()
    }

    /// Changes the book, by its own methods. What that makes possible starts at the next dispatch.
    pub fn amend<T>(&self, with: impl FnOnce(&mut Book) -> T) -> T {
        with(&mut self.book.borrow_mut())
    }

    pub fn is_destaging(&self) -> bool {
        self.book().is_busy()
    }

    pub fn admitted(&self) -> u64 {
        self.admitted.get()
    }

    /// A record has taken in new writes.
    pub fn note_admitted(&self) {
        self.admitted.update(|count| count + 1);
    }

    /// Starts what can be started and retires what is done. Call it after anything that bears on an order.
    pub fn dispatch(&self) {
        let mut book = self.book.borrow_mut();
        if self.members.is_halted() {
            book.cancel_all();
        }
        for disk in book.begin_write_backs(|disk| self.store.images().count(disk) > 0) {
            let orders = self.me.upgrade().expect("a part lives in an `Rc`");
            self.base.exec.spawn(orders.run_write_back(disk));
        }
        book.retire_offloads(|disk| self.store.can_offload(disk));
        let has_ended = book.note_whether_ended();
        drop(book);
        self.power.stir_held();
        if has_ended {
            self.power.stir_disturbed();
            self.base.post(Event::Destaged);
        }
        self.stir();
        self.base.notice(Notice::Progress);
        self.log.announce_space();
    }

    /// Has those who [wait](Orders::wait_until) look again.
    pub fn stir(&self) {
        self.progress.notify();
    }

    /// Waits until `holds`, which is checked after each dispatch.
    pub async fn wait_until(&self, holds: impl Fn(&Book) -> bool) {
        self.progress.until(|| holds(&self.book())).await;
    }

    /// Waits for the work that is ordered now. The policy may have ordered more by then.
    pub async fn wait_for_lull(&self) {
        let lulls = self.book().lulls();
        self.wait_until(|book| !book.is_busy() || book.lulls() != lulls).await;
    }

    /// Runs `work` as the engine's own, with `cause` for the wakes.
    pub async fn forced<T>(&self, cause: WakeCause, work: impl Future<Output = T>) -> T {
        self.amend(|book| book.force(cause));
        let outcome = work.await;
        self.amend(|book| book.unforce(cause));
        self.dispatch();
        outcome
    }

    /// Has `disks` written back with no delay, until that `is_enough` or the `deadline` has come.
    pub async fn hasten(&self, disks: DiskSet, is_enough: impl Fn() -> bool, deadline: Option<Duration>) {
        self.hastening.update(|count| count + 1);
        self.write_back(disks);
        self.base.exec.until(deadline, self.wait_until(|_| is_enough() || self.members.is_halted())).await;
        self.hastening.update(|count| count - 1);
    }

    /// Commits the discards that are pending in `band`, for a stream that is to take their place.
    pub async fn commit_discards(&self, band: &Band) {
        let work = async {
            self.amend(|book| book.add_discards(band.clone()));
            self.write_back(self.layout.with_parities(band.disks));
            self.wait_until(|book| !book.discards().contains(band)).await;
        };
        self.forced(WakeCause::Write, work).await;
    }

    /// Commits all that is now pending, and writes it back meanwhile.
    pub async fn commit_all(&self) {
        let disks: DiskSet = self.base.info.data_disks();
        self.commit(disks);
        self.write_back(disks);
        let sweep = self.book().last_ordered_sweep();
        self.wait_until(|book| book.has_swept(sweep)).await;
    }
}
