//! The sum of each of a disk's checksum pages, which shows a page that is not the last one written.
//!
//! A disk may acknowledge a block and its page, and drop both. Three things then vouch for each other. Each
//! page has its sum in memory. On the disk, the sums are in a *table* and in the latest *note*, which
//! overrides the table and has its totals. And the note's serial is kept off the disk, as its *mark*.

use std::collections::BTreeSet;

use crate::format::{BLOCK, Note, PageSum, TABLE_PARTS};

pub(super) const SUMS_PER_BLOCK: usize = BLOCK / 4;
/// In the place of the sum of a page from format 1 that has yet to be read. Such a page is believed as it is, and so is
/// the one page in four billion that has this sum.
pub(super) const UNKNOWN: u32 = 0x5553_4E55;

pub(super) struct Sums {
    pages: Vec<u32>,
    totals: [u32; TABLE_PARTS],
    /// The pages whose sums the table may not have. Every note repeats them.
    unfiled: BTreeSet<u32>,
    /// That of the last note.
    serial: u32,
}

impl Sums {
    pub fn new(pages: u64, serial: u32) -> Self {
        Self { pages: vec![0; pages as usize], totals: [0; TABLE_PARTS], unfiled: BTreeSet::new(), serial }
    }

    pub fn len(&self) -> usize {
        self.pages.len()
    }

    pub fn serial(&self) -> u32 {
        self.serial
    }

    pub fn totals(&self) -> [u32; TABLE_PARTS] {
        self.totals
    }

    pub fn get(&self, page: u32) -> u32 {
        self.pages.get(page as usize).copied().unwrap_or(0)
    }

    /// Sets a sum that the table has, or is about to get.
    pub fn set_filed(&mut self, page: u32, sum: u32) {
        let old = self.get(page);
        if old != sum
            && let Some(place) = self.pages.get_mut(page as usize)
        {
            let (part, share) = PageSum::share(page, sum);
            self.totals[part] ^= share ^ PageSum::share(page, old).1;
            *place = sum;
        }
    }

    pub fn set(&mut self, page: u32, sum: u32) {
        if (page as usize) < self.len() {
            self.set_filed(page, sum);
            self.unfiled.insert(page);
        }
    }

    pub fn is_filed(&self, page: u32) -> bool {
        !self.unfiled.contains(&page)
    }

    /// Whether a note has room for `changes`, which take `bytes`, beside what is not filed.
    pub fn has_room_for(&self, changes: &[PageSum], bytes: usize) -> bool {
        let again = changes.iter().filter(|change| !self.is_filed(change.page)).count();
        (self.unfiled.len() - again) * PageSum::LEAST_BYTES + bytes <= Note::ROOM
    }

    /// The blocks of the table that lack something, in order.
    pub fn unfiled_blocks(&self) -> Vec<usize> {
        let mut blocks = Vec::from_iter(self.unfiled.iter().map(|&page| page as usize / SUMS_PER_BLOCK));
        blocks.dedup();
        blocks
    }

    pub fn note_filed(&mut self) {
        self.unfiled.clear();
    }

    /// Fills `out` with the table from this block on.
    pub fn encode(&self, block: usize, out: &mut [u8]) {
        for (page, bytes) in (block * SUMS_PER_BLOCK..).zip(out.as_chunks_mut().0) {
            *bytes = self.get(page as u32).to_le_bytes();
        }
    }

    /// Makes `changes`, which are in order, and gives the note that must be durable before their pages are written.
    pub fn announce(&mut self, changes: &[PageSum]) -> Note {
        for change in changes {
            self.set(change.page, change.sum);
        }
        self.serial += 1;
        let entry = |&page: &u32| match changes.binary_search_by_key(&page, |change| change.page) {
            Ok(index) => changes[index],
            Err(_) => PageSum { page, sum: self.get(page), ..PageSum::default() },
        };
        Note { serial: self.serial, totals: self.totals, sums: self.unfiled.iter().map(entry).collect() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::ArrayId;

    #[test]
    fn a_note_that_has_room_fits_its_block_and_the_totals_follow_every_change() {
        let (mut random, mut sums) = (fastrand::Rng::with_seed(1), Sums::new(100_000, 0));
        for _ in 0..300 {
            let pages = BTreeSet::from_iter((0..random.usize(..90)).map(|_| random.u32(..100_000)));
            let change = |page| PageSum { page, sum: random.u32(..), steps: [0; 8].map(|_| random.u32(..3)) };
            let changes = Vec::from_iter(pages.into_iter().map(change));
            if !sums.has_room_for(&changes, changes.len() * PageSum::MOST_BYTES) {
                sums.note_filed();
            }
            let note = sums.announce(&changes);
            assert_eq!(Note::decode(ArrayId(1), 3, &note.encode(ArrayId(1), 3)[BLOCK..]), Some(note));
        }
        let mut afresh = Sums::new(100_000, 0);
        (0..100_000).for_each(|page| afresh.set_filed(page, sums.get(page)));
        assert_eq!((afresh.totals(), sums.serial()), (sums.totals(), 300));
    }
}
