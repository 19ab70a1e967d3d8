//! A disk's table of sums and its notes: writing them, reading them back, and making them again.

use std::collections::BTreeSet;

use spindown_policies::{BLOCK_BYTES, BlockId, DiskId, DiskSet, WakeCause};

use super::Homes;
use super::sums::{SUMS_PER_BLOCK, Sums, UNKNOWN};
use crate::Buffer;
use crate::core::io::{Why, all};
use crate::format::{BLOCK, NOTE_OFFSETS, Note, PageSum, ROWS_PER_PAGE};

const BATCH_BLOCKS: usize = 256;
/// Blocks of the table that lie this near are written together, with those between them.
const GAP_BLOCKS: usize = 16;

fn why() -> Why {
    WakeCause::Repair.into()
}

impl Homes {
    pub(super) fn with_sums<T>(&self, disk: DiskId, with: impl FnOnce(&mut Sums) -> T) -> T {
        with(&mut self.sums.borrow_mut()[disk.index()])
    }

    /// The sum that the page of `block` must have, if that is known.
    pub fn sum_of(&self, block: BlockId) -> Option<u32> {
        let sum = self.sums.borrow().get(block.disk().index())?.get((block.row() / ROWS_PER_PAGE) as u32);
        Some(sum).filter(|&sum| sum != UNKNOWN)
    }

    /// Makes it durable that pages are about to change so, which takes at most `bytes` to say. Gives the serial of the note.
    pub(super) async fn announce(
        &self,
        disk: DiskId,
        changes: &[PageSum],
        bytes: usize,
        why: Why,
    ) -> Option<u32> {
        if !self.with_sums(disk, |sums| sums.has_room_for(changes, bytes)) {
            let blocks = self.with_sums(disk, |sums| sums.unfiled_blocks());
            if self.members.has_table(disk) && !self.write_table(disk, &blocks, why).await {
                return None;
            }
            self.with_sums(disk, Sums::note_filed);
        }
        let note = self.with_sums(disk, |sums| sums.announce(changes));
        let bytes = note.encode(self.base.array, self.layout.id(disk));
        self.io.write_at(disk, NOTE_OFFSETS[note.serial as usize % 2], bytes.into(), true, why).await?;
        Some(note.serial)
    }

    /// Writes a note that leaves no page in doubt.
    pub(super) async fn reaffirm(&self, disk: DiskId) {
        if self.io.flush(DiskSet::only(disk), why()).await
            && let Some(serial) = self.announce(disk, &[], 0, why()).await
        {
            self.members.raise_mark(disk, serial);
        }
    }

    /// Makes these blocks of the table, which are in order, durable.
    pub(super) async fn write_table(&self, disk: DiskId, blocks: &[usize], why: Why) -> bool {
        let (offset, mut writes) = (self.layout.places(disk).sums_offset, Vec::new());
        for run in blocks.chunk_by(|a, b| b - a <= GAP_BLOCKS && a / BATCH_BLOCKS == b / BATCH_BLOCKS) {
            let mut bytes = Buffer::scratch((run[run.len() - 1] + 1 - run[0]) * BLOCK);
            self.with_sums(disk, |sums| sums.encode(run[0], &mut bytes));
            writes.push(self.io.write_at(
                disk,
                offset + run[0] as u64 * BLOCK_BYTES,
                bytes.into(),
                false,
                why,
            ));
        }
        all(writes).await && self.io.flush(DiskSet::only(disk), why).await
    }

    /// Gives `with` each block of the table, from each copy that the disk has, with the number of that copy.
    async fn read_table(&self, disk: DiskId, mut with: impl FnMut(usize, usize, &[u8])) {
        let places = self.layout.places(disk);
        let count = (places.sums_bytes() / BLOCK_BYTES) as usize;
        for first in (0..count).step_by(BATCH_BLOCKS) {
            let (offset, len) =
                (places.sums_offset + first as u64 * BLOCK_BYTES, BATCH_BLOCKS.min(count - first) * BLOCK);
            for (copy, bytes) in self.io.salvage_copies(disk, offset, len).await.iter().enumerate() {
                for (block, bytes) in (first..).zip(bytes.chunks(BLOCK)) {
                    with(copy, block, bytes);
                }
            }
        }
    }

