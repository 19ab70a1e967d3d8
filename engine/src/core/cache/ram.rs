//! The RAM cache of blocks. The policy decides who has a place in it; the engine fills the places.

use std::ops::Range;

use spindown_policies::{BlockId, BlockMap, DiskId};

use crate::core::base::Block;

enum Place {
    /// Only a read that was planned at this tick or later may fill it.
    Empty {
        since: u64,
    },
    Full(Block),
    /// A pending write of the whole block, which its commit would otherwise read back from the log.
    Logged {
        lsn: u64,
        bytes: Block,
    },
}

pub struct Ram {
    places: BlockMap<Place>,
    capacity: usize,
    tick: u64,
}

impl Ram {
    pub(super) fn new(capacity: usize) -> Self {
        Self { places: BlockMap::default(), capacity, tick: 0 }
    }

    /// What a read notes when it is planned, to fill places with later.
    pub fn tick(&self) -> u64 {
        self.tick
    }

    pub(super) fn keep(&mut self, block: BlockId) {
        if self.places.len() < self.capacity {
            self.places.entry(block).or_insert(Place::Empty { since: self.tick });
        }
    }

    pub(super) fn evict(&mut self, block: BlockId) {
        self.places.remove(&block);
    }

    pub(super) fn evict_all(&mut self) {
        self.places.clear();
    }

    pub(super) fn reset(&mut self, capacity: usize) {
        *self = Self { tick: self.tick, ..Self::new(capacity) };
    }

    /// Whether the policy wants `block` here.
    pub fn has_place(&self, block: BlockId) -> bool {
        self.places.contains_key(&block)
    }

    /// The base of `block`.
    pub fn get(&self, block: BlockId) -> Option<&Block> {
        match self.places.get(&block)? {
            Place::Full(bytes) => Some(bytes),
            _ => None,
        }
    }

    /// The bytes that were written to `block` and lie at `lsn` of the data lane.
    pub fn logged(&self, block: BlockId, lsn: u64) -> Option<&Block> {
        match self.places.get(&block)? {
            Place::Logged { lsn: kept, bytes } if *kept == lsn => Some(bytes),
            _ => None,
        }
    }

    /// Offers those bytes. A place that has the base keeps that, which saves its commit as much.
    pub(super) fn fill_logged(&mut self, block: BlockId, lsn: u64, bytes: impl FnOnce() -> Option<Block>) {
        if let Some(place @ (Place::Empty { .. } | Place::Logged { .. })) = self.places.get_mut(&block)
            && let Some(bytes) = bytes()
        {
            *place = Place::Logged { lsn, bytes: bytes.detached() };
        }
    }

    /// Offers what a read that was planned at `tick` found.
    pub(super) fn fill(&mut self, block: BlockId, bytes: &Block, tick: u64) {
        if let Some(place) = self.places.get_mut(&block)
            && matches!(*place, Place::Empty { since } if since <= tick)
        {
            *place = Place::Full(bytes.detached());
        }
    }

    /// The block's base has changed, to `bytes` if they are at hand.
    pub(super) fn change(&mut self, block: BlockId, bytes: Option<&Block>) {
        self.tick += 1;
        if let Some(place) = self.places.get_mut(&block) {
            *place = bytes.map_or(Place::Empty { since: self.tick }, |bytes| Place::Full(bytes.detached()));
        }
    }

    /// The same for `rows`, without their bytes.
    pub(super) fn change_rows(&mut self, disk: DiskId, rows: Range<u64>) {
        if rows.end - rows.start <= self.places.len() as u64 {
            return rows.for_each(|row| self.change(BlockId::new(disk, row), None));
        }
        self.tick += 1;
        let is_changed = |block: &BlockId| block.disk() == disk && rows.contains(&block.row());
        for (_, place) in self.places.iter_mut().filter(|(block, _)| is_changed(block)) {
            *place = Place::Empty { since: self.tick };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filled(byte: u8) -> Block {
        Block::build(|out| out.fill(byte))
    }

    #[test]
    fn a_read_that_began_before_a_change_does_not_fill_its_place() {
        let (mut ram, block) = (Ram::new(1), BlockId::default());
        ram.keep(block);
        let before = ram.tick();
        ram.change(block, None);
        ram.fill(block, &filled(1), before);
        assert!(ram.get(block).is_none());
        ram.fill(block, &filled(2), ram.tick());
        assert_eq!(ram.get(block).map(|bytes| bytes[0]), Some(2));
    }

    #[test]
    fn a_logged_write_is_not_taken_for_the_base_or_for_a_later_write() {
        let (mut ram, block) = (Ram::new(1), BlockId::default());
        ram.keep(block);
        ram.fill_logged(block, 512, || Some(filled(1)));
        assert!(ram.get(block).is_none() && ram.logged(block, 8192).is_none());
        assert_eq!(ram.logged(block, 512).map(|bytes| bytes[0]), Some(1));
    }
}
