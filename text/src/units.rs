//! Sizes and durations as people write them.

use std::time::Duration;

/// Splits `12.5 MiB` into its number and its unit in lower case.
fn split(text: &str) -> Option<(String, String)> {
    let text = text.trim();
    let end = text.find(|c: char| !(c.is_ascii_digit() || c == '.' || c == '_')).unwrap_or(text.len());
    let number = text[..end].replace('_', "");
    number.parse::<f64>().ok()?;
    Some((number, text[end..].trim().to_lowercase()))
}

/// Multiplies a decimal number by `scale` without the rounding of floating point.
fn scaled(number: &str, scale: u128) -> Option<u64> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let divisor = 10u128.checked_pow(u32::try_from(fraction.len()).ok()?)?;
    u64::try_from(digits.checked_mul(scale)? / divisor).ok()
}

/// Reads a size such as `4096`, `64KiB` or `18.4 GB`. `KB` is 1,000 bytes; `KiB` and `K` are 1,024.
///
/// # Errors
/// A sentence that says what a size looks like.
pub fn parse_bytes(text: &str) -> Result<u64, String> {
    let parse = || {
        let (number, unit) = split(text)?;
        if unit.is_empty() || unit == "b" {
            return scaled(&number, 1);
        }
        let power = "kmgtp".find(unit.chars().next()?)? as u32 + 1;
        let base: u128 = match &unit[1..] {
            "" | "i" | "ib" => 1024,
            "b" => 1000,
            _ => return None,
        };
        scaled(&number, base.pow(power))
    };
    parse().ok_or_else(|| format!("`{text}` is not a size; write one like 64KiB, 256MiB or 4TB"))
}

/// How long a unit such as `ms` or `Hours` is.
pub fn time_unit(name: &str) -> Option<Duration> {
    Some(match name.to_lowercase().as_str() {
        "ns" | "nanoseconds" => Duration::from_nanos(1),
        // The micro sign and the Greek letter look alike.
        "us" | "\u{b5}s" | "\u{3bc}s" | "microseconds" => Duration::from_micros(1),
        "ms" | "msec" | "milliseconds" => Duration::from_millis(1),
        "s" | "sec" | "secs" | "second" | "seconds" => Duration::from_secs(1),
        "m" | "min" | "mins" | "minute" | "minutes" => Duration::from_mins(1),
        "h" | "hr" | "hour" | "hours" => Duration::from_hours(1),
        "d" | "day" | "days" => Duration::from_hours(24),
        _ => return None,
    })
}

/// Reads a duration such as `250ms`, `1.5s`, `10min` or `2h`. A bare number is seconds.
///
/// # Errors
/// A sentence that says what a duration looks like.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let parse = || {
        let (number, unit) = split(text)?;
        let unit = if unit.is_empty() { Duration::from_secs(1) } else { time_unit(&unit)? };
        scaled(&number, unit.as_nanos()).map(Duration::from_nanos)
    };
    parse().ok_or_else(|| format!("`{text}` is not a duration; write one like 250ms, 30s or 10min"))
}

/// Writes a size with a binary unit, such as `1.5 GiB`.
pub fn format_bytes(bytes: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power = bytes.max(1).ilog2() / 10;
    let number = format!("{:.2}", bytes as f64 / (1u64 << (10 * power)) as f64);
    format!("{} {}", number.trim_end_matches('0').trim_end_matches('.'), UNITS[power as usize])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_exact_in_both_unit_systems() {
        assert_eq!(parse_bytes("18.4GB"), Ok(18_400_000_000));
        assert_eq!(parse_bytes(" 64 kib "), Ok(65_536));
        assert_eq!(parse_bytes("1.5M"), Ok(1_572_864));
        assert_eq!(parse_bytes("0"), Ok(0));
        for bad in ["", "-1", "MiB", "1.2.3", "4 XB", "1,5GB", "99999999PiB", "1é"] {
            assert!(parse_bytes(bad).is_err(), "{bad}");
        }
        assert_eq!(format_bytes(1_572_864), "1.5 MiB");
        assert_eq!(format_bytes(0), "0 B");
        assert_eq!(format_bytes(100), "100 B");
    }

    #[test]
    fn durations_take_units_and_default_to_seconds() {
        assert_eq!(parse_duration("10min"), Ok(Duration::from_secs(600)));
        assert_eq!(parse_duration("0.25"), Ok(Duration::from_millis(250)));
        assert!(parse_duration("soon").is_err());
        assert!(parse_duration("9999999999999d").is_err());
    }
}
