//! fio's random map: random order in which each block comes once.

use std::ops::Range;

use fastrand::Rng;

use super::scramble;

/// A random order of `0..blocks` that takes no memory, for requests of one size.
#[derive(Debug)]
pub struct Shuffle {
    blocks: u64,
    drawn: u64,
    half_bits: u32,
    key: u64,
}

impl Shuffle {
    pub fn new(blocks: u64, key: u64) -> Self {
        Self { blocks, drawn: 0, half_bits: blocks.next_power_of_two().ilog2().div_ceil(2), key }
    }

    pub fn is_spent(&self) -> bool {
        self.drawn == self.blocks
    }

    /// The next block. After the last one, the order repeats.
    pub fn draw(&mut self) -> u64 {
        if self.is_spent() {
            self.drawn = 0;
        }
        // The cipher permutes a power of four. Following it until it is back in range permutes the blocks.
        let mut block = self.encipher(self.drawn);
        while block >= self.blocks {
            block = self.encipher(block);
        }
        self.drawn += 1;
        block
    }

    /// A Feistel network of four rounds.
    fn encipher(&self, number: u64) -> u64 {
        let mask = (1 << self.half_bits) - 1;
        let (mut high, mut low) = (number >> self.half_bits, number & mask);
        for round in 0..4 {
            (high, low) = (low, high ^ (scramble(self.key ^ (low << 2 | round)) & mask));
        }
        high << self.half_bits | low
    }
}

/// One bit for each block, for requests of several sizes. As in fio, a request moves up to the next unused
/// block and is cut short where it meets a used one.
#[derive(Debug)]
pub struct Bitmap {
    blocks: u64,
    unused: u64,
    used: Vec<u64>,
}

impl Bitmap {
    /// With more blocks than this, offsets are drawn independently: repeats are then rare, and memory must
    /// not grow with the disks.
    pub const MAX_BLOCKS: u64 = 1 << 28;

    pub fn new(blocks: u64) -> Self {
        let mut bitmap = Self { blocks, unused: 0, used: vec![0; blocks.div_ceil(64) as usize] };
        bitmap.begin();
        bitmap
    }

    /// Makes a map of zeros ready for use: the bits beyond the last block count as used.
    fn begin(&mut self) {
        self.unused = self.blocks;
        if !self.blocks.is_multiple_of(64) {
            self.used[(self.blocks / 64) as usize] = u64::MAX << (self.blocks % 64);
        }
    }

    pub fn is_spent(&self) -> bool {
        self.unused == 0
    }

    /// Takes up to `wanted` blocks in a row. After the last block, all are unused again.
    pub fn draw(&mut self, wanted: u64, random: &mut Rng) -> Range<u64> {
        if self.is_spent() {
            self.used.fill(0);
            self.begin();
        }
        let from = random.u64(..self.blocks);
        let mut word = (from / 64) as usize;
        let mut candidates = !self.used[word] & (u64::MAX << (from % 64));
        while candidates == 0 {
            word = (word + 1) % self.used.len();
            candidates = !self.used[word];
        }
        let first = word as u64 * 64 + u64::from(candidates.trailing_zeros());
        let mut end = first;
        while end < self.blocks.min(first + wanted) && self.used[(end / 64) as usize] >> (end % 64) & 1 == 0 {
            self.used[(end / 64) as usize] |= 1 << (end % 64);
            end += 1;
        }
        self.unused -= end - first;
        first..end
    }
}
