//! What a run prints and logs.

use std::fs;

use super::*;

#[test]
fn the_text_reads_like_fios() {
    let plan =
        plan("name=a rw=write size=8m iodepth=2 numjobs=2 group_reporting percentile_list=50:99.9").unwrap();
    let text = crate::lab::job::run(&plan, &mut Memory::new(64 * MIB)).unwrap().text();
    for expected in [
        "a: (g=0): rw=write, bs=(R) 4096B-4096B, (W) 4096B-4096B, (T) 4096B-4096B,",
        "\na: (groupid=0, jobs=2): err= 0: pid=",
        "\n  write: IOPS=4000, BW=15.6MiB/s (16.4MB/s)(16.0MiB/1024msec)\n",
        "\n    clat (usec): min=1000, max=1000, avg=1000.00, stdev=0.00\n",
        "\n     | 50.00th=[ 1000], 99.90th=[ 1000]\n",
        "\n   iops        : min= 4000, max= 4000, avg=4000.00, stdev=0.00, samples=4\n",
        "\n     issued rwts: total=0,4096,0,0 short",
        "\nRun status group 0 (all jobs):\n  WRITE: bw=15.6MiB/s (16.4MB/s), ",
    ] {
        assert!(text.contains(expected), "{expected:?} is not in\n{text}");
    }
}

#[test]
fn terse_lines_and_latency_bins_hold_the_same_figures() {
    let plan = plan("name=a;b rw=write size=8m iodepth=2").unwrap();
    let report = crate::lab::job::run(&plan, &mut Memory::new(64 * MIB)).unwrap();
    let line = report.terse(3);
    let fields: Vec<_> = line.split(';').collect();
    assert_eq!((fields.len(), fields[2]), (121, "a,b"));
    // The writes' KiB, KiB/s, IOPS and runtime, and after four fields their completion latency.
    assert_eq!(fields[46..50], ["8192", "8000", "2000", "1024"]);
    assert_eq!(fields[54..59], ["1000", "1000", "1000.000000", "0.000000", "1.000000%=1000"]);

    let bins = |wanted| report.json(wanted)["jobs"][0]["write"]["clat_ns"]["bins"].clone();
    assert_eq!([bins(true), bins(false)], [serde_json::json!({ "1000000": 2048 }), Value::Null]);
    // fio's own converter fails on an empty set.
    assert_eq!(report.json(true)["jobs"][0]["read"]["clat_ns"].get("bins"), None);
}

#[test]
fn groups_are_reported_as_asked() {
    let (report, _) =
        run("size=8k name=a numjobs=2 name=b new_group numjobs=3 group_reporting name=c stonewall stats=0 \
        name=d stonewall rw=trimwrite unified_rw_reporting=mixed");
    let row = |job: &Value| {
        let traffic = job.get("mixed").unwrap_or(&job["read"]);
        format!("{} {} {}", job["jobname"].as_str().unwrap(), job["groupid"], traffic["total_ios"])
    };
    let rows: Vec<_> = report["jobs"].as_array().unwrap().iter().map(row).collect();
    assert_eq!(rows, ["a 0 2", "a 0 2", "b 1 6", "d 3 4"]);
}

#[test]
fn percentiles_follow_the_latencies() {
    let mut target = Memory::new(4 * MIB);
    target.disorder = Some(fastrand::Rng::with_seed(1));
    let (report, _) = run_on(&mut target, "bs=512 percentile_list=0.5:100:80");
    // A latency is the sum of two powers of two from 1 to 512 microseconds.
    let latency = &report["jobs"][0]["read"]["clat_ns"];
    assert_eq!([&latency["min"], &latency["percentile"]["0.500000"]], [2000, 2000]);
    assert_eq!([&latency["max"], &latency["percentile"]["100.000000"]], [1_024_000, 1_024_000]);
    assert_near(latency["mean"].as_f64().unwrap(), 204_600.0, 8000.0);
    assert_near(latency["stddev"].as_f64().unwrap(), 221_300.0, 8000.0);
    assert_near(report["jobs"][0]["latency_us"]["4"].as_f64().unwrap(), 3.0, 0.7);
}

#[test]
fn logs_have_fios_names_and_columns() {
    let folder = tempfile::tempdir().unwrap();
    let prefix = folder.path().join("x").display().to_string();
    let log = |suffix| fs::read_to_string(format!("{prefix}{suffix}")).unwrap();
    let logs = format!("write_bw_log={prefix} write_iops_log={prefix} write_lat_log={prefix}");
    run(&format!("{logs} rw=write size=8k log_offset=1 numjobs=2"));
    assert_eq!(log("_bw.1.log"), "1, 4000, 1, 4096, 0, 0\n2, 4000, 1, 4096, 4096, 0\n");
    assert_eq!(log("_clat.2.log"), "1, 1000000, 1, 4096, 0, 0\n2, 1000000, 1, 4096, 4096, 0\n");
    run(&format!("{logs} runtime=2600ms log_avg_msec=1000 per_job_logs=0"));
    assert_eq!(log("_iops.log"), "1000, 1000, 0, 0, 0\n2000, 1000, 0, 0, 0\n2600, 1000, 0, 0, 0\n");

    let job = "rw=randrw size=64k fsync=3";
    assert_eq!(requests(&format!("{job} write_iolog={prefix}")), requests(&format!("read_iolog={prefix}")));
}

#[test]
fn a_log_replaces_only_a_log() {
    let folder = tempfile::tempdir().unwrap();
    let member = folder.path().join("d0.img");
    fs::write(&member, "precious").unwrap();
    assert!(refusal(&format!("write_iolog={}", member.display())).contains("is not an iolog"));
    assert!(refusal(&format!("write_iolog={}", folder.path().display())).contains("not a regular file"));
    assert_eq!(fs::read_to_string(&member).unwrap(), "precious");
}

#[test]
fn the_example_jobs_run() {
    for (name, jobs) in [("verified-mix.fio", 1), ("four-corners.fio", 4), ("quiet-server.fio", 2)] {
        let mut target = Memory::new(plan(&fixture(name)).unwrap().bytes_needed());
        let (report, verdict) = run_on(&mut target, &fixture(name));
        assert_eq!((report["jobs"].as_array().unwrap().len(), verdict), (jobs, Ok(())), "{name}");
    }
}
