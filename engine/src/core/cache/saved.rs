//! The flash cache's index on flash.
//!
//! Its pages are written as they change, in no order and with no flush. Each line carries the sum
//! of the checksum page over its rows. If the disk has that sum again at the next open, its homes have the same
//! digests. So a line proves by itself that it is current, however old its page is.

use std::cell::OnceCell;
use std::rc::Rc;
use std::time::Duration;

use spindown_policies::{BlockId, DiskId, WakeCause};

use super::Caches;
use super::lines::{Class, LINE, within};
use crate::Buffer;
use crate::core::base::Signal;
use crate::core::io::{Ticket, Why, all};
use crate::format::{BLOCK, ROWS_PER_PAGE, Reader, Writer};

pub(super) const PAGES_AT_ONCE: usize = 256;
/// Changes gather for this long.
const DELAY: Duration = Duration::from_secs(2);
const MAGIC: &[u8] = b"SPINLINE";

/// For the line that starts with a block: the sum of its checksum page, and a bit for each block whose base is at home.
pub type Voucher<'a> = &'a dyn Fn(BlockId) -> (u32, u16);

/// A line as a page has it.
struct SavedLine {
    first: Option<BlockId>,
    valid: u16,
    sum: u32,
    class: u8,
    digests: [u32; LINE],
}

/// A page that is being read back for its digests. It has none if it was not as it had been written.
pub(super) struct SavedPage {
    digests: OnceCell<Vec<[u32; LINE]>>,
    loaded: Signal,
}

impl SavedPage {
    async fn digests(&self) -> &[[u32; LINE]] {
        self.loaded.until(|| self.digests.get().is_some()).await;
        self.digests.get().map_or(&[], Vec::as_slice)
    }
}

/// The digest that a block had when it was asked for, whatever becomes of its line.
pub struct AwaitedDigest {
    page: Rc<SavedPage>,
    line: usize,
    position: usize,
}

impl AwaitedDigest {
    pub async fn get(&self) -> Option<u32> {
        self.page.digests().await.get(self.line).map(|digests| digests[self.position])
    }
}

fn seal_of(page: &[u8]) -> u32 {
    page.last_chunk().copied().map_or(0, u32::from_le_bytes)
}

impl Caches {
    fn index_place(&self, page: usize) -> (DiskId, u64) {
        let (disk, page) = self.flash.deal(page);
        (disk, self.layout.places(disk).index_offset(page))
    }

    /// Starts to get the digest of the block at this place, which RAM does not have.
    pub fn ask_for_digest(&self, disk: DiskId, offset: u64, why: Why) -> AwaitedDigest {
        let ((number, position), per_page) =
            (self.line_at(disk, offset), self.flash.index.borrow().lines_per_page);
        AwaitedDigest { page: self.load_page(number / per_page, why), line: number % per_page, position }
    }

    fn load_page(&self, page: usize, why: Why) -> Rc<SavedPage> {
        let start = || {
            let saved = Rc::new(SavedPage { digests: OnceCell::new(), loaded: self.base.signal() });
            let caches = self.me.upgrade().expect("a part lives in an `Rc`");
            self.base.exec.spawn(caches.read_back(page, saved.clone(), why));
            saved
        };
        self.flash.loading.borrow_mut().entry(page).or_insert_with(start).clone()
    }

    /// The page is not written meanwhile. If it is not the last one written, the blocks that needed it are given up.
    async fn read_back(self: Rc<Self>, page: usize, saved: Rc<SavedPage>, why: Why) {
        let (disk, offset) = self.index_place(page);
        let bytes = self.io.read_at(disk, offset, BLOCK, why).bytes().await;
        let index = &mut *self.flash.index.borrow_mut();
        let sound = bytes.filter(|bytes| Some(seal_of(bytes)) == index.digests.seal(page));
        let lines = sound.and_then(|bytes| self.decode(&bytes, page, index.lines_per_page));
        let digests = Vec::from_iter(lines.iter().flatten().map(|line| line.digests));
        if digests.is_empty() {
            for number in index.on_page(page) {
                index.line_mut(number).valid &= !index.unknown_in(number);
            }
        } else {
            index.digests.merge(page, &digests);
        }
        self.flash.loading.borrow_mut().remove(&page);
        assert!(saved.digests.set(digests).is_ok(), "a page is loaded once");
        saved.loaded.notify();
    }

    /// The first `count` lines of a page.
    fn decode(&self, bytes: &[u8], page: usize, count: usize) -> Option<Vec<SavedLine>> {
        let mut fields = Reader(self.base.array.unseal(bytes)?);
        fields.expect(MAGIC)?;
        fields.expect(&(page as u32).to_le_bytes())?;
        fields.list(count, |fields| {
            let (first, valid, sum, class) = (fields.block(), fields.u16()?, fields.u32()?, fields.u8()?);
            let digests = [(); LINE].map(|()| fields.u32().unwrap_or(0));
            Some(SavedLine { first, valid, sum, class, digests })
        })
    }

