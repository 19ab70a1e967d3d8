//! A folder to run the binary in.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use serde_json::Value;
use spindown::config::ArrayConfig;
use spindown::{CreateOptions, Volume};
use tempfile::TempDir;

pub const NAS: &str = include_str!("../../../fixtures/arrays/nas.toml");

pub struct Folder(TempDir);

impl Folder {
    /// Holds `nas.toml`, and `bursts.spc`: three hours with a burst of 40 requests every 20 minutes.
    pub fn new() -> Self {
        let folder = Self(TempDir::new().unwrap());
        let mut random = fastrand::Rng::with_seed(1);
        let lines = (0..400).map(|index| {
            let seconds = f64::from(index / 40 * 1200) + f64::from(index % 40) * 0.05;
            let (sector, bytes) = (random.u32(..40_000), 512 * random.u32(1..64));
            format!("0,{sector},{bytes},{},{seconds:.2}\n", if index % 3 == 0 { 'R' } else { 'W' })
        });
        folder.write("bursts.spc", &String::from_iter(lines));
        folder.write("nas.toml", NAS);
        fs::create_dir(folder.path("tmp")).unwrap();
        folder
    }

    /// Also holds `files.toml`, a RAID-5 of three files that has been created.
    pub fn with_files() -> Self {
        let folder = Self::new();
        let array = "[array]\npolicy = 'always-on'\n\
            [[group]]\nlayout = 'raid5'\ndisks = ['d0.img', 'd1.img', 'd2.img']\ndisk_size = '32MiB'";
        folder.write("files.toml", array);
        Volume::create_with(&ArrayConfig::load(folder.path("files.toml")).unwrap(), CreateOptions::new())
            .unwrap();
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_spindown"));
        command.current_dir(&self.0).env("TMPDIR", self.path("tmp")).args(arguments.split_whitespace());
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// Standard output, of a command that must succeed.
    pub fn text(&self, arguments: &str) -> String {
        let Output { status, stdout, stderr } = self.command(arguments).output().unwrap();
        assert!(status.success(), "{arguments}: {}", String::from_utf8_lossy(&stderr));
        String::from_utf8(stdout).unwrap()
    }

    pub fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{arguments} --output-format=json"))).unwrap()
    }

    /// Asserts that a command prints no result, and ends with `status` and an error that names `cause`.
    pub fn refuses(&self, arguments: &str, status: i32, cause: &str) {
        let output = self.command(arguments).output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        let as_expected = output.status.code() == Some(status) && errors.contains(cause);
        assert!(as_expected && output.stdout.is_empty(), "{arguments}: {}: {errors}", output.status);
    }
}

pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is no number"))
}

pub fn items(value: &Value) -> &[Value] {
    value.as_array().unwrap_or_else(|| panic!("{value} is no list"))
}

/// The sum of one figure over a report's disks.
pub fn of_disks(report: &Value, key: &str) -> f64 {
    items(&report["disks"]).iter().map(|disk| number(&disk[key])).sum()
}

#[track_caller]
pub fn assert_near(found: f64, expected: f64, share: f64) {
    assert!(
        (found - expected).abs() <= share * expected.abs(),
        "{found} is not within {share} of {expected}"
    );
}
