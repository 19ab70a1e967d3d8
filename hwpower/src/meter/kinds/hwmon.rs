//! Power and energy sensors that Linux shows under /sys/class/hwmon.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::{Common, Kind, Parsed, Recipe, Section, distinct};
use crate::meter::{Meter, MeterError, Scan, Setup, wording};

pub(super) const KIND: Kind =
    Kind { name: "hwmon", keys: &["chip", "path"], channel_keys: &["chip"], reads_volts: false, parse };

/// The kernel counts in microwatts and microjoules.
const MICRO: f64 = 1e-6;

/// What the ina2xx driver takes the shunt to be, unless it is told.
const DEFAULT_SHUNT_MICRO_OHMS: f64 = 10_000.0;

/// The chips whose `in0_input` is the voltage across their shunt, and the millivolts at which that ends.
const SHUNT_RANGES: [(&str, f64); 5] =
    [("ina219", 320.0), ("ina220", 320.0), ("ina226", 81.92), ("ina230", 81.92), ("ina231", 81.92)];

/// A sensor as the file names it, in lower case. `hwmonN` would not do: N changes between boots.
#[derive(Clone, PartialEq)]
struct Wanted {
    /// `NAME`, or `NAME@DEVICE` to tell chips of one name apart.
    chip: String,
    /// `power1`, `energy1`, a label or a file's name; `None` is the chip's first sensor.
    sensor: Option<String>,
}

struct Settings {
    root: String,
    wanted: Vec<Wanted>,
}

fn parse(top: &Section<'_>, channels: &[Section<'_>]) -> Parsed {
    let wanted = |section: &Section<'_>| {
        let owner = if section.text("chip")?.is_some() { section } else { top };
        let chip = owner.required("chip", "power_meter")?.to_lowercase();
        if chip.starts_with("drivetemp") {
            return Err(
                owner.error("chip", "drivetemp measures no power, and reading it can keep a disk awake")
            );
        }
        Ok(Wanted { chip, sensor: section.text("id")?.map(|id| id.to_lowercase()) })
    };
    let default = wanted(channels.first().unwrap_or(top))?;
    let root = top.text("path")?.unwrap_or_else(|| "/sys/class/hwmon".to_owned());
    Ok(Box::new(Settings { root, wanted: distinct(channels, default, wanted)? }))
}

impl Recipe for Settings {
    fn open(&self, mut common: Common) -> Result<Box<dyn Meter>, MeterError> {
        let root = common.folder.join(&self.root);
        let mut sensors: Vec<Sensor> = Vec::new();
        for (wanted, input) in self.wanted.iter().zip(&mut common.inputs) {
            let sensor = Sensor::find(&root, wanted)?;
            if sensors.iter().any(|other| other.file == sensor.file) {
                return Err(wanted.error(format!("two channels read {}", sensor.file.display())));
            }
            input.scale *= MICRO;
            input.counter = file_name(&sensor.file).starts_with("energy");
            input.averaged_over = sensor.averaging().filter(|_| !input.counter);
            let assumed = sensor.number("shunt_resistor");
            match (input.shunt_ohms, assumed) {
                (Some(fitted), Some(assumed)) => input.scale *= assumed * MICRO / fitted,
                (Some(_), None) => {
                    return Err(wanted.error("it has no shunt, so remove `shunt_ohms`".to_owned()));
                }
                (None, _) => {
                    input.assumes_shunt = assumed == Some(DEFAULT_SHUNT_MICRO_OHMS) && input.scale == MICRO
                }
            }
            sensors.push(sensor);
        }
        Ok(Box::new(Hwmon { root, sensors, common }))
    }
}

impl Wanted {
    fn error(&self, cause: String) -> MeterError {
        MeterError::device(format_args!("hwmon chip {}", self.chip), cause)
    }

