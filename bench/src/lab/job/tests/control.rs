//! Jobs that are steered, stopped or failed by their results.

use std::time::Duration;

use super::memory::Fault;
use super::*;

/// Runs jobs on a volume that serves one request at a time. Returns the first job's report, and any failure.
fn served(line: &str, service: fn(u64) -> Duration) -> (Value, String) {
    let mut target = Memory::without_data(64 * MIB);
    target.service = Some(service);
    let (report, verdict) = run_on(&mut target, &format!("rw=randread time_based runtime=60 {line}"));
    (report["jobs"][0].clone(), verdict.err().map(|error| error.to_string()).unwrap_or_default())
}

const MILLISECOND: Duration = Duration::from_millis(1);

/// 1,000 requests a second, and 100 after ten seconds.
fn slowing(millisecond: u64) -> Duration {
    MILLISECOND * if millisecond < 10_000 { 1 } else { 10 }
}

#[test]
fn a_job_fails_in_the_cycle_in_which_it_gets_too_little() {
    for (job, message) in [
        ("rate_iops_min=101", "rate_iops_min=101 was not met: reads got 100"),
        ("rate_min=1m", "rate_min=1048576 was not met: reads got 409600"),
    ] {
        let (report, failure) = served(job, slowing);
        assert!(failure.ends_with(message), "{failure}");
        assert_eq!((&report["error"], &report["job_runtime"]), (&5.into(), &11_000.into()));
    }
    assert_eq!(served("rate_iops_min=100", slowing).1, "");
    assert_eq!(served("rate_min=,1g", slowing).1, "");
    assert_eq!(served("rate_iops_min=150 rate_cycle=50000", slowing).1, "");
}

#[test]
fn a_request_over_max_latency_fails_the_job() {
    let (report, failure) = served("max_latency=9ms", slowing);
    assert!(failure.ends_with("a read took 10ms, which is over the max_latency of 9ms"), "{failure}");
    assert_eq!((&report["error"], &report["job_runtime"]), (&110.into(), &10_010.into()));
    assert_eq!(served("max_latency=10ms", slowing).1, "");
}

#[test]
fn the_deepest_queue_within_the_target_is_found_and_reported_alone() {
    for (target, depth) in [(1, 1), (2, 2), (11, 11), (23, 23), (64, 64), (500, 64)] {
        for percentile in [100, 90] {
            let job = format!(
                "iodepth=64 latency_target={target}ms latency_window=1s latency_percentile={percentile}"
            );
            let (report, failure) = served(&job, |_| MILLISECOND);
            assert_eq!((&report["latency_depth"], failure.as_str()), (&depth.into(), ""), "{job}");
            assert_eq!(report["read"]["clat_ns"]["max"], depth * 1_000_000, "{job}");
            assert_near(report["job_runtime"].as_f64().unwrap(), 1040.0, 40.0);
        }
    }
    let (report, failure) = served("iodepth=8 latency_target=500 latency_window=1s", |_| MILLISECOND);
    assert!(report["error"] == 110 && failure.contains("over the latency_target of 500µs"), "{failure}");
}

#[test]
fn latency_run_follows_a_volume_that_changes() {
    let job = "iodepth=64 latency_target=40ms latency_window=200ms latency_percentile=90 latency_run=1";
    let (slower, _) = served(job, slowing);
    let (faster, _) = served(job, |now| slowing(10_000 - now.min(10_000) / 10_000));
    assert_near(slower["latency_depth"].as_f64().unwrap(), 4.5, 0.5);
    assert_near(faster["latency_depth"].as_f64().unwrap(), 40.5, 0.5);
    assert!(slower["job_runtime"].as_u64() >= Some(60_000));
}

#[test]
fn a_job_stops_after_one_steady_window() {
    // Each second is slower than the last, until the tenth.
    let settling = |now: u64| MILLISECOND * (1 + now.min(9000) as u32 / 1000);
    for criterion in ["iops:2", "iops:2%", "bw:8k", "iops_slope:0.5", "bw_slope:0.5%"] {
        let (report, _) = served(&format!("ss={criterion} ss_dur=5"), settling);
        let steady = &report["steadystate"];
        assert_eq!(
            (&steady["attained"], &steady["data"]["iops_mean"]),
            (&1.into(), &100.into()),
            "{criterion}"
        );
        assert_near(report["job_runtime"].as_f64().unwrap(), 14_000.0, 10.0);
    }
    let runtime = |job| served(job, |_| MILLISECOND).0["job_runtime"].clone();
    assert_eq!(runtime("ss=iops:1 ss_dur=6 ss_ramp=4 ss_interval=2"), 10_000);
    assert_eq!(runtime("ss=iops:1"), 60_000);
}

