//! Write-back: putting blocks and their checksums at home, in disk order, and flushing them.

use std::ops::RangeInclusive;
use std::rc::Rc;

use spindown_policies::{BlockId, DiskId, DiskSet, Role, WakeCause};

use super::Core;
use super::block::Block;
use super::device::{Ticket, Why, all};
use super::exec::{Executor, Readers, Semaphore};
use super::fetch::{How, Want};
use super::images::{Image, Stored};
use super::pages::Page;
use super::pending::Pending;
use crate::Buffer;
use crate::format::{BLOCK, LOST_DIGEST, ROWS_PER_PAGE, ZERO_DIGEST};

/// The blocks and checksum pages that are on their way home, on all disks together.
const MOST_BLOCKS: u64 = 2560;
const BATCH_BLOCKS: RangeInclusive<u64> = 64..=1024;
/// Checksums alone are cheap, and a stream makes many.
const BATCH_CHECKSUMS: usize = 32_768;
const MOST_RUN_BLOCKS: usize = 256;

pub(super) struct Homes {
    pub readers: Vec<Readers>,
    /// Held to change a disk's checksum pages.
    locks: Vec<Semaphore>,
}

impl Homes {
    pub fn new(exec: &Rc<Executor>, count: usize) -> Self {
        Self {
            readers: (0..count).map(|_| Readers::new(exec)).collect(),
            locks: (0..count).map(|_| Semaphore::new(exec, 1)).collect(),
        }
    }
}

/// What is to be at one row.
pub(super) struct Homecoming {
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

impl Core {
    pub(super) async fn run_write_back(self: Rc<Self>, disk: DiskId) {
        let mut cursor = 0;
        while self.write_back_orders().contains(disk) && self.images.borrow().count(disk) > 0 {
            cursor = self.write_back_batch(disk, cursor).await;
            self.dispatch();
        }
        self.orders(|orders| orders.writing.remove(disk));
        self.dispatch();
    }

    /// The images from the row `cursor` on that fit this disk's share of memory.
    fn next_batch(&self, disk: DiskId, cursor: u64) -> Vec<(u64, Image)> {
        let share = MOST_BLOCKS / self.orders(|orders| orders.writing.len()).max(1) as u64;
        let (most, places) =
            (share.clamp(*BATCH_BLOCKS.start(), *BATCH_BLOCKS.end()), self.layout.places(disk));
        let (mut blocks, mut last) = (0, None);
        let fits = |&(row, image): &(u64, Image)| {
            let (had_room, before) = (blocks < most, last.replace(row));
            let begins = |rows: u64| before.is_none_or(|before| before / rows != row / rows);
            blocks += u64::from(matches!(image.stored, Stored::Log(..))) + u64::from(begins(ROWS_PER_PAGE));
            if begins(places.zone_rows) && !self.has_pages(BlockId::new(disk, row)) {
                blocks += places.zone_pages();
            }
            had_room
        };
        let images = self.images.borrow();
        let mut batch = Vec::with_capacity(images.count(disk).min(most) as usize);
        batch
            .extend(images.settled_within(disk, cursor..Pending::END).take(BATCH_CHECKSUMS).take_while(fits));
        batch
    }

