//! What one cell of a recorded file says.

use jiff::civil::{Date, DateTime};
use jiff::fmt::temporal::Pieces;
use jiff::tz::{Offset, TimeZone};
use spindown_text::units::{parse_duration, time_unit};

use crate::meter::kinds::reading;

/// What loggers write in place of a value that they do not have.
const GAPS: [&str; 12] = [
    "unavailable",
    "unknown",
    "undefined",
    "offline",
    "missing",
    "no data",
    "nodata",
    "nil",
    "error",
    "timeout",
    "--",
    "---",
];

/// A number, NaN for a gap, or infinity for an overload. Unless commas part the cells, one is a decimal point.
pub fn value(cell: &str, separator: u8) -> Option<f64> {
    reading(cell)
        .or_else(|| GAPS.iter().any(|gap| gap.eq_ignore_ascii_case(cell)).then_some(f64::NAN))
        .or_else(|| reading(&cell.replacen(',', ".", usize::from(separator != b',')).replace('−', "-")))
}

/// Whether a cell is a number or a time, in any spelling.
pub fn is_numeric(cell: &str) -> bool {
    let digits = cell.trim_start_matches(['+', '-', '.']);
    digits.starts_with(|c: char| c.is_ascii_digit())
        && digits.chars().all(|c| c.is_ascii_digit() || " .,:/+-eETZUC".contains(c))
}

/// The words of a heading, in lower case. A letter that could not be decoded stays in its word.
pub fn words(heading: &str) -> Vec<String> {
    let words = heading.split(|c: char| !c.is_alphanumeric() && c != char::REPLACEMENT_CHARACTER);
    words.filter(|word| !word.is_empty()).map(str::to_lowercase).collect()
}

/// How many seconds a unit of time is.
pub fn unit_seconds(unit: &str) -> Option<f64> {
    time_unit(unit.trim()).map(|unit| unit.as_secs_f64())
}

/// Reads `250ms` or `-1.5 s` as seconds.
pub fn signed_seconds(text: &str) -> Option<f64> {
    let sign = if text.starts_with('-') { -1.0 } else { 1.0 };
    Some(sign * parse_duration(text.strip_prefix(['-', '+']).unwrap_or(text)).ok()?.as_secs_f64())
}

/// Reads `Z`, `UTC`, `+01:00` or `Europe/Berlin`.
pub fn zone(text: &str) -> Option<TimeZone> {
    if ["z", "utc", "gmt"].iter().any(|name| name.eq_ignore_ascii_case(text)) {
        return Some(TimeZone::UTC);
    }
    jiff::fmt::temporal::DateTimeParser::new().parse_time_zone(text).ok()
}

/// A date such as `2025-03-01T12:00:00.5+01:00`, `2025/03/01 12:00` or `01.03.2025 12:00`, and its offset.
pub fn date(cell: &str) -> Option<(DateTime, Option<Offset>)> {
    let (day, time) =
        cell.find(':').and_then(|colon| cell[..colon].rfind(' ')).map_or((cell, ""), |at| cell.split_at(at));
    let day_first = ["%d.%m.%Y", "%d %b %Y"].iter().find_map(|form| Date::strptime(form, day).ok());
    let cell =
        day_first.filter(|day| day.year() > 1970).map_or(cell.to_owned(), |day| format!("{day}{time}"));
    let plain =
        cell.replace('/', "-").replace("UTC", "Z").replace(" Z", "Z").replace(" +", "+").replace(" -", "-");
    let pieces = Pieces::parse(&plain).ok()?;
    Some((pieces.date().to_datetime(pieces.time().unwrap_or_default()), pieces.to_numeric_offset()))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_date_is_read_only_if_it_has_one_reading() {
        let unix = |cell| {
            let (time, offset) = super::date(cell)?;
            Some((
                offset.unwrap_or(jiff::tz::Offset::UTC).to_timestamp(time).ok()?.as_second(),
                offset.is_some(),
            ))
        };
        for cell in ["2025-03-01T01:00:00+01:00", "2025/02/28 20:30:00 -0330", "2025-03-01 00:00 UTC"] {
            assert_eq!(unix(cell), Some((1_740_787_200, true)), "{cell}");
        }
        for cell in ["2025-03-01 00:00", "01.03.2025 00:00:00", "1 Mar 2025 00:00"] {
            assert_eq!(unix(cell), Some((1_740_787_200, false)), "{cell}");
        }
        for cell in ["01/02/2025 10:00:00", "2025-13-01 10:00:00", "2025-01-01 10:00:00 PM", "10:00:00"] {
            assert_eq!(unix(cell), None, "{cell}");
        }
    }
}
