//! The array's identity in its file, and `examine`.

use std::fs;

use crate::rig::*;

fn id_in_file(rig: &Rig) -> String {
    rig.text("a.toml").split_once("id = \"").unwrap().1[..32].to_owned()
}

#[test]
fn paths_that_lead_to_another_array_are_refused_however_many_they_are() {
    let (rig, other) = (Rig::filled(RAID5), Rig::filled(RAID5));
    assert_eq!(rig.status()["id"], id_in_file(&rig));
    let before = fs::read(other.path("d0.img")).unwrap();
    for (count, name) in ["d0.img", "d1.img", "d2.img"].into_iter().enumerate() {
        rig.remove(name);
        std::os::unix::fs::symlink(other.path(name), rig.path(name)).unwrap();
        if count > 0 {
            rig.refuses("serve a.toml --socket nbd.sock", 1, &["d0.img", "d1.img", "another array"]);
        }
    }
    assert!(fs::read(other.path("d0.img")).unwrap() == before);
}

#[test]
fn creating_again_records_the_new_identity() {
    let rig = Rig::created(RAID5);
    let first = id_in_file(&rig);
    rig.json("create a.toml --force");
    assert!(id_in_file(&rig) != first && rig.status()["id"] == id_in_file(&rig));

    let before = rig.text("a.toml");
    rig.json("create a.toml --set group.disks=e0,e1,e2");
    assert_eq!(rig.json("status a.toml --set group.disks=e0,e1,e2")["health"], "ok");
    assert_eq!(rig.text("a.toml"), before);
}

#[test]
fn an_old_array_file_gains_the_identity_of_its_own_members_only() {
    let (rig, other) = (Rig::filled(RAID5), Rig::created(RAID5));
    let with_id = rig.text("a.toml");
    fs::write(rig.path("a.toml"), RAID5).unwrap();
    rig.refuses(
        &format!("examine {} --write a.toml", other.path("d0.img").display()),
        2,
        &["does not describe"],
    );
    rig.json("examine d0.img --write a.toml");
    assert_eq!(rig.text("a.toml"), with_id);
}

#[test]
fn a_lost_array_file_is_restored_from_the_members_in_any_order() {
    let second = "[[group]]\nlayout = 'span'\nparity = 2\ndisks = ['e0', 'e1', 'e\"2', 'e3']\ndisk_size = '20MiB'\nchunk = '16KiB'\n";
    let rig = Rig::filled(&format!("{RAID5}{second}{FLASH}{NVRAM}"));
    let before = rig.status();
    rig.json("replace a.toml d0.img f0.img");
    rig.remove("a.toml");
    rig.remove("e1");
    fs::write(rig.path("notes.txt"), "no member").unwrap();

    let found = rig.json(
        "examine s1.img e3 d0.img notes.txt nvram.img e\"2 d2.img f0.img s0.img d1.img e0 --write a.toml",
    );
    let problem = |index: usize| found["devices"][index]["problem"].as_str().unwrap_or("none");
    assert_eq!(
        [problem(1), problem(2), problem(3)],
        ["none", "it is stale: it has been replaced", "it has no superblock"]
    );
    let after = rig.status();
    assert!(after["id"] == before["id"] && after["capacity_bytes"] == before["capacity_bytes"]);
    assert_eq!(rig.member("missing-member-4")["state"], "failed");
    assert_eq!(rig.json("replace a.toml missing-member-4 e1")["health"], "ok");
    rig.assert_intact();
    rig.refuses("examine notes.txt absent", 1, &["none of the devices"]);
}
