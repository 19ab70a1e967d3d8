//! A hash map of blocks in which neighbours lie together.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, Hasher};

use rustc_hash::FxBuildHasher;

use crate::BlockId;

/// A sequential reader then misses the processor's cache once for this many blocks, and not for each.
const NEIGHBOURS: u64 = 8;

/// Shared with the engine, and no part of the API.
#[doc(hidden)]
pub type BlockMap<V> = HashMap<BlockId, V, BuildHasherDefault<BlockHasher>>;

#[doc(hidden)]
#[derive(Default)]
pub struct BlockHasher(u64);

impl Hasher for BlockHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = FxBuildHasher.hash_one((self.0, bytes));
    }

    /// The table takes a bucket from the low bits, and tells the keys near it apart by the top seven.
    #[inline]
    fn write_u64(&mut self, block: u64) {
        let position = block % NEIGHBOURS;
        self.0 = FxBuildHasher.hash_one(block / NEIGHBOURS).wrapping_add(position | position << 57);
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }
}
