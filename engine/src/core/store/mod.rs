//! Where each version of a block lies.
//!
//! It owns six indexes: the pending writes, the images, the stale homes and replicas of the gears, the
//! stripes that are being overwritten, what members that are away have missed, and the blocks that are lost.
//! It does no I/O. Later parts may read the indexes, but change them only
//! through the steps here. It promises that:
//!
//! - whatever an index names is held in the log;
//! - a record changes the indexes in the same way when it is written as when it is replayed;
//! - an intent holds what recovery would need to make its stripes whole.

mod apply;
mod blank;
mod gears;
mod images;
mod intent;
mod lost;
mod missed;
mod pending;
mod remains;
mod row_map;

use std::cell::{Cell, Ref, RefCell};
use std::ops::Range;
use std::rc::Rc;

use spindown_policies::{BlockId, DiskId, DiskSet, LogView};

use super::base::{Base, Block, Signal};
use super::cache::Caches;
use super::home::{HomeLock, Homes};
use super::log::{Appender, Log};
use super::members::Members;
use crate::format::{FLASH_LINE_BLOCKS, ROWS_PER_PAGE};
use crate::layout::{Band, Layout};
use gears::Gears;
use images::Images;
pub use images::{BATCH_IMAGES, Image, Stored};
pub use pending::{Pending, Piece};

pub struct Store {
    base: Rc<Base>,
    layout: Rc<Layout>,
    members: Rc<Members>,
    log: Rc<Log>,
    homes: Rc<Homes>,
    caches: Rc<Caches>,
    pending: RefCell<Pending>,
    images: RefCell<Images>,
    gears: RefCell<Gears>,
    intent: RefCell<Option<intent::Open>>,
    windows: RefCell<Vec<Band>>,
    streaming: Cell<DiskSet>,
    /// `None` where a member has missed everything.
    missed: RefCell<Vec<Option<missed::Missed>>>,
    lost: RefCell<lost::Lost>,
    remains: RefCell<remains::Remains>,
    /// An intent has ended.
    overwritten: Signal,
}

impl Store {
    pub fn new(
        base: &Rc<Base>,
        members: &Rc<Members>,
        log: &Rc<Log>,
        homes: &Rc<Homes>,
        caches: &Rc<Caches>,
    ) -> Rc<Self> {
        let count = base.layout.member_count();
        log.set_journal_has_state(base.layout.has_gears());
        Rc::new(Self {
            base: base.clone(),
            layout: base.layout.clone(),
            members: members.clone(),
            log: log.clone(),
            homes: homes.clone(),
            caches: caches.clone(),
            pending: RefCell::new(Pending::new(count)),
            images: RefCell::new(Images::new(count)),
            gears: RefCell::new(Gears::new(count)),
            intent: RefCell::default(),
            windows: RefCell::default(),
            streaming: Cell::default(),
            missed: RefCell::new(vec![None; count]),
            lost: RefCell::default(),
            remains: RefCell::default(),
            overwritten: base.signal(),
        })
    }

