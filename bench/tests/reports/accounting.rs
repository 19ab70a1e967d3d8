//! How a replay is accounted.

use serde_json::Value;
use spindown::config;

use crate::support::{Folder, assert_near, items, number, of_disks};

/// Prices each device's rows with its model, as an outsider would, and holds them against the report.
pub fn audit(report: &Value, log: &str) {
    let (header, rows) = log.split_once('\n').unwrap();
    assert_eq!(header, "start_s,end_s,disk,state");
    let rows = Vec::from_iter(rows.lines().map(|row| Vec::from_iter(row.split(','))));
    let mut seen = 0;
    for disk in items(&report["disks"]) {
        let model = config::model(disk["model"].as_str().unwrap()).unwrap();
        let mode = |name: &str| model.modes.iter().find(|mode| mode.name == name);
        let (mut joules, mut spin_ups, mut time, mut before) = (0.0, 0, 0.0, "idle");
        for row in rows.iter().filter(|row| row[2] == disk["name"]) {
            let (start, end, state) =
                (row[0].parse::<f64>().unwrap(), row[1].parse::<f64>().unwrap(), row[3]);
            assert!(start == time && end >= start, "{row:?} does not follow {time}");
            let was_ready = matches!(before, "active" | "idle") || before.starts_with("wake:");
            joules += match state.split_once(':') {
                Some(("enter", name)) => {
                    mode(name).unwrap().enter_joules.0 - mode(before).map_or(0.0, |mode| mode.enter_joules.0)
                }
                Some((_, name)) => {
                    assert_eq!((state, before), (&*format!("wake:{name}"), name), "{row:?}");
                    spin_ups += u64::from(name == "standby");
                    mode(name).unwrap().wake_joules.0
                }
                None if state == "active" || state == "idle" => {
                    assert!(was_ready, "{row:?} comes straight after {before}, with no wake");
                    (end - start) * if state == "active" { model.active_watts.0 } else { model.idle_watts.0 }
                }
                None => (end - start) * mode(state).unwrap().watts.0,
            };
            (time, before, seen) = (end, state, seen + 1);
        }
        assert_near(time, number(&report["seconds"]), 1e-9);
        assert_near(joules, number(&disk["joules"]), 1e-6);
        assert_eq!(disk["spin_ups"], spin_ups);
    }
    assert_eq!(seen, rows.len());
    assert_near(of_disks(report, "joules"), number(&report["energy"]["joules"]), 1e-9);
}

#[test]
fn the_disk_log_gives_the_joules_and_shows_no_io_on_a_sleeping_disk() {
    let folder = Folder::new();
    for (policy, devices, mode) in [
        ("always-on", 5, ",active"),
        ("idle-b", 5, ",wake:idle_b"),
        ("timer", 5, ",wake:standby"),
        ("auto", 7, ",standby"),
    ] {
        let report = folder
            .json(&format!("replay bursts.spc --array nas.toml --sim --policy {policy} --disk-log log"));
        let log = folder.read("log");
        assert_eq!((items(&report["disks"]).len(), &report["requests"]), (devices, &400.into()), "{policy}");
        assert!(log.contains(mode), "{policy}");
        audit(&report, &log);
    }
}

#[test]
fn the_request_log_gives_the_latencies_and_the_stalls() {
    let folder = Folder::new();
    let report = folder.json("replay bursts.spc --array nas.toml --sim --policy timer --request-log log");
    let log = folder.read("log");
    let (header, rows) = log.split_once('\n').unwrap();
    assert_eq!(header, "time_s,latency_s,op,bytes,stalled");
    let sum = |column| -> f64 {
        rows.lines().map(|row| row.split(',').nth(column).unwrap().parse::<f64>().unwrap()).sum()
    };
    assert_eq!(rows.lines().count(), 400);
    assert_near(1e3 * sum(1) / 400.0, number(&report["latency_ms"]["mean"]), 1e-6);
    assert!(sum(4) > 0.0 && sum(4) == number(&report["stalled_requests"]));
}

