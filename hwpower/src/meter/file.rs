//! The meter file: the keys that all kinds share. Each kind reads its own.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use spindown_text::toml::{Field, MAX_FILE_BYTES, Node};

use super::kinds::{KINDS, Kind, Recipe};
use super::section::Section;
use super::{Input, MACHINE, Meter, MeterError, Recording, Setup};

pub(super) const MAX_INPUTS: usize = 1024;

const KEYS: &[&str] = &["kind", "interval", "max_gap", "channel"];
const CHANNEL_KEYS: &[&str] =
    &["name", "id", "rail_volts", "shunt_ohms", "scale", "max_watts", "wrap_joules"];

/// A meter file that has been read and checked. Loading one touches no meter.
pub struct MeterFile {
    kind: &'static str,
    recipe: Box<dyn Recipe>,
    common: Common,
}

/// What every kind of meter is told.
#[derive(Clone)]
pub(super) struct Common {
    /// One for each `[[channel]]`, or else one for the whole machine.
    pub inputs: Vec<Input>,
    pub interval: Option<Duration>,
    pub max_gap: Option<Duration>,
    /// How long to wait for an answer.
    pub timeout: Duration,
    /// What paths are relative to.
    pub folder: PathBuf,
}

impl Common {
    pub fn setup(&self) -> Setup {
        let mut setup = Setup::new(self.inputs.clone(), self.interval.unwrap_or(Duration::from_secs(1)));
        setup.max_gap = self.max_gap.unwrap_or(setup.max_gap);
        setup
    }
}

impl MeterFile {
    /// Reads the file at `path`.
    ///
    /// # Errors
    /// [`MeterError::File`], with the line and the cause.
    pub fn load(path: &Path) -> Result<Self, MeterError> {
        let text = spindown_text::read(path, MAX_FILE_BYTES);
        Self::parse(&text.map_err(|error| MeterError::in_file(path.display(), &error))?, path)
    }

    /// Reads `text` as if it were the file at `path`.
    ///
    /// # Errors
    /// [`MeterError::File`], with the line and the cause.
    pub fn parse(text: &str, path: &Path) -> Result<Self, MeterError> {
        let file = &path.display().to_string();
        let root = Node::parse(text).map_err(|error| MeterError::in_file(file, &error))?;
        let top = Section { file, table: Field::root(&root) };
        let kind = find_kind(&top)?;
        top.allow(&[KEYS, kind.keys].concat())?;

        let channels = top.tables("channel");
        if let Some(excess) = channels.get(MAX_INPUTS) {
            return Err(excess.error("", format_args!("a meter may have at most {MAX_INPUTS} channels")));
        }
        let mut inputs =
            channels.iter().map(|channel| input(channel, kind)).collect::<Result<Vec<_>, _>>()?;
        if inputs.is_empty() {
            inputs.push(Input::new(MACHINE));
        }
        let folder = Path::new(".").join(path.parent().unwrap_or(path));
        let common = Common {
            inputs,
            interval: top.duration("interval")?,
            max_gap: top.duration("max_gap")?,
            timeout: top.duration("timeout")?.unwrap_or(Duration::from_secs(5)),
            folder: std::path::absolute(&folder).unwrap_or(folder),
        };
        if common.max_gap.zip(common.interval).is_some_and(|(max_gap, interval)| max_gap <= interval) {
            return Err(top.error("max_gap", "`max_gap` must be longer than `interval`"));
        }
        Ok(Self { kind: kind.name, recipe: (kind.parse)(&top, &channels)?, common })
    }

    /// `scpi`, `hwmon`, `shelly`, `tasmota`, `command` or `csv`.
    pub fn kind(&self) -> &'static str {
        self.kind
    }

    /// Makes the meter. One that is reached over a line connects at its first reading.
    ///
    /// # Errors
    /// If a sensor, a recorded file or a password's environment variable is missing or unusable.
    pub fn open(&self) -> Result<Box<dyn Meter>, MeterError> {
        self.recipe.open(self.common.clone())
    }

    /// All of a recorded file, whenever it was recorded, with times counted from its first row. Only a meter of
    /// kind `csv` has one.
    ///
    /// # Errors
    /// [`MeterError::File`], if the recorded file is missing or unusable.
    pub fn whole(&self) -> Result<Option<Recording>, MeterError> {
        self.recipe.whole(self.common.clone())
    }
}

impl fmt::Debug for MeterFile {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = formatter.debug_struct("MeterFile");
        fields.field("kind", &self.kind).field("setup", &self.common.setup()).finish_non_exhaustive()
    }
}

fn find_kind(top: &Section<'_>) -> Result<&'static Kind, MeterError> {
    top.choice("kind", &KINDS.map(|kind| (kind.name, kind)))?.ok_or_else(|| {
        let names = KINDS.map(|kind| kind.name);
        // The key may be there, misspelt.
        let every_key: Vec<_> = KEYS.iter().chain(KINDS.iter().flat_map(|kind| kind.keys)).copied().collect();
        let missing =
            || top.error("kind", format_args!("`kind` is missing; choose from {}", names.join(", ")));
        top.allow(&every_key).err().unwrap_or_else(missing)
    })
}

fn input(channel: &Section<'_>, kind: &Kind) -> Result<Input, MeterError> {
    channel.allow(&[CHANNEL_KEYS, kind.channel_keys].concat())?;
    let mut input = Input::new(&channel.required("name", "d0")?);
    let (rail, shunt) = (channel.positive("rail_volts")?, channel.positive("shunt_ohms")?);
    let scale = channel.get("scale", "a number other than zero", |text| {
        text.trim().parse().ok().filter(|scale: &f64| scale.is_normal())
    })?;
    // A hwmon sensor measures its rail itself, and only its driver's idea of the shunt may need correcting.
    let (shunt, sensed) = if kind.name == "hwmon" && rail.is_none() { (None, shunt) } else { (shunt, None) };
    input.shunt_ohms = sensed;
    if shunt.is_some() && rail.is_none() {
        return Err(channel.error("shunt_ohms", "a shunt needs `rail_volts` too, such as 12.0 or 5.0"));
    }
    if kind.reads_volts && shunt.is_none() && scale.is_none() {
        return Err(
            channel.error("", "this meter reads volts, so give `rail_volts` and `shunt_ohms`, or `scale`")
        );
    }
    input.scale = scale.unwrap_or(1.0) * rail.unwrap_or(1.0) / shunt.unwrap_or(1.0);
    // A recorded file has more quantities, and reads the key itself.
    if kind.name != "csv" {
        input.counter = channel.choice("quantity", &[("power", false), ("energy", true)])?.unwrap_or(false);
    }
    input.wrap_joules = channel.positive("wrap_joules")?;
    input.max_watts = channel.positive("max_watts")?;
    Ok(input)
}
