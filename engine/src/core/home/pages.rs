//! The cache of checksum pages.
//!
//! A page is read once however many wait for it. A page that someone holds stays cached, so nobody
//! reads a page from disk while it is being written. Once RAM is full, the pages that reads need go to flash too.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use spindown_policies::{BlockId, DiskId, WakeCause};

use super::Homes;
use crate::Buffer;
use crate::core::base::Signal;
use crate::core::io::Why;
use crate::format::{BLOCK, LOST_DIGEST, ROWS_PER_PAGE, Salt, ZERO_DIGEST};

/// The most pages that are read at once.
const MOST_TOGETHER: u64 = 16;

pub struct Page {
    first: BlockId,
    salt: Salt,
    bytes: OnceCell<RefCell<Buffer>>,
    /// It could not be read or is not the last one written, so it knows none of its blocks.
    pub(super) unreadable: Cell<bool>,
    /// Reading it again may go better.
    may_retry: Cell<bool>,
    /// The sum of what it holds.
    pub(super) sum: Cell<u32>,
    /// It came from flash, so nothing is known of what its disk has.
    is_copy: Cell<bool>,
    used: Cell<bool>,
    loaded: Signal,
}

impl Page {
    pub fn first(&self) -> BlockId {
        self.first
    }

    pub async fn loaded(&self) {
        self.loaded.until(|| self.bytes.get().is_some()).await;
    }

    /// What it has for `block`, once it is loaded.
    pub fn digest(&self, block: BlockId) -> Option<u32> {
        self.bytes.get().map(|bytes| self.salt.get(&bytes.borrow(), block.row()))
    }

    /// Whether it has been read, and says that nothing is left of `block`.
    pub fn says_lost(&self, block: BlockId) -> bool {
        !self.unreadable.get() && self.digest(block) == Some(LOST_DIGEST)
    }

    /// Whether it says zeros for all of `rows`, once it is loaded.
    pub(super) fn has_only_zeros(&self, mut rows: Range<u64>) -> Option<bool> {
        let bytes = self.bytes.get()?.borrow();
        Some(rows.all(|row| self.salt.get(&bytes, row) == ZERO_DIGEST))
    }

    /// Ends its loading. With `sum`, it has that from now on.
    fn finish(&self, bytes: &[u8], sum: Option<u32>) {
        let mut own = Buffer::lasting(BLOCK);
        own.copy_from_slice(bytes);
        self.sum.update(|old| sum.unwrap_or(old));
        assert!(self.bytes.set(RefCell::new(own)).is_ok(), "a page is loaded once");
        self.loaded.notify();
    }

    pub(super) fn bytes(&self) -> &RefCell<Buffer> {
        self.bytes.get().expect("a page is loaded before it is changed")
    }
}

pub(super) struct Pages {
    most: usize,
    cached: FxHashMap<BlockId, Rc<Page>>,
    clock: VecDeque<BlockId>,
}

fn first_of_page(block: BlockId) -> BlockId {
    BlockId::new(block.disk(), block.row() - block.row() % ROWS_PER_PAGE)
}

impl Pages {
    pub fn new(bytes: u64) -> Self {
        let most = usize::try_from(bytes).unwrap_or(usize::MAX) / BLOCK;
        Self { most, cached: FxHashMap::default(), clock: VecDeque::new() }
    }

    /// The page of `block`, if it is here or on its way.
    pub fn get(&self, block: BlockId) -> Option<&Rc<Page>> {
        self.cached.get(&first_of_page(block))
    }

    /// Forgets the pages of zones that have left the map. Nobody is writing them.
    pub fn forget_unmapped(&mut self, is_unmapped: impl Fn(BlockId) -> bool) {
        self.cached.retain(|&first, _| !is_unmapped(first));
        self.clock.retain(|first| self.cached.contains_key(first));
    }

    fn is_full(&self) -> bool {
        self.cached.len() >= self.most
    }

    fn insert(&mut self, page: Rc<Page>) {
        self.make_room();
        let first = page.first;
        if self.cached.insert(first, page).is_none() {
            self.clock.push_back(first);
        }
    }

