//! `spindown run`, run as a user runs it.

use std::process::Command;

use serde_json::{Value, json};

/// Runs among the example jobs, and returns the exit status, standard output and standard error.
fn run(arguments: &str) -> (Option<i32>, String, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_spindown"))
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../fixtures/jobs"))
        .env("JOB_SIZE", "3m")
        .arg("run")
        .args(arguments.split(' '))
        .output()
        .unwrap();
    let [out, errors] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    (output.status.code(), out, errors)
}

#[test]
fn job_flags_files_and_our_own_flags_mix_in_any_order() {
    for (arguments, writes, mebibytes) in [
        ("--norandommap verified-mix.fio --sim --ramp_time 1 --overwrite", true, 32),
        ("four-corners.fio --section=random-read --readonly", false, 64),
        ("-direct=1 -iodepth 4 -thread -readwrite=write -size=2m -name=a -overwrite=1", true, 2),
        ("--size=${JOB_SIZE} --name a --numjobs=2 --policy=timer --name=b --readwrite=trim", true, 9),
    ] {
        let (status, out, errors) = run(&format!("--parse-only {arguments} --output-format=json"));
        assert_eq!(status, Some(0), "{errors}");
        let expected = json!({ "writes": writes, "bytes_needed": mebibytes << 20 });
        assert_eq!(serde_json::from_str::<Value>(&out).unwrap(), expected, "{arguments}");
    }
}

#[test]
fn bad_usage_has_status_2_and_names_its_cause() {
    for (arguments, expected) in [
        ("--iodpeth=4", "--iodepth"),
        ("-iodpeth=4", "--iodepth"),
        ("-- -size", "-size: cannot read it"),
        ("--zonemode=zbd", "--zonemode=zbd: this would change the workload"),
        ("--client=elsewhere", "--client=elsewhere: this is one of fio's modes"),
        ("four-corners.fio --output=./four-corners.fio", "it is a member or an input"),
        ("absent.fio", "absent.fio: cannot read it"),
        ("four-corners.fio --section=other", "--section=other: there is no such section"),
        ("--rw=trim --readonly", "--readonly forbids"),
        ("--fresh --array=absent.toml", "--fresh needs a simulated or a scratch array"),
    ] {
        let (status, out, errors) = run(arguments);
        assert!(status == Some(2) && out.is_empty() && errors.contains(expected), "{arguments}: {errors}");
    }
}

#[test]
fn the_report_takes_fios_formats_and_may_go_to_a_file() {
    let openings = |text: &str| {
        let found =
            ["3;spindown-", "{", "job: (g=0)"].map(|it| text.lines().position(|line| line.starts_with(it)));
        assert!(found.iter().flatten().is_sorted(), "{text}");
        found.map(|line| line.is_some())
    };
    for (flags, expected) in [
        ("--minimal", [true, false, false]),
        ("--append-terse", [true, false, true]),
        ("--output-format=normal,json", [false, true, true]),
        ("-output-format=json+,terse", [true, true, false]),
    ] {
        let (status, out, errors) = run(&format!("--sim --size=64k {flags}"));
        assert_eq!((status, openings(&out)), (Some(0), expected), "{flags}: {errors}");
        assert_eq!(out.contains("\"bins\""), flags.contains("json+"), "{flags}");
    }

    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "earlier\n".repeat(10_000)).unwrap();
    let flags = format!("--sim --output-format=json --output={}", file.path().display());
    assert_eq!(run(&format!("{flags} --size=1k")).0, Some(2));
    assert_eq!(file.as_file().metadata().unwrap().len(), 80_000);
    let (status, out, _) = run(&format!("{flags} --size=64k"));
    let report: Value = serde_json::from_reader(file.reopen().unwrap()).unwrap();
    assert_eq!((status, out.as_str(), &report["jobs"][0]["read"]["total_ios"]), (Some(0), "", &json!(16)));
}

/// The bytes that all members read and wrote in a run.
fn bytes_moved(arguments: &str) -> [u64; 2] {
    let (status, out, errors) = run(&format!("{arguments} --policy=always-on --output-format=json"));
    assert_eq!(status, Some(0), "{arguments}: {errors}");
    let report: Value = serde_json::from_str(&out).unwrap();
    let disks = report["disks"].as_array().unwrap();
    ["bytes_read", "bytes_written"].map(|key| disks.iter().map(|disk| disk[key].as_u64().unwrap()).sum())
}

#[test]
fn a_fresh_volume_has_nothing_to_read_and_a_full_one_has() {
    const SIZE: u64 = 4 << 20;
    for array in ["--sim", "--sim --array=../arrays/nas.toml", "--set=cache=0"] {
        let job = format!("{array} --rw=read --bs=64k --size={SIZE}");
        assert!(bytes_moved(&job)[0] >= SIZE, "{array}");
        assert_eq!(bytes_moved(&format!("{job} --fresh")), [0, 0], "{array}");
    }
    assert!(run("--sim --fresh --size=64k").2.contains("every read gives zeros"));
}

#[test]
fn what_is_written_to_a_fresh_volume_reaches_the_disks_with_its_parity() {
    const SIZE: u64 = 4 << 20;
    for array in ["--sim --set=cache=0", "--set=cache=0"] {
        let [read, written] =
            bytes_moved(&format!("{array} --fresh --rw=write --bs=1m --size={SIZE} --verify=crc32c"));
        assert!(read >= SIZE && written >= SIZE / 4 * 5, "{array}: {read} read, {written} written");
    }
}
