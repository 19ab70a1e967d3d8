//! What a server does for an array while nobody watches: its scrubs and its alerts.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use spindown_policies::units::parse_duration;

use super::ConfigError;
use super::section::{Field, count};
use super::tree::fold;

const DAY_MINUTES: u32 = 24 * 60;

/// When a server scrubs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScrubConfig {
    /// The time from the end of one scrub to the next. `None` leaves scrubs to the user.
    pub every: Option<Duration>,
    /// The hours in which those scrubs may run. `None` is any time.
    pub hours: Option<DailyHours>,
    /// Where a stripe disagrees with its parity and nothing shows which part is wrong, rewrite the parity.
    /// Otherwise the stripe is counted and left, since the parity may be all that holds a lost write.
    pub trust_data: bool,
}

impl Default for ScrubConfig {
    fn default() -> Self {
        Self { every: Some(Duration::from_secs(30 * 86_400)), hours: None, trust_data: false }
    }
}

/// How a server calls for attention.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AlertConfig {
    /// The program that is run for each alert.
    pub program: Option<PathBuf>,
    /// Its arguments, which no shell reads.
    pub arguments: Vec<String>,
    /// A drive that is hotter than this raises an alert.
    pub max_celsius: u8,
}

impl Default for AlertConfig {
    fn default() -> Self {
        Self { program: None, arguments: Vec::new(), max_celsius: 55 }
    }
}

/// Hours of each day, written like `01:00-06:00`. They may go past midnight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DailyHours {
    start_minute: u32,
    end_minute: u32,
}

impl DailyHours {
    /// Whether the minute that begins `minute` minutes after midnight is in it.
    pub fn contains(self, minute: u32) -> bool {
        let since_start =
            |minute: u32| (minute % DAY_MINUTES + DAY_MINUTES - self.start_minute) % DAY_MINUTES;
        since_start(minute) <= since_start(self.end_minute + DAY_MINUTES - 1)
    }
}

impl FromStr for DailyHours {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let minute = |time: &str| {
            let (hours, minutes) = time.trim().split_once(':').unwrap_or((time.trim(), "0"));
            let (hours, minutes) = (hours.parse::<u8>().ok()?, minutes.parse::<u8>().ok()?);
            Some(u32::from(hours) * 60 + u32::from(minutes)).filter(|&all| minutes < 60 && all <= DAY_MINUTES)
        };
        match text.split_once(['-', '–']).and_then(|(start, end)| minute(start).zip(minute(end))) {
            Some((start, end)) if start != end => {
                Ok(Self { start_minute: start % DAY_MINUTES, end_minute: end })
            }
            _ => Err(format!("`{text}` is not a stretch of the day; write one like 01:00-06:00")),
        }
    }
}

impl fmt::Display for DailyHours {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { start_minute: start, end_minute: end } = self;
        write!(f, "{:02}:{:02}-{:02}:{:02}", start / 60, start % 60, end / 60, end % 60)
    }
}

pub(super) fn scrub(field: &Field<'_>, scrub: &mut ScrubConfig) -> Result<(), ConfigError> {
    let section = field.section(&["every", "hours", "trust_data"])?;
    section.set("every", interval, &mut scrub.every)?;
    scrub.hours = section.get("hours", str::parse)?;
    section.set("trust_data", super::section::truth, &mut scrub.trust_data)?;
    Ok(())
}

fn interval(text: &str) -> Result<Option<Duration>, String> {
    if matches!(fold(text).as_str(), "never" | "off" | "false") {
        return Ok(None);
    }
    // A bare 30 would be seconds, and is surely meant as days.
    if text.parse::<f64>().is_ok_and(|number| number != 0.0) {
        return Err(format!("`{text}` has no unit; write it like 30d"));
    }
    let time = parse_duration(text).map_err(|cause| cause + ", or \"never\"")?;
    Ok(Some(time).filter(|time| !time.is_zero()))
}

pub(super) fn alerts(
    field: &Field<'_>,
    base_dir: &Path,
    alerts: &mut AlertConfig,
) -> Result<(), ConfigError> {
    let section = field.section(&["command", "max_celsius"])?;
    if let Some(command) = section.field("command") {
        let mut words = command.items();
        let program = words.next().ok_or_else(|| command.error("it names no program"))?;
        // A bare name is looked for in PATH.
        let base = if program.text()?.contains('/') { base_dir } else { Path::new("") };
        alerts.program = Some(program.path(base)?);
        alerts.arguments = words.map(|word| word.text().map(str::to_owned)).collect::<Result<_, _>>()?;
    }
    section.set("max_celsius", count, &mut alerts.max_celsius)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hours_may_pass_midnight_and_end_before_their_last_minute() {
        let hours = |text: &str| {
            let parsed: DailyHours = text.parse().unwrap();
            Vec::from_iter((0..24).filter(|hour| parsed.contains(hour * 60)))
        };
        assert_eq!(hours("01:00-03:00"), [1, 2]);
        assert_eq!(hours("22:30 – 2"), [0, 1, 23]);
        assert_eq!(hours("22:00-24:00"), [22, 23]);
        assert_eq!(hours("0:00-24:00").len(), 24);
        for wrong in ["1:00", "1:00-1:00", "1:60-3:00", "25:00-3:00", "night"] {
            assert!(wrong.parse::<DailyHours>().is_err(), "{wrong}");
        }
    }
}