    /// The latest note, and whether it is there twice in each copy. A disk that has never had one has only zeros.
    async fn read_note(&self, disk: DiskId) -> (Note, bool) {
        let copies = self.io.salvage_copies(disk, NOTE_OFFSETS[0], 4 * BLOCK).await;
        let decode = |bytes| Note::decode(self.base.array, self.layout.id(disk), bytes);
        let notes = Vec::from_iter(copies.iter().flat_map(|copy| copy.chunks(BLOCK)).filter_map(decode));
        match notes.iter().max_by_key(|note| note.serial) {
            Some(latest) => {
                (latest.clone(), notes.iter().filter(|note| *note == latest).count() >= 2 * copies.len())
            }
            None => (Note { serial: 0, totals: [0; _], sums: Vec::new() }, true),
        }
    }

    /// The sum of a page that a crash may have left partly changed, if it is one of those that it may be. Copies that
    /// differ are made alike.
    async fn settle_sum(&self, disk: DiskId, change: &PageSum) -> Option<u32> {
        let first = BlockId::new(disk, u64::from(change.page) * ROWS_PER_PAGE);
        let may_be = |sum: &u32| (0..=u8::MAX).any(|sectors| change.without(sectors) == *sum);
        if !self.has_pages(first) {
            return Some(0).filter(may_be);
        }
        let offset = self.layout.places(disk).page_offset(first.row());
        let (copies, salt) = (self.io.salvage_copies(disk, offset, BLOCK).await, self.salt(disk));
        let sound = copies.iter().find(|copy| may_be(&salt.sum(copy, first.row())))?;
        if copies.iter().any(|copy| copy[..] != sound[..]) {
            self.io.write_at(disk, offset, sound.clone().into(), true, why()).await;
        }
        Some(salt.sum(sound, first.row()))
    }

    /// Takes the filed sums of some blocks of the table from the pages themselves, a zone at a time.
    pub(super) async fn sum_pages(&self, disk: DiskId, blocks: &[usize], copy: usize) {
        let (places, salt) = (self.layout.places(disk), self.salt(disk));
        let step = (places.zone_pages() as usize).min(SUMS_PER_BLOCK);
        for first in blocks
            .iter()
            .flat_map(|block| (block * SUMS_PER_BLOCK..(block + 1) * SUMS_PER_BLOCK).step_by(step))
        {
            let (row, mut pages) = (first as u64 * ROWS_PER_PAGE, None);
            if self.has_pages(BlockId::new(disk, row)) {
                pages = self
                    .io
                    .salvage_copies(disk, places.page_offset(row), step * BLOCK)
                    .await
                    .into_iter()
                    .nth(copy);
            }
            for (nth, page) in (first as u32..).take(step).enumerate() {
                let sum = |pages: &Buffer| {
                    salt.sum(&pages[nth * BLOCK..][..BLOCK], u64::from(page) * ROWS_PER_PAGE)
                };
                let sum = pages.as_ref().map_or(0, sum);
                self.with_sums(disk, |sums| sums.is_filed(page).then(|| sums.set_filed(page, sum)));
            }
        }
    }

