//! Members that are emptied, cut short or widely damaged under a running server. `ok` must mean redundant.

use crate::client::{EIO, FUA, WRITE};
use crate::rig::*;

#[test]
fn a_member_that_is_cut_short_fails_although_a_write_extends_it_again() {
    for (len, io_uring) in [(0, true), (20 * MIB, true), (20 * MIB, false)] {
        let rig = Rig::filled(RAID5);
        let server = rig.serve(&format!("--set io.io_uring={io_uring}"));
        let mut client = server.client();
        rig.set_len("d1.img", len);
        client.write(client.capacity - MIB as u64, &vec![7; MIB]);
        server.stop();
        assert_eq!(rig.member("d1.img")["state"], "failed");
        rig.assert_intact();
    }
}

#[test]
fn a_member_that_is_emptied_and_keeps_its_size_is_not_given_new_superblocks() {
    let rig = Rig::filled(RAID5);
    let server = rig.serve("");
    rig.overwrite("d1.img", 0, &vec![0; 48 * MIB]);
    server.stop();
    assert_eq!(rig.member("d1.img")["state"], "failed");
    rig.assert_intact();
}

#[test]
fn a_log_whose_flash_is_emptied_halts_writes() {
    let rig = Rig::filled(&format!("{RAID5}{FLASH}{ALERTS}"));
    let server = rig.serve("--policy ssd-cache");
    let mut client = server.client();
    client.write(0, &blocks(0, 1, 1));
    rig.set_len("s0.img", 0);
    rig.set_len("s1.img", 0);
    assert_eq!(client.call(WRITE, FUA, 0, BLOCK as u32, &blocks(0, 1, 2)), EIO);
    let status = rig.status();
    assert!(
        status["health"] == "failed" && status["halted"].as_str().unwrap().contains("s1.img"),
        "{status}"
    );
    rig.await_alert("halted||");
}

#[test]
fn nvram_that_is_cut_short_halts_writes_and_does_not_kill_the_server() {
    let rig = Rig::filled(&format!("{RAID5}{NVRAM}"));
    let server = rig.serve("--policy wtdu");
    let mut client = server.client();
    client.write(0, &blocks(0, 1, 1));
    rig.set_len("nvram.img", 0);
    assert_eq!(client.call(WRITE, FUA, 0, BLOCK as u32, &blocks(0, 1, 2)), EIO);
    assert_eq!(rig.status()["health"], "failed");
}

#[test]
fn widespread_damage_is_repaired_where_nobody_reads_too() {
    let rig = Rig::filled(&format!("{RAID5}{ALERTS}"));
    rig.rot("d0.img");
    let server = rig.serve("");
    // Two thirds of what has rotted.
    server.client().read(0, 4 * MIB);
    rig.await_alert("damaged|d0.img");
    rig.await_alert("scrub||");
    rig.await_health("ok");
    server.stop();
    rig.remove("d1.img");
    rig.assert_intact();
}

#[test]
fn a_replacement_whose_target_is_emptied_fails() {
    let (rig, server) = Rig::slow("");
    let mut replace = rig.spawn(&mut rig.command("replace a.toml d1.img new.img"), "replace.log");
    let id = rig.pause_first_job();
    wait_until("a first batch", || rig.json("jobs a.toml")["jobs"][0]["done"].as_f64() > Some(0.0));
    rig.overwrite("new.img", 0, &vec![0; 64 * MIB]);
    rig.json(&format!("jobs a.toml resume {id}"));
    assert_eq!(replace.exit_code(), Some(1), "{}", replace.log());
    assert_eq!(rig.status()["health"], "ok");
    server.assert_intact();
}
