//! Commands that meet each other, and devices that are not what their names say.

use std::fs;
use std::process::Output;
use std::time::Duration;

use crate::rig::*;

const SPAN: &str = "[[group]]\nlayout = 'span'\ndisks = ['d0.img', 'd1.img', 'p0.img']\ndisk_size = '32MiB'\n\
                    [io]\nwait_for_members = 0\n";

fn together(rig: &Rig, first: &str, pause: Duration, second: &str) -> [Output; 2] {
    std::thread::scope(|scope| {
        let first = scope.spawn(|| rig.command(first).output().unwrap());
        std::thread::sleep(pause);
        let second = rig.command(second).output().unwrap();
        [first.join().unwrap(), second]
    })
}

fn assert_listed_as_they_are(rig: &Rig) {
    let (status, text) = (rig.status(), rig.text("a.toml"));
    assert_eq!(status["health"], "ok", "{status}");
    for disk in status["disks"].as_array().unwrap() {
        assert!(text.contains(disk["name"].as_str().unwrap()), "{disk} is not in {text}");
    }
}

#[test]
fn a_replacement_and_a_growth_go_one_after_the_other_with_or_without_a_server() {
    for has_server in [true, false] {
        let rig = Rig::filled(&format!("{SPAN}{FLASH}"));
        let server = has_server.then(|| rig.serve(""));
        for round in 0..5 {
            let old = if round == 0 { "s0.img".to_owned() } else { format!("ssd{}", round - 1) };
            let (replace, add) =
                (format!("replace a.toml {old} ssd{round}"), format!("add a.toml disk{round}"));
            let [first, second] = if round % 2 == 0 { [&replace, &add] } else { [&add, &replace] };
            for output in together(&rig, first, Duration::from_millis(10 * round), second) {
                assert!(output.status.success(), "{output:?}");
            }
            assert_listed_as_they_are(&rig);
        }
        server.into_iter().for_each(Process::stop);
        rig.assert_intact();
    }
}

#[test]
fn a_scrub_waits_for_a_growth_that_has_begun() {
    let (rig, server) = Rig::slow("");
    rig.edit("a.toml", "[io]", "[[group]]\nlayout = 'jbod'\ndisks = ['j0']\ndisk_size = '32MiB'\n[io]");
    let mut growth = rig.spawn(&mut rig.command("grow a.toml"), "growth.log");
    // It is now waiting for the disks to wake.
    wait_until("the growth", || rig.status().to_string().contains("wake:") || rig.path("j0").exists());
    assert_eq!((rig.json("scrub a.toml")["lost_blocks"].as_u64(), growth.exit_code()), (Some(0), Some(0)));
    server.stop();
}

#[test]
fn of_two_replacements_onto_one_device_one_is_refused() {
    let rig = Rig::filled(&format!("{SPAN}{FLASH}"));
    let server = rig.serve("");
    let mut names = ["s0.img".to_owned(), "s1.img".to_owned()];
    for round in 0..8 {
        let [one, other] = names.each_ref().map(|old| format!("replace a.toml {old} new{round}"));
        let outputs = together(&rig, &one, Duration::ZERO, &other);
        let winner = outputs.iter().position(|output| output.status.success()).unwrap();
        let complaint = String::from_utf8_lossy(&outputs[1 - winner].stderr);
        assert!(complaint.contains("a member already"), "{outputs:?}");
        names[winner] = format!("new{round}");
        assert_listed_as_they_are(&rig);
    }
    server.stop();
}

#[test]
fn a_copy_refuses_a_growth_at_once_and_holds_up_neither_a_spare_nor_a_plan() {
    let (rig, server) = Rig::slow("");
    let mut copy = rig.spawn(&mut rig.command("replace a.toml d0.img new.img"), "copy.log");
    let id = rig.pause_first_job();
    rig.refuses("grow a.toml", 1, &["a copy of d0.img is under way"]);
    rig.json("grow a.toml --dry-run");
    rig.json("add a.toml spare.img --as spare");
    rig.json("remove a.toml spare.img");
    rig.json(&format!("jobs a.toml resume {id}"));
    assert_eq!(copy.exit_code(), Some(0));
    assert_listed_as_they_are(&rig);
    server.stop();
}

#[test]
fn an_array_changes_shape_though_a_disk_and_an_ssd_have_swapped_names() {
    for has_server in [true, false] {
        let rig = Rig::filled(&format!("{SPAN}{FLASH}"));
        let swap = |one, other| {
            [(one, "aside"), (other, one), ("aside", other)].map(|(from, to)| rig.rename(from, to))
        };
        for (one, other, command) in [
            ("d1.img", "s0.img", "grow a.toml"),
            ("p0.img", "s1.img", "add a.toml d2.img"),
            ("d0.img", "p0.img", "remove a.toml d0.img"),
        ] {
            swap(one, other);
            let server = has_server.then(|| rig.serve(""));
            rig.json(command);
            assert_listed_as_they_are(&rig);
            server.into_iter().for_each(Process::stop);
        }
        assert!(rig.text("a.toml").contains("[flash]\ndisks = ['d1.img'"), "{}", rig.text("a.toml"));
        rig.assert_intact();
    }
}

#[test]
fn a_copy_of_another_member_is_overwritten_only_by_force_and_a_device_that_has_left_is_free() {
    let rig = Rig::filled(RAID5);
    fs::copy(rig.path("d1.img"), rig.path("clone.img")).unwrap();
    let clone = fs::read(rig.path("clone.img")).unwrap();
    rig.refuses("replace a.toml d0.img clone.img", 2, &["clone.img", "nothing was written"]);
    assert!(fs::read(rig.path("clone.img")).unwrap() == clone);
    rig.json("replace a.toml d0.img clone.img --force");
    rig.json("replace a.toml d2.img d0.img");
    rig.assert_intact();
}
