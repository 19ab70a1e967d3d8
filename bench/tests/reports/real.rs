//! `run` and `replay` on files.

use std::fs;
use std::process::Child;
use std::thread::sleep;
use std::time::Duration;

use serde_json::Value;

use crate::accounting::audit;
use crate::support::{Folder, items, number, of_disks};

const MIX: &str = "run --rw=randrw --size=2m --iodepth=8 --verify=crc32c";

#[test]
fn a_verified_job_runs_on_a_scratch_array_that_leaves_nothing_behind() {
    let folder = Folder::new();
    for (flag, backends) in [("", ["io_uring", "threads"]), ("--sim", ["sim"; 2])] {
        let report = folder.json(&format!("{MIX} {flag}"));
        assert!(backends.contains(&report["backend"].as_str().unwrap()));
        assert_eq!((&report["jobs"][0]["error"], items(&report["disks"]).len()), (&0.into(), 5));
        for figure in [&report["jobs"][0]["write"]["iops"], &report["energy"]["joules_per_gib"]] {
            assert!(number(figure) > 0.0, "{report:#}");
        }
        assert!(of_disks(&report, "reads") > 0.0 && of_disks(&report, "writes") > 0.0);
    }
    assert_eq!(fs::read_dir(folder.path("tmp")).unwrap().count(), 0);
}

/// Sends SIGINT once the command has its scratch files open and unlinked, and so is about to run.
fn interrupt_when_running(child: &Child) {
    let is_running = || {
        let files = fs::read_dir(format!("/proc/{}/fd", child.id())).unwrap().flatten();
        files
            .flat_map(|file| fs::read_link(file.path()))
            .any(|path| path.to_string_lossy().ends_with("d4 (deleted)"))
    };
    while !is_running() {
        sleep(Duration::from_millis(10));
    }
    // SAFETY: `kill` takes no pointer, and the child has not been waited for, so the id is still its own.
    assert_eq!(unsafe { libc::kill(child.id() as i32, libc::SIGINT) }, 0);
}

#[test]
fn ctrl_c_prints_a_partial_report_and_removes_the_scratch_array() {
    let folder = Folder::new();
    let endless = format!("{MIX} --time_based --runtime=600 --output-format=json");
    let child = folder.command(&endless).spawn().unwrap();
    interrupt_when_running(&child);
    let output = child.wait_with_output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("interrupted"));
    assert!(number(&report["seconds"]) < 300.0 && report["jobs"][0]["error"] == 0);
    assert_eq!(fs::read_dir(folder.path("tmp")).unwrap().count(), 0);
}

#[test]
fn a_replay_on_files_keeps_the_traces_pace_and_its_log_gives_the_joules() {
    let folder = Folder::with_files();
    let report = folder.json(
        "replay bursts.spc --array files.toml --speed 6000 --disk-log log \
         --policy timer --set policy.timer.timeout=20ms",
    );
    assert_eq!((&report["requests"], &report["failed_requests"]), (&400.into(), &0.into()));
    assert!(number(&report["seconds"]) >= 1.8 && report["backend"] != "sim");
    audit(&report, &folder.read("log"));
}

#[test]
fn bad_input_changes_no_member() {
    let folder = Folder::with_files();
    folder.text(&format!("{MIX} --array files.toml"));
    let members = || ["d0.img", "d1.img", "d2.img"].map(|name| fs::read(folder.path(name)).unwrap());
    let before = members();
    folder.write("damaged.spc", &(folder.read("bursts.spc") + "0,eight,4096,W,20000\n"));
    folder.write("far.spc", "0,0,4096,W,0\n0,9000000,4096,W,1\n");
    folder.write("earlier", "a report");
    folder.write("meter.toml", "kind = 'abacus'");
    for (arguments, cause) in [
        ("replay bursts.spc --disk-log earlier", "--overwrite"),
        ("replay bursts.spc --overwrite --scatter", "smaller size"),
        ("run --rw=write --size=1m", "--overwrite"),
        ("run --rw=write --size=1m --offset=1t --overwrite", "offset"),
        ("replay damaged.spc --overwrite", "damaged.spc:401"),
        ("replay far.spc --overwrite", "past the end"),
        ("replay bursts.spc --overwrite --speed 0", "above 0"),
        ("replay bursts.spc --overwrite --speed 1e-300", "limit"),
        ("replay bursts.spc --overwrite --policy dozy", "dozy"),
        ("replay bursts.spc --overwrite --policy timer --set policy.timer.timeout=soon", "soon"),
        ("replay bursts.spc --overwrite --set limits", "KEY=VALUE"),
        ("replay bursts.spc --overwrite --meter meter.toml", "meter.toml:1"),
        ("replay bursts.spc --overwrite --disk-log absent/log", "cannot create"),
        ("replay bursts.spc --overwrite --disk-log ./d1.img", "is a member"),
        ("replay bursts.spc --sim --disk-log bursts.spc", "an input"),
        ("replay bursts.spc --sim --meter meter.toml", "--sim"),
        ("compare bursts.spc --html d0.img", "is a member"),
    ] {
        folder.refuses(&format!("{arguments} --array files.toml"), 2, cause);
        assert!(members() == before, "{arguments}");
    }
    assert_eq!(folder.read("earlier"), "a report");
    folder.text("run --rw=read --size=1m --array files.toml");
    folder.text(&format!("{MIX} --array files.toml --overwrite"));
}
