//! The note that a disk gets before its checksum pages change: what their sums are about to be.

use super::{ArrayId, BLOCK, ROWS_PER_PAGE, Reader, SECTOR, Writer};
use crate::Buffer;

pub(crate) const SECTORS_PER_PAGE: usize = BLOCK / SECTOR;

/// The table is checked in this many parts, so that a damaged one is soon made again.
pub(crate) const TABLE_PARTS: usize = 64;

/// The sum of one page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PageSum {
    pub page: u32,
    pub sum: u32,
    /// What each sector adds to the sum by changing. A power cut may leave any of them as they were.
    pub steps: [u32; SECTORS_PER_PAGE],
}

impl PageSum {
    pub const LEAST_BYTES: usize = 9;
    pub const MOST_BYTES: usize = Self::LEAST_BYTES + 4 * SECTORS_PER_PAGE;

    /// The sector of its page that has the entry of `row`.
    pub fn sector_of(row: u64) -> usize {
        (row % ROWS_PER_PAGE) as usize * 4 / SECTOR
    }

    /// The part of the table that has this page, and what the page adds to that part's total.
    pub fn share(page: u32, sum: u32) -> (usize, u32) {
        let mixed =
            u64::from(sum).wrapping_mul((2 * u64::from(page) + 1).wrapping_mul(0xD6E8_FEB8_6659_FD93));
        (page as usize / (BLOCK / 4) % TABLE_PARTS, (mixed >> 32) as u32)
    }

    pub fn is_changing(&self) -> bool {
        self.steps != [0; SECTORS_PER_PAGE]
    }

    /// The sum without the steps of the sectors whose bits are set.
    pub fn without(&self, sectors: u8) -> u32 {
        let missed = self.steps.iter().enumerate().filter(|(sector, _)| sectors >> sector & 1 == 1);
        missed.fold(self.sum, |sum, (_, step)| sum.wrapping_sub(*step))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Note {
    /// Counts a member's notes.
    pub serial: u32,
    /// For each part of the table, with `sums` in their places.
    pub totals: [u32; TABLE_PARTS],
    /// These override the table.
    pub sums: Vec<PageSum>,
}

impl Note {
    const MAGIC: &[u8] = b"SPINNOTE";
    /// What is left of a block for `sums`.
    pub const ROOM: usize = BLOCK - 20 - 4 * TABLE_PARTS;

    /// Two copies, of a block each.
    pub fn encode(&self, array: ArrayId, id: u16) -> Buffer {
        let mut fields = Writer::default();
        fields.bytes(Self::MAGIC).u16(id).u32(self.serial).u16(self.sums.len() as u16);
        for total in self.totals {
            fields.u32(total);
        }
        for PageSum { page, sum, steps } in &self.sums {
            let sectors = steps.iter().rev().fold(0, |bits, &step| bits << 1 | u8::from(step != 0));
            fields.u32(*page).u32(*sum).u8(sectors);
            for &step in steps.iter().filter(|&&step| step != 0) {
                fields.u32(step);
            }
        }
        let mut out = Buffer::scratch(2 * BLOCK);
        fields.fill(&mut out[..BLOCK - 4]);
        array.seal(&mut out[..BLOCK]);
        out.copy_within(..BLOCK, BLOCK);
        out
    }

    pub fn decode(array: ArrayId, id: u16, bytes: &[u8]) -> Option<Self> {
        let mut fields = Reader(array.unseal(bytes.get(..BLOCK)?)?);
        fields.expect(Self::MAGIC)?;
        fields.expect(&id.to_le_bytes())?;
        let (serial, count) = (fields.u32().filter(|&serial| serial < u32::MAX)?, fields.u16()?);
        let totals = fields.list(TABLE_PARTS, Reader::u32)?.try_into().ok()?;
        let sums = fields.list(count.into(), |fields| {
            let (mut each, sectors) =
                (PageSum { page: fields.u32()?, sum: fields.u32()?, ..PageSum::default() }, fields.u8()?);
            for sector in (0..SECTORS_PER_PAGE).filter(|sector| sectors >> sector & 1 == 1) {
                each.steps[sector] = fields.u32()?;
            }
            Some(each)
        })?;
        Some(Self { serial, totals, sums })
    }
}
