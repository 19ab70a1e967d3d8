//! What has been ordered to move writes toward their homes.
//!
//! It owns the book of orders. The policy and the engine write to it; the destage task takes its work
//! from it. It promises that:
//!
//! - the policy cannot hold up work that the engine has [forced](Orders::forced);
//! - the policy hears when all ordered work has ended.

mod book;
mod gears;
mod give;

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;
use std::time::Duration;

use spindown_policies::{DiskSet, Event, WakeCause};

use super::base::{Base, Notice, Signal};
use super::log::Log;
use super::members::Members;
use super::power::Gates;
use super::store::Store;
use crate::layout::{Band, Layout};
pub use book::Book;

pub struct Orders {
    base: Rc<Base>,
    layout: Rc<Layout>,
    members: Rc<Members>,
    power: Rc<Gates>,
    log: Rc<Log>,
    store: Rc<Store>,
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
        store: &Rc<Store>,
    ) -> Rc<Self> {
        Rc::new(Self {
            base: base.clone(),
            layout: base.layout.clone(),
            members: members.clone(),
            power: power.clone(),
            log: log.clone(),
            store: store.clone(),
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

    /// Whether somebody waits for images to go home.
    pub fn is_hastened(&self) -> bool {
        self.hastening.get() > 0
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
        let begun = book.begin_write_backs(|disk| self.store.images().count(disk) > 0);
        book.retire_offloads(|disk| self.store.can_offload(disk));
        let has_ended = book.note_whether_ended();
        drop(book);
        begun.iter().for_each(|disk| self.base.notice(Notice::WriteBack(disk)));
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
        self.base.deliver().await;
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
