//! The superblock: who a member is, and what it knows of its array.

use std::ops::Range;

use spindown_policies::{DiskId, DiskSet};

use super::{
    ArrayId, BLOCK, GearState, Lanes, Losses, Reader, SUPERBLOCK_BYTES, SUPERBLOCK_OFFSETS, Writer, shape,
};
use crate::Buffer;
use crate::layout::Shape;

const MAGIC: &[u8] = b"SPINDOWN";
/// The version of the format that is written. Earlier ones are only read.
pub(crate) const VERSION: u32 = 3;
/// The magic, the version, the length and the CRC keep their places in every version.
const PREFIX_BYTES: usize = 20;
/// An extension with this bit in its tag changes the meaning of the rest.
const NEEDED: u16 = 1 << 15;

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
    /// The serial of the last note whose pages were durable. A disk with an older one has lost writes.
    pub mark: u32,
    /// Whether a group's disk has its table of page sums. One from format 1 gets it once the log has made room.
    pub has_table: bool,
    /// It has failed, and the array has been written to since.
    pub is_left: bool,
    pub plain: PlainRecord,
}

/// What is known of a plain disk, which cannot speak for itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PlainRecord {
    /// Parity covers the rows below this one. Above it, a block with the digest of zeros is whatever the disk holds.
    pub folded: u64,
    /// What tells its device from others, and the device that it had before.
    pub label: DeviceLabel,
    pub former: DeviceLabel,
    /// It has been changed behind the array's back, and waits for its owner's word.
    pub is_changed: bool,
    /// It has been folded out, and is about to leave.
    pub is_out: bool,
    /// What a data disk is called by, for life: 1 for `disk1`.
    pub number: u16,
    /// The last few [`PlainRecord::PLACE_ROWS`] that were written, by their numbers, the latest first.
    pub recent: [u32; 4],
}

/// A hash of a device's WWN, with the top bit set, or of a file's inode. 0 says nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct DeviceLabel(u64);

impl DeviceLabel {
    /// `is_lasting` is false for a file, whose copies are as good as it is.
    pub fn new(identity: &[u8], is_lasting: bool) -> Self {
        Self(twox_hash::XxHash3_64::oneshot(identity) >> 1 | 1 | u64::from(is_lasting) << 63)
    }

    pub fn is(self, other: Self) -> bool {
        self == other && self.0 != 0
    }

    /// Whether the two are certainly of different devices.
    pub fn contradicts(self, other: Self) -> bool {
        self != other && (self.0 & other.0) >> 63 == 1
    }
}

impl PlainRecord {
    pub const PLACE_ROWS: u64 = 256;
    pub const WHOLE: Self = Self {
        folded: u64::MAX,
        label: DeviceLabel(0),
        former: DeviceLabel(0),
        is_changed: false,
        is_out: false,
        number: 0,
        recent: [0; 4],
    };

    /// The device with `label` has taken its place.
    pub fn succeed(&mut self, label: DeviceLabel) {
        if label != self.label {
            self.former = std::mem::replace(&mut self.label, label);
        }
    }

    pub fn unfolded(number: u16) -> Self {
        Self { folded: 0, number, ..Self::WHOLE }
    }
}

impl MemberRecord {
    pub fn new(incarnation: u64) -> Self {
        Self {
            incarnation,
            state: MemberState::Healthy,
            mark: 0,
            has_table: true,
            is_left: false,
            plain: PlainRecord::WHOLE,
        }
    }
}

/// What a member that is not current has missed, if that is not everything.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Absence {
    pub disk: DiskId,
    /// A device with this generation or a later one has all but `rows`.
    pub since: u64,
    pub rows: Vec<Range<u64>>,
}

