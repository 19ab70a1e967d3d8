use std::fs;
use std::path::Path;

use spindown_hwpower::Meter;
use tempfile::TempDir;

use crate::support::{assert_says, eventually, read, try_open};

const TWO_DISKS: &str = "channel = [{ name = 'd0' }, { name = 'd1' }]";

/// A meter that runs `script`, and the folder that it runs in.
fn script(script: &str, keys: &str) -> (Box<dyn Meter>, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let text = format!("kind = 'command'\ncommand = '''{script}'''\ninterval = '1min'\n{keys}");
    (try_open(folder.path(), &text).unwrap(), folder)
}

#[test]
fn values_are_found_by_column_or_by_label() {
    let labelled = |id: &str| format!("channel = [{{ name = 'machine', id = '{id}' }}]");
    for (output, keys, values) in [
        ("41.5 W", "", "41.5"),
        ("7 1.5", TWO_DISKS, "7 1.5"),
        ("d0,d1\n7,", TWO_DISKS, "7 NaN"),
        ("d1=1.5 sd0=9 d01=9 D0=7W", TWO_DISKS, "7 1.5"),
        ("# d0 9\nd0: 7\nd1: overload", TWO_DISKS, "7 inf"),
        ("d0 7", TWO_DISKS, "7 NaN"),
        ("1700000000.5;41", &labelled("2"), "41"),
        ("  Instantaneous power reading:    220 Watts", &labelled("Instantaneous power reading"), "220"),
        (r#"{"PowerConsumedWatts":118,"Other":1}"#, &labelled("PowerConsumedWatts"), "118"),
    ] {
        let (mut meter, folder) = script("cat output", keys);
        fs::write(folder.path().join("output"), output).unwrap();
        assert_eq!(read(&mut meter).unwrap(), values, "{output}");
    }
}

#[test]
fn a_program_that_exits_is_run_again_for_each_reading() {
    let (mut meter, _folder) = script("echo >>runs; wc -l <runs", "");
    assert_eq!([(); 3].map(|()| read(&mut meter).unwrap()), ["1", "2", "3"]);
}

#[test]
fn the_lines_of_an_interval_are_averaged_unless_one_is_bad() {
    for (middle, values) in [("4", "4 1"), ("nan", "NaN 1"), ("inf", "inf 1")] {
        let (mut meter, _folder) =
            script(&format!("printf 'd0 2\\nd0 {middle}\\nd0 6\\nd1 1\\n'"), TWO_DISKS);
        assert_eq!(read(&mut meter).unwrap(), values);
    }
}

#[test]
fn a_program_that_dies_is_reported_in_its_own_words_and_started_again() {
    let (mut meter, _folder) = script("echo 5; echo 'sensor lost' >&2; exit 3", "");
    assert_eq!(read(&mut meter).unwrap(), "5");
    assert_says(read(&mut meter).unwrap_err(), "exit status: 3; it said `sensor lost`");
    assert_eq!(read(&mut meter).unwrap(), "5");
}

#[test]
fn a_program_that_gives_no_reading_says_why() {
    assert_says(
        read(&mut script("echo 1700000000 41", "").0).unwrap_err(),
        "matches its line `1700000000 41`",
    );
    assert_says(
        read(&mut script("sleep 600", "timeout = '50ms'").0).unwrap_err(),
        "does it flush each line?",
    );
    let folder = tempfile::tempdir().unwrap();
    let mut absent = try_open(folder.path(), "kind = 'command'\ncommand = ['./absent']").unwrap();
    assert_says(read(&mut absent).unwrap_err(), "cannot run `./absent`");
}

#[test]
fn arguments_in_a_list_stay_text() {
    let folder = tempfile::tempdir().unwrap();
    let text = "kind = 'command'\ncommand = ['echo', 'machine=5 ; touch marker']";
    assert_eq!(read(&mut try_open(folder.path(), text).unwrap()).unwrap(), "5");
    assert!(!folder.path().join("marker").exists());
}

#[test]
fn the_program_and_its_children_end_with_the_meter() {
    let (mut meter, _folder) = script("sleep 600 & echo $!; wait", "");
    let status = Path::new("/proc").join(read(&mut meter).unwrap()).join("status");
    let is_running = || fs::read_to_string(&status).is_ok_and(|status| !status.contains("zombie"));
    assert!(is_running());
    drop(meter);
    eventually(|| (!is_running()).then_some(()));
}
