//! Blocks in as little memory as their contents allow. A replay fills a log with headers between zeros.

use std::ops::Range;

use rustc_hash::FxHashMap;

use crate::coding::is_zero;
use crate::format::BLOCK;

pub(super) const LINE: usize = BLOCK / 64;
const SPARE_LINES: usize = 8;

/// The positions of the bits that are set, in order.
fn ones(mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let position = (bits != 0).then(|| bits.trailing_zeros() as usize);
        bits &= bits.wrapping_sub(1);
        position
    })
}

/// The lines of a block that are not zeros.
#[derive(Clone, Default)]
pub(super) struct Lines {
    present: u64,
    lines: Box<[[u8; LINE]]>,
}

/// The bits of the lines that `bytes` of a block fill.
fn mask(bytes: &Range<usize>) -> u64 {
    u64::MAX >> (64 - bytes.len() / LINE) << (bytes.start / LINE)
}

impl Lines {
    pub fn is_empty(&self) -> bool {
        self.present == 0
    }

    /// Changes the whole lines from the byte `start` on.
    pub fn write(&mut self, start: usize, bytes: &[u8]) {
        let (new, changed) = (bytes.as_chunks::<LINE>().0, mask(&(start..start + bytes.len())));
        let has_bytes = |line: &[u8; LINE]| line.iter().fold(0, |bits, byte| bits | byte) != 0;
        // Most often a short header is all there is.
        let used = if new.len() > 4 && is_zero(&bytes[4 * LINE..]) { 4 } else { new.len() };
        let added = new[..used].iter().rfold(0, |bits, line| bits << 1 | u64::from(has_bytes(line)));
        let first = self.count_before(start);
        let replaced = first..first + (self.present & changed).count_ones() as usize;
        let kept = replaced.start..replaced.start + added.count_ones() as usize;
        let after = replaced.end..self.present.count_ones() as usize;
        let count = kept.end + after.len();
        // A log's slots are used again and again, so a little spare room saves most allocations.
        if (count..=count + SPARE_LINES).contains(&self.lines.len()) {
            self.lines.copy_within(after, kept.end);
        } else {
            let mut lines = Vec::with_capacity(count);
            lines.extend_from_slice(&self.lines[..first]);
            lines.resize(kept.end, [0; LINE]);
            lines.extend_from_slice(&self.lines[after]);
            self.lines = lines.into();
        }
        self.present = self.present & !changed | added << (start / LINE);
        match &mut self.lines[kept] {
            kept if kept.len() == new.len() => kept.copy_from_slice(new),
            kept => kept.iter_mut().zip(ones(added)).for_each(|(kept, at)| *kept = new[at]),
        }
    }

    /// Reads whole lines from the byte `start` on.
    pub fn read(&self, start: usize, out: &mut [u8]) {
        if self.present == u64::MAX {
            return out.copy_from_slice(&self.lines.as_flattened()[start..][..out.len()]);
        }
        let wanted = (self.present & mask(&(start..start + out.len()))) >> (start / LINE);
        out.fill(0);
        let out = out.as_chunks_mut().0;
        self.lines[self.count_before(start)..]
            .iter()
            .zip(ones(wanted))
            .for_each(|(kept, at)| out[at] = *kept);
    }

    fn count_before(&self, start: usize) -> usize {
        (self.present & !(u64::MAX << (start / LINE))).count_ones() as usize
    }
}

/// Up to 64 neighbours, which share an entry so that a run of them is looked up cheaply.
#[derive(Clone, Default)]
struct Group {
    present: u64,
    blocks: Vec<Lines>,
}

impl Group {
    /// Whether it has the block, and where that is or would be.
    fn find(&self, number: u64) -> (bool, usize) {
        let bit = 1 << (number % 64);
        (self.present & bit != 0, (self.present & (bit - 1)).count_ones() as usize)
    }
}

/// Blocks by their numbers.
#[derive(Clone, Default)]
pub(super) struct Blocks(FxHashMap<u64, Group>);

impl Blocks {
    pub fn get(&self, number: u64) -> Option<&Lines> {
        let group = self.0.get(&(number / 64))?;
        let (is_there, at) = group.find(number);
        is_there.then(|| &group.blocks[at])
    }

    /// The block, which starts as zeros if it is new.
    pub fn entry(&mut self, number: u64) -> &mut Lines {
        let group = self.0.entry(number / 64).or_default();
        let (is_there, at) = group.find(number);
        if !is_there {
            group.present |= 1 << (number % 64);
            group.blocks.insert(at, Lines::default());
        }
        &mut group.blocks[at]
    }

    pub fn remove(&mut self, number: u64) {
        let Some(group) = self.0.get_mut(&(number / 64)) else { return };
        if let (true, at) = group.find(number) {
            group.present &= !(1 << (number % 64));
            group.blocks.remove(at);
            if group.present == 0 {
                self.0.remove(&(number / 64));
            }
        }
    }

    /// Whether it has none of `numbers`.
    pub fn lacks(&self, numbers: Range<u64>) -> bool {
        (numbers.start / 64..numbers.end.div_ceil(64)).all(|first| {
            let present = self.0.get(&first).map_or(0, |group| group.present);
            present == 0 || !ones(present).any(|at| numbers.contains(&(first * 64 + at as u64)))
        })
    }

    pub fn numbers(&self) -> impl Iterator<Item = u64> {
        self.0.iter().flat_map(|(first, group)| ones(group.present).map(move |at| first * 64 + at as u64))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn blocks_agree_with_a_plain_map() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut blocks, mut plain) = (Blocks::default(), BTreeMap::new());
        for _ in 0..2000 {
            let (number, mut bytes) = (random.u64(..130), [0; BLOCK]);
            if random.u8(..3) == 0 {
                blocks.remove(number);
                plain.remove(&number);
            } else {
                let start = [0, random.usize(..64)][random.usize(..2)] * LINE;
                let len = [BLOCK - start, random.usize(1..=64 - start / LINE) * LINE][random.usize(..2)];
                let reach = [1, 300, BLOCK][random.usize(..3)];
                (0..1 << random.u8(..12)).for_each(|_| bytes[random.usize(..reach)] = random.u8(..));
                blocks.entry(number).write(start, &bytes[..len]);
                plain.entry(number).or_insert([0; BLOCK])[start..][..len].copy_from_slice(&bytes[..len]);
            }
            let (number, start) = (random.u64(..130), [0, random.usize(..64)][random.usize(..2)] * LINE);
            let end = [BLOCK, random.usize(start / LINE + 1..=64) * LINE][random.usize(..2)];
            let found = &mut [9; BLOCK][start..end];
            let is_there = blocks.get(number).map(|lines| lines.read(start, found)).is_some();
            assert_eq!(is_there.then_some(&*found), plain.get(&number).map(|block| &block[start..end]));
        }
        let mut numbers: Vec<_> = blocks.numbers().collect();
        numbers.sort_unstable();
        assert!(numbers.iter().eq(plain.keys()));
    }
}
