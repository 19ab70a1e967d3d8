//! Warming and pinning, and the record of wakes and energy.

use serde_json::json;

use crate::rig::*;

fn array_file() -> String {
    format!("{}{FLASH}", RAID5.replace("timer", "auto"))
}

#[test]
fn a_pinned_range_is_read_with_no_wake_after_a_kill_and_a_cold_one_is_named() {
    let rig = Rig::filled(RAID5);
    rig.refuses("warm a.toml --range 0:1MiB", 1, &["no flash cache"]);
    rig.edit("a.toml", "timer", "auto");
    for name in ["s0.img", "s1.img"] {
        std::fs::File::create(rig.path(name)).unwrap().set_len(32 << 20).unwrap();
        rig.json(&format!("add a.toml {name} --as flash"));
    }
    let server = rig.serve("");
    assert_eq!(rig.json("pin a.toml --range 0:1MiB")["pinned_bytes"], MIB);
    rig.json("warm a.toml --range 1MiB:1MiB");
    rig.refuses("warm a.toml --range 0:80MiB", 1, &["more than half of the flash cache"]);
    rig.refuses("warm a.toml --range 1TB:1", 2, &["1000000000000"]);
    rig.refuses("warm a.toml .", 2, &["nothing was done"]);
    drop(server);

    let server = rig.serve("");
    rig.json("power a.toml sleep");
    assert!(server.client().read(0, 2 * MIB) == contents()[..2 * MIB]);
    assert_eq!(rig.json("wakes a.toml")["wakes"], json!([]));
    let mut client = server.client();
    client.read(5 << 20, BLOCK);
    wait_until("the wake is recorded", || rig.json("wakes a.toml")["wakes"] != json!([]));
    assert_eq!(rig.json("unpin a.toml --range 0:1MiB")["pinned_bytes"], 0);
    drop(server);
    let wake = &rig.json("wakes a.toml")["wakes"][0];
    assert_eq!(
        [&wake["cause"], &wake["from"], &wake["offset"], &wake["length"]],
        [&json!("read"), &json!("standby"), &json!(5 << 20), &json!(BLOCK)]
    );
    assert!(wake["client"].as_str().unwrap().ends_with(&format!("[{}]", std::process::id())), "{wake}");
}

#[test]
fn the_report_adds_up_across_restarts_and_keeps_names_as_text() {
    let rig = Rig::created(&array_file().replace("d0.img", "<b>.img"));
    assert_eq!(rig.json("report a.toml")["joules"], 0.0);
    let mut before = 0.0;
    for restarts in 1..=2 {
        let server = rig.serve("");
        rig.json("power a.toml sleep");
        rig.json("power a.toml wake");
        let report = rig.json("report a.toml --price 0.5 --html page.html");
        let [joules, always_on, seconds, cost] =
            ["joules", "always_on_joules", "seconds", "cost"].map(|key| report[key].as_f64().unwrap());
        assert!(joules > before && (cost * 7.2e6 / joules - 1.0).abs() < 1e-9, "{report}");
        assert!((3.0 * 7.8..=3.0 * 11.9).contains(&(always_on / seconds)), "{report}");
        assert_eq!((&report["spin_ups"], &report["source"]), (&json!(3 * restarts), &json!("model")));
        before = joules;
        server.stop();
    }
    assert!(rig.text("page.html").contains("<td>&lt;b&gt;.img</td>"));
    rig.refuses("report a.toml --html d1.img", 2, &["it is a member"]);
}

#[test]
fn a_record_of_another_array_is_not_reported_and_one_that_cannot_be_read_is_named() {
    let rig = Rig::filled(RAID5);
    assert!(rig.json("report a.toml")["joules"].as_f64() > Some(0.0));
    rig.edit(".a.toml.usage", "\"joules\"", "joules");
    rig.refuses("report a.toml", 0, &["damaged lines of the record are left out: 1"]);
    rig.edit(".a.toml.usage", ",joules", ",\"joules\"");
    rig.json("create a.toml --force");
    assert_eq!(rig.json("report a.toml")["joules"], 0.0);
    rig.remove(".a.toml.usage");
    std::fs::create_dir(rig.path(".a.toml.usage")).unwrap();
    rig.refuses("wakes a.toml", 1, &["cannot read", ".a.toml.usage"]);
    std::fs::write(rig.path(".a.toml.history"), "{\"id\":").unwrap();
    rig.refuses("check a.toml", 0, &[".a.toml.history, so past scrubs are forgotten"]);
    let log = rig.serve("").log();
    assert!(log.contains("usage, so it begins afresh") && log.contains("past scrubs are forgotten"), "{log}");
}

#[test]
fn a_link_is_never_put_over_a_file_and_a_kernel_without_ublk_is_explained() {
    let rig = Rig::created(RAID5);
    rig.refuses("serve a.toml --ublk d0.img", 2, &["not a symbolic link"]);
    if !std::path::Path::new("/dev/ublk-control").exists() {
        rig.refuses("serve a.toml --ublk link", 1, &["modprobe ublk_drv", "--socket"]);
    }
}

#[test]
fn the_manual_s_script_for_sudo_warms_only_a_file_on_the_volume() {
    let (rig, manual) = (Rig::described(""), include_str!("../../../docs/mounting.md"));
    let script = manual.split_once("#!/bin/sh").unwrap().1.split("```").next().unwrap();
    let home = rig.path("").canonicalize().unwrap().join("home");
    std::fs::create_dir_all(home.join("folder")).unwrap();
    std::fs::write(home.join("a film"), "").unwrap();
    std::os::unix::fs::symlink("../a.toml", home.join("link")).unwrap();
    let script = script.replace("/srv/home", home.to_str().unwrap()).replace("/usr/bin/spindown", "echo");
    let run = |name: &str| {
        let mut shell = std::process::Command::new("sh");
        let output =
            shell.args(["-c", &script, "warm-film"]).arg(home.join(name)).arg("more").output().unwrap();
        output.status.success().then(|| String::from_utf8(output.stdout).unwrap())
    };
    assert_eq!(run("a film"), Some(format!("warm /etc/spindown/home.toml -- {}/a film\n", home.display())));
    assert_eq!(["../a.toml", "link", "folder", "nothing"].map(run), [None, None, None, None]);
}
