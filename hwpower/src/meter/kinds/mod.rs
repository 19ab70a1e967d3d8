//! The built-in meters, one a file, and the lines that they are reached over.

mod command;
mod csv;
mod http;
mod hwmon;
mod scpi;
mod serial;
mod shelly;
mod tasmota;
mod wire;

use super::file::Common;
use super::section::Section;
use super::{Meter, MeterError, Recording};

pub(super) const KINDS: [&Kind; 6] =
    [&scpi::KIND, &hwmon::KIND, &shelly::KIND, &tasmota::KIND, &command::KIND, &csv::KIND];

type Parsed = Result<Box<dyn Recipe>, MeterError>;

/// A value of `kind` in the meter file.
pub(super) struct Kind {
    pub name: &'static str,
    /// The keys that it adds to the file and to each channel.
    pub keys: &'static [&'static str],
    pub channel_keys: &'static [&'static str],
    pub reads_volts: bool,
    /// Reads those keys from the top table and the channels' tables.
    pub parse: fn(&Section<'_>, &[Section<'_>]) -> Parsed,
}

/// A kind's own settings.
pub(super) trait Recipe: Send + Sync {
    fn open(&self, common: Common) -> Result<Box<dyn Meter>, MeterError>;

    fn whole(&self, _common: Common) -> Result<Option<Recording>, MeterError> {
        Ok(None)
    }
}

/// What `identify` makes of each channel, which must differ or it would be counted twice. With no channels, the
/// one input is `default`.
fn distinct<T: PartialEq>(
    channels: &[Section<'_>],
    default: T,
    identify: impl Fn(&Section<'_>) -> Result<T, MeterError>,
) -> Result<Vec<T>, MeterError> {
    let mut ids = Vec::new();
    for channel in channels {
        let id = identify(channel)?;
        if ids.contains(&id) {
            return Err(
                channel.error("id", "an earlier channel reads the same input; give each its own `id`")
            );
        }
        ids.push(id);
    }
    Ok(if ids.is_empty() { vec![default] } else { ids })
}

/// A channel's `id` in lower case, which defaults to its name.
fn label(channel: &Section<'_>) -> Result<String, MeterError> {
    Ok(channel.text("id")?.or(channel.text("name")?).unwrap_or_default().to_lowercase())
}

/// A number in a program's output or a recorded file, or one of the words that stand for none.
fn reading(word: &str) -> Option<f64> {
    let word = word.trim();
    word.strip_suffix(['W', 'w']).unwrap_or(word).trim_end().parse().ok().or_else(|| {
        match word.to_ascii_lowercase().as_str() {
            "overload" | "ovld" | "ol" => Some(f64::INFINITY),
            "" | "-" | "na" | "n/a" | "#n/a" | "null" | "none" => Some(f64::NAN),
            _ => None,
        }
    })
}
