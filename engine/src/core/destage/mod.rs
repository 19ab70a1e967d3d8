//! Taking logged writes home. It owns no state of its own, and works through the book of [`Orders`].
//!
//! A destage, from the order to the free room:
//!
//! 1. [`Destage::run`] sees the order, and begins a [`Sweep`] over what is pending for those disks.
//! 2. `sweep` takes a batch of blocks: in disk order, or in the order that `clusters` plans. `discards` deals with long
//!    discards, which need no parity.
//! 3. A `Mutator` commits the batch: it reads what the parity needs, and puts the stripes' new images in the journal. The
//!    writes are no longer pending. A long run goes home here and now, under an intent.
//! 4. `write_back` has a task for each disk, which writes its images home with their checksums, and flushes.
//! 5. The store lets go of those images, and with them of their records in the log.
//!
//! It promises that an image is let go only once it is durable at home.

mod clusters;
mod discards;
mod sweep;
mod write_back;

use std::rc::Rc;
use std::time::Duration;

use spindown_policies::{BLOCK_BYTES, DiskSet, WakeCause};

use super::base::{Base, END_ROW};
use super::home::Homes;
use super::io::Io;
use super::log::Log;
use super::members::Members;
use super::orders::Orders;
use super::power::Gates;
use super::read::Reads;
use super::store::Store;
use super::update::Updates;
use crate::Result;
use crate::layout::{Band, Layout};
use sweep::Sweep;

/// Images beyond one for each block of the log. Discards make images that take no room in it.
const EXTRA_IMAGES: u64 = 1 << 18;
/// After a batch that damage held up, so that a policy which orders the same again does not spin.
const PAUSE: Duration = Duration::from_millis(100);

pub struct Destage {
    base: Rc<Base>,
    layout: Rc<Layout>,
    members: Rc<Members>,
    io: Rc<Io>,
    power: Rc<Gates>,
    log: Rc<Log>,
    homes: Rc<Homes>,
    store: Rc<Store>,
    reads: Rc<Reads>,
    orders: Rc<Orders>,
    updates: Rc<Updates>,
}

impl Destage {
    #[expect(clippy::too_many_arguments, reason = "one for each part that it uses")]
    pub fn new(
        base: &Rc<Base>,
        members: &Rc<Members>,
        io: &Rc<Io>,
        power: &Rc<Gates>,
        log: &Rc<Log>,
        homes: &Rc<Homes>,
        store: &Rc<Store>,
        reads: &Rc<Reads>,
        orders: &Rc<Orders>,
        updates: &Rc<Updates>,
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
            reads: reads.clone(),
            orders: orders.clone(),
            updates: updates.clone(),
        })
    }

    fn has_batch(&self, has_sweep: bool) -> bool {
        let book = self.orders.book();
        let has_work = has_sweep
            || book.has_batch()
            || book.shifts().offload().iter().any(|disk| self.store.can_offload(disk));
        has_work && !self.must_leave_room(book.write_back(), book.writing()) && !self.is_ahead_of_write_back()
    }

    fn is_ahead_of_write_back(&self) -> bool {
        !self.orders.book().writing().is_empty() && self.store.images().is_crowded()
    }

    /// Whether a destage must pause, since parity that cannot go home yet would take the room that paced
    /// writes are counting on. It is to write back the `ordered` disks, and has begun with those `writing`.
    fn must_leave_room(&self, ordered: DiskSet, writing: DiskSet) -> bool {
        let is_waking = |disk| writing.contains(disk) || self.io.is_coming(disk);
        let awaits_wake = || ((ordered | writing) - self.io.awake()).iter().any(is_waking);
        let is_ahead = || self.store.images().total() as usize > 2 * self.paced_batch_blocks();
        self.base.setup().pace_writes && (awaits_wake() || !writing.is_empty() && is_ahead())
    }

    pub async fn run(self: Rc<Self>) {
        let mut sweep = None;
        loop {
            self.orders.wait_until(|_| self.has_batch(sweep.is_some())).await;
            self.orders.amend(|book| book.begin_batch());
            let outcome = self.destage_batch(&mut sweep).await;
            if matches!(outcome, Ok(true)) {
                self.base.exec.sleep(PAUSE).await;
            }
            self.orders.amend(|book| book.end_batch());
            self.orders.dispatch();
            if outcome.is_err() {
                return;
            }
        }
    }

    /// Does some of each kind of work that is ordered. Says whether damage kept any from being done.
    async fn destage_batch(&self, sweep: &mut Option<Sweep>) -> Result<bool> {
        let orders = &self.orders;
        let cause = orders.book().cause();
        let everything = Band { disks: self.base.info.data_disks(), rows: 0..END_ROW };
        if orders.amend(|book| book.take_tidy()) {
            self.drop_blank_discards(&everything);
        }
        if self.store.images().total() > self.layout.shape.log_bytes / BLOCK_BYTES + EXTRA_IMAGES {
            self.updates.lock_journal().await.write_all_back(WakeCause::LogFull).await?;
        }
        let awaited = orders.book().discards().to_vec();
        for band in awaited {
            self.commit_discards(&band, cause).await?;
            orders.amend(|book| book.end_discards(&band));
            orders.stir();
        }
        let blocks = orders.amend(|book| book.take_blocks());
        if !blocks.is_empty() {
            self.commit(blocks, cause).await?;
        }
        if sweep.is_none()
            && let Some(disks) = orders.amend(|book| book.begin_sweep())
        {
            self.drop_blank_discards(&everything);
            *sweep = Some(self.begin_sweep(disks));
        }
        if let Some(current) = sweep {
            let disks = orders.book().sweeping();
            if !self.continue_sweep(current, disks, cause).await? {
                self.log.unload_clusters();
                orders.amend(|book| book.end_sweep());
                *sweep = None;
            }
        }
        self.updates.shift_gears(cause).await
    }
}
