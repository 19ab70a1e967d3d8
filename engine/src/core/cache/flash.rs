//! The flash cache: copies of bases.
//!
//! Each block is checked against a digest that RAM has or vouches for, so a line that was damaged or given away
//! just misses.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use rustc_hash::FxHashMap;
use spindown_policies::{BLOCK_BYTES, BlockId, DiskId, Purpose, Role, WakeCause};

use super::Caches;
use super::index::Index;
use super::lines::{Class, LINE, bit, within};
use super::saved::{PAGES_AT_ONCE, SavedPage};
use crate::core::base::{Base, Block, Semaphore, Signal};
use crate::core::io::all;

/// The blocks that may wait in RAM to be written.
const MOST_QUEUED: usize = 2048;

pub(super) struct Flash {
    disks: Vec<DiskId>,
    lines: usize,
    /// Some policy has wanted the cache since the array was opened.
    pub is_wanted: Cell<bool>,
    /// How often the queue has been written.
    rounds: Cell<u64>,
    pub index: RefCell<Index>,
    pub changed: Signal,
    /// Held while pages of the index are written, so that an older one never follows a newer.
    pub saving: Semaphore,
    /// The pages of the index that are being read back.
    pub loading: RefCell<FxHashMap<usize, Rc<SavedPage>>>,
}

/// Where the flash cache has a block.
pub enum InFlash {
    Queued(Block),
    /// Without a digest, [`Caches::ask_for_digest`] gets it.
    At {
        disk: DiskId,
        offset: u64,
        digest: Option<u32>,
    },
}

impl Flash {
    pub fn new(base: &Base) -> Self {
        let disks: Vec<_> = base.layout.with_role(Role::Flash).iter().collect();
        let lines: u64 = disks.iter().map(|&disk| base.layout.places(disk).lines).sum();
        let lines_per_page = disks.first().map_or(1, |&disk| base.layout.places(disk).lines_per_page);
        Self {
            disks,
            lines: lines.min((u32::MAX - 1).into()) as usize,
            rounds: Cell::new(0),
            is_wanted: Cell::new(base.setup().flash_cache),
            index: RefCell::new(Index::new(lines_per_page as usize, base.settings.checksum_cache_bytes)),
            loading: RefCell::default(),
            saving: Semaphore::new(&base.exec, 1),
            changed: base.signal(),
        }
    }

    pub fn capacity(&self) -> usize {
        if self.is_wanted.get() { self.lines } else { 0 }
    }

    /// Lines, and pages of the index, are dealt to the devices in turn.
    pub fn deal(&self, number: usize) -> (DiskId, u64) {
        (self.disks[number % self.disks.len()], (number / self.disks.len()) as u64)
    }
}

impl Index {
    /// Whether RAM can take another block that nobody waits for.
    pub fn has_room(&self) -> bool {
        self.queued.len() < 2 * MOST_QUEUED && self.digests.excess() < 4 * PAGES_AT_ONCE
    }
}

impl Caches {
    pub fn uses_flash(&self) -> bool {
        self.flash.capacity() > 0
    }

    fn flash_place(&self, number: usize, block: BlockId) -> (DiskId, u64) {
        let (disk, line) = self.flash.deal(number);
        (disk, self.layout.places(disk).line_offset(line) + within(block) as u64 * BLOCK_BYTES)
    }

    /// The line and the position in it of the block at this place.
    pub(super) fn line_at(&self, disk: DiskId, offset: u64) -> (usize, usize) {
        let turn = disk.index() - self.flash.disks[0].index();
        let block = ((offset - self.layout.places(disk).line_offset(0)) / BLOCK_BYTES) as usize;
        (block / LINE * self.flash.disks.len() + turn, block % LINE)
    }

    /// Finds `block`, and counts that as a use of its line.
    pub fn use_flash(&self, block: BlockId) -> Option<InFlash> {
        let index = &mut *self.flash.index.borrow_mut();
        let number = index.find_valid(block)?;
        index.mark_used(number);
        if let Some(bytes) = index.queued.get(&block).or_else(|| index.being_written.get(&block)) {
            return Some(InFlash::Queued(bytes.clone()));
        }
        let ((disk, offset), digest) =
            (self.flash_place(number, block), index.digests.get(number, within(block)));
        self.members.healthy().contains(disk).then_some(InFlash::At { disk, offset, digest })
    }

    pub fn flash_has(&self, block: BlockId) -> bool {
        let works = |number| self.members.healthy().contains(self.flash.deal(number).0);
        self.flash.index.borrow().find_valid(block).is_some_and(works)
    }

    /// Whether some of the line of `block` is being fetched.
    pub fn flash_expects(&self, block: BlockId) -> bool {
        let index = self.flash.index.borrow();
        index.find(block).is_some_and(|number| index.filling.contains_key(&number))
    }

