//! Pure mappings: from a volume offset to a block, and from a block to its stripe and its replica.
//!
//! An array is a list of *sets*, each of which protects itself: a parity group, one set of mirrors or
//! a lone disk. A *row* is a block's position on its disk, and a *stripe* is one row across one set.

mod gears;
mod shape;
#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::ops::Range;

use spindown_policies::{BLOCK_BYTES, BlockId, DiskId, DiskSet, Layout as Kind, Role};

use crate::coding::Code;
use crate::format::Places;
use gears::Region;
pub(crate) use shape::{GroupShape, Shape};

/// The mappings of one array.
pub(crate) struct Layout {
    pub shape: Shape,
    pub groups: Vec<Group>,
    pub sets: Vec<Set>,
    members: Vec<Member>,
    /// The last block that was located, by its number in the volume. A request asks several times.
    located: Cell<(u64, (BlockId, u64))>,
}

pub(crate) struct Group {
    pub shape: GroupShape,
    pub first: usize,
    /// Its bytes of the volume.
    pub volume: Range<u64>,
    /// How many places the gears' roles have moved on.
    pub rotation: Cell<usize>,
    /// The disks' worth of data in one row.
    across: u64,
    code: Code,
    regions: Vec<Region>,
}

pub(crate) struct Set {
    pub disks: DiskSet,
    pub redundancy: usize,
    pub group: usize,
}

struct Member {
    role: Role,
    places: Places,
    /// Positions in `groups` and `sets`, for a group's disk.
    group: usize,
    set: usize,
}

/// The members of one stripe, as *shards*: the data in order, then the parities.
#[derive(Clone, Copy)]
pub(crate) struct Stripe<'a> {
    pub row: u64,
    pub width: usize,
    pub data: usize,
    pub code: &'a Code,
    first: usize,
    /// The position of shard 0.
    shift: usize,
    /// Positions are moved on by `rotation`, among `ring` disks.
    rotation: usize,
    ring: usize,
}

impl Stripe<'_> {
    pub fn block(&self, shard: usize) -> BlockId {
        let position = wrap(shard + self.shift, self.width);
        BlockId::new(DiskId::new(self.first + wrap(position + self.rotation, self.ring)), self.row)
    }

    pub fn shard(&self, disk: DiskId) -> usize {
        let position = wrap(disk.index() - self.first + self.ring - self.rotation, self.ring);
        wrap(position + self.width - self.shift, self.width)
    }

    pub fn blocks(&self) -> impl Iterator<Item = BlockId> {
        (0..self.width).map(|shard| self.block(shard))
    }

    pub fn disks(&self) -> DiskSet {
        self.blocks().map(BlockId::disk).collect()
    }

    /// Whether every shard holds the same bytes.
    pub fn is_mirror(&self) -> bool {
        self.data == 1
    }
}

/// Rows of adjacent disks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Band {
    pub disks: DiskSet,
    pub rows: Range<u64>,
}

impl Band {
    pub fn only(block: BlockId) -> Self {
        Self { disks: DiskSet::only(block.disk()), rows: block.row()..block.row() + 1 }
    }

    pub fn blocks(&self) -> impl Iterator<Item = BlockId> {
        self.disks.iter().flat_map(|disk| self.rows.clone().map(move |row| BlockId::new(disk, row)))
    }

    pub fn contains(&self, block: BlockId) -> bool {
        self.disks.contains(block.disk()) && self.rows.contains(&block.row())
    }

    pub fn overlaps(&self, other: &Band) -> bool {
        !(self.disks & other.disks).is_empty()
            && self.rows.start < other.rows.end
            && other.rows.start < self.rows.end
    }
}

/// The bytes of one block that a range of the volume covers.
#[derive(Clone, Debug)]
pub(crate) struct Span {
    pub block: BlockId,
    pub bytes: Range<usize>,
}

/// `number` modulo `modulus`, for a number below twice that. A division here would be felt.
fn wrap(number: usize, modulus: usize) -> usize {
    if number >= modulus { number - modulus } else { number }
}

fn adjacent(first: usize, count: usize) -> DiskSet {
    DiskSet::from_bits(u128::MAX.unbounded_shr(128 - count as u32).unbounded_shl(first as u32))
}

/// The position of shard 0 in the left-symmetric stripe `number`: parity starts on the last disk and
/// moves back by one each time, and the data follows it.
fn left_symmetric(number: u64, width: usize, data: usize) -> usize {
    let parity = width - 1 - (number % width as u64) as usize;
    wrap(parity + width - data, width)
}

