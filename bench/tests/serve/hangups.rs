//! NBD clients that hang up with requests on their way, and the clients that come after them.

use std::net::{Shutdown, TcpStream};
use std::os::fd::OwnedFd;

use crate::client::*;
use crate::rig::*;

/// Where [`Rig::slow`] has written, and nothing is cached.
const COLD: u64 = 200 * MIB as u64;

/// A server whose disks sleep, with its log on flash, so that reads wait and writes do not.
fn asleep(flags: &str) -> (Rig, Process) {
    let (rig, server) = Rig::slow(FLASH);
    server.stop();
    let server =
        rig.spawn(&mut rig.command(&format!("serve a.toml --policy auto {flags}")), "serve.log").ready();
    rig.json("power a.toml sleep");
    (rig, server)
}

/// More reads than a connection may have in flight, and a write of the first block behind them.
fn crowded_write(reads: u64, len: usize) -> Vec<u8> {
    let reads = (0..reads).flat_map(|nth| header(READ, 0, nth, COLD + nth * BLOCK as u64, len as u32));
    reads.chain(header(WRITE, 0, u64::MAX, 0, BLOCK as u32)).chain(blocks(0, 1, 1)).collect()
}

fn assert_newer_write_stays(rig: &Rig, server: Process, connect: impl Fn(&Process) -> Client, sent: &[u8]) {
    let mut dead = connect(&server);
    dead.put(sent);
    wait_until("the reads", || rig.status()["reads"] != 0);
    drop(dead);
    connect(&server).write(0, &blocks(0, 1, 2));
    wait_until("the last request", || server.log().matches("a client").count() == 2);
    assert!(connect(&server).read(0, BLOCK) == blocks(0, 1, 2));
    server.stop();
}

#[test]
fn a_write_that_waited_behind_reads_never_lands_after_its_client_has_gone() {
    for sent in [crowded_write(300, BLOCK), crowded_write(6, 32 * MIB)] {
        let (rig, server) = asleep("--socket nbd.sock --log-level debug");
        assert_newer_write_stays(&rig, server, Process::client, &sent);
    }
}

#[test]
fn nor_does_it_over_tcp() {
    let (rig, server) = asleep("--listen 127.0.0.1:0 --log-level debug");
    let connect =
        |server: &Process| Client::over(OwnedFd::from(TcpStream::connect(server.address()).unwrap()).into());
    assert_newer_write_stays(&rig, server, connect, &crowded_write(300, BLOCK));
}

#[test]
fn a_client_that_only_stops_sending_has_its_writes_done_unless_another_has_written_since() {
    for (has_rival, error, version) in [(false, 0, 1), (true, ESHUTDOWN, 2)] {
        let rig = Rig::created(&RAID5.replace("48MiB", "200MiB"));
        let server = rig.serve("");
        let mut client = server.client();
        // The write waits until the client takes the first reply.
        client.put(&[crowded_write(2, 32 * MIB), header(DISCONNECT, 0, 0, 0, 0)].concat());
        client.stream.shutdown(Shutdown::Write).unwrap();
        if has_rival {
            server.client().write(0, &blocks(0, 1, 2));
        }
        for _ in 0..3 {
            match client.reply().unwrap() {
                (u64::MAX, found) => assert_eq!(found, error),
                (_, found) => assert!(found == 0 && client.take(32 * MIB) == vec![0; 32 * MIB]),
            }
        }
        assert!(server.client().read(0, BLOCK) == blocks(0, 1, version));
    }
}

#[test]
fn what_a_client_had_begun_comes_before_the_next_clients_requests() {
    let rig = Rig::created(RAID5);
    let server = rig.serve("");
    // The volume takes such a write in steps, and its last block last.
    let (count, mut next) = (32 * MIB / BLOCK, server.client());
    let last = count as u64 - 1;
    let mut dead = server.client();
    dead.put(&[header(WRITE, 0, 0, 0, 32 * MIB as u32), blocks(0, count, 1)].concat());
    wait_until("the write", || rig.status()["writes"] == 1);
    drop(dead);
    assert!(next.read(last * BLOCK as u64, BLOCK) == blocks(last, 1, 1));
    next.write(last * BLOCK as u64, &blocks(last, 1, 2));
    server.stop();
    assert!(rig.serve("").client().read(last * BLOCK as u64, BLOCK) == blocks(last, 1, 2));
}
