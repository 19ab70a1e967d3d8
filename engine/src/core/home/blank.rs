//! Space that holds only zeros: knowing it, and making it so without writing a block.
//!
//! A zone leaves the map once its sums say that all its blocks are zeros. If a crash or a dropped write leaves its bit
//! set, those sums still do.

use std::ops::Range;

use spindown_policies::{BlockId, DiskId};

use super::{HomeLock, Homecoming, Homes};
use crate::core::base::pieces;
use crate::core::io::Why;
use crate::format::{Note, PageSum, ROWS_PER_PAGE, ZERO_DIGEST};

impl Homes {
    /// Whether zeros are written and read like any other bytes. Otherwise their digest stands for them.
    pub fn stores_zeros(&self) -> bool {
        self.base.settings.full
    }

    /// Whether a discard of the zone of `block` could change a home.
    pub fn may_have_data(&self, block: BlockId) -> bool {
        let zone = block.row() / self.layout.places(block.disk()).zone_rows;
        let counts_as_full =
            || self.layout.holds(block) && !self.emptied.borrow().contains(&(block.disk(), zone));
        self.has_pages(block) || self.stores_zeros() && counts_as_full()
    }

    /// Whether the homes in `rows` are all zeros, if that can be told without I/O.
    pub fn known_to_be_zeros(&self, disk: DiskId, rows: Range<u64>) -> Option<bool> {
        let mut are_zeros = Some(true);
        for rows in pieces(rows, ROWS_PER_PAGE) {
            let first = BlockId::new(disk, rows.start);
            if self.stores_zeros() && self.layout.holds(first) {
                return Some(false);
            } else if self.has_pages(first) {
                match self.pages.borrow().get(first).and_then(|page| page.has_only_zeros(rows)) {
                    Some(false) => return Some(false),
                    known => are_zeros = are_zeros.and(known),
                }
            }
        }
        are_zeros
    }

    /// The same, with the checksums read that it takes.
    pub async fn are_zeros(&self, disk: DiskId, rows: Range<u64>, why: Why) -> bool {
        match self.known_to_be_zeros(disk, rows.clone()) {
            Some(known) => known,
            None => self.occupied(disk, rows, why).await.is_empty(),
        }
    }

    /// Those of `rows` whose homes are not zeros.
    pub async fn occupied(&self, disk: DiskId, rows: Range<u64>, why: Why) -> Vec<u64> {
        let page = |rows: Range<u64>| (self.page(BlockId::new(disk, rows.start), why), rows);
        let mut occupied = Vec::new();
        for (page, rows) in Vec::from_iter(pieces(rows, ROWS_PER_PAGE).map(page)) {
            page.loaded().await;
            occupied.extend(rows.filter(|&row| page.digest(BlockId::new(disk, row)) != Some(ZERO_DIGEST)));
        }
        occupied
    }

    /// Makes the homes in `runs`, which are in order, zeros. No reader may plan to read them meanwhile.
    pub async fn wipe(&self, disk: DiskId, runs: impl Iterator<Item = Range<u64>>, why: Why) {
        let (lock, places) = (self.lock(disk).await, self.layout.places(disk));
        let (mut zones, mut blocks) = (Vec::new(), Vec::new());
        for rows in runs.flat_map(|rows| pieces(rows.start..rows.end.min(places.rows), places.zone_rows)) {
            let zone = rows.start / places.zone_rows;
            if !self.may_have_data(BlockId::new(disk, rows.start)) {
                continue;
            } else if rows == places.rows_of_zone(zone) {
                zones.push(zone);
            } else {
                let rows = self.occupied(disk, rows, why).await;
                blocks.extend(rows.into_iter().map(|row| Homecoming {
                    row,
                    digest: ZERO_DIGEST,
                    bytes: None,
                }));
            }
        }
        self.wait_for_readers(disk).await;
        if blocks.is_empty() || lock.write(&blocks, why).await {
            lock.empty_zones(&zones, why).await;
        }
    }
}

impl HomeLock<'_> {
    /// Says in notes that every block of `zones` is zeros, and takes them off the map. Their pages stay as they are.
    async fn empty_zones(&self, zones: &[u64], why: Why) {
        let (homes, disk) = (self.homes, self.disk);
        let rows = zones
            .iter()
            .flat_map(|&zone| pieces(homes.layout.places(disk).rows_of_zone(zone), ROWS_PER_PAGE));
        let summed = rows.filter(|rows| homes.sum_of(BlockId::new(disk, rows.start)) != Some(0));
        let zero =
            |rows: Range<u64>| PageSum { page: (rows.start / ROWS_PER_PAGE) as u32, ..PageSum::default() };
        for sums in Vec::from_iter(summed.map(zero)).chunks(Note::ROOM / PageSum::LEAST_BYTES) {
            let Some(serial) = homes.announce(disk, sums, sums.len() * PageSum::LEAST_BYTES, why).await
            else {
                return;
            };
            homes.members.raise_mark(disk, serial);
        }
        homes.unmap_zones(disk, zones, why).await;
    }

    /// Takes those zones of `blocks`, which have just gone home, off the map that are left with only zeros.
    pub(super) async fn unmap_emptied(&self, blocks: &[Homecoming], why: Why) {
        let (homes, disk, mut zones) = (self.homes, self.disk, Vec::new());
        let places = homes.layout.places(disk);
        for blocks in blocks.chunk_by(|a, b| a.row / places.zone_rows == b.row / places.zone_rows) {
            let zone = blocks[0].row / places.zone_rows;
            let has_no_sum = |rows: Range<u64>| homes.sum_of(BlockId::new(disk, rows.start)) == Some(0);
            // One page in four billion has that sum by chance.
            if homes.has_pages(BlockId::new(disk, blocks[0].row))
                && pieces(places.rows_of_zone(zone), ROWS_PER_PAGE).all(has_no_sum)
                && homes.are_zeros(disk, places.rows_of_zone(zone), why).await
            {
                zones.push(zone);
            }
        }
        homes.unmap_zones(disk, &zones, why).await;
    }
}
