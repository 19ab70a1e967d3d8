//! The Bloom filter that tells PA-LRU's cold misses from the rest.

use crate::BlockId;

const HASHES: u64 = 7;
const BITS_PER_BLOCK: u64 = 10;

/// One filter would fill up and call every block known. So there are two, and when the newer is full,
/// the older is forgotten.
pub(super) struct Bloom {
    newer: Vec<u64>,
    older: Vec<u64>,
    added: u64,
    capacity: u64,
}

impl Bloom {
    /// A filter that remembers at least the last `capacity` distinct blocks.
    pub fn new(capacity: u64) -> Self {
        Self { newer: Vec::new(), older: Vec::new(), added: 0, capacity }
    }

    /// Adds `block`. Returns whether it is certainly new, or was forgotten.
    pub fn add(&mut self, block: BlockId) -> bool {
        self.newer.resize((self.capacity * BITS_PER_BLOCK).div_ceil(64) as usize, 0);
        let (hash, bits) = (mix(block.bits()), self.newer.len() as u128 * 64);
        let stride = mix(hash);
        let (mut in_newer, mut in_older) = (true, true);
        for round in 0..HASHES {
            let bit = ((u128::from(hash.wrapping_add(stride.wrapping_mul(round))) * bits) >> 64) as usize;
            let (word, mask) = (bit / 64, 1 << (bit % 64));
            in_newer &= self.newer[word] & mask != 0;
            in_older = in_older && self.older.get(word).is_some_and(|word| word & mask != 0);
            self.newer[word] |= mask;
        }
        self.added += u64::from(!in_newer);
        if self.added == self.capacity {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
            self.added = 0;
        }
        !in_newer && !in_older
    }
}

/// Spreads neighbouring numbers over all 64 bits.
fn mix(number: u64) -> u64 {
    let fold = |number: u64| {
        let product = u128::from(number ^ 0x5555_5555_5555_5555) * 0x9e37_79b9_7f4a_7c15;
        product as u64 ^ (product >> 64) as u64
    };
    fold(fold(number))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::block;

    #[test]
    fn a_full_filter_errs_as_often_as_the_paper_says() {
        let mut bloom = Bloom::new(100_000);
        (0..95_000).for_each(|row| _ = bloom.add(block(0, row)));
        assert!((0..95_000).all(|row| !bloom.add(block(0, row))));
        let mistaken = (0..5000).filter(|&row| !bloom.add(block(1, row))).count();
        assert!((20..60).contains(&mistaken), "{mistaken} of 5000, where 0.0082 gives about 40");
    }

    #[test]
    fn it_still_knows_cold_blocks_long_past_its_capacity() {
        let mut bloom = Bloom::new(1000);
        assert!((0..50_000).filter(|&row| bloom.add(block(0, row))).count() > 49_000);
    }
}