    fn make_room(&mut self) {
        for _ in 0..2 * self.clock.len() {
            let Some(first) = self.clock.pop_front_if(|_| self.cached.len() >= self.most) else { return };
            let Some(page) = self.cached.get(&first) else { continue };
            let was_used = page.used.take();
            if was_used || Rc::strong_count(page) > 1 {
                self.clock.push_back(first);
            } else {
                self.cached.remove(&first);
            }
        }
    }

    /// Has the pages of `disk` read afresh, unless someone holds them.
    pub fn forget(&mut self, disk: DiskId) {
        self.cached.retain(|first, page| first.disk() != disk || Rc::strong_count(page) > 1);
        self.clock.retain(|first| self.cached.contains_key(first));
    }
}

impl Homes {
    /// Whether the home of `block` is known, without I/O, to be zeros.
    pub fn is_known_zero(&self, block: BlockId) -> bool {
        let says_zero = |page: &Rc<Page>| page.digest(block) == Some(ZERO_DIGEST);
        !self.layout.holds(block)
            || !self.stores_zeros()
                && (!self.has_pages(block) || self.pages.borrow().get(block).is_some_and(says_zero))
    }

    /// The checksum page of `block`. If it is not cached, it starts to load.
    pub fn page(&self, block: BlockId, why: Why) -> Rc<Page> {
        let first = first_of_page(block);
        // A page that could not be read is tried again, once those who saw it fail have let go. A scrub is to see the disk's own.
        let is_usable = |page: &&Rc<Page>| {
            let is_no_use = page.unreadable.get() && page.may_retry.get()
                || page.is_copy.get() && why.cause == WakeCause::Repair;
            !is_no_use || Rc::strong_count(page) > 1
        };
        if let Some(page) = self.pages.borrow().cached.get(&first).filter(is_usable) {
            page.used.set(true);
            return page.clone();
        }
        // Whoever has just used the page before is likely to want the rest of the zone, which costs no more seeks.
        let places = self.layout.places(block.disk());
        let is_cached = |row: u64| self.pages.borrow().cached.contains_key(&BlockId::new(block.disk(), row));
        let goes_on =
            [1, 2].iter().all(|back| first.row().checked_sub(back * ROWS_PER_PAGE).is_some_and(is_cached));
        let zone_end = (first.row() + 1)
            .next_multiple_of(places.zone_rows.min(MOST_TOGETHER * ROWS_PER_PAGE))
            .min(places.rows);
        let later = (first.row() + ROWS_PER_PAGE..zone_end)
            .step_by(ROWS_PER_PAGE as usize)
            .take_while(|&row| goes_on && !is_cached(row));
        let pages = SmallVec::<[_; 1]>::from_iter(
            [first.row()].into_iter().chain(later).map(|row| self.new_page(BlockId::new(block.disk(), row))),
        );
        let (page, homes) = (pages[0].clone(), self.me.upgrade().expect("a part lives in an `Rc`"));
        self.base.exec.spawn(homes.load_pages(pages, self.has_pages(block), why));
        page
    }

    fn new_page(&self, first: BlockId) -> Rc<Page> {
        let page = Rc::new(Page {
            first,
            salt: self.salt(first.disk()),
            may_retry: false.into(),
            sum: 0.into(),
            bytes: OnceCell::new(),
            unreadable: false.into(),
            is_copy: false.into(),
            used: false.into(),
            loaded: self.base.signal(),
        });
        self.pages.borrow_mut().insert(page.clone());
        page
    }

    /// `pages` lie next to each other.
    async fn load_pages(self: Rc<Self>, pages: SmallVec<[Rc<Page>; 1]>, exist: bool, why: Why) {
        let (first, count) = (pages[0].first, pages.len());
        if exist
            && !self.layout.is_plain()
            && count == 1
            && why.cause != WakeCause::Repair
            && self.load_through_flash(&pages[0], why).await
        {
            return;
        }
        // A disk that is being filled has no old pages, even in a volume that counts as full.
        let is_read = exist
            || self.stores_zeros()
                && self.layout.holds(first)
                && self.members.healthy().contains(first.disk());
        let read = |nth: usize, count: usize| {
            let offset = self.layout.places(first.disk()).page_offset(pages[nth].first.row());
            self.io.read_at(first.disk(), offset, count * BLOCK, why).bytes()
        };
        let together = if is_read { read(0, count).await } else { None };
        for (nth, page) in pages.iter().enumerate() {
            let own = match &together {
                Some(bytes) => Some(Buffer::from(&bytes[nth * BLOCK..][..BLOCK])),
                // One bad sector fails them all.
                None if is_read && count > 1 => read(nth, 1).await,
                None => None,
            };
            let mut own = own.filter(|_| exist);
            if exist && self.layout.is_plain() {
                own = self.best_copy(page, own, why).await;
            }
            self.take_in(page, own, exist).await;
        }
    }

