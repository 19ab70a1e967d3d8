//! The RAM cache of base blocks. The policy decides who has a place in it; the engine fills the places.

use rustc_hash::FxHashMap;
use spindown_policies::BlockId;

use super::block::Block;

enum Place {
    /// Only a read that was planned at this tick or later may fill it.
    Empty {
        since: u64,
    },
    Full(Block),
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

    pub fn get(&self, block: BlockId) -> Option<&Block> {
        match self.places.get(&block)? {
            Place::Full(bytes) => Some(bytes),
            Place::Empty { .. } => None,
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
