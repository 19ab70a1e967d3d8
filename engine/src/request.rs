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
}

impl Request {
    /// Gives up the request for its buffer.
    pub fn into_buffer(self) -> Option<Buffer> {
        match self {
            Self::Read { buffer, .. } | Self::Write { buffer, .. } => Some(buffer),
            Self::Flush | Self::Discard { .. } => None,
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
}

impl Completion {
    /// An answer that was not stalled.
    pub fn new(tag: u64, result: Result<(), Error>, buffer: Option<Buffer>) -> Self {
        Self { tag, result, buffer, stalled: false }
    }

    /// Gives the result of a read, and its bytes if it succeeded.
    pub(crate) fn copy_to(self, bytes: &mut [u8]) -> Result<(), Error> {
        self.result?;
        bytes.copy_from_slice(&self.buffer.expect("a read gives its buffer back"));
        Ok(())
    }
}