impl Group {
    pub fn disks(&self) -> DiskSet {
        adjacent(self.first, self.shape.disks)
    }

    fn is_striped(&self) -> bool {
        !matches!(self.shape.layout, Kind::Jbod | Kind::Span)
    }

    /// The data shards of one set.
    fn data(&self) -> usize {
        self.shape.set_size - self.shape.redundancy
    }

    /// The bytes of the volume that one chunk of every disk holds.
    fn turn_bytes(&self) -> u64 {
        self.across * self.shape.chunk_rows * BLOCK_BYTES
    }

    fn main_stripe(&self, set: usize, row: u64) -> Stripe<'_> {
        let (width, data) = (self.shape.set_size, self.data());
        let rotates = matches!(self.shape.layout, Kind::Raid5 | Kind::Raid6 | Kind::Erasure);
        let shift = if rotates { left_symmetric(row / self.shape.chunk_rows, width, data) } else { 0 };
        let first = self.first + set * width;
        Stripe { row, width, data, code: &self.code, first, shift, rotation: 0, ring: width }
    }

    /// The group's block `number`, and how many blocks from there on lie next to each other.
    fn locate(&self, number: u64) -> (BlockId, u64) {
        let GroupShape { chunk_rows, main_rows, .. } = self.shape;
        if !self.is_striped() {
            let (disk, row) = ((number / main_rows) as usize, number % main_rows);
            return (BlockId::new(DiskId::new(self.first + disk), row), main_rows - row);
        }
        let (chunk, within) = (number / chunk_rows, number % chunk_rows);
        let (column, data) = ((chunk % self.across) as usize, self.data());
        let (set, shard) = if column < data { (0, column) } else { (column / data, column % data) };
        (self.main_stripe(set, chunk / self.across * chunk_rows + within).block(shard), chunk_rows - within)
    }
}

impl Layout {
    pub fn new(shape: Shape) -> Self {
        let (mut groups, mut sets, mut members) = (Vec::new(), Vec::new(), Vec::new());
        let mut start = 0;
        for (group, each) in shape.groups.iter().enumerate() {
            let first = members.len();
            for _ in 0..each.disks / each.set_size {
                let disks = adjacent(members.len(), each.set_size);
                let places = Places::disk(&shape, each);
                members.extend(disks.iter().map(|_| Member {
                    role: Role::Data,
                    places,
                    group,
                    set: sets.len(),
                }));
                sets.push(Set { disks, redundancy: each.redundancy, group });
            }
            let end = start + each.data_disks() as u64 * each.main_rows * BLOCK_BYTES;
            groups.push(Group {
                shape: each.clone(),
                first,
                volume: start..end,
                rotation: Cell::new(0),
                across: each.data_disks() as u64,
                code: Code::new(each.set_size - each.redundancy, each.redundancy),
                regions: gears::regions(each),
            });
            start = end;
        }
        let ungrouped = |role, places| Member { role, places, group: usize::MAX, set: usize::MAX };
        members.extend((0..shape.flash_disks).map(|_| ungrouped(Role::Flash, Places::flash(&shape))));
        members.extend((shape.nvram_bytes > 0).then(|| ungrouped(Role::Nvram, Places::nvram(&shape))));
        Self { shape, groups, sets, members, located: Cell::new((u64::MAX, Default::default())) }
    }

    pub fn capacity(&self) -> u64 {
        self.groups.last().map_or(0, |group| group.volume.end)
    }

    pub fn member_count(&self) -> usize {
        self.members.len()
    }

    pub fn all(&self) -> DiskSet {
        adjacent(0, self.members.len())
    }

    pub fn with_role(&self, role: Role) -> DiskSet {
        let nvram = usize::from(self.shape.nvram_bytes > 0);
        let data = self.members.len() - self.shape.flash_disks - nvram;
        match role {
            Role::Flash => adjacent(data, self.shape.flash_disks),
            Role::Nvram => adjacent(data + self.shape.flash_disks, nvram),
            _ => adjacent(0, data),
        }
    }

    pub fn role(&self, disk: DiskId) -> Role {
        self.members[disk.index()].role
    }

    pub fn places(&self, disk: DiskId) -> &Places {
        &self.members[disk.index()].places
    }

    /// Whether `block` is a row of a group's disk.
    pub fn holds(&self, block: BlockId) -> bool {
        self.members.get(block.disk().index()).is_some_and(|member| block.row() < member.places.rows)
    }

    pub fn group_of(&self, disk: DiskId) -> &Group {
        &self.groups[self.members[disk.index()].group]
    }

