//! The RAM cache of blocks. The policy decides who has a place in it; the engine fills the places.

use rustc_hash::FxHashMap;
use spindown_policies::BlockId;

use super::block::Block;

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

pub(super) struct Cache {
    places: FxHashMap<BlockId, Place>,
    capacity: usize,
    tick: u64,
}

impl Cache {
    pub fn new(capacity: usize) -> Self {
        Self { places: FxHashMap::default(), capacity, tick: 0 }
    }

    /// What a read notes when it is planned, to fill places with later.
    pub fn tick(&self) -> u64 {
        self.tick
    }

    pub fn keep(&mut self, block: BlockId) {
        if self.places.len() < self.capacity {
            self.places.entry(block).or_insert(Place::Empty { since: self.tick });
        }
    }

    pub fn evict(&mut self, block: BlockId) {
        self.places.remove(&block);
    }

    /// The base of `block`.
    pub fn get(&self, block: BlockId) -> Option<&Block> {
        match self.places.get(&block)? {
            Place::Full(bytes) => Some(bytes),
            _ => None,
        }
    }

    /// The bytes that were written to `block` and lie at `lsn` of the data stream.
    pub fn logged(&self, block: BlockId, lsn: u64) -> Option<&Block> {
        match self.places.get(&block)? {
            Place::Logged { lsn: kept, bytes } if *kept == lsn => Some(bytes),
            _ => None,
        }
    }

    /// Offers those bytes. A place that has the base keeps that, which saves its commit as much.
    pub fn fill_logged(&mut self, block: BlockId, lsn: u64, bytes: impl FnOnce() -> Option<Block>) {
        if let Some(place @ (Place::Empty { .. } | Place::Logged { .. })) = self.places.get_mut(&block)
            && let Some(bytes) = bytes()
        {
            *place = Place::Logged { lsn, bytes: bytes.detached() };
        }
    }

    /// Offers what a read that was planned at `tick` found.
    pub fn fill(&mut self, block: BlockId, bytes: &Block, tick: u64) {
        if let Some(place) = self.places.get_mut(&block)
            && matches!(*place, Place::Empty { since } if since <= tick)
        {
            *place = Place::Full(bytes.detached());
        }
    }

    /// The block's base has changed, to `bytes` if they are at hand.
    pub fn change(&mut self, block: BlockId, bytes: Option<&Block>) {
        self.tick += 1;
        if let Some(place) = self.places.get_mut(&block) {
            *place = bytes.map_or(Place::Empty { since: self.tick }, |bytes| Place::Full(bytes.detached()));
        }
    }
}
