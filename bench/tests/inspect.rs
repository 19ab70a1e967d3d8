//! `spindown inspect`, run as a user runs it.

use std::io::Write;
use std::process::{Command, Output, Stdio};

use serde_json::{Value, json};

const TRACES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../fixtures/traces");

/// Runs among the fixtures, with `input` on standard input up to `times` times.
fn inspect(arguments: &str, input: &[u8], times: usize) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_spindown"));
    command.current_dir(TRACES).arg("inspect").args(arguments.split(' '));
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut pipe = child.stdin.take().unwrap();
    let _refused_early = (0..times).try_for_each(|_| pipe.write_all(input));
    drop(pipe);
    child.wait_with_output().unwrap()
}

fn document(arguments: &str, input: &[u8]) -> Value {
    let output = inspect(&format!("{arguments} --output-format=json"), input, 1);
    assert!(output.status.success(), "{output:?}");
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
fn the_json_has_the_figures_that_scripts_rely_on() {
    let document = document("small.spc", b"");
    let expected = json!({
        "format": "spc", "requests": 8, "reads": 4, "writes": 4, "bytes": 165_888, "seconds": 701.5, "volumes": 2,
        "touched_bytes": 161_792, "unaligned_requests": 2, "longest_pause_seconds": 698.92475,
    });
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&document[key], value, "{key}");
    }
    assert_eq!(document["pauses"][0]["count"], 2);
    assert_eq!(document["per_volume"][1]["end_byte"], (4096 + 16) * 512);
}

#[test]
fn the_text_gives_the_same_figures_and_no_control_characters() {
    let text = String::from_utf8(inspect("small.msr.csv", b"", 0).stdout).unwrap();
    for expected in ["format     msr", "701.500 s", "reads      4 (50.0%)", "1 of 600 s or more", "nas_1"] {
        assert!(text.contains(expected), "{text}");
    }
    let output = inspect("-", b"fio version 2 iolog\na\x1b[2Jb read 0 512\n", 1);
    assert!(output.status.success() && !output.stdout.contains(&0x1b), "{output:?}");
}

#[test]
fn a_pipe_is_read_like_a_file_and_beside_one() {
    let text: String = (0..50_000).map(|index| format!("0,{index},512,W,{index}.5\n")).collect();
    let packed = zstd::encode_all(text.as_bytes(), 1).unwrap();
    for (name, input) in [("-", text.as_bytes()), ("-", &packed), ("/dev/stdin", text.as_bytes())] {
        let document = document(&format!("small.spc {name}"), input);
        assert_eq!((&document["requests"], &document["volumes"]), (&json!(50_008), &json!(3)));
    }
}

#[test]
fn options_override_what_is_detected() {
    let document =
        document("- --format DiskSim --time-unit us", b"1 1000000 28 512 1\n3000001 1000000 28 512 1\n");
    assert_eq!((&document["format"], &document["seconds"]), (&json!("disksim"), &json!(3.0)));
}

#[test]
fn bad_input_ends_with_status_2_and_its_cause_even_if_it_is_endless() {
    for (arguments, input, cause) in [
        ("absent.csv", "x", "absent.csv: cannot read it"),
        ("small.spc --format msr", "x", "small.spc:1: "),
        ("small.spc --format blktrace", "x", "small.spc: byte 0: "),
        ("small.spc --format blkparse", "x", "small.spc: this blkparse trace has no reads"),
        ("- -", "x", "only once"),
        ("-", "no end of line ", "standard input:1: the line is longer"),
        ("-", "y\n", "standard input:1: "),
        ("- --format spc", "y\n", "standard input:101: "),
    ] {
        let output = inspect(arguments, input.repeat(1000).as_bytes(), usize::MAX);
        assert_eq!((output.status.code(), output.stdout.len()), (Some(2), 0), "{arguments}");
        assert!(String::from_utf8_lossy(&output.stderr).contains(cause), "{output:?}");
    }
}
