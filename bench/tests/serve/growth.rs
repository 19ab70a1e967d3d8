//! Arrays that grow under a client that verifies all it does, and then lose what they can bear.

use std::fs::{self, File};
use std::sync::atomic::{AtomicBool, Ordering};

use crate::rig::*;

const SPAN: &str = "[array]\ncache = '1MiB'\n\n[[group]] # Mine.\nlayout = 'span'\ndisks = ['d0.img', 'd1.img', 'p0.img']\n\
                    disk_size = ['32MiB', '48MiB', '64MiB']\n\n[io]\nwait_for_members = 0\n";

fn capacity(rig: &Rig) -> usize {
    rig.status()["capacity_bytes"].as_u64().unwrap() as usize
}

fn make_file(rig: &Rig, name: &str, mebibytes: usize) {
    File::create(rig.path(name)).unwrap().set_len((mebibytes * MIB) as u64).unwrap();
}

/// Runs `change` on a served array while a client writes and reads back. Then it writes here and there over
/// the whole volume, takes away each set of members in `losses` in turn, and reads it all. Gives the MiB gained.
fn grown(rig: &Rig, change: impl FnOnce(), losses: &[&[&str]]) -> usize {
    let (server, is_done) = (rig.serve(""), AtomicBool::new(false));
    let (before, mut client) = (capacity(rig), server.client());
    let mut expected = vec![0; before];
    expected[..6 * MIB].copy_from_slice(&contents());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut random = fastrand::Rng::with_seed(1);
            for version in (1..).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                let (count, at) = (1 << random.u8(..7), random.usize(..before / BLOCK - 64) * BLOCK);
                assert!(client.read(at as u64, count * BLOCK) == expected[at..][..count * BLOCK]);
                expected[at..][..count * BLOCK].copy_from_slice(&blocks(at as u64, count, version));
                client.write(at as u64, &expected[at..][..count * BLOCK]);
                std::thread::sleep(std::time::Duration::from_millis(2));
            }
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(change));
        is_done.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
    let mut client = server.client();
    expected.resize(client.capacity as usize, 0);
    for at in (MIB..=expected.len()).rev().step_by(5 * MIB).map(|end| end - 80 * BLOCK) {
        expected[at..][..80 * BLOCK].copy_from_slice(&blocks(at as u64, 80, 0));
        client.write(at as u64, &expected[at..][..80 * BLOCK]);
    }
    let found = rig.json("scrub a.toml");
    assert!(
        found["repaired_blocks"] == 0 && found["mismatched_stripes"] == 0 && rig.status()["health"] == "ok",
        "{found}"
    );
    server.stop();
    for lost in losses {
        lost.iter().for_each(|name| rig.rename(name, &format!("{name}.away")));
        let server = rig.serve("");
        let mut client = server.client();
        for (at, part) in (0..).step_by(8 * MIB).zip(expected.chunks(8 * MIB)) {
            assert!(client.read(at, part.len()) == part, "at {at} without {lost:?}");
        }
        lost.iter().for_each(|name| rig.rename(&format!("{name}.away"), name));
        server.stop();
        let server = rig.serve("");
        rig.await_health("ok");
        server.stop();
    }
    (expected.len() - before) / MIB
}

#[test]
fn disks_of_mixed_sizes_are_used_as_far_as_they_can_be_protected() {
    for (layout, least, losses) in [
        ("span", 115, &[&["d0"][..], &["d2"]][..]),
        ("raid5", 115, &[&["d0"], &["d3"]]),
        ("raid6", 56, &[&["d0", "d3"]]),
        ("raid10", 85, &[&["d0", "d3"]]),
    ] {
        let rig = Rig::filled(&format!(
            "[[group]]\nlayout = '{layout}'\ndisks = ['d0', 'd1', 'd2', 'd3']\n\
             disk_size = ['32MiB', '32MiB', '64MiB', '96MiB']\n[io]\nwait_for_members = 0"
        ));
        assert!((least..least + 8).contains(&(capacity(&rig) / MIB)), "{layout}: {}", capacity(&rig) / MIB);
        let unused = &rig.json("create a.toml --dry-run")["unused"];
        assert_eq!(unused.as_array().unwrap().last().unwrap()["name"], "d3", "{layout}");
        grown(&rig, || (), losses);
    }
}

#[test]
fn a_span_of_4_4_8_and_12_terabytes_offers_nearly_16() {
    let rig =
        Rig::described("[[group]]\nlayout = 'span'\ndisks = 4\ndisk_size = ['4TB', '4TB', '8TB', '12TB']");
    assert!(rig.json("create a.toml --dry-run")["capacity_bytes"].as_u64() > Some(15_950_000_000_000));
}

