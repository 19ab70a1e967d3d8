//! The parts of a member's header besides the superblocks: the stamp and the map of zones.

use spindown_policies::{DiskId, MEMORY_BYTES, Role};

use super::{
    ArrayId, HEADER_BYTES, Lanes, NVRAM_HEADER_BYTES, Reader, SECTOR, SUPERBLOCK_OFFSETS, Superblock, Writer,
    ZONE_MAP_BYTES, ZONE_MAP_OFFSETS,
};
use crate::Buffer;

/// What a disk remembers between superblocks. It is one sector, written only while the disk is awake.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stamp {
    /// How far each lane of the log was durable. A log that ends sooner is older than this disk.
    pub durable: Lanes<u64>,
    /// Hours since 1970, each with the spin-ups and the head unloads in it.
    pub wear: Vec<(u32, u32, u32)>,
    /// All its spin-ups. A stamp that ends before this field has zeros there.
    pub spin_ups: u64,
}

impl Stamp {
    const MAGIC: &[u8] = b"SPINSTMP";
    const MOST_HOURS: usize = 32;

    pub fn encode(&self, array: ArrayId, out: &mut [u8]) {
        let wear = &self.wear[self.wear.len().saturating_sub(Self::MOST_HOURS)..];
        let mut fields = Writer::default();
        fields.bytes(Self::MAGIC).u64(self.durable.data).u64(self.durable.journal).small(wear.len());
        for &(hour, spin_ups, unloads) in wear {
            fields.u32(hour).u32(spin_ups).u32(unloads);
        }
        fields.u64(self.spin_ups);
        fields.fill(out);
        array.seal(&mut out[..SECTOR]);
    }

    pub fn decode(array: ArrayId, bytes: &[u8]) -> Option<Self> {
        let mut fields = Reader(array.unseal(bytes.get(..SECTOR)?)?);
        fields.expect(Self::MAGIC)?;
        let (durable, hours) = (Lanes::read(&mut fields)?, fields.small()?);
        Some(Self {
            durable,
            wear: fields.list(hours, |hour| Some((hour.u32()?, hour.u32()?, hour.u32()?)))?,
            spin_ups: fields.u64()?,
        })
    }
}

/// What a policy has learned. It fills the rest of the stamp's block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Memory {
    /// Since 1970.
    pub millis: u64,
    /// The CRC of the policy's name.
    pub policy: u32,
    pub bytes: Vec<u8>,
}

impl Memory {
    const MAGIC: &[u8] = b"SPINMIND";

    pub fn encode(&self, array: ArrayId, block: &mut [u8]) {
        let bytes = &self.bytes[..self.bytes.len().min(MEMORY_BYTES)];
        let mut fields = Writer::default();
        fields.bytes(Self::MAGIC).u64(self.millis).u32(self.policy).u16(bytes.len() as u16).bytes(bytes);
        fields.fill(&mut block[SECTOR..]);
        array.seal(&mut block[SECTOR..]);
    }

    pub fn decode(array: ArrayId, block: &[u8]) -> Option<Self> {
        let mut fields = Reader(array.unseal(block.get(SECTOR..)?)?);
        fields.expect(Self::MAGIC)?;
        let (millis, policy, len) = (fields.u64()?, fields.u32()?, fields.u16()?);
        Some(Self { millis, policy, bytes: fields.0.get(..len.into())?.to_vec() })
    }
}

/// The zones of a disk whose checksum pages have been written. The others read as zeros.
///
/// A bit that is set for a zone of zeros does no harm, and each sector has its own CRC. So the union of two copies is
/// right whatever a power cut did to them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ZoneMap(Vec<u8>);

impl ZoneMap {
    const BITMAP_BYTES: usize = SECTOR - 8;
    const SECTORS: usize = ZONE_MAP_BYTES / SECTOR;
    pub const MOST_ZONES: u64 = (Self::SECTORS * Self::BITMAP_BYTES * 8) as u64;

