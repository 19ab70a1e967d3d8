//! `scrub` and `replace`, on their own and through the server, with real damage to the files.

use std::fs;

use serde_json::json;

use crate::client::EIO;
use crate::rig::*;

/// Runs `test` on a filled array without a server, and then on another with one.
fn offline_and_online(array_file: &str, test: impl Fn(&Rig)) -> [Rig; 2] {
    [false, true].map(|is_online| {
        let rig = Rig::filled(array_file);
        let server = is_online.then(|| rig.serve(""));
        test(&rig);
        server.into_iter().for_each(Process::stop);
        rig
    })
}

#[test]
fn scrub_repairs_rot_so_that_another_member_can_be_lost() {
    for rig in offline_and_online(RAID5, |rig| {
        assert_eq!(rig.json("scrub a.toml")["repaired_blocks"], 0);
        rig.rot("d1.img");
        let found = rig.json("scrub a.toml");
        assert!(found["repaired_blocks"] == BLOCKS_A_MEMBER && found["lost_blocks"] == 0, "{found}");
        assert_eq!(rig.json("scrub a.toml")["repaired_blocks"], 0);
    }) {
        rig.remove("d0.img");
        rig.assert_intact();
    }
}

#[test]
fn scrub_repairs_a_member_of_which_only_one_superblock_is_left() {
    for rig in offline_and_online(RAID5, |rig| {
        rig.overwrite("d2.img", 32 << 10, &vec![0x5a; 48 * MIB - (32 << 10)]);
        let found = rig.json("scrub a.toml");
        assert!(found["unchecked_members"] == serde_json::json!([]) && found["lost_blocks"] == 0, "{found}");
        rig.await_health("ok");
    }) {
        rig.overwrite("d2.img", 0, &[0; BLOCK]);
        rig.remove("d0.img");
        rig.assert_intact();
    }
}

#[test]
fn a_read_repairs_what_it_finds() {
    let rig = Rig::filled(RAID5);
    rig.rot("d0.img");
    let server = rig.serve("");
    server.assert_intact();
    wait_until("the repairs", || rig.status()["repaired_blocks"] == BLOCKS_A_MEMBER);
    server.await_log("damaged blocks were rewritten");
}

#[test]
fn damage_beyond_the_redundancy_is_an_error_until_it_is_overwritten() {
    let rig = Rig::filled(RAID5);
    rig.rot("d0.img");
    rig.rot("d1.img");
    assert!(rig.json_with(1, "scrub a.toml")["lost_blocks"].as_u64() > Some(0));
    let server = rig.serve("");
    let mut client = server.client();
    assert_eq!(client.try_read(0, BLOCK), Err(EIO));
    for index in 0..200 {
        assert!(client.try_read(index * BLOCK as u64, BLOCK).ok().is_none_or(|it| it == blocks(index, 1, 0)));
    }
    client.write(0, &contents());
    server.assert_intact();
    assert_eq!(rig.json("scrub a.toml")["lost_blocks"], 0);
}

#[test]
fn replace_moves_a_member_and_changes_one_path_in_the_array_file() {
    let array_file = format!("{RAID5}{FLASH}{NVRAM}");
    for rig in offline_and_online(&array_file, |rig| {
        for (old, new) in
            [("d1.img", "e1.img"), ("s0.img", "t0.img"), ("nvram.img", "n.img"), ("e1.img", "f1.img")]
        {
            let before = rig.text("a.toml");
            rig.remove(old);
            assert_eq!(rig.json(&format!("replace a.toml {old} {new}"))["health"], "ok");
            assert_eq!(rig.text("a.toml"), before.replace(old, new));
        }
    }) {
        assert_eq!(rig.status()["health"], "ok");
        rig.remove("d2.img");
        rig.assert_intact();
    }
}

#[test]
fn replace_takes_a_member_by_its_listed_name_from_any_directory() {
    offline_and_online(RAID5, |rig| {
        let elsewhere = Rig::described("");
        let file = rig.path("a.toml");
        assert_eq!(elsewhere.json(&format!("replace {} d1.img d1.img", file.display()))["health"], "ok");
        assert!(!elsewhere.path("d1.img").exists());
    });
}

#[test]
fn a_refused_replace_changes_nothing() {
    for rig in offline_and_online(RAID5, |rig| {
        fs::write(rig.path("notes.txt"), "the only copy").unwrap();
        let before = rig.text("a.toml");
        rig.refuses("replace a.toml d9.img new.img", 2, &["d9.img", "not a member", "d2.img"]);
        rig.refuses("replace a.toml d0.img ./d1.img --force", 2, &["d1.img", "a member already"]);
        rig.refuses("replace a.toml d0.img notes.txt", 2, &["notes.txt", "nothing was written"]);
        rig.refuses("replace a.toml d0.img absent/new.img", 1, &["absent/new.img"]);
        assert_eq!((rig.text("a.toml"), rig.text("notes.txt").as_str()), (before, "the only copy"));
        assert_eq!(rig.status()["health"], "ok");
    }) {
        rig.remove("d1.img");
        rig.refuses("replace a.toml d0.img d0.img", 1, &["d0.img"]);
        rig.assert_intact();
    }
}

