//! The NBD protocol, as sound and unsound clients speak it.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::thread;

use crate::client::*;
use crate::rig::*;

#[test]
fn every_way_through_the_handshake_gives_the_same_export() {
    let rig = Rig::filled(RAID5);
    let server = rig.serve("");
    let capacity = rig.status()["capacity_bytes"].as_u64().unwrap();
    let export = [&capacity.to_be_bytes()[..], &[0x01, 0x6d]].concat();
    for (flags, padding) in [(3, 0), (1, 124)] {
        let mut client = Client::greet(&server.socket, flags);
        client.put_option(EXPORT_NAME, 3, b"any");
        assert_eq!(client.take(10 + padding), [export.clone(), vec![0; padding]].concat());
        assert_eq!(client.read(0, BLOCK), blocks(0, 1, 0));
    }

    let mut client = Client::greet(&server.socket, 3);
    assert_eq!(client.option(3, &[]), [(2, vec![0; 4]), (ACK, vec![])]);
    let (unsupported, invalid) = (1 << 31 | 1, 1 << 31 | 3);
    let overlong_name = [0xff; 6];
    for (option, data, error) in [(5, &[][..], unsupported), (99, &[], unsupported), (3, b"x", invalid)] {
        assert_eq!(client.option(option, data)[0].0, error);
    }
    for data in [&[][..], &overlong_name, &[0, 0, 0, 0, 0, 1], &[0; 7]] {
        assert_eq!(client.option(GO, data)[0].0, invalid);
    }
    let sizes = vec![0, 3, 0, 0, 0, 1, 0, 0, 0x10, 0, 2, 0, 0, 0];
    let described = [(3, [&[0, 0], &export[..]].concat()), (3, sizes), (ACK, vec![])];
    assert_eq!(client.option(INFO, DEFAULT_EXPORT), described);
    assert_eq!(client.option(GO, b"\0\0\0\x01a\0\x01\0\x03"), described);
    assert_eq!(client.read(0, BLOCK), blocks(0, 1, 0));

    let mut leaving = Client::greet(&server.socket, 3);
    assert_eq!(leaving.option(2, &[]), [(ACK, vec![])]);
    leaving.assert_hung_up();
    server.stop();
}

#[test]
fn unaligned_writes_trims_and_zeroes_agree_with_a_model() {
    let rig = Rig::created(RAID5);
    let server = rig.serve("");
    let (mut client, mut rng) = (server.client(), fastrand::Rng::with_seed(1));
    let mut model = vec![0; 2 * MIB];
    let base = client.capacity - model.len() as u64;
    for _ in 0..400 {
        let (start, most) = (rng.usize(..=model.len()), 1 << rng.u8(..20));
        let end = (start + rng.usize(..most)).min(model.len());
        let (offset, range, fua) = (base + start as u64, &mut model[start..end], rng.u16(..=FUA));
        let (kind, flags) =
            [(WRITE, 0), (WRITE, 0), (TRIM, 0), (WRITE_ZEROES, NO_HOLE), (READ, 0)][rng.usize(..5)];
        match kind {
            READ => assert!(client.read(offset, range.len()) == range),
            WRITE => rng.fill(range),
            _ => range.fill(0),
        }
        if kind != READ {
            let payload = if kind == WRITE { &range[..] } else { &[] };
            assert_eq!(client.call(kind, flags | fua, offset, range.len() as u32, payload), 0);
        }
    }
    assert_eq!(client.call(FLUSH, 0, 0, 0, &[]), 0);
    drop(server);
    assert!(rig.serve("").client().read(base, model.len()) == model);
}

#[test]
fn a_bad_request_is_refused_and_its_connection_goes_on() {
    let rig = Rig::filled(RAID5);
    let server = rig.serve("");
    let mut client = server.client();
    let (end, most) = (client.capacity, 32 * MIB as u32);
    for (kind, flags, offset, len, error) in [
        (READ, 0, end - 1, 2, EINVAL),
        (READ, 0, u64::MAX, 2, EINVAL),
        (READ, 0, 0, most + 1, EINVAL),
        (READ, 0, 0, u32::MAX, EINVAL),
        (READ, 4, 0, 512, EINVAL),
        (WRITE, 0, end - 1, 2, ENOSPC),
        (WRITE, NO_HOLE, 0, 512, EINVAL),
        (WRITE, 0, 0, most + 1, EINVAL),
        (TRIM, 0, 0, u32::MAX, EINVAL),
        (WRITE_ZEROES, 0, 1, end as u32, ENOSPC),
        (WRITE_ZEROES, 16, 0, 512, EINVAL),
        (5, 0, 0, 512, EINVAL),
        (u16::MAX, 0, 0, 0, EINVAL),
    ] {
        let payload = vec![7; if kind == WRITE { len as usize } else { 0 }];
        assert_eq!(client.call(kind, flags, offset, len, &payload), error, "{kind} {flags} {offset} {len}");
    }
    assert!(client.read(0, most as usize).starts_with(&contents()));
    server.stop();
}

