//! A block's digest, and the entry that ties it to its place.
//!
//! A checksum page is 1024 entries and nothing else. Each entry stands alone, so a page that a power
//! cut tears harms no block that was not being written.

use super::{ArrayId, BLOCK};
use crate::coding::is_zero;

const GOLDEN: u64 = 0x9E37_79B9_7F4A_7C15;

pub(crate) const ROWS_PER_PAGE: u64 = BLOCK as u64 / 4;

/// The bytes are all zero. A block with this digest need not be stored.
pub(crate) const ZERO_DIGEST: u32 = 0;

/// No bytes have this digest. It marks a block whose contents are not known.
pub(crate) const LOST_DIGEST: u32 = u32::MAX;

pub(crate) fn digest(bytes: &[u8]) -> u32 {
    if is_zero(bytes) { ZERO_DIGEST } else { crc32fast::hash(bytes).clamp(ZERO_DIGEST + 1, LOST_DIGEST - 1) }
}

/// A page's *sum* is the wrapping sum of these over its rows, so a page of zeros has the sum 0.
pub(crate) fn sum_term(row: u64, digest: u32) -> u32 {
    (u64::from(digest).wrapping_mul((2 * (row % ROWS_PER_PAGE) + 1).wrapping_mul(GOLDEN)) >> 32) as u32
}

/// Turns one disk's digests into entries and back.
#[derive(Clone, Copy)]
pub(crate) struct Salt(u64);

impl Salt {
    pub fn new(array: ArrayId, id: u16) -> Self {
        Self(array.0 as u64 ^ (array.0 >> 64) as u64 ^ u64::from(id) << 48)
    }

    /// Never 0 and never all ones, so that a blank or erased page does not read as blocks of zeros.
    fn of(self, row: u64) -> u32 {
        let mixed = (self.0 ^ row).wrapping_mul(GOLDEN);
        let mixed = (mixed ^ mixed >> 32).wrapping_mul(0xD6E8_FEB8_6659_FD93);
        ((mixed >> 32) as u32).clamp(1, u32::MAX - 1)
    }

    /// The digest that `page` holds for `row`.
    pub fn get(self, page: &[u8], row: u64) -> u32 {
        u32::from_le_bytes(page.as_chunks().0[(row % ROWS_PER_PAGE) as usize]) ^ self.of(row)
    }

    pub fn set(self, page: &mut [u8], row: u64, digest: u32) {
        page.as_chunks_mut().0[(row % ROWS_PER_PAGE) as usize] = (digest ^ self.of(row)).to_le_bytes();
    }

    /// Gives every block of the page that starts at the row `first` the same digest.
    pub fn fill(self, page: &mut [u8], first: u64, digest: u32) {
        for (row, entry) in (first..).zip(page.as_chunks_mut().0) {
            *entry = (digest ^ self.of(row)).to_le_bytes();
        }
    }

    /// The sum of the page that starts at the row `first`.
    pub fn sum(self, page: &[u8], first: u64) -> u32 {
        let term = |(row, entry): (u64, &[u8; 4])| sum_term(row, u32::from_le_bytes(*entry) ^ self.of(row));
        (first..).zip(page.as_chunks().0).map(term).fold(0, u32::wrapping_add)
    }
}
