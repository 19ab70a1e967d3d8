//! What the journal says before blocks are overwritten in place, so that a crash meanwhile can be made good.

use spindown_policies::{BLOCK_BYTES, BlockId};
use twox_hash::XxHash3_64;

use super::note::SECTORS_PER_PAGE;
use super::record::{read_band, read_lsn, write_band};
use super::{Reader, SECTOR, Writer};
use crate::layout::Band;

/// Tells each sector of a block from any other version of it. A CRC would not do: two sectors that end in their own
/// CRCs, as many formats' do, have the same one.
pub(crate) type Prints = [u32; SECTORS_PER_PAGE];

pub(crate) fn prints(block: &[u8]) -> Prints {
    std::array::from_fn(|sector| XxHash3_64::oneshot(&block[sector * SECTOR..][..SECTOR]) as u32)
}

/// Where a block's next version is durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    /// At its home, where a digest of zeros still hides it. Or it is zeros.
    Home,
    /// At this LSN of the data lane.
    Data(u64),
    /// At this offset of its own disk, in a slot that the log has lent.
    Spare(u64),
    /// Nowhere. It is parity, and follows from the rest of its stripe.
    Parity(Prints),
}

/// A block's next version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Incoming {
    pub block: BlockId,
    pub digest: u32,
    pub origin: Origin,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Intent {
    /// Whole stripes, none of which has an image.
    pub stripes: Vec<Band>,
    /// The blocks that change, in order. With none, all blocks of the stripes become zeros.
    pub blocks: Vec<Incoming>,
}

/// In the first byte of an incoming block: it is the row after the last, or lies a block after it.
const NEXT_ROW: u8 = 1 << 6;
const NEXT_PLACE: u8 = 1 << 7;

impl Intent {
    /// No band takes more, nor a block: here, or in the record that ends the intent.
    pub const ITEM_BYTES: usize = 48;

    pub(super) fn write<'a>(&self, out: &'a mut Writer) -> &'a mut Writer {
        self.stripes
            .iter()
            .fold(out.u32(self.stripes.len() as u32), write_band)
            .u32(self.blocks.len() as u32);
        let (mut next_block, mut next_place) = (None, None);
        for Incoming { block, digest, origin } in &self.blocks {
            let (kind, place) = match *origin {
                Origin::Home => (0, None),
                Origin::Data(lsn) => (1, Some(lsn)),
                Origin::Spare(offset) => (2, Some(offset)),
                Origin::Parity(_) => (3, None),
            };
            let (has_block, place_said) =
                (next_block != Some(block.bits()), place.filter(|_| place != next_place));
            let implied =
                (!has_block).then_some(NEXT_ROW).into_iter().chain(place_said.xor(place).map(|_| NEXT_PLACE));
            out.u8(implied.fold(kind, |byte, bit| byte | bit)).u32(*digest);
            if has_block {
                out.block(*block);
            }
            if let Some(place) = place_said {
                out.u64(place);
            }
            if let Origin::Parity(prints) = origin {
                prints.iter().fold(&mut *out, |out, &print| out.u32(print));
            }
            (next_block, next_place) = (Some(block.bits() + 1), place.map(|place| place + BLOCK_BYTES));
        }
        out
    }

    pub(super) fn read(fields: &mut Reader<'_>) -> Option<Self> {
        let stripes = fields.u32().and_then(|count| fields.list(count as usize, read_band))?;
        let (count, mut last) = (fields.u32()?, None::<Incoming>);
        let blocks = fields.list(count as usize, |fields| {
            let (byte, digest) = (fields.u8()?, fields.u32()?);
            let block = match byte & NEXT_ROW {
                0 => fields.block()?,
                _ => BlockId::new(last?.block.disk(), last?.block.row() + 1),
            };
            let mut place = || match last.map(|last| last.origin) {
                _ if byte & NEXT_PLACE == 0 => read_lsn(fields),
                Some(Origin::Data(place) | Origin::Spare(place)) => Some(place + BLOCK_BYTES),
                _ => None,
            };
            let origin = match byte & !(NEXT_ROW | NEXT_PLACE) {
                0 => Origin::Home,
                1 => Origin::Data(place()?),
                2 => Origin::Spare(place()?),
                3 => Origin::Parity(fields.list(SECTORS_PER_PAGE, Reader::u32)?.try_into().ok()?),
                _ => return None,
            };
            let is_in_order = last.is_none_or(|last| last.block < block);
            last = Some(Incoming { block, digest, origin }).filter(|_| is_in_order);
            last
        })?;
        Some(Self { stripes, blocks })
    }

    pub fn get(&self, block: BlockId) -> Option<&Incoming> {
        Some(&self.blocks[self.blocks.binary_search_by_key(&block, |incoming| incoming.block).ok()?])
    }

    /// The LSNs at which it needs the data lane.
    pub fn lsns(&self) -> impl Iterator<Item = u64> {
        self.blocks
            .iter()
            .filter_map(|each| if let Origin::Data(lsn) = each.origin { Some(lsn) } else { None })
    }
}

#[cfg(test)]
mod tests {
    use spindown_policies::{DiskId, DiskSet};

    use super::*;

    #[test]
    fn an_intent_reads_back_and_stays_within_its_bound() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let (mut row, mut place) = (0, 0);
            let incoming = |_| {
                (row, place) = (row + random.u64(1..3), place + BLOCK_BYTES * random.u64(1..3));
                let parity = Origin::Parity([0; 8].map(|_| random.u32(..)));
                let origin =
                    [Origin::Home, Origin::Data(place), Origin::Spare(place), parity][random.usize(..4)];
                Incoming {
                    block: BlockId::new(DiskId::new(row as usize / 20), row),
                    digest: random.u32(..),
                    origin,
                }
            };
            let stripes = vec![Band { disks: DiskSet::from_bits(7), rows: 1..99 }];
            let (intent, mut out) =
                (Intent { stripes, blocks: (0..40).map(incoming).collect() }, Writer::default());
            assert!(intent.write(&mut out).0.len() <= 41 * Intent::ITEM_BYTES);
            assert_eq!(Intent::read(&mut Reader(&out.0)), Some(intent));
        }
    }
}
