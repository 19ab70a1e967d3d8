//! Other programs' exports, totalled with no more said than where they are.

use std::fs;
use std::time::{Instant, SystemTime};

use spindown_hwpower::{Doubt, MeterFile, Sampler, Summary};

use crate::support::{assert_near, seconds, try_open};

const ON_CHANGE: &str = include_str!("../../../fixtures/meters/on-change.csv");
const SUMMARY_BELOW: &str = include_str!("../../../fixtures/meters/summary-below.csv");
const INTERVAL_ENERGY: &str = include_str!("../../../fixtures/meters/interval-energy.csv");

fn total(text: &str, keys: &str) -> Summary {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("p.csv"), text).unwrap();
    let file =
        MeterFile::parse(&format!("kind = 'csv'\npath = 'p.csv'\n{keys}"), &folder.path().join("m.toml"));
    let recording = file.unwrap().whole().unwrap_or_else(|error| panic!("{error}\n{text}")).unwrap();
    recording.summary(recording.span())
}

/// The file has one channel, with these joules in these covered seconds.
#[track_caller]
fn assert_totals(text: &str, keys: &str, joules: f64, covered: f64) -> Summary {
    let summary = total(text, keys);
    assert_eq!(summary.channels.len(), 1, "{summary:?}");
    assert_near(summary.joules(), joules);
    assert_near(summary.channels[0].covered.as_secs_f64(), covered);
    summary
}

#[test]
fn a_row_that_is_written_on_change_holds_until_the_next() {
    for (text, keys, doubts) in [
        (ON_CHANGE.to_owned(), "", &[][..]),
        (ON_CHANGE.trim_end().replace("unavailable", "Unknown"), "max_gap = '1h'", &[]),
        (ON_CHANGE.to_owned(), "[[channel]]\nname = 'machine'\nid = 'state'", &[]),
        (ON_CHANGE.replace("last_changed", "time"), "rows = 'on-change'", &[]),
        (ON_CHANGE.replace("last_changed", "time"), "", &[Doubt::AssumedHold]),
    ] {
        let channel = &assert_totals(&text, keys, 5081.0, 615.0).channels[0];
        assert_eq!((&channel.gaps[..], &channel.doubts[..]), (&[seconds(605.0)..seconds(665.0)][..], doubts));
    }
}

#[test]
fn a_logger_that_falls_silent_leaves_a_gap() {
    assert_totals("time,d0\n0,1\n1,2\n2,3\n100,4\n101,5\n102,6\n200,7\n201,8\n", "", 21.5, 5.0);
    assert_totals(ON_CHANGE, "rows = 'sampled'", 105.0, 3.0);
}

#[test]
fn each_sensor_of_a_history_is_a_channel() {
    let fan = "sensor.fan_power,2,2026-03-01T10:00:00Z\nsensor.fan_power,4,2026-03-01T10:05:00Z\n";
    let summary = total(&format!("{ON_CHANGE}{fan}"), "");
    assert_near(summary.channel("sensor.shelf_power").unwrap().joules, 5081.0);
    assert_near(summary.channel("sensor.fan_power").unwrap().joules, 2.0 * 300.0 + 4.0 * 375.0);
}

#[test]
fn a_value_from_before_the_run_holds_in_it() {
    let folder = tempfile::tempdir().unwrap();
    let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs();
    fs::write(folder.path().join("p.csv"), format!("last_changed,d0\n{},8\n{},40\n", now - 900, now + 900))
        .unwrap();
    let meter = try_open(folder.path(), "kind = 'csv'\npath = 'p.csv'").unwrap();
    let recording = Sampler::start(meter, Instant::now()).unwrap().stop();
    assert_near(recording.summary(seconds(0.0)..seconds(10.0)).joules(), 80.0);
}

#[test]
fn a_summary_under_the_rows_is_left_out() {
    assert_totals(SUMMARY_BELOW, "", 30.0, 3.0);
    let rows = SUMMARY_BELOW.split_once("\n\n").unwrap().0;
    for summary in
        ["Total,4.0,40.0", "Average,,10.0\n,,\nSamples,4 rows", "\"Energy (J) = 30,0\"", "-----\nend"]
    {
        assert_totals(&format!("{rows}\n{summary}\n"), "", 30.0, 3.0);
    }
}

#[test]
fn only_what_was_drawn_is_added_up_and_in_its_own_unit() {
    for text in [
        "time,RDTSC,Power (W),Energy (J),Power limit (W),Voltage\n0,77,10,0,65,230\n2,99,10,20,65,230\n",
        "time,power_mW\n0,10000\n2,10000\n",
        "time,d0\nms,kW\n0,0.01\n2000,0.01\n",
        "time,Cumulative energy (J)\n0,500\n2,520\n",
        "Date,Time,d0\n2026-03-01,23:59:59,10\n2026-03-02,00:00:01,10\n",
        "time,d0\n2,10\n1,10\n0,10\n",
    ] {
        assert_totals(text, "", 20.0, 2.0);
    }
}

#[test]
fn each_intervals_energy_is_spread_over_it() {
    for text in [
        INTERVAL_ENERGY.to_owned(),
        INTERVAL_ENERGY.replace(" UTC", ""),
        INTERVAL_ENERGY.replacen('\n', "\n,Wh,Wh\n", 1),
    ] {
        assert_eq!(assert_totals(&text, "", 54_000.0, 1800.0).channels[0].mean_watts, Some(30.0));
    }
    let after_a_lost_row = format!("{INTERVAL_ENERGY}2026-03-01 00:40,2.00,0.00\n");
    let summary = assert_totals(&after_a_lost_row, "", 17.0 * 3600.0, 2400.0);
    assert_eq!(summary.channels[0].gaps, [seconds(1800.0)..seconds(2400.0)]);
}

#[test]
fn a_counter_is_told_from_that_by_its_rising_or_by_the_meter_file() {
    let rising = |rows: u32| String::from_iter((0..rows).map(|row| format!("{},{}\n", 60 * row, 4 + row)));
    assert_totals(&format!("time,Wh\n{}", rising(6)), "", 5.0 * 3600.0, 300.0);
    let (short, channel) = (format!("time,Wh\n{}", rising(3)), "[[channel]]\nname = 'wh'\nquantity =");
    assert_totals(&short, &format!("{channel} 'energy'"), 2.0 * 3600.0, 120.0);
    assert_totals(&short, &format!("{channel} 'interval-energy'"), 15.0 * 3600.0, 180.0);
}

#[test]
fn a_named_zone_settles_the_hour_that_comes_twice() {
    if !std::path::Path::new("/usr/share/zoneinfo/Europe/Berlin").exists() {
        return eprintln!("skipped: there is no time zone database");
    }
    let rows = ["02:00", "02:30", "02:00", "02:30", "03:00"].map(|time| format!("2025-10-26 {time},1\n"));
    assert_totals(&format!("time,d0\n{}", rows.concat()), "utc_offset = 'Europe/Berlin'", 7200.0, 7200.0);
}
