//! Pure mappings: from a volume offset to a block, and from a block to its stripe and its replica.
//!
//! An array is a list of *sets*, each of which protects itself: a parity group, one set of mirrors or
//! a lone disk. A *row* is a block's position on its disk, and a *stripe* is one row across one set.
//! Where disks differ in size, the stripes of a striped group leave out those that have ended. In a `span`
//! a disk that has ended stays in its stripes, as zeros.

mod gears;
mod plain;
mod reverse;
mod shape;
mod sizing;
#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::ops::Range;

use spindown_policies::{BLOCK_BYTES, BlockId, DiskId, DiskSet, Role};

use crate::coding::Code;
use crate::format::Places;
use gears::Region;
pub(crate) use shape::{DiskShape, Extent, GroupShape, Shape};
pub(crate) use sizing::Seat;

/// The mappings of one array.
pub(crate) struct Layout {
    pub shape: Shape,
    pub groups: Vec<Group>,
    pub sets: Vec<Set>,
    /// The extents, in order.
    pub extents: Vec<Placed>,
    version: Cell<u64>,
    members: Vec<Member>,
    /// The last block that was located, by its number in the volume. A request asks several times.
    located: Cell<(u64, (BlockId, u64))>,
}

pub(crate) struct Group {
    pub shape: GroupShape,
    pub first: usize,
    /// How many places the gears' roles have moved on.
    rotation: Cell<usize>,
    ring: Vec<DiskId>,
    /// Its main rows, in order.
    tiers: Vec<Tier>,
    regions: Vec<Region>,
}

/// Rows of a group whose stripes are alike.
struct Tier {
    end_row: u64,
    /// The disks that take part, set after set.
    disks: Vec<DiskId>,
    width: usize,
    data: usize,
    /// The disks' worth of data in one row.
    across: u64,
    code: Code,
}

/// An extent, with its place in the volume.
pub(crate) struct Placed {
    pub volume: Range<u64>,
    pub extent: Extent,
    pub group: usize,
    tier: usize,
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
    /// The disks among which it lies.
    ring: &'a [DiskId],
    /// The position of shard 0.
    shift: usize,
    /// Positions are moved on by this, round the ring.
    rotation: usize,
}

impl Stripe<'_> {
    pub fn block(&self, shard: usize) -> BlockId {
        let position = wrap(shard + self.shift, self.width);
        BlockId::new(self.ring[wrap(position + self.rotation, self.ring.len())], self.row)
    }

    pub fn shard(&self, disk: DiskId) -> usize {
        let place = place_among(self.ring, disk).expect("the disk has a part in the stripe");
        let position = wrap(place + self.ring.len() - self.rotation, self.ring.len());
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

/// Rows of some disks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Band {
    pub disks: DiskSet,
    pub rows: Range<u64>,
}

impl Band {
    pub fn only(block: BlockId) -> Self {
        Self { disks: DiskSet::only(block.disk()), rows: block.row()..block.row() + 1 }
    }

    pub fn len(&self) -> u64 {
        self.rows.end - self.rows.start
    }

    pub fn blocks(&self) -> impl Iterator<Item = BlockId> {
        self.disks.iter().flat_map(|disk| self.rows.clone().map(move |row| BlockId::new(disk, row)))
    }

    pub fn overlaps(&self, other: &Band) -> bool {
        !(self.disks & other.disks).is_empty()
            && self.rows.start < other.rows.end
            && other.rows.start < self.rows.end
    }
}

/// The bytes of one block that a range of the volume covers.
#[derive(Clone, Debug)]
pub(crate) struct Portion {
    pub block: BlockId,
    pub bytes: Range<usize>,
}

/// `number` modulo `modulus`, for a number below twice that. A division here would be felt.
fn wrap(number: usize, modulus: usize) -> usize {
    if number >= modulus { number - modulus } else { number }
}

/// The place of `disk` among `disks`, which are in order and mostly adjacent.
fn place_among(disks: &[DiskId], disk: DiskId) -> Option<usize> {
    let guess = disk.index().wrapping_sub(disks[0].index());
    if disks.get(guess) == Some(&disk) { Some(guess) } else { disks.binary_search(&disk).ok() }
}

