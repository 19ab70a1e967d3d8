//! A recorded file's times, as seconds.

use jiff::tz::TimeZone;

use super::cells;
use super::header::Header;
use crate::meter::wording::excerpt;

/// A time from here on, in seconds, is a date (September 2001 or later) and not the time since a start.
pub const DATES_FROM: f64 = 1e9;
/// No date in seconds lies beyond this, so the unit must be smaller.
const DATES_UNTIL: f64 = 1e11;

/// The years 2000 to 2099, as a spreadsheet counts days.
const SPREADSHEET_DAYS: std::ops::Range<f64> = 36_526.0..73_051.0;
/// A little over an hour, in days.
const SPREADSHEET_STEP: f64 = 0.05;

/// What the meter file says about the times.
#[derive(Clone)]
pub struct Timing {
    /// A name in lower case, or a number from 1.
    pub column: Option<String>,
    pub unit_seconds: Option<f64>,
    pub zone: Option<TimeZone>,
    /// Whether the rows are to be lined up with this machine's clock. If not, dates need no zone.
    pub is_live: bool,
}

pub struct Clock {
    unit_seconds: f64,
    is_unit_named: bool,
    zone: Option<TimeZone>,
    separator: u8,
}

impl Clock {
    /// What the meter file does not say may be in the header, as in `time_ms` or `Date (UTC)`.
    pub fn new(timing: &Timing, header: &Header) -> Result<Self, String> {
        let words = header.words(header.time);
        let named_unit = words.last().and_then(|word| cells::unit_seconds(word));
        if timing.unit_seconds.is_none()
            && words.last().is_some_and(|word| word.starts_with(char::REPLACEMENT_CHARACTER))
        {
            return Err("the time's unit is not UTF-8; save the file as UTF-8, or set `time_unit`".to_owned());
        }
        let is_utc = words.last().is_some_and(|word| word == "utc" || word == "gmt");
        Ok(Self {
            is_unit_named: timing.unit_seconds.or(named_unit).is_some(),
            unit_seconds: timing.unit_seconds.or(named_unit).unwrap_or(1.0),
            zone: timing.zone.clone().or((is_utc || !timing.is_live).then_some(TimeZone::UTC)),
            separator: header.separator,
        })
    }

    /// Refuses `times` that were read as seconds, and may be dates that a spreadsheet has turned into days.
    pub fn check(&self, times: &[f64], header: &Header) -> Result<(), String> {
        let [first, second, ..] = *times else { return Ok(()) };
        let names_a_date = header.words(header.time).iter().any(|word| word.starts_with("date"));
        let may_be_days = names_a_date || (second - first).abs() < SPREADSHEET_STEP;
        if !self.is_unit_named && SPREADSHEET_DAYS.contains(&first) && may_be_days {
            return Err(format!(
                "the time `{first}` may be a spreadsheet's days; save it as a date, or set `time_unit`"
            ));
        }
        Ok(())
    }

    /// `previous` is the time of the row before, which settles the hour that comes twice in autumn.
    pub fn seconds(&self, cell: &str, previous: Option<f64>) -> Result<f64, String> {
        let number = cells::value(cell, self.separator).map(|time| time * self.unit_seconds);
        if let Some(seconds) = number.or_else(|| cells::signed_seconds(cell)).filter(|time| time.is_finite())
        {
            let too_late =
                || format!("the time `{}` is too large to be in seconds; set `time_unit`", excerpt(cell));
            return if seconds.abs() < DATES_UNTIL { Ok(seconds) } else { Err(too_late()) };
        }
        let no_time = || {
            format!(
                "`{}` is not a time; write seconds, or a date with its year first, like 2025-03-01T12:00:00Z",
                excerpt(cell)
            )
        };
        let (time, offset) = cells::date(cell).ok_or_else(no_time)?;
        let zone = offset.map(TimeZone::fixed).or_else(|| self.zone.clone()).ok_or_else(|| {
            format!("the time `{}` names no zone; set `utc_offset`, like \"+01:00\"", excerpt(cell))
        })?;
        let readings = zone.to_ambiguous_timestamp(time);
        let [earlier, later] =
            [readings.earlier(), readings.later()].map(|it| it.map(|it| it.as_duration().as_secs_f64()));
        earlier.ok().filter(|&earlier| previous < Some(earlier)).or(later.ok()).ok_or_else(no_time)
    }
}