#[test]
fn a_data_disk_joins_a_span_with_whatever_it_held_and_nothing_is_rebuilt() {
    let rig = Rig::filled(SPAN);
    fs::write(rig.path("new.img"), vec![0xA5; 40 * MIB]).unwrap();
    let change = || {
        rig.refuses("add a.toml new.img", 2, &["new.img", "holds data"]);
        rig.refuses("add a.toml d1.img", 2, &["member already"]);
        make_file(&rig, "tiny.img", 1);
        rig.refuses("add a.toml tiny.img", 2, &["tiny.img"]);
        let planned = rig.json("add a.toml new.img --dry-run");
        assert!(
            planned["capacity_before_bytes"] == capacity(&rig) && !rig.text("a.toml").contains("new.img")
        );
        let done = rig.json("add a.toml new.img --force");
        assert_eq!(
            (&done["capacity_bytes"], &done["status"]["health"]),
            (&planned["capacity_bytes"], &"ok".into())
        );
        assert!(!rig.text("serve.log").contains("rebuilt"));
    };
    assert_eq!(grown(&rig, change, &[&["d0.img"], &["new.img"]]), 37);
    assert!(
        rig.text("a.toml")
            .contains("# Mine.\nlayout = 'span'\ndisks = ['d0.img', 'd1.img', \"new.img\", 'p0.img']")
    );
}

#[test]
fn a_parity_disk_lets_the_span_and_its_log_survive_one_more_loss() {
    let rig = Rig::filled(SPAN);
    make_file(&rig, "small.img", 40);
    let change = || {
        rig.refuses("add a.toml small.img --as parity", 1, &["as a parity needs"]);
        assert!(
            rig.json("add a.toml p1.img --as parity")["status"]["log"]["place"]
                .as_str()
                .unwrap()
                .starts_with("3 copies")
        );
    };
    assert_eq!(grown(&rig, change, &[&["d0.img", "d1.img"], &["d1.img", "p0.img"]]), 0);
}

#[test]
fn larger_disks_and_another_group_are_taken_in() {
    let rig = Rig::filled(RAID5);
    let change = || {
        for disk in 0..3 {
            make_file(&rig, &format!("large{disk}.img"), 96);
            rig.json(&format!("replace a.toml d{disk}.img large{disk}.img"));
        }
        rig.edit(
            "a.toml",
            "[io]",
            "[[group]]\nlayout = 'raid1'\ndisks = ['m0', 'm1']\ndisk_size = '32MiB'\n[io]",
        );
        rig.refuses("reload a.toml", 2, &["`spindown grow` would make it so"]);
        rig.json("grow a.toml");
    };
    assert_eq!(grown(&rig, change, &[&["large1.img", "m0"]]), 123);
}

#[test]
fn flash_is_added_enlarged_and_taken_out_even_when_it_is_dead() {
    let rig = Rig::filled(SPAN);
    let place = || rig.status()["log"]["place"].as_str().unwrap().to_owned();
    let change = || {
        for name in ["s0.img", "s1.img"] {
            make_file(&rig, name, 16);
            rig.json(&format!("add a.toml {name} --as flash"));
        }
        assert_eq!(place(), "2 copies on flash");
        ["s0.img", "s1.img"].into_iter().for_each(|name| rig.set_len(name, 64 * MIB));
        rig.edit("a.toml", "[io]", "[log]\nsize = '20MiB'\n[io]");
        assert_eq!(rig.json("grow a.toml")["status"]["log"]["capacity_bytes"], 20 * MIB);
        rig.set_len("s1.img", 0);
        rig.await_health("degraded");
        rig.remove("s1.img");
        assert_eq!(rig.json("remove a.toml s1.img")["status"]["health"], "ok");
        rig.refuses("remove a.toml d0.img", 2, &["cannot shrink"]);
        rig.json("remove a.toml s0.img");
        assert!(place().ends_with("own disks"));
    };
    assert_eq!(grown(&rig, change, &[&["d1.img"]]), 0);
}

#[test]
fn the_room_of_gears_that_are_given_up_joins_the_volume_as_zeros() {
    let geared =
        RAID5.replace("\"d2.img\"]", "\"d2.img\", \"d3.img\"]\ngears = [3, 4]").replace("timer", "paraid");
    let rig = Rig::filled(&geared);
    let change = || {
        rig.edit("a.toml", "gears = [3, 4]", "");
        rig.refuses("grow a.toml", 2, &["paraid", "gears"]);
        rig.edit("a.toml", "paraid", "auto");
        assert_eq!(
            rig.json("grow a.toml --dry-run")["capacity_bytes"],
            rig.json("grow a.toml")["capacity_bytes"]
        );
    };
    assert_eq!(grown(&rig, change, &[&["d2.img"]]), 44);
}