    pub fn pending(&self) -> Ref<'_, Pending> {
        self.pending.borrow()
    }

    pub fn images(&self) -> Ref<'_, Images> {
        self.images.borrow()
    }

    pub fn gears(&self) -> Ref<'_, Gears> {
        self.gears.borrow()
    }

    pub fn log_view(&self) -> LogView {
        self.log.view(self.pending().bytes() + self.images().bytes())
    }

    /// What was pending for `block` before the LSN `below` is now part of its base.
    pub fn absorb(&self, _journal: &Appender<'_>, block: BlockId, below: u64) {
        assert!(below <= self.log.durable().data, "parity covers only writes that are durable");
        self.pending.borrow_mut().remove(&*self.log, block.disk(), block.row()..block.row() + 1, below);
    }

    /// The same for the discards alone, in `rows`.
    pub fn absorb_discards(&self, _journal: &Appender<'_>, disk: DiskId, rows: Range<u64>, below: u64) {
        assert!(below <= self.log.durable().data, "parity covers only discards that are durable");
        self.pending.borrow_mut().remove_zeros(&*self.log, disk, rows, below);
    }

    /// Forgets the discards of rows whose bases are zeros, or are no data.
    pub fn drop_discards(&self, disk: DiskId, rows: Range<u64>) {
        self.pending.borrow_mut().remove_zeros(&*self.log, disk, rows, u64::MAX);
    }

    /// Keeps the bytes of the image of `block` in RAM, if there is room.
    pub fn stage(&self, block: BlockId, bytes: &Block) {
        self.images.borrow_mut().stage(block, bytes);
    }

    /// `image` is durable at that `row` of the locked disk. A newer image of the block stays.
    pub fn went_home(&self, lock: &HomeLock<'_>, row: u64, image: Image) {
        let block = BlockId::new(lock.disk(), row);
        self.images.borrow_mut().remove_if(&*self.log, block, |current| current == image);
    }

    /// `blocks` have gone home, in order. Their pages' sums have changed with them.
    pub fn note_new_sums(&self, blocks: impl Iterator<Item = BlockId>) {
        let mut last = None;
        for block in blocks.filter(|block| last.replace(block.row() / ROWS_PER_PAGE) != last) {
            self.caches.note_new_sum(block);
        }
    }

    /// For the line of the flash cache that starts with `first`: the sum of its checksum page, and a bit for each
    /// block whose base is what that page describes.
    pub fn vouch_for_line(&self, first: BlockId) -> (u32, u16) {
        let Some(sum) = self.homes.sum_of(first).filter(|_| self.layout.holds(first)) else { return (0, 0) };
        let (disk, rows) = (first.disk(), first.row()..first.row() + FLASH_LINE_BLOCKS);
        let bits =
            |rows: &mut dyn Iterator<Item = u64>| rows.fold(0, |bits, row| bits | 1 << (row - first.row()));
        let at_home = bits(&mut rows.clone().filter(|&row| self.is_at_home(BlockId::new(disk, row))));
        (sum, at_home & !bits(&mut self.images().within(disk, rows).map(|(row, _)| row)))
    }

    /// Whether the flash cache must keep some of `band` current, which a stream would not do.
    pub fn has_pins(&self, band: &Band) -> bool {
        self.caches.has_pins(band)
    }

    /// The bytes of the image of `block` have been written home, and need not wait in RAM for their checksum.
    pub fn unstage(&self, block: BlockId) {
        self.images.borrow_mut().unstage(block);
    }

    /// The first row of `band` whose home may not be all there is to its block.
    pub fn first_obstacle(&self, band: &Band) -> Option<u64> {
        let (pending, images) = (self.pending(), self.images());
        let on_disk = |disk: DiskId| {
            [
                pending.first_in(disk, band.rows.clone()),
                images.within(disk, band.rows.clone()).next().map(|(row, _)| row),
                self.first_stale_home(disk, band.rows.clone()),
                self.with_intended(disk, |rows| rows.first_in(band.rows.clone())).flatten(),
            ]
        };
        band.disks.iter().flat_map(on_disk).flatten().min()
    }

    /// Whether every base in `band` is at home, with its checksum.
    pub fn is_all_at_home(&self, band: &Band) -> bool {
        band.disks.iter().all(|disk| {
            self.images().within(disk, band.rows.clone()).next().is_none()
                && self.first_stale_home(disk, band.rows.clone()).is_none()
        })
    }

    /// Recovery would replay nothing from the data lane over `band`, until more is logged for it.
    pub fn note_cancelled(&self, band: &Band) {
        band.disks.iter().for_each(|disk| self.pending.borrow_mut().note_cancelled(disk, band.rows.clone()));
    }

    /// The disks that streams have used, until those have stopped for a while.
    pub fn streaming(&self) -> DiskSet {
        self.streaming.get()
    }

    pub fn note_streaming(&self, disks: DiskSet) {
        self.streaming.update(|streaming| streaming | disks);
    }

    /// Also spares writes the work of keeping up what is cancelled.
    pub fn end_streaming(&self) {
        self.streaming.take();
        self.pending.borrow_mut().forget_cancelled();
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use super::*;
    use crate::core::log::Holds;
    use crate::format::Lane;

    /// Stands in for the log.
    #[derive(Default)]
    pub struct Ledger(RefCell<BTreeMap<(Lane, u64), u64>>);

    impl Ledger {
        pub fn held(&self) -> BTreeSet<(Lane, u64)> {
            self.0.borrow_mut().retain(|_, count| *count > 0);
            self.0.borrow().keys().copied().collect()
        }
    }

    impl Holds for Ledger {
        fn hold(&self, lane: Lane, lsn: u64, count: u64) {
            *self.0.borrow_mut().entry((lane, lsn)).or_default() += count;
        }

        fn release(&self, lane: Lane, lsn: u64, count: u64) {
            let mut counts = self.0.borrow_mut();
            let held = counts.entry((lane, lsn)).or_default();
            *held = held.checked_sub(count).expect("only what is held is released");
        }
    }
}
