//! `spindown meter`, and `--meter` on a run and a replay.

use std::time::Duration;

use spindown_tests::rig::MockMeter;

use crate::support::{Folder, assert_near, items, number};

fn mock(
    folder: &Folder,
    channels: &[&str],
    watts: impl FnMut() -> Option<Vec<f64>> + Send + 'static,
) -> MockMeter {
    let meter = MockMeter::start(channels, watts).unwrap();
    folder.write("meter.toml", &meter.file());
    meter
}

#[test]
fn meter_integrates_each_channel_and_exports_its_samples() {
    let folder = Folder::new();
    let _meter = mock(&folder, &["d0", "d1"], || Some(vec![8.0, 1.5]));
    let report = folder.json("meter meter.toml --duration 400ms --meter-log log");
    let channel = &report["channels"][1];
    assert_eq!((&channel["name"], &channel["missing"]), (&"d1".into(), &0.into()));
    assert_near(number(&channel["mean_watts"]), 1.5, 1e-6);
    assert_near(number(&report["joules"]), 0.4 * 9.5, 1e-6);
    assert!(
        folder.read("log").starts_with("time_s,d0,d1\n") && folder.read("log").contains(",8.000000,1.500000")
    );
}

#[test]
fn a_replay_sets_metered_beside_modelled_joules_though_the_first_reading_is_slow() {
    let folder = Folder::with_files();
    let mut delay = Duration::from_millis(200);
    let _meter = mock(&folder, &["D2", "d0.img"], move || {
        std::thread::sleep(std::mem::take(&mut delay));
        Some(vec![10.0, 5.0])
    });
    let report = folder.json("replay bursts.spc --array files.toml --speed 10000 --meter meter.toml");
    let (metered, disks, seconds) =
        (&report["energy"]["metered"], items(&report["disks"]), number(&report["seconds"]));
    assert!(disks[1]["metered_joules"].is_null());
    for (disk, watts) in [(&disks[0], 5.0), (&disks[2], 10.0)] {
        let covered = number(&disk["metered_joules"]) / watts;
        assert_near(covered, seconds, 1e-6);
        assert_near(number(&disk["model_error"]) + 1.0, number(&disk["joules"]) / (watts * seconds), 1e-6);
    }
    assert_near(number(&metered["joules_per_request"]), 15.0 * seconds / 400.0, 1e-6);
}

#[test]
fn an_export_from_the_past_is_totalled_and_never_given_as_nothing() {
    let folder = Folder::new();
    folder.write("m.toml", include_str!("../../../fixtures/meters/history.toml"));
    folder.write("on-change.csv", include_str!("../../../fixtures/meters/on-change.csv"));
    for command in ["meter m.toml --whole", "meter m.toml"] {
        let report = folder.json(command);
        assert_near(number(&report["joules"]), 5081.0, 1e-9);
        assert_near(number(&report["seconds"]), 675.0, 1e-9);
    }
    folder.refuses("meter m.toml --duration 10ms", 2, "--whole");
    folder.write("live.toml", "kind = 'command'\ncommand = 'echo 1'");
    folder.refuses("meter live.toml --whole", 2, "needs a recorded file");
    folder.refuses("meter on-change.csv", 2, "kind = \"csv\"");
}

#[test]
fn a_part_of_a_recorded_file_is_not_passed_off_as_its_total() {
    let folder = Folder::new();
    folder.write("m.toml", "kind = 'csv'\npath = 'hour.csv'");
    folder.write("hour.csv", "seconds,watts\n0,10\n1800,10\n3600,10\n");
    let notes = folder.command("meter m.toml").output().unwrap().stderr;
    assert!(String::from_utf8_lossy(&notes).contains("5 s of the recorded file; --whole"));
    assert_near(number(&folder.json("meter m.toml --whole")["joules"]), 36_000.0, 1e-9);
}

#[test]
fn a_meter_that_dies_does_not_stop_the_run() {
    let folder = Folder::new();
    let mut readings = 0..3;
    let _meter = mock(&folder, &["d0"], move || readings.next().map(|_| vec![8.0]));
    let report = folder.json("run --rw=randread --size=1m --time_based --runtime=2 --meter meter.toml");
    let metered = &report["energy"]["metered"];
    assert_eq!((&report["jobs"][0]["error"], &metered["complete"]), (&0.into(), &false.into()));
    assert!(metered["model_error"].is_null() && metered["joules_per_request"].is_null());
    assert!(metered["notes"][0].as_str().unwrap().contains("d0: the joules leave out"), "{metered:#}");
}