impl Absence {
    /// The most runs of rows, for all members together.
    pub const MOST_RUNS: usize = 256;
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
    /// The format that it was read in. Everything else is as the newest format would have it.
    pub version: u32,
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
    /// The journal has what they have missed since.
    pub absences: Vec<Absence>,
    pub losses: Losses,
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
                sealed => {
                    match sealed.and_then(|(version, body)| Superblock::read(version, &mut Reader(body))) {
                        Some((_, false)) => return Self::Newer(VERSION + 1),
                        Some((found, _))
                            if best.as_ref().is_none_or(|(best, _)| found.generation > best.generation) =>
                        {
                            best = Some((found, position));
                        }
                        Some(_) => {}
                        None => damaged += 1,
                    }
                }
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
        let mut members = vec![MemberRecord::new(1); shape.member_count()];
        if shape.is_plain() {
            for (number, member) in (1..).zip(&mut members[..shape.groups[0].data_disks()]) {
                member.plain = PlainRecord::unfolded(number);
            }
        }
        Self {
            version: VERSION,
            array,
            member: DiskId::new(0),
            generation: 1,
            floor: 1,
            members,
            clean: true,
            epoch: 0,
            epoch_start: Lanes::default(),
            tail: Lanes::default(),
            durable: Lanes::default(),
            exposures: Vec::new(),
            gears: GearState { rotations: vec![0; shape.groups.len()], ..GearState::default() },
            absences: Vec::new(),
            losses: Losses::default(),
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

    /// The position that this gives to the member that holds `other`, unless that has been taken out.
    pub fn place_of(&self, other: &Self) -> Option<DiskId> {
        self.shape.find(other.shape.ids[other.member.index()]).filter(|_| other.array == self.array)
    }

    /// Whether this counts another device, or none, in the place of the one that holds `other`.
    pub fn has_replaced(&self, other: &Self) -> bool {
        self.place_of(other)
            .is_none_or(|place| self.members[place.index()].incarnation != other.own_record().incarnation)
    }

    /// Whether the array has gone on without the device that holds `other`.
    pub fn has_left_behind(&self, other: &Self) -> bool {
        let has_failed = |place: DiskId| self.members[place.index()].state == MemberState::Failed;
        self.place_of(other).is_none_or(has_failed) || other.generation < self.floor
    }

    /// What `other` says of the device that this counts as `disk`, if it has been opened without that.
    pub fn missed_by(&self, other: &Self, disk: DiskId) -> Option<MemberRecord> {
        let theirs = other.members[other.shape.find(self.shape.ids[disk.index()])?.index()];
        let incarnation = self.members[disk.index()].incarnation;
        (theirs.state == MemberState::Failed && theirs.incarnation == incarnation).then_some(theirs)
    }

    /// Whether the device that holds `other` has been written to without the one that this counts as `disk`.
    pub fn was_left_by(&self, other: &Self, disk: DiskId) -> bool {
        other.floor + 1 == other.generation
            && self.missed_by(other, disk).is_some_and(|theirs| theirs.is_left)
    }

    /// The copy that `member` holds, in whole blocks.
    pub fn encode(&self, member: DiskId) -> Buffer {
        let mut body = Writer::default();
        body.u128(self.array.0).small(member.index()).u64(self.generation).u64(self.floor);
        shape::write(&self.shape, &mut body);
        for member in &self.members {
            let (state, cursor) = match member.state {
                MemberState::Healthy => (0, 0),
                MemberState::Failed => (1, 0),
                MemberState::Rebuilding(cursor) => (2, cursor),
            };
            body.u64(member.incarnation).u8(state).u64(cursor).u32(member.mark);
            body.u8(u8::from(member.has_table) | u8::from(member.is_left) << 1);
            if self.shape.is_plain() {
                let PlainRecord { folded, label, former, is_changed, is_out, number, recent } = member.plain;
                let flags = u8::from(is_changed) | u8::from(is_out) << 1;
                recent
                    .into_iter()
                    .fold(body.u64(folded).u64(label.0).u64(former.0).u8(flags).u16(number), Writer::u32);
            }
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
        body.small(self.absences.len());
        for Absence { disk, since, rows } in &self.absences {
            body.small(disk.index()).u64(*since).u16(rows.len() as u16);
            for run in rows {
                body.rows(run);
            }
        }
        let room = SUPERBLOCK_BYTES - PREFIX_BYTES - body.0.len();
        self.losses.write(&mut body, room);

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

    /// Also says whether this release knows all the extensions that it needs.
    fn read(version: u32, body: &mut Reader<'_>) -> Option<(Self, bool)> {
        let (array, member, generation, floor) =
            (ArrayId(body.u128()?), body.disk()?, body.u64()?, body.u64()?);
        let shape = shape::read(version, body).filter(|_| version > 0)?;
        let members = body.list(shape.member_count(), |member| {
            let (incarnation, state, cursor) = (member.u64()?, member.small()?, member.u64()?);
            let state =
                *[MemberState::Healthy, MemberState::Failed, MemberState::Rebuilding(cursor)].get(state)?;
            let mark = if version > 1 { member.u32().filter(|&mark| mark < u32::MAX)? } else { 0 };
            let implied = u8::from(version == 2) | u8::from(state == MemberState::Failed) << 1;
            let flags = if version > 2 { member.u8()? } else { implied };
            let mut plain = PlainRecord::WHOLE;
            if shape.is_plain() {
                plain.folded = member.u64()?;
                (plain.label, plain.former) = (DeviceLabel(member.u64()?), DeviceLabel(member.u64()?));
                (plain.is_changed, plain.is_out) =
                    member.u8().map(|flags| (flags & 1 != 0, flags & 2 != 0))?;
                plain.number = member.u16()?;
                plain.recent = member.list(plain.recent.len(), Reader::u32)?.try_into().ok()?;
            }
            Some(MemberRecord {
                plain,
                incarnation,
                state,
                mark,
                has_table: flags & 1 != 0,
                is_left: flags & 2 != 0,
            })
        })?;
        let (clean, epoch) = (body.u8()? == 1, body.u64()?);
        let (epoch_start, tail, durable) = (Lanes::read(body)?, Lanes::read(body)?, Lanes::read(body)?);
        let count = body.small().filter(|&count| count <= Exposure::MOST)?;
        let exposures = body.list(count, |each| {
            Some(Exposure { disks: each.disks()?, anchors: each.disks()?, tolerates: each.small()? })
        })?;
        let gears = GearState::read(body)?;
        let disks = shape.disks.len();
        let may_be = |(index, record): (usize, &MemberRecord)| match record.state {
            MemberState::Rebuilding(cursor) => index < disks && cursor < 1 << 48,
            _ => true,
        };
        let sound = member.index() < members.len()
            && members.iter().enumerate().all(may_be)
            && shape
                .disks
                .iter()
                .zip(&members)
                .all(|(disk, member)| disk.sums_offset > 0 || !member.has_table)
            && generation.max(epoch) < 1 << 62
            && gears.stale_homes.is_empty()
            && gears.stale_replicas.len() <= Self::MOST_STALE_RUNS
            && gears.rotations.len() == shape.groups.len();
        if version < 3 {
            // What format 1 said of the flash cache's index.
            body.u128()?;
        }
        let count = if version > 1 { body.small().filter(|&count| count <= disks)? } else { 0 };
        let absences = body.list(count, |each| {
            let (disk, since, runs) =
                (each.disk().filter(|disk| disk.index() < disks)?, each.u64()?, each.u16()?);
            Some(Absence {
                disk,
                since,
                rows: each.list(runs.into(), |run| run.rows().filter(|rows| rows.end < 1 << 48))?,
            })
        })?;
        let losses = if version > 2 { Losses::read(body, disks)? } else { Losses::default() };
        let mut is_understood = true;
        while version > 1 && !body.0.is_empty() {
            let (tag, len) = (body.u16()?, body.u16()?);
            is_understood &= tag & NEEDED == 0;
            body.0 = body.0.get(len.into()..)?;
        }
        let runs: usize = absences.iter().map(|absence| absence.rows.len()).sum();
        let superblock = (sound && runs <= Absence::MOST_RUNS).then_some(Self {
            version,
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
            absences,
            losses,
        });
        superblock.map(|superblock| (superblock, is_understood))
    }
}
