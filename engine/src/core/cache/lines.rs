//! The lines of the flash cache, by number and by address, in 15 bytes each.
//!
//! Lines with like addresses are chained. The table of chains grows by splitting one at a time (linear
//! hashing), so no insertion takes long.

use std::cell::Cell;

use spindown_policies::{BlockId, DiskId};

use crate::format::FLASH_LINE_BLOCKS;

pub(super) const LINE: usize = FLASH_LINE_BLOCKS as usize;
const LINES_IN_CHAIN: usize = 2;
const NONE: u32 = u32::MAX;
/// A line's address is its disk above this many bits, and its first row in lines.
const ROW_BITS: u32 = 41;
/// No line has rows from here on.
pub(super) const END_ROW: u64 = FLASH_LINE_BLOCKS << ROW_BITS;

/// Why a line is there, from the weakest claim to the strongest. These are their codes in the saved index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// It was read ahead or written, and no request has read it.
    #[default]
    Unread,
    Read,
    Metadata,
    Pinned,
}

impl Class {
    pub(super) const ALL: [Self; 4] = [Self::Unread, Self::Read, Self::Metadata, Self::Pinned];
}

const CLASS: u8 = 0b11;
const TAKEN: u8 = 1 << 2;

#[derive(Clone, Copy, Default)]
#[repr(C, packed)]
pub(super) struct Line {
    address: [u8; 6],
    /// A bit for each block.
    pub valid: u16,
    flags: u8,
    /// In its chain, or among the free lines.
    next: u32,
}

impl Line {
    fn address(&self) -> u64 {
        let [a, b, c, d, e, f] = self.address;
        u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
    }

    /// Its first block, unless it is free.
    pub fn first(&self) -> Option<BlockId> {
        let (disk, line) = (self.address() >> ROW_BITS, self.address() % (1 << ROW_BITS));
        (self.flags & TAKEN != 0).then(|| BlockId::new(DiskId::new(disk as usize), line * FLASH_LINE_BLOCKS))
    }

    pub fn class(&self) -> Class {
        Class::ALL[usize::from(self.flags & CLASS)]
    }

    pub fn set_class(&mut self, class: Class) {
        self.flags = self.flags & !CLASS | class as u8;
    }
}

/// The position of `block` in its line.
pub(super) fn within(block: BlockId) -> usize {
    (block.row() % FLASH_LINE_BLOCKS) as usize
}

pub(super) fn bit(block: BlockId) -> u16 {
    1 << within(block)
}

fn address_of(block: BlockId) -> u64 {
    (block.disk().index() as u64) << ROW_BITS | (block.row() / FLASH_LINE_BLOCKS)
}

pub(super) struct Lines {
    each: Vec<Line>,
    chains: Vec<u32>,
    free: u32,
    /// The last address that was looked up, and its line. Blocks come in runs.
    last: Cell<(u64, u32)>,
}

impl Lines {
    pub fn new() -> Self {
        Self { each: Vec::new(), chains: vec![NONE], free: NONE, last: Cell::new((u64::MAX, NONE)) }
    }

    /// Sets addresses aside for `capacity` lines, so that none is ever moved. They take memory as they are used.
    pub fn reserve(&mut self, capacity: usize) {
        self.each.try_reserve_exact(capacity.saturating_sub(self.each.len())).ok();
        self.chains.try_reserve_exact((capacity / LINES_IN_CHAIN + 1).saturating_sub(self.chains.len())).ok();
    }

    pub fn all(&self) -> &[Line] {
        &self.each
    }

    pub fn get_mut(&mut self, number: usize) -> &mut Line {
        &mut self.each[number]
    }

    fn chain_of(&self, address: u64) -> usize {
        let mixed = (address ^ address >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32;
        let whole = self.chains.len().next_power_of_two();
        let chain = mixed as usize & (whole - 1);
        if chain < self.chains.len() { chain } else { chain - whole / 2 }
    }

    pub fn find(&self, block: BlockId) -> Option<usize> {
        let address = address_of(block);
        if self.last.get().0 != address {
            let mut number = self.chains[self.chain_of(address)];
            while let Some(line) = self.each.get(number as usize).filter(|line| line.address() != address) {
                number = line.next;
            }
            self.last.set((address, number));
        }
        Some(self.last.get().1).filter(|&number| number != NONE).map(|number| number as usize)
    }

    fn link(&mut self, number: u32) {
        let chain = self.chain_of(self.each[number as usize].address());
        self.each[number as usize].next = std::mem::replace(&mut self.chains[chain], number);
    }

    /// Adds a free line, which is the next to be taken.
    pub fn push_free(&mut self) {
        self.each.push(Line { next: self.free, ..Line::default() });
        self.free = self.each.len() as u32 - 1;
        if self.each.len() > LINES_IN_CHAIN * self.chains.len() {
            let split = self.chains.len() - (self.chains.len() + 1).next_power_of_two() / 2;
            let mut number = std::mem::replace(&mut self.chains[split], NONE);
            self.chains.push(NONE);
            while number != NONE {
                let next = self.each[number as usize].next;
                self.link(number);
                number = next;
            }
        }
    }

    pub fn has_free(&self) -> bool {
        self.free != NONE
    }

    /// Makes a line that is taken the next free one.
    pub fn free(&mut self, number: usize) {
        let (line, chain) = (self.each[number], self.chain_of(self.each[number].address()));
        let mut before = self.chains[chain] as usize;
        if before == number {
            self.chains[chain] = line.next;
        } else {
            while self.each[before].next as usize != number {
                before = self.each[before].next as usize;
            }
            self.each[before].next = line.next;
        }
        self.each[number] = Line { next: self.free, ..Line::default() };
        self.free = number as u32;
        self.last.set((u64::MAX, NONE));
    }

    /// Gives the next free line to `block`, which has none. It is empty and unread.
    pub fn take(&mut self, block: BlockId) -> usize {
        assert!(block.row() < END_ROW, "no disk is that large");
        let (number, address) = (self.free, address_of(block));
        let [a, b, c, d, e, f, ..] = address.to_le_bytes();
        self.free = self.each[number as usize].next;
        self.each[number as usize] = Line { address: [a, b, c, d, e, f], flags: TAKEN, ..Line::default() };
        self.link(number);
        self.last.set((address, number));
        number as usize
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn lines_agree_with_a_plain_map_as_they_grow() {
        let (mut random, mut lines, mut plain) = (fastrand::Rng::with_seed(1), Lines::new(), BTreeMap::new());
        for _ in 0..20_000 {
            let row = [0, END_ROW - 16_000][random.usize(..2)] + random.u64(..16_000);
            let block = BlockId::new(DiskId::new([0, 1, 127][random.usize(..3)]), row);
            let first = BlockId::new(block.disk(), row - within(block) as u64);
            assert_eq!(lines.find(block), plain.get(&first).copied());
            if let Some(number) = plain.remove(&first) {
                assert_eq!(lines.all()[number].first(), Some(first));
                lines.free(number);
                continue;
            } else if !lines.has_free() {
                lines.push_free();
            }
            plain.insert(first, lines.take(block));
        }
        assert_eq!((size_of::<Line>(), lines.chains.len()), (13, lines.all().len().div_ceil(2)));
    }
}
