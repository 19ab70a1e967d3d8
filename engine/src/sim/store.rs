//! The bytes of a simulated device. Zeros, and what a full volume starts with, take no memory.

use std::collections::VecDeque;

use spindown_policies::BLOCK_BYTES;

use super::sparse::{Blocks, LINE, Lines};
use crate::Buffer;
use crate::buffer::is_blank;
use crate::coding::is_zero;
use crate::core::Op;
use crate::format::{BLOCK, Places, Salt, ZERO_DIGEST};

const MOST_NEW_PAGES: usize = 256;

/// Stands for checksum pages that were written long ago, so that a full volume costs no memory.
#[derive(Clone)]
pub(super) struct Prefilled {
    pub places: Places,
    pub salt: Salt,
}

#[derive(Clone, Default)]
pub(super) struct Store {
    blocks: Blocks,
    new_pages: VecDeque<u64>,
    pub prefilled: Option<Prefilled>,
}

/// What some bytes of a device were. It is as sparse as they.
#[derive(Clone)]
pub(super) struct Excerpt {
    offset: u64,
    len: usize,
    blocks: Vec<(u64, Lines)>,
}

/// Splits `len` bytes at `offset` into a block's number and the bytes within it.
fn parts(offset: u64, len: usize) -> impl Iterator<Item = (u64, std::ops::Range<usize>)> {
    let end = offset + len as u64;
    (offset / BLOCK_BYTES..if len == 0 { 0 } else { end.div_ceil(BLOCK_BYTES) }).map(move |number| {
        let base = number * BLOCK_BYTES;
        (number, (offset.max(base) - base) as usize..(end.min(base + BLOCK_BYTES) - base) as usize)
    })
}

impl Store {
    /// Fills `out` with the block as it is before any write, if that is not zeros.
    fn prefill(&self, number: u64, out: &mut [u8]) -> Option<()> {
        let Prefilled { places, salt } = self.prefilled.as_ref()?;
        places.page_at(number * BLOCK_BYTES).map(|row| salt.fill(out, row, ZERO_DIGEST))
    }

    fn read_block(&self, number: u64, out: &mut [u8]) {
        match self.blocks.get(number) {
            Some(stored) => stored.read(0, out),
            None => self.prefill(number, out).unwrap_or_else(|| out.fill(0)),
        }
    }

    /// Changes the bytes of a block from `start` on.
    fn write_block(&mut self, number: u64, start: usize, bytes: &[u8]) {
        let is_page = self
            .prefilled
            .as_ref()
            .is_some_and(|prefilled| prefilled.places.page_at(number * BLOCK_BYTES).is_some());
        if bytes.len() < BLOCK && (is_page || !(start | bytes.len()).is_multiple_of(LINE)) {
            let mut block = [0; BLOCK];
            self.read_block(number, &mut block);
            block[start..][..bytes.len()].copy_from_slice(bytes);
            self.write_block(number, 0, &block);
        } else if is_page {
            self.write_page(number, bytes);
        } else if !is_zero(bytes) {
            self.blocks.entry(number).write(start, bytes);
        } else if self.blocks.get(number).is_some() {
            let stored = self.blocks.entry(number);
            stored.write(start, bytes);
            if stored.is_empty() {
                self.blocks.remove(number);
            }
        }
    }

    /// Working out a prefilled page costs more than storing one, so only the pages that were first
    /// written long ago are compared with it, and dropped if they are the same.
    fn write_page(&mut self, number: u64, bytes: &[u8]) {
        let is_new = self.blocks.get(number).is_none();
        self.blocks.entry(number).write(0, bytes);
        self.new_pages.extend(is_new.then_some(number));
        let is_crowded = self.new_pages.len() > MOST_NEW_PAGES;
        if let Some(oldest) = self.new_pages.pop_front_if(|_| is_crowded) {
            let [mut before, mut now] = [[0; BLOCK]; 2];
            self.prefill(oldest, &mut before);
            self.read_block(oldest, &mut now);
            if now == before {
                self.blocks.remove(oldest);
            }
        }
    }

    /// The offsets of the blocks that hold anything, in no order.
    pub fn written(&self) -> impl Iterator<Item = u64> {
        self.blocks.numbers().map(|number| number * BLOCK_BYTES)
    }

    pub fn read(&self, offset: u64, mut out: &mut [u8]) {
        for (number, within) in parts(offset, out.len()) {
            let part;
            (part, out) = out.split_at_mut(within.len());
            if within.len() == BLOCK {
                self.read_block(number, part);
            } else if self.prefilled.is_none() && (within.start | within.end).is_multiple_of(LINE) {
                match self.blocks.get(number) {
                    Some(stored) => stored.read(within.start, part),
                    None => part.fill(0),
                }
            } else {
                let mut block = [0; BLOCK];
                self.read_block(number, &mut block);
                part.copy_from_slice(&block[within]);
            }
        }
    }

    pub fn excerpt(&self, offset: u64, len: usize) -> Excerpt {
        let stored = |(number, _)| Some((number, self.blocks.get(number)?.clone()));
        let len_to_see = if self.is_blank(offset, len) { 0 } else { len };
        Excerpt { offset, len, blocks: parts(offset, len_to_see).filter_map(stored).collect() }
    }

    pub fn restore(&mut self, excerpt: &Excerpt) {
        let (mut stored, mut block) = (excerpt.blocks.iter().peekable(), [0; BLOCK]);
        for (number, within) in parts(excerpt.offset, excerpt.len) {
            match stored.next_if(|stored| stored.0 == number) {
                Some((_, lines)) => lines.read(0, &mut block),
                None if self.blocks.get(number).is_none() => continue,
                None => self.prefill(number, &mut block).unwrap_or_else(|| block.fill(0)),
            }
            self.write_block(number, within.start, &block[within]);
        }
    }

    /// Whether these bytes are zeros that take no memory.
    fn is_blank(&self, offset: u64, len: usize) -> bool {
        let numbers = offset / BLOCK_BYTES..(offset + len as u64).div_ceil(BLOCK_BYTES);
        let has_page = |Prefilled { places, .. }: &Prefilled| places.has_page_in(&numbers);
        !self.prefilled.as_ref().is_some_and(has_page) && self.blocks.lacks(numbers)
    }

    /// Fills `len` bytes of `parts`, from the byte `done` on, which lies at `offset`.
    pub fn read_parts(&self, mut offset: u64, mut len: usize, parts: &mut [Buffer], done: usize) {
        if let [whole] = parts
            && whole.len() == len
            && self.is_blank(offset, len)
        {
            return whole.clear();
        }
        for part in Op::unread(parts, done) {
            let count = part.len().min(len);
            self.read(offset, &mut part[..count]);
            (offset, len) = (offset + count as u64, len - count);
        }
    }

    /// Writes `parts` one after another.
    pub fn write_parts<'a>(&mut self, mut offset: u64, parts: impl Iterator<Item = &'a [u8]>) {
        for part in parts {
            self.write(offset, part);
            offset += part.len() as u64;
        }
    }

    pub fn write(&mut self, offset: u64, mut bytes: &[u8]) {
        if is_blank(bytes) && self.is_blank(offset, bytes.len()) {
            return;
        }
        for (number, within) in parts(offset, bytes.len()) {
            let part;
            (part, bytes) = bytes.split_at(within.len());
            self.write_block(number, within.start, part);
        }
    }
}
