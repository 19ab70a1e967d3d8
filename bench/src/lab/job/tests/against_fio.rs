//! The same jobs under real fio, on its `null` engine. Without fio they are skipped aloud, or fail if
//! `SPINDOWN_REQUIRE_TOOLS` is set.

use std::process::Command;

use super::*;

/// fio's standard output.
fn fio(line: &str) -> Option<String> {
    let folder = tempfile::tempdir().unwrap();
    let Ok(output) = Command::new("fio").args(arguments(line)).current_dir(&folder).output() else {
        assert!(std::env::var_os("SPINDOWN_REQUIRE_TOOLS").is_none(), "install fio");
        eprintln!("skipped: fio is not installed");
        return None;
    };
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Some(String::from_utf8(output.stdout).unwrap())
}

fn fios_report(jobs: &str) -> Option<Value> {
    let printed = fio(&format!("output-format=json ioengine=null thread {jobs}"))?;
    Some(serde_json::from_str(&printed[printed.find("{\n")?..]).unwrap())
}

/// Our report and fio's.
fn both(jobs: &str) -> Option<(Value, Value)> {
    let theirs = fios_report(jobs)?;
    Some((run_on(&mut Memory::new(64 * MIB), jobs).0, theirs))
}

fn compare(jobs: &str, tolerance: f64) {
    if let Some((ours, theirs)) = both(jobs) {
        compare_reports(&ours, &theirs, tolerance);
    }
}

