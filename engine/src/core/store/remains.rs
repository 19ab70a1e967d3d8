//! What a read must know of an array that has lost something: fillers, disks that are in doubt, and an intent that
//! was finished only in memory.

use std::ops::Range;

use rustc_hash::FxHashMap;
use spindown_policies::{BlockId, DiskSet};

use super::Store;
use crate::core::base::Block;
use crate::format::{BLOCK, SECTOR, is_filler};

#[derive(Default)]
pub(super) struct Remains {
    has_fillers: bool,
    has_lost_log: bool,
    doubtful: DiskSet,
    /// In a read-only array: the blocks of the intent, as recovery would have written them or given them up.
    made_whole: FxHashMap<BlockId, Option<Block>>,
}

impl Store {
    pub fn has_fillers(&self) -> bool {
        self.remains.borrow().has_fillers
    }

    /// Fillers are about to be written. Says whether they are the first.
    pub fn note_fillers(&self) -> bool {
        !std::mem::replace(&mut self.remains.borrow_mut().has_fillers, true)
    }

    /// Those sectors of `bytes`, which are a version of `block`, that are fillers.
    pub fn fillers_in(&self, block: BlockId, bytes: &[u8]) -> impl Iterator<Item = Range<usize>> {
        let sectors = (0..if self.has_fillers() { BLOCK } else { 0 }).step_by(SECTOR);
        let offset =
            move |start: usize| Some(self.layout.offset_of(self.layout.first_copy(block))? + start as u64);
        sectors
            .map(|start| start..start + SECTOR)
            .filter(move |sector| is_filler(self.base.array, &bytes[sector.clone()], || offset(sector.start)))
    }

    /// Whether the part `wanted` of those bytes has one.
    pub fn has_filler(&self, block: BlockId, bytes: &Block, wanted: &Range<usize>) -> bool {
        self.has_fillers()
            && self
                .fillers_in(block, bytes)
                .any(|sector| sector.start < wanted.end && wanted.start < sector.end)
    }

    /// Whether parity may have been on its way home in a log that was given up. A whole scrub ends that.
    pub fn has_lost_log(&self) -> bool {
        self.remains.borrow().has_lost_log
    }

    pub fn set_lost_log(&self, has_lost_log: bool) {
        if std::mem::replace(&mut self.remains.borrow_mut().has_lost_log, has_lost_log) != has_lost_log {
            self.members.record_change();
        }
    }

    /// The disks that may lack their last writes, or whose parity may.
    pub fn doubtful(&self) -> DiskSet {
        self.remains.borrow().doubtful
    }

    pub fn doubt(&self, disks: DiskSet) {
        self.remains.borrow_mut().doubtful |= disks;
    }

    pub fn keep_made_whole(&self, block: BlockId, bytes: Option<Block>) {
        self.remains.borrow_mut().made_whole.insert(block, bytes);
    }

    /// The base of `block` in a read-only array, if its stripe was being overwritten.
    pub fn made_whole(&self, block: BlockId) -> Option<Option<Block>> {
        self.is_intended(block).then_some(())?;
        let is_wiped = self.intent()?.blocks.is_empty();
        if is_wiped { Some(Some(Block::Zero)) } else { self.remains.borrow().made_whole.get(&block).cloned() }
    }
}