    /// A copy of `page` from its annex that has the right sum, if `read` has not. A scrub looks at them all.
    async fn best_copy(self: &Rc<Self>, page: &Rc<Page>, read: Option<Buffer>, why: Why) -> Option<Buffer> {
        let (first, is_right) = (page.first, |bytes: &Buffer| self.has_its_sum(page.first, bytes));
        if read.as_ref().is_some_and(is_right) && why.cause != WakeCause::Repair
            || self.members.has_failed(first.disk())
        {
            return read;
        }
        let offset = self.layout.places(first.disk()).page_offset(first.row());
        let copies = self.io.salvage_copies(first.disk(), offset, BLOCK).await;
        let Some(right) = copies.iter().find(|copy| is_right(copy)) else { return read };
        if !copies.iter().all(is_right) {
            self.base.exec.spawn(self.clone().restore(page.clone()));
        }
        Some(right.clone())
    }

    fn has_its_sum(&self, first: BlockId, bytes: &[u8]) -> bool {
        self.sum_of(first) == Some(self.salt(first.disk()).sum(bytes, first.row()))
    }

    /// Takes `page` from flash, or else from its disk and to flash with its neighbours. Says whether either worked.
    async fn load_through_flash(&self, page: &Page, why: Why) -> bool {
        let (first, Some(together)) = (page.first, self.caches.pages_kept_together()) else { return false };
        if let Some(bytes) =
            self.caches.read_page(first, why).await.filter(|bytes| self.has_its_sum(first, bytes))
        {
            page.is_copy.set(true);
            page.finish(&bytes, self.sum_of(first));
            return true;
        } else if why.cause != WakeCause::Read || !self.pages.borrow().is_full() {
            return false;
        }
        let (disk, places) = (first.disk(), self.layout.places(first.disk()));
        let start = first.row() - first.row() % (together * ROWS_PER_PAGE);
        let read = self.io.read_at(disk, places.page_offset(start), together as usize * BLOCK, why);
        let (Some(all), mut is_loaded) = (read.bytes().await, false) else { return false };
        for (row, bytes) in (start..places.rows).step_by(ROWS_PER_PAGE as usize).zip(all.chunks(BLOCK)) {
            if self.has_its_sum(BlockId::new(disk, row), bytes) {
                self.caches.keep_page(BlockId::new(disk, row), bytes);
                if row == first.row() {
                    page.finish(bytes, self.sum_of(first));
                    is_loaded = true;
                }
            }
        }
        is_loaded
    }

    async fn take_in(self: &Rc<Self>, page: &Rc<Page>, mut read: Option<Buffer>, exists: bool) {
        let first = page.first;
        page.may_retry.set(read.is_none());
        if let Some(sum) = self.sum_of(first).filter(|_| exists) {
            page.sum.set(sum);
            if read.as_ref().is_none_or(|read| page.salt.sum(read, first.row()) != sum) {
                read = if self.members.has_failed(first.disk()) {
                    None
                } else {
                    self.salvage(first, read, sum).await
                };
                if read.is_some() {
                    self.base.exec.spawn(self.clone().restore(page.clone()));
                }
            }
        }
        page.unreadable.set(exists && read.is_none());
        if let Some(read) = read {
            let sum = self.sum_of(first).is_none().then(|| page.salt.sum(&read, first.row()));
            return page.finish(&read, sum);
        }
        let mut bytes = [0; BLOCK];
        page.salt.fill(&mut bytes, first.row(), if exists { LOST_DIGEST } else { ZERO_DIGEST });
        page.finish(&bytes, exists.then(|| page.salt.sum(&bytes, first.row())));
    }
}