    /// Writes back images from the row `cursor` on, and gives the row to go on from.
    async fn write_back_batch(&self, disk: DiskId, cursor: u64) -> u64 {
        let (cause, images) = (self.destage_cause(), self.next_batch(disk, cursor));
        let Some(&(last, _)) = images.last() else { return 0 };
        let (mut staged, mut wants) = (Vec::with_capacity(images.len()), Vec::new());
        for &(row, _) in images.iter().filter(|(_, image)| matches!(image.stored, Stored::Log(..))) {
            let bytes = self.images.borrow().staged(BlockId::new(disk, row)).cloned();
            wants.extend(bytes.is_none().then(|| Want::base(BlockId::new(disk, row))));
            staged.push(bytes);
        }
        let mut fetched = self.fetch(&wants, How::maintenance(cause)).await.blocks.into_iter();
        let mut logged = staged.into_iter().map(|staged| staged.or_else(|| fetched.next()?.ok()));

        // An image that is still the same has been all along, so these are its bytes.
        let _lock = self.lock_home(disk).await;
        let is_current = |row, image| self.images.borrow().get(BlockId::new(disk, row)) == Some(image);
        let (mut blocks, mut taken) = (Vec::with_capacity(images.len()), Vec::with_capacity(images.len()));
        for (row, image) in images {
            let block = match image.stored {
                Stored::Log(..) => match logged.next().flatten() {
                    Some(bytes) => Homecoming { row, digest: image.digest, bytes: Some(bytes) },
                    None => Homecoming::new(row, None),
                },
                _ => Homecoming { row, digest: image.digest, bytes: None },
            };
            if is_current(row, image) {
                blocks.push(block);
                taken.push((row, image));
            }
        }
        if self.write_locked(disk, &blocks, cause.into()).await {
            let (mut images, mut log) = (self.images.borrow_mut(), self.log.queues.borrow_mut());
            for (row, image) in taken {
                images.remove_if(&mut log, BlockId::new(disk, row), |current| current == image);
            }
        }
        last + 1
    }

    /// Makes `blocks`, which are in order, durable at home. No reader may plan to read them meanwhile,
    /// unless it would find them damaged anyway.
    pub(super) async fn write_home(&self, disk: DiskId, blocks: &[Homecoming], cause: WakeCause) -> bool {
        let _lock = self.lock_home(disk).await;
        self.write_locked(disk, blocks, cause.into()).await
    }

    async fn write_locked(&self, disk: DiskId, blocks: &[Homecoming], why: Why) -> bool {
        self.homes.readers[disk.index()].wait_for_earlier().await;
        let (places, first_of) =
            (self.layout.places(disk), |blocks: &[Homecoming]| BlockId::new(disk, blocks[0].row));
        let is_needed = |blocks: &&[Homecoming]| {
            self.settings.full
                || self.has_pages(first_of(blocks))
                || blocks.iter().any(|block| block.digest != ZERO_DIGEST)
        };
        let by_page =
            blocks.chunk_by(|a, b| a.row / ROWS_PER_PAGE == b.row / ROWS_PER_PAGE).filter(is_needed);
        let pages: Vec<_> = by_page.map(|blocks| (self.page(first_of(blocks), why), blocks)).collect();
        if self.check_writable().is_err() {
            return false;
        }
        let mut writes = self.start_data_writes(disk, blocks, why);
        let mut to_confirm = Vec::new();
        for (page, blocks) in &pages {
            if self.enter_digests(page, blocks).await {
                to_confirm.push(&**page);
            }
        }
        let mut new_zones = Vec::new();
        for pages in
            pages.chunk_by(|a, b| a.0.first.row() / places.zone_rows == b.0.first.row() / places.zone_rows)
        {
            if self.has_pages(pages[0].0.first) {
                for (page, _) in pages {
                    writes.push(self.write_page(page, false, why).await);
                }
            } else {
                new_zones.push(pages[0].0.first.row() / places.zone_rows);
                writes.push(self.write_new_zone(pages.iter().map(|page| &*page.0), why).await);
            }
        }
        let mut is_durable = all(writes).await && self.flush(DiskSet::only(disk), why).await;
        for page in to_confirm {
            is_durable = is_durable && self.confirm_page(page, why).await;
        }
        is_durable = is_durable && self.map_zones(disk, &new_zones, why).await;
        if !(self.log_devices() & self.layout.with_role(Role::Nvram)).is_empty() && !blocks.is_empty() {
            self.stamp(disk).await;
        }
        is_durable
    }