pub(crate) fn adjacent(first: usize, count: usize) -> DiskSet {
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

    fn stripe<'a>(&self, tier: &'a Tier, set: usize, row: u64) -> Stripe<'a> {
        let Tier { width, data, ref code, .. } = *tier;
        let shift =
            if self.shape.rotates() { left_symmetric(row / self.shape.chunk_rows, width, data) } else { 0 };
        Stripe { row, width, data, code, ring: &tier.disks[set * width..][..width], shift, rotation: 0 }
    }

    fn tier_at(&self, row: u64) -> Option<&Tier> {
        self.tiers.iter().find(|tier| row < tier.end_row)
    }
}

impl Tier {
    fn new(group: &GroupShape, disks: DiskSet, end_row: u64) -> Self {
        let width = if group.rotates() { disks.len() } else { group.set_size };
        let data = width - group.redundancy;
        let (across, code) = ((disks.len() / width * data) as u64, Code::new(data, group.redundancy));
        Self { end_row, disks: disks.iter().collect(), width, data, across, code }
    }
}

impl Layout {
    pub fn new(shape: Shape) -> Self {
        let (mut groups, mut sets, mut members) = (Vec::new(), Vec::new(), Vec::new());
        for (group, each) in shape.groups.iter().enumerate() {
            let (first, all) = (members.len(), adjacent(members.len(), each.disks));
            for _ in 0..each.disks / each.set_size {
                let disks = adjacent(members.len(), each.set_size);
                for disk in disks {
                    let places = Places::disk(&shape, &shape.disks[disk.index()]);
                    members.push(Member { role: Role::Data, places, group, set: sets.len() });
                }
                sets.push(Set { disks, redundancy: each.redundancy, group });
            }
            let tiers = if each.is_striped() {
                shape.extents_of(group).map(|extent| Tier::new(each, extent.disks, extent.rows.end)).collect()
            } else {
                vec![Tier::new(each, all, each.main_rows)]
            };
            let (ring, regions) = (all.iter().collect(), gears::regions(each));
            groups.push(Group { shape: each.clone(), first, rotation: Cell::new(0), ring, tiers, regions });
        }
        let mut extents = Vec::<Placed>::new();
        for extent in shape.extents.iter().cloned() {
            let group = members[extent.disks.first().unwrap_or_default().index()].group;
            let tier = groups[group].tiers.partition_point(|tier| tier.end_row < extent.rows.end);
            let across = if shape.groups[group].is_striped() { groups[group].tiers[tier].across } else { 1 };
            let start = extents.last().map_or(0, |last| last.volume.end);
            let volume = start..start + across * (extent.rows.end - extent.rows.start) * BLOCK_BYTES;
            extents.push(Placed { volume, extent, group, tier });
        }
        let ungrouped = |role, places| Member { role, places, group: usize::MAX, set: usize::MAX };
        members.extend((0..shape.flash_disks).map(|_| ungrouped(Role::Flash, Places::flash(&shape))));
        members.extend((shape.nvram_bytes > 0).then(|| ungrouped(Role::Nvram, Places::nvram(&shape))));
        Self {
            shape,
            groups,
            sets,
            extents,
            members,
            version: Cell::new(0),
            located: Cell::new((u64::MAX, Default::default())),
        }
    }

    pub fn capacity(&self) -> u64 {
        self.extents.last().map_or(0, |placed| placed.volume.end)
    }

    /// The number that `disk` has for life.
    pub fn id(&self, disk: DiskId) -> u16 {
        self.shape.ids[disk.index()]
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

    /// All disks of the sets that have some of `disks`.
    pub fn with_sets(&self, disks: DiskSet) -> DiskSet {
        disks.iter().fold(DiskSet::EMPTY, |all, disk| all | self.set_of(disk).disks)
    }

    /// The disks of `set` that hold data in some stripe.
    pub fn data_disks(&self, set: &Set) -> DiskSet {
        let parities = if self.groups[set.group].shape.rotates() { 0 } else { set.redundancy };
        set.disks.iter().take(set.disks.len() - parities).collect()
    }

    /// `disks`, and those that may hold their parity or their mirrors.
    pub fn with_parities(&self, disks: DiskSet) -> DiskSet {
        disks.iter().map(|disk| self.set_of(disk)).fold(disks, |all, set| {
            all | if self.groups[set.group].shape.rotates() {
                set.disks
            } else {
                set.disks - self.data_disks(set)
            }
        })
    }

    /// The most device losses that any set survives.
    pub fn redundancy(&self) -> usize {
        self.sets.iter().map(|set| set.redundancy).max().unwrap_or(0)
    }

    /// The stripe of a group's block. A row that neither the volume nor a gear uses has none.
    pub fn stripe(&self, block: BlockId) -> Option<Stripe<'_>> {
        let group = self.group_of(block.disk());
        let Some(tier) = group.tier_at(block.row()) else { return group.replica_stripe(block) };
        let place = place_among(&tier.disks, block.disk())?;
        Some(group.stripe(tier, if place < tier.width { 0 } else { place / tier.width }, block.row()))
    }

