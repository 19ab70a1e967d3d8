//! Pausing, cancelling and resuming long work, and scrubs that nobody asks for.

use std::process::Command;

use crate::rig::*;

#[test]
fn a_paused_scrub_shows_its_progress_and_goes_on_after_a_restart() {
    let (rig, server) = Rig::slow("");
    let whole = rig.json("scrub a.toml")["checked_blocks"].clone();
    rig.json("power a.toml sleep");
    let mut scrub = rig.spawn(&mut rig.command("scrub a.toml"), "scrub.log");
    rig.pause_first_job();
    let job = || rig.json("jobs a.toml")["jobs"][0].clone();
    wait_until("a first batch", || job()["remaining_seconds"].as_f64() > Some(0.0));
    let done = job()["done"].as_f64().unwrap();
    assert!(job()["kind"] == "scrub" && done > 0.0 && done < 0.5);
    server.stop();
    assert_eq!(scrub.exit_code(), Some(1));

    let server = rig.serve("");
    wait_until("the scrub", || job()["paused"] == true && job()["done"].as_f64() > Some(done));
    rig.json(&format!("jobs a.toml resume {}", job()["id"]));
    server.await_log("a scrub has checked");
    assert_eq!(rig.status()["last_scrub"]["checked_blocks"], whole);
    rig.refuses("jobs a.toml pause 99", 2, &["no job 99"]);
}

#[test]
fn a_copy_that_is_cancelled_or_killed_leaves_the_old_disk_in_its_place() {
    let (rig, server) = Rig::slow("");
    let (before, replace) =
        (rig.text("a.toml"), || rig.spawn(&mut rig.command("replace a.toml d1.img new.img"), "replace.log"));
    let mut cancelled = replace();
    let id = rig.pause_first_job();
    assert_eq!(rig.status()["health"], "ok");
    rig.json(&format!("jobs a.toml cancel {id}"));
    assert_eq!(cancelled.exit_code(), Some(1));

    rig.json("power a.toml sleep");
    let _killed = replace();
    rig.pause_first_job();
    drop(server);
    assert!(rig.status()["health"] == "ok" && rig.text("a.toml") == before);
    assert_eq!(rig.json("replace a.toml d1.img new.img")["health"], "ok");
    rig.remove("d0.img");
    rig.assert_intact();
}

#[test]
fn a_disk_that_fails_while_it_is_copied_is_rebuilt_from_the_others() {
    let (rig, server) = Rig::slow("");
    let mut replace = rig.spawn(&mut rig.command("replace a.toml d1.img new.img"), "replace.log");
    let id = rig.pause_first_job();
    rig.set_len("d1.img", 0);
    // The job may have noticed already, and be gone.
    rig.command(&format!("jobs a.toml resume {id}")).output().unwrap();
    assert_eq!(replace.exit_code(), Some(0), "{}", replace.log());
    server.stop();
    rig.remove("d0.img");
    rig.assert_intact();
}

#[test]
fn the_server_scrubs_by_itself_but_only_in_its_hours() {
    let date = Command::new("date").arg("+%H").output().unwrap();
    let hour: u32 = String::from_utf8(date.stdout).unwrap().trim().parse().unwrap();
    let hours = |from: u32| format!("{}:00-{}:00", (hour + from) % 24, (hour + from + 3) % 24);
    let rig = Rig::filled(&format!("{RAID5}[scrub]\nevery = '1s'\nhours = '{}'\n", hours(6)));
    rig.rot("d1.img");
    let server = rig.serve("");
    std::thread::sleep(std::time::Duration::from_millis(2500));
    assert!(rig.json("reload a.toml")["last_scrub"].is_null() && !server.log().contains("a scrub is due"));
    rig.edit("a.toml", &hours(6), &hours(23));
    rig.json("reload a.toml");
    server.await_log(&format!("{BLOCKS_A_MEMBER} repaired"));
    server.stop();
    assert!(rig.status()["last_scrub"]["checked_blocks"].as_u64() > Some(0));
}
