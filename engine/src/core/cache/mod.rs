//! Copies of blocks, in RAM and on flash.
//!
//! It owns both indexes. It promises that a copy is never older than its block's base, as long as it is
//! told of [every change](Caches::base_changed), and that it is never the only copy of anything.

mod admission;
mod clock;
mod digests;
mod flash;
mod index;
mod kept;
mod lines;
mod pages;
mod ram;
mod saved;

use std::cell::{Ref, RefCell};
use std::ops::Range;
use std::rc::{Rc, Weak};

use spindown_policies::{BlockId, DiskId};

use super::base::{Base, Block, pieces};
use super::io::Io;
use super::members::Members;
use crate::format::FLASH_LINE_BLOCKS;
use crate::layout::Layout;
pub use flash::InFlash;
pub use lines::Class;
use ram::Ram;
pub use saved::AwaitedDigest;

pub struct Caches {
    me: Weak<Self>,
    base: Rc<Base>,
    layout: Rc<Layout>,
    members: Rc<Members>,
    io: Rc<Io>,
    ram: RefCell<Ram>,
    flash: flash::Flash,
}

impl Caches {
    pub fn new(base: &Rc<Base>, members: &Rc<Members>, io: &Rc<Io>) -> Rc<Self> {
        Rc::new_cyclic(|me| Self {
            me: me.clone(),
            base: base.clone(),
            layout: base.layout.clone(),
            members: members.clone(),
            io: io.clone(),
            ram: RefCell::new(Ram::new(
                base.info.cache_blocks.saturating_add(base.setup().extra_cache_blocks),
            )),
            flash: flash::Flash::new(base),
        })
    }

    pub fn ram(&self) -> Ref<'_, Ram> {
        self.ram.borrow()
    }

    /// Gives `block` a place in RAM, if there is room.
    pub fn keep(&self, block: BlockId) {
        self.ram.borrow_mut().keep(block);
    }

    pub fn evict(&self, block: BlockId) {
        self.ram.borrow_mut().evict(block);
    }

    pub fn evict_all(&self) {
        self.ram.borrow_mut().evict_all();
    }

    /// Empties RAM for a new policy, and starts the flash cache if that wants one. One that has started stays.
    pub fn retune(&self, cache_blocks: usize) {
        let setup = self.base.setup();
        self.ram.borrow_mut().reset(cache_blocks.saturating_add(setup.extra_cache_blocks));
        self.flash.is_wanted.update(|is_wanted| is_wanted || setup.flash_cache);
    }

    /// Offers RAM the base that a read found. `tick` is what [`Ram::tick`] said when that was planned.
    pub fn fill(&self, block: BlockId, bytes: &Block, tick: u64) {
        self.ram.borrow_mut().fill(self.layout.first_copy(block), bytes, tick);
    }

    /// Offers RAM a pending write of the whole block, which lies at `lsn` of the data lane.
    pub fn fill_logged(&self, block: BlockId, lsn: u64, bytes: impl FnOnce() -> Option<Block>) {
        self.ram.borrow_mut().fill_logged(block, lsn, bytes);
    }

    /// The block's base has changed, to `bytes` if they are at hand.
    pub fn base_changed(&self, block: BlockId, bytes: Option<&Block>) {
        if self.layout.first_copy(block) == block {
            self.ram.borrow_mut().change(block, bytes);
            self.change_in_flash(block, bytes);
        }
    }

    /// The bases of `rows` have changed, to bytes that are not at hand.
    pub fn bases_changed(&self, disk: DiskId, rows: Range<u64>) {
        self.ram.borrow_mut().change_rows(disk, rows.clone());
        for line in pieces(rows, FLASH_LINE_BLOCKS).take_while(|_| self.uses_flash()) {
            if self.flash.index.borrow().find(BlockId::new(disk, line.start)).is_some() {
                line.for_each(|row| self.change_in_flash(BlockId::new(disk, row), None));
            }
        }
    }
}
