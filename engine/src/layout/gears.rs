//! Skewed striping: where the disks of a higher gear have their replicas in a lower one.
//!
//! Each gear below the top has a region at the same rows of every disk, after the main rows and the
//! regions of the gears above it. The region holds, under the group's own RAID level, a copy of every
//! earlier row of the disks that the next gear adds. So a replica may itself have a replica.

use spindown_policies::{BlockId, DiskId, DiskSet};

use super::{Group, GroupShape, Layout, Stripe, left_symmetric};
use crate::coding::Code;

pub(super) struct Region {
    /// The disks that are awake in this gear, and the disks that the next gear adds.
    awake: usize,
    added: usize,
    start: u64,
    end: u64,
    code: Code,
}

/// The regions of `shape`, highest gear first.
pub(super) fn regions(shape: &GroupShape) -> Vec<Region> {
    let mut start = shape.main_rows;
    let region = |pair: &[usize]| {
        let (awake, added, data) = (pair[0], pair[1] - pair[0], pair[0] - shape.redundancy);
        let chunks = (start / shape.chunk_rows * added as u64).div_ceil(data as u64);
        let code = if shape.redundancy == 0 { Code::new(1, 0) } else { Code::new(data, shape.redundancy) };
        let region = Region { awake, added, start, end: start + chunks * shape.chunk_rows, code };
        start = region.end;
        region
    };
    shape.gears.windows(2).rev().map(region).collect()
}

/// The rows that `shape` needs on each disk.
pub(super) fn rows_needed(shape: &GroupShape) -> u64 {
    regions(shape).last().map_or(shape.main_rows, |region| region.end)
}

/// The most whole chunks for the volume that leave room for their replicas in `rows`.
pub(super) fn main_rows(shape: &GroupShape, rows: u64) -> u64 {
    let (mut fits, mut too_many) = (0, rows / shape.chunk_rows + 1);
    while too_many - fits > 1 {
        let chunks = fits.midpoint(too_many);
        let needed = rows_needed(&GroupShape { main_rows: chunks * shape.chunk_rows, ..shape.clone() });
        *(if needed <= rows { &mut fits } else { &mut too_many }) = chunks;
    }
    fits * shape.chunk_rows
}

impl Group {
    /// Lower positions stay awake in lower gears.
    fn position(&self, disk: DiskId) -> usize {
        (disk.index() - self.first + self.shape.disks - self.rotation.get()) % self.shape.disks
    }

    fn disk_at(&self, position: usize) -> DiskId {
        DiskId::new(self.first + (position + self.rotation.get()) % self.shape.disks)
    }

    /// The disks that are awake in `gear`. Past the top gear, and without gears, that is all of them.
    pub fn gear_disks(&self, gear: usize) -> DiskSet {
        let count = self.shape.gears.get(gear).copied().unwrap_or(self.shape.disks);
        (0..count).map(|position| self.disk_at(position)).collect()
    }

    fn region_stripe<'a>(&'a self, region: &'a Region, position: usize, row: u64) -> Stripe<'a> {
        let code = &region.code;
        if self.shape.redundancy == 0 {
            let ring = &self.ring[self.disk_at(position).index() - self.first..][..1];
            return Stripe { row, width: 1, data: 1, code, ring, shift: 0, rotation: 0 };
        }
        let (width, data) = (region.awake, region.awake - self.shape.redundancy);
        let shift = left_symmetric((row - region.start) / self.shape.chunk_rows, width, data);
        Stripe { row, width, data, code, ring: &self.ring, shift, rotation: self.rotation.get() }
    }

    pub(super) fn replica_stripe(&self, block: BlockId) -> Option<Stripe<'_>> {
        let position = self.position(block.disk());
        let region = self.regions.iter().find(|region| block.row() < region.end)?;
        (position < region.awake).then(|| self.region_stripe(region, position, block.row()))
    }

    fn region_for(&self, disk: DiskId) -> Option<&Region> {
        let position = self.position(disk);
        self.regions.iter().find(|region| position >= region.awake)
    }
}

impl Layout {
    /// For each group: how far the disks of its gears have been rotated.
    pub fn rotations(&self) -> Vec<usize> {
        self.groups.iter().map(|group| group.rotation.get()).collect()
    }

    /// The one change that a layout undergoes. It moves replicas and their stripes, and no home.
    pub fn rotate(&self, rotations: &[usize]) {
        for (group, rotation) in self.groups.iter().zip(rotations) {
            group.rotation.set(rotation % group.shape.disks);
        }
        self.version.update(|version| version + 1);
    }

    /// Changes whenever replicas may have moved.
    pub fn version(&self) -> u64 {
        self.version.get()
    }

    pub fn has_gears(&self) -> bool {
        self.groups.iter().any(|group| !group.regions.is_empty())
    }

    /// The rows of a group's disk, from 0, that have replicas.
    pub fn replicated_rows(&self, disk: DiskId) -> u64 {
        self.group_of(disk).region_for(disk).map_or(0, |region| region.start)
    }

    /// Where `block` has its copy in the gear below its disk's.
    pub fn replica(&self, block: BlockId) -> Option<BlockId> {
        let group = self.group_of(block.disk());
        let region = group.region_for(block.disk()).filter(|region| block.row() < region.start)?;
        let (chunk_rows, data) = (group.shape.chunk_rows, (region.awake - group.shape.redundancy) as u64);
        let added = (group.position(block.disk()) - region.awake) as u64;
        let chunk = block.row() / chunk_rows * region.added as u64 + added;
        let row = region.start + chunk / data * chunk_rows + block.row() % chunk_rows;
        let column = (chunk % data) as usize;
        let stripe = group.region_stripe(region, column, row);
        Some(stripe.block(column % stripe.data))
    }

    /// The block that `replica`, a data block of a replica region, is the copy of.
    pub fn original(&self, replica: BlockId) -> Option<BlockId> {
        let group = self.group_of(replica.disk());
        let region =
            group.regions.iter().find(|region| (region.start..region.end).contains(&replica.row()))?;
        let (chunk_rows, data) = (group.shape.chunk_rows, (region.awake - group.shape.redundancy) as u64);
        let column = match group.shape.redundancy {
            0 => group.position(replica.disk()),
            _ => group.replica_stripe(replica)?.shard(replica.disk()),
        };
        let (within, added) = (replica.row() - region.start, region.added as u64);
        let chunk = within / chunk_rows * data + column as u64;
        let row = chunk / added * chunk_rows + within % chunk_rows;
        (row < region.start)
            .then(|| BlockId::new(group.disk_at(region.awake + (chunk % added) as usize), row))
    }

    /// Whether `block` lies in a replica region.
    pub fn is_replica(&self, block: BlockId) -> bool {
        block.row() >= self.group_of(block.disk()).shape.main_rows
    }
}