    fn is(&self, identity: &str) -> bool {
        identity == self.chip || identity.split('@').next() == Some(&self.chip)
    }
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

fn attribute(path: &Path) -> Option<String> {
    fs::read_to_string(path).ok().map(|text| text.trim().to_lowercase())
}

fn entries(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// `NAME@DEVICE`, or `NAME` for a chip with no device. Reading it touches no hardware.
fn identity(chip: &Path) -> Option<String> {
    let name = attribute(&chip.join("name")).or_else(|| attribute(&chip.join("device/name")))?;
    let device =
        fs::read_link(chip.join("device")).map(|link| format!("@{}", file_name(&link).to_lowercase()));
    Some(name + &device.unwrap_or_default())
}

/// A chip's sensor files, best first, each with the names that it goes by.
fn sensor_files(chip: &Path) -> Vec<(PathBuf, Vec<String>)> {
    let mut found = Vec::new();
    // The ACPI power meter keeps its files with the device.
    for file in entries(chip).chain(entries(&chip.join("device"))) {
        let name = file_name(&file);
        let Some((sensor, item)) = name.split_once('_') else { continue };
        let family = sensor.trim_end_matches(|c: char| c.is_ascii_digit());
        let kinds = [("power", "input"), ("power", "average"), ("energy", "input")];
        let Some(rank) = kinds.iter().position(|kind| *kind == (family, item)) else { continue };
        let label = attribute(&file.with_file_name(format!("{sensor}_label")));
        let order = (family == "energy", sensor[family.len()..].parse::<u32>().ok(), rank);
        found.push((order, file, [sensor.to_owned(), name.clone()].into_iter().chain(label).collect()));
    }
    found.sort();
    found.into_iter().map(|(_, file, names)| (file, names)).collect()
}

struct Sensor {
    wanted: Wanted,
    chip: PathBuf,
    identity: String,
    file: PathBuf,
}

impl Sensor {
    fn find(root: &Path, wanted: &Wanted) -> Result<Self, MeterError> {
        let mut chips: Vec<_> = entries(root).filter_map(|chip| Some((identity(&chip)?, chip))).collect();
        chips.sort();
        let (mut matching, others): (Vec<_>, Vec<_>) = chips.into_iter().partition(|chip| wanted.is(&chip.0));
        let names = |chips: Vec<(String, PathBuf)>| chips.into_iter().map(|chip| chip.0).collect::<Vec<_>>();
        if matching.len() > 1 {
            return Err(
                wanted.error(format!("several have this name; choose from {}", names(matching).join(", ")))
            );
        }
        let Some((identity, chip)) = matching.pop() else {
            let suggestion = wording::suggest(&wanted.chip, &names(others));
            return Err(wanted.error(format!("{} has no such chip; {suggestion}", root.display())));
        };
        let files = sensor_files(&chip);
        let chosen =
            files.iter().find(|(_, names)| wanted.sensor.as_ref().is_none_or(|id| names.contains(id)));
        let Some((file, _)) = chosen else {
            let known: Vec<_> = files.into_iter().flat_map(|(_, names)| names).collect();
            let id = wanted.sensor.as_deref().unwrap_or("power1");
            return Err(wanted.error(format!(
                "it has no power or energy sensor `{id}`; {}",
                wording::suggest(id, &known)
            )));
        };
        Ok(Self { wanted: wanted.clone(), chip, identity, file: file.clone() })
    }

    /// Another of the chip's attributes.
    fn number(&self, name: &str) -> Option<f64> {
        attribute(&self.file.with_file_name(name))?.parse().ok()
    }

    fn averaging(&self) -> Option<Duration> {
        let name = file_name(&self.file);
        let milliseconds =
            self.number(&format!("{name}_interval")).or_else(|| self.number("update_interval"))?;
        Duration::try_from_secs_f64(milliseconds / 1e3).ok()
    }

    /// A chip whose shunt voltage is off its scale reports the scale's end as though it were the power.
    fn is_clipped(&self) -> bool {
        let range = SHUNT_RANGES.iter().find(|(chip, _)| self.identity.split('@').next() == Some(chip));
        range.is_some_and(|(_, end)| {
            self.number("in0_input").is_some_and(|millivolts| millivolts.abs() >= end.floor())
        })
    }

    fn read(&mut self, root: &Path) -> Result<f64, MeterError> {
        // A driver that is bound again gets a new number, and its old one may go to another chip.
        if identity(&self.chip).as_ref() != Some(&self.identity) {
            let same = Wanted { chip: self.identity.clone(), sensor: Some(file_name(&self.file)) };
            *self = Self::find(root, &same)?;
        }
        if self.is_clipped() {
            return Ok(f64::INFINITY);
        }
        let failed = |cause| self.wanted.error(format!("cannot read {}: {cause}", self.file.display()));
        let text = fs::read_to_string(&self.file).map_err(|error| failed(error.to_string()))?;
        text.trim().parse().map_err(|_| failed(format!("`{}` is not a number", wording::excerpt(&text))))
    }
}

struct Hwmon {
    root: PathBuf,
    sensors: Vec<Sensor>,
    common: Common,
}

impl Meter for Hwmon {
    fn setup(&self) -> Setup {
        self.common.setup()
    }

    fn read(&mut self, origin: Instant) -> Result<Vec<Scan>, MeterError> {
        Scan::timed(origin, || {
            let values: Vec<_> = self.sensors.iter_mut().map(|sensor| sensor.read(&self.root)).collect();
            // One dead sensor is a gap in its own channel only.
            let some_work = values.iter().any(Result::is_ok);
            values.into_iter().map(|value| if some_work { value.or(Ok(f64::NAN)) } else { value }).collect()
        })
    }
}
