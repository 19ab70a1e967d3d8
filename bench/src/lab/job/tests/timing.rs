//! When a job makes its requests. Each request takes 1 ms of virtual time.

use super::*;

fn times(line: &str) -> Vec<u64> {
    run(line).1.iter().map(|seen| seen.millisecond).collect()
}

#[test]
fn requests_come_at_these_milliseconds() {
    for (job, expected) in [
        ("size=20k iodepth=2", &[0, 0, 1, 1, 2][..]),
        ("size=12k rate_iops=10", &[0, 100, 200]),
        ("size=12k rate=8k startdelay=2", &[2000, 2500, 3000]),
        ("size=12k thinktime=9000 iodepth=8", &[0, 10, 20]),
        ("size=20k thinktime=9ms thinktime_blocks=2 iodepth=8", &[0, 0, 10, 10, 20]),
        ("size=20k thinktime=1s thinktime_iotime=3ms", &[0, 1, 2, 1003, 1004]),
        ("size=4k time_based runtime=3ms", &[0, 1, 2]),
        ("runtime=2ms ramp_time=1ms", &[0, 1, 2]),
        ("size=8k name=a name=b stonewall name=c", &[0, 1, 2, 2, 3, 3]),
        ("size=8k name=a name=b wait_for=a name=c size=4k", &[0, 0, 1, 2, 3]),
        ("name=a size=8k exitall name=b rate_iops=1 name=c stonewall size=4k", &[0, 0, 1, 2]),
    ] {
        assert_eq!(times(job), expected, "{job}");
    }
}

#[test]
fn the_queue_is_kept_full_or_ebbs_to_its_low_mark() {
    let depths = |job| run(job).1.iter().map(|seen| seen.depth).collect::<Vec<_>>();
    assert_eq!(depths("size=32k iodepth=4"), [1, 2, 3, 4, 4, 4, 4, 4]);
    assert_eq!(depths("size=32k iodepth=4 iodepth_low=1"), [1, 2, 3, 4, 2, 3, 4, 2]);
}

#[test]
fn the_ramp_is_not_measured() {
    let (report, seen) = run("rw=randread time_based runtime=2 ramp_time=1");
    let read = &report["jobs"][0]["read"];
    assert_eq!((seen.len(), &read["total_ios"], &read["runtime"]), (3000, &2000.into(), &2000.into()));
    assert_eq!((&read["iops"], &read["iops_mean"]), (&1000.0.into(), &1000.0.into()));
}

#[test]
fn each_direction_has_its_own_limit() {
    let (report, _) = run("rw=randrw rate_iops=30,10 time_based runtime=10 iodepth=4");
    let job = &report["jobs"][0];
    assert_eq!((&job["read"]["total_ios"], &job["write"]["total_ios"]), (&300.into(), &100.into()));
}

#[test]
fn poisson_gaps_are_exponential() {
    let times = times("rate_iops=10 rate_process=poisson time_based runtime=1000 iodepth=4");
    assert_near(times.len() as f64, 10_000.0, 300.0);
    let long = times.windows(2).filter(|pair| pair[1] - pair[0] > 100).count();
    assert_near(long as f64 / times.len() as f64, (-1f64).exp(), 0.02);
}

#[test]
fn a_poisson_rate_counts_requests_whatever_their_size() {
    let job = "rw=randread bssplit=4k/50:64k/50 rate_iops=200 time_based runtime=20 norandommap";
    assert_near(times(&format!("{job} rate_process=poisson")).len() as f64 / 20.0, 200.0, 10.0);
    // A linear one is a rate of bytes in fio, of so many of the smallest requests.
    assert_near(times(job).len() as f64 / 20.0, 200.0 * 4.0 / 34.0, 2.0);
}

#[test]
fn clones_draw_their_own_delays() {
    let times = times("size=4k numjobs=20 startdelay=1-3");
    assert!(
        times.iter().all(|time| (1000..=3000).contains(time)) && times[19] - times[0] > 1000,
        "{times:?}"
    );
}

#[test]
fn an_iolog_is_replayed_at_its_times_and_its_files_lie_end_to_end() {
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join("log").display().to_string();
    let lines = "fio version 3 iolog\n0 /dev/sdb add\n0 b add\n5000 /dev/sdb write 8192 4096\n\
        25000 /dev/sdb sync 0 0\n45000 b read 0 1024\n45000 b trim 4096 8192\n";
    std::fs::write(&log, lines).unwrap();
    assert_eq!(requests(&format!("read_iolog={log}")), "w8+4 f r1024+1 t1028+8");
    assert_eq!(times(&format!("read_iolog={log} iodepth=2")), [5, 25, 45, 45]);
    assert_eq!(times(&format!("read_iolog={log} replay_time_scale=500")), [1, 5, 9, 10]);
    assert_eq!(times(&format!("read_iolog={log} replay_no_stall=1 loops=2")), [0, 1, 2, 3, 4, 5, 6, 7]);
    std::fs::write(&log, lines.replace("8192 4096", "1.2E+11 4096")).unwrap();
    assert!(refusal(&format!("read_iolog={log}")).contains("log:4: "));
}

#[test]
fn a_block_trace_can_stand_for_an_iolog() {
    let mut target = Memory::without_data(1 << 40);
    assert_eq!(run_on(&mut target, &format!("read_iolog={}", fixture("../traces/small.spc"))).1, Ok(()));
    assert_eq!((target.seen.len(), target.seen[7].millisecond), (8, 701_500));
}
