//! The data blocks that are known to be unreadable.
//!
//! Only checksums and fillers make a read fail. This is for telling people, and so may for a while say too much.

use std::cell::Cell;
use std::ops::Range;

use rustc_hash::FxHashMap;
use spindown_policies::{BLOCK_BYTES, BlockId, DiskId, DiskSet};

use super::{Store, Stored};
use crate::core::base::{END_ROW, Runs};
use crate::format::{BLOCK, LOST_DIGEST, Losses};
use crate::layout::Band;

/// For each disk. Beyond it, rows between the runs count as lost too.
const MOST_RUNS: usize = 1 << 16;

#[derive(Default)]
pub(super) struct Lost {
    /// For each disk that has any. Mirrors go by their first copy, and rows of parity mean nothing.
    rows: FxHashMap<DiskId, Runs>,
    /// Those that a crash would make lost again, until the data lane is durable up to the LSN.
    overwritten: (FxHashMap<DiskId, Runs>, u64),
    bytes: Cell<Option<u64>>,
    are_unchecked: bool,
    /// Gaps have been closed since the list was last gone through.
    is_coarse: bool,
}

impl Store {
    pub fn has_losses(&self) -> bool {
        !self.lost.borrow().rows.is_empty()
    }

    /// Takes in what a superblock has recorded, once the log is replayed.
    pub fn load_losses(&self, losses: &Losses, was_clean: bool) {
        for &(first, rows) in &losses.runs {
            self.add_lost(first.disk(), first.row()..first.row() + rows);
        }
        for disk in self.base.info.data_disks() {
            let is_lost = |block: &BlockId| self.layout.offset_of(*block).is_some();
            let images = self.images();
            let images = images.within(disk, 0..END_ROW).filter(|(_, image)| image.digest == LOST_DIGEST);
            for block in images.map(|(row, _)| BlockId::new(disk, row)).filter(is_lost) {
                self.add_lost(disk, block.row()..block.row() + 1);
            }
        }
        self.find_in_log(false);
        self.set_losses_unchecked(losses.are_unchecked || !was_clean);
        if losses.has_fillers {
            self.note_fillers();
        }
    }

    /// The same for the next superblock.
    pub fn losses(&self) -> Losses {
        let lost = &mut *self.lost.borrow_mut();
        if self.log.durable().data >= lost.overwritten.1 {
            lost.overwritten.0.clear();
        }
        let mut runs = Vec::new();
        for disk in self.base.info.data_disks() {
            let mut rows = lost.rows.get(&disk).cloned().unwrap_or_default();
            for (run, ()) in lost.overwritten.0.get(&disk).into_iter().flat_map(|it| it.within(0..END_ROW)) {
                rows.insert(run, ());
            }
            runs.extend(
                rows.within(0..END_ROW).map(|(run, ())| (BlockId::new(disk, run.start), run.end - run.start)),
            );
        }
        let are_unchecked = (lost.are_unchecked || lost.is_coarse) && !runs.is_empty();
        Losses { runs, are_unchecked, has_fillers: self.has_fillers(), has_lost_log: self.has_lost_log() }
    }

    fn change_lost(&self, disk: DiskId, change: impl FnOnce(&mut Runs)) {
        let lost = &mut *self.lost.borrow_mut();
        let rows = lost.rows.entry(disk).or_default();
        change(rows);
        if rows.run_count() > MOST_RUNS {
            rows.coarsen(MOST_RUNS / 2);
            lost.is_coarse = true;
        } else if rows.is_empty() {
            lost.rows.remove(&disk);
        }
        lost.bytes.take();
    }

    fn add_lost(&self, disk: DiskId, rows: Range<u64>) {
        self.change_lost(disk, |lost| lost.insert(rows, ()));
    }

