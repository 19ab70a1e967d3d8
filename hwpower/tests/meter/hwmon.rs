use std::fs;
use std::os::unix::fs::symlink;
use std::time::{Duration, Instant};

use spindown_hwpower::{Doubt, Meter, MeterError, Recording};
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

/// The doubts about one reading, taken to stand for `seconds`.
fn doubts(meter: &mut Box<dyn Meter>, seconds: u64) -> Vec<Doubt> {
    let mut recording = Recording::new(&meter.setup());
    recording.push(&meter.read(Instant::now()).unwrap()[0]);
    recording.summary(Duration::ZERO..Duration::from_secs(seconds)).channels.remove(0).doubts
}

#[test]
fn an_ina226_at_the_end_of_its_scale_is_an_overload() {
    let root = sysfs();
    let mut meter = open(&root, TWO_DISKS).unwrap();
    for (millivolts, expected, doubted) in [("80", "7.25 1.5", &[][..]), ("82", "inf 1.5", &[Doubt::Clipped])]
    {
        fs::write(root.path().join("class/hwmon1/in0_input"), millivolts).unwrap();
        assert_eq!(read(&mut meter).unwrap(), expected);
        assert_eq!(doubts(&mut meter, 1), doubted);
    }
}

#[test]
fn the_drivers_default_shunt_is_doubted_until_the_fitted_one_is_given() {
    let root = sysfs();
    let channel =
        |keys: &str| open(&root, &format!("[[channel]]\nname = 'd0'\nchip = 'ina226@1-0040'\n{keys}"));
    assert_says(channel("shunt_ohms = 0.02").err().unwrap(), "it has no shunt");
    fs::write(root.path().join("class/hwmon1/shunt_resistor"), "10000\n").unwrap();
    assert_eq!(doubts(&mut channel("").unwrap(), 1), [Doubt::AssumedShunt]);
    let mut told = channel("shunt_ohms = 0.02").unwrap();
    assert_eq!((read(&mut told).unwrap().as_str(), doubts(&mut told, 1)), ("3.625", vec![]));
}

#[test]
fn a_mean_that_is_long_for_the_run_is_doubted() {
    let root = sysfs();
    fs::write(root.path().join("devices/ACPI000D:00/power1_average_interval"), "300000\n").unwrap();
    let mut meter = open(&root, "chip = 'power_meter'").unwrap();
    assert_eq!(doubts(&mut meter, 60), [Doubt::Averaged(Duration::from_secs(300))]);
    assert_eq!(doubts(&mut meter, 1200), []);
}
