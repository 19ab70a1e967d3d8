//! Checksum pages on flash. They lie in ordinary lines, as blocks of rows that no disk has.
//!
//! Whoever reads one checks it against its sum, so nothing here needs to know when a page changes.

use spindown_policies::{BLOCK_BYTES, BlockId};

use super::lines::{Class, END_ROW};
use super::{Caches, InFlash};
use crate::Buffer;
use crate::core::base::Block;
use crate::core::io::Why;
use crate::format::{BLOCK, FLASH_LINE_BLOCKS, ROWS_PER_PAGE};

/// Pages are fetched by the line only if all of them would fit this part of the cache. Otherwise most would be
/// written in vain.
const PAGES_PART: u64 = 4;

fn stand_in(first: BlockId) -> BlockId {
    BlockId::new(first.disk(), END_ROW / 2 + first.row() / ROWS_PER_PAGE)
}

impl Caches {
    /// How many neighbouring checksum pages are worth keeping together, if any are kept.
    pub fn pages_kept_together(&self) -> Option<u64> {
        let pages: u64 =
            self.base.info.data_disks().iter().map(|disk| self.layout.places(disk).pages()).sum();
        let all_fit = pages * BLOCK_BYTES * PAGES_PART <= self.base.info.flash_cache_bytes;
        self.uses_flash().then_some(if all_fit { FLASH_LINE_BLOCKS } else { 1 })
    }

    /// Whether flash has some version of the checksum page that starts with `first`.
    pub fn has_page(&self, first: BlockId) -> bool {
        self.flash_has(stand_in(first))
    }

    /// That version, unchecked.
    pub async fn read_page(&self, first: BlockId, why: Why) -> Option<Buffer> {
        match self.use_flash(stand_in(first))? {
            InFlash::Queued(bytes) => Some(Buffer::from(&bytes[..])),
            InFlash::At { disk, offset, .. } => self.io.read_at(disk, offset, BLOCK, why).bytes().await,
        }
    }

    pub fn keep_page(&self, first: BlockId, bytes: &[u8]) {
        let (index, capacity) = (&mut *self.flash.index.borrow_mut(), self.flash.capacity());
        if index.has_room()
            && !self.base.is_closing()
            && let Some(number) = index.find_or_take(stand_in(first), capacity)
        {
            index.promote(number, Class::Read, capacity);
            index.store(number, stand_in(first), &Block::build(|out| out.copy_from_slice(bytes)));
            self.flash.changed.notify();
        }
    }
}
