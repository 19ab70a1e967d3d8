//! `spindown compare` and its page.

use serde_json::Value;
use spindown::policies::NAMES;

use crate::support::{Folder, assert_near, items, number};

fn policies(list: &Value) -> Vec<&str> {
    items(list).iter().map(|entry| entry["policy"].as_str().unwrap()).collect()
}

#[test]
fn each_result_is_that_policys_replay_with_its_saving() {
    let folder = Folder::new();
    let array = "bursts.spc --array nas.toml --set limits.spin_ups_per_day=100";
    let report = folder.json(&format!("compare {array} --policies timer,Idle_B,timer"));
    assert_eq!(policies(&report["results"]), ["timer", "idle-b"]);
    let replay = |policy| folder.json(&format!("replay {array} --sim --policy {policy}"));
    let (timer, always_on, result) = (replay("timer"), replay("always-on"), &report["results"][0]);
    for (key, value) in timer.as_object().unwrap() {
        assert_eq!(&result[key], value, "{key}");
    }
    let joules = |report: &Value| number(&report["energy"]["joules"]);
    assert_near(number(&result["saving"]), 1.0 - joules(&timer) / joules(&always_on), 1e-9);
    let baseline_watts = number(&always_on["energy"]["watts"]);
    assert_near(
        number(&result["kwh_per_year"]),
        baseline_watts * joules(&timer) / joules(&always_on) * 8.766,
        1e-9,
    );
    // Nine lulls in three hours each end in a spin-up.
    assert_near(number(&result["spin_ups_per_day"]), 72.0, 0.01);
    assert_near(number(&result["years_to_rating"]), 50_000.0 / 72.0 / 365.25, 0.01);
    assert_near(number(&report["all_asleep"]["watts"]), 5.0 * 1.2 + 2.0 * 0.5, 1e-9);
}

#[test]
fn every_policy_is_either_run_or_named_with_the_reason() {
    let folder = Folder::new();
    let report = folder.json("compare bursts.spc");
    assert!(report["array"].as_str().unwrap().contains("flash"));
    let mut named = [policies(&report["results"]), policies(&report["skipped"])].concat();
    named.sort_by_key(|name| NAMES.iter().position(|known| known == name));
    assert_eq!(named, NAMES);
    for skipped in items(&report["skipped"]) {
        let (policy, reason) = (skipped["policy"].as_str().unwrap(), skipped["reason"].as_str().unwrap());
        folder.refuses(&format!("compare bursts.spc --policies {policy}"), 2, reason);
    }
}

#[test]
fn the_default_array_grows_with_the_trace() {
    let folder = Folder::new();
    folder.write("wide.spc", "0,0,4096,R,0\n0,200000000000,4096,W,1\n");
    let table = folder.text("compare wide.spc --policies timer");
    assert!(table.contains("raid6 of 8 helium") && table.contains("years to rating"), "{table}");
}

#[test]
fn the_page_is_self_contained_and_names_stay_text() {
    let folder = Folder::new();
    folder.write("<i>&.spc", &folder.read("bursts.spc"));
    folder.write(
        "odd.toml",
        "[[group]]\nlayout = 'raid1'\ndisks = ['<script>', \"'onload='\"]\ndisk_size = '1GiB'",
    );
    folder.text("compare <i>&.spc --array odd.toml --policies timer --html page");
    let page = folder.read("page");
    for present in ["&lt;i&gt;&amp;.spc", "&lt;script&gt;", "&#39;onload=&#39;", "<title>read: 1 near"] {
        assert!(page.contains(present), "{present}");
    }
    for absent in ["<i>&", "<script", "'onload", "src=", "http:", "https:", "NaN", "inf"] {
        assert!(!page.contains(absent), "{absent}");
    }
}

#[test]
fn the_page_does_not_grow_with_the_number_of_wakes() {
    let folder = Folder::new();
    let lines = (0..12_000).map(|index| format!("{},{},4096,R,{}\n", index % 24, index * 8, index * 50));
    folder.write("week.spc", &String::from_iter(lines));
    folder.write("shelf.toml", "[[group]]\nlayout = 'jbod'\ndisks = 24\ndisk_size = '1TB'");
    let report = folder.json("compare week.spc --array shelf.toml --policies idle-b --html page");
    assert!(number(&report["results"][0]["wakes"]["read"]) > 11_000.0);
    assert!(folder.read("page").len() < 24 * 8000);
}

#[test]
fn each_point_of_a_sweep_is_the_comparison_with_that_value() {
    let folder = Folder::new();
    let compare =
        |more: &str| folder.json(&format!("compare bursts.spc --array nas.toml --policies timer {more}"));
    for (sweep, plain) in [
        ("policy.timer.timeout=1min,5min", "--set policy.timer.timeout=5min"),
        ("speed=1;0.5", "--speed 0.5"),
    ] {
        let report = compare(&format!("--sweep {sweep}"));
        let points = items(&report["points"]);
        assert_eq!((points.len(), &points[1]["results"]), (2, &compare(plain)["results"]));
        assert_ne!(points[0]["results"], points[1]["results"]);
        assert!(sweep.starts_with(report["sweep"].as_str().unwrap()));
        assert!(sweep.ends_with(points[1]["value"].as_str().unwrap()));
    }
}

