//! `create`.

use std::fs;

use crate::rig::*;

#[test]
fn a_dry_run_writes_nothing_and_foretells_the_array() {
    let rig = Rig::described(RAID5);
    let plan = rig.json("create a.toml --dry-run --mttf 100000h --mttr 10h");
    assert_eq!(fs::read_dir(&rig.folder).unwrap().count(), 1);
    // The closed form for three disks of which one may fail: (5 lambda + mu) / (6 lambda^2).
    let expected = (5e-5 + 0.1) / 6e-10;
    assert!((plan["mttdl_hours"].as_f64().unwrap() / expected - 1.0).abs() < 1e-6, "{plan}");
    assert!((0.5..1.0).contains(&plan["best_case_saving"].as_f64().unwrap()));
    rig.refuses("serve a.toml --socket nbd.sock", 1, &["d2.img", "create it first"]);
    rig.json("create a.toml");
    assert_eq!(rig.status()["capacity_bytes"], plan["capacity_bytes"]);
}

#[test]
fn an_mttdl_beyond_a_float_is_said_in_words() {
    let rig = Rig::described(
        "[array]\npolicy = 'timer'\n[[group]]\nlayout = 'raid1'\ndisks = 32\ndisk_size = '1TB'",
    );
    let arguments = "create a.toml --dry-run --mttr 1s --mttf 5000000h";
    assert!(rig.json(arguments)["mttdl_hours"].is_null());
    let text = String::from_utf8(rig.command(arguments).output().unwrap().stdout).unwrap();
    assert!(text.contains("too long to compute"), "{text}");
}

#[test]
fn only_force_formats_what_holds_data() {
    let rig = Rig::described(RAID5);
    fs::write(rig.path("d2.img"), "the only copy").unwrap();
    rig.refuses("create a.toml", 2, &["d2.img", "nothing was written"]);
    assert_eq!(rig.text("d2.img"), "the only copy");

    let rig = Rig::filled(RAID5);
    rig.refuses("create a.toml", 2, &["d0.img"]);
    rig.refuses("create a.toml --force --policy timre", 2, &["timre"]);
    rig.assert_intact();
    rig.json("create a.toml --force");
    assert!(rig.serve("").client().read(0, 6 * MIB) == vec![0; 6 * MIB]);
}

#[test]
fn flash_does_not_lower_the_best_case() {
    let [bare, cached] =
        [RAID5, &format!("{RAID5}{FLASH}")].map(|text| Rig::described(text).json("create a.toml --dry-run"));
    assert_eq!(bare["best_case_saving"], cached["best_case_saving"]);
    assert!(bare["flash_watts"] == 0.0 && cached["flash_watts"] == 1.0, "{cached}");
}
