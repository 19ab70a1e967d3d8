//! The formats that are tables. They differ only in their columns and units.

use super::format::Format;
use crate::lab::trace::record::{Kind, SECTOR_BYTES};
use crate::lab::trace::time_unit::TimeUnit;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Column {
    Time,
    Host,
    /// A device's major number. The volume is then its minor one.
    Major,
    Volume,
    Operation,
    Offset,
    Size,
    /// Has no bearing on a replay.
    Unused,
}

#[derive(Debug)]
pub struct Schema {
    pub format: Format,
    /// In their usual order, each with the names that a header may give it, in lower case without spaces.
    /// The earliest name that a header has counts, and messages use the first.
    pub columns: &'static [(Column, &'static [&'static str])],
    /// Whether a row may carry cells of its own after these.
    pub open_ended: bool,
    /// Whether the columns have no usual order. The user chooses them, and may leave out the volume.
    pub needs_header: bool,
    pub unit: TimeUnit,
    /// Whether its timestamps have a decimal point.
    pub fractional_times: bool,
    /// Whether they count from 1970.
    pub unix_times: bool,
    pub offset_unit_bytes: u64,
    pub size_unit_bytes: u64,
    pub operations: Operations,
}

/// How a table spells its operations.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Operations {
    /// As letters or words. Messages give this example.
    Words(&'static str),
    /// The same, and a blank where the request was never answered.
    WordsOrBlank,
    DiskSimFlags,
    ScsiOpcodes,
    Codes(&'static [(&'static str, Kind)]),
}

impl Operations {
    /// `Some(None)` is an operation that cannot be played.
    pub fn read(self, text: &str) -> Option<Option<Kind>> {
        let kind = match self {
            Self::WordsOrBlank if text.is_empty() => return Some(None),
            Self::Words(_) | Self::WordsOrBlank => spelt(&WORDS, text),
            Self::DiskSimFlags => {
                hexadecimal(text).map(|flags| if flags & 1 == 1 { Kind::Read } else { Kind::Write })
            }
            Self::ScsiOpcodes => scsi_operation(hexadecimal(text)?),
            Self::Codes(codes) => spelt(codes, text.strip_suffix(".0").unwrap_or(text)),
        };
        kind.map(Some)
    }

    pub fn describe(self) -> String {
        match self {
            Self::Words(example) => example.to_owned(),
            Self::WordsOrBlank => "R or W".to_owned(),
            Self::DiskSimFlags => "flags in hex, odd for a read".to_owned(),
            Self::ScsiOpcodes => "a SCSI opcode in hex, such as 28 or 2a".to_owned(),
            Self::Codes(codes) => Vec::from_iter(codes.iter().map(|code| code.0)).join(" or "),
        }
    }
}

impl Schema {
    pub fn position(&self, column: Column) -> Option<usize> {
        self.columns.iter().position(|(each, _)| *each == column)
    }

    pub fn describe(&self) -> String {
        let names = Vec::from_iter(self.columns.iter().map(|(_, names)| names[0]));
        format!("{} has {}", self.format.name(), names.join(", "))
    }

    pub fn names_volumes(&self) -> bool {
        self.position(Column::Volume).or(self.position(Column::Host)).is_some()
    }
}

/// Of two that fit a file equally well, the first is the one that is harder to fit by chance.
pub const TABLES: [&Schema; 9] =
    [&MSR, &FIU, &SYSTOR, &SPC, &ALIBABA, &CLOUDPHYSICS, &TENCENT, &DISKSIM, &WPA];

const TIME: (Column, &[&str]) = (Column::Time, &["time", "timestamp", "arrivaltime", "arrival", "seconds"]);
const OPERATION: (Column, &[&str]) =
    (Column::Operation, &["operation", "op", "opcode", "type", "iotype", "rw"]);
const SECTOR: (Column, &[&str]) = (Column::Offset, &["sector", "lba", "lbn", "blkno", "block"]);
const OFFSET: (Column, &[&str]) = (Column::Offset, &["offset"]);
const BYTES: (Column, &[&str]) = (Column::Size, &["size", "bytes", "length", "len"]);

pub const MSR: Schema = Schema {
    format: Format::Msr,
    columns: &[
        TIME,
        (Column::Host, &["host", "hostname"]),
        (Column::Volume, &["disk", "disknumber"]),
        OPERATION,
        OFFSET,
        BYTES,
        (Column::Unused, &["latency"]),
    ],
    open_ended: false,
    needs_header: false,
    unit: TimeUnit::Tick,
    fractional_times: false,
    unix_times: false,
    offset_unit_bytes: 1,
    size_unit_bytes: 1,
    operations: Operations::Words("Read or Write"),
};

