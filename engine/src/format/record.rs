//! The log's bytes: the label of an area, and a record with its entries.
//!
//! A position in a lane is a byte count, its *LSN*. A record is a header, entries, padding and a
//! payload that ends where the record ends. The header's CRC covers the entries, and each entry has
//! the digest of its part of the payload.

use std::ops::{Index, IndexMut, Range};
use std::sync::Arc;

use smallvec::SmallVec;
use spindown_policies::{BlockId, DiskId};

use super::{ArrayId, BLOCK, Intent, Reader, SECTOR, Seal, Writer, ZERO_DIGEST, digest};
use crate::Buffer;
use crate::layout::Band;

/// Each part of a payload starts at a multiple of this.
pub(crate) const PIECE_ALIGN: usize = SECTOR;

/// The log is two queues. A full data lane can always be destaged, because the journal that takes
/// the new parity empties by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Lane {
    Data,
    Journal,
}

impl Lane {
    pub const BOTH: [Self; 2] = [Self::Data, Self::Journal];
}

/// A value for each lane.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Lanes<T> {
    pub data: T,
    pub journal: T,
}

impl<T> Lanes<T> {
    pub fn from_fn(mut each: impl FnMut(Lane) -> T) -> Self {
        Self { data: each(Lane::Data), journal: each(Lane::Journal) }
    }
}

impl<T> Index<Lane> for Lanes<T> {
    type Output = T;

    fn index(&self, lane: Lane) -> &T {
        if lane == Lane::Data { &self.data } else { &self.journal }
    }
}

impl<T> IndexMut<Lane> for Lanes<T> {
    fn index_mut(&mut self, lane: Lane) -> &mut T {
        if lane == Lane::Data { &mut self.data } else { &mut self.journal }
    }
}

pub(super) fn read_lsn(fields: &mut Reader<'_>) -> Option<u64> {
    fields.u64().filter(|&lsn| lsn < 1 << 62)
}

impl Lanes<u64> {
    pub(super) fn read(fields: &mut Reader<'_>) -> Option<Self> {
        Some(Self { data: read_lsn(fields)?, journal: read_lsn(fields)? })
    }

    pub fn max(self, other: Self) -> Self {
        Self::from_fn(|lane| self[lane].max(other[lane]))
    }
}

fn write_marks<'a>(out: &'a mut Writer, marks: &[u32]) -> &'a mut Writer {
    marks.iter().fold(out.small(marks.len()), |out, &mark| out.u32(mark))
}

fn read_marks(fields: &mut Reader<'_>) -> Option<Vec<u32>> {
    let count = fields.small()?;
    fields.list(count, |fields| fields.u32().filter(|&mark| mark < u32::MAX))
}

/// Runs of a first block and a length.
fn write_runs<'a>(out: &'a mut Writer, runs: &[(BlockId, u64)]) -> &'a mut Writer {
    runs.iter().fold(out.u32(runs.len() as u32), |out, &(first, len)| out.block(first).u64(len))
}

fn read_runs(fields: &mut Reader<'_>) -> Option<Vec<(BlockId, u64)>> {
    let count = fields.u32()? as usize;
    fields.list(count, |run| Some((run.block()?, run.u64().filter(|&len| len < 1 << 48)?)))
}

/// Names the slots that hold some of a lane. Each of them starts with a copy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Label {
    pub lane: Lane,
    pub epoch: u64,
    /// How the headers of its records end.
    pub seal: Seal,
    /// The LSN of the area's first byte. Everything before it was durable when the label was written.
    pub base: u64,
    /// Everything before these was dead when the label was written.
    pub tail: Lanes<u64>,
    /// How many of the shards hold data. With 1, they are mirrors.
    pub data: usize,
    /// The member and the slot of each shard.
    pub shards: Vec<(DiskId, u16)>,
    /// The marks of the first disks, as many as fit, when the tails were taken.
    pub marks: Vec<u32>,
}

