//! Members that were moved, left behind, swapped for strangers or lost.

use std::fs;

use crate::rig::*;

fn assert_left_out(rig: &Rig, member: &str, words: &str) {
    assert_eq!(rig.status()["health"], "degraded");
    let found = rig.member(member);
    assert!(found["state"] == "failed" && found["problem"].as_str().unwrap().contains(words), "{found}");
}

#[test]
fn reordered_and_renamed_members_are_found_by_identity() {
    let rig = Rig::filled(RAID5);
    for (from, to) in [("d0.img", "moved.img"), ("d2.img", "d0.img"), ("d1.img", "d2.img")] {
        rig.rename(from, to);
    }
    fs::write(rig.path("a.toml"), RAID5.replace("d1.img", "moved.img")).unwrap();
    assert_eq!(rig.status()["health"], "ok");
    rig.assert_intact();
    rig.remove("d0.img");
    assert_eq!(rig.json("replace a.toml d0.img new.img")["health"], "ok");
    rig.remove("moved.img");
    rig.assert_intact();
}

#[test]
fn a_member_that_missed_writes_is_stale_until_it_is_rebuilt() {
    let rig = Rig::created(RAID5);
    rig.rename("d1.img", "away.img");
    let server = rig.serve("");
    server.client().write(0, &contents());
    server.stop();
    rig.rename("away.img", "d1.img");
    assert_left_out(&rig, "d1.img", "stale");
    rig.assert_intact();
    assert_eq!(rig.json("replace a.toml d1.img d1.img")["health"], "ok");
    rig.remove("d0.img");
    rig.assert_intact();
}

#[test]
fn an_old_copy_of_a_member_is_stale() {
    let rig = Rig::created(RAID5);
    fs::copy(rig.path("d0.img"), rig.path("copy.img")).unwrap();
    let server = rig.serve("");
    server.client().write(0, &contents());
    server.stop();
    rig.rename("copy.img", "d0.img");
    assert_left_out(&rig, "d0.img", "stale");
    rig.assert_intact();
}

#[test]
fn a_member_of_another_array_is_named_and_never_written() {
    let (rig, other) = (Rig::filled(RAID5), Rig::created(RAID5));
    let stranger = fs::read(other.path("d0.img")).unwrap();
    fs::write(rig.path("d0.img"), &stranger).unwrap();
    assert_left_out(&rig, "d0.img", "another array");
    let server = rig.serve("");
    server.client().write(0, &contents());
    rig.refuses("replace a.toml d0.img d0.img", 2, &["d0.img", "nothing was written"]);
    server.stop();
    assert!(fs::read(rig.path("d0.img")).unwrap() == stranger);
    assert_eq!(rig.json("replace a.toml d0.img d0.img --force")["health"], "ok");
    rig.remove("d2.img");
    rig.assert_intact();
}

#[test]
fn with_too_many_members_gone_it_names_them_and_waits_for_their_return() {
    let rig = Rig::filled(RAID5);
    rig.rename("d0.img", "away0.img");
    rig.rename("d2.img", "away2.img");
    rig.refuses("serve a.toml --socket nbd.sock", 1, &["d0.img", "d2.img"]);
    assert_eq!(rig.status()["health"], "failed");
    rig.rename("away0.img", "d0.img");
    rig.rename("away2.img", "d2.img");
    assert_eq!(rig.status()["health"], "ok");
    rig.assert_intact();
}

#[test]
fn a_member_whose_size_drops_to_zero_like_an_unplugged_disk_is_dropped() {
    for io_uring in [true, false] {
        let rig = Rig::filled(RAID5);
        let server = rig.serve(&format!("--set cache=0 --set io.io_uring={io_uring}"));
        fs::write(rig.path("d1.img"), "").unwrap();
        server.assert_intact();
        assert_left_out(&rig, "d1.img", "gone");
        server.client().write(0, &contents());
        server.stop();
        rig.assert_intact();
    }
}

#[test]
fn a_lost_log_stops_the_open_until_it_is_given_up() {
    let rig = Rig::filled(&format!("{RAID5}{NVRAM}"));
    rig.serve("--policy wtdu").client().write(8 * MIB as u64, &blocks(0, 1, 1));
    rig.remove("nvram.img");
    rig.refuses(
        "serve a.toml --socket nbd.sock",
        1,
        &["log cannot be recovered", "nvram.img", "--discard-log"],
    );
    let server = rig.serve("--discard-log");
    server.assert_intact();
    assert_eq!(rig.json("replace a.toml nvram.img nvram.img")["health"], "ok");
    server.stop();
}

#[test]
fn the_status_counts_the_bytes_that_each_member_moves_and_those_that_skip_the_log() {
    let rig = Rig::filled(RAID5);
    let server = rig.serve("");
    let count = |name: &str, key: &str| rig.member(name)[key].as_u64().unwrap_or_else(|| panic!("no {key}"));
    let (share, read_before) = ((BLOCKS_A_MEMBER * BLOCK) as u64, count("d0.img", "bytes_read"));
    server.assert_intact();
    assert!((share..2 * share).contains(&(count("d0.img", "bytes_read") - read_before)));
    assert!(count("d0.img", "bytes_written") < share);

    let (mut client, bytes) = (server.client(), contents());
    assert_eq!(client.call(crate::client::WRITE, 0, 64 * MIB as u64, bytes.len() as u32, &bytes), 0);
    rig.json("power a.toml sleep");
    assert!(count("d0.img", "bytes_written") >= bytes.len() as u64 / 2);
    assert!(rig.status()["streamed_bytes"].as_u64() >= Some(bytes.len() as u64 / 2));
    server.stop();
}

#[test]
fn a_dry_run_of_replace_tells_the_way_and_changes_nothing() {
    let rig = Rig::created(RAID5);
    std::fs::write(rig.path("used.img"), "the only copy").unwrap();
    let plan = |members: &str| rig.json(&format!("replace a.toml {members} --dry-run"));
    let before = (rig.text("a.toml"), rig.status());
    let copy = plan("d1.img new.img");
    assert!(
        copy["copied"] == true && copy["needed_bytes"] == 48 * MIB && copy["occupied"][0].is_null(),
        "{copy}"
    );
    assert_eq!(plan("d1.img used.img --force")["occupied"][0]["name"], "used.img");
    let in_place = plan("d1.img d1.img");
    assert!(in_place["copied"] == false && in_place["occupied"][0].is_null(), "{in_place}");
    rig.refuses("replace a.toml d1.img d2.img --dry-run", 1, &["a member already"]);
    rig.refuses("replace a.toml d9.img new.img --dry-run", 2, &["not a member"]);
    assert!(before == (rig.text("a.toml"), rig.status()) && !rig.path("new.img").exists());
    assert_eq!(rig.text("used.img"), "the only copy");

    rig.remove("d0.img");
    let rebuild = plan("d0.img new.img");
    assert!(rebuild["copied"] == false && rebuild["loses_data"] == false, "{rebuild}");
    rig.refuses("replace a.toml d1.img d1.img --dry-run", 1, &["nothing else holds its data"]);
    rig.remove("d1.img");
    assert_eq!(plan("d0.img new.img")["loses_data"], true);
}
