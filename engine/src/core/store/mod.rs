//! Where each version of a block lies.
//!
//! It owns five indexes: the pending writes, the images, the stale homes and replicas of the gears, the
//! windows of streams, and what members that are away have missed.
//! It does no I/O. Later parts may read the indexes, but change them only
//! through the steps here. It promises that:
//!
//! - whatever an index names is held in the log;
//! - a record changes the indexes in the same way when it is written as when it is replayed;
//! - a stream starts only inside a window that the journal has, and on rows that have nothing in the log.

mod apply;
mod gears;
mod images;
mod missed;
mod pending;
mod row_map;
mod windows;

use std::cell::{Ref, RefCell};
use std::ops::Range;
use std::rc::Rc;

use spindown_policies::{BlockId, DiskId, DiskSet, LogView};

use super::base::{Base, Block, Signal};
use super::cache::Caches;
use super::disks::Disks;
use super::home::Homes;
use super::log::Log;
use crate::format::{FLASH_LINE_BLOCKS, ROWS_PER_PAGE};
use crate::layout::{Band, Layout};
use gears::Gears;
use images::Images;
pub use images::{BATCH_IMAGES, Image, Stored};
pub use pending::{Pending, Piece};
use windows::Windows;

pub struct Store {
    base: Rc<Base>,
    layout: Rc<Layout>,
    disks: Rc<Disks>,
    log: Rc<Log>,
    homes: Rc<Homes>,
    caches: Rc<Caches>,
    pending: RefCell<Pending>,
    images: RefCell<Images>,
    gears: RefCell<Gears>,
    windows: RefCell<Windows>,
    /// `None` where a member has missed everything.
    missed: RefCell<Vec<Option<missed::Missed>>>,
    /// A window has opened, or a stream has landed.
    streamed: Signal,
}

impl Store {
    pub fn new(
        base: &Rc<Base>,
        disks: &Rc<Disks>,
        log: &Rc<Log>,
        homes: &Rc<Homes>,
        caches: &Rc<Caches>,
    ) -> Rc<Self> {
        let count = base.layout.member_count();
        log.set_journal_has_state(base.layout.has_gears());
        Rc::new(Self {
            base: base.clone(),
            layout: base.layout.clone(),
            disks: disks.clone(),
            log: log.clone(),
            homes: homes.clone(),
            caches: caches.clone(),
            pending: RefCell::new(Pending::new(count)),
            images: RefCell::new(Images::new(count)),
            gears: RefCell::new(Gears::new(count)),
            windows: RefCell::default(),
            missed: RefCell::new(vec![None; count]),
            streamed: base.signal(),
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

    pub fn windows(&self) -> Ref<'_, Windows> {
        self.windows.borrow()
    }

    pub fn log_view(&self) -> LogView {
        self.log.view(self.pending().bytes() + self.images().bytes())
    }

    /// What was pending for `block` before the LSN `below` is now part of its base.
    pub fn absorb(&self, block: BlockId, below: u64) {
        assert!(below <= self.log.durable().data, "parity covers only writes that are durable");
        self.pending.borrow_mut().remove(&*self.log, block.disk(), block.row()..block.row() + 1, below);
    }

    /// Forgets the discards of rows that hold no data.
    pub fn drop_discards(&self, disk: DiskId, rows: Range<u64>) {
        self.pending.borrow_mut().remove_zeros(&*self.log, disk, rows, u64::MAX);
    }

    /// Keeps the bytes of the image of `block` in RAM, if there is room.
    pub fn stage(&self, block: BlockId, bytes: &Block) {
        self.images.borrow_mut().stage(block, bytes);
    }

    /// `image` is durable at home. A newer image of the block stays.
    pub fn went_home(&self, block: BlockId, image: Image) {
        assert!(image.is_settled(), "a checksum goes home only after the journal has it");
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

    /// Whether every base in `band`, which lies in one zone of one of its disks, is zero because nothing was ever written
    /// there. The band's disks must be a whole set, or more.
    pub fn is_blank(&self, band: &Band) -> bool {
        let is_blank = |disk: DiskId| {
            let mut zones = band.rows.clone().step_by(self.layout.places(disk).zone_rows as usize);
            !zones.any(|row| self.homes.has_pages(BlockId::new(disk, row)))
                && self.images().within(disk, band.rows.clone()).next().is_none()
                && self.gears().stale_homes(disk).first_in(band.rows.clone()).is_none()
        };
        (band.disks - self.disks.failed()).iter().all(is_blank) && !self.windows().logged().overlap(band)
    }

    /// Whether `band` reads as zeros, because nothing in its zones was ever written and nothing is pending for it.
    pub fn is_unwritten(&self, band: &Band) -> bool {
        let is_whole = (band.disks - self.disks.healthy()).is_empty() && !self.layout.has_gears();
        let disks = band
            .disks
            .iter()
            .flat_map(|disk| if is_whole { DiskSet::only(disk) } else { self.layout.set_of(disk).disks });
        let disks: DiskSet = disks.collect();
        let zone_rows = disks.iter().map(|disk| self.layout.places(disk).zone_rows).min().unwrap_or(1);
        !self.base.settings.full
            && band.disks.iter().all(|disk| self.pending().first_in(disk, band.rows.clone()).is_none())
            && self.is_blank(&Band { disks, rows: band.rows.start / zone_rows * zone_rows..band.rows.end })
    }

    /// The zones that are not blank on `disks`, from the row `from` on.
    pub fn written(&self, disks: DiskSet, from: u64) -> impl Iterator<Item = Range<u64>> {
        let places = || disks.iter().map(|disk| self.layout.places(disk));
        let zone_rows = places().map(|places| places.zone_rows).min().unwrap_or(1);
        let end = places().map(|places| places.rows).max().unwrap_or(0);
        let zone = move |start: u64| start..(start + 1).next_multiple_of(zone_rows).min(end);
        let zones = std::iter::successors(Some(zone(from)), move |rows: &Range<u64>| Some(zone(rows.end)));
        zones
            .take_while(|rows| !rows.is_empty())
            .filter(move |rows| !self.is_blank(&Band { disks, rows: rows.clone() }))
    }

    /// How many rows those zones have.
    pub fn written_rows(&self, disks: DiskSet, from: u64) -> u64 {
        self.written(disks, from).map(|rows| rows.end - rows.start).sum()
    }

    /// Up to `count` rows of a set, from `from` on, in the first zone that is not blank.
    pub fn next_written(&self, disks: DiskSet, from: u64, count: u64) -> Option<Band> {
        let rows = self.written(disks, from).next()?;
        Some(Band { disks, rows: rows.start..rows.end.min(rows.start + count) })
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
