//! One plain disk of an open array, as a volume of its own.

use super::{Pending, Volume};
use crate::{Buffer, PlainStatus, Request, Result};

/// A disk that keeps its own filesystem. Offsets are those of the device itself. It keeps its array open.
#[derive(Clone)]
pub struct PlainDisk {
    volume: Volume,
    number: u16,
    capacity: u64,
}

impl PlainDisk {
    pub(super) fn new(volume: Volume, status: &PlainStatus) -> Self {
        Self { volume, number: status.number, capacity: status.volume.end - status.volume.start }
    }

    /// Its size, in whole blocks of 4 KiB.
    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// `request` as one for this disk, for a [`Queue`](crate::Queue) of the array.
    pub fn request(&self, request: Request) -> Request {
        Request::Disk(self.number, request.into())
    }

    /// As [`Volume::submit`].
    pub fn submit(&self, request: Request) -> Pending {
        self.volume.submit(self.request(request))
    }

    /// As [`Volume::read_at`].
    ///
    /// # Errors
    /// The same, and if the disk has been changed outside or is leaving.
    pub fn read_at(&self, bytes: &mut [u8], offset: u64) -> Result<()> {
        self.submit(Request::Read { offset, buffer: Buffer::scratch(bytes.len()) }).wait().copy_to(bytes)
    }

    /// As [`Volume::write_at`].
    ///
    /// # Errors
    /// The same, and if the disk has been changed outside, is leaving, or is gone beyond what parity covers.
    pub fn write_at(&self, bytes: &[u8], offset: u64) -> Result<()> {
        self.submit(Request::Write { offset, buffer: bytes.into(), fua: false }).wait().result
    }

    /// As [`Volume::flush`], which covers every disk.
    ///
    /// # Errors
    /// The same.
    pub fn flush(&self) -> Result<()> {
        self.volume.flush()
    }
}
