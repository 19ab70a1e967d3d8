//! Which rows are *blank*: zeros that no disk need be asked about, since they were never written or have been discarded.
//! A plain disk has none.

use std::ops::Range;

use spindown_policies::{BlockId, DiskId, DiskSet};

use super::Store;
use crate::core::base::pieces;
use crate::layout::Band;

impl Store {
    /// Whether every base in `band` is zero because no zone there has anything. The band's disks must be a whole set, or
    /// more.
    pub fn is_blank(&self, band: &Band) -> bool {
        let band = Band { disks: band.disks - self.members.failed(), rows: band.rows.clone() };
        let has_pages = |disk: DiskId| {
            let mut zones = pieces(band.rows.clone(), self.layout.places(disk).zone_rows);
            zones.any(|rows| self.homes.has_pages(BlockId::new(disk, rows.start)))
        };
        !self.layout.is_plain() && !band.disks.iter().any(has_pages) && self.is_all_at_home(&band)
    }

    /// Whether the bases in `rows`, which lie in one zone, are known to be zeros.
    pub fn has_blank_bases(&self, disk: DiskId, rows: Range<u64>) -> bool {
        let lost = self.next_lost(DiskSet::only(disk), rows.start, 1);
        if self.layout.is_plain() || lost.is_some_and(|lost| lost.rows.start < rows.end) {
            return false;
        } else if !self.members.healthy().contains(disk) || self.layout.has_gears() {
            return !self.homes.stores_zeros()
                && self.is_blank(&Band { disks: self.layout.set_of(disk).disks, rows });
        }
        let are_zeros = || self.homes.known_to_be_zeros(disk, rows.clone()) == Some(true);
        (!self.homes.may_have_data(BlockId::new(disk, rows.start)) || are_zeros())
            && self.images().within(disk, rows.clone()).next().is_none()
            && self.with_intended(disk, |intended| intended.first_in(rows)).flatten().is_none()
    }

    /// Whether the home of `block` may hold more than its base, since it is on a plain disk and not folded in yet.
    pub fn hides_unfolded(&self, block: BlockId) -> bool {
        self.members.is_unfolded(block) && self.images().get(block).is_none()
    }

    /// Whether blocks may become zeros by their digests alone, with no image.
    pub fn may_wipe(&self) -> bool {
        self.may_bypass_journal() && !self.layout.is_plain()
    }

    /// `band` without the rows at its ends that are known to read as zeros, unless all are.
    pub fn without_zeros(&self, band: &Band) -> Option<Band> {
        let pending = self.pending();
        let has_data = |rows: &Range<u64>| {
            band.disks.iter().any(|disk| {
                pending.within(disk, rows.clone()).next().is_some()
                    || pending.zeros(disk).gaps(rows.clone()).any(|rows| !self.has_blank_bases(disk, rows))
            })
        };
        let zone_rows = band.disks.iter().map(|disk| self.layout.places(disk).zone_rows).min()?;
        let mut zones = pieces(band.rows.clone(), zone_rows).filter(has_data);
        let first = zones.next()?;
        Some(Band { disks: band.disks, rows: first.start..zones.next_back().unwrap_or(first).end })
    }

    /// The zones that are not blank on `disks`, from the row `from` on.
    pub fn written(&self, disks: DiskSet, from: u64) -> impl Iterator<Item = Range<u64>> {
        let places = || disks.iter().map(|disk| self.layout.places(disk));
        let zone_rows = places().map(|places| places.zone_rows).min().unwrap_or(1);
        let end = places().map(|places| places.rows).max().unwrap_or(0);
        let zone = move |start: u64| start..(start + 1).next_multiple_of(zone_rows).min(end);
        let zones = std::iter::successors(Some(zone(from)), move |rows: &Range<u64>| Some(zone(rows.end)));
        zones
            .take_while(|rows| !rows.is_empty())
            .filter(move |rows| !self.is_blank(&Band { disks, rows: rows.clone() }))
    }

    /// How many rows those zones have.
    pub fn written_rows(&self, disks: DiskSet, from: u64) -> u64 {
        self.written(disks, from).map(|rows| rows.end - rows.start).sum()
    }

    /// Up to `count` rows of a set, from `from` on, in the first zone that is not blank.
    pub fn next_written(&self, disks: DiskSet, from: u64, count: u64) -> Option<Band> {
        let rows = self.written(disks, from).next()?;
        Some(Band { disks, rows: rows.start..rows.end.min(rows.start + count) })
    }
}
