//! Putting blocks and their checksums at home, in disk order, and flushing them.

use std::rc::Rc;

use spindown_policies::{BlockId, DiskId, DiskSet, Role, WakeCause};

use super::{HomeLock, Homes, Page};
use crate::Buffer;
use crate::core::base::{Block, Notice, Slice};
use crate::core::io::{Ticket, Why, all};
use crate::format::{BLOCK, LOST_DIGEST, Note, PageSum, ROWS_PER_PAGE, ZERO_DIGEST, sum_term};

const MOST_RUN_BLOCKS: usize = 256;

/// What is to be at one row.
pub struct Homecoming {
    pub row: u64,
    pub digest: u32,
    /// Without them, only the checksum is written.
    pub bytes: Option<Block>,
}

impl Homecoming {
    /// The block's base, or the mark that it is lost.
    pub fn new(row: u64, bytes: Option<Block>) -> Self {
        Self { row, digest: bytes.as_ref().map_or(LOST_DIGEST, Block::digest), bytes }
    }
}

impl HomeLock<'_> {
    pub fn disk(&self) -> DiskId {
        self.disk
    }

    /// Makes `blocks` durable at home. No reader may plan to read them meanwhile, unless it would find
    /// them damaged anyway.
    pub async fn write(&self, blocks: &[Homecoming], why: Why) -> bool {
        let (homes, disk) = (self.homes, self.disk);
        assert!(blocks.is_sorted_by(|a, b| a.row < b.row), "blocks go home in order, each once");
        let is_held = |block: &Homecoming| {
            block.row < homes.layout.places(disk).rows || block.digest == ZERO_DIGEST && block.bytes.is_none()
        };
        assert!(blocks.last().is_none_or(is_held), "no block lies past the end of its disk");
        homes.wait_for_readers(disk).await;
        let pages = homes.pages_for(disk, blocks, why);
        if homes.members.is_halted() {
            return false;
        }
        let (mut writes, mut rest, mut is_durable) =
            (homes.start_data_writes(disk, blocks, why), &pages[..], true);
        loop {
            let some;
            (some, rest) = rest.split_at(homes.pages_in_one_note(rest));
            is_durable &= self.change_pages(some, std::mem::take(&mut writes), why).await;
            if rest.is_empty() || !is_durable {
                break;
            }
        }
        if is_durable {
            self.unmap_emptied(blocks, why).await;
        }
        if !(homes.log.devices() & homes.layout.with_role(Role::Nvram)).is_empty() && !blocks.is_empty() {
            homes.log.stamp(disk).await;
        }
        is_durable
    }

    /// Writes the bytes of `blocks` alone. Their images must stay until a [`HomeLock::write`] has their checksums.
    pub async fn write_bytes(&self, blocks: &[Homecoming], why: Why) -> bool {
        self.homes.wait_for_readers(self.disk).await;
        !self.homes.members.is_halted() && all(self.homes.start_data_writes(self.disk, blocks, why)).await
    }

    /// Makes `pages` durable, and with them the `writes` that have been started.
    async fn change_pages<'a>(&'a self, pages: &[Change<'_>], mut writes: Vec<Ticket<'a>>, why: Why) -> bool {
        let (homes, disk) = (self.homes, self.disk);
        let mut sums = Vec::new();
        for (page, blocks) in pages {
            page.loaded().await;
            let mut sum = homes.enter_digests(page, blocks);
            if !homes.has_pages(page.first()) {
                // A new zone joins the map with all its sectors or with none.
                sum.steps = std::array::from_fn(|sector| if sector == 0 { sum.sum } else { 0 });
            }
            if homes.caches.has_page(page.first()) {
                homes.caches.keep_page(page.first(), &page.bytes().borrow());
            }
            // A benchmark writes zeros over zeros, and must not be spared the note.
            if homes.sum_of(page.first()) != Some(sum.sum) || sum.is_changing() || homes.stores_zeros() {
                sums.push(sum);
            }
        }
        let mut serial = 0;
        if !sums.is_empty() {
            let bytes = pages.iter().map(|page| homes.most_bytes_in_note(page)).sum();
            let Some(announced) = homes.announce(disk, &sums, bytes, why).await else {
                all(writes).await;
                return false;
            };
            serial = announced;
        }
        let zone_of = |page: &Page| page.first().row() / homes.layout.places(disk).zone_rows;
        let mut new_zones = Vec::new();
        for pages in pages.chunk_by(|a, b| zone_of(&a.0) == zone_of(&b.0)) {
            if homes.has_pages(pages[0].0.first()) {
                let parts = pages.iter().map(|(page, _)| homes.page_part(page));
                writes.extend(homes.io.write_parts(disk, parts, false, why).into_iter().map(|write| write.1));
            } else {
                new_zones.push(zone_of(&pages[0].0));
                writes.push(homes.write_new_zone(disk, zone_of(&pages[0].0), pages, why));
            }
        }
        let is_durable = all(writes).await
            && homes.io.flush(DiskSet::only(disk), why).await
            && homes.map_zones(disk, &new_zones, why).await;
        if is_durable {
            homes.members.raise_mark(disk, serial);
        }
        is_durable
    }
}

/// A checksum page, with the blocks that change in it.
type Change<'a> = (Rc<Page>, &'a [Homecoming]);

impl Homes {
    /// Takes the lock for one [`HomeLock::write`].
    pub async fn write(&self, disk: DiskId, blocks: &[Homecoming], cause: WakeCause) -> bool {
        self.lock(disk).await.write(blocks, cause.into()).await
    }