    fn start_data_writes(&self, disk: DiskId, blocks: &[Homecoming], why: Why) -> Vec<Ticket<'_>> {
        let places = self.layout.places(disk);
        let is_stored = |block: &&Homecoming| block.digest != ZERO_DIGEST || self.settings.full;
        let mut stored = Vec::with_capacity(blocks.len());
        stored.extend(
            blocks.iter().filter(is_stored).filter_map(|block| Some((block.row, block.bytes.as_ref()?))),
        );
        let runs = stored.chunk_by(|a, b| a.0 + 1 == b.0 && !b.0.is_multiple_of(places.zone_rows));
        let write = |run: &[(u64, &Block)]| {
            self.write_blocks(disk, places.row_offset(run[0].0), run.iter().map(|block| block.1), why)
        };
        runs.flat_map(|run| run.chunks(MOST_RUN_BLOCKS)).map(write).collect()
    }

    /// Says whether the loss of this page's write would go unnoticed. A block that is, or was, zero is
    /// not compared with any stored bytes.
    async fn enter_digests(&self, page: &Page, blocks: &[Homecoming]) -> bool {
        let bytes = &mut *page.bytes().await.borrow_mut();
        let (disk, mut is_unguarded) = (page.first.disk(), false);
        for &Homecoming { row, digest, .. } in blocks {
            let block = BlockId::new(disk, row);
            let old = self.salt.get(bytes, block);
            is_unguarded |=
                old != digest && (old == ZERO_DIGEST || digest == ZERO_DIGEST || digest == LOST_DIGEST);
            self.salt.set(bytes, block, digest);
        }
        if page.unreadable.take() {
            let rows =
                page.first.row()..(page.first.row() + ROWS_PER_PAGE).min(self.layout.places(disk).rows);
            let unknown = rows
                .map(|row| BlockId::new(disk, row))
                .filter(|&block| self.salt.get(bytes, block) == LOST_DIGEST);
            unknown.for_each(|block| self.queue_repair(block));
        }
        is_unguarded
    }

    async fn write_page(&self, page: &Page, fua: bool, why: Why) -> Ticket<'_> {
        let (disk, bytes) = (page.first.disk(), Buffer::from(&page.bytes().await.borrow()[..]));
        self.write_at(disk, self.layout.places(disk).page_offset(page.first.row()), bytes.into(), fua, why)
    }

    /// Writes every page of a zone that has had none. `pages` are those that say more than "zeros".
    async fn write_new_zone(&self, pages: impl Iterator<Item = &Page>, why: Why) -> Ticket<'_> {
        let pages: Vec<_> = pages.collect();
        let (disk, places) = (pages[0].first.disk(), self.layout.places(pages[0].first.disk()));
        let zone = pages[0].first.row() / places.zone_rows;
        let mut bytes = Buffer::scratch(places.zone_pages() as usize * BLOCK);
        for (row, out) in
            (zone * places.zone_rows..).step_by(ROWS_PER_PAGE as usize).zip(bytes.chunks_exact_mut(BLOCK))
        {
            match pages.iter().find(|page| page.first.row() == row) {
                Some(page) => out.copy_from_slice(&page.bytes().await.borrow()),
                None => self.salt.fill(out, BlockId::new(disk, row), ZERO_DIGEST),
            }
        }
        self.write_at(disk, places.zone_offset(zone), bytes.into(), false, why)
    }

    async fn confirm_page(&self, page: &Page, why: Why) -> bool {
        let disk = page.first.disk();
        for _ in 0..3 {
            let read = self
                .read_at(disk, self.layout.places(disk).page_offset(page.first.row()), BLOCK, why)
                .bytes()
                .await;
            if read.as_deref() == Some(&page.bytes().await.borrow()[..]) {
                return true;
            } else if self.write_page(page, true, why).await.await.is_none() {
                return false;
            }
            self.note_repaired(disk, 1);
        }
        self.drop_member(disk, "it does not keep what is written to it".to_owned());
        false
    }

    /// Keeps the checksum pages and the zone map of `disk` as they are while it is held.
    pub(super) async fn lock_home(&self, disk: DiskId) -> super::exec::Permit<'_> {
        self.homes.locks[disk.index()].lock().await
    }
}
