//! The superblock: who a member is, and what it knows of its array.

use spindown_policies::{DiskId, DiskSet, Layout as Kind};

use super::{ArrayId, BLOCK, GearState, Lanes, Reader, SUPERBLOCK_BYTES, SUPERBLOCK_OFFSETS, Writer};
use crate::Buffer;
use crate::layout::{GroupShape, Shape};

const MAGIC: &[u8] = b"SPINDOWN";
const VERSION: u32 = 1;
/// The magic, the version, the length and the CRC keep their places in every version.
const PREFIX_BYTES: usize = 20;
/// By their codes.
const LAYOUTS: [Kind; 8] =
    [Kind::Jbod, Kind::Raid0, Kind::Raid1, Kind::Raid10, Kind::Raid5, Kind::Raid6, Kind::Erasure, Kind::Span];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MemberState {
    Healthy,
    Failed,
    /// The rows below this one are current.
    Rebuilding(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MemberRecord {
    /// Tells the device that has this place from those that had it before.
    pub incarnation: u64,
    pub state: MemberState,
}

/// Devices that may hold the only copies of logged writes. After a crash, the log is taken for lost if
/// all of `anchors` and more than `tolerates` of `disks` are gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Exposure {
    pub disks: DiskSet,
    pub anchors: DiskSet,
    pub tolerates: usize,
}

impl Exposure {
    pub const MOST: usize = 16;

    pub fn is_broken_by(&self, gone: DiskSet) -> bool {
        (self.anchors - gone).is_empty() && (self.disks & gone).len() > self.tolerates
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Superblock {
    pub array: ArrayId,
    /// The member that holds this copy.
    pub member: DiskId,
    pub generation: u64,
    /// Every current member has reached this generation.
    pub floor: u64,
    pub shape: Shape,
    pub members: Vec<MemberRecord>,
    /// The array was closed with an empty log.
    pub clean: bool,
    /// Counts the times that the array was opened.
    pub epoch: u64,
    /// Where each lane stood when this epoch began.
    pub epoch_start: Lanes<u64>,
    pub tail: Lanes<u64>,
    pub durable: Lanes<u64>,
    pub exposures: Vec<Exposure>,
    /// As of the last clean close. The journal has what is newer.
    pub gears: GearState,
    /// The saved index of the flash cache: a number that its pages carry, and how many lines it has.
    pub flash_index: (u64, u64),
}

/// What the start of a device holds.
#[derive(Clone, Debug)]
pub(crate) enum Found {
    /// The newest sound copy, its position, and how many of the copies are damaged.
    Member(Box<Superblock>, usize, usize),
    Newer(u32),
    Nothing,
}

impl Found {
    /// `copies` are the bytes at [`SUPERBLOCK_OFFSETS`], where they could be read.
    pub fn from_copies(copies: [Option<&[u8]>; SUPERBLOCK_OFFSETS.len()]) -> Self {
        let (mut best, mut damaged) = (None::<(Superblock, usize)>, 0);
        for (position, copy) in copies.into_iter().enumerate() {
            match copy.and_then(envelope) {
                Some((version, _)) if version > VERSION => return Self::Newer(version),
                sealed => match sealed.and_then(|(_, body)| Superblock::read(&mut Reader(body))) {
                    Some(found)
                        if best.as_ref().is_none_or(|(best, _)| found.generation > best.generation) =>
                    {
                        best = Some((found, position));
                    }
                    Some(_) => {}
                    None => damaged += 1,
                },
            }
        }
        best.map_or(Self::Nothing, |(best, position)| Self::Member(Box::new(best), position, damaged))
    }
}

fn checksum(version: u32, body: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&version.to_le_bytes());
    hasher.update(body);
    hasher.finalize()
}

/// The version and the body of a copy whose CRC is right.
fn envelope(bytes: &[u8]) -> Option<(u32, &[u8])> {
    let mut prefix = Reader(bytes);
    prefix.expect(MAGIC)?;
    let (version, len, crc) = (prefix.u32()?, prefix.u32()?, prefix.u32()?);
    prefix.0.get(..len as usize).filter(|body| checksum(version, body) == crc).map(|body| (version, body))
}

impl Superblock {
    /// The most runs of stale replicas that fit beside the rest.
    pub const MOST_STALE_RUNS: usize = 512;

    /// The superblock of a new array.
    pub fn first(array: ArrayId, shape: Shape) -> Self {
        Self {
            array,
            member: DiskId::new(0),
            generation: 1,
            floor: 1,
            members: vec![MemberRecord { incarnation: 1, state: MemberState::Healthy }; shape.member_count()],
            clean: true,
            epoch: 0,
            epoch_start: Lanes::default(),
            tail: Lanes::default(),
            durable: Lanes::default(),
            exposures: Vec::new(),
            gears: GearState { rotations: vec![0; shape.groups.len()], ..GearState::default() },
            flash_index: (0, 0),
            shape,
        }
    }

    /// How late in its array's life it was written. The greatest is believed.
    pub fn recency(&self) -> (u64, u64) {
        (self.floor, self.generation)
    }

    /// What it says of the member that holds it.
    pub fn own_record(&self) -> MemberRecord {
        self.members[self.member.index()]
    }

    /// Whether this counts another device in the place of the one that holds `other`.
    pub fn has_replaced(&self, other: &Self) -> bool {
        self.members[other.member.index()].incarnation != other.own_record().incarnation
    }

    /// Whether the array has gone on without the device that holds `other`.
    pub fn has_left_behind(&self, other: &Self) -> bool {
        self.members[other.member.index()].state == MemberState::Failed || other.generation < self.floor
    }

    /// Whether the device that holds `other` has been used without the one that this counts as `disk`.
    pub fn was_left_by(&self, other: &Self, disk: DiskId) -> bool {
        let theirs = other.members[disk.index()];
        other.floor + 1 == other.generation
            && theirs.state == MemberState::Failed
            && theirs.incarnation == self.members[disk.index()].incarnation
    }

    /// The copy that `member` holds, in whole blocks.
    pub fn encode(&self, member: DiskId) -> Buffer {
        let mut body = Writer::default();
        body.u128(self.array.0).small(member.index()).u64(self.generation).u64(self.floor);
        write_shape(&self.shape, &mut body);
        for member in &self.members {
            let (state, cursor) = match member.state {
                MemberState::Healthy => (0, 0),
                MemberState::Failed => (1, 0),
                MemberState::Rebuilding(cursor) => (2, cursor),
            };
            body.u64(member.incarnation).u8(state).u64(cursor);
        }
        body.u8(self.clean.into()).u64(self.epoch);
        for position in [self.epoch_start, self.tail, self.durable] {
            body.u64(position.data).u64(position.journal);
        }
        body.small(self.exposures.len());
        for exposure in &self.exposures {
            body.disks(exposure.disks).disks(exposure.anchors).small(exposure.tolerates);
        }
        self.gears.write(&mut body);
        body.u64(self.flash_index.0).u64(self.flash_index.1);

        let mut whole = Writer::default();
        whole
            .bytes(MAGIC)
            .u32(VERSION)
            .u32(body.0.len() as u32)
            .u32(checksum(VERSION, &body.0))
            .bytes(&body.0);
        let mut out = Buffer::scratch((PREFIX_BYTES + body.0.len()).next_multiple_of(BLOCK));
        assert!(out.len() <= SUPERBLOCK_BYTES, "every list in a superblock is bounded");
        whole.fill(&mut out);
        out
    }

    pub(super) fn read(body: &mut Reader<'_>) -> Option<Self> {
        let (array, member, generation, floor) =
            (ArrayId(body.u128()?), body.disk()?, body.u64()?, body.u64()?);
        let shape = read_shape(body).filter(|shape| shape.flaw().is_none())?;
        let members = body.list(shape.member_count(), |member| {
            let (incarnation, state, cursor) = (member.u64()?, member.small()?, member.u64()?);
            let state =
                *[MemberState::Healthy, MemberState::Failed, MemberState::Rebuilding(cursor)].get(state)?;
            Some(MemberRecord { incarnation, state })
        })?;
        let (clean, epoch) = (body.u8()? == 1, body.u64()?);
        let (epoch_start, tail, durable) = (Lanes::read(body)?, Lanes::read(body)?, Lanes::read(body)?);
        let count = body.small().filter(|&count| count <= Exposure::MOST)?;
        let exposures = body.list(count, |each| {
            Some(Exposure { disks: each.disks()?, anchors: each.disks()?, tolerates: each.small()? })
        })?;
        let gears = GearState::read(body)?;
        let disks: usize = shape.groups.iter().map(|group| group.disks).sum();
        let may_be = |(index, record): (usize, &MemberRecord)| match record.state {
            MemberState::Rebuilding(cursor) => index < disks && cursor < 1 << 48,
            _ => true,
        };
        let sound = member.index() < members.len()
            && members.iter().enumerate().all(may_be)
            && generation.max(epoch) < 1 << 62
            && gears.stale_homes.is_empty()
            && gears.stale_replicas.len() <= Self::MOST_STALE_RUNS
            && gears.rotations.len() == shape.groups.len();
        let flash_index = (body.u64()?, body.u64()?);
        sound.then_some(Self {
            array,
            member,
            generation,
            floor,
            shape,
            members,
            clean,
            epoch,
            epoch_start,
            tail,
            durable,
            exposures,
            gears,
            flash_index,
        })
    }
}

fn write_shape(shape: &Shape, out: &mut Writer) {
    out.u64(shape.log_bytes).u64(shape.slot_bytes);
    out.small(shape.flash_disks).u64(shape.flash_bytes).u64(shape.flash_slots);
    out.u64(shape.nvram_bytes).u64(shape.nvram_slot_bytes).small(shape.groups.len());
    for group in &shape.groups {
        let code =
            LAYOUTS.iter().position(|&layout| layout == group.layout).expect("every layout has a code");
        out.small(code).small(group.disks).small(group.set_size).small(group.redundancy);
        out.u64(group.chunk_rows).u64(group.disk_bytes).u64(group.slots).u64(group.main_rows);
        out.small(group.gears.len());
        for &gear in &group.gears {
            out.small(gear);
        }
    }
}

fn read_shape(body: &mut Reader<'_>) -> Option<Shape> {
    let (log_bytes, slot_bytes) = (body.u64()?, body.u64()?);
    let (flash_disks, flash_bytes, flash_slots) = (body.small()?, body.u64()?, body.u64()?);
    let (nvram_bytes, nvram_slot_bytes, count) = (body.u64()?, body.u64()?, body.small()?);
    let groups = body.list(count, |group| {
        Some(GroupShape {
            layout: *LAYOUTS.get(group.small()?)?,
            disks: group.small()?,
            set_size: group.small()?,
            redundancy: group.small()?,
            chunk_rows: group.u64()?,
            disk_bytes: group.u64()?,
            slots: group.u64()?,
            main_rows: group.u64()?,
            gears: group.small().and_then(|count| group.list(count, Reader::small))?,
        })
    })?;
    Some(Shape {
        groups,
        log_bytes,
        slot_bytes,
        flash_disks,
        flash_bytes,
        flash_slots,
        nvram_bytes,
        nvram_slot_bytes,
    })
}
