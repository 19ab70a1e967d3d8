//! Numbers in text traces, read exactly. Timestamps have more digits than an `f64` holds.

use std::time::Duration;

use super::time_unit::TimeUnit;

const BILLION: u64 = 1_000_000_000;

/// What separates thousands, in one country or another.
pub const GROUP_MARKS: [char; 7] = [',', '.', ' ', '\'', '\u{2019}', '\u{a0}', '\u{202f}'];

/// A number that is not negative, to nine decimal places.
struct Decimal {
    whole: u64,
    billionths: u64,
}

enum Flaw {
    NotANumber,
    Negative,
    TooLarge,
    Rounded,
    Grouped,
    NotWhole,
}

impl Flaw {
    #[cold]
    fn explain(self, what: &str, text: &str) -> String {
        let cause = match self {
            _ if text.is_empty() => return format!("the {what} is missing"),
            Self::NotANumber => "is not a number",
            Self::Negative => "is negative",
            Self::TooLarge => "is absurdly large",
            Self::Rounded => "has been rounded, as spreadsheets do to long numbers; use the original trace",
            Self::Grouped => {
                "may have thousands separators or decimals; save the trace without the separators"
            }
            Self::NotWhole => "is not a whole number",
        };
        format!("the {what} {} {cause}", quoted(text))
    }
}

/// A piece of a trace as a message shows it.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("`{}...`", &text[..end]),
        None => format!("`{text}`"),
    }
}

/// Reads a count, in decimal or after `0x`, which messages call `what`.
pub fn whole(what: &str, text: &str) -> Result<u64, String> {
    if let Some(value) = digits(text).or_else(|| hexadecimal(text)) {
        return Ok(value);
    }
    let flaw = match decimal(text) {
        // `512.000` is 512 in one country and 512,000 in the next.
        Ok(_) if is_grouped(text) => Flaw::Grouped,
        Ok(Decimal { whole, billionths: 0 }) => return Ok(whole),
        Ok(_) => Flaw::NotWhole,
        Err(flaw) => flaw,
    };
    Err(flaw.explain(what, text))
}

/// Reads a timestamp that counts in `unit`.
pub fn time(text: &str, unit: TimeUnit) -> Result<Duration, String> {
    let Decimal { whole, billionths } = decimal(text).map_err(|flaw| flaw.explain("time", text))?;
    let per_second = BILLION / unit.nanoseconds();
    let nanoseconds = whole % per_second * unit.nanoseconds() + billionths * unit.nanoseconds() / BILLION;
    Ok(Duration::new(whole / per_second, nanoseconds as u32))
}

/// Whether `text` was meant as a number, even if it is no good as one.
pub fn is_numeric(text: &str) -> bool {
    !matches!(decimal(text), Err(Flaw::NotANumber)) || hexadecimal(text).is_some()
}

/// What a spreadsheet has done to `text`, if it has spoilt it.
pub fn spoilt(text: &str) -> Option<String> {
    let flaw = decimal(text).err().filter(|flaw| matches!(flaw, Flaw::Rounded))?;
    Some(flaw.explain("number", text))
}

/// The usual case: nothing but digits, and too few to overflow.
fn digits(text: &str) -> Option<u64> {
    if !(1..=19).contains(&text.len()) {
        return None;
    }
    text.bytes().try_fold(0, |value, byte| byte.is_ascii_digit().then(|| value * 10 + u64::from(byte - b'0')))
}

fn hexadecimal(text: &str) -> Option<u64> {
    u64::from_str_radix(text.strip_prefix("0x").or(text.strip_prefix("0X"))?, 16).ok()
}

fn decimal(text: &str) -> Result<Decimal, Flaw> {
    let (before, after) = match text.bytes().position(|byte| matches!(byte, b'.' | b',')) {
        Some(point) => (&text[..point], &text[point + 1..]),
        None => (text, "0"),
    };
    match (digits(before), digits(after)) {
        (Some(whole), Some(fraction)) if after.len() <= 9 => {
            Ok(Decimal { whole, billionths: fraction * 10u64.pow(9 - after.len() as u32) })
        }
        _ if is_grouped(text) => Err(Flaw::Grouped),
        _ => unusual_decimal(text),
    }
}

/// Reads a number with a sign, an exponent or a great many digits.
fn unusual_decimal(text: &str) -> Result<Decimal, Flaw> {
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let exponent = i64::from(exponent.parse::<i16>().map_err(|_| Flaw::NotANumber)?);
    let (before, after) = mantissa.split_once(['.', ',']).unwrap_or((mantissa, ""));
    let figures = || before.bytes().chain(after.bytes());
    if figures().next().is_none() || !figures().all(|byte| byte.is_ascii_digit()) {
        return Err(Flaw::NotANumber);
    }
    if text.starts_with('-') {
        return Err(Flaw::Negative);
    }
    // `4.096E+3` spells out every figure, but `1.2E+11` leaves ten of them to the reader.
    if exponent > after.len() as i64 {
        return Err(Flaw::Rounded);
    }
    let mut number = Decimal { whole: 0, billionths: 0 };
    for (place, byte) in (1 - before.len() as i64 - exponent..).zip(figures()) {
        let figure = u64::from(byte - b'0');
        if place <= 0 {
            let longer = number.whole.checked_mul(10).and_then(|tens| tens.checked_add(figure));
            number.whole = longer.ok_or(Flaw::TooLarge)?;
        } else if place <= 9 {
            number.billionths += figure * 10u64.pow(9 - place as u32);
        }
    }
    Ok(number)
}

/// Whether `text` starts like `1,234,567`, in any country's manner.
pub fn is_grouped(text: &str) -> bool {
    let mut groups = text.split(GROUP_MARKS);
    groups.next().is_some_and(|first| first.len() <= 3 && digits(first).is_some())
        && groups.next().is_some_and(|second| second.len() == 3 && digits(second).is_some())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_exact_to_the_nanosecond() {
        for (text, unit, nanoseconds) in [
            ("128166386783630075", TimeUnit::Tick, 12_816_638_678_363_007_500),
            ("2333.081000", TimeUnit::Millisecond, 2_333_081_000),
            ("0,011413", TimeUnit::Second, 11_413_000),
            ("0.30000000000000004", TimeUnit::Second, 300_000_000),
            ("1e-05", TimeUnit::Second, 10_000),
            ("1.234567E+03", TimeUnit::Microsecond, 1_234_567),
            (".5", TimeUnit::Second, 500_000_000),
            ("18446744073709551615", TimeUnit::Nanosecond, u64::MAX),
        ] {
            assert_eq!(time(text, unit), Ok(Duration::from_nanos(nanoseconds)), "{text}");
        }
    }

    #[test]
    fn a_count_is_exact_or_refused_with_its_flaw() {
        for text in ["4096", "4096.0", "+4096", "4.096E+3", "0x1000", "0000000000000000000004096"] {
            assert_eq!(whole("size", text), Ok(4096), "{text}");
        }
        for (text, flaw) in [
            ("1.2E+11", "rounded"),
            ("1,28166E+17", "rounded"),
            ("512.000", "thousands"),
            ("1,234,567", "thousands"),
            ("4 096", "thousands"),
            ("0.5", "not a whole number"),
            ("-8", "negative"),
            ("18446744073709551616", "absurdly large"),
            ("NaN", "not a number"),
            ("1e", "not a number"),
            (".", "not a number"),
            ("", "missing"),
        ] {
            assert!(whole("size", text).is_err_and(|cause| cause.contains(flaw)), "{text}");
        }
    }
}
