//! Many NBD clients that do nothing, or half of something, beside one that works.

use std::io::Write;
use std::time::Duration;

use crate::client::{FLUSH, READ, TRIM, WRITE, header};
use crate::rig::*;

#[test]
fn idle_connections_make_room_and_one_that_has_written_stays() {
    let rig = Rig::filled(RAID5);
    let server = rig.serve("");
    let mut writer = server.client();
    writer.write(0, &blocks(0, 1, 1));
    let mut idle = Vec::from_iter((0..100).map(|_| server.client()));
    assert!(server.client().read(0, BLOCK) == blocks(0, 1, 1) && writer.read(0, BLOCK) == blocks(0, 1, 1));
    idle[0].assert_hung_up();
}

#[test]
fn idle_connections_make_room_for_all_of_a_newcomers_whatever_they_began() {
    let rig = Rig::filled(RAID5);
    for begun in [None, Some(BLOCK as u32), Some(32 << 20)] {
        let server = rig.serve("");
        let mut idle = Vec::from_iter((0..64).map(|_| server.client()));
        for client in &mut idle {
            // The answer to the flush shows that the server has come to the header after it.
            let write = begun.map(|len| header(WRITE, 0, 0, 0, len).to_vec()).unwrap_or_default();
            client.put(&[&header(FLUSH, 0, 0, 0, 0)[..], &write].concat());
            assert_eq!(client.reply().unwrap(), (0, 0));
        }
        for mut client in Vec::from_iter((0..4).map(|_| server.client())) {
            assert!(client.read(0, BLOCK) == contents()[..BLOCK]);
        }
        drop(idle);
        server.stop();
    }
}

#[test]
fn clients_that_stall_in_large_requests_hold_up_no_other_for_long() {
    let rig = Rig::filled(RAID5);
    let (server, most) = (rig.serve(""), 32 << 20);
    let mut crowd = Vec::from_iter((0..50).map(|_| server.client()));
    for (nth, client) in crowd.iter_mut().enumerate() {
        client.put(&header(if nth < 4 { READ } else { WRITE }, 0, 0, 0, most));
        if (4..8).contains(&nth) {
            client.stream.write_all(&[0; 512]).unwrap();
        }
    }
    std::thread::sleep(Duration::from_millis(500));
    assert!(server.client().read(0, most as usize).starts_with(&contents()));
    server.await_log("holds memory that others wait for");
    // Their requests come to 1.6 GiB.
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.child.id())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB"));
    assert!(peak.unwrap().parse::<usize>().unwrap() << 10 < 300 * MIB, "{status}");
    // One that has sent only a header holds nothing, and may go on.
    crowd[49].put(&vec![1; most as usize]);
    assert_eq!(crowd[49].reply().unwrap(), (0, 0));
}

#[test]
fn a_trim_of_what_was_never_written_writes_nothing() {
    let rig = Rig::created(&RAID5.replace("48MiB", "64GiB"));
    let server = rig.serve("");
    let mut client = server.client();
    let writes = || {
        rig.member("d0.img")["writes"].as_u64().unwrap() + rig.member("d1.img")["writes"].as_u64().unwrap()
    };
    let before = writes();
    for offset in (0..100 << 30).step_by(1 << 31) {
        assert_eq!(client.call(TRIM, 0, offset, 1 << 31, &[]), 0);
    }
    assert_eq!(writes(), before);
}
