//! The writes and discards that are in the log and that parity does not cover yet.
//!
//! A *piece* is the part of a write that lies in one block. Pieces never overlap: a newer one carves
//! up those under it. Discarded rows lie under all pieces. Each holds its record in the data lane.

use std::collections::BTreeMap;
use std::ops::Range;

use spindown_policies::{BlockId, DiskId};

use crate::core::base::Runs;
use crate::core::log::Holds;
use crate::format::{BLOCK, Lane};

const MOST_CANCELLED_RUNS: usize = 4096;

/// Bytes of a block in the log, of which those in `start..end` still count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    pub lsn: u64,
    pub digest: u32,
    /// The bytes of the block that were logged, and that the digest covers.
    logged: (u16, u16),
    start: u16,
    end: u16,
}

impl Piece {
    pub fn new(lsn: u64, digest: u32, bytes: Range<usize>) -> Self {
        let (start, end) = (bytes.start as u16, bytes.end as u16);
        Self { lsn, digest, logged: (start, end), start, end }
    }

    pub fn live(&self) -> Range<usize> {
        self.start.into()..self.end.into()
    }

    pub fn logged(&self) -> Range<usize> {
        self.logged.0.into()..self.logged.1.into()
    }

    /// How far a block is covered, if the pieces before this one cover it up to `reached`.
    pub fn extend(&self, reached: usize) -> usize {
        if self.live().contains(&reached) { self.live().end } else { reached }
    }

    /// The part of the logged bytes that still counts.
    pub fn live_within_logged(&self) -> Range<usize> {
        (self.start - self.logged.0).into()..(self.end - self.logged.0).into()
    }
}

/// A piece in the index, whose key has its first live byte. Its size decides what a logged range costs.
#[derive(Clone, Copy)]
#[repr(C, packed)]
struct Packed {
    lsn: u64,
    digest: u32,
    logged: (u16, u16),
    end: u16,
}

impl Packed {
    fn unpack(self, key: u64) -> Piece {
        let Self { lsn, digest, logged, end } = self;
        Piece { lsn, digest, logged, start: (key % BLOCK as u64) as u16, end }
    }
}

#[derive(Clone, Default)]
struct Disk {
    /// By row and first live byte.
    pieces: BTreeMap<u64, Packed>,
    /// With the LSN of the discard.
    zeros: Runs<u64>,
    /// Some of the rows for which recovery would replay nothing.
    cancelled: Runs,
}

pub struct Pending {
    disks: Vec<Disk>,
    bytes: u64,
}

fn keys(rows: Range<u64>) -> Range<u64> {
    rows.start * BLOCK as u64..rows.end * BLOCK as u64
}