pub const SPC: Schema = Schema {
    format: Format::Spc,
    columns: &[(Column::Volume, &["volume", "asu"]), SECTOR, BYTES, OPERATION, TIME],
    open_ended: true,
    unit: TimeUnit::Second,
    fractional_times: true,
    offset_unit_bytes: SECTOR_BYTES,
    operations: Operations::Words("R or W"),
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
    operations: Operations::DiskSimFlags,
    ..SPC
};

pub const CLOUDPHYSICS: Schema = Schema {
    format: Format::CloudPhysics,
    columns: &[(Column::Unused, &["version"]), TIME, OPERATION, BYTES, SECTOR],
    unit: TimeUnit::Microsecond,
    offset_unit_bytes: SECTOR_BYTES,
    operations: Operations::ScsiOpcodes,
    ..MSR
};

pub const TENCENT: Schema = Schema {
    format: Format::Tencent,
    columns: &[TIME, OFFSET, (Column::Size, &["size"]), OPERATION, (Column::Volume, &["volume", "volumeid"])],
    unit: TimeUnit::Second,
    unix_times: true,
    offset_unit_bytes: SECTOR_BYTES,
    size_unit_bytes: SECTOR_BYTES,
    operations: Operations::Codes(&[("0", Kind::Read), ("1", Kind::Write)]),
    ..MSR
};

pub const ALIBABA: Schema = Schema {
    format: Format::Alibaba,
    columns: &[(Column::Volume, &["device", "deviceid"]), OPERATION, OFFSET, BYTES, TIME],
    unit: TimeUnit::Microsecond,
    unix_times: true,
    operations: SPC.operations,
    ..MSR
};

pub const SYSTOR: Schema = Schema {
    format: Format::Systor,
    columns: &[TIME, (Column::Unused, &["response"]), OPERATION, (Column::Volume, &["lun"]), OFFSET, BYTES],
    unit: TimeUnit::Second,
    fractional_times: true,
    unix_times: true,
    operations: Operations::WordsOrBlank,
    ..MSR
};

pub const FIU: Schema = Schema {
    format: Format::Fiu,
    columns: &[
        TIME,
        (Column::Unused, &["pid"]),
        (Column::Unused, &["process"]),
        SECTOR,
        (Column::Size, &["size", "sectors"]),
        OPERATION,
        (Column::Major, &["major"]),
        (Column::Volume, &["minor"]),
    ],
    unit: TimeUnit::Nanosecond,
    fractional_times: false,
    size_unit_bytes: SECTOR_BYTES,
    ..SPC
};

pub const WPA: Schema = Schema {
    format: Format::Wpa,
    columns: &[
        (Column::Operation, &["iotype"]),
        (Column::Time, &["inittime", "completetime"]),
        (Column::Size, &["size"]),
        (Column::Offset, &["minoffset"]),
        (Column::Volume, &["disk"]),
    ],
    needs_header: true,
    offset_unit_bytes: 1,
    operations: Operations::Words(
        "Read, Write or Flush; export the table with no column left of the gold bar",
    ),
    ..SPC
};

const WORDS: [(&str, Kind); 7] = [
    ("r", Kind::Read),
    ("w", Kind::Write),
    ("read", Kind::Read),
    ("write", Kind::Write),
    ("flush", Kind::Flush),
    ("discard", Kind::Discard),
    ("trim", Kind::Discard),
];

fn spelt(codes: &[(&str, Kind)], text: &str) -> Option<Kind> {
    codes.iter().find(|code| code.0.eq_ignore_ascii_case(text)).map(|code| code.1)
}

fn hexadecimal(text: &str) -> Option<u32> {
    let text = text.strip_suffix(".0").unwrap_or(text);
    u32::from_str_radix(text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(text), 16).ok()
}

pub fn scsi_operation(opcode: u32) -> Option<Kind> {
    match opcode {
        0x08 | 0x28 | 0x88 | 0xa8 => Some(Kind::Read),
        0x0a | 0x2a | 0x8a | 0xaa | 0x2e | 0x8e | 0xae => Some(Kind::Write),
        0x35 | 0x91 => Some(Kind::Flush),
        0x42 => Some(Kind::Discard),
        _ => None,
    }
}
