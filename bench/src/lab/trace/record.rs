//! What a trace asks of its volumes, and the limits on that.

use std::time::Duration;

use spindown::policies::units::format_bytes;

use crate::lab::target::MAX_REQUEST_BYTES;

/// No record reaches past this, so [`MAX_VOLUMES`] volumes laid end to end still fit in a `u64`.
const MAX_VOLUME_BYTES: u64 = 1 << 50;

/// The most volumes in all traces together.
pub const MAX_VOLUMES: usize = 8192;

/// Every format that counts in sectors means this size, whatever the traced device had.
pub const SECTOR_BYTES: u64 = 512;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write,
    Flush,
    Discard,
}

impl Kind {
    /// Whether this is a read or a write, the two kinds that count as requests.
    pub fn carries_data(self) -> bool {
        matches!(self, Self::Read | Self::Write)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Record {
    /// Since the first request.
    pub time: Duration,
    /// An index into the summary's volumes.
    pub volume: usize,
    pub kind: Kind,
    /// In bytes, with no promise of alignment. Zero for a flush.
    pub offset: u64,
    /// In bytes. Zero for a flush and for nothing else.
    pub length: u64,
}

/// Holds an offset and a length to the limits. A flush has neither, whatever its trace says.
pub(super) fn checked_extent(kind: Kind, offset: u64, length: u64) -> Result<(u64, u64), String> {
    if kind == Kind::Flush {
        Ok((0, 0))
    } else if kind.carries_data() && length > MAX_REQUEST_BYTES {
        let limit = format_bytes(MAX_REQUEST_BYTES);
        Err(format!("the request's size of {} is past the limit of {limit}", format_bytes(length)))
    } else if offset.saturating_add(length) > MAX_VOLUME_BYTES {
        Err(format!("the request's offset is past the limit of {} a volume", format_bytes(MAX_VOLUME_BYTES)))
    } else {
        Ok((offset, length))
    }
}

pub(super) fn too_many_volumes() -> String {
    format!("there are more volumes than the limit of {MAX_VOLUMES}; choose some with --volume")
}
