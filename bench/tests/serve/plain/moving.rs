//! Moving in and out, and disks and parities that come and go.

use serde_json::json;

use super::*;

#[test]
fn init_keeps_filesystems_or_says_what_that_needs() {
    if !is_installed("/sbin/mkfs.ext4 -V", "e2fsprogs") {
        return;
    }
    let rig = Rig::with_disks("");
    for name in ["a", "c"] {
        assert!(
            std::process::Command::new("/sbin/mkfs.ext4")
                .arg("-qF")
                .arg(rig.path(name))
                .status()
                .unwrap()
                .success()
        );
    }
    ["s0", "s1"].iter().for_each(|name| rig.blank(name, 32));
    let init = |arguments: &str| {
        rig.remove("a.toml");
        rig.json(&format!("init a.toml {arguments}"))
    };
    let needs = |arguments| init(arguments)["plain_needs"].as_str().unwrap().to_owned();
    assert!(needs("c a p --flash s0").starts_with("2 flash devices"));
    assert!(needs("c a b --flash s0 s1").starts_with(&format!("an empty disk of {} bytes", 18 * MIB)));
    assert_eq!(init("c a p --flash s0 s1 --erase")["plain"], false);
    let named = init("a b c --parity c --flash s0 s1");
    assert!(named["plain"] == true && named["occupied"][0]["name"] == "c", "{named}");

    let (before, proposed) = (fs::read(rig.path("c")).unwrap(), init("c p a b --flash s0 s1"));
    let paths = proposed["devices"].as_array().unwrap().iter().map(|device| device["path"].as_str().unwrap());
    assert_eq!(Vec::from_iter(paths), ["c", "a", "b", "p", "s0", "s1"]);
    assert_eq!(
        rig.json("create a.toml")["adopted"][0],
        json!({ "name": "c", "export": "disk1", "holds": "ext4" })
    );
    assert!(rig.serve("").serves("disk1", &before));
}

#[test]
fn create_says_what_it_adopts_and_destroys_and_nothing_overwrites_the_disks() {
    let rig = Rig::with_disks("");
    rig.overwrite("p", 0, b"precious");
    let plan = rig.json("create a.toml --dry-run");
    assert_eq!(plan["occupied"], json!([{ "name": "p", "holds": "data" }]));
    assert_eq!(plan["adopted"][2], json!({ "name": "c", "export": "disk3", "holds": "data" }));
    rig.refuses("create a.toml", 2, &["p holds data"]);
    rig.json("create a.toml --force");
    assert_eq!(rig.status()["protected_bytes"], 0);
    assert_eq!(
        rig.json_with(1, "check a.toml")["troubles"],
        json!(["parity covers only 0% of the disks so far"])
    );
    rig.refuses("run --array a.toml --name=w --rw=write --size=1m", 2, &["--overwrite"]);
    rig.refuses("add a.toml /dev/disk/by-uuid/1", 2, &["by-id"]);
    assert!(DISKS.iter().all(|name| rig.holds(name, &original(name))));
}

#[test]
fn exports_come_and_go_with_their_disks() {
    let (rig, server) = Rig::adopted("");
    fs::write(rig.path("d"), original("d")).unwrap();
    rig.blank("empty", 16);
    assert_eq!(rig.json("add a.toml d --dry-run")["occupied"], json!([]));
    rig.json("add a.toml d --force");
    assert_eq!(rig.json("add a.toml empty")["status"]["protected_bytes"], 86 * MIB);
    assert!(server.serves("disk4", &original("d")) && server.serves("disk5", &vec![0; 16 * MIB]));

    let (mut first, mut third) = (server.export("disk1"), server.export("disk3"));
    rig.refuses("remove a.toml a", 1, &["disk1 has an NBD client"]);
    first.write(5, b"last words");
    drop(first);
    assert_eq!(rig.json("remove a.toml a --dry-run")["capacity_bytes"], 70 * MIB);
    assert_eq!(rig.json("remove a.toml a")["capacity_bytes"], 70 * MIB);
    assert!(rig.holds("a", &with(original("a"), 5, b"last words")));
    assert!(rig.text("a.toml").contains(r#"["b", "c", "d", "empty", "p"]"#));
    assert_eq!(server.exports(), ["disk2", "disk3", "disk4", "disk5"]);
    third.write(0, b"still mine");
    server.stop();
    rig.json("remove a.toml d");
    assert!(rig.holds("d", &original("d")) && rig.holds("b", &original("b")));
    rig.assert_covered("c", "disk3", &with(original("c"), 0, b"still mine"));
}

#[test]
fn a_removal_that_was_cut_short_is_finished_before_another() {
    let (rig, server) = Rig::adopted("");
    server.stop();
    let volume =
        spindown::Volume::open(&spindown::config::ArrayConfig::load(rig.path("a.toml")).unwrap()).unwrap();
    volume.release("a").and_then(|()| volume.close()).unwrap();
    assert!(rig.json_with(1, "check a.toml")["troubles"][0].as_str().unwrap().contains("released"));
    rig.refuses("remove a.toml b", 1, &["a has been released"]);
    let before = rig.text("a.toml");
    rig.json("remove a.toml a");
    // A crash may also come between the superblocks and the array file.
    let after = rig.text("a.toml");
    rig.rename("a.toml", ".a.toml.growing");
    fs::write(rig.path("a.toml"), before).unwrap();
    assert!(rig.status()["health"] == "ok" && rig.text("a.toml") == after);
    rig.assert_covered("b", "disk2", &original("b"));
}

#[test]
fn a_parity_comes_and_goes() {
    let (rig, server) = Rig::adopted("");
    rig.blank("q", 20);
    rig.refuses("remove a.toml p", 2, &["To move out"]);
    rig.refuses("add a.toml q --as parity", 2, &["3 flash devices"]);
    rig.json("add a.toml s2 --as flash");
    rig.json("add a.toml q --as parity");
    server.stop();
    rig.rename("p", "p.away");
    rig.assert_covered("a", "disk1", &original("a"));
    rig.rename("p.away", "p");
    rig.refuses("remove a.toml p", 2, &["only the last"]);
    assert_eq!(rig.json("remove a.toml q")["status"]["health"], "ok");
    rig.assert_covered("c", "disk3", &original("c"));
}

#[test]
fn an_ordinary_span_drops_its_parity_and_the_jbod_gains_one() {
    let rig = Rig::filled(&RAID5.replace("\"raid5\"", "\"span\"\nparity = 1"));
    let server = rig.serve("");
    rig.json("remove a.toml d2.img");
    assert!(rig.text("a.toml").contains("layout = \"jbod\"\ndisks = [\"d0.img\", \"d1.img\"]\n"));
    server.assert_intact();
    rig.json("add a.toml p.img --as parity");
    server.stop();
    rig.remove("d0.img");
    rig.assert_intact();
}

#[test]
fn the_flash_gives_an_array_file_that_lacks_only_the_paths() {
    let (rig, server) = Rig::adopted("");
    server.stop();
    rig.remove("a.toml");
    rig.json("examine s1 s0 --write a.toml");
    assert!(rig.text("a.toml").contains(&format!("# Member 1 is disk2, of {} bytes.", 17 * MIB)));
    for (nth, name) in ["a", "b", "c", "p"].iter().enumerate() {
        rig.edit("a.toml", &format!("missing-member-{nth}"), name);
    }
    assert!(rig.serve("").serves("disk2", &original("b")) && rig.status()["health"] == "ok");
}