    pub fn new(all: bool) -> Self {
        Self(vec![if all { u8::MAX } else { 0 }; Self::SECTORS * Self::BITMAP_BYTES])
    }

    pub fn contains(&self, zone: u64) -> bool {
        self.0[zone as usize / 8] >> (zone % 8) & 1 == 1
    }

    pub fn insert(&mut self, zone: u64) {
        self.0[zone as usize / 8] |= 1 << (zone % 8);
    }

    pub fn remove(&mut self, zone: u64) {
        self.0[zone as usize / 8] &= !(1 << (zone % 8));
    }

    /// Where the bit of `zone` lies in an encoded copy.
    pub fn offset_of(zone: u64) -> usize {
        zone as usize / 8 / Self::BITMAP_BYTES * SECTOR
    }

    fn tag(id: u16, sector: usize) -> [u8; 4] {
        [b'Z', b'M', id as u8, sector as u8]
    }

    /// Fills `out` with the part of an encoded copy that starts at `offset`.
    pub fn encode(&self, array: ArrayId, id: u16, offset: usize, out: &mut [u8]) {
        for (number, sector) in (offset / SECTOR..).zip(out.chunks_exact_mut(SECTOR)) {
            sector[..4].copy_from_slice(&Self::tag(id, number));
            sector[4..SECTOR - 4]
                .copy_from_slice(&self.0[number * Self::BITMAP_BYTES..][..Self::BITMAP_BYTES]);
            array.seal(sector);
        }
    }

    /// Where neither copy can be read, the zones count as written: their checksums then decide, and no
    /// data is taken for zeros.
    pub fn decode(array: ArrayId, id: u16, copies: [&[u8]; 2]) -> Self {
        let mut map = Self::new(false);
        for (number, bits) in map.0.chunks_exact_mut(Self::BITMAP_BYTES).enumerate() {
            let sound = copies.map(|copy| {
                array
                    .unseal(copy.get(number * SECTOR..(number + 1) * SECTOR)?)?
                    .strip_prefix(&Self::tag(id, number))
            });
            if sound == [None, None] {
                bits.fill(u8::MAX);
            }
            for copy in sound.into_iter().flatten() {
                bits.iter_mut().zip(copy).for_each(|(bits, more)| *bits |= more);
            }
        }
        map
    }
}

/// The header of a new member, without its superblocks.
pub(crate) fn blank_header(array: ArrayId, id: u16, role: Role, zones: &ZoneMap) -> Buffer {
    let mut header =
        Buffer::new(if role == Role::Nvram { NVRAM_HEADER_BYTES } else { HEADER_BYTES } as usize);
    if role == Role::Data {
        for offset in ZONE_MAP_OFFSETS {
            zones.encode(array, id, 0, &mut header[offset as usize..][..ZONE_MAP_BYTES]);
        }
    }
    header
}

/// What each flash device of a new array holds of the annexes: the headers, and tables of zeros. Each has its offset.
pub(crate) fn new_annexes(superblock: &Superblock) -> impl Iterator<Item = (u64, Buffer)> {
    superblock.shape.disks.iter().zip(&superblock.shape.ids).filter_map(|(disk, &id)| {
        let mut annex = Buffer::new(disk.annex.map(|_| disk.zones_offset as usize)?);
        let header = blank_header(superblock.array, id, Role::Data, &ZoneMap::new(false));
        annex[..header.len()].copy_from_slice(&header);
        Some((disk.annex?, annex))
    })
}

/// The header of a member of a new array.
pub(crate) fn new_header(superblock: &Superblock, disk: DiskId, role: Role, zones: &ZoneMap) -> Buffer {
    let (mut header, copy) = (
        blank_header(superblock.array, superblock.shape.ids[disk.index()], role, zones),
        superblock.encode(disk),
    );
    for offset in SUPERBLOCK_OFFSETS {
        header[offset as usize..][..copy.len()].copy_from_slice(&copy);
    }
    header
}
