//! The bytes on a member, and nothing about when they are written. `docs/format.md` is the reference.
//!
//! Every decoder takes any bytes at all and answers `None` for those it does not accept.

mod checksum;
mod codec;
mod header;
mod intent;
mod losses;
mod note;
mod places;
mod record;
mod seal;
mod shape;
mod superblock;
#[cfg(test)]
mod tests;

use std::fmt;
use std::str::FromStr;

pub(crate) use checksum::{LOST_DIGEST, ROWS_PER_PAGE, Salt, ZERO_DIGEST, digest, sum_term};
pub(crate) use codec::{Reader, Writer};
pub(crate) use header::{Memory, Stamp, ZoneMap, blank_header, new_annexes, new_header};
pub(crate) use intent::{Incoming, Intent, Origin, Prints, prints};
pub(crate) use losses::{Losses, filler, is_filler};
pub(crate) use note::{Note, PageSum, TABLE_PARTS};
pub(crate) use places::{
    FLASH_LINE_BLOCKS, HEADER_BYTES, LABEL_BYTES, NOTE_OFFSETS, NVRAM_HEADER_BYTES, Places, STAMP_OFFSET,
    SUMS_IN_HEADER, SUPERBLOCK_BYTES, SUPERBLOCK_OFFSETS, ZONE_MAP_BYTES, ZONE_MAP_OFFSETS,
};
pub(crate) use record::{
    Content, Entry, GearState, Header, Label, Lane, Lanes, PIECE_ALIGN, Position, Record, RecordBuilder,
};
pub(crate) use seal::Seal;
pub(crate) use superblock::{
    Absence, DeviceLabel, Exposure, Found, MemberRecord, MemberState, PlainRecord, Superblock, VERSION,
};

/// The size of a block, for indexing.
pub(crate) const BLOCK: usize = spindown_policies::BLOCK_BYTES as usize;

/// What a power cut never tears.
pub(crate) const SECTOR: usize = 512;

/// The identity that an array is given at random when it is created. It is written as 32 hexadecimal digits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ArrayId(pub(crate) u128);

impl fmt::Display for ArrayId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl FromStr for ArrayId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let digits = text.replace('-', "");
        match u128::from_str_radix(&digits, 16) {
            Ok(number) if digits.len() == 32 && !digits.starts_with('+') => Ok(Self(number)),
            _ => Err(format!("`{text}` is not an identity, which has 32 hexadecimal digits")),
        }
    }
}

impl serde::Serialize for ArrayId {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(self)
    }
}