    /// `block` cannot be read. If it is data, and that is news, it is announced and recorded.
    pub fn lose(&self, block: BlockId) {
        let block = self.layout.first_copy(block);
        if !self.is_lost(block) && self.layout.offset_of(block).is_some() {
            self.add_lost(block.disk(), block.row()..block.row() + 1);
            self.base.note_lost(block.disk(), 1);
            self.members.record_change();
        }
    }

    /// Lost parity is listed so that the rest of its stripe is looked at.
    pub fn list_parity(&self, block: BlockId) {
        self.add_lost(block.disk(), block.row()..block.row() + 1);
    }

    /// A rebuild has no bytes for `block`.
    pub fn lose_in_rebuild(&self, block: BlockId) {
        if self.layout.offset_of(block).is_none() {
            self.list_parity(block);
        } else if !self.pending().covers(block, &(0..BLOCK)) {
            self.lose(block);
        }
        self.set_losses_unchecked(true);
    }

    pub fn is_lost(&self, block: BlockId) -> bool {
        self.lost.borrow().rows.get(&block.disk()).is_some_and(|rows| rows.contains(block.row()))
    }

    /// These rows can be read, for good once the data lane is durable up to `lsn`.
    pub fn find(&self, disk: DiskId, rows: Range<u64>, lsn: u64) {
        let lost = self.lost.borrow();
        let Some(runs) = lost.rows.get(&disk) else { return };
        let found = Vec::from_iter(runs.within(rows.clone()).map(|run| run.0));
        drop(lost);
        if found.is_empty() {
            return;
        }
        self.change_lost(disk, |lost| lost.remove(rows));
        if lsn > self.log.durable().data {
            let (runs, until) = &mut self.lost.borrow_mut().overwritten;
            let runs = runs.entry(disk).or_default();
            found.into_iter().for_each(|rows| runs.insert(rows, ()));
            runs.coarsen(if runs.run_count() > MOST_RUNS { MOST_RUNS / 2 } else { MOST_RUNS });
            *until = lsn.max(*until);
        }
    }

    /// The same for `block` as it is now.
    pub fn find_block(&self, block: BlockId) {
        if self.has_losses() {
            let lsn = if self.pending().touches(block) { self.log.head().data } else { 0 };
            self.find(block.disk(), block.row()..block.row() + 1, lsn);
        }
    }

    /// Takes off the list what is pending whole, and `with_images` what the journal has.
    fn find_in_log(&self, with_images: bool) {
        let disks = Vec::from_iter(self.lost.borrow().rows.keys().copied());
        for disk in disks {
            let (pending, images) = (self.pending(), self.images());
            let pieces = pending.within(disk, 0..END_ROW).map(|(row, _)| row);
            let whole = pieces.filter(|&row| pending.covers(BlockId::new(disk, row), &(0..BLOCK)));
            let images = images.within(disk, 0..if with_images { END_ROW } else { 0 });
            let images =
                images.filter(|(_, image)| image.stored != Stored::Home && image.digest != LOST_DIGEST);
            let rows = whole.chain(images.map(|(row, _)| row)).map(|row| row..row + 1);
            for rows in rows.chain(pending.zeros(disk).within(0..END_ROW).map(|run| run.0)) {
                self.find(disk, rows, 0);
            }
        }
    }

    /// Lists the rows of the disks that are away, where their sets lack too many. `trusts_parity` is for each disk.
    pub fn lose_what_is_away(&self, trusts_parity: impl Fn(DiskId) -> bool) {
        for set in &self.layout.sets {
            let away = Vec::from_iter(set.disks.iter().map(|disk| (disk, self.members.unusable_rows(disk))));
            let mut edges = Vec::from_iter(
                away.iter().flat_map(|it| it.1.within(0..END_ROW)).flat_map(|(run, ())| [run.start, run.end]),
            );
            edges.sort_unstable();
            edges.dedup();
            let is_mirror = set.disks.len() == set.redundancy + 1;
            let survives = if is_mirror || set.disks.iter().all(&trusts_parity) { set.redundancy } else { 0 };
            for rows in edges.windows(2).map(|pair| pair[0]..pair[1]) {
                let gone = Vec::from_iter(away.iter().filter(|it| it.1.contains(rows.start)).map(|it| it.0));
                for &disk in gone.iter().filter(|_| gone.len() > survives) {
                    self.add_lost(disk, rows.clone());
                }
            }
        }
        self.find_in_log(true);
    }

