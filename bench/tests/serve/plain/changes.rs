//! Disks that have been used without the array.

use super::*;

/// A stopped array, whose second disk has since been changed, and what that holds.
fn changed(more: &str) -> (Rig, Vec<u8>) {
    let (rig, server) = Rig::adopted(more);
    server.stop();
    rig.overwrite("b", 1024, b"mounted");
    (rig, with(original("b"), 1024, b"mounted"))
}

#[test]
fn the_owner_is_told_no_spare_steps_in_and_resync_takes_the_disk_as_it_is() {
    let (rig, bytes) = changed(SPARE);
    let server = rig.serve("");
    rig.await_alert("changed|b|b: it has been changed outside");
    assert!(rig.json_with(1, "check a.toml")["troubles"][0].as_str().unwrap().contains("spindown resync"));
    let mut client = server.export("disk2");
    assert_eq!(client.try_read(0, BLOCK), Err(EIO));
    // This takes longer than the supervisor does to look twice.
    rig.refuses("resync a.toml b", 1, &["disk2 has an NBD client"]);
    drop(client);
    assert!(!rig.alerts().contains("spare") && rig.disk("b")["plain"]["changed_outside"] == true);
    rig.refuses("resync a.toml p", 2, &["no plain data disk"]);
    rig.refuses("resync a.toml nothing", 2, &["not a member"]);
    assert_eq!(rig.json("resync a.toml b ./b")["health"], "ok");
    assert!(server.serves("disk2", &bytes));
    server.stop();
    assert!(rig.holds("b", &bytes));
    rig.assert_covered("b", "disk2", &bytes);
}

#[test]
fn resync_needs_no_server_and_takes_several_disks() {
    let (rig, bytes) = changed("");
    rig.overwrite("c", 1024, b"this too");
    rig.refuses("resync a.toml b", 1, &["Name that too"]);
    assert_eq!(rig.json("resync a.toml b c")["disks"][1]["plain"]["stands_alone"], true);
    rig.assert_covered("b", "disk2", &bytes);
    rig.assert_covered("c", "disk3", &with(original("c"), 1024, b"this too"));
}

#[test]
fn only_a_forced_replacement_undoes_the_change() {
    let (rig, bytes) = changed("");
    rig.refuses("replace a.toml b b", 2, &["b holds"]);
    assert!(rig.holds("b", &bytes));
    rig.json("replace a.toml b b --force");
    assert!(rig.holds("b", &original("b")));
}