    /// Keeps a place for a base that is about to be read. [`Caches::deliver_to_flash`] must follow.
    pub fn expect_in_flash(&self, block: BlockId, purpose: Purpose) -> bool {
        if !self.uses_flash() {
            return false;
        }
        let (index, capacity) = (&mut *self.flash.index.borrow_mut(), self.flash.capacity());
        let would_replace = index.is_full(capacity) && index.find(block).is_none();
        if purpose == Purpose::Read && would_replace && !index.admission.admit(self.base.now(), capacity) {
            return false;
        }
        let Some(number) = index.find_or_take(block, capacity) else { return false };
        if purpose == Purpose::Read && index.lines()[number].class() == Class::Unread {
            index.set_class(number, Class::Read);
        }
        index.filling.entry(number).or_default().reads += 1;
        true
    }

    pub fn deliver_to_flash(&self, block: BlockId, bytes: Option<&Block>, purpose: Purpose) {
        let index = &mut *self.flash.index.borrow_mut();
        let number = index.find(block).expect("a line that is being filled stays");
        let (line, filling) =
            (index.lines()[number], index.filling.get_mut(&number).expect("it is expected"));
        let is_wanted = (filling.changed | line.valid) & bit(block) == 0;
        filling.reads -= 1;
        if filling.reads == 0 {
            index.filling.remove(&number);
        }
        let has_room = purpose == Purpose::Prefetch || line.class() >= Class::Metadata || index.has_room();
        if let Some(bytes) = bytes.filter(|_| is_wanted && has_room) {
            index.store(number, block, bytes);
            self.flash.changed.notify();
        }
    }

    pub(super) fn change_in_flash(&self, block: BlockId, bytes: Option<&Block>) {
        if !self.uses_flash() {
            return;
        }
        let has_room = self.flash.index.borrow().has_room() || self.is_kept(block);
        let index = &mut *self.flash.index.borrow_mut();
        let is_data =
            || self.layout.stripe(block).is_some_and(|stripe| stripe.shard(block.disk()) < stripe.data);
        let bytes = bytes.filter(|_| has_room && is_data() && !self.layout.is_replica(block));
        let found = if bytes.is_some() {
            index.find_or_take(block, self.flash.capacity())
        } else {
            index.find(block)
        };
        let Some(number) = found else { return };
        index.line_mut(number).valid &= !bit(block);
        if let Some(filling) = index.filling.get_mut(&number) {
            filling.changed |= bit(block);
        }
        if let Some(bytes) = bytes {
            index.store(number, block, bytes);
            self.flash.changed.notify();
        }
    }

    /// What was read at this place did not have this digest. `None` stands for the one that flash itself has.
    pub fn distrust_flash(&self, disk: DiskId, offset: u64, digest: Option<u32>) {
        let ((number, position), index) = (self.line_at(disk, offset), &mut *self.flash.index.borrow_mut());
        if index.digests.get(number, position) == digest {
            index.line_mut(number).valid &= !(1 << position);
        }
    }

    /// Waits until the blocks and the digests that are queued for flash leave room for more.
    pub async fn wait_for_flash(&self) {
        let has_room = |index: &Index| index.queued.len() < MOST_QUEUED && index.has_room();
        self.flash.changed.until(|| has_room(&self.flash.index.borrow())).await;
    }

    /// Waits until all the blocks that are queued for flash are there.
    pub async fn wait_until_written(&self) {
        let rounds = self.flash.rounds.get();
        let is_written = || {
            let index = self.flash.index.borrow();
            index.queued.is_empty() && index.being_written.is_empty() || self.flash.rounds.get() >= rounds + 2
        };
        self.flash.changed.until(is_written).await;
    }

    pub async fn run_flash_writer(self: Rc<Self>) {
        loop {
            self.flash.changed.until(|| !self.flash.index.borrow().queued.is_empty()).await;
            let mut blocks: Vec<_> = {
                let index = &mut *self.flash.index.borrow_mut();
                std::mem::swap(&mut index.queued, &mut index.being_written);
                let place = |block| Some(self.flash_place(index.find(block)?, block));
                index
                    .being_written
                    .iter()
                    .filter_map(|(&block, bytes)| Some((place(block)?, bytes.clone())))
                    .collect()
            };
            self.flash.changed.notify();
            blocks.sort_unstable_by_key(|block| block.0);
            let runs = blocks
                .chunk_by(|(a, _), (b, _)| *b == (a.0, a.1 + BLOCK_BYTES))
                .flat_map(|run| run.chunks(4 * LINE));
            let write = |run: &[((DiskId, u64), Block)]| {
                let (disk, offset) = run[0].0;
                self.io.write_blocks(
                    disk,
                    offset,
                    run.iter().map(|block| &block.1),
                    WakeCause::Prefetch.into(),
                )
            };
            all(runs.filter(|run| self.members.healthy().contains(run[0].0.0)).map(write)).await;
            self.flash.index.borrow_mut().being_written.clear();
            self.flash.rounds.update(|rounds| rounds + 1);
            self.flash.changed.notify();
        }
    }
}
