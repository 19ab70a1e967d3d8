//! Giving sums to checksum pages that have none, as those of format 1 have not.
//!
//! Reading them all takes a seek for each zone. So they begin as [unknown](UNKNOWN), in memory and in the table, and
//! become known one by one: when they are next written, or when a job comes to them.

use spindown_policies::{BLOCK_BYTES, BlockId, DiskId, WakeCause};

use super::Homes;
use super::sums::{Sums, UNKNOWN};
use crate::format::{Note, PageSum, ROWS_PER_PAGE};

impl Homes {
    /// Knows no sum of the pages that `disk` has. Its notes go on from `serial`.
    pub(super) fn forget_sums(&self, disk: DiskId, serial: u32) {
        let mut sums = Sums::new(self.layout.places(disk).pages(), serial);
        for page in 0..sums.len() as u32 {
            if self.has_pages(BlockId::new(disk, u64::from(page) * ROWS_PER_PAGE)) {
                sums.set_filed(page, UNKNOWN);
            }
        }
        self.sums.borrow_mut()[disk.index()] = sums;
    }

    /// Writes the whole table of `disk`, into room that nothing else needs.
    pub async fn make_table(&self, disk: DiskId) {
        let _lock = self.lock(disk).await;
        let blocks = Vec::from_iter(0..(self.layout.places(disk).sums_bytes() / BLOCK_BYTES) as usize);
        if !self.write_table(disk, &blocks, WakeCause::Repair.into()).await {
            return;
        }
        self.with_sums(disk, Sums::note_filed);
        self.reaffirm(disk).await;
        if !self.members.has_failed(disk) && !self.members.is_halted() {
            self.members.note_table(disk);
        }
    }

    /// How many pages of `disk` have no known sum.
    pub fn unknown_sums(&self, disk: DiskId) -> u64 {
        self.with_sums(disk, |sums| (0..sums.len() as u32).filter(|&page| sums.get(page) == UNKNOWN).count())
            as u64
    }

    /// Reads as many of those as one note can speak of, from the page `from` on. Gives how many, and the page to go on from.
    pub async fn learn_sums(&self, disk: DiskId, from: u32) -> Option<(u64, u32)> {
        let (_lock, why) = (self.lock(disk).await, WakeCause::Repair.into());
        let numbers = self.with_sums(disk, |sums| {
            let unknown = (from..sums.len() as u32).filter(|&page| sums.get(page) == UNKNOWN);
            Vec::from_iter(unknown.take(Note::ROOM / PageSum::LEAST_BYTES))
        });
        let next = numbers.last()? + 1;
        let page = |&number: &u32| self.page(BlockId::new(disk, u64::from(number) * ROWS_PER_PAGE), why);
        let mut sums = Vec::new();
        for (&number, page) in numbers.iter().zip(Vec::from_iter(numbers.iter().map(page))) {
            page.loaded().await;
            if !page.unreadable.get() {
                sums.push(PageSum { page: number, sum: page.sum.get(), ..PageSum::default() });
            }
        }
        let serial = self.announce(disk, &sums, sums.len() * PageSum::LEAST_BYTES, why).await?;
        self.members.raise_mark(disk, serial);
        Some((numbers.len() as u64, next))
    }
}