    /// The row at which the stripes of a group stop being like that of `block`.
    pub fn tier_end(&self, block: BlockId) -> u64 {
        self.group_of(block.disk()).tier_at(block.row()).map_or(block.row(), |tier| tier.end_row)
    }

    /// The block that the caches know `block` by: for mirrors, the first copy.
    pub fn first_copy(&self, block: BlockId) -> BlockId {
        let group = self.group_of(block.disk());
        if group.tier_at(block.row()).unwrap_or(&group.tiers[0]).data > 1 {
            return block;
        }
        self.stripe(block).map_or(block, |stripe| stripe.block(0))
    }

    fn extent_at(&self, offset: u64) -> (&Placed, &Group, &Tier) {
        let placed = &self.extents[self.extents.partition_point(|placed| placed.volume.end <= offset)];
        let group = &self.groups[placed.group];
        (placed, group, &group.tiers[placed.tier])
    }

    /// The block at `offset`, and how many blocks from there on lie next to each other.
    pub fn locate(&self, offset: u64) -> (BlockId, u64) {
        if self.located.get().0 != offset / BLOCK_BYTES {
            self.located.set((offset / BLOCK_BYTES, self.work_out(offset)));
        }
        self.located.get().1
    }

    fn work_out(&self, offset: u64) -> (BlockId, u64) {
        let (Placed { volume, extent, .. }, group, tier) = self.extent_at(offset);
        let (number, chunk_rows) = ((offset - volume.start) / BLOCK_BYTES, group.shape.chunk_rows);
        if !group.shape.is_striped() {
            let row = extent.rows.start + number;
            return (BlockId::new(extent.disks.first().unwrap_or_default(), row), extent.rows.end - row);
        }
        let (chunk, within) = (number / chunk_rows, number % chunk_rows);
        let column = (chunk % tier.across) as usize;
        let (set, shard) =
            if column < tier.data { (0, column) } else { (column / tier.data, column % tier.data) };
        let row = extent.rows.start + chunk / tier.across * chunk_rows + within;
        (group.stripe(tier, set, row).block(shard), chunk_rows - within)
    }

    /// The blocks that `range` of the volume touches, in order.
    pub fn portions(&self, range: Range<u64>) -> impl Iterator<Item = Portion> {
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
            Some(Portion { block, bytes: start as usize..(start + len) as usize })
        })
    }

    /// The least bytes around `offset` that make up whole rows of their disks, and the end of their extent. In a `span`
    /// that is one block.
    pub fn turn_at(&self, offset: u64) -> (Range<u64>, u64) {
        let (Placed { volume, .. }, group, tier) = self.extent_at(offset);
        let len =
            BLOCK_BYTES * if group.shape.is_striped() { tier.across * group.shape.chunk_rows } else { 1 };
        let start = offset - (offset - volume.start) % len;
        (start..start + len, volume.end)
    }

    /// The first part of `range` that covers whole stripes on every disk it touches, with its rows.
    fn whole_stripes(&self, range: Range<u64>) -> Option<(Range<u64>, Band)> {
        let (Placed { volume, extent, .. }, group, tier) = self.extent_at(range.start);
        let (base, first_row) = (volume.start, extent.rows.start);
        let (start, end) = (range.start - base, range.end.min(volume.end) - base);
        if group.shape.is_striped() {
            let chunk = group.shape.chunk_rows;
            let turn = tier.across * chunk * BLOCK_BYTES;
            let (from, to) = (start.div_ceil(turn), end / turn);
            let band = Band { disks: extent.disks, rows: first_row + from * chunk..first_row + to * chunk };
            return (from < to).then(|| (base + from * turn..base + to * turn, band));
        }
        let (from, to) = (start.div_ceil(BLOCK_BYTES), end / BLOCK_BYTES);
        if from >= to || tier.data > 1 {
            return None;
        }
        let (block, run) = self.locate(base + from * BLOCK_BYTES);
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