#[test]
fn a_crash_on_either_side_of_the_change_of_members_leaves_a_true_array_file() {
    let rig = Rig::filled(RAID5);
    let before = rig.text("a.toml");
    let record = json!({ "old": rig.path("d1.img"), "new": rig.path("new.img") }).to_string();
    for text in [&record[..9], &record] {
        fs::write(rig.path(".a.toml.replacing"), text).unwrap();
        assert!(rig.status()["health"] == "ok" && rig.text("a.toml") == before);
        assert!(!rig.path(".a.toml.replacing").exists());
    }
    rig.json("replace a.toml d1.img new.img");
    fs::write(rig.path("a.toml"), RAID5).unwrap();
    fs::write(rig.path(".a.toml.replacing"), record).unwrap();
    rig.assert_intact();
    assert!(rig.status()["health"] == "ok" && rig.text("a.toml") == RAID5.replace("d1.img", "new.img"));
}

#[test]
fn a_rebuild_that_is_killed_resumes_under_the_same_command() {
    let rig = Rig::filled(RAID5);
    // Emulated disks are slow, so the kill nearly always comes in time.
    let server = rig.serve("--set group.power=emulate");
    server.client().write(6 * MIB as u64, &vec![1; 32 * MIB]);
    rig.set_len("d1.img", 0);
    rig.json("scrub a.toml");
    let mut replace = rig.spawn(&mut rig.command("replace a.toml d1.img new.img"), "replace.log");
    wait_until("the array file", || rig.text("a.toml").contains("new.img"));
    drop(server);
    replace.exit_code();
    if rig.status()["health"] != "ok" {
        assert_eq!(rig.member("new.img")["state"], "rebuilding");
        assert_eq!(rig.json("replace a.toml d1.img new.img")["health"], "ok");
    }
    rig.remove("d0.img");
    rig.assert_intact();
}

#[test]
fn replacing_a_working_disk_loses_nothing_to_rot_on_another() {
    for rig in offline_and_online(RAID5, |rig| {
        rig.rot("d2.img");
        assert_eq!(rig.json("replace a.toml d0.img new.img")["health"], "ok");
        rig.remove("d0.img");
        let found = rig.json("scrub a.toml");
        assert!(found["repaired_blocks"] == BLOCKS_A_MEMBER && found["lost_blocks"] == 0, "{found}");
    }) {
        rig.remove("d1.img");
        rig.assert_intact();
    }
}

#[test]
fn a_disk_without_redundancy_is_copied_while_it_is_written() {
    for layout in ["jbod", "raid0"] {
        let rig = Rig::filled(&RAID5.replace("raid5", layout));
        let server = rig.serve("");
        let (mut client, mut version) = (server.client(), 0);
        let mut replace = rig.spawn(&mut rig.command("replace a.toml d0.img new.img"), "replace.log");
        while version == 0 || replace.child.try_wait().unwrap().is_none() {
            version += 1;
            client.write(8 * MIB as u64, &blocks(0, 64, version));
        }
        assert_eq!(replace.exit_code(), Some(0), "{}", replace.log());
        drop(server);
        rig.remove("d0.img");
        let server = rig.serve("");
        server.assert_intact();
        assert!(server.client().read(8 * MIB as u64, 64 * BLOCK) == blocks(0, 64, version));
    }
}

#[test]
fn a_scrub_names_a_dead_disk_and_check_fails() {
    let rig = Rig::filled(RAID5);
    assert_eq!(rig.json("check a.toml")["ok"], true);
    rig.remove("d1.img");
    assert_eq!(rig.json("scrub a.toml")["unchecked_members"], json!(["d1.img"]));
    let text = String::from_utf8(rig.command("scrub a.toml").output().unwrap().stdout).unwrap();
    assert!(text.contains("d1.img could not be checked"), "{text}");
    assert_eq!(rig.json_with(1, "check a.toml")["troubles"], json!(["d1.img: it is missing"]));
}

#[test]
fn check_fails_from_a_scrub_that_lost_blocks_until_they_are_overwritten() {
    let rig = Rig::filled(RAID5);
    rig.rot("d0.img");
    rig.rot("d1.img");
    rig.json_with(1, "scrub a.toml");
    assert!(rig.json_with(1, "check a.toml")["last_scrub"]["lost_blocks"].as_u64() > Some(0));
    let server = rig.serve("");
    server.client().write(0, &contents());
    assert_eq!(rig.json("check a.toml")["ok"], true);
}