impl Label {
    fn magic(seal: Seal) -> &'static [u8] {
        match seal {
            Seal::Plain => b"SPINAREA",
            Seal::Scrambled => b"SPINARE2",
        }
    }

    pub fn encode(&self, array: ArrayId) -> Buffer {
        let mut fields = Writer::default();
        fields.bytes(Self::magic(self.seal)).u8(self.lane as u8).u64(self.epoch).u64(self.base);
        fields.u64(self.tail.data).u64(self.tail.journal).small(self.data).small(self.shards.len());
        for &(disk, slot) in &self.shards {
            fields.small(disk.index()).u16(slot);
        }
        let marks = &self.marks[..self.marks.len().min((SECTOR - 5 - fields.0.len()) / 4)];
        write_marks(&mut fields, marks);
        let mut out = Buffer::scratch(BLOCK);
        fields.fill(&mut out);
        array.seal(&mut out[..SECTOR]);
        out
    }

    pub fn decode(array: ArrayId, bytes: &[u8]) -> Option<Self> {
        let mut fields = Reader(array.unseal(bytes.get(..SECTOR)?)?);
        let seal = Seal::BOTH.into_iter().find(|&seal| fields.0.starts_with(Self::magic(seal)))?;
        fields.expect(Self::magic(seal))?;
        let (lane, epoch) = (*Lane::BOTH.get(fields.small()?)?, fields.u64()?);
        let (base, tail) = (read_lsn(&mut fields)?, Lanes::read(&mut fields)?);
        let (data, count) = (fields.small()?, fields.small()?);
        let shards = fields.list(count, |shard| Some((shard.disk()?, shard.u16()?)))?;
        ((1..=count).contains(&data) && count <= DiskId::LIMIT).then_some(Self {
            lane,
            epoch,
            seal,
            base,
            tail,
            data,
            shards,
            marks: read_marks(&mut fields)?,
        })
    }
}

/// Where the bytes of a committed block are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Content {
    /// Nowhere: its digest says that it is zero, or that it is lost.
    None,
    /// At this LSN of the data lane.
    Data(u64),
    /// At this offset of the record's own payload.
    Payload(u32),
    /// At home already. Only the checksum is owed.
    Home,
}

/// Which gear replicas and homes are out of date, as runs of a first block and a length.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct GearState {
    pub rotations: Vec<usize>,
    pub stale_homes: Vec<(BlockId, u64)>,
    pub stale_replicas: Vec<(BlockId, u64)>,
}

impl GearState {
    pub const RUN_BYTES: usize = 16;

    pub(super) fn write<'a>(&self, out: &'a mut Writer) -> &'a mut Writer {
        out.small(self.rotations.len());
        for &rotation in &self.rotations {
            out.small(rotation);
        }
        write_runs(write_runs(out, &self.stale_homes), &self.stale_replicas)
    }

    pub(super) fn read(fields: &mut Reader<'_>) -> Option<Self> {
        let rotations = fields.small().and_then(|count| fields.list(count, Reader::small))?;
        Some(Self { rotations, stale_homes: read_runs(fields)?, stale_replicas: read_runs(fields)? })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Entry {
    /// Data lane: these bytes of a block were written. They lie at `at` in the payload.
    Piece { block: BlockId, bytes: Range<usize>, digest: u32, at: u32 },
    /// Data lane: the data blocks of a band were discarded.
    Zero(Band),
    /// Data lane: what was logged for a band before this LSN is at home, and must not be replayed.
    Cancel(Band, u64),
    /// Journal: parity covers this version of the block.
    Image { block: BlockId, digest: u32, content: Content },
    /// Journal: the band's earlier images are at home, and must not be replayed.
    Forget(Band),
    /// Journal, from formats 1 and 2: exactly these bands may have been overwritten with no intent.
    Windows(Vec<Band>),
    /// Journal: the block's image went to its replica, and its home is stale.
    Offloaded(BlockId),
    /// Journal: replaces what is known of the gears.
    Gears(Box<GearState>),
    /// Journal: the disks have reached these marks.
    Marks(Vec<u32>),
    /// Journal: members that are not current have missed these runs, among others.
    Missed(Vec<(BlockId, u64)>),
    /// Journal: images of the blocks from this one on, which are at home and have these digests.
    Homes(BlockId, Vec<u32>),
    /// Journal: from here on, exactly these stripes are being overwritten. Their earlier images are void.
    Intent(Arc<Intent>),
}

pub(super) fn write_band<'a>(out: &'a mut Writer, band: &Band) -> &'a mut Writer {
    out.disks(band.disks).rows(&band.rows)
}

pub(super) fn read_band(fields: &mut Reader<'_>) -> Option<Band> {
    Some(Band { disks: fields.disks()?, rows: fields.rows()? })
}

impl Entry {
    /// No piece, image or mark of an offload takes more.
    pub const BLOCK_ENTRY_BYTES: usize = 22;
    /// No entry with one band takes more.
    pub const BAND_ENTRY_BYTES: usize = 41;

