//! The one place where files are decoded, and small parsers for what people and meters write.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::MeterError;

/// Reads a text of at most `limit_mib`, however an editor saved it.
pub(super) fn read(path: &Path, limit_mib: u64) -> Result<String, MeterError> {
    let refuse = |cause| MeterError::file(path.display(), None, cause);
    let limit = limit_mib << 20;
    let mut bytes = Vec::new();
    let length = File::open(path)
        .and_then(|file| match file.metadata()?.len() {
            length if length > limit => Ok(length),
            _ => file.take(limit + 1).read_to_end(&mut bytes).map(|length| length as u64),
        })
        .map_err(|error| refuse(format!("cannot read it: {error}")))?;
    if length > limit {
        return Err(refuse(format!("the file is larger than the limit of {limit_mib} MiB")));
    }
    // A byte-order mark overrules this guess, which rests on the text opening with ASCII.
    let guess = match bytes[..] {
        [1..=255, 0, ..] => UTF_16LE,
        [0, 1..=255, ..] => UTF_16BE,
        _ if str::from_utf8(&bytes).is_ok() => UTF_8,
        _ => WINDOWS_1252,
    };
    let text = guess.decode(&bytes).0;
    if text.contains('\0') {
        return Err(refuse("this is not text; unpack it, or export it as text".to_owned()));
    }
    Ok(normalise(&text))
}

/// Makes line endings and spaces plain, and drops invisible marks.
pub(super) fn normalise(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    let mut characters = text.chars();
    while let Some(character) = characters.next() {
        match character {
            // A file that was converted twice has two CRs before each LF.
            '\r' if ["\n", "\r\n"].iter().any(|ending| characters.as_str().starts_with(ending)) => {}
            '\r' => plain.push('\n'),
            '\u{a0}' | '\u{202f}' => plain.push(' '),
            '\u{feff}' | '\u{200b}' | '\x1a' => {}
            _ => plain.push(character),
        }
    }
    plain
}

/// The start of an outside text, fit to stand in a message.
pub(super) fn excerpt(text: &str) -> String {
    let mut characters = text.trim().chars().map(|c| if c.is_control() { ' ' } else { c });
    let start: String = characters.by_ref().take(100).collect();
    if characters.next().is_some() { start + "…" } else { start }
}

/// "did you mean …?" if one of `known` is close to `word`, and otherwise a list of them.
pub(super) fn suggest(word: &str, known: &[impl AsRef<str>]) -> String {
    let word = excerpt(word).to_lowercase();
    let names = known.iter().map(|name| excerpt(name.as_ref()));
    let scored = names.clone().map(|name| (strsim::jaro_winkler(&word, &name.to_lowercase()), name));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((0.8.., name)) => format!("did you mean `{name}`?"),
        Some(_) => format!("choose from {}", names.take(24).collect::<Vec<_>>().join(", ")),
        None => "there are none to choose from".to_owned(),
    }
}

/// How many seconds a unit of time is.
pub(super) fn unit_seconds(unit: &str) -> Option<f64> {
    Some(match unit.to_lowercase().as_str() {
        "ns" | "nanoseconds" => 1e-9,
        "us" | "µs" | "μs" | "microseconds" => 1e-6,
        "ms" | "msec" | "milliseconds" => 1e-3,
        "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
        "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
        "h" | "hour" | "hours" => 3600.0,
        _ => return None,
    })
}

/// Reads `250ms`, `-1.5 s` or a bare number as seconds.
pub(super) fn seconds(text: &str) -> Option<f64> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = if number.len() == text.len() { 1.0 } else { unit_seconds(&text[number.len()..])? };
    Some(number.trim().parse::<f64>().ok()? * unit).filter(|seconds| seconds.is_finite())
}

/// Seconds since 1970 for a time such as `2025-03-01T12:00:00.5+01:00`, and whether it named its zone.
pub(super) fn calendar_time(text: &str) -> Option<(f64, bool)> {
    let (date, rest) = text.split_once(['T', 't', ' '])?;
    let (time, zone) = rest.split_at(rest.find(['Z', 'z', 'U', '+', '-']).unwrap_or(rest.len()));
    let date: Vec<u16> = date.split(['-', '/']).map(|part| part.parse().ok()).collect::<Option<_>>()?;
    let time: Vec<f64> = time.trim().split(':').map(|part| part.parse().ok()).collect::<Option<_>>()?;
    let (
        &[year @ 1970..=9999, month @ 1..=12, day @ 1..=31],
        &[hour @ 0.0..24.0, minute @ 0.0..60.0, second @ 0.0..61.0],
    ) = (&date[..], &time[..])
    else {
        return None;
    };
    // Years that begin in March end with their leap day.
    let (year, month) = (u32::from(year - u16::from(month < 3)), u32::from((month + 9) % 12));
    let days =
        year * 365 + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + u32::from(day) - 719_469;
    let offset = if zone.is_empty() { 0.0 } else { utc_offset(zone)? };
    Some((f64::from(days) * 86_400.0 + hour * 3600.0 + minute * 60.0 + second - offset, !zone.is_empty()))
}

/// Seconds east of UTC for `Z`, `UTC`, `+01`, `-0330` or `+05:45`.
pub(super) fn utc_offset(zone: &str) -> Option<f64> {
    if zone.eq_ignore_ascii_case("z") || zone.eq_ignore_ascii_case("utc") {
        return Some(0.0);
    }
    let (sign, digits) =
        zone.strip_prefix('+').map(|d| (1.0, d)).or(zone.strip_prefix('-').map(|d| (-1.0, d)))?;
    let (hours, minutes) = digits.split_once(':').or(digits.split_at_checked(2))?;
    let (hours, minutes): (u8, u8) =
        (hours.parse().ok()?, if minutes.is_empty() { 0 } else { minutes.parse().ok()? });
    (hours < 24 && minutes < 60).then(|| sign * (f64::from(hours) * 3600.0 + f64::from(minutes) * 60.0))
}

/// A duration in a message.
pub(super) fn show(time: Duration) -> String {
    format!("{} s", (time.as_secs_f64() * 1000.0).round() / 1000.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn calendar_times_are_unix_times() {
        assert_eq!(calendar_time("1970-01-01T00:00:00Z"), Some((0.0, true)));
        assert_eq!(calendar_time("2000-02-29 12:00:00.5"), Some((951_825_600.5, false)));
        assert_eq!(calendar_time("2025-03-01T01:00:00+01:00"), Some((1_740_787_200.0, true)));
        assert_eq!(calendar_time("2025/02/28 20:30:00 -0330"), Some((1_740_787_200.0, true)));
        for ambiguous in ["01/02/2025 10:00:00", "2025-13-01 10:00:00", "2025-01-01 10:00:00 PM", "10:00:00"]
        {
            assert_eq!(calendar_time(ambiguous), None, "{ambiguous}");
        }
    }

    #[test]
    fn every_line_ending_is_one_line() {
        assert_eq!(normalise("a\r\nb\rc\r\r\nd\r\re\n"), "a\nb\nc\nd\n\ne\n");
    }
}
