//! A small NBD client, written from the protocol's specification and sharing nothing with the server.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use crate::rig::PATIENCE;

pub const READ: u16 = 0;
pub const WRITE: u16 = 1;
pub const DISCONNECT: u16 = 2;
pub const FLUSH: u16 = 3;
pub const TRIM: u16 = 4;
pub const WRITE_ZEROES: u16 = 6;
pub const FUA: u16 = 1;
pub const NO_HOLE: u16 = 2;

pub const EXPORT_NAME: u32 = 1;
pub const INFO: u32 = 6;
pub const GO: u32 = 7;
pub const ACK: u32 = 1;
/// The data of INFO or GO, for the default export.
pub const DEFAULT_EXPORT: &[u8] = &[0; 6];

pub const EIO: u32 = 5;
pub const EINVAL: u32 = 22;
pub const ENOSPC: u32 = 28;
pub const ESHUTDOWN: u32 = 108;

pub struct Client {
    pub stream: UnixStream,
    pub capacity: u64,
}

pub fn header(kind: u16, flags: u16, cookie: u64, offset: u64, len: u32) -> Vec<u8> {
    let start = [&0x2560_9513u32.to_be_bytes()[..], &flags.to_be_bytes(), &kind.to_be_bytes()].concat();
    [&start[..], &cookie.to_be_bytes(), &offset.to_be_bytes(), &len.to_be_bytes()].concat()
}

/// The data of INFO or GO, for the export called `name`.
pub fn naming(name: &str) -> Vec<u8> {
    [&(name.len() as u32).to_be_bytes(), name.as_bytes(), &[0; 2]].concat()
}

pub fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

impl Client {
    /// Connects and answers the greeting with `flags`.
    pub fn greet(socket: &Path, flags: u32) -> Self {
        Self::greet_over(UnixStream::connect(socket).unwrap(), flags)
    }

    fn greet_over(stream: UnixStream, flags: u32) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut client = Self { stream, capacity: 0 };
        assert_eq!(client.take(18), b"NBDMAGICIHAVEOPT\0\x03");
        client.put(&flags.to_be_bytes());
        client
    }

    pub fn connect(socket: &Path) -> Self {
        Self::over(UnixStream::connect(socket).unwrap())
    }

    /// Negotiates on any connected stream.
    pub fn over(stream: UnixStream) -> Self {
        Self::to_export(stream, "")
    }

    pub fn to_export(stream: UnixStream, name: &str) -> Self {
        let mut client = Self::greet_over(stream, 3);
        let replies = client.option(GO, &naming(name));
        assert_eq!(replies.last().unwrap().0, ACK);
        client.capacity = number(&replies[0].1[2..10]);
        client
    }

    pub fn put(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).unwrap();
    }

    pub fn take(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.stream.read_exact(&mut bytes).unwrap();
        bytes
    }

    pub fn put_option(&mut self, option: u32, len: u32, data: &[u8]) {
        self.put(&[b"IHAVEOPT", &option.to_be_bytes()[..], &len.to_be_bytes(), data].concat());
    }

    /// Each reply's type and data, up to an acknowledgement or an error.
    pub fn option_replies(&mut self, option: u32) -> Vec<(u32, Vec<u8>)> {
        let mut replies = Vec::new();
        loop {
            let head = self.take(20);
            assert_eq!((number(&head[..8]), number(&head[8..12])), (0x0003_e889_0455_65a9, option.into()));
            let kind = number(&head[12..16]) as u32;
            replies.push((kind, self.take(number(&head[16..]) as usize)));
            if kind == ACK || kind >> 31 == 1 {
                return replies;
            }
        }
    }

    pub fn option(&mut self, option: u32, data: &[u8]) -> Vec<(u32, Vec<u8>)> {
        self.put_option(option, data.len() as u32, data);
        self.option_replies(option)
    }

    /// The next reply's cookie and error.
    pub fn reply(&mut self) -> io::Result<(u64, u32)> {
        let mut head = [0; 16];
        self.stream.read_exact(&mut head)?;
        assert_eq!(number(&head[..4]), 0x6744_6698);
        Ok((number(&head[8..]), number(&head[4..8]) as u32))
    }

    /// Sends one request and returns its error.
    pub fn call(&mut self, kind: u16, flags: u16, offset: u64, len: u32, payload: &[u8]) -> u32 {
        self.put(&[&header(kind, flags, !offset, offset, len), payload].concat());
        let (cookie, error) = self.reply().unwrap();
        assert_eq!(cookie, !offset);
        error
    }

    pub fn try_read(&mut self, offset: u64, len: usize) -> Result<Vec<u8>, u32> {
        match self.call(READ, 0, offset, len as u32, &[]) {
            0 => Ok(self.take(len)),
            error => Err(error),
        }
    }

    pub fn read(&mut self, offset: u64, len: usize) -> Vec<u8> {
        self.try_read(offset, len).unwrap()
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) {
        assert_eq!(self.call(WRITE, FUA, offset, bytes.len() as u32, bytes), 0);
    }

    pub fn assert_hung_up(&mut self) {
        let result = self.stream.read(&mut [0]).map_err(|error| error.kind());
        assert!(matches!(result, Ok(0) | Err(io::ErrorKind::ConnectionReset)), "{result:?}");
    }
}
