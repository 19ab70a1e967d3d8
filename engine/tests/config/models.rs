//! Built-in disk models and model files.

use std::fs;
use std::time::Duration;

use spindown::config::{ArrayConfig, ParseOptions, model, model_to_toml};
use spindown_policies::{Joules, Mechanics, Watts};

use crate::RAID5;

#[test]
fn a_built_in_model_has_its_figures_in_their_units() {
    let nearline = model("Nearline").unwrap();
    assert_eq!(
        (nearline.active_watts, nearline.idle_watts, nearline.bytes_per_s),
        (Watts(11.9), Watts(7.8), 175e6)
    );
    assert_eq!(nearline.mechanics, Mechanics::Rotating { rpm: 7200.0, seek: Duration::from_micros(8500) });
    let mode = &nearline.modes[2];
    assert_eq!((mode.name.as_str(), mode.watts), ("standby", Watts(1.2)));
    assert_eq!((mode.enter, mode.enter_joules), (Duration::from_millis(1500), Joules(12.0)));
    assert_eq!((mode.wake, mode.wake_joules), (Duration::from_secs(12), Joules(240.0)));
    assert_eq!(model("mtron").unwrap().mechanics, Mechanics::Solid { access: Duration::from_micros(100) });
}

#[test]
fn a_written_model_loads_again() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("m.toml");
    for name in [
        "36z15",
        "36z15-nap",
        "map3367",
        "re4",
        "st3500320as",
        "nearline",
        "mtron",
        "sata-ssd",
        "helium",
        "nas-5400",
        "nvme-ssd",
    ] {
        let mut original = model(name).unwrap();
        for name in [name, "WDC \"Red\" 3.5\\é]\n"] {
            original.name = name.to_owned();
            fs::write(&file, model_to_toml(&original)).unwrap();
            assert_eq!(model(file.to_str().unwrap()).unwrap(), original);
        }
    }
}

#[test]
fn a_model_file_beside_the_array_may_have_no_header_or_several() {
    let dir = tempfile::tempdir().unwrap();
    let [re4, mtron] = ["re4", "mtron"].map(|name| model_to_toml(&model(name).unwrap()));
    fs::write(dir.path().join("mine.toml"), re4.replace("[re4]", "")).unwrap();
    fs::write(dir.path().join("both.toml"), re4 + &mtron).unwrap();
    let name = |model: &str| {
        let config = ArrayConfig::parse_with(
            &format!("{RAID5}model = '{model}'"),
            &ParseOptions::new().base_dir(dir.path()),
        );
        config.map(|config| config.groups[0].devices.model.name.clone())
    };
    assert_eq!(name("mine.toml").unwrap(), "mine");
    assert_eq!(name("both.toml#mtron").unwrap(), "mtron");
    assert_eq!(name("both.toml#mtrom").unwrap_err().suggestion(), Some("mtron"));
    assert!(name("both.toml").unwrap_err().cause().contains("holds 2 models"));
    assert_eq!(name("absent.toml").unwrap_err().line(), Some(5));
}

#[test]
fn a_fault_in_a_model_file_names_that_file_and_its_line() {
    let dir = tempfile::tempdir().unwrap();
    let (array, file) = (dir.path().join("a.toml"), dir.path().join("m.toml"));
    fs::write(&array, format!("{RAID5}model = 'm.toml'")).unwrap();
    let good = model_to_toml(&model("nearline").unwrap());
    for (from, to, line, message) in [
        ("idle_watts = 7.8", "idle_wats = 7.8", 3, "did you mean `idle_watts`"),
        ("idle_watts = 7.8", "idle_watts = 78", 3, "more than active_watts"),
        ("rpm = 7200", "rpm = 0", 4, "not from 100 to 100000"),
        ("rpm = 7200", "access_ms = 1", 1, "give either"),
        ("seek_ms = 8.5", "seek_ms = -1", 5, "negative"),
        ("megabytes_per_s = 175", "", 1, "`megabytes_per_s` is missing"),
        ("megabytes_per_s = 175", "megabytes_per_s = 0", 6, "not from 0.1"),
        ("watts = 4.3", "watts = 6.7", 9, "draws more than `idle_b`"),
        ("idle_c", "idle_b", 9, "another state"),
        ("idle_c", "a,b", 9, "letters, digits"),
        ("wake_s = 12", "wake_s = 12000", 10, "not from 0 to 600"),
    ] {
        fs::write(&file, good.replace(from, to)).unwrap();
        let error = ArrayConfig::load(&array).unwrap_err();
        assert_eq!((error.file(), error.line()), (Some(file.as_path()), Some(line)), "{error}");
        assert!(error.to_string().contains(message), "{error}");
    }
}
