//! What a server does for an array while nobody watches: its scrubs and its alerts.

use std::path::{Path, PathBuf};
use std::time::Duration;

pub use spindown_policies::DailyHours;
use spindown_text::toml::{Field, count, fold, truth};
use spindown_text::units::parse_duration;

use super::ConfigError;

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

pub(super) fn scrub(field: &Field<'_>, scrub: &mut ScrubConfig) -> Result<(), ConfigError> {
    let section = field.section(&["every", "hours", "trust_data"])?;
    section.set("every", interval, &mut scrub.every)?;
    scrub.hours = section.get("hours", str::parse)?;
    section.set("trust_data", truth, &mut scrub.trust_data)?;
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
    if text.trim_end().strip_suffix(['m', 'M']).is_some_and(|number| number.trim().parse::<f64>().is_ok()) {
        return Err(format!("`{text}` could be minutes or months; write it like 30d or 90min"));
    }
    let refusal = |_| format!("`{text}` is not a time; write one like 30d or 12h, or \"never\"");
    let time = parse_duration(text).map_err(refusal)?;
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
        // Otherwise the mistake would show only when an alert is lost.
        if command.node.scalar().is_some_and(|line| line.trim().contains(char::is_whitespace)) {
            return Err(
                command.error("no shell splits it into words; write a list, like [\"logger\", \"-s\"]")
            );
        }
        // A bare name is looked for in PATH.
        let base = if program.text()?.contains('/') { base_dir } else { Path::new("") };
        alerts.program = Some(program.path(base)?);
        alerts.arguments = words.map(|word| word.text().map(str::to_owned)).collect::<Result<_, _>>()?;
    }
    section.set("max_celsius", celsius, &mut alerts.max_celsius)
}

fn celsius(text: &str) -> Result<u8, String> {
    count(text).map_err(|_| format!("`{text}` is not a whole number of degrees from 0 to {}", u8::MAX))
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