    /// Takes in the sums of `disk`, after its zone map and all its marks. Says whether they can be believed:
    /// if not, the disk has lost writes, and nothing shows which.
    pub async fn load_sums(&self, disk: DiskId, blames: bool) -> bool {
        let ((note, is_doubled), mark) = (self.read_note(disk).await, self.members.mark(disk));
        if note.serial < mark {
            return false;
        } else if !self.members.has_table(disk) {
            self.forget_sums(disk, note.serial);
            return true;
        }
        let mut copies = 0..if self.layout.is_plain() { self.layout.shape.flash_disks } else { 1 };
        let wrong = loop {
            let Some(copy) = copies.next() else { return false };
            if let Some(wrong) = self.load_table(disk, &note, copy).await {
                break wrong;
            }
        };
        let is_in_doubt = note.serial > mark;
        for each in note.sums.iter().filter(|each| is_in_doubt && each.is_changing()) {
            if let Some(sum) = self.settle_sum(disk, each).await {
                self.with_sums(disk, |sums| sums.set(each.page, sum));
            }
        }
        self.map_summed_zones(disk).await;
        if !wrong.is_empty() && self.write_table(disk, &wrong, why()).await {
            self.members.note_repaired(disk, 1);
        }
        if is_in_doubt || !is_doubled {
            self.reaffirm(disk).await;
            self.members.note_repaired(disk, u64::from(blames && !is_doubled));
        }
        true
    }

    /// Takes the sums from that `copy`. If `note` vouches for them, gives the blocks of the table that were wrong.
    async fn load_table(&self, disk: DiskId, note: &Note, copy: usize) -> Option<Vec<usize>> {
        let mut sums = Sums::new(self.layout.places(disk).pages(), note.serial);
        self.read_table(disk, |its_copy, block, bytes| {
            if its_copy == copy && !crate::coding::is_zero(bytes) {
                for (page, sum) in (block * SUMS_PER_BLOCK..).zip(bytes.as_chunks().0) {
                    sums.set_filed(page as u32, u32::from_le_bytes(*sum));
                }
            }
        })
        .await;
        for each in &note.sums {
            sums.set(each.page, each.sum);
        }
        let is_wrong = |block: &usize| {
            sums.totals()[block % note.totals.len()] != note.totals[block % note.totals.len()]
        };
        let wrong = Vec::from_iter((0..sums.len().div_ceil(SUMS_PER_BLOCK)).filter(is_wrong));
        self.sums.borrow_mut()[disk.index()] = sums;
        self.sum_pages(disk, &wrong, copy).await;
        (self.with_sums(disk, |sums| sums.totals()) == note.totals).then_some(wrong)
    }

    /// A zone whose bit was lost would read as zeros.
    async fn map_summed_zones(&self, disk: DiskId) {
        let (places, mut zones) = (self.layout.places(disk), BTreeSet::new());
        self.with_sums(disk, |sums| {
            let pages = (0..sums.len() as u32).filter(|&page| sums.get(page) != 0);
            let rows = pages.map(|page| u64::from(page) * ROWS_PER_PAGE);
            zones.extend(
                rows.filter(|&row| !self.has_pages(BlockId::new(disk, row)))
                    .map(|row| row / places.zone_rows),
            );
        });
        if self.map_zones(disk, &Vec::from_iter(zones.iter().copied()), why()).await {
            self.members.note_repaired(disk, zones.len() as u64);
        }
    }

    /// Rewrites what the disk has of the table and the note, if that is not what is in memory.
    pub(super) async fn scrub_sums(&self, disk: DiskId) {
        let mut wrong = Vec::new();
        self.read_table(disk, |_, block, bytes| {
            let sums = &self.sums.borrow()[disk.index()];
            let differs = |(page, sum): (usize, &[u8; 4])| {
                sums.get(page as u32) != u32::from_le_bytes(*sum) && sums.is_filed(page as u32)
            };
            wrong.extend((block * SUMS_PER_BLOCK..).zip(bytes.as_chunks().0).any(differs).then_some(block));
        })
        .await;
        wrong.sort_unstable();
        wrong.dedup();
        if !wrong.is_empty() && self.write_table(disk, &wrong, why()).await {
            self.members.note_repaired(disk, wrong.len() as u64);
        }
        let (note, is_doubled) = self.read_note(disk).await;
        if !self.members.has_failed(disk)
            && (!is_doubled || note.serial != self.with_sums(disk, |sums| sums.serial()))
        {
            self.reaffirm(disk).await;
            self.members.note_repaired(disk, 1);
        }
    }
}
