//! What a volume must hold after a history of writes.

use std::collections::BTreeSet;
use std::ops::Range;

use spindown::Storage;

const SECTOR: u64 = 512;
/// A volume is read in pieces of this size.
const PIECE: u64 = 1 << 20;
/// Of a larger volume, only the pieces that were changed and their neighbours are read, and its last piece.
const MOST_READ_WHOLE: u64 = 128 << 20;

#[derive(Clone, Copy)]
enum Pattern {
    Zeros,
    /// Each sector has its number and then this seed, over and over.
    Sectors(u8),
    /// Each block is full of this seed plus its number modulo 200.
    Blocks(u8),
}

#[derive(Clone)]
struct Change {
    range: Range<u64>,
    pattern: Pattern,
}

impl Change {
    /// Makes the change to `bytes`, which lie at `offset`.
    fn apply(&self, bytes: &mut [u8], offset: u64) {
        let (start, end) = (self.range.start.max(offset), self.range.end.min(offset + bytes.len() as u64));
        for number in (start / SECTOR..end.div_ceil(SECTOR)).take_while(|_| start < end) {
            let mut sector = [0; SECTOR as usize];
            match self.pattern {
                Pattern::Zeros => {}
                Pattern::Blocks(seed) => sector.fill(seed + (number / 8 % 200) as u8),
                Pattern::Sectors(seed) => {
                    sector.fill(seed);
                    sector[..8].copy_from_slice(&number.to_le_bytes());
                }
            }
            let (from, to) = (start.max(number * SECTOR), end.min((number + 1) * SECTOR));
            bytes[(from - offset) as usize..(to - offset) as usize]
                .copy_from_slice(&sector[(from % SECTOR) as usize..][..(to - from) as usize]);
        }
    }
}

#[derive(Clone, Default)]
pub struct Contents {
    /// In order, each with whether it is durable.
    changes: Vec<(Change, bool)>,
}

impl Contents {
    /// After the steps of a `history.txt`.
    pub fn after(history: &str) -> Self {
        let mut contents = Self::default();
        for line in history.lines() {
            let words = Vec::from_iter(line.split(' '));
            let number = |index: usize| words[index].parse::<u64>().unwrap();
            let pattern = match words[0] {
                "write" | "kill-amid" => Pattern::Sectors(number(3) as u8),
                "fill" => Pattern::Blocks(number(3) as u8),
                "discard" => Pattern::Zeros,
                "flush" | "close" | "lose" => {
                    contents.changes.iter_mut().for_each(|(_, is_durable)| *is_durable = true);
                    continue;
                }
                "drain" | "sleep" | "kill" => continue,
                _ => panic!("no such step: {line}"),
            };
            contents.changes.push((Change { range: number(1)..number(1) + number(2), pattern }, false));
        }
        contents
    }

    /// Where each change starts.
    pub fn places(&self) -> Vec<u64> {
        self.changes.iter().map(|(change, _)| change.range.start).collect()
    }

    /// Writes with FUA. If that fails, each sector may be old or new.
    pub fn write(
        &mut self,
        array: &mut dyn Storage,
        offset: u64,
        len: u64,
        seed: u8,
    ) -> spindown::Result<()> {
        let change = Change { range: offset..offset + len, pattern: Pattern::Sectors(seed) };
        let mut bytes = vec![0; len as usize];
        change.apply(&mut bytes, offset);
        let outcome = array.write_durably_at(&bytes, offset);
        self.changes.push((change, outcome.is_ok()));
        outcome
    }

    /// As [`Contents::write`], but with no FUA and then a flush, so that a large write may skip the log.
    pub fn stream(&mut self, array: &mut dyn Storage, offset: u64, len: u64, seed: u8) {
        let change = Change { range: offset..offset + len, pattern: Pattern::Sectors(seed) };
        let mut bytes = vec![0; len as usize];
        change.apply(&mut bytes, offset);
        array.write_at(&bytes, offset).and_then(|()| array.flush()).unwrap();
        self.changes.push((change, true));
    }

    /// Every version that `len` bytes at `offset` may have: one for each choice of the changes that are in doubt.
    fn versions(&self, offset: u64, len: u64) -> Vec<Vec<u8>> {
        let mut versions = vec![vec![0; len as usize]];
        for (change, is_durable) in &self.changes {
            if change.range.start < offset + len && offset < change.range.end {
                let without = if *is_durable { Vec::new() } else { versions.clone() };
                versions.iter_mut().for_each(|version| change.apply(version, offset));
                versions.extend(without);
            }
        }
        versions
    }

    pub fn verify(&self, array: &mut dyn Storage) {
        let (capacity, mut found) = (array.capacity(), vec![0; PIECE as usize]);
        let last = (capacity - 1) / PIECE;
        let around = |(Change { range, .. }, _): &(Change, bool)| {
            (range.start / PIECE).saturating_sub(1)..=last.min(range.end / PIECE + 1)
        };
        let pieces: BTreeSet<u64> = match capacity {
            ..=MOST_READ_WHOLE => (0..=last).collect(),
            _ => self.changes.iter().flat_map(around).chain([last]).collect(),
        };
        for offset in pieces.into_iter().map(|piece| piece * PIECE) {
            let found = &mut found[..PIECE.min(capacity - offset) as usize];
            array.read_at(found, offset).unwrap_or_else(|error| panic!("reading at {offset}: {error}"));
            let versions = self.versions(offset, found.len() as u64);
            if versions[0] == found {
                continue;
            }
            for (sector, at) in found.chunks(SECTOR as usize).zip((0..).step_by(SECTOR as usize)) {
                let is_legal = versions.iter().any(|version| version[at..].starts_with(sector));
                assert!(is_legal, "the sector at {} is wrong: {:?}", offset + at as u64, &sector[..16]);
            }
        }
    }
}
