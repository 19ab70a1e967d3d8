//! The cache of checksum pages, and the maps of the zones that have pages at all.
//!
//! A page is read once however many wait for it. A page that someone holds stays cached, so nobody
//! reads a page from disk while it is being written.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use rustc_hash::FxHashMap;
use spindown_policies::{BlockId, DiskId};

use super::Core;
use super::device::Why;
use super::exec::Signal;
use crate::Buffer;
use crate::format::{BLOCK, LOST_DIGEST, ROWS_PER_PAGE, ZERO_DIGEST, ZoneMap};

/// 24 MiB, which covers 24 GiB of blocks.
const MOST_PAGES: usize = 6144;

pub(super) struct Page {
    pub first: BlockId,
    bytes: OnceCell<RefCell<Buffer>>,
    /// It could not be read, so it knows none of its blocks.
    pub unreadable: Cell<bool>,
    used: Cell<bool>,
    loaded: Signal,
}

impl Page {
    pub async fn bytes(&self) -> &RefCell<Buffer> {
        self.loaded.until(|| self.bytes.get().is_some()).await;
        self.bytes.get().expect("the page has just been seen to be loaded")
    }
}

pub(super) struct Pages {
    pub zones: Vec<ZoneMap>,
    cached: FxHashMap<BlockId, Rc<Page>>,
    clock: VecDeque<BlockId>,
}

fn first_of_page(block: BlockId) -> BlockId {
    BlockId::new(block.disk(), block.row() - block.row() % ROWS_PER_PAGE)
}

impl Pages {
    pub fn new(disks: usize) -> Self {
        Self { zones: vec![ZoneMap::new(false); disks], cached: FxHashMap::default(), clock: VecDeque::new() }
    }

    fn make_room(&mut self) {
        for _ in 0..2 * self.clock.len() {
            let Some(first) = self.clock.pop_front_if(|_| self.cached.len() >= MOST_PAGES) else { return };
            match self.cached.get(&first) {
                Some(page) if page.used.take() || Rc::strong_count(page) > 1 => self.clock.push_back(first),
                _ => drop(self.cached.remove(&first)),
            }
        }
    }

    /// Has the pages of `disk` read afresh, unless someone holds them.
    pub fn forget(&mut self, disk: DiskId) {
        self.cached.retain(|first, page| first.disk() != disk || Rc::strong_count(page) > 1);
        self.clock.retain(|first| self.cached.contains_key(first));
    }
}

impl Core {
    /// Whether the zone of `block` has checksum pages. If not, its blocks are zeros.
    pub(super) fn has_pages(&self, block: BlockId) -> bool {
        let zone = block.row() / self.layout.places(block.disk()).zone_rows;
        self.pages.borrow().zones[block.disk().index()].contains(zone)
    }

    /// What `page` has for `block`, once it is loaded.
    pub(super) fn recorded_digest(&self, page: &Page, block: BlockId) -> Option<u32> {
        page.bytes.get().map(|bytes| self.salt.get(&bytes.borrow(), block))
    }

    /// Whether the home of `block` is known, without I/O, to be zeros.
    pub(super) fn is_known_zero(&self, block: BlockId) -> bool {
        let says_zero = |page: &Rc<Page>| self.recorded_digest(page, block) == Some(ZERO_DIGEST);
        !self.settings.full
            && (!self.has_pages(block)
                || self.pages.borrow().cached.get(&first_of_page(block)).is_some_and(says_zero))
    }

    /// The checksum page of `block`. If it is not cached, it starts to load.
    pub(super) fn page(&self, block: BlockId, why: Why) -> Rc<Page> {
        let first = first_of_page(block);
        // A page that could not be read is tried again, once those who saw it fail have let go.
        let is_usable = |page: &&Rc<Page>| !page.unreadable.get() || Rc::strong_count(page) > 1;
        if let Some(page) = self.pages.borrow().cached.get(&first).filter(is_usable) {
            page.used.set(true);
            return page.clone();
        }
        let loaded = Signal::new(&self.exec);
        let page = Rc::new(Page {
            first,
            bytes: OnceCell::new(),
            unreadable: false.into(),
            used: false.into(),
            loaded,
        });
        let exists = self.has_pages(block);
        let mut pages = self.pages.borrow_mut();
        pages.make_room();
        if pages.cached.insert(first, page.clone()).is_none() {
            pages.clock.push_back(first);
        }
        let loading = page.clone();
        self.spawn(|core| async move { core.load_page(&loading, exists, why).await });
        page
    }

    async fn load_page(&self, page: &Page, exists: bool, why: Why) {
        let (disk, mut read) = (page.first.disk(), None);
        if exists || self.settings.full {
            let offset = self.layout.places(disk).page_offset(page.first.row());
            read = self.read_at(disk, offset, BLOCK, why).bytes().await.filter(|_| exists);
        }
        page.unreadable.set(exists && read.is_none());
        let mut bytes = Buffer::lasting(BLOCK);
        match read {
            Some(read) => bytes.copy_from_slice(&read),
            None => self.salt.fill(&mut bytes, page.first, if exists { LOST_DIGEST } else { ZERO_DIGEST }),
        }
        page.bytes.get_or_init(|| RefCell::new(bytes));
        page.loaded.notify();
    }
}
