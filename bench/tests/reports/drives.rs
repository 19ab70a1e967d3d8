//! `spindown disk` and `spindown calibrate`, as far as files can show them.

use std::fs;

use spindown::config;
use spindown::policies::DiskModel;
use spindown_tests::rig::{EMULATED_MODEL, MockMeter, emulated_watts};

use crate::support::{Folder, assert_near};

fn figures(model: &DiskModel) -> Vec<f64> {
    let modes = model.modes.iter().flat_map(|mode| {
        [
            mode.watts.0,
            mode.enter.as_secs_f64(),
            mode.enter_joules.0,
            mode.wake.as_secs_f64(),
            mode.wake_joules.0,
        ]
    });
    let drive =
        [model.active_watts.0, model.idle_watts.0, model.access_time().as_secs_f64(), model.bytes_per_s];
    drive.into_iter().chain(modes).collect()
}

#[test]
fn calibrate_recovers_the_emulated_rigs_model_and_the_simulator_loads_it() {
    let folder = Folder::new();
    folder.write("d1.img", "untouched");
    let state = folder.path("d1.img.state");
    let watts = move || Some(vec![3.0, emulated_watts(&fs::read_to_string(&state).ok()?)?]);
    let meter = MockMeter::start(&["d0", "d1"], watts).unwrap();
    folder.write("meter.toml", &meter.file());
    let mut command =
        folder.command("calibrate d1.img --meter meter.toml --dwell 400ms --rounds 5 --emulate");
    let output = command.arg(EMULATED_MODEL).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    fs::write(folder.path("found.toml"), output.stdout).unwrap();

    let found = figures(&config::model(folder.path("found.toml").to_str().unwrap()).unwrap());
    let known = figures(&config::model(EMULATED_MODEL).unwrap());
    println!("{}", folder.read("found.toml"));
    assert_eq!(found.len(), known.len());
    found.into_iter().zip(known).for_each(|(found, known)| assert_near(found, known, 0.05));
    assert_eq!(folder.read("d1.img"), "untouched");
    let report = folder.json("replay bursts.spc --array nas.toml --sim --set group.model=found.toml");
    assert_eq!(report["disks"][0]["model"], "emulated-quick");
}

#[test]
fn check_passes_the_emulated_rig_and_fails_a_meter_that_does_not_follow_it() {
    let folder = Folder::new();
    folder.write("d1.img", "untouched");
    let state = folder.path("d1.img.state");
    let watts = move || Some(vec![3.0, emulated_watts(&fs::read_to_string(&state).ok()?)?]);
    let meter = MockMeter::start(&["d0", "d1"], watts).unwrap();
    folder.write("meter.toml", &meter.file());
    let check = |more: &str| {
        let mut command =
            folder.command(&format!("disk check d1.img --meter meter.toml --dwell 400ms {more} --emulate"));
        let output = command.arg(EMULATED_MODEL).output().unwrap();
        (output.status.code(), String::from_utf8(output.stdout).unwrap())
    };

    let (status, printed) = check("--output-format=json");
    let report: serde_json::Value = serde_json::from_str(&printed).unwrap();
    assert_eq!(status, Some(0), "{printed}");
    for (mode, (name, watts)) in [("idle_b", 6.0), ("standby", 1.0)].into_iter().enumerate() {
        let mode = &report["modes"][mode];
        assert_eq!(
            (&mode["name"], &mode["grade"], &mode["answers"][9]),
            (&name.into(), &"pass".into(), &name.into())
        );
        assert_near(mode["polled_watts"].as_f64().unwrap(), watts, 0.05);
    }

    let (status, printed) = check("--channel d0");
    assert_eq!(status, Some(1), "{printed}");
    assert!(
        printed.contains("standby: it saves 0.00 W") && printed.contains("every sample is the same"),
        "{printed}"
    );
    assert!(!printed.contains("d1.img") && folder.read("d1.img") == "untouched");
}

#[test]
fn a_meter_that_never_moves_says_so_beside_its_figure() {
    let folder = Folder::new();
    folder.write(
        "watts.csv",
        &String::from_iter((0..100).map(|row| format!("{},40\n", f64::from(row) / 100.0))).replacen(
            "0,40",
            "time,machine",
            1,
        ),
    );
    folder.write("meter.toml", "kind = 'csv'\npath = 'watts.csv'");
    let printed = folder.command("meter meter.toml --duration 300ms").output().unwrap().stdout;
    assert!(String::from_utf8(printed).unwrap().contains("metered (in doubt: constant)"));
}

#[test]
fn what_is_no_drive_is_refused_with_a_remedy() {
    let folder = Folder::new();
    folder.write("plug.toml", "kind = 'command'\ncommand = 'echo 40'");
    for (arguments, cause) in [
        ("disk state absent", "/dev/disk/by-id"),
        ("disk probe nas.toml", "cannot be managed"),
        ("disk standby nas.toml", "cannot be managed"),
        ("disk wake nas.toml --method smoke", "ata12"),
        ("disk standby nas.toml --mode active", "idle_b"),
        ("disk check nas.toml", "--emulate"),
        ("calibrate nas.toml --meter plug.toml", "--base-watts"),
        ("calibrate nas.toml --meter plug.toml --channel d9", "from machine"),
        ("calibrate nas.toml --meter plug.toml --base-watts 30 --dwell 1s", "--dwell"),
        ("calibrate nas.toml --meter plug.toml --base-watts 30", "--emulate"),
    ] {
        folder.refuses(arguments, 2, cause);
    }
}