#[test]
fn a_rate_that_keeps_changing_or_is_nothing_is_not_steady() {
    let (report, _) = served("ss=iops_slope:1 ss_dur=4 runtime=4", |now| MILLISECOND * (1 << (now / 1000)));
    let steady = &report["steadystate"];
    assert_eq!((&steady["attained"], &steady["ss"]), (&0.into(), &"iops_slope:1.000000".into()));
    assert_eq!(steady["data"]["iops"], serde_json::json!([1000, 500, 250, 125]));
    assert_eq!((&steady["slope"], &steady["max_deviation"]), (&(-287.5).into(), &531.25.into()));
    let spinning_up = |now| if now == 0 { MILLISECOND * 8000 } else { MILLISECOND };
    assert_eq!(served("ss=iops:5 ss_dur=3", spinning_up).0["steadystate"]["data"]["iops_mean"], 1000);
}

#[test]
fn a_group_is_judged_and_stopped_as_one() {
    let job = "size=1m time_based runtime=60 group_reporting ss=iops:1 ss_dur=3 name=a rate_iops=100 name=b rate_iops=1";
    let (report, seen) = run(job);
    assert_eq!(report["jobs"][0]["steadystate"]["data"]["iops"], serde_json::json!([101, 101, 101]));
    assert_eq!(seen.len(), 303);
    let text = crate::lab::job::run(&plan(job).unwrap(), &mut Memory::new(4 * MIB)).unwrap().text();
    assert!(
        text.contains("steadystate  : attained=yes, bw=404KiB/s (414kB/s), iops=101, iops mean dev=0.000"),
        "{text}"
    );
}

#[test]
fn jobs_of_one_flow_keep_to_their_weights() {
    let counts = |line: &str| {
        let (_, seen) = run(&format!("size=1m time_based runtime=1 {line}"));
        [0, 1, 2].map(|job| seen.iter().filter(|seen| seen.job == job).count())
    };
    // A job that is level with the others may make a request, so each ends a little ahead of its share.
    assert_eq!(counts("name=a flow=1 name=b flow=8 name=c flow=2"), [127, 1000, 251]);
    assert_eq!(counts("name=a flow=1 name=b flow=2 rate_iops=100 name=c flow=1 flow_id=7"), [52, 100, 1000]);
    // One that comes late holds nobody up, and neither does one that has ended.
    assert_eq!(counts("name=a flow=1 runtime=3 name=b flow=1 startdelay=1 rate_iops=10"), [2012, 10, 0]);
}

#[test]
fn exit_what_says_whom_exitall_stops() {
    for (what, expected) in [("group", [2, 2, 8, 8]), ("stonewall", [2, 2, 2, 8]), ("all", [2, 2, 2, 0])] {
        let (_, seen) = run(&format!(
            "size=32k name=a size=8k exitall exit_what={what} name=b name=c new_group name=d stonewall"
        ));
        assert_eq!(
            [0, 1, 2, 3].map(|job| seen.iter().filter(|seen| seen.job == job).count()),
            expected,
            "{what}"
        );
    }
}

#[test]
fn only_a_listed_error_is_ignored() {
    for (options, fault, requests, succeeds) in [
        ("ignore_error=,EIO", Fault::Refused, 8, true),
        ("ignore_error=EAGAIN,ENOSPC:5", Fault::Refused, 8, true),
        ("ignore_error=EIO", Fault::Refused, 3, false),
        ("ignore_error=,ENOSPC continue_on_error=write", Fault::Refused, 3, false),
        ("ignore_error=EIO continue_on_error=write", Fault::Refused, 8, false),
        ("ignore_error=,,EILSEQ verify=md5 verify_fatal=1", Fault::FlippedBit, 16, true),
    ] {
        let mut target = Memory::new(MIB);
        target.fault = Some((fault, 2));
        let (report, verdict) = run_on(&mut target, &format!("rw=write size=32k {options}"));
        assert_eq!((target.seen.len(), verdict.is_ok()), (requests, succeeds), "{options}");
        assert_eq!(report["jobs"][0]["total_err"], 1, "{options}");
    }
}

#[test]
fn bad_controls_are_refused() {
    for (job, cause) in [
        ("ss=iops", "a criterion and a limit"),
        ("ss=watts:1", "iops_slope"),
        ("ss=iops:1 ss_dur=1", "two or more"),
        ("ss=iops:1 ss_dur=1 ss_interval=1ms", "at least a second"),
        ("ss=iops:1 ss_dur=1d", "limit of 20000"),
        ("ignore_error=EOI", "`EOI` is no error"),
        ("flow=1001", "1000"),
        ("exit_what=some", "stonewall"),
    ] {
        assert!(refusal(job).contains(cause), "{job}: {}", refusal(job));
    }
}
