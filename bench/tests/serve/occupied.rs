//! Devices that hold something of another program's: what is said before they are formatted, and what is left.

use std::fs::{self, File};
use std::process::Command;

use crate::rig::*;

/// Not a multiple of 4096, as many a disk's size is not.
const BYTES: usize = 48 * MIB + 1536;
const HOLDINGS: [&str; 3] = ["ext4 \"photos\"", "a gpt partition table", "linux_raid_member"];

fn run(rig: &Rig, script: &str) -> String {
    let mut shell = Command::new("sh");
    shell.args(["-ec", &format!("PATH=$PATH:/sbin; {script}")]).current_dir(&rig.folder);
    let output = shell.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// Makes three files with [`HOLDINGS`]. The last two keep a label at their ends.
fn occupy(rig: &Rig, names: [&str; 3]) {
    names.iter().for_each(|name| File::create(rig.path(name)).unwrap().set_len(BYTES as u64).unwrap());
    run(rig, &format!("mkfs.ext4 -qFL photos {}; echo label: gpt | sfdisk -q {}", names[0], names[1]));
    // md's metadata 1.0: its magic number, its major version, and the sector that it lies at.
    let at = (BYTES - 8192) / 4096 * 4096;
    rig.overwrite(names[2], at, [0xa92b_4efc_u32, 1].map(u32::to_le_bytes).as_flattened());
    rig.overwrite(names[2], at + 144, &(at as u64 / 512).to_le_bytes());
}

fn has_tools() -> bool {
    is_installed("/sbin/mkfs.ext4 -V", "e2fsprogs") && is_installed("/sbin/sfdisk --version", "fdisk")
}

fn assert_says(rig: &Rig, arguments: &str, status: i32, names: &[&str]) {
    let output = rig.command(arguments).output().unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    let is_listed =
        names.iter().zip(HOLDINGS).all(|(name, holds)| said.contains(&format!("{name} holds {holds}")));
    assert!(is_listed && output.status.code() == Some(status), "{arguments}: {said}");
}

fn assert_no_signatures(rig: &Rig, names: &[&str]) {
    assert_eq!(run(rig, &format!("wipefs --no-act {}", names.join(" "))), "");
    assert!(names.iter().all(|name| fs::metadata(rig.path(name)).unwrap().len() == BYTES as u64));
}

#[test]
fn init_and_create_list_every_device_that_would_be_destroyed_and_leave_no_old_label() {
    if !has_tools() {
        return;
    }
    let (rig, names) = (Rig::described(""), ["a", "b", "c"]);
    rig.remove("a.toml");
    occupy(&rig, names);
    assert_says(&rig, "init a.toml a b c", 0, &names);
    assert_says(&rig, "create a.toml --dry-run", 0, &names);
    assert_eq!(rig.json("create a.toml --dry-run")["occupied"][1]["holds"], HOLDINGS[1]);
    assert_says(&rig, "create a.toml", 2, &names);
    assert_says(&rig, "create a.toml --force", 0, &names);
    assert_no_signatures(&rig, &names);
    let id = rig.status()["id"].as_str().unwrap().to_owned();
    rig.refuses("create a.toml", 2, &[&format!("c holds member 3 of 3 of the Spindown array {id}")]);
}

#[test]
fn so_do_grow_and_replace() {
    if !has_tools() {
        return;
    }
    let rig = Rig::filled(RAID5);
    let (server, names) = (rig.serve(""), ["m0", "m1", "m2"]);
    occupy(&rig, names);
    rig.edit("a.toml", "[io]", "[[group]]\nlayout = 'raid1'\ndisks = ['m0', 'm1', 'm2']\n[io]");
    assert_says(&rig, "grow a.toml --dry-run", 0, &names);
    assert_says(&rig, "grow a.toml", 2, &names);
    assert_says(&rig, "grow a.toml --force", 0, &names);
    assert_no_signatures(&rig, &names);

    let names = ["n0", "n1", "n2"];
    occupy(&rig, names);
    assert_says(&rig, "replace a.toml d0.img n0", 2, &names[..1]);
    assert_says(&rig, "replace a.toml d0.img n0 --force", 0, &names[..1]);
    // One is copied, and one rebuilt.
    rig.json("replace a.toml d1.img n1 --force");
    server.stop();
    rig.remove("d2.img");
    rig.json("replace a.toml d2.img n2 --force");
    assert_no_signatures(&rig, &names);
    rig.assert_intact();
}

#[test]
fn udev_is_told_of_a_member_and_of_nothing_else() {
    let rig = Rig::created(RAID5);
    let said = |name| rig.command(&format!("examine --udev {name}")).output().unwrap().stdout;
    assert!(said("d0.img").starts_with(b"ID_FS_TYPE=spindown_member\nID_FS_USAGE=raid\n"));
    assert!(said("a.toml").is_empty());
    rig.refuses("examine --udev d0.img d1.img", 2, &["one device"]);
}