#[test]
fn a_wake_stalls_the_requests_that_arrive_during_it() {
    let folder = Folder::new();
    folder.write(
        "late.spc",
        "0,0,4096,R,0\n0,8,4096,R,1000\n0,16,4096,R,1004\n0,24,4096,R,1013\n0,24,4096,R,1014",
    );
    let report = folder.json("replay late.spc --array nas.toml --sim --policy timer");
    assert_eq!((&report["stalled_requests"], &report["wakes"]["read"]), (&2.into(), &1.into()));
    assert_eq!((&report["cache"]["hits"], &report["cache"]["misses"]), (&1.into(), &4.into()));
    assert_near(number(&report["latency_ms"]["max"]), 12_000.0, 0.01);
    assert_near(number(&report["latency_ms"]["mean"]), (12_000.0 + 8000.0) / 5.0, 0.02);
}

#[test]
fn deferred_writes_are_paid_for_after_the_last_request() {
    let folder = Folder::new();
    folder.write("writes.spc", "0,0,4096,W,0\n0,8000,4096,W,7200\n");
    let report = folder.json("replay writes.spc --array nas.toml --sim --policy auto");
    assert!(number(&report["energy"]["drain_joules"]) > 240.0, "{report:#}");
    assert_near(number(&report["seconds"]) - number(&report["drain_seconds"]), 7200.0, 1e-5);
}

/// The reads that each disk of a `jbod` of `disks` serves, with no cache.
fn reads(folder: &Folder, disks: usize, arguments: &str) -> Vec<f64> {
    folder.write("jbod.toml", &format!("[[group]]\nlayout = 'jbod'\ndisks = {disks}\ndisk_size = '1GiB'"));
    let report =
        folder.json(&format!("replay --array jbod.toml --sim --policy always-on --set cache=0 {arguments}"));
    items(&report["disks"]).iter().map(|disk| number(&disk["reads"])).collect()
}

#[test]
fn volumes_get_a_group_each_if_there_are_enough_and_otherwise_lie_end_to_end() {
    let folder = Folder::new();
    folder.write("three.spc", "0,0,4096,R,0\n1,0,4096,R,1\n2,0,4096,R,2\n");
    let used = |disks| Vec::from_iter(reads(&folder, disks, "three.spc").iter().map(|&reads| reads > 0.0));
    assert_eq!(used(4), [true, true, true, false]);
    assert_eq!(used(2), [true, false]);
}

#[test]
fn scatter_spreads_a_compact_trace_over_the_array() {
    let folder = Folder::new();
    let lines = (0..300).map(|index| format!("{},{},4096,R,{index}\n", index % 3, index * 512));
    folder.write("compact.spc", &String::from_iter(lines));
    assert_eq!(reads(&folder, 2, "compact.spc")[1], 0.0);
    let scattered = reads(&folder, 2, "compact.spc --scatter=1MiB");
    assert!(scattered.iter().all(|&reads| reads > 100.0), "{scattered:?}");
    assert_eq!(scattered, reads(&folder, 2, "compact.spc --scatter=1MiB"));
    assert_ne!(scattered, reads(&folder, 2, "compact.spc --scatter=1MiB --seed 1"));
}

#[test]
fn a_loop_meets_new_addresses_and_speed_divides_time() {
    let folder = Folder::new();
    folder.write("pair.spc", "0,0,4096,R,0\n0,8,4096,R,10\n");
    let report =
        folder.json("replay pair.spc --array nas.toml --sim --policy always-on --loop-for 95s --speed 2");
    assert_eq!((&report["requests"], &report["cache"]["hits"]), (&10.into(), &0.into()));
    assert_near(number(&report["seconds"]), 45.0, 0.01);
}

#[test]
fn each_member_s_bytes_are_counted() {
    let folder = Folder::new();
    // A MiB is read, and later one block is written.
    folder.write("two.spc", "0,0,1048576,R,0\n0,80000,4096,W,1\n");
    let report = folder.json("replay two.spc --array nas.toml --sim --policy always-on");
    let [read, written] = ["bytes_read", "bytes_written"].map(|key| of_disks(&report, key) / 4096.0);
    assert!((256.0..300.0).contains(&read), "{read} blocks were read");
    // The block and its parity, besides the log and the checksums.
    assert!((2.0..200.0).contains(&written), "{written} blocks were written");
    for disk in items(&report["disks"]) {
        assert!(number(&disk["bytes_read"]) >= 4096.0 * number(&disk["reads"]), "{disk}");
    }
}