#[test]
fn an_array_grows_with_no_server_and_after_a_crash() {
    let rig = Rig::created(SPAN);
    rig.serve("").client().write(0, &contents());
    rig.json("add a.toml d2.img");
    rig.json("add a.toml spare.img --as spare");
    assert_eq!(rig.status()["spares"].as_array().unwrap().len(), 1);
    rig.json("remove a.toml spare.img");
    rig.edit("a.toml", "[io]", "[[group]]\nlayout = 'jbod'\ndisks = ['j0']\ndisk_size = '32MiB'\n[io]");
    rig.refuses("serve a.toml --socket nbd.sock", 2, &["`spindown grow` would make it so"]);
    rig.json("grow a.toml");
    rig.refuses("add a.toml d3.img", 2, &["name one"]);
    rig.json("add a.toml j1 --group 1");
    assert_eq!(capacity(&rig) / MIB, 193);
    rig.remove("d0.img");
    rig.assert_intact();
}

#[test]
fn a_crash_between_the_superblocks_and_the_array_file_is_settled_by_the_next_command() {
    for has_grown in [false, true] {
        let rig = Rig::filled(SPAN);
        let (old, members) = (rig.text("a.toml"), ["d0.img", "d1.img", "p0.img"]);
        let before = members.map(|name| fs::read(rig.path(name)).unwrap());
        rig.json("add a.toml d2.img");
        let new = rig.text("a.toml");
        rig.rename("a.toml", ".a.toml.growing");
        fs::write(rig.path("a.toml"), &old).unwrap();
        for (name, bytes) in members.iter().zip(before).filter(|_| !has_grown) {
            fs::write(rig.path(name), bytes).unwrap();
            // The new disk was prepared, and got no superblock either.
            rig.overwrite("d2.img", 0, &[0; 96 << 10]);
        }
        assert_eq!(
            (&rig.status()["health"], rig.text("a.toml")),
            (&"ok".into(), if has_grown { new } else { old })
        );
        assert!(!rig.path(".a.toml.growing").exists());
        if !has_grown {
            rig.json("add a.toml d2.img");
        }
        rig.assert_intact();
    }
}

#[test]
fn init_proposes_a_file_that_create_takes() {
    let rig = Rig::described("");
    rig.remove("a.toml");
    [("big\"one", 64), ("a", 32), ("b", 48), ("ssd", 16)]
        .into_iter()
        .for_each(|(name, size)| make_file(&rig, name, size));
    rig.refuses("init a.toml a nothing", 2, &["nothing"]);
    let proposed = rig.json("init a.toml big\"one a b --flash ssd");
    let roles = Vec::from_iter(
        proposed["devices"].as_array().unwrap().iter().map(|it| (it["path"].clone(), it["role"].clone())),
    );
    assert_eq!(
        serde_json::json!(roles),
        serde_json::json!([["a", "data"], ["b", "data"], ["big\"one", "parity"], ["ssd", "flash"]])
    );
    rig.refuses("init a.toml a b", 2, &["exists"]);
    assert_eq!(rig.json("create a.toml")["capacity_bytes"], proposed["capacity_bytes"]);

    for (name, role) in [("c", "data"), ("p", "parity")] {
        make_file(&rig, name, 64);
        rig.json(&format!("add a.toml {name} --as {role}"));
    }
    let lines = "\"b\", # 48 MiB, data\n    \"c\",\n    \"big\\\"one\", # 64 MiB, parity\n    \"p\",\n]";
    assert!(rig.text("a.toml").contains(lines), "{}", rig.text("a.toml"));
}

#[test]
fn a_parity_disk_is_called_one_and_a_degraded_span_names_the_disk_to_mend() {
    let rig = Rig::created(SPAN);
    assert!(rig.member("d1.img")["role"] == "data" && rig.member("p0.img")["role"] == "parity");
    assert_eq!(rig.json("examine p0.img")["devices"][0]["role"], "parity");
    rig.remove("d1.img");
    rig.refuses("remove a.toml p0.img", 1, &["Bring back d1.img"]);
    make_file(&rig, "new.img", 32);
    rig.refuses("add a.toml new.img", 1, &["Bring back d1.img", "spindown replace"]);
    let server = rig.serve("");
    rig.refuses("add a.toml new.img", 1, &["Bring back d1.img"]);
    rig.json("replace a.toml d1.img other.img");
    rig.json("add a.toml new.img");
    let [old, other, new] =
        ["d1.img", "other.img", "new.img"].map(|name| rig.path(name).display().to_string());
    server.await_log(&format!("asked to replace {old} with {other}"));
    server.await_log(&format!("asked to add {new} as data"));
}