/// Checks each job's requests and bytes in each direction, and its flushes, to within a share of fio's.
fn compare_reports(ours: &Value, theirs: &Value, tolerance: f64) {
    let mut differences = Vec::new();
    let [ours, theirs] = [ours, theirs].map(|report| report["jobs"].as_array().unwrap().clone());
    assert_eq!(ours.len(), theirs.len());
    for (ours, theirs) in ours.iter().zip(&theirs) {
        assert_eq!((&ours["jobname"], &ours["groupid"]), (&theirs["jobname"], &theirs["groupid"]));
        let counts =
            ["read", "write", "trim"].map(|it| [format!("/{it}/total_ios"), format!("/{it}/io_bytes")]);
        for key in counts.as_flattened().iter().map(String::as_str).chain(["/sync/total_ios"]) {
            let [found, expected] = [ours, theirs].map(|job| job.pointer(key).unwrap().as_f64().unwrap());
            let name = &ours["jobname"];
            if (found - expected).abs() > tolerance * expected {
                differences.push(format!("{name}{key}: {found}, and fio {expected}"));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
fn fixed_workloads_have_the_same_counts() {
    let jobs = "size=1m name=read name=write rw=write bs=8k,32k name=trim rw=randtrim bs=64k \
        name=pairs rw=trimwrite name=few rw=randtrimwrite number_ios=9 name=holes rw=write:12k \
        name=more rw=randread io_size=2500k name=less io_size=10k name=loops rw=randwrite loops=3 \
        name=both number_ios=7 loops=2 name=odd bs=4KiB size=1MiB name=base kb_base=1000 bs=4KiB size=1MiB \
        name=flush rw=write fsync=10 end_fsync=1 name=aligned rw=randread ba=512 \
        name=skewed rw=randread random_distribution=zipf:1.2 name=hex bs=0x2000 offset=64k \
        name=pretended rw=write verify=null verify_state_save=0 name=two filename=a:b filesize=256k io_size=384k \
        name=clones stonewall numjobs=3 name=group new_group group_reporting numjobs=2";
    compare(jobs, 0.0);
}

#[test]
fn random_workloads_have_the_same_mix_and_sizes() {
    let jobs = "size=60m bs=512 name=mix rw=randrw rwmixread=70 name=other rw=rw rwmixwrite=20 \
        name=sizes rw=randrw bs=512,2k norandommap name=range bsrange=512-4k \
        name=split rw=randwrite bssplit=512/50:1k/:4k/ norandommap name=mapped rw=randread bsrange=512-4k \
        name=outranked bsrange=1k-2k bs=8k";
    compare(jobs, 0.05);
}

/// fio runs these side by side for three seconds of real time. Its requests follow a schedule, and it catches up
/// after a delay, so the counts differ by chance alone. Pauses are long beside a scheduler's delays.
#[test]
fn every_pace_gives_fios_count_with_every_mix_of_sizes() {
    let sizes = ["bs=8k", "bssplit=4k/50:16k/50", "bsrange=4k-16k", "bs=4k,16k rw=randrw"];
    let paces = [
        "rate=4m",
        "rate_iops=1000",
        "rate=2m rate_process=poisson",
        "rate_iops=500 rate_process=poisson",
        "rate_iops=1000,500",
        "rate=4m thinktime=300ms thinktime_blocks=400",
        "rate=4m thinktime=500ms thinktime_iotime=1s",
        "rate=8m thinktime=200ms thinktime_blocks=200 rate_ignore_thinktime=1",
        "thinktime=400ms thinktime_blocks=200",
    ];
    let mut jobs = "size=1m rw=randread norandommap time_based runtime=3".to_owned();
    for (size, pace) in sizes.iter().flat_map(|size| paces.map(|pace| (size, pace))) {
        // After a pause, fio forgets the lost time only for whichever direction came last.
        if size.contains("randrw") && pace.contains("rate_ignore_thinktime") {
            continue;
        }
        jobs += &format!(" name={} {size} {pace}", format!("{size} {pace}").replace(' ', "+"));
    }
    let Some(theirs) = fios_report(&jobs) else { return };
    let mut target = Memory::without_data(64 * MIB);
    target.service = Some(|_| std::time::Duration::from_micros(1));
    compare_reports(&run_on(&mut target, &jobs).0, &theirs, 0.2);
}

#[test]
fn files_and_zones_are_visited_in_fios_order() {
    let folder = tempfile::tempdir().unwrap();
    let jobs = [
        "size=96k nrfiles=4",
        "size=96k nrfiles=4 openfiles=2",
        "size=96k nrfiles=4 file_service_type=sequential",
        "size=96k nrfiles=4 file_service_type=roundrobin:2",
        "filesize=24k nrfiles=3 offset=8k",
        "filesize=24k nrfiles=4 size=40k",
        "size=48k nrfiles=2 io_size=96k",
        "size=128k zonemode=strided zonesize=8k zoneskip=16k",
        "size=128k zonemode=strided zonesize=8k zonerange=16k",
        "size=128k zonemode=strided zonesize=32k zonerange=16k",
        "size=64k offset=16k zonemode=strided zonesize=8k zoneskip=12k",
    ];
    for (number, job) in jobs.into_iter().enumerate() {
        let log = folder.path().join(number.to_string());
        let Some(_) = fio(&format!("name=a ioengine=null thread {job} write_iolog={}", log.display())) else {
            return;
        };
        let log = std::fs::read_to_string(log).unwrap();
        let reads = log.lines().filter_map(|line| line.split_once(" read ")).map(|(file, range)| {
            let number = |text: Option<&str>| text.unwrap().parse::<u64>().unwrap();
            number(file.rsplit('.').next()) * 24 * KIB + number(range.split(' ').next())
        });
        assert_eq!(Vec::from_iter(run(job).1.iter().map(|seen| seen.offset)), Vec::from_iter(reads), "{job}");
    }
}

#[test]
fn the_json_has_every_key_of_fios() {
    fn missing(ours: &Value, theirs: &Value, path: &str) -> Vec<String> {
        let each = theirs.as_object().into_iter().flatten().map(|(key, theirs)| match ours.get(key) {
            Some(ours) => missing(ours, theirs, &format!("{path}/{key}")),
            None => vec![format!("{path}/{key}")],
        });
        each.flatten().collect()
    }
    let Some((ours, theirs)) = both("name=a rw=rw size=1m fsync=8 description=x ss=iops:1 ss_dur=2") else {
        return;
    };
    let mut absent = missing(&ours["jobs"][0], &theirs["jobs"][0], "");
    // Later releases of fio than 3.33 add this.
    absent.retain(|key| key != "/job_start");
    assert_eq!(absent, [""; 0]);
    assert!(
        ["fio version", "timestamp_ms", "time", "global options"].iter().all(|key| ours.get(key).is_some())
    );
}

#[test]
fn terse_lines_have_fios_fields_in_fios_places() {
    // Times differ, so the other fields are compared by their form.
    let forms = |text: &str| {
        let form = |field: &str| field.chars().filter(|it| ".%=\n".contains(*it)).collect::<String>();
        Vec::from_iter(text.trim_end().split(';').skip(2).map(form))
    };
    for extra in ["", "description=x continue_on_error=all percentile_list=50 unified_rw_reporting=mixed"] {
        for version in 2..=5 {
            let jobs = format!("name=a rw=trimwrite size=1m {extra}");
            let line = format!("minimal terse-version={version} ioengine=null thread {jobs}");
            let Some(theirs) = fio(&line) else { return };
            let plan = plan(&jobs).unwrap();
            let ours = crate::lab::job::run(&plan, &mut Memory::new(MIB)).unwrap().terse(version);
            assert_eq!(forms(&ours), forms(&theirs), "{line}");
        }
    }
}

#[test]
fn every_option_of_fio_is_known() {
    let Some(help) = fio("cmdhelp") else { return };
    let names: Vec<_> = help.lines().filter_map(|line| Some(line.split_once(':')?.0.trim())).collect();
    let unknown: Vec<_> =
        names.iter().filter(|name| crate::lab::job::parse::names::find(name).is_err()).collect();
    assert!(names.len() > 200 && unknown.is_empty(), "{unknown:?}");
}