    /// Starts to write `parts`, each from its row on, and no checksum. No reader may plan to read them meanwhile, unless
    /// their digests say zeros.
    pub fn write_parts(
        &self,
        disk: DiskId,
        parts: &[(u64, Slice)],
        with_digests: bool,
        why: Why,
    ) -> Vec<(usize, Ticket<'_>)> {
        let places = self.layout.places(disk);
        let runs = parts.iter().flat_map(|(row, bytes)| bytes.runs(*row, places.zone_rows));
        self.io.write_parts(disk, runs.map(|(row, bytes)| (places.row_offset(row), bytes)), with_digests, why)
    }

    /// What a page takes of a note, however its sectors change.
    fn most_bytes_in_note(&self, (page, blocks): &Change<'_>) -> usize {
        let steps = if self.has_pages(page.first()) { blocks.len() } else { 1 };
        (PageSum::LEAST_BYTES + 4 * steps).min(PageSum::MOST_BYTES)
    }

    /// How many of the first `pages` a note has room for.
    fn pages_in_one_note(&self, pages: &[Change<'_>]) -> usize {
        let mut bytes = 0;
        let fits = |page: &&Change<'_>| {
            bytes += self.most_bytes_in_note(page);
            bytes <= Note::ROOM
        };
        pages.iter().take_while(fits).count()
    }

    /// Zeros in a zone without pages need none.
    fn pages_for<'a>(&self, disk: DiskId, blocks: &'a [Homecoming], why: Why) -> Vec<Change<'a>> {
        let mut pages = Vec::new();
        for blocks in blocks.chunk_by(|a, b| a.row / ROWS_PER_PAGE == b.row / ROWS_PER_PAGE) {
            let first = BlockId::new(disk, blocks[0].row);
            if self.stores_zeros()
                || self.has_pages(first)
                || blocks.iter().any(|block| block.digest != ZERO_DIGEST)
            {
                pages.push((self.page(first, why), blocks));
            }
        }
        pages
    }

    fn start_data_writes(&self, disk: DiskId, blocks: &[Homecoming], why: Why) -> Vec<Ticket<'_>> {
        let places = self.layout.places(disk);
        let is_plain = self.layout.plain_data_disks().contains(disk);
        let is_stored = |block: &&Homecoming| block.digest != ZERO_DIGEST || self.stores_zeros() || is_plain;
        let mut stored = Vec::with_capacity(blocks.len());
        stored.extend(
            blocks.iter().filter(is_stored).filter_map(|block| Some((block.row, block.bytes.as_ref()?))),
        );
        let runs = stored.chunk_by(|a, b| a.0 + 1 == b.0 && !b.0.is_multiple_of(places.zone_rows));
        let write = |run: &[(u64, &Block)]| {
            self.io.write_blocks(disk, places.row_offset(run[0].0), run.iter().map(|block| block.1), why)
        };
        runs.flat_map(|run| run.chunks(MOST_RUN_BLOCKS)).map(write).collect()
    }

    /// Gives the page's new sum.
    fn enter_digests(&self, page: &Page, blocks: &[Homecoming]) -> PageSum {
        let (first, salt) = (page.first(), self.salt(page.first().disk()));
        let mut sum = PageSum { page: (first.row() / ROWS_PER_PAGE) as u32, ..PageSum::default() };
        let mut bytes = page.bytes().borrow_mut();
        for &Homecoming { row, digest, .. } in blocks {
            let (old, step) = (salt.get(&bytes, row), &mut sum.steps[PageSum::sector_of(row)]);
            *step = step.wrapping_add(sum_term(row, digest)).wrapping_sub(sum_term(row, old));
            salt.set(&mut bytes, row, digest);
        }
        drop(bytes);
        sum.sum = sum.steps.into_iter().fold(page.sum.get(), u32::wrapping_add);
        page.sum.set(sum.sum);
        if page.unreadable.take() {
            let rows = first.row()..(first.row() + ROWS_PER_PAGE).min(self.layout.places(first.disk()).rows);
            for block in rows.map(|row| BlockId::new(first.disk(), row)) {
                if page.digest(block) == Some(LOST_DIGEST) {
                    self.base.notice(Notice::Rewrite(block));
                }
            }
        }
        sum
    }

    /// Where `page` lies on its disk, and what it holds now.
    pub(super) fn page_part(&self, page: &Page) -> (u64, Slice) {
        let offset = self.layout.places(page.first().disk()).page_offset(page.first().row());
        (offset, Buffer::from(&page.bytes().borrow()[..]).into())
    }

    /// Writes every page of a zone that has had none. `pages` are those that say more than "zeros".
    fn write_new_zone(&self, disk: DiskId, zone: u64, pages: &[Change<'_>], why: Why) -> Ticket<'_> {
        let places = self.layout.places(disk);
        let mut bytes = Buffer::scratch(places.zone_pages() as usize * BLOCK);
        let rows = (zone * places.zone_rows..).step_by(ROWS_PER_PAGE as usize);
        for (row, out) in rows.zip(bytes.chunks_exact_mut(BLOCK)) {
            match pages.iter().find(|(page, _)| page.first().row() == row) {
                Some((page, _)) => out.copy_from_slice(&page.bytes().borrow()),
                None => self.salt(disk).fill(out, row, ZERO_DIGEST),
            }
        }
        self.io.write_at(disk, places.zone_offset(zone), bytes.into(), false, why)
    }
}
