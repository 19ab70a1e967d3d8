//! What the core asks a driver to do with a device.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;
use spindown_policies::{DiskId, Mode, ModeId};

use super::pieces;
use crate::Buffer;
use crate::format::{BLOCK, digest};

/// Part of a buffer that several operations may share.
#[derive(Clone, Debug)]
pub struct Slice {
    pub buffer: Arc<Buffer>,
    pub range: Range<usize>,
}

impl Slice {
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.range.clone()]
    }

    /// These bytes of it.
    pub fn part(&self, part: Range<usize>) -> Self {
        Self {
            buffer: self.buffer.clone(),
            range: self.range.start + part.start..self.range.start + part.end,
        }
    }

    /// Its blocks, the first of which is for `row`, in runs that do not cross a multiple of `rows`.
    pub fn runs(&self, row: u64, rows: u64) -> impl Iterator<Item = (u64, Self)> {
        let at = move |other: u64| (other - row) as usize * BLOCK;
        pieces(row..row + (self.range.len() / BLOCK) as u64, rows)
            .map(move |run| (run.start, self.part(at(run.start)..at(run.end))))
    }
}

impl From<Buffer> for Slice {
    fn from(buffer: Buffer) -> Self {
        Self { range: 0..buffer.len(), buffer: Arc::new(buffer) }
    }
}

pub type Slices = SmallVec<[Slice; 1]>;
pub type Buffers = SmallVec<[Buffer; 1]>;

#[derive(Debug)]
pub enum Action {
    /// The parts of a transfer lie one after another on the device.
    Read {
        offset: u64,
        parts: Buffers,
    },
    Write {
        offset: u64,
        parts: Slices,
        fua: bool,
    },
    Flush,
    /// Go to a mode, from full speed or from a shallower mode.
    Enter {
        from: Option<ModeId>,
        to: ModeId,
    },
    /// Come back to full speed. Without a mode, the disk is thought to be there already.
    Wake {
        from: Option<ModeId>,
    },
    /// Find out, without waking it, whether a disk that was put in `mode` is back at full speed.
    Poll {
        mode: ModeId,
        spinning: bool,
    },
}

impl Action {
    /// A read into memory of its own.
    pub fn read(offset: u64, len: usize) -> Self {
        Self::Read { offset, parts: Buffers::from_buf([Buffer::scratch(len)]) }
    }

    /// What such a read has brought.
    pub fn into_bytes(self) -> Option<Buffer> {
        match self {
            Self::Read { mut parts, .. } => parts.pop(),
            _ => None,
        }
    }

    /// How long a power command takes on a disk with these modes.
    pub fn delay(&self, modes: &[Mode]) -> Duration {
        match *self {
            Self::Enter { from, to } => {
                modes[to.0].enter.saturating_sub(from.map_or(Duration::ZERO, |from| modes[from.0].enter))
            }
            Self::Wake { from: Some(from) } => modes[from.0].wake,
            _ => Duration::ZERO,
        }
    }
}

/// An operation on its way to a driver and back. The driver owns its memory in between.
#[derive(Debug)]
pub struct Op {
    pub disk: DiskId,
    /// Which device it is for. A member has two bays, so that it can be copied: one numbered as it is, and one
    /// that many members later.
    pub bay: usize,
    /// The core that it is for, by the time at which that began.
    pub core: Duration,
    pub action: Action,
    /// The bytes transferred so far. The driver adds to it, and the core resubmits a short transfer.
    pub done: usize,
    /// The digest of each block, if the core asked for them. The driver's threads work them out.
    pub digests: Option<SmallVec<[u32; 4]>>,
    /// The core's own number for it.
    pub(in crate::core) ticket: u32,
    /// Tells it from the operations of its bay that the core has given up on.
    pub(in crate::core) era: u32,
}

impl Op {
    pub(in crate::core) fn new(disk: DiskId, action: Action, ticket: u32) -> Self {
        Self { disk, bay: 0, core: Duration::ZERO, action, done: 0, digests: None, ticket, era: 0 }
    }

    pub fn len(&self) -> usize {
        match &self.action {
            Action::Read { parts, .. } => parts.iter().map(|part| part.len()).sum(),
            Action::Write { parts, .. } => parts.iter().map(|part| part.range.len()).sum(),
            _ => 0,
        }
    }

    /// Notes that `bytes` more were transferred.
    pub fn advance(&mut self, bytes: usize) -> Result<(), Fault> {
        self.done += bytes;
        if self.done < self.len() {
            let stuck =
                || Fault::Medium(io::Error::new(io::ErrorKind::UnexpectedEof, "nothing was transferred"));
            return if bytes == 0 { Err(stuck()) } else { Ok(()) };
        }
        match (&mut self.digests, &self.action) {
            (Some(digests), Action::Read { parts, .. }) => {
                digests.reserve(self.done / BLOCK);
                digests.extend(parts.iter().flat_map(|part| part.chunks(BLOCK)).map(digest));
            }
            (Some(digests), Action::Write { parts, .. }) => {
                digests.extend(parts.iter().flat_map(|part| part.bytes().chunks(BLOCK)).map(digest));
            }
            _ => {}
        }
        Ok(())
    }

    /// What is left of a read's parts.
    pub fn unread(parts: &mut [Buffer], mut done: usize) -> impl Iterator<Item = &mut [u8]> {
        parts.iter_mut().filter_map(move |part| {
            let skipped = done.min(part.len());
            done -= skipped;
            Some(&mut part[skipped..]).filter(|rest| !rest.is_empty())
        })
    }

    /// What is left of a write's parts.
    pub fn unwritten(parts: &[Slice], mut done: usize) -> impl Iterator<Item = &[u8]> {
        parts.iter().filter_map(move |part| {
            let skipped = done.min(part.range.len());
            done -= skipped;
            Some(&part.bytes()[skipped..]).filter(|rest| !rest.is_empty())
        })
    }
}

/// Why an operation failed.
#[derive(Debug)]
pub enum Fault {
    /// This operation did. Others may not.
    Medium(io::Error),
    /// The device is no longer there.
    Gone(io::Error),
    /// The filesystem under a file is full.
    Full,
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match (error.kind(), error.raw_os_error()) {
            (io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded, _) => Self::Full,
            (io::ErrorKind::NotConnected, _) | (_, Some(libc::ENODEV | libc::ENXIO | libc::ESTALE)) => {
                Self::Gone(error)
            }
            _ => Self::Medium(error),
        }
    }
}
