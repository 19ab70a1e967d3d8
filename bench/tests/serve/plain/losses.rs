//! Disks and flash that die.

use serde_json::json;

use super::*;

#[test]
fn a_disk_that_was_away_returns_and_a_spare_stands_in_for_a_dead_one() {
    let (rig, server) = Rig::adopted("");
    server.stop();
    rig.rename("a", "away");
    let (server, bytes) = (rig.serve(""), with(original("a"), 3, b"meanwhile"));
    server.export("disk1").write(3, b"meanwhile");
    rig.rename("away", "a");
    rig.await_alert("returned|a|");
    rig.await_health("ok");
    rig.json("add a.toml spare --as spare");
    server.stop();
    assert!(rig.holds("a", &bytes));
    rig.remove("a");
    let server = rig.serve("");
    rig.await_alert("spare|a|");
    rig.await_health("ok");
    server.stop();
    assert!(fs::read(rig.path("spare")).unwrap().starts_with(&bytes));
    assert!(rig.serve("").serves("disk1", &bytes));
}

#[test]
fn after_a_crash_the_array_file_lists_a_new_disk_only_if_the_array_has_taken_it() {
    let (rig, server) = Rig::adopted("");
    server.stop();
    let (before, config) =
        (rig.text("a.toml"), spindown::config::ArrayConfig::load(rig.path("a.toml")).unwrap());
    let incarnation = spindown::Volume::inspect(&config).unwrap().disks[0].incarnation;
    let record =
        json!({ "old": rig.path("a"), "new": rig.path("spare"), "incarnation": incarnation }).to_string();
    let after_a_crash = || {
        fs::write(rig.path("a.toml"), &before).unwrap();
        fs::write(rig.path(".a.toml.replacing"), &record).unwrap();
        rig.status();
        rig.text("a.toml")
    };
    assert_eq!(after_a_crash(), before);
    rig.remove("a");
    rig.json("replace a.toml a spare");
    assert_eq!(after_a_crash(), before.replace("\"a\"", "\"spare\""));
    assert!(rig.serve("").serves("disk1", &original("a")));
}

#[test]
fn beyond_parity_the_others_serve_and_the_loss_is_listed_by_disk() {
    let (rig, server) = Rig::adopted(SPARE);
    server.stop();
    ["b", "p"].iter().for_each(|name| rig.remove(name));
    let server = rig.serve("");
    assert!(server.serves("disk1", &original("a")) && server.export("disk2").try_read(0, BLOCK) == Err(EIO));
    assert_eq!(
        rig.json("lost a.toml")["lost"],
        json!([{ "export": "disk2", "offset": 0, "length": 17 * MIB }])
    );
    assert_eq!(rig.json("lost a.toml --disk disk3")["lost_bytes"], 0);
    rig.refuses("lost a.toml --mapfile map", 2, &["--disk"]);
    rig.json("lost a.toml --mapfile map --disk disk2");
    assert!(rig.text("map").ends_with("status\n0x0  0x1100000  -\n"));
    rig.refuses("replace a.toml b new", 1, &["--accept-loss"]);
    server.export("disk3").write(0, b"goes on");
    server.stop();
    assert!(!rig.alerts().contains("spare"));

    rig.json("replace a.toml b new --accept-loss");
    rig.refuses("replace a.toml p spare", 1, &["the member is replaced, but 17825792 bytes are lost"]);
    rig.assert_covered("c", "disk3", &with(original("c"), 0, b"goes on"));
}

#[test]
fn without_any_flash_the_owner_is_told_the_way_on() {
    let (rig, server) = Rig::adopted("");
    server.stop();
    ["s0", "s1"].iter().for_each(|name| rig.remove(name));
    for command in ["serve a.toml --socket nbd.sock", "status a.toml"] {
        rig.refuses(command, 1, &["lacks the writes that were in the log", "spindown create --force"]);
    }
    rig.await_alert("unavailable||the server cannot start: none of the array's flash");
    rig.json("create a.toml --force");
    let server = rig.serve("");
    rig.await_health("ok");
    server.stop();
    rig.assert_covered("b", "disk2", &original("b"));
}

#[test]
fn a_disk_larger_than_the_parity_becomes_it_and_the_old_parity_takes_the_data() {
    let (rig, server) = Rig::adopted("");
    server.stop();
    rig.remove("a");
    rig.blank("large", 40);
    let server = rig.serve("");
    rig.json("replace a.toml p large");
    rig.json("replace a.toml a p --force");
    rig.await_health("ok");
    assert!(server.serves("disk1", &original("a")));
    rig.json("grow a.toml");
    rig.await_health("ok");
    server.stop();
    assert!(rig.text("a.toml").contains(r#"["p", "b", "c", "large"]"#));
    let whole = fs::read(rig.path("p")).unwrap();
    assert!(whole.starts_with(&original("a")));
    rig.assert_covered("p", "disk1", &whole);
}

#[test]
fn a_working_disk_is_copied_while_it_serves() {
    let (rig, server) = Rig::adopted("");
    let mut client = server.export("disk2");
    rig.json("replace a.toml b spare");
    client.write(9, b"afterwards");
    drop(client);
    server.stop();
    let bytes = with(original("b"), 9, b"afterwards");
    assert!(rig.holds("b", &original("b")) && fs::read(rig.path("spare")).unwrap().starts_with(&bytes));
    rig.assert_covered("spare", "disk2", &bytes);
}
