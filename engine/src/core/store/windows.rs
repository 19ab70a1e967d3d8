//! Where streams may write, and how far they have come.
//!
//! A stream stays inside *windows* that the journal names first, so that recovery knows which stripes
//! may be half written. It is *flying* while its writes are in flight, and then it has *landed*: its
//! checksums wait as unsettled images. To *settle* is to flush the disks and journal those checksums;
//! only then is the stream durable.

use std::ops::Deref;

use spindown_policies::{BlockId, DiskId, DiskSet};

use super::{Image, Store, Stored};
use crate::layout::Band;

/// Rows of whole sets of disks.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Bands(Vec<Band>);

impl From<Vec<Band>> for Bands {
    fn from(bands: Vec<Band>) -> Self {
        Self(bands)
    }
}

impl Deref for Bands {
    type Target = [Band];

    fn deref(&self) -> &[Band] {
        &self.0
    }
}

impl Bands {
    pub fn rows(&self) -> u64 {
        self.iter().map(|band| band.rows.end - band.rows.start).sum()
    }

    pub fn disks(&self) -> DiskSet {
        self.iter().fold(DiskSet::EMPTY, |disks, band| disks | band.disks)
    }

    pub fn contain(&self, block: BlockId) -> bool {
        self.iter().any(|band| band.contains(block))
    }

    pub fn overlap(&self, other: &Band) -> bool {
        self.iter().any(|band| band.overlaps(other))
    }

    /// The first row of `wanted` that these do not have.
    pub fn first_gap(&self, wanted: &Band) -> Option<u64> {
        let around =
            self.iter().find(|band| band.disks == wanted.disks && band.rows.contains(&wanted.rows.start));
        Some(around.map_or(wanted.rows.start, |band| band.rows.end)).filter(|&row| row < wanted.rows.end)
    }

    /// Where the first band that overlaps `other` starts.
    pub fn first_overlap(&self, other: &Band) -> Option<u64> {
        self.iter().filter(|band| band.overlaps(other)).map(|band| band.rows.start).min()
    }

    /// Joins `new` to the bands that it touches.
    pub fn add(&mut self, mut new: Band) {
        let touches = |band: &Band, new: &Band| {
            band.disks == new.disks && band.rows.start <= new.rows.end && new.rows.start <= band.rows.end
        };
        while let Some(index) = self.iter().position(|band| touches(band, &new)) {
            let rows = self.0.swap_remove(index).rows;
            new.rows = rows.start.min(new.rows.start)..rows.end.max(new.rows.end);
        }
        self.0.push(new);
    }

    pub fn subtract(&mut self, gone: &Band) {
        while let Some(index) = self.iter().position(|band| band.overlaps(gone)) {
            let Band { disks, rows } = self.0.swap_remove(index);
            let rests = [rows.start..gone.rows.start, gone.rows.end..rows.end];
            self.0.extend(rests.into_iter().filter(|rows| !rows.is_empty()).map(|rows| Band { disks, rows }));
        }
    }
}

#[derive(Default)]
pub struct Windows {
    logged: Bands,
    open: Bands,
    flying: Bands,
    landed: Bands,
}

impl Windows {
    /// As the journal has them.
    pub fn logged(&self) -> &Bands {
        &self.logged
    }

    /// Where a stream may start now. It lies within what is logged.
    pub fn open(&self) -> &Bands {
        &self.open
    }

    pub fn flying(&self) -> &Bands {
        &self.flying
    }

    pub fn landed(&self) -> &Bands {
        &self.landed
    }
}

impl Store {
    /// The journal has these, or has more in which recovery has found nothing half written.
    pub fn set_logged_windows(&self, logged: Bands) {
        let is_inside = |band| logged.first_gap(band).is_none();
        assert!(self.windows().flying.iter().all(is_inside), "no window closes on a stream");
        self.windows.borrow_mut().logged = logged;
        self.review_journal_state();
    }

    /// Lets streams into all the windows that the journal has.
    pub fn open_windows(&self) {
        let windows = &mut *self.windows.borrow_mut();
        windows.open.clone_from(&windows.logged);
        self.streamed.notify();
    }

    /// Lets no more streams start.
    pub fn bar_windows(&self) {
        self.windows.borrow_mut().open = Bands::default();
    }

    /// Gives the streams that are to be settled. No other may start on their rows.
    pub fn take_landed(&self) -> Bands {
        let windows = &mut *self.windows.borrow_mut();
        let landed = std::mem::take(&mut windows.landed);
        for band in landed.iter() {
            windows.open.subtract(band);
        }
        landed
    }

    /// The first row of `band` that is being streamed to, or that has something in the log.
    pub fn first_obstacle(&self, band: &Band) -> Option<u64> {
        let (pending, images, gears) = (self.pending(), self.images(), self.gears());
        let on_disk = |disk: DiskId| {
            let image = images.within(disk, band.rows.clone()).next().map(|(row, _)| row);
            [
                pending.first_in(disk, band.rows.clone()),
                image,
                gears.stale_homes(disk).first_in(band.rows.clone()),
            ]
        };
        band.disks.iter().flat_map(on_disk).flatten().chain(self.windows().flying.first_overlap(band)).min()
    }

    /// A stream is about to overwrite `band`. Readers wait until it has landed.
    pub fn take_off(&self, band: &Band) {
        assert!(self.windows().logged.first_gap(band).is_none(), "the journal knows where a stream is");
        assert!(self.first_obstacle(band).is_none(), "a stream overtakes nothing that is in the log");
        self.windows.borrow_mut().flying.0.push(band.clone());
        for block in band.blocks() {
            self.caches.base_changed(block, None);
        }
    }

    /// A stream has written bytes with this digest to the home of `block`.
    pub fn note_streamed(&self, block: BlockId, digest: u32) {
        self.set_image(block, Image { digest, stored: Stored::Home, lsn: Image::UNSETTLED });
    }

    pub fn land(&self, band: Band) {
        let windows = &mut *self.windows.borrow_mut();
        windows.flying.0.retain(|other| *other != band);
        windows.landed.add(band);
        self.streamed.notify();
    }

    /// Waits until `holds`, which is checked whenever a window opens or a stream lands.
    pub async fn wait_for_windows(&self, holds: impl Fn(&Windows) -> bool) {
        self.streamed.until(|| holds(&self.windows())).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bands_agree_with_an_array() {
        let (mut random, disks) = (fastrand::Rng::with_seed(1), DiskSet::from_bits(0b111));
        let (mut bands, mut array) = (Bands::default(), [false; 64]);
        for _ in 0..2000 {
            let start = random.usize(..64);
            let end = random.usize(start + 1..=64);
            let (band, adds) = (Band { disks, rows: start as u64..end as u64 }, random.bool());
            assert_eq!(bands.first_gap(&band), (start..end).find(|&row| !array[row]).map(|row| row as u64));
            assert_eq!(bands.overlap(&band), array[start..end].contains(&true));
            array[start..end].fill(adds);
            if adds {
                bands.add(band)
            } else {
                bands.subtract(&band)
            }
            assert_eq!(bands.rows() as usize, array.iter().filter(|&&has| has).count());
        }
    }
}