#[test]
fn a_client_that_breaks_the_protocol_is_dropped_alone() {
    let rig = Rig::filled(RAID5);
    let server = rig.serve("");
    let mut bystander = server.client();

    Client::greet(&server.socket, 1 << 9).assert_hung_up();
    let mut client = Client::greet(&server.socket, 3);
    client.put_option(GO, u32::MAX, &[]);
    assert_eq!(client.option_replies(GO)[0].0, 1 << 31 | 9);
    client.assert_hung_up();

    let mut client = server.client();
    assert_eq!(client.call(WRITE, 0, 0, u32::MAX, &[]), EINVAL);
    client.assert_hung_up();
    let mut client = server.client();
    client.put(&[0x55; 28]);
    client.assert_hung_up();
    let mut client = server.client();
    client.put(&[header(WRITE, FUA, 1, 0, 8192), vec![9; 8191]].concat());
    client.stream.shutdown(Shutdown::Write).unwrap();
    client.assert_hung_up();

    assert_eq!(bystander.read(0, 2 * BLOCK), blocks(0, 2, 0));
    assert!(server.log().contains("dropped a client: a request has the wrong magic number"));
    server.stop();
}

#[test]
fn damaged_streams_of_requests_always_come_to_an_end() {
    let rig = Rig::created(RAID5);
    let server = rig.serve("");
    let cases = std::env::var("SPINDOWN_FUZZ_CASES").map_or(200, |cases| cases.parse().unwrap());
    for seed in 0..cases {
        let (mut client, mut rng, mut bytes) = (server.client(), fastrand::Rng::with_seed(seed), Vec::new());
        for _ in 0..8 {
            let (kind, len) = (rng.u16(..7), rng.u32(..2) * rng.u32(..200));
            bytes.extend(header(kind, rng.u16(..2), rng.u64(..2), rng.u64(..client.capacity), len));
            bytes.extend(vec![1; if kind == WRITE { len as usize } else { 0 }]);
        }
        let at = rng.usize(..bytes.len());
        bytes[at] ^= 1 << rng.u8(..8);
        bytes.truncate(rng.usize(at..2 * bytes.len()));
        client.put(&bytes);
        client.stream.shutdown(Shutdown::Write).unwrap();
        if rng.bool() {
            let ended = io::copy(&mut client.stream, &mut io::sink()).map_err(|error| error.kind());
            assert!(matches!(ended, Ok(_) | Err(io::ErrorKind::ConnectionReset)), "seed {seed}: {ended:?}");
        }
    }
    assert_eq!(rig.json("scrub a.toml")["repaired_blocks"], 0);
    server.stop();
}

#[test]
fn several_clients_keep_more_requests_in_flight_than_the_window_holds() {
    const EACH: u64 = 1500;
    let rig = Rig::created(RAID5);
    let server = rig.serve("");
    thread::scope(|scope| {
        for first in (0..4).map(|client| client * EACH) {
            let mut client = server.client();
            let mut sender = client.stream.try_clone().unwrap();
            scope.spawn(move || {
                for index in first..first + EACH {
                    let request = header(WRITE, 0, index, index * BLOCK as u64, BLOCK as u32);
                    sender.write_all(&[request, blocks(index, 1, 1)].concat()).unwrap();
                }
                sender.write_all(&header(DISCONNECT, 0, 0, 0, 0)).unwrap();
            });
            scope.spawn(move || {
                let mut replies: Vec<_> = (0..EACH).map(|_| client.reply().unwrap()).collect();
                replies.sort_unstable();
                assert!(replies.into_iter().eq((first..first + EACH).map(|cookie| (cookie, 0))));
                client.assert_hung_up();
            });
        }
    });
    // A flush from one connection covers the writes of all.
    assert_eq!(server.client().call(FLUSH, 0, 0, 0, &[]), 0);
    drop(server);
    let written = blocks(0, 4 * EACH as usize, 1);
    assert!(rig.serve("").client().read(0, written.len()) == written);
}

#[test]
fn a_client_that_takes_no_replies_holds_up_neither_others_nor_the_close() {
    let rig = Rig::filled(RAID5);
    let server = rig.serve("");
    let mut deaf = server.client();
    deaf.put(&header(READ, 0, 0, 0, 8 * MIB as u32).repeat(1000));
    let _silent = UnixStream::connect(&server.socket).unwrap();
    server.assert_intact();
    let read_bytes = rig.status()["read_bytes"].as_u64().unwrap();
    assert!(read_bytes <= 48 * MIB as u64, "the window let {read_bytes} bytes through");
    server.stop();
}

#[test]
fn a_client_past_the_limit_is_turned_away_until_one_that_writes_leaves() {
    let rig = Rig::created(RAID5);
    let server = rig.serve("");
    let mut clients: Vec<_> = (0..64).map(|_| server.client()).collect();
    clients.iter_mut().for_each(|client| client.write(BLOCK as u64, &blocks(1, 1, 1)));
    let is_greeted = || UnixStream::connect(&server.socket).unwrap().read(&mut [0]).unwrap() == 1;
    assert!(!is_greeted());
    clients.pop();
    wait_until("a free place", is_greeted);
    assert_eq!(clients[0].read(0, 1), [0]);
    server.stop();
}
