//! What is submitted to a volume, and what comes back.

use crate::{Buffer, Error};

/// One operation on a volume. Offsets and lengths are in bytes and need no alignment.
///
/// Requests that are in flight together may take effect in any order.
#[derive(Debug)]
#[non_exhaustive]
pub enum Request {
    /// Fill the buffer from the volume.
    Read {
        /// Where to start.
        offset: u64,
        /// Its length is the length of the read.
        buffer: Buffer,
    },
    /// Write the buffer to the volume.
    Write {
        /// Where to start.
        offset: u64,
        /// The bytes.
        buffer: Buffer,
        /// Complete only once the write would survive a power cut.
        fua: bool,
    },
    /// Make every write and discard that has completed survive a power cut.
    Flush,
    /// Make a range read as zeros.
    Discard {
        /// Where to start.
        offset: u64,
        /// How many bytes.
        len: u64,
    },
    /// Copy a range to the flash cache, so that reading it wakes no disk. It stays until other reads need the room.
    Warm {
        /// Where to start.
        offset: u64,
        /// How many bytes: at most half of the cache.
        len: u64,
    },
    /// Copy a range to the flash cache, and keep it there and current, also across restarts.
    Pin {
        /// Where to start.
        offset: u64,
        /// How many bytes. At most half of the cache can be pinned.
        len: u64,
    },
    /// Let what is pinned in a range leave the cache again.
    Unpin {
        /// Where to start.
        offset: u64,
        /// How many bytes.
        len: u64,
    },
    /// A read or a write of a filesystem's metadata, which the flash cache keeps ahead of all data. Any other
    /// request is carried out as it is.
    Metadata(Box<Request>),
    /// A request with offsets on the plain disk of this number, which is 1 for `disk1`.
    Disk(u16, Box<Request>),
}

impl Request {
    /// Gives up the request for its buffer.
    pub fn into_buffer(self) -> Option<Buffer> {
        match self {
            Self::Read { buffer, .. } | Self::Write { buffer, .. } => Some(buffer),
            Self::Metadata(request) | Self::Disk(_, request) => request.into_buffer(),
            _ => None,
        }
    }
}

/// The answer to a [`Request`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Completion {
    /// What the request was submitted with.
    pub tag: u64,
    /// Whether it succeeded. After a failed read, the buffer holds nothing of meaning.
    pub result: Result<(), Error>,
    /// The buffer of a read or a write.
    pub buffer: Option<Buffer>,
    /// Whether a disk's wake made it wait a second or more.
    pub stalled: bool,
    /// Whether some of a write without FUA went past the log. Until a flush, a kill of this process may undo that.
    /// Other writes are then lost only with the devices' power.
    pub skipped_log: bool,
}

impl Completion {
    /// An answer that was not stalled.
    pub fn new(tag: u64, result: Result<(), Error>, buffer: Option<Buffer>) -> Self {
        Self { tag, result, buffer, stalled: false, skipped_log: false }
    }

    /// Gives the result of a read, and its bytes if it succeeded.
    pub(crate) fn copy_to(self, bytes: &mut [u8]) -> Result<(), Error> {
        self.result?;
        bytes.copy_from_slice(&self.buffer.expect("a read gives its buffer back"));
        Ok(())
    }
}
