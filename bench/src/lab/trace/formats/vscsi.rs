//! The binary traces of VMware's vscsiStats, as CloudPhysics published them: little-endian records of one size,
//! with no header. A file is one virtual disk.

use std::time::Duration;

use super::binary::Records;
use super::reader::{Describe, Reader};
use super::schema::scsi_operation;
use crate::common::error::Result;
use crate::lab::bytes::Bytes;
use crate::lab::trace::event::{Dropped, Event, Stage, VolumeId};
use crate::lab::trace::record::SECTOR_BYTES;
use crate::lab::trace::time_unit::{Certainty, TimeUnit, unit_or};

/// The size of a version's records, and where they have the fields that move.
#[derive(Clone, Copy)]
struct Version {
    number: u8,
    bytes: usize,
    /// A `u16` opcode, and then a `u16` whose high byte is the version's number.
    command: usize,
    length: usize,
}

const VERSIONS: [Version; 2] = [
    Version { number: 1, bytes: 32, command: 12, length: 4 },
    Version { number: 2, bytes: 40, command: 0, length: 8 },
];
const SECTOR: usize = 16;
const TIME: usize = 24;

impl Version {
    fn fits(self, record: &[u8]) -> bool {
        record[self.command + 1] == 0 && record[self.command + 3] == self.number
    }

    fn of(head: &[u8]) -> Option<Self> {
        let fits = |version: &Self| {
            head.len() >= version.bytes && head.chunks_exact(version.bytes).all(|record| version.fits(record))
        };
        VERSIONS.into_iter().find(fits)
    }
}

pub fn recognise(head: &[u8]) -> bool {
    Version::of(head).is_some()
}

fn field(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

pub struct Vscsi {
    version: Version,
    records: Records,
    unit: (TimeUnit, Certainty),
    dropped: Dropped,
}

impl Vscsi {
    pub fn new(bytes: Bytes, unit: Option<TimeUnit>) -> Self {
        // If no version fits the file's start, the first record that does not is named.
        let head = bytes.head();
        let version =
            Version::of(head).or_else(|| Version::of(&head[..head.len().min(40)])).unwrap_or(VERSIONS[0]);
        Self {
            version,
            records: Records::new(bytes),
            unit: unit_or(unit, TimeUnit::Microsecond),
            dropped: Dropped::default(),
        }
    }
}

impl Reader for Vscsi {
    fn read(&mut self) -> Result<Option<Event>> {
        let (version, mut buffer) = (self.version, [0; 40]);
        let record = &mut buffer[..version.bytes];
        while let Some(position) = self.records.next(record)? {
            if !version.fits(record) {
                return Err(self
                    .records
                    .refuse(format_args!("no vscsi record of version {} starts here", version.number)));
            }
            let time = Duration::from_nanos(field(&record[TIME..][..8]))
                .saturating_mul(self.unit.0.nanoseconds() as u32);
            let offset = field(&record[SECTOR..][..8]).saturating_mul(SECTOR_BYTES);
            let (volume, length) = (VolumeId { major: 0, minor: 0 }, field(&record[version.length..][..4]));
            if let Some(kind) = scsi_operation(record[version.command].into())
                && let Some(event) = Event::checked(time, volume, kind, Stage::Queued, offset, length)
                    .map_err(|cause| self.records.refuse(cause))?
            {
                return Ok(Some(event.at(position)));
            }
            self.dropped.unplayable += 1;
        }
        Ok(None)
    }
}

impl Describe for Vscsi {
    fn unit(&self) -> (TimeUnit, Certainty) {
        self.unit
    }

    fn volume_name(&self, _: VolumeId) -> String {
        "0".to_owned()
    }

    fn dropped(&self) -> Dropped {
        self.dropped
    }
}