    fn write(&self, out: &mut Writer) {
        match self {
            Self::Piece { block, bytes, digest, at } => {
                out.u8(1).block(*block).u16(bytes.start as u16).u16(bytes.end as u16).u32(*digest).u32(*at)
            }
            Self::Zero(band) => write_band(out.u8(2), band),
            Self::Cancel(band, below) => write_band(out.u8(3), band).u64(*below),
            Self::Image { block, digest, content } => {
                out.u8(4).block(*block).u32(*digest);
                match *content {
                    Content::None => out.u8(0),
                    Content::Data(lsn) => out.u8(1).u64(lsn),
                    Content::Payload(at) => out.u8(2).u32(at),
                    Content::Home => out.u8(3),
                }
            }
            Self::Forget(band) => write_band(out.u8(5), band),
            Self::Windows(bands) => bands.iter().fold(out.u8(6).u32(bands.len() as u32), write_band),
            Self::Offloaded(block) => out.u8(7).block(*block),
            Self::Gears(state) => state.write(out.u8(8)),
            Self::Marks(marks) => write_marks(out.u8(9), marks),
            Self::Missed(runs) => write_runs(out.u8(10), runs),
            Self::Homes(first, digests) => digests
                .iter()
                .fold(out.u8(11).block(*first).u32(digests.len() as u32), |out, &it| out.u32(it)),
            Self::Intent(intent) => intent.write(out.u8(12)),
        };
    }

    fn read(fields: &mut Reader<'_>) -> Option<Self> {
        Some(match fields.u8()? {
            1 => Self::Piece {
                block: fields.block()?,
                bytes: Some(fields.u16()?.into()..fields.u16()?.into())
                    .filter(|bytes: &Range<usize>| !bytes.is_empty() && bytes.end <= BLOCK)?,
                digest: fields.u32()?,
                at: fields.u32()?,
            },
            2 => Self::Zero(read_band(fields)?),
            3 => Self::Cancel(read_band(fields)?, fields.u64()?),
            4 => Self::Image {
                block: fields.block()?,
                digest: fields.u32()?,
                content: match fields.u8()? {
                    0 => Content::None,
                    1 => Content::Data(read_lsn(fields)?),
                    2 => Content::Payload(fields.u32()?),
                    3 => Content::Home,
                    _ => return None,
                },
            },
            5 => Self::Forget(read_band(fields)?),
            6 => Self::Windows(fields.u32().and_then(|count| fields.list(count as usize, read_band))?),
            7 => Self::Offloaded(fields.block()?),
            8 => Self::Gears(Box::new(GearState::read(fields)?)),
            9 => Self::Marks(read_marks(fields)?),
            10 => Self::Missed(read_runs(fields)?),
            11 => Self::Homes(
                fields.block()?,
                fields.u32().and_then(|count| fields.list(count as usize, Reader::u32))?,
            ),
            12 => Self::Intent(Intent::read(fields)?.into()),
            _ => return None,
        })
    }

    /// Its part of the payload, with the digest of that.
    fn payload(&self) -> Option<(Range<usize>, u32)> {
        match *self {
            Self::Piece { ref bytes, digest, at, .. } => {
                Some((at as usize..at as usize + bytes.len(), digest))
            }
            Self::Image { digest, content: Content::Payload(at), .. } => {
                Some((at as usize..at as usize + BLOCK, digest))
            }
            _ => None,
        }
    }
}

/// A record's place in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    pub lane: Lane,
    pub epoch: u64,
    pub lsn: u64,
    /// How far the lane was durable when the record was written.
    pub durable: u64,
}

/// The start of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub position: Position,
    /// The length of the whole record.
    pub len: usize,
    entry_bytes: usize,
    payload_bytes: usize,
    entries_crc: u32,
}

impl Header {
    const MAGIC: &[u8] = b"SPINREC";
    pub const BYTES: usize = 52;

    pub fn decode(array: ArrayId, seal: Seal, bytes: &[u8]) -> Option<Self> {
        let mut fields = Reader(bytes);
        fields.expect(Self::MAGIC)?;
        seal.open(array, bytes.get(..Self::BYTES)?)?;
        let header = Self {
            position: Position {
                lane: *Lane::BOTH.get(fields.small()?)?,
                epoch: fields.u64()?,
                lsn: read_lsn(&mut fields)?,
                durable: read_lsn(&mut fields)?,
            },
            len: fields.u32()? as usize,
            entry_bytes: fields.u32()? as usize,
            payload_bytes: fields.u32()? as usize,
            entries_crc: fields.u32()?,
        };
        let fits = Self::BYTES + header.entry_bytes + header.payload_bytes <= header.len;
        (fits && header.len.is_multiple_of(SECTOR)).then_some(header)
    }
}

