//! The NBD server: fixed newstyle negotiation, then replies in the order that requests finish.
//!
//! Each client has two threads, and both block while it is silent. All clients share one volume, so a flush
//! from any of them covers the writes of all.

mod allocation;
mod budget;
mod connection;
#[cfg(test)]
mod fuzz;
mod handshake;
mod order;
mod reply;
mod request;
mod window;

use std::io::{self, ErrorKind, Read};

pub use budget::Budget;
pub use connection::serve;
pub use order::Order;
pub use request::Errno;

/// The most clients at once.
pub const MOST_CLIENTS: usize = 64;

/// The longest read or write: the least that the protocol lets a client assume.
const MOST_PAYLOAD_BYTES: u32 = 32 << 20;

/// A fault of the client's after which its stream cannot be followed.
fn violation(what: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, what.into())
}

fn read_array<const N: usize>(from: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    from.read_exact(&mut bytes).map(|()| bytes)
}

/// Reads past `len` bytes without keeping them.
fn skip(from: &mut impl Read, len: u32) -> io::Result<()> {
    let skipped = io::copy(&mut from.take(len.into()), &mut io::sink())?;
    if skipped == u64::from(len) { Ok(()) } else { Err(ErrorKind::UnexpectedEof.into()) }
}
