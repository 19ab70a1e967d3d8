//! Typed addresses: a disk, a set of disks, and a block on a disk.

use std::fmt;
use std::ops::{BitAnd, BitOr, BitOrAssign, Sub};

/// A member's position in its array: group disks in order, then flash, then NVRAM.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DiskId(u8);

impl DiskId {
    /// The most members that an array can have.
    pub const LIMIT: usize = 128;

    /// The member at `index`.
    ///
    /// # Panics
    /// If `index` is not below [`DiskId::LIMIT`].
    pub const fn new(index: usize) -> Self {
        assert!(index < Self::LIMIT);
        Self(index as u8)
    }

    /// The position, for indexing.
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// A set of members. It iterates in ascending order.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct DiskSet(u128);

impl DiskSet {
    /// No member.
    pub const EMPTY: Self = Self(0);

    /// The set whose bit `i` stands for member `i`.
    pub const fn from_bits(bits: u128) -> Self {
        Self(bits)
    }

    /// The inverse of [`DiskSet::from_bits`].
    pub const fn bits(self) -> u128 {
        self.0
    }

    /// The set of one member.
    pub const fn only(disk: DiskId) -> Self {
        Self(1 << disk.0)
    }

    /// Whether `disk` is in the set.
    pub const fn contains(self, disk: DiskId) -> bool {
        self.0 >> disk.0 & 1 == 1
    }

    /// Adds `disk`.
    pub fn insert(&mut self, disk: DiskId) {
        self.0 |= 1 << disk.0;
    }

    /// Takes `disk` out.
    pub fn remove(&mut self, disk: DiskId) {
        self.0 &= !(1 << disk.0);
    }

    /// The number of members.
    pub const fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// Whether there is no member.
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The lowest member.
    pub const fn first(self) -> Option<DiskId> {
        if self.0 == 0 { None } else { Some(DiskId(self.0.trailing_zeros() as u8)) }
    }

    /// The members, ascending.
    pub fn iter(self) -> Disks {
        Disks(self)
    }
}

/// The iterator of a [`DiskSet`].
#[derive(Clone, Debug)]
pub struct Disks(DiskSet);

impl Iterator for Disks {
    type Item = DiskId;

    fn next(&mut self) -> Option<DiskId> {
        let disk = self.0.first()?;
        self.0.0 &= self.0.0 - 1;
        Some(disk)
    }
}

impl IntoIterator for DiskSet {
    type Item = DiskId;
    type IntoIter = Disks;

    fn into_iter(self) -> Disks {
        self.iter()
    }
}

impl FromIterator<DiskId> for DiskSet {
    fn from_iter<I: IntoIterator<Item = DiskId>>(disks: I) -> Self {
        disks.into_iter().fold(Self::EMPTY, |set, disk| set | Self::only(disk))
    }
}

impl BitOr for DiskSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for DiskSet {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for DiskSet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for DiskSet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl fmt::Debug for DiskSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter().map(DiskId::index)).finish()
    }
}

const ROW_BITS: u32 = 48;

/// One 4 KiB block of data or parity: a disk and a row on it. Blocks order by disk, then by row.
///
/// Mirrored data goes by the block of its first copy.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockId(u64);

impl BlockId {
    /// The block at `row` of `disk`. Rows count blocks and stay below 2^48.
    pub const fn new(disk: DiskId, row: u64) -> Self {
        Self((disk.0 as u64) << ROW_BITS | row & ((1 << ROW_BITS) - 1))
    }

    /// The disk that holds the block.
    pub const fn disk(self) -> DiskId {
        DiskId((self.0 >> ROW_BITS) as u8)
    }

    /// The block's position on its disk.
    pub const fn row(self) -> u64 {
        self.0 & ((1 << ROW_BITS) - 1)
    }

    /// A number below 2^55 that is unique to the block and orders as blocks do.
    pub const fn bits(self) -> u64 {
        self.0
    }
}

impl fmt::Debug for BlockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.disk().0, self.row())
    }
}
