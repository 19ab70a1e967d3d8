//! The flash cache: copies of bases.
//!
//! Each block is checked against a digest kept in RAM, so a line that was damaged or given away just
//! misses.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use spindown_policies::{BLOCK_BYTES, BlockId, DiskId, Purpose, Role, WakeCause};

use super::Caches;
use super::index::{Class, Index, LINE, bit, within};
use crate::core::base::{Base, Block, Semaphore, Signal};
use crate::core::disks::all;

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
}

/// Where the flash cache has a block.
pub enum InFlash {
    Queued(Block),
    At { disk: DiskId, offset: u64, digest: u32 },
}

impl Flash {
    pub fn new(base: &Base) -> Self {
        let disks: Vec<_> = base.layout.with_role(Role::Flash).iter().collect();
        let lines: u64 = disks.iter().map(|&disk| base.layout.places(disk).lines).sum();
        let lines_per_page = disks.first().map_or(1, |&disk| base.layout.places(disk).lines_per_page);
        Self {
            disks,
            lines: lines.min(u32::MAX.into()) as usize,
            rounds: Cell::new(0),
            is_wanted: Cell::new(base.setup().flash_cache),
            index: RefCell::new(Index::new(lines_per_page as usize)),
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

impl Caches {
    pub fn uses_flash(&self) -> bool {
        self.flash.capacity() > 0
    }

    fn flash_place(&self, number: usize, block: BlockId) -> (DiskId, u64) {
        let (disk, line) = self.flash.deal(number);
        (disk, self.layout.places(disk).line_offset(line) + within(block) as u64 * BLOCK_BYTES)
    }

    /// Finds `block`, and counts that as a use of its line.
    pub fn use_flash(&self, block: BlockId) -> Option<InFlash> {
        let index = &mut *self.flash.index.borrow_mut();
        let number = index.find(block)?;
        let line = &mut index.lines[number];
        if line.valid & bit(block) == 0 {
            return None;
        }
        line.used = true;
        if let Some(bytes) = index.queued.get(&block).or_else(|| index.being_written.get(&block)) {
            return Some(InFlash::Queued(bytes.clone()));
        }
        let ((disk, offset), digest) = (self.flash_place(number, block), line.digests[within(block)]);
        self.disks.healthy().contains(disk).then_some(InFlash::At { disk, offset, digest })
    }

    pub fn flash_has(&self, block: BlockId) -> bool {
        let index = self.flash.index.borrow();
        let works = |number| self.disks.healthy().contains(self.flash.deal(number).0);
        index.find(block).is_some_and(|number| works(number) && index.lines[number].valid & bit(block) != 0)
    }

    /// Whether some of the line of `block` is being fetched.
    pub fn flash_expects(&self, block: BlockId) -> bool {
        let index = self.flash.index.borrow();
        index.find(block).is_some_and(|number| index.lines[number].reads_in_flight > 0)
    }

    /// Keeps a place for a base that is about to be read. [`Caches::deliver_to_flash`] must follow.
    pub fn expect_in_flash(&self, block: BlockId, purpose: Purpose) -> bool {
        if !self.uses_flash() {
            return false;
        }
        let index = &mut *self.flash.index.borrow_mut();
        let Some(number) = index.find_or_take(block, self.flash.capacity()) else { return false };
        if purpose == Purpose::Read && index.lines[number].class() == Class::Unread {
            index.set_class(number, Class::Read);
        }
        let line = &mut index.lines[number];
        if line.reads_in_flight == u16::MAX {
            return false;
        }
        line.reads_in_flight += 1;
        true
    }

    pub fn deliver_to_flash(&self, block: BlockId, bytes: Option<&Block>, purpose: Purpose) {
        let index = &mut *self.flash.index.borrow_mut();
        let Some(number) = index.find(block) else { return };
        let line = &mut index.lines[number];
        let is_kept = line.class() >= Class::Metadata;
        let is_wanted = (line.changed | line.valid) & bit(block) == 0;
        line.reads_in_flight -= 1;
        if line.reads_in_flight == 0 {
            line.changed = 0;
        }
        let has_room = purpose == Purpose::Prefetch || is_kept || index.queued.len() < 2 * MOST_QUEUED;
        if let Some(bytes) = bytes.filter(|_| is_wanted && has_room) {
            index.store(number, block, bytes);
            self.flash.changed.notify();
        }
    }

    pub(super) fn change_in_flash(&self, block: BlockId, bytes: Option<&Block>) {
        if !self.uses_flash() {
            return;
        }
        let has_room = self.flash.index.borrow().queued.len() < 2 * MOST_QUEUED || self.is_kept(block);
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
        let line = &mut index.lines[number];
        line.valid &= !bit(block);
        if line.reads_in_flight > 0 {
            line.changed |= bit(block);
        }
        if let Some(bytes) = bytes {
            index.store(number, block, bytes);
            self.flash.changed.notify();
        }
    }

    /// What was read at this place did not have this digest.
    pub fn distrust_flash(&self, disk: DiskId, offset: u64, digest: u32) {
        let Some(turn) = self.flash.disks.iter().position(|&other| other == disk) else { return };
        let block = ((offset - self.layout.places(disk).line_offset(0)) / BLOCK_BYTES) as usize;
        let line = &mut self.flash.index.borrow_mut().lines[block / LINE * self.flash.disks.len() + turn];
        if line.digests[block % LINE] == digest {
            line.valid &= !(1 << (block % LINE));
        }
    }

    /// Waits until the blocks that are queued for flash leave room for more.
    pub async fn wait_for_flash(&self) {
        self.flash.changed.until(|| self.flash.index.borrow().queued.len() < MOST_QUEUED).await;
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
                self.disks.write_blocks(
                    disk,
                    offset,
                    run.iter().map(|block| &block.1),
                    WakeCause::Prefetch.into(),
                )
            };
            all(runs.filter(|run| self.disks.healthy().contains(run[0].0.0)).map(write)).await;
            self.flash.index.borrow_mut().being_written.clear();
            self.flash.rounds.update(|rounds| rounds + 1);
            self.flash.changed.notify();
        }
    }
}
