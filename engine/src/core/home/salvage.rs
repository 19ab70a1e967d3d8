//! Making a damaged checksum page again from its own blocks, so that one bad sector does not cost them all.
//!
//! The page's sum is the judge: a guess is taken only if it gives that sum.

use std::rc::Rc;

use spindown_policies::{BLOCK_BYTES, BlockId, DiskSet, WakeCause};

use super::{Homes, Page};
use crate::Buffer;
use crate::format::{BLOCK, PageSum, ROWS_PER_PAGE, SECTOR, ZERO_DIGEST, digest, sum_term};

impl Homes {
    /// The page that starts with `first` and has `sum`, if its blocks and what is left of it in `found` give that.
    pub(super) async fn salvage(&self, first: BlockId, found: Option<Buffer>, sum: u32) -> Option<Buffer> {
        let (disk, salt, places) = (first.disk(), self.salt(first.disk()), self.layout.places(first.disk()));
        let (rows, mut page) = (first.row()..first.row() + ROWS_PER_PAGE, Buffer::scratch(BLOCK));
        salt.fill(&mut page, rows.start, ZERO_DIGEST);
        if sum == 0 {
            return Some(page);
        }
        let len = (rows.end.min(places.rows).saturating_sub(rows.start) * BLOCK_BYTES) as usize;
        let blocks = self.io.salvage(disk, places.row_offset(rows.start), len, BLOCK).await;
        let mut stored = Vec::from_iter(blocks.chunks(BLOCK).map(digest));
        stored.resize(ROWS_PER_PAGE as usize, ZERO_DIGEST);
        let said = |row: u64| found.as_ref().map(|found| salt.get(found, row));
        // A block of zeros is not stored, so other bytes may lie in its place.
        for keeps_zeros in [true, false] {
            for sector in (0..BLOCK / SECTOR).map(Some).chain([None]) {
                let guess = |row: u64| match said(row) {
                    Some(said) if sector.is_some_and(|sector| sector != PageSum::sector_of(row)) => said,
                    Some(ZERO_DIGEST) if keeps_zeros => ZERO_DIGEST,
                    _ => stored[(row - rows.start) as usize],
                };
                if rows.clone().map(|row| sum_term(row, guess(row))).fold(0, u32::wrapping_add) == sum {
                    rows.clone().for_each(|row| salt.set(&mut page, row, guess(row)));
                    return Some(page);
                }
            }
        }
        None
    }

    /// Writes a page that has been salvaged.
    pub(super) async fn restore(self: Rc<Self>, page: Rc<Page>) {
        let (disk, why) = (page.first().disk(), WakeCause::Repair.into());
        let _lock = self.lock(disk).await;
        let is_current = self.sum_of(page.first()) == Some(page.sum.get()) && self.has_pages(page.first());
        if is_current
            && !self.members.is_halted()
            && let (offset, bytes) = self.page_part(&page)
            && self.io.write_at(disk, offset, bytes, false, why).await.is_some()
            && self.io.flush(DiskSet::only(disk), why).await
        {
            self.members.note_repaired(disk, 1);
        }
    }
}
