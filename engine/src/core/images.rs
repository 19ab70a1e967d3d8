//! The blocks that parity covers and whose homes are stale.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;

use rustc_hash::FxHashMap;
use spindown_policies::{BLOCK_BYTES, BlockId, DiskId};

use super::block::Block;
use super::commit::BATCH_IMAGES;
use super::log::Queue;
use crate::format::{Stream, Streams};

/// The most blocks that wait in RAM between their commit and their write-back.
const MOST_STAGED: usize = 2 * BATCH_IMAGES + 256;

/// Where an image's bytes are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stored {
    /// Nowhere: its digest says that it is zero, or that it is lost.
    Nowhere,
    Log(Stream, u64),
    /// At home already. Only the checksum is owed.
    Home,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Image {
    pub digest: u32,
    pub stored: Stored,
    /// The journal record that names it, or [`Image::UNSETTLED`].
    pub lsn: u64,
}

impl Image {
    /// It skipped the log, and no record names it yet. Its checksum may not go home.
    pub const UNSETTLED: u64 = u64::MAX;

    fn is_settled(&self) -> bool {
        self.lsn != Self::UNSETTLED
    }
}

/// An image in the index, without padding.
#[derive(Clone, Copy)]
#[repr(C, packed)]
struct Packed {
    digest: u32,
    lsn: u64,
    /// The stream and the LSN of its bytes. Without a stream, 1 means at home.
    stream: Option<Stream>,
    at: u64,
}

impl From<Image> for Packed {
    fn from(Image { digest, stored, lsn }: Image) -> Self {
        let (stream, at) = match stored {
            Stored::Log(stream, at) => (Some(stream), at),
            _ => (None, u64::from(stored == Stored::Home)),
        };
        Self { digest, lsn, stream, at }
    }
}

impl From<Packed> for Image {
    fn from(Packed { digest, lsn, stream, at }: Packed) -> Self {
        let stored = match (stream, at) {
            (Some(stream), at) => Stored::Log(stream, at),
            (None, 0) => Stored::Nowhere,
            (None, _) => Stored::Home,
        };
        Self { digest, stored, lsn }
    }
}

pub(super) struct Images {
    disks: Vec<BTreeMap<u64, Packed>>,
    settled: Vec<u64>,
    in_log: u64,
    /// Saves write-back from reading the log for what a commit has just had in hand.
    staged: FxHashMap<BlockId, Block>,
}

impl Images {
    pub fn new(disks: usize) -> Self {
        Self {
            disks: vec![BTreeMap::new(); disks],
            settled: vec![0; disks],
            in_log: 0,
            staged: Default::default(),
        }
    }

    pub fn get(&self, block: BlockId) -> Option<Image> {
        self.disks[block.disk().index()].get(&block.row()).map(|&image| image.into())
    }

    pub fn within(&self, disk: DiskId, rows: Range<u64>) -> impl Iterator<Item = (u64, Image)> {
        self.disks[disk.index()].range(rows).map(|(&row, &image)| (row, image.into()))
    }

    pub fn settled_within(&self, disk: DiskId, rows: Range<u64>) -> impl Iterator<Item = (u64, Image)> {
        self.within(disk, rows).filter(|(_, image)| image.is_settled())
    }

    /// The images of `disk` that may go home.
    pub fn count(&self, disk: DiskId) -> u64 {
        self.settled[disk.index()]
    }

    pub fn total(&self) -> u64 {
        self.settled.iter().sum()
    }

    /// The bytes that are only in the log.
    pub fn bytes(&self) -> u64 {
        self.in_log * BLOCK_BYTES
    }

    pub fn staged(&self, block: BlockId) -> Option<&Block> {
        self.staged.get(&block)
    }

    /// Whether a commit should let write-back catch up.
    pub fn is_crowded(&self) -> bool {
        self.staged.len() > BATCH_IMAGES
    }

    pub fn stage(&mut self, block: BlockId, bytes: &Block) {
        let is_in_log = || self.get(block).is_some_and(|image| matches!(image.stored, Stored::Log(..)));
        if self.staged.len() < MOST_STAGED && is_in_log() {
            self.staged.insert(block, bytes.detached());
        }
    }

    pub fn insert(&mut self, log: &mut Streams<Queue>, block: BlockId, image: Image) {
        if image.is_settled() {
            log.journal.hold(image.lsn, 1);
            self.settled[block.disk().index()] += 1;
        }
        if let Stored::Log(stream, lsn) = image.stored {
            log[stream].hold(lsn, 1);
            self.in_log += 1;
        }
        if let Some(old) = self.disks[block.disk().index()].insert(block.row(), image.into()) {
            self.let_go(log, block, old.into());
        }
    }

    pub fn remove(&mut self, log: &mut Streams<Queue>, block: BlockId) {
        self.remove_if(log, block, |_| true);
    }

    pub fn remove_if(&mut self, log: &mut Streams<Queue>, block: BlockId, goes: impl FnOnce(Image) -> bool) {
        if let Entry::Occupied(old) = self.disks[block.disk().index()].entry(block.row())
            && goes((*old.get()).into())
        {
            let old = old.remove();
            self.let_go(log, block, old.into());
        }
    }

    pub fn remove_rows(&mut self, log: &mut Streams<Queue>, disk: DiskId, rows: Range<u64>) {
        for (row, _) in self.within(disk, rows).collect::<Vec<_>>() {
            self.remove(log, BlockId::new(disk, row));
        }
    }

    fn let_go(&mut self, log: &mut Streams<Queue>, block: BlockId, image: Image) {
        if image.is_settled() {
            log.journal.release(image.lsn, 1);
            self.settled[block.disk().index()] -= 1;
        }
        if let Stored::Log(stream, lsn) = image.stored {
            log[stream].release(lsn, 1);
            self.in_log -= 1;
            self.staged.remove(&block);
        }
    }
}
