//! blktrace's binary files: the kernel's `struct blk_io_trace`, in the byte order of the traced machine,
//! each followed by a payload that it gives the length of.

use std::time::Duration;

use super::binary::Records;
use super::reader::{Describe, Reader};
use crate::common::error::Result;
use crate::lab::bytes::Bytes;
use crate::lab::trace::event::{Event, Parsed, Stage, VolumeId};
use crate::lab::trace::record::{Kind, SECTOR_BYTES};
use crate::lab::trace::time_unit::{Certainty, TimeUnit, unit_or};

const HEADER_BYTES: usize = 48;

/// The upper three bytes of a record's first field. The lowest is the version.
const MAGIC: u64 = 0x65_61_74;
const VERSION: u64 = 7;

/// Categories, in the upper half of the action.
const WRITE: u64 = 1 << 1;
const FLUSH: u64 = 1 << 2;
const PASS_THROUGH: u64 = 1 << 9;
const NOTIFY: u64 = 1 << 10;
const DISCARD: u64 = 1 << 13;

const MINOR_BITS: u32 = 20;

/// Whether a file that starts with `head` is one of blktrace's.
pub fn recognise(head: &[u8]) -> bool {
    // The magic number spells `eat` or `tae`, so text is told apart by the version.
    matches!(head, [0..=8, b't', b'a', b'e', ..] | [b'e', b'a', b't', 0..=8, ..])
}

struct Header([u8; HEADER_BYTES]);

impl Header {
    fn field<const BYTES: usize>(&self, start: usize) -> u64 {
        let bytes = self.0[start..start + BYTES].iter();
        let append = |value: u64, byte: &u8| value << 8 | u64::from(*byte);
        if self.0[0] == b'e' { bytes.fold(0, append) } else { bytes.rev().fold(0, append) }
    }

    fn payload_bytes(&self) -> std::result::Result<u64, String> {
        match self.field::<4>(0) {
            magic if magic >> 8 != MAGIC => Err("no blktrace record starts here".to_owned()),
            magic if magic & 0xff != VERSION => Err(format!(
                "the record is of version {}, not {VERSION}; convert the capture to text with blkparse",
                magic & 0xff
            )),
            _ => Ok(self.field::<2>(46)),
        }
    }

    fn event(&self, unit: TimeUnit) -> Parsed {
        let (length, action) = (self.field::<4>(24), self.field::<4>(28));
        let is = |category: u64| (action >> 16) & category != 0;
        // The action's second byte only marks a record that names its cgroup.
        let stage = match action & 0xff {
            _ if is(NOTIFY | PASS_THROUGH) => return Ok(None),
            1 => Stage::Queued,
            6 => Stage::Requeued,
            7 => Stage::Issued,
            8 => Stage::Completed,
            12 => Stage::Inserted,
            _ => return Ok(None),
        };
        let kind = match length {
            0 if is(FLUSH) => Kind::Flush,
            _ if is(DISCARD) => Kind::Discard,
            _ if is(WRITE) => Kind::Write,
            _ => Kind::Read,
        };
        let time = Duration::from_nanos(self.field::<8>(8)).saturating_mul(unit.nanoseconds() as u32);
        let device = self.field::<4>(36) as u32;
        let volume = VolumeId { major: device >> MINOR_BITS, minor: device % (1 << MINOR_BITS) };
        Event::checked(time, volume, kind, stage, self.field::<8>(16).saturating_mul(SECTOR_BYTES), length)
    }
}

pub struct Blktrace {
    records: Records,
    unit: (TimeUnit, Certainty),
}

impl Blktrace {
    pub fn new(bytes: Bytes, unit: Option<TimeUnit>) -> Self {
        Self { records: Records::new(bytes), unit: unit_or(unit, TimeUnit::Nanosecond) }
    }
}

impl Reader for Blktrace {
    fn read(&mut self) -> Result<Option<Event>> {
        let (records, mut header) = (&mut self.records, Header([0; HEADER_BYTES]));
        while let Some(position) = records.next(&mut header.0)? {
            records.skip(header.payload_bytes().map_err(|cause| records.refuse(cause))?)?;
            if let Some(event) = header.event(self.unit.0).map_err(|cause| records.refuse(cause))? {
                return Ok(Some(event.at(position)));
            }
        }
        Ok(None)
    }
}

impl Describe for Blktrace {
    fn unit(&self) -> (TimeUnit, Certainty) {
        self.unit
    }
}