    /// RAM must have all the digests of the page.
    fn write_index_page(&self, page: usize, vouch: Voucher<'_>) -> Option<Ticket<'_>> {
        let (mut fields, index) = (Writer::default(), &mut *self.flash.index.borrow_mut());
        fields.bytes(MAGIC).u32(page as u32);
        for (number, known) in index.on_page(page).zip(index.digests.of_page(page)) {
            assert_eq!(index.unknown_in(number), 0, "a page is written with all its digests");
            let line = index.lines()[number];
            let first = line.first().unwrap_or_default();
            let (sum, at_home) = if line.valid == 0 { (0, 0) } else { vouch(first) };
            fields.block(first).u16(line.valid & at_home).u32(sum).u8(line.class() as u8);
            for digest in known.digests {
                fields.u32(digest);
            }
        }
        let (mut bytes, (disk, offset)) = (Buffer::scratch(BLOCK), self.index_place(page));
        fields.fill(&mut bytes);
        self.base.array.seal(&mut bytes);
        index.digests.set_seal(page, seal_of(&bytes));
        let works = self.members.healthy().contains(disk) && !self.members.is_halted();
        works.then(|| self.io.write_at(disk, offset, bytes.into(), false, WakeCause::Prefetch.into()))
    }

    /// Writes the pages that have changed by now.
    pub async fn save_index(&self, vouch: Voucher<'_>) {
        let _saving = self.flash.saving.lock().await;
        let pages = {
            let index = &mut *self.flash.index.borrow_mut();
            index.last_unsaved = None;
            Vec::from_iter(std::mem::take(&mut index.unsaved))
        };
        for pages in pages.chunks(PAGES_AT_ONCE) {
            let mut loads = Vec::new();
            for &page in pages {
                let index = &mut *self.flash.index.borrow_mut();
                index.digests.begin_saving(page);
                let lacks_some = index.on_page(page).any(|number| index.unknown_in(number) != 0);
                if lacks_some || self.flash.loading.borrow().contains_key(&page) {
                    loads.push(self.load_page(page, WakeCause::Prefetch.into()));
                }
            }
            for load in loads {
                load.digests().await;
            }
            all(pages.iter().filter_map(|&page| self.write_index_page(page, vouch))).await;
            for &page in pages {
                self.flash.index.borrow_mut().digests.end_saving(page);
            }
            self.flash.changed.notify();
        }
    }

    pub async fn run_index_saver(self: Rc<Self>, vouch: impl Fn(BlockId) -> (u32, u16)) {
        let has_changes = || !self.flash.index.borrow().unsaved.is_empty();
        let is_crowded = || has_changes() && self.flash.index.borrow().digests.excess() > PAGES_AT_ONCE;
        loop {
            self.flash.changed.until(has_changes).await;
            let crowding = self.flash.changed.until(is_crowded);
            self.base.exec.until(Some(self.base.now() + DELAY), crowding).await;
            self.save_index(&vouch).await;
        }
    }

    /// Saves the index for a clean close.
    pub async fn save_whole_index(&self, vouch: Voucher<'_>) {
        self.wait_until_written().await;
        self.save_index(vouch).await;
    }

    /// The checksum page of `block` has a new sum, which the saved lines under it do not have.
    pub fn note_new_sum(&self, block: BlockId) {
        if !self.uses_flash() {
            return;
        }
        let (index, start) = (&mut *self.flash.index.borrow_mut(), block.row() - block.row() % ROWS_PER_PAGE);
        for row in (start..start + ROWS_PER_PAGE).step_by(LINE) {
            if let Some(number) = index.find(BlockId::new(block.disk(), row)) {
                index.touch(number);
            }
        }
        self.flash.changed.notify();
    }

    /// What is still true of a line. One that has no block left is free, unless its blocks are to be fetched again.
    fn believe(&self, line: &SavedLine, vouch: Voucher<'_>) -> Option<(BlockId, u16, Class)> {
        let first = line.first.filter(|&first| within(first) == 0 && self.layout.holds(first))?;
        let (sum, at_home) = vouch(first);
        let valid = if sum == line.sum { line.valid & at_home } else { 0 };
        let class = *Class::ALL.get(usize::from(line.class))?;
        (valid != 0 || class >= Class::Metadata).then_some((first, valid, class))
    }

    /// Takes in the saved index, as far as it is still true. A page that cannot be read only leaves lines empty.
    pub async fn load_flash_index(&self, vouch: Voucher<'_>) {
        let (capacity, per_page) = (self.flash.capacity(), self.flash.index.borrow().lines_per_page);
        let read = |page| {
            let (disk, offset) = self.index_place(page);
            (page, self.io.read_at(disk, offset, BLOCK, WakeCause::Operator.into()))
        };
        let pages = capacity.div_ceil(per_page);
        // Lines are taken in order, so the index ends where a whole batch of pages is missing.
        for first in (0..pages).step_by(PAGES_AT_ONCE) {
            let mut is_any_there = false;
            for (page, read) in Vec::from_iter((first..pages.min(first + PAGES_AT_ONCE)).map(read)) {
                let Some(bytes) = read.bytes().await else { continue };
                let count = per_page.min(capacity - page * per_page);
                let Some(lines) = self.decode(&bytes, page, count) else { continue };
                is_any_there = true;
                let index = &mut *self.flash.index.borrow_mut();
                while index.lines().len() < page * per_page {
                    index.restore(None, capacity);
                }
                for line in &lines {
                    index.restore(self.believe(line, vouch), capacity);
                }
                index.digests.set_seal(page, seal_of(&bytes));
                index.digests.merge(page, &Vec::from_iter(lines.iter().map(|line| line.digests)));
            }
            if !is_any_there {
                return;
            }
        }
    }
}
