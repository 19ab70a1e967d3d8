//! The flash cache's index on flash.
//!
//! From format 2 on, its pages are written as they change, in no order and with no flush. Each line carries the sum
//! of the checksum page over its rows. If the disk has that sum again at the next open, its homes have the same
//! digests. So a line proves by itself that it is current, however old its page is.
//!
//! Format 1 has no sums. There, only a clean close saves the index, and the next open makes it void.

use std::rc::Rc;
use std::time::Duration;

use spindown_policies::{BlockId, DiskId, WakeCause};

use super::Caches;
use super::index::{Class, LINE, Line, within};
use crate::Buffer;
use crate::core::disks::{Ticket, all};
use crate::format::{BLOCK, ROWS_PER_PAGE, Reader, Writer};

const PAGES_AT_ONCE: usize = 256;
/// Changes gather for this long.
const DELAY: Duration = Duration::from_secs(2);
/// In the place where format 1 has the epoch.
const LASTING: u64 = u64::from_le_bytes(*b"SPINLINE");

/// For the line that starts with a block: the sum of its checksum page, and a bit for each block whose base is at home.
pub type Voucher<'a> = &'a dyn Fn(BlockId) -> (u32, u16);

impl Caches {
    fn is_lasting(&self) -> bool {
        self.layout.shape.has_sums()
    }

    fn index_place(&self, page: usize) -> (DiskId, u64) {
        let (disk, page) = self.flash.deal(page);
        (disk, self.layout.places(disk).index_offset(page))
    }

    fn write_index_page(&self, page: usize, vouch: Voucher<'_>) -> Ticket<'_> {
        let (mut fields, index) = (Writer::default(), self.flash.index.borrow());
        fields.u64(if self.is_lasting() { LASTING } else { self.disks.epoch() }).u32(page as u32);
        for line in index.lines.iter().skip(page * index.lines_per_page).take(index.lines_per_page) {
            fields.block(line.first);
            if self.is_lasting() {
                let (sum, at_home) = vouch(line.first);
                fields.u16(line.valid & at_home).u32(sum).u8(line.class() as u8);
            } else {
                fields.u16(line.valid);
            }
            for digest in line.digests {
                fields.u32(digest);
            }
        }
        let (mut bytes, (disk, offset)) = (Buffer::scratch(BLOCK), self.index_place(page));
        fields.fill(&mut bytes);
        self.base.array.seal(&mut bytes);
        self.disks.write_at(disk, offset, bytes.into(), false, WakeCause::Prefetch.into())
    }

    /// Writes the pages that have changed by now, where that makes them last.
    pub async fn save_index(&self, vouch: Voucher<'_>) {
        if self.is_lasting() {
            self.write_unsaved(vouch).await;
        }
    }

    async fn write_unsaved(&self, vouch: Voucher<'_>) {
        let _alone = self.flash.saving.lock().await;
        let pages = {
            let index = &mut *self.flash.index.borrow_mut();
            index.last_unsaved = None;
            Vec::from_iter(std::mem::take(&mut index.unsaved))
        };
        for pages in pages.chunks(PAGES_AT_ONCE) {
            let works = |page: &&usize| {
                self.disks.healthy().contains(self.index_place(**page).0) && !self.disks.is_halted()
            };
            all(pages.iter().filter(works).map(|&page| self.write_index_page(page, vouch))).await;
        }
    }

    pub async fn run_index_saver(self: Rc<Self>, vouch: impl Fn(BlockId) -> (u32, u16)) {
        while self.is_lasting() {
            self.flash.changed.until(|| !self.flash.index.borrow().unsaved.is_empty()).await;
            self.base.exec.sleep(DELAY).await;
            self.write_unsaved(&vouch).await;
        }
    }

    /// Saves the index for a clean close. Gives the number of lines, where the superblock must vouch for them.
    pub async fn save_whole_index(&self, vouch: Voucher<'_>) -> u64 {
        self.wait_until_written().await;
        let count = if self.is_lasting() { 0 } else { self.flash.index.borrow().lines.len() };
        (0..count).for_each(|number| self.flash.index.borrow_mut().touch(number));
        self.write_unsaved(vouch).await;
        count as u64
    }

    /// The checksum page of `block` has a new sum, which the saved lines under it do not have.
    pub fn note_new_sum(&self, block: BlockId) {
        if !self.uses_flash() || !self.is_lasting() {
            return;
        }
        let (index, start) = (&mut *self.flash.index.borrow_mut(), block.row() - block.row() % ROWS_PER_PAGE);
        for row in (start..start + ROWS_PER_PAGE).step_by(LINE) {
            if let Some(number) = index.find(BlockId::new(block.disk(), row)) {
                index.touch(number);
            }
        }
        self.flash.changed.notify();
    }

    /// A line that has no block left is free, unless its blocks are to be fetched again.
    fn read_line(&self, fields: &mut Reader<'_>, vouch: Voucher<'_>) -> Option<(Line, Class)> {
        let (mut line, first, saved) = (Line::default(), fields.block(), fields.u16()?);
        let (sum, class) =
            if self.is_lasting() { (Some(fields.u32()?), fields.u8()?) } else { (None, Class::Read as u8) };
        line.digests = [(); LINE].map(|()| fields.u32().unwrap_or(0));
        line.first = first.filter(|&first| within(first) == 0 && self.layout.holds(first))?;
        line.valid = match sum.map(|sum| (sum, vouch(line.first))) {
            None => saved,
            Some((sum, (present_sum, at_home))) if sum == present_sum => saved & at_home,
            Some(_) => 0,
        };
        let class = *Class::ALL.get(usize::from(class))?;
        (line.valid != 0 || class >= Class::Metadata).then_some((line, class))
    }

    /// Takes in the saved index, as far as it is still true. `closed_with` is what a clean close left in the
    /// superblock. A page that cannot be read only leaves lines empty.
    pub async fn load_flash_index(&self, closed_with: (u64, u64), vouch: Voucher<'_>) {
        let (token, count) = if self.is_lasting() { (LASTING, u64::MAX) } else { closed_with };
        let (count, per_page) =
            (count.min(self.flash.capacity() as u64) as usize, self.flash.index.borrow().lines_per_page);
        let read = |page| {
            let (disk, offset) = self.index_place(page);
            (page, self.disks.read_at(disk, offset, BLOCK, WakeCause::Operator.into()))
        };
        let pages = count.div_ceil(per_page);
        // Lines are taken in order, so the index ends where a whole batch of pages is missing.
        for first in (0..pages).step_by(PAGES_AT_ONCE) {
            let mut is_any_there = false;
            for (page, read) in Vec::from_iter((first..pages.min(first + PAGES_AT_ONCE)).map(read)) {
                let Some(bytes) = read.bytes().await else { continue };
                let mut fields = Reader(self.base.array.unseal(&bytes).unwrap_or_default());
                if (fields.u64(), fields.u32()) == (Some(token), Some(page as u32)) {
                    is_any_there = true;
                    let index = &mut *self.flash.index.borrow_mut();
                    for number in index.lines.len()..count.min((page + 1) * per_page) {
                        index.restore(if number < page * per_page {
                            None
                        } else {
                            self.read_line(&mut fields, vouch)
                        });
                    }
                }
            }
            if !is_any_there {
                return;
            }
        }
    }
}
