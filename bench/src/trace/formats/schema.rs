//! The four formats that are tables. They differ only in their columns and units.

use super::Format;
use crate::trace::Kind;
use crate::trace::clock::TimeUnit;
use crate::trace::record::SECTOR_BYTES;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Column {
    Time,
    Host,
    Volume,
    Operation,
    Offset,
    Size,
    /// Has no bearing on a replay.
    Unused,
}

pub struct Schema {
    pub format: Format,
    /// In their usual order, each with the names that a header may give it, in lower case without spaces.
    /// Messages use the first name.
    pub columns: &'static [(Column, &'static [&'static str])],
    /// Whether a row may carry cells of its own after these.
    pub open_ended: bool,
    pub unit: TimeUnit,
    /// Whether its timestamps have a decimal point.
    pub fractional_times: bool,
    pub offset_unit_bytes: u64,
    pub size_unit_bytes: u64,
    pub operation: fn(&str) -> Option<Kind>,
    /// What `operation` takes, for messages.
    pub operations: &'static str,
}

const TIME: (Column, &[&str]) = (Column::Time, &["time", "timestamp", "arrivaltime", "arrival", "seconds"]);
const OPERATION: (Column, &[&str]) = (Column::Operation, &["operation", "op", "opcode", "type", "rw"]);
const SECTOR: (Column, &[&str]) = (Column::Offset, &["sector", "lba", "lbn", "blkno", "block"]);
const BYTES: (Column, &[&str]) = (Column::Size, &["size", "bytes", "length", "len"]);

pub const MSR: Schema = Schema {
    format: Format::Msr,
    columns: &[
        TIME,
        (Column::Host, &["host", "hostname"]),
        (Column::Volume, &["disk", "disknumber"]),
        OPERATION,
        (Column::Offset, &["offset"]),
        BYTES,
        (Column::Unused, &["latency"]),
    ],
    open_ended: false,
    unit: TimeUnit::Tick,
    fractional_times: false,
    offset_unit_bytes: 1,
    size_unit_bytes: 1,
    operation: read_or_write,
    operations: "Read or Write",
};

pub const SPC: Schema = Schema {
    format: Format::Spc,
    columns: &[(Column::Volume, &["volume", "asu"]), SECTOR, BYTES, OPERATION, TIME],
    open_ended: true,
    unit: TimeUnit::Second,
    fractional_times: true,
    offset_unit_bytes: SECTOR_BYTES,
    operations: "R or W",
    ..MSR
};

pub const DISKSIM: Schema = Schema {
    format: Format::DiskSim,
    columns: &[
        TIME,
        (Column::Volume, &["device", "devno", "dev"]),
        SECTOR,
        (Column::Size, &["size", "sectors", "bcount", "blocks"]),
        (Column::Operation, &["flags"]),
    ],
    open_ended: false,
    unit: TimeUnit::Millisecond,
    size_unit_bytes: SECTOR_BYTES,
    operation: disksim_flags,
    operations: "flags in hex, odd for a read",
    ..SPC
};

pub const CLOUDPHYSICS: Schema = Schema {
    format: Format::CloudPhysics,
    columns: &[(Column::Unused, &["version"]), TIME, OPERATION, BYTES, SECTOR],
    unit: TimeUnit::Microsecond,
    offset_unit_bytes: SECTOR_BYTES,
    operation: scsi_opcode,
    operations: "a SCSI opcode in hex, such as 28 or 2a",
    ..MSR
};

fn read_or_write(text: &str) -> Option<Kind> {
    let (read, write) = (["r", "read"], ["w", "write"]);
    let is = |names: &[&str]| names.iter().any(|name| name.eq_ignore_ascii_case(text));
    [
        (&read[..], Kind::Read),
        (&write, Kind::Write),
        (&["flush"], Kind::Flush),
        (&["discard", "trim"], Kind::Discard),
    ]
    .into_iter()
    .find_map(|(names, kind)| is(names).then_some(kind))
}

fn hexadecimal(text: &str) -> Option<u32> {
    let text = text.strip_suffix(".0").unwrap_or(text);
    u32::from_str_radix(text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(text), 16).ok()
}

fn disksim_flags(text: &str) -> Option<Kind> {
    hexadecimal(text).map(|flags| if flags & 1 == 1 { Kind::Read } else { Kind::Write })
}

fn scsi_opcode(text: &str) -> Option<Kind> {
    match hexadecimal(text)? {
        0x08 | 0x28 | 0x88 | 0xa8 => Some(Kind::Read),
        0x0a | 0x2a | 0x8a | 0xaa | 0x2e | 0x8e | 0xae => Some(Kind::Write),
        0x35 | 0x91 => Some(Kind::Flush),
        0x42 => Some(Kind::Discard),
        _ => None,
    }
}
