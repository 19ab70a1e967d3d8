//! Committing discards by the run, where that takes no parity.
//!
//! A discard of blank rows is dropped. Stripes that are left with nothing but zeros are *wiped*: only their checksums
//! change, under an intent, and whole zones become blank again. What is left is committed block by block.

use std::ops::Range;

use spindown_policies::{BlockId, DiskSet, WakeCause};

use super::Destage;
use crate::Result;
use crate::core::base::{END_ROW, Runs, pieces};
use crate::core::update::Overwrite;
use crate::layout::Band;

/// One intent covers up to this many rows, which is whole zones on any disk of up to 1 PB.
const WIPE_ROWS: u64 = 1 << 20;
/// Ahead of a stream, discards are committed for this many rows.
const ROWS_AHEAD: u64 = 1 << 18;

impl Destage {
    /// Forgets the discards in `band` that would change nothing. No commit may be under way.
    pub(super) fn drop_blank_discards(&self, band: &Band) {
        for disk in band.disks {
            let runs = Vec::from_iter(self.store.pending().zeros(disk).within(band.rows.clone()));
            for rows in runs.into_iter().flat_map(|run| pieces(run.0, self.layout.places(disk).zone_rows)) {
                if self.store.has_blank_bases(disk, rows.clone()) {
                    self.store.drop_discards(disk, rows);
                }
            }
        }
    }

    /// The long runs in `band`, which is of a whole set, in which all data is discarded or blank.
    fn wipeable(&self, band: &Band) -> Vec<Band> {
        let (layout, pending, mut rows) = (&self.layout, self.store.pending(), Runs::default());
        let disks = layout.data_disks(layout.set_of(band.disks.first().unwrap_or_default()));
        for (run, _) in disks.iter().flat_map(|disk| pending.zeros(disk).within(band.rows.clone())) {
            rows.insert(run, ());
        }
        let long = |rows: &Runs| {
            let runs = rows.within(0..END_ROW).map(|(rows, ())| Band { disks: band.disks, rows });
            Vec::from_iter(runs.filter(|run| run.len() >= self.updates.least_run_rows()))
        };
        for run in long(&rows) {
            for disk in disks {
                let kept = pending.zeros(disk).gaps(run.rows.clone());
                for part in kept.flat_map(|gap| pieces(gap, layout.places(disk).zone_rows)) {
                    if !self.store.has_blank_bases(disk, part.clone()) {
                        rows.remove(part);
                    }
                }
            }
        }
        long(&rows)
    }

    /// Wipes what can be of the first rows of `band`, which is of a whole set, and takes those off it.
    pub(super) async fn wipe_next(&self, band: &mut Band, cause: WakeCause) -> Result<()> {
        let first = |disk| self.store.pending().zeros(disk).first_in(band.rows.clone());
        let start = band.disks.iter().filter_map(first).min().unwrap_or(band.rows.end);
        band.rows.start = (start + 1).next_multiple_of(WIPE_ROWS).min(band.rows.end);
        let runs = self.wipeable(&Band { disks: band.disks, rows: start..band.rows.start });
        let (Some(first), Some(last)) = (runs.first(), runs.last()) else { return Ok(()) };
        let around = Band { disks: band.disks, rows: first.rows.start..last.rows.end };
        if !self.store.may_wipe() || !self.updates.may_write_in_place(band.disks, self.disks_to_wipe(&runs)) {
            return Ok(());
        }
        let mutator = self.updates.lock_band(&around).await;
        self.bring_checksums_home(&around, cause).await;
        let (mut runs, below) = (self.wipeable(&around), self.log.head().data);
        runs.retain(|run| self.store.is_all_at_home(run) && (run.disks - self.members.healthy()).is_empty());
        self.log.sync(cause).await?;
        self.power.wake_all(self.disks_to_wipe(&runs), cause).await;
        for runs in runs.chunks(Overwrite::most_items(&self.layout)) {
            let (journal, mut overwrite) = (mutator.hold_journal().await, Overwrite::default());
            runs.iter().for_each(|run| overwrite.add_stripes(run.clone()));
            mutator.journal(&overwrite.take_intent(), cause).await?;
            mutator.wipe(runs, cause).await?;
            for (disk, run) in runs.iter().flat_map(|run| run.disks.iter().map(move |disk| (disk, run))) {
                self.store.absorb_discards(&journal, disk, run.rows.clone(), below);
            }
        }
        Ok(())
    }

    fn disks_to_wipe(&self, runs: &[Band]) -> DiskSet {
        let has_data = |disk, rows: &Range<u64>| {
            let mut zones = pieces(rows.clone(), self.layout.places(disk).zone_rows);
            zones.any(|rows| self.homes.may_have_data(BlockId::new(disk, rows.start)))
        };
        runs.iter().flat_map(|run| run.disks.iter().filter(|&disk| has_data(disk, &run.rows))).collect()
    }

    /// Commits the discards in `band`, and some way ahead of it.
    pub(super) async fn commit_discards(&self, band: &Band, cause: WakeCause) -> Result<()> {
        let has_some = || {
            band.disks
                .iter()
                .any(|disk| self.store.pending().zeros(disk).first_in(band.rows.clone()).is_some())
        };
        let mut ahead = Band {
            disks: band.disks,
            rows: band.rows.start..(band.rows.end + 1).next_multiple_of(ROWS_AHEAD),
        };
        self.drop_blank_discards(&ahead);
        for set in self.layout.sets.iter().filter(|set| !(set.disks & band.disks).is_empty()) {
            let mut rest = Band { disks: set.disks, rows: ahead.rows.clone() };
            while has_some() && !rest.rows.is_empty() {
                self.wipe_next(&mut rest, cause).await?;
            }
        }
        while has_some() && ahead.rows.start < band.rows.end {
            let bands = std::slice::from_mut(&mut ahead);
            self.commit(self.take_batch(bands, self.blocks_for_batch(bands, 1)), cause).await?;
        }
        Ok(())
    }
}