/// A record whose every checksum is right.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Record {
    /// Its LSNs.
    pub lsns: Range<u64>,
    /// The LSN of its payload.
    pub payload: u64,
    pub entries: Vec<Entry>,
}

impl Record {
    /// Whether its payload is anything but zeros.
    pub fn has_bytes(&self) -> bool {
        self.entries.iter().filter_map(Entry::payload).any(|(_, digest)| digest != ZERO_DIGEST)
    }

    /// `bytes` is the whole record that starts with `header`.
    pub fn decode(header: &Header, bytes: &[u8]) -> Option<Self> {
        let mut fields = Reader(bytes.get(Header::BYTES..Header::BYTES + header.entry_bytes)?);
        let payload = bytes.get(header.len - header.payload_bytes..header.len)?;
        if crc32fast::hash(fields.0) != header.entries_crc {
            return None;
        }
        let mut entries = Vec::new();
        while !fields.0.is_empty() {
            let entry = Entry::read(&mut fields)?;
            if entry.payload().is_some_and(|(part, sum)| payload.get(part).map(digest) != Some(sum)) {
                return None;
            }
            entries.push(entry);
        }
        let (lsn, end) = (header.position.lsn, header.position.lsn + header.len as u64);
        Some(Self { lsns: lsn..end, payload: end - header.payload_bytes as u64, entries })
    }
}

/// Gathers one record. The payload is borrowed until [`RecordBuilder::finish`].
pub(crate) struct RecordBuilder<'a> {
    entries: Vec<Entry>,
    encoded: Writer,
    parts: SmallVec<[&'a [u8]; 8]>,
    payload_bytes: usize,
}

impl Default for RecordBuilder<'_> {
    fn default() -> Self {
        Self::with_capacity(2)
    }
}

impl<'a> RecordBuilder<'a> {
    /// With memory for about this many entries.
    pub fn with_capacity(entries: usize) -> Self {
        let encoded = Writer(Vec::with_capacity(Header::BYTES + entries * Entry::BLOCK_ENTRY_BYTES));
        Self { entries: Vec::with_capacity(entries), encoded, parts: SmallVec::new(), payload_bytes: 0 }
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The record's length so far, without padding.
    pub fn len(&self) -> usize {
        Header::BYTES + self.encoded.0.len() + self.payload_bytes
    }

    pub fn entry(&mut self, entry: Entry) {
        entry.write(&mut self.encoded);
        self.entries.push(entry);
    }

    /// Adds `bytes` to the payload, and says where they lie in it.
    pub fn payload(&mut self, bytes: &'a [u8]) -> u32 {
        let at = self.payload_bytes;
        self.payload_bytes += bytes.len().next_multiple_of(PIECE_ALIGN);
        self.parts.push(bytes);
        at as u32
    }

    /// The record at `position`, padded to a multiple of `unit`.
    pub fn finish(self, array: ArrayId, seal: Seal, position: Position, unit: usize) -> (Record, Buffer) {
        let Position { lane, epoch, lsn, durable } = position;
        let len = self.len().next_multiple_of(unit);
        let mut out = Buffer::scratch(len);
        let (front, mut payload) = out.split_at_mut(len - self.payload_bytes);
        let (mut fields, (header, entries)) = (self.encoded, front.split_at_mut(Header::BYTES));
        fields.fill(entries);
        let (entry_bytes, entries_crc) = (fields.0.len(), crc32fast::hash(&fields.0));
        fields.0.clear();
        fields.bytes(Header::MAGIC).u8(lane as u8).u64(epoch).u64(lsn).u64(durable).u32(len as u32);
        fields.u32(entry_bytes as u32).u32(self.payload_bytes as u32).u32(entries_crc).fill(header);
        seal.close(array, header);
        for part in self.parts {
            let (slot, rest) = payload.split_at_mut(part.len().next_multiple_of(PIECE_ALIGN));
            slot[..part.len()].copy_from_slice(part);
            slot[part.len()..].fill(0);
            payload = rest;
        }
        let end = lsn + len as u64;
        (Record { lsns: lsn..end, payload: end - self.payload_bytes as u64, entries: self.entries }, out)
    }
}
