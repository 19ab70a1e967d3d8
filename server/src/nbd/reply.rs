//! Replies: simple ones, and the structured ones that a client may have asked for. Each of those is one chunk.

use super::handshake::ALLOCATION_CONTEXT;
use super::request::Errno;

const SIMPLE_MAGIC: u32 = 0x6744_6698;
const STRUCTURED_MAGIC: u32 = 0x668e_33ef;
const DONE: u16 = 1;

const NOTHING: u16 = 0;
const DATA: u16 = 1;
const STATUS: u16 = 5;
const ERROR: u16 = 1 << 15 | 1;

const HOLE_OF_ZEROS: u32 = 0b11;

/// All of a reply but a read's data.
#[derive(Default)]
pub struct Head {
    bytes: [u8; 28],
    len: usize,
}

impl Head {
    fn of(parts: &[&[u8]]) -> Self {
        let mut head = Self::default();
        for part in parts {
            head.bytes[head.len..][..part.len()].copy_from_slice(part);
            head.len += part.len();
        }
        head
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    pub fn simple(cookie: u64, error: Option<Errno>) -> Self {
        Self::of(&[
            &SIMPLE_MAGIC.to_be_bytes(),
            &error.map_or(0, |error| error as u32).to_be_bytes(),
            &cookie.to_be_bytes(),
        ])
    }

    /// `more` bytes follow `fields`.
    fn chunk(cookie: u64, kind: u16, fields: &[u8], more: usize) -> Self {
        let len = (fields.len() + more) as u32;
        Self::of(&[
            &STRUCTURED_MAGIC.to_be_bytes(),
            &DONE.to_be_bytes(),
            &kind.to_be_bytes(),
            &cookie.to_be_bytes(),
            &len.to_be_bytes(),
            fields,
        ])
    }

    /// An error that has no message.
    pub fn structured_error(cookie: u64, error: Errno) -> Self {
        Self::chunk(cookie, ERROR, &((error as u64) << 16).to_be_bytes()[2..], 0)
    }

    pub fn structured_data(cookie: u64, offset: u64, len: usize) -> Self {
        if len == 0 {
            Self::chunk(cookie, NOTHING, &[], 0)
        } else {
            Self::chunk(cookie, DATA, &offset.to_be_bytes(), len)
        }
    }
}

pub fn block_status(cookie: u64, runs: &[(u32, bool)]) -> Vec<u8> {
    let fields = runs.iter().flat_map(|&(len, is_hole)| [len, if is_hole { HOLE_OF_ZEROS } else { 0 }]);
    let head = Head::chunk(cookie, STATUS, &ALLOCATION_CONTEXT.to_be_bytes(), 8 * runs.len());
    head.bytes().iter().copied().chain(fields.flat_map(u32::to_be_bytes)).collect()
}
