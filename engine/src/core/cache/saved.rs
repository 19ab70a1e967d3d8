//! The flash cache's index on flash. Only a clean close saves it.

use spindown_policies::{DiskId, WakeCause};

use super::Caches;
use super::index::{Index, LINE, Line};
use crate::Buffer;
use crate::core::disks::{Ticket, all};
use crate::format::{BLOCK, FLASH_LINES_PER_PAGE, Reader, Writer};

const LINES_PER_PAGE: usize = FLASH_LINES_PER_PAGE as usize;
const PAGES_AT_ONCE: usize = 2048;

/// The pages that hold `lines`, in batches.
fn batches(lines: usize) -> impl Iterator<Item = std::ops::Range<usize>> {
    let pages = lines.div_ceil(LINES_PER_PAGE);
    (0..pages).step_by(PAGES_AT_ONCE).map(move |first| first..pages.min(first + PAGES_AT_ONCE))
}

impl Caches {
    fn index_place(&self, page: usize) -> (DiskId, u64) {
        let (disk, page) = self.flash.deal(page);
        (disk, self.layout.places(disk).index_offset(page))
    }

    fn write_index_page(&self, page: usize, token: u64) -> Ticket<'_> {
        let mut fields = Writer::default();
        fields.u64(token).u32(page as u32);
        for line in self.flash.index.borrow().lines.iter().skip(page * LINES_PER_PAGE).take(LINES_PER_PAGE) {
            fields.block(line.first).u16(line.valid);
            for digest in line.digests {
                fields.u32(digest);
            }
        }
        let (mut bytes, (disk, offset)) = (Buffer::scratch(BLOCK), self.index_place(page));
        fields.fill(&mut bytes);
        self.base.array.seal(&mut bytes);
        self.disks.write_at(disk, offset, bytes.into(), false, WakeCause::Operator.into())
    }

    /// Writes the index, marked with the epoch, and gives the number of its lines.
    pub async fn save_flash_index(&self) -> u64 {
        let is_written = || {
            let index = self.flash.index.borrow();
            index.queued.is_empty() && index.being_written.is_empty()
        };
        self.flash.changed.until(is_written).await;
        let count = self.flash.index.borrow().lines.len();
        for pages in batches(count) {
            all(pages.map(|page| self.write_index_page(page, self.disks.epoch()))).await;
        }
        count as u64
    }

    /// Takes in the index that a clean close saved. A page that cannot be read only leaves lines empty.
    pub async fn load_flash_index(&self, (token, count): (u64, u64)) {
        let mut lines = vec![Line::default(); (count as usize).min(self.flash.capacity())];
        let read = |page| {
            let (disk, offset) = self.index_place(page);
            (page, self.disks.read_at(disk, offset, BLOCK, WakeCause::Operator.into()))
        };
        for pages in batches(lines.len()) {
            for (page, read) in pages.map(read).collect::<Vec<_>>() {
                let Some(bytes) = read.bytes().await else { continue };
                let mut fields = Reader(self.base.array.unseal(&bytes).unwrap_or_default());
                if (fields.u64(), fields.u32()) != (Some(token), Some(page as u32)) {
                    continue;
                }
                for line in lines.iter_mut().skip(page * LINES_PER_PAGE).take(LINES_PER_PAGE) {
                    let (Some(first), Some(valid)) = (fields.block(), fields.u16()) else { break };
                    let digests = [(); LINE].map(|()| fields.u32().unwrap_or(0));
                    *line = Line { first, valid, digests, ..Line::default() };
                }
            }
        }
        self.flash.index.replace(Index::from_lines(lines));
    }
}
