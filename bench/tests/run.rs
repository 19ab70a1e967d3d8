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
        ("--zonemode=zbd", "--zonemode=zbd: this would change the workload"),
        ("absent.fio", "absent.fio: cannot read it"),
        ("four-corners.fio --section=other", "--section=other: there is no such section"),
        ("--rw=trim --readonly", "--readonly forbids"),
    ] {
        let (status, out, errors) = run(arguments);
        assert!(status == Some(2) && out.is_empty() && errors.contains(expected), "{arguments}: {errors}");
    }
}