#[test]
fn a_wrong_sweep_is_refused_with_its_cause() {
    let folder = Folder::new();
    for (sweep, cause) in [
        ("cache", "KEY=V1,V2"),
        ("cache=1MiB,lots", "lots"),
        ("speed=1,0", "above 0"),
        ("policy=auto,timer", "--policies"),
        ("policy.timer.timeout=1min,soon", "soon"),
        ("policy.wb.base=arc", "not among"),
    ] {
        folder.refuses(
            &format!("compare bursts.spc --array nas.toml --policies timer --sweep {sweep}"),
            2,
            cause,
        );
    }
}

#[test]
fn a_short_trace_gets_a_warning_and_columns_that_agree() {
    let rig = Folder::new();
    rig.write("short.spc", "0,0,4096,W,0\n0,80000,4096,R,0.2\n0,160000,4096,W,0.4\n");
    let found = rig.json("compare short.spc");
    assert!(
        found["warnings"][0].as_str().unwrap().contains("too short") && found["advice"].is_null(),
        "{found}"
    );
    let always_on = number(&found["results"][0]["kwh_per_year"]);
    for result in items(&found["results"]).iter().filter(|result| result["outrun_limit"].is_null()) {
        assert_near(number(&result["kwh_per_year"]), always_on * (1.0 - number(&result["saving"])), 1e-9);
    }
}

/// A cold read every 20 minutes, on an array that allows 24 spin-ups and 24 waits a day.
fn three_hours() -> Folder {
    let folder = Folder::new();
    folder.write("t.spc", include_str!("../../../fixtures/traces/shapes/three-hours.spc"));
    folder.write("home.toml", include_str!("../../../fixtures/arrays/home.toml"));
    folder
}

#[test]
fn hours_that_spend_a_days_budget_give_no_figure_for_a_day_or_a_year() {
    let folder = three_hours();
    let command = "compare t.spc --array home.toml --policies always-on,timer,auto";
    let found = folder.json(&format!("{command} --advise --html page"));
    let results = items(&found["results"]);
    assert!(results[0]["kwh_per_year"].is_number(), "{found}");
    for result in &results[1..] {
        assert_eq!(result["outrun_limit"], "spin_ups_per_day");
        assert!(
            ["kwh_per_year", "spin_ups_per_day", "years_to_rating"].iter().all(|key| result[key].is_null())
        );
    }
    let advice = &found["advice"];
    assert!(
        advice["recommended"].is_null() && advice["choices"][0]["saved_kwh_per_year"].is_null(),
        "{advice}"
    );
    let sweep = folder.text(&format!("{command} --sweep cache=1MiB"));
    for text in [found["warnings"].to_string(), folder.text(command), folder.read("page"), sweep] {
        assert!(
            text.contains("timer, auto spent `spin_ups_per_day`") && text.contains("--loop-for 24h"),
            "{text}"
        );
    }
}

#[test]
fn each_daily_limit_counts_and_a_whole_day_keeps_to_them() {
    let folder = three_hours();
    let result =
        |more: &str| folder.json(&format!("compare t.spc --array home.toml {more}"))["results"][0].clone();
    assert_eq!(result("--policies auto --set limits.spin_ups_per_day=1000")["outrun_limit"], "waits_per_day");
    assert_eq!(
        result("--policies idle-b --set limits.unloads_per_day=24")["outrun_limit"],
        "unloads_per_day"
    );
    for time in ["23h", "24h"] {
        let day = result(&format!("--policies auto --loop-for {time}"));
        assert!(number(&day["spin_ups_per_day"]) <= 24.0 && day["kwh_per_year"].is_number(), "{day}");
    }
}

#[test]
fn the_advice_is_the_least_flash_that_does_nearly_as_well_as_any() {
    let rig = Folder::new();
    rig.write(
        "day.spc",
        &String::from_iter((0..720).map(|nth| format!("0,{},4096,W,{}\n", 8 * nth, 30 * nth))),
    );
    let found = rig.json("compare day.spc --policies always-on --advise --set group.model=nearline");
    let (choices, advice) = (items(&found["advice"]["choices"]), &found["advice"]);
    let chosen = &choices[number(&advice["recommended"]) as usize];
    assert_eq!(
        (choices.len(), &chosen["layout"], number(&chosen["flash_bytes"])),
        (8, &"raid5".into(), 32.0 * 2f64.powi(30)),
        "{advice}"
    );
    assert!(number(&chosen["saving"]) > 0.8 && number(&choices[0]["saving"]) < 0.6, "{advice}");
    assert_near(
        number(&chosen["saved_kwh_per_year"]),
        number(&chosen["saving"]) * number(&found["results"][0]["kwh_per_year"]),
        1e-9,
    );
}