impl Pending {
    pub(super) fn new(disks: usize) -> Self {
        Self { disks: vec![Disk::default(); disks], bytes: 0 }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The ranges that are pending for `disk`.
    pub fn count(&self, disk: DiskId) -> u64 {
        let disk = &self.disks[disk.index()];
        (disk.pieces.len() + disk.zeros.run_count()) as u64
    }

    /// The pieces in `rows` of `disk`, in order, each with its row.
    pub fn within(&self, disk: DiskId, rows: Range<u64>) -> impl Iterator<Item = (u64, Piece)> {
        self.disks[disk.index()]
            .pieces
            .range(keys(rows))
            .map(|(&key, piece)| (key / BLOCK as u64, piece.unpack(key)))
    }

    pub fn pieces(&self, block: BlockId) -> impl Iterator<Item = Piece> {
        self.within(block.disk(), block.row()..block.row() + 1).map(|(_, piece)| piece)
    }

    pub fn zeros(&self, disk: DiskId) -> &Runs<u64> {
        &self.disks[disk.index()].zeros
    }

    /// The first of `rows` that has anything pending.
    pub fn first_in(&self, disk: DiskId, rows: Range<u64>) -> Option<u64> {
        let piece = self.within(disk, rows.clone()).next().map(|(row, _)| row);
        piece.into_iter().chain(self.zeros(disk).first_in(rows)).min()
    }

    /// The row after the last that has anything pending.
    pub fn end(&self, disk: DiskId) -> u64 {
        let disk = &self.disks[disk.index()];
        disk.pieces.last_key_value().map_or(0, |(key, _)| key / BLOCK as u64 + 1).max(disk.zeros.end())
    }

    /// Whether what is pending hides the base in all these bytes of `block`.
    pub fn covers(&self, block: BlockId, bytes: &Range<usize>) -> bool {
        self.zeros(block.disk()).contains(block.row())
            || self.pieces(block).fold(bytes.start, |reached, piece| piece.extend(reached)) >= bytes.end
    }

    pub fn touches(&self, block: BlockId) -> bool {
        self.count(block.disk()) > 0
            && (self.pieces(block).next().is_some() || self.zeros(block.disk()).contains(block.row()))
    }

    /// Whether recovery is known to replay nothing for `rows`.
    pub fn is_cancelled(&self, disk: DiskId, rows: Range<u64>) -> bool {
        self.disks[disk.index()].cancelled.gaps(rows).next().is_none()
    }

    pub(super) fn note_cancelled(&mut self, disk: DiskId, rows: Range<u64>) {
        let cancelled = &mut self.disks[disk.index()].cancelled;
        if cancelled.run_count() > MOST_CANCELLED_RUNS {
            *cancelled = Runs::default();
        }
        cancelled.insert(rows, ());
    }

    pub(super) fn forget_cancelled(&mut self) {
        self.disks.iter_mut().for_each(|disk| disk.cancelled = Runs::default());
    }

    fn add(&mut self, log: &impl Holds, block: BlockId, piece: Piece) {
        log.hold(Lane::Data, piece.lsn, 1);
        self.bytes += piece.live().len() as u64;
        let Piece { lsn, digest, logged, start, end } = piece;
        let key = block.row() * BLOCK as u64 + u64::from(start);
        self.disks[block.disk().index()].pieces.insert(key, Packed { lsn, digest, logged, end });
    }

    pub(super) fn write(&mut self, log: &impl Holds, block: BlockId, new: Piece) {
        let base = block.row() * BLOCK as u64;
        self.disks[block.disk().index()].cancelled.remove(block.row()..block.row() + 1);
        loop {
            let pieces = &mut self.disks[block.disk().index()].pieces;
            let under = pieces.range(base..base + u64::from(new.end)).next_back();
            let Some((&key, &old)) = under.filter(|(_, old)| old.end > new.start) else { break };
            let old = old.unpack(key);
            pieces.remove(&key);
            self.bytes -= old.live().len() as u64;
            if old.start < new.start {
                self.add(log, block, Piece { end: new.start, ..old });
            }
            if old.end > new.end {
                self.add(log, block, Piece { start: new.end, ..old });
            }
            log.release(Lane::Data, old.lsn, 1);
        }
        self.add(log, block, new);
    }

    pub(super) fn discard(&mut self, log: &impl Holds, disk: DiskId, rows: Range<u64>, lsn: u64) {
        self.remove(log, disk, rows.clone(), u64::MAX);
        self.disks[disk.index()].cancelled.remove(rows.clone());
        log.hold(Lane::Data, lsn, rows.end - rows.start);
        self.disks[disk.index()].zeros.insert(rows, lsn);
    }

    /// Forgets what was logged for `rows` of `disk` before the LSN `below`.
    pub(super) fn remove(&mut self, log: &impl Holds, disk: DiskId, rows: Range<u64>, below: u64) {
        let pieces = &mut self.disks[disk.index()].pieces;
        for (key, piece) in pieces.extract_if(keys(rows.clone()), |_, piece| piece.lsn < below) {
            self.bytes -= piece.unpack(key).live().len() as u64;
            log.release(Lane::Data, piece.lsn, 1);
        }
        self.remove_zeros(log, disk, rows, below);
    }

    pub(super) fn remove_zeros(&mut self, log: &impl Holds, disk: DiskId, rows: Range<u64>, below: u64) {
        let zeros = &mut self.disks[disk.index()].zeros;
        if zeros.is_empty() {
            return;
        }
        for (run, lsn) in zeros.within(rows).filter(|run| run.1 < below).collect::<Vec<_>>() {
            log.release(Lane::Data, lsn, run.end - run.start);
            zeros.remove(run);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::Ledger;
    use super::*;
    use crate::format::SECTOR;

    const SECTORS: usize = BLOCK / SECTOR;

    #[test]
    fn each_sector_shows_its_last_write_and_only_what_shows_is_held() {
        let (mut random, disk) = (fastrand::Rng::with_seed(1), DiskId::new(0));
        let (mut pending, log) = (Pending::new(1), Ledger::default());
        let (mut written, mut discarded) = ([[None; SECTORS]; 4], [None; 4]);
        for lsn in 0..3000 {
            let (row, start) = (random.usize(..4), random.usize(..SECTORS));
            let (block, end) = (BlockId::new(disk, row as u64), random.usize(start + 1..=SECTORS));
            let rows = block.row()..block.row() + 1;
            match random.u8(..8) {
                0 => {
                    pending.discard(&log, disk, rows, lsn);
                    (written[row], discarded[row]) = ([None; SECTORS], Some(lsn));
                }
                1 => {
                    let below = lsn.saturating_sub(random.u64(..10));
                    pending.remove(&log, disk, rows, below);
                    written[row] = written[row].map(|sector| sector.filter(|&lsn| lsn >= below));
                    discarded[row] = discarded[row].filter(|&lsn| lsn >= below);
                }
                _ => {
                    pending.write(&log, block, Piece::new(lsn, 0, start * SECTOR..end * SECTOR));
                    written[row][start..end].fill(Some(lsn));
                }
            }
            let shown =
                |sector| pending.pieces(block).find(|piece| piece.live().contains(&(sector * SECTOR)));
            assert!((0..SECTORS).all(|sector| shown(sector).map(|piece| piece.lsn) == written[row][sector]));
            let is_covered = discarded[row].is_some() || !written[row].contains(&None);
            assert_eq!(pending.covers(block, &(0..BLOCK)), is_covered);
            let sectors = written.iter().flatten().flatten();
            assert_eq!(pending.bytes() as usize, sectors.clone().count() * SECTOR);
            let live = sectors.chain(discarded.iter().flatten()).map(|&lsn| (Lane::Data, lsn));
            assert_eq!(log.held(), live.collect());
        }
    }
}