    pub fn set_of(&self, disk: DiskId) -> &Set {
        &self.sets[self.members[disk.index()].set]
    }

    /// A group's disk, and its mirrors.
    pub fn with_mirrors(&self, disk: DiskId) -> DiskSet {
        let set = self.set_of(disk);
        if set.disks.len() - set.redundancy == 1 { set.disks } else { DiskSet::only(disk) }
    }

    /// The most device losses that any set survives.
    pub fn redundancy(&self) -> usize {
        self.sets.iter().map(|set| set.redundancy).max().unwrap_or(0)
    }

    /// The stripe of a group's block. A row of a replica region that this disk has no part in has none.
    pub fn stripe(&self, block: BlockId) -> Option<Stripe<'_>> {
        let group = self.group_of(block.disk());
        if block.row() >= group.shape.main_rows {
            return group.replica_stripe(block);
        }
        Some(group.main_stripe((block.disk().index() - group.first) / group.shape.set_size, block.row()))
    }

    /// The block that the caches know `block` by: for mirrors, the first copy.
    pub fn first_copy(&self, block: BlockId) -> BlockId {
        if self.group_of(block.disk()).data() > 1 {
            return block;
        }
        self.stripe(block).map_or(block, |stripe| stripe.block(0))
    }

    fn group_at(&self, offset: u64) -> &Group {
        &self.groups[self.groups.partition_point(|group| group.volume.end <= offset)]
    }

    /// The block at `offset`, and how many blocks from there on lie next to each other.
    pub fn locate(&self, offset: u64) -> (BlockId, u64) {
        if self.located.get().0 != offset / BLOCK_BYTES {
            let group = self.group_at(offset);
            self.located
                .set((offset / BLOCK_BYTES, group.locate((offset - group.volume.start) / BLOCK_BYTES)));
        }
        self.located.get().1
    }

    /// The blocks that `range` of the volume touches, in order.
    pub fn spans(&self, range: Range<u64>) -> impl Iterator<Item = Span> {
        let (mut at, mut next, mut run) = (range.start, BlockId::default(), 0);
        std::iter::from_fn(move || {
            if at >= range.end {
                return None;
            }
            if run == 0 {
                (next, run) = self.locate(at);
            }
            let (block, start) = (next, at % BLOCK_BYTES);
            let len = (BLOCK_BYTES - start).min(range.end - at);
            (at, next, run) = (at + len, BlockId::new(block.disk(), block.row() + 1), run - 1);
            Some(Span { block, bytes: start as usize..(start + len) as usize })
        })
    }

    /// The first part of `range` that covers whole stripes on every disk it touches, with its rows.
    pub fn whole_stripes(&self, range: Range<u64>) -> Option<(Range<u64>, Band)> {
        let group = self.group_at(range.start);
        let base = group.volume.start;
        let (start, end) = (range.start - base, range.end.min(group.volume.end) - base);
        if group.is_striped() {
            let turn = group.turn_bytes();
            let (from, to, chunk) = (start.div_ceil(turn), end / turn, group.shape.chunk_rows);
            let band = Band { disks: group.disks(), rows: from * chunk..to * chunk };
            return (from < to).then(|| (base + from * turn..base + to * turn, band));
        }
        let (from, to) = (start.div_ceil(BLOCK_BYTES), end / BLOCK_BYTES);
        if from >= to || group.data() > 1 {
            return None;
        }
        let (block, run) = group.locate(from);
        let rows = run.min(to - from);
        let band = Band { disks: self.set_of(block.disk()).disks, rows: block.row()..block.row() + rows };
        Some((base + from * BLOCK_BYTES..base + (from + rows) * BLOCK_BYTES, band))
    }

    /// The rows whose data blocks make up `range`, which is aligned to blocks. However long the range,
    /// there are only a few bands for each disk.
    pub fn bands(&self, range: Range<u64>) -> Vec<Band> {
        let (mut bands, mut at) = (Vec::new(), range.start);
        while at < range.end {
            match self.whole_stripes(at..range.end).filter(|(bytes, _)| bytes.start == at) {
                Some((bytes, band)) => {
                    at = bytes.end;
                    bands.push(band);
                }
                None => {
                    let (block, run) = self.locate(at);
                    let rows = run.min((range.end - at) / BLOCK_BYTES);
                    at += rows * BLOCK_BYTES;
                    bands.push(Band {
                        disks: DiskSet::only(block.disk()),
                        rows: block.row()..block.row() + rows,
                    });
                }
            }
        }
        bands
    }
}
