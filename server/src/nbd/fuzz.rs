//! Seeded fuzzing of the parsers. `SPINDOWN_FUZZ_CASES` lengthens it.

use fastrand::Rng;

use super::handshake::{OPTION_MAGIC, negotiate};
use super::request::{Command, Header, REQUEST_MAGIC};
use super::{MOST_PAYLOAD_BYTES, skip};
use crate::share::Share;

const CAPACITY: u64 = 1 << 33;

/// A number that is small, near a limit or anything at all.
fn number(rng: &mut Rng) -> u64 {
    let edges = [0, 64 << 10, MOST_PAYLOAD_BYTES.into(), 1 << 31, 1 << 32, CAPACITY, 1 << 63];
    match rng.u8(..4) {
        0 => rng.u64(..),
        1 => edges[rng.usize(..edges.len())].wrapping_add_signed(rng.i64(-2..=2)),
        _ => rng.u64(..12),
    }
}

/// What a client could send, with a few bytes changed, inserted or cut off.
fn conversation(rng: &mut Rng) -> Vec<u8> {
    let mut bytes = rng.u32(..4).to_be_bytes().to_vec();
    let options: Vec<_> = (0..rng.u8(..3)).map(|_| rng.u32(2..12)).collect();
    for option in options.into_iter().chain([if rng.bool() { 1 } else { 7 }]) {
        let (name, items) = (rng.u32(..9), rng.u16(..4));
        let claimed = if rng.u8(..8) == 0 { number(rng) as u32 } else { name };
        let (name, list) = (vec![b'x'; name as usize], vec![0; 2 * usize::from(items)]);
        let data = [&claimed.to_be_bytes()[..], &name, &items.to_be_bytes(), &list].concat();
        let len = if rng.u8(..8) == 0 { number(rng) as u32 } else { data.len() as u32 };
        bytes.extend([&OPTION_MAGIC[..], &option.to_be_bytes(), &len.to_be_bytes(), &data].concat());
    }
    for _ in 0..rng.u8(..12) {
        let (flags, kind, len) = (rng.u32(..2) << rng.u8(..3), rng.u32(..9), number(rng) as u32);
        bytes.extend([REQUEST_MAGIC, flags << 16 | kind].map(u32::to_be_bytes).as_flattened());
        bytes.extend([rng.u64(..), number(rng)].map(u64::to_be_bytes).as_flattened());
        bytes.extend(len.to_be_bytes());
        bytes.extend(vec![0xaa; if kind == 1 { len.min(16) as usize } else { 0 }]);
    }
    for _ in 0..rng.u8(..3) {
        let at = rng.usize(..bytes.len());
        match rng.u8(..4) {
            0 => bytes.truncate(at + 1),
            1 => bytes.insert(at, rng.u8(..)),
            _ => bytes[at] ^= 1 << rng.u8(..8),
        }
    }
    bytes
}

/// What follows the framed replies to options, after the greeting.
fn unframed(sent: &[u8]) -> &[u8] {
    let mut rest = &sent[18..];
    while rest.starts_with(&[0, 3, 0xe8, 0x89]) {
        rest = &rest[20 + u32::from_be_bytes(rest[16..20].try_into().unwrap()) as usize..];
    }
    rest
}

#[test]
fn no_stream_of_bytes_yields_a_panic_a_torn_reply_or_a_request_out_of_bounds() {
    let cases = std::env::var("SPINDOWN_FUZZ_CASES").map_or(50_000, |cases| cases.parse().unwrap());
    let (mut dropped, mut refused, mut served) = (0, 0, 0);
    for seed in 0..cases {
        let bytes = conversation(&mut Rng::with_seed(seed));
        let (from, mut sent) = (&mut &bytes[..], Vec::new());
        if !matches!(negotiate(from, &mut sent, || vec![Share::whole(CAPACITY)], false), Ok(Some(_))) {
            assert!(unframed(&sent).is_empty(), "seed {seed}");
            dropped += 1;
            continue;
        }
        assert!(matches!(unframed(&sent).len(), 0 | 10 | 134), "seed {seed}");
        while let Ok(header) = Header::read(from) {
            match header.command(CAPACITY) {
                Ok(Command::Flush | Command::Disconnect) => {
                    assert_eq!(header.payload_bytes(), 0, "seed {seed}")
                }
                Ok(command) => {
                    let end = u128::from(header.offset) + u128::from(header.len);
                    assert!(end <= CAPACITY.into(), "seed {seed}");
                    assert!(
                        matches!(command, Command::Zero | Command::Status)
                            || header.len <= MOST_PAYLOAD_BYTES,
                        "seed {seed}"
                    );
                    served += 1;
                }
                Err(_) => refused += 1,
            }
            if skip(from, header.payload_bytes()).is_err() {
                break;
            }
        }
    }
    assert!(dropped.min(refused).min(served) > cases / 10, "{dropped}, {refused}, {served}");
}
