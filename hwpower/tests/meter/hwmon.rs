use std::fs;
use std::os::unix::fs::symlink;

use spindown_hwpower::{Meter, MeterError};
use tempfile::TempDir;

use crate::support::{assert_says, read, try_open};

fn sysfs() -> TempDir {
    let root = tempfile::tempdir().unwrap();
    for (name, text) in [
        ("class/hwmon0/name", "drivetemp"),
        ("class/hwmon1/name", "ina226"),
        ("class/hwmon1/power1_input", "7250000"),
        ("class/hwmon2/name", "ina226"),
        ("class/hwmon2/power1_input", "1500000"),
        ("class/hwmon3/name", "board"),
        ("class/hwmon3/energy1_input", "9000000"),
        ("class/hwmon3/energy1_label", "Shelf A"),
        ("class/hwmon3/power2_average", "2000000"),
        ("class/hwmon4/uevent", ""),
        ("devices/ACPI000D:00/name", "power_meter"),
        ("devices/ACPI000D:00/power1_average", "96000000"),
        ("devices/ACPI000D:00/power1_average_interval", "1000"),
    ] {
        let path = root.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, format!("{text}\n")).unwrap();
    }
    for (number, device) in [(1, "1-0040"), (2, "1-0041"), (4, "ACPI000D:00")] {
        symlink(format!("../../devices/{device}"), root.path().join(format!("class/hwmon{number}/device")))
            .unwrap();
    }
    root
}

fn open(root: &TempDir, keys: &str) -> Result<Box<dyn Meter>, MeterError> {
    try_open(root.path(), &format!("kind = 'hwmon'\npath = 'class'\n{keys}"))
}

const TWO_DISKS: &str =
    "channel = [{ name = 'd0', chip = 'ina226@1-0040' }, { name = 'd1', chip = 'ina226@1-0041' }]";

#[test]
fn sensors_are_found_by_chip_device_and_label_and_read_in_watts_or_joules() {
    let root = sysfs();
    assert_eq!(read(&mut open(&root, "chip = 'power_meter'").unwrap()).unwrap(), "96");
    assert_eq!(read(&mut open(&root, TWO_DISKS).unwrap()).unwrap(), "7.25 1.5");
    let mut meter =
        open(&root, "chip = 'board'\nchannel = [{ name = 'a', id = 'shelf a' }, { name = 'b' }]").unwrap();
    assert_eq!(read(&mut meter).unwrap(), "9 2");
    assert_eq!(meter.setup().inputs.iter().map(|input| input.counter).collect::<Vec<_>>(), [true, false]);
}

#[test]
fn chips_that_swap_numbers_keep_their_channels() {
    let root = sysfs();
    let mut meter = open(&root, TWO_DISKS).unwrap();
    for (from, to) in [(1, 9), (2, 1), (9, 2)] {
        let chip = |number| root.path().join(format!("class/hwmon{number}"));
        fs::rename(chip(from), chip(to)).unwrap();
    }
    assert_eq!(read(&mut meter).unwrap(), "7.25 1.5");
}

#[test]
fn one_dead_sensor_is_missing_and_all_dead_is_an_error() {
    let root = sysfs();
    let mut meter = open(&root, TWO_DISKS).unwrap();
    fs::remove_dir_all(root.path().join("class/hwmon2")).unwrap();
    assert_eq!(read(&mut meter).unwrap(), "7.25 NaN");
    fs::write(root.path().join("class/hwmon1/power1_input"), "").unwrap();
    assert_says(read(&mut meter).unwrap_err(), "is not a number");
}

#[test]
fn a_wrong_choice_names_the_right_ones() {
    let root = sysfs();
    for (keys, message) in [
        ("chip = 'ina226'", "choose from ina226@1-0040, ina226@1-0041"),
        ("chip = 'baord'", "did you mean `board`?"),
        ("chip = 'drivetemp'", "can keep a disk awake"),
        ("chip = 'board'\nchannel = [{ name = 'a', id = 'power1' }]", "did you mean `power2`?"),
        ("chip = 'board'\nchannel = [{ name = 'a', id = 'power2' }, { name = 'b' }]", "two channels read"),
    ] {
        assert_says(open(&root, keys).err().unwrap(), message);
    }
}
