//! A block's digest, and the entry that ties it to its place.
//!
//! A checksum page is 1024 entries and nothing else. Each entry stands alone, so a page that a power
//! cut tears harms no block that was not being written.

use spindown_policies::BlockId;

use super::{ArrayId, BLOCK};
use crate::coding::is_zero;

pub(crate) const ROWS_PER_PAGE: u64 = BLOCK as u64 / 4;

/// The bytes are all zero. A block with this digest need not be stored.
pub(crate) const ZERO_DIGEST: u32 = 0;

/// No bytes have this digest. It marks a block whose contents are not known.
pub(crate) const LOST_DIGEST: u32 = u32::MAX;

pub(crate) fn digest(bytes: &[u8]) -> u32 {
    if is_zero(bytes) { ZERO_DIGEST } else { crc32fast::hash(bytes).clamp(ZERO_DIGEST + 1, LOST_DIGEST - 1) }
}

/// Turns digests into entries and back.
#[derive(Clone, Copy)]
pub(crate) struct Salt(u64);

impl Salt {
    pub fn new(array: ArrayId) -> Self {
        Self(array.0 as u64 ^ (array.0 >> 64) as u64)
    }

    /// Never 0 and never all ones, so that a blank or erased page does not read as blocks of zeros.
    fn of(self, block: BlockId) -> u32 {
        let mixed = (self.0 ^ block.bits()).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let mixed = (mixed ^ mixed >> 32).wrapping_mul(0xD6E8_FEB8_6659_FD93);
        ((mixed >> 32) as u32).clamp(1, u32::MAX - 1)
    }

    fn position(block: BlockId) -> usize {
        (block.row() % ROWS_PER_PAGE) as usize
    }

    /// The digest that `page` holds for `block`.
    pub fn get(self, page: &[u8], block: BlockId) -> u32 {
        u32::from_le_bytes(page.as_chunks().0[Self::position(block)]) ^ self.of(block)
    }

    pub fn set(self, page: &mut [u8], block: BlockId, digest: u32) {
        page.as_chunks_mut().0[Self::position(block)] = (digest ^ self.of(block)).to_le_bytes();
    }

    /// Gives every block of the page that starts with `first` the same digest.
    pub fn fill(self, page: &mut [u8], first: BlockId, digest: u32) {
        for (row, entry) in (first.row()..).zip(page.as_chunks_mut().0) {
            *entry = (digest ^ self.of(BlockId::new(first.disk(), row))).to_le_bytes();
        }
    }
}
