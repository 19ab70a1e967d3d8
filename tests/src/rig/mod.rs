//! Devices and a meter to test on: the ones that a rig file names, or emulated ones.

mod mock_meter;

use std::collections::BTreeMap;
use std::error::Error;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use serde::Deserialize;
use spindown::config::{ArrayConfig, ParseOptions};
use spindown::policies::units::parse_duration;
use spindown::{CreateOptions, Volume};
use spindown_hwpower::{MeterFile, Sampler};
use tempfile::TempDir;

pub use mock_meter::{EMULATED_MODEL, MockMeter, emulated_watts};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// The variable that holds the path of a rig file.
const VARIABLE: &str = "SPINDOWN_RIG";

/// There is one set of real drives, so tests take turns.
static TURN: Mutex<()> = Mutex::new(());

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RigFile {
    devices: Vec<PathBuf>,
    #[serde(default)]
    erase: bool,
    meter: PathBuf,
    dwell: Option<String>,
    #[serde(default)]
    set: BTreeMap<String, String>,
}

/// An array whose contents may be destroyed, and the meter on its disks.
pub struct Rig {
    /// How long a state is held before and while it is measured.
    pub dwell: Duration,
    config: ArrayConfig,
    meter: MeterFile,
    /// The volume that is open, whose disks the mock meter watches.
    watched: Arc<Mutex<Option<Volume>>>,
    _emulation: Option<(MockMeter, TempDir)>,
    _turn: Option<MutexGuard<'static, ()>>,
}

impl Rig {
    /// The rig that `SPINDOWN_RIG` names or, without it, an emulated one. Its array is freshly formatted.
    ///
    /// # Errors
    /// If the rig file is wrong, or its devices cannot be formatted.
    pub fn new() -> Result<Self> {
        let rig = match std::env::var_os(VARIABLE).filter(|path| !path.is_empty()) {
            Some(path) => {
                let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
                Self { _turn: Some(turn), ..Self::load(path.as_ref())? }
            }
            None => Self::emulated()?,
        };
        Volume::create_with(&rig.config, CreateOptions::new().overwrite(true))?;
        Ok(rig)
    }

    /// Reads a rig file, and touches no device.
    ///
    /// # Errors
    /// If it is wrong, or does not allow its devices to be erased.
    pub fn load(path: &Path) -> Result<Self> {
        let wrong = |cause: &dyn std::fmt::Display| format!("{}: {cause}", path.display());
        let text = fs::read_to_string(path).map_err(|error| wrong(&error))?;
        let file: RigFile = toml::from_str(&text).map_err(|error| wrong(&error))?;
        if !file.erase {
            return Err(
                wrong(&"the suite destroys what is on its devices; allow that with `erase = true`").into()
            );
        }
        let folder = path.parent().unwrap_or(Path::new(""));
        let layout = ["jbod", "jbod", "raid1"].get(file.devices.len()).unwrap_or(&"raid5");
        let disks = toml::Value::try_from(&file.devices)?;
        // With no cache, every read reaches a disk.
        let array = format!("[array]\ncache = 0\n[[group]]\nlayout = '{layout}'\ndisks = {disks}");
        let config = ArrayConfig::parse_with(&array, &ParseOptions::new().base_dir(folder).set_all(file.set))
            .map_err(|error| wrong(&error))?;
        Ok(Self {
            dwell: parse_duration(file.dwell.as_deref().unwrap_or("30s")).map_err(|error| wrong(&error))?,
            config,
            meter: MeterFile::load(&folder.join(file.meter))?,
            watched: Arc::default(),
            _emulation: None,
            _turn: None,
        })
    }

    /// Three files that impose a drive's delays, and a mock meter that draws what their states would.
    fn emulated() -> Result<Self> {
        let (folder, watched) = (TempDir::new()?, Arc::<Mutex<Option<Volume>>>::default());
        let seen = Arc::clone(&watched);
        let meter = MockMeter::start(&["d0", "d1", "d2"], move || {
            let status = seen.lock().ok()?.as_ref()?.status();
            status.disks.iter().map(|disk| emulated_watts(&disk.power)).collect()
        })?;
        fs::write(folder.path().join("meter.toml"), meter.file())?;
        let rig = format!(
            "devices = ['d0.img', 'd1.img', 'd2.img']\nerase = true\nmeter = 'meter.toml'\ndwell = '500ms'\n\
             [set]\n'group.power' = 'emulate'\n'group.disk_size' = '64MiB'\n'group.model' = '{EMULATED_MODEL}'"
        );
        let path = folder.path().join("rig.toml");
        fs::write(&path, rig)?;
        Ok(Self { watched, _emulation: Some((meter, folder)), ..Self::load(&path)? })
    }

    /// Opens the array under `policy`, where `timer` waits for `timeout`, and starts the meter.
    ///
    /// # Errors
    /// If the array or the meter cannot be opened.
    pub fn open(&self, policy: &str, timeout: Duration) -> Result<(Volume, Sampler)> {
        let mut config = self.config.clone();
        config.policy = policy.to_owned();
        let params = config.policy_params.entry("timer".to_owned()).or_default();
        params.insert("timeout".to_owned(), format!("{}ms", timeout.as_millis()));
        let mut watched = self.watched.lock().unwrap_or_else(PoisonError::into_inner);
        *watched = None;
        let volume = watched.insert(Volume::open(&config)?).clone();
        drop(watched);
        let sampler = Sampler::start(self.meter.open()?, volume.origin())?;
        Ok((volume, sampler))
    }
}