    pub fn lost_bytes(&self) -> u64 {
        let lost = self.lost.borrow();
        let runs =
            lost.rows.iter().flat_map(|(&disk, rows)| rows.within(0..END_ROW).map(move |run| (disk, run.0)));
        let bytes = lost
            .bytes
            .get()
            .unwrap_or_else(|| runs.map(|(disk, rows)| self.layout.bytes_of(disk, rows)).sum());
        lost.bytes.set(Some(bytes));
        bytes
    }

    /// The first lost parts of the volume that begin at `from` or later, in order. There are at most `most`.
    pub fn lost_ranges(&self, from: u64, most: usize) -> Vec<Range<u64>> {
        let (lost, mut ranges) = (self.lost.borrow(), Vec::<Range<u64>>::new());
        for placed in self.layout.extents.iter().filter(|placed| placed.volume.end > from) {
            let from = from.max(placed.volume.start) / BLOCK_BYTES * BLOCK_BYTES;
            let row = self.layout.locate(self.layout.turn_at(from).0.start).0.row();
            for (&disk, rows) in lost.rows.iter().filter(|it| placed.extent.disks.contains(*it.0)) {
                let runs = rows.within(row..placed.extent.rows.end);
                let own = runs.flat_map(|(rows, ())| self.layout.ranges_of(placed, disk, rows));
                ranges.extend(own.filter(|it| it.end > from).map(|it| it.start.max(from)..it.end).take(most));
            }
            if ranges.len() >= most {
                break;
            }
        }
        ranges.sort_unstable_by_key(|range| range.start);
        ranges.truncate(most);
        ranges.dedup_by(|next, last| (last.end == next.start).then(|| last.end = next.end).is_some());
        ranges
    }

    /// Up to `count` rows of `disks`, from `from` on, that begin and end with one that is listed.
    pub fn next_lost(&self, disks: DiskSet, from: u64, count: u64) -> Option<Band> {
        let lost = self.lost.borrow();
        let lists = || disks.iter().filter_map(|disk| lost.rows.get(&disk));
        let start = lists().filter_map(|rows| rows.first_in(from..END_ROW)).min()?;
        let end = lists().flat_map(|rows| rows.within(start..start + count)).map(|run| run.0.end).max()?;
        Some(Band { disks, rows: start..end })
    }

    /// How many rows of one of `disks` are listed, at most, from `from` on.
    pub fn lost_rows(&self, disks: DiskSet, from: u64) -> u64 {
        let count = |rows: &Runs| rows.within(from..END_ROW).map(|(run, ())| run.end - run.start).sum();
        disks.iter().filter_map(|disk| self.lost.borrow().rows.get(&disk).map(count)).max().unwrap_or(0)
    }

    /// Whether some of what is listed may be readable, or may lack a filler that it could have.
    pub fn are_losses_unchecked(&self) -> bool {
        self.lost.borrow().are_unchecked && self.has_losses()
    }

    /// Whether all that is listed has been found unreadable.
    pub fn are_losses_exact(&self) -> bool {
        !self.has_losses() || !self.lost.borrow().are_unchecked && !self.lost.borrow().is_coarse
    }

    /// The list is about to be gone through.
    pub fn begin_checking_losses(&self) {
        self.lost.borrow_mut().is_coarse = false;
    }

    pub fn set_losses_unchecked(&self, are_unchecked: bool) {
        self.lost.borrow_mut().are_unchecked = are_unchecked;
    }
}
