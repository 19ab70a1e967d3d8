//! The blocks that parity covers and whose homes are stale.

use std::ops::Range;

use spindown_policies::{BLOCK_BYTES, BlockId, BlockMap, DiskId};

use super::row_map::RowMap;
use crate::core::base::Block;
use crate::core::log::Holds;
use crate::format::Lane;

/// A batch of a commit changes about this many blocks, parity included. Its reads, its record and its
/// writes are each one pass, and it holds them all in memory.
pub const BATCH_IMAGES: usize = 1536;

/// The most blocks that wait in RAM between their commit and their write-back.
const MOST_STAGED: usize = 2 * BATCH_IMAGES + 256;

/// Where an image's bytes are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stored {
    /// Nowhere: its digest says that it is zero, or that it is lost.
    Nowhere,
    Log(Lane, u64),
    /// At home already. Only the checksum is owed.
    Home,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Image {
    pub digest: u32,
    pub stored: Stored,
    /// The journal record that names it.
    pub lsn: u64,
}

/// An image in the index, without padding.
#[derive(Clone, Copy)]
#[repr(C, packed)]
struct Packed {
    digest: u32,
    lsn: u64,
    /// The lane and the LSN of its bytes. Without a lane, 1 means at home.
    lane: Option<Lane>,
    at: u64,
}

impl From<Image> for Packed {
    fn from(Image { digest, stored, lsn }: Image) -> Self {
        let (lane, at) = match stored {
            Stored::Log(lane, at) => (Some(lane), at),
            _ => (None, u64::from(stored == Stored::Home)),
        };
        Self { digest, lsn, lane, at }
    }
}

impl From<Packed> for Image {
    fn from(Packed { digest, lsn, lane, at }: Packed) -> Self {
        let stored = match (lane, at) {
            (Some(lane), at) => Stored::Log(lane, at),
            (None, 0) => Stored::Nowhere,
            (None, _) => Stored::Home,
        };
        Self { digest, stored, lsn }
    }
}

pub struct Images {
    disks: Vec<RowMap<Packed>>,
    counts: Vec<u64>,
    in_log: Vec<u64>,
    /// Saves write-back from reading the log for what a commit has just had in hand.
    staged: BlockMap<Block>,
}

impl Images {
    pub(super) fn new(disks: usize) -> Self {
        Self {
            disks: vec![RowMap::new(); disks],
            counts: vec![0; disks],
            in_log: vec![0; disks],
            staged: Default::default(),
        }
    }

    pub fn get(&self, block: BlockId) -> Option<Image> {
        self.disks[block.disk().index()].get(block.row()).map(Image::from)
    }

    pub fn within(&self, disk: DiskId, rows: Range<u64>) -> impl Iterator<Item = (u64, Image)> {
        self.disks[disk.index()].within(rows).map(|(row, image)| (row, image.into()))
    }

    pub fn count(&self, disk: DiskId) -> u64 {
        self.counts[disk.index()]
    }

    pub fn total(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// The images of `disk` whose bytes are in the log.
    pub fn in_log(&self, disk: DiskId) -> u64 {
        self.in_log[disk.index()]
    }

    /// The images that are only checksums.
    pub fn checksums(&self) -> u64 {
        self.total() - self.bytes() / BLOCK_BYTES
    }

    /// The bytes that are only in the log.
    pub fn bytes(&self) -> u64 {
        self.in_log.iter().sum::<u64>() * BLOCK_BYTES
    }

    pub fn staged(&self, block: BlockId) -> Option<&Block> {
        self.staged.get(&block)
    }

    /// Whether a commit should let write-back catch up.
    pub fn is_crowded(&self) -> bool {
        self.staged.len() > BATCH_IMAGES
    }

    pub(super) fn stage(&mut self, block: BlockId, bytes: &Block) {
        let is_in_log = || self.get(block).is_some_and(|image| matches!(image.stored, Stored::Log(..)));
        if self.staged.len() < MOST_STAGED && is_in_log() {
            self.staged.insert(block, bytes.detached());
        }
    }

    pub(super) fn unstage(&mut self, block: BlockId) {
        self.staged.remove(&block);
    }

    pub(super) fn insert(&mut self, log: &impl Holds, block: BlockId, image: Image) {
        log.hold(Lane::Journal, image.lsn, 1);
        self.counts[block.disk().index()] += 1;
        if let Stored::Log(lane, lsn) = image.stored {
            log.hold(lane, lsn, 1);
            self.in_log[block.disk().index()] += 1;
        }
        if let Some(old) = self.disks[block.disk().index()].insert(block.row(), image.into()) {
            self.let_go(log, block, old.into());
        }
    }

    pub(super) fn remove(&mut self, log: &impl Holds, block: BlockId) {
        self.remove_if(log, block, |_| true);
    }

    pub(super) fn remove_if(&mut self, log: &impl Holds, block: BlockId, goes: impl FnOnce(Image) -> bool) {
        if let Some(old) = self.disks[block.disk().index()].remove_if(block.row(), |old| goes(old.into())) {
            self.let_go(log, block, old.into());
        }
    }

    pub(super) fn remove_rows(&mut self, log: &impl Holds, disk: DiskId, rows: Range<u64>) {
        for (row, _) in self.within(disk, rows).collect::<Vec<_>>() {
            self.remove(log, BlockId::new(disk, row));
        }
    }

    fn let_go(&mut self, log: &impl Holds, block: BlockId, image: Image) {
        log.release(Lane::Journal, image.lsn, 1);
        self.counts[block.disk().index()] -= 1;
        if let Stored::Log(lane, lsn) = image.stored {
            log.release(lane, lsn, 1);
            self.in_log[block.disk().index()] -= 1;
            self.staged.remove(&block);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::Ledger;
    use super::*;

    #[test]
    fn an_image_holds_its_record_and_its_bytes_until_it_is_replaced() {
        let (mut images, log, block) = (Images::new(1), Ledger::default(), BlockId::default());
        images.insert(&log, block, Image { digest: 7, stored: Stored::Log(Lane::Data, 100), lsn: 5 });
        images.stage(block, &Block::build(|out| out.fill(1)));
        assert_eq!(log.held(), [(Lane::Data, 100), (Lane::Journal, 5)].into());
        assert_eq!((images.total(), images.bytes(), images.staged(block).is_some()), (1, BLOCK_BYTES, true));

        images.insert(&log, block, Image { digest: 8, stored: Stored::Home, lsn: 9 });
        assert_eq!(log.held(), [(Lane::Journal, 9)].into());
        assert_eq!((images.total(), images.bytes(), images.staged(block).is_some()), (1, 0, false));
        assert_eq!(images.get(block).map(|image| image.digest), Some(8));
    }
}
