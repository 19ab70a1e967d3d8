//! The header of a request, and whether it may be served.

use std::io::{self, ErrorKind, Read};

use super::{MOST_PAYLOAD_BYTES, read_array, violation};

pub const HEADER_BYTES: usize = 28;
pub const REQUEST_MAGIC: u32 = 0x2560_9513;

const READ: u16 = 0;
const WRITE: u16 = 1;
const DISCONNECT: u16 = 2;
const FLUSH: u16 = 3;
const TRIM: u16 = 4;
const WRITE_ZEROES: u16 = 6;
const BLOCK_STATUS: u16 = 7;

const FLAG_FUA: u16 = 1 << 0;
const FLAG_NO_HOLE: u16 = 1 << 1;
const FLAG_ONE_RUN: u16 = 1 << 3;

/// The protocol's own error numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Errno {
    Forbidden = 1,
    Io = 5,
    Invalid = 22,
    NoSpace = 28,
    Shutdown = 108,
}

impl From<&spindown::Error> for Errno {
    fn from(error: &spindown::Error) -> Self {
        match error {
            spindown::Error::NoSpace(_) => Self::NoSpace,
            spindown::Error::Device { source, .. } if source.kind() == ErrorKind::StorageFull => {
                Self::NoSpace
            }
            spindown::Error::ReadOnly => Self::Forbidden,
            spindown::Error::Closed => Self::Shutdown,
            _ => Self::Io,
        }
    }
}

/// What a sound request asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Command {
    Read,
    Write,
    Flush,
    /// Both trim and write-zeroes. The volume's room is fixed, so NO_HOLE has nothing to reserve.
    Zero,
    Status,
    Disconnect,
}

#[derive(Debug, Clone, Copy)]
pub struct Header {
    flags: u16,
    kind: u16,
    pub cookie: u64,
    pub offset: u64,
    pub len: u32,
}

impl Header {
    pub fn read(from: &mut impl Read) -> io::Result<Self> {
        let bytes: [u8; HEADER_BYTES] = read_array(from)?;
        let fields = &mut &bytes[..];
        if u32::from_be_bytes(read_array(fields)?) != REQUEST_MAGIC {
            return Err(violation("a request has the wrong magic number"));
        }
        Ok(Self {
            flags: u16::from_be_bytes(read_array(fields)?),
            kind: u16::from_be_bytes(read_array(fields)?),
            cookie: u64::from_be_bytes(read_array(fields)?),
            offset: u64::from_be_bytes(read_array(fields)?),
            len: u32::from_be_bytes(read_array(fields)?),
        })
    }

    /// The bytes that follow the header, whether or not the request is sound.
    pub fn payload_bytes(&self) -> u32 {
        if self.kind == WRITE { self.len } else { 0 }
    }

    pub fn wants_one_run(&self) -> bool {
        self.flags & FLAG_ONE_RUN != 0
    }

    pub fn fua(&self) -> bool {
        self.flags & FLAG_FUA != 0
    }

    /// What is asked of a volume of `capacity` bytes, or the error that refuses it.
    pub fn command(&self, capacity: u64) -> Result<Command, Errno> {
        let allowed = FLAG_FUA
            | match self.kind {
                WRITE_ZEROES => FLAG_NO_HOLE,
                BLOCK_STATUS => FLAG_ONE_RUN,
                _ => 0,
            };
        let (command, most_bytes, past_the_end) = match self.kind {
            DISCONNECT => return Ok(Command::Disconnect),
            _ if self.flags & !allowed != 0 => return Err(Errno::Invalid),
            FLUSH => return Ok(Command::Flush),
            READ => (Command::Read, MOST_PAYLOAD_BYTES, Errno::Invalid),
            WRITE => (Command::Write, MOST_PAYLOAD_BYTES, Errno::NoSpace),
            BLOCK_STATUS if self.len > 0 => (Command::Status, u32::MAX, Errno::Invalid),
            TRIM => (Command::Zero, u32::MAX, Errno::Invalid),
            WRITE_ZEROES => (Command::Zero, u32::MAX, Errno::NoSpace),
            _ => return Err(Errno::Invalid),
        };
        if self.len > most_bytes {
            return Err(Errno::Invalid);
        }
        let fits = self.offset.checked_add(self.len.into()).is_some_and(|end| end <= capacity);
        if fits { Ok(command) } else { Err(past_the_end) }
    }
}
