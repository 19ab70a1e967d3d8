//! fio's value types: numbers with suffixes, times, arithmetic, ranges, lists and variables.

use std::fs;

/// A value, or what is wrong with it. The caller adds the option and the place.
pub type Parsed<T> = Result<T, String>;

/// Nanoseconds on the target's clock, or a length of time.
pub type Nanos = u64;
pub const MICROSECOND: Nanos = 1_000;
pub const MILLISECOND: Nanos = 1_000_000;
pub const SECOND: Nanos = 1_000_000_000;

/// No size or time is larger, so a few of them can be added without overflow.
pub const LARGEST: u64 = 1 << 60;

/// A size that may be relative to another.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Amount {
    Bytes(u64),
    Percent(f64),
}

impl Amount {
    pub fn of(self, whole: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => (whole as f64 * percent / 100.0) as u64,
        }
    }
}

/// What a suffix means, which `kb_base` decides: by default `k` is 1,024 and `ki` is 1,000.
#[derive(Debug, Clone, Copy, Default)]
pub struct Units {
    pub decimal: bool,
}

impl Units {
    pub fn number(self, text: &str) -> Parsed<u64> {
        let scale = |suffix: &str| {
            let suffix = suffix.strip_suffix('b').unwrap_or(suffix);
            let Some(prefix) = suffix.chars().next() else { return Some(1.0) };
            let power = "kmgtp".find(prefix)? as i32 + 1;
            let swapped = ["", "i"].iter().position(|rest| *rest == &suffix[1..])? == 1;
            Some(if swapped == self.decimal { 1024f64 } else { 1000f64 }.powi(power))
        };
        evaluate(text, &scale).ok_or_else(|| expected(text, "a number such as 32, 4k or (2*1g)"))
    }

    pub fn within(self, text: &str, least: u64, most: u64) -> Parsed<u64> {
        match self.number(text)? {
            number if number < least => Err(format!("it must be at least {least}")),
            number if number > most => Err(format!("{number} is over the limit of {most}")),
            number => Ok(number),
        }
    }

    pub fn amount(self, text: &str) -> Parsed<Amount> {
        match text.strip_suffix('%') {
            Some(percent) => float(percent, 0.0, 100.0).map(Amount::Percent),
            None => self.number(text).map(Amount::Bytes),
        }
    }
}

/// A time whose bare numbers are in `unit`, except within parentheses, where they are microseconds.
pub fn time(text: &str, unit: Nanos) -> Parsed<Nanos> {
    let in_parentheses = text.trim_start().starts_with('(');
    let unit = if in_parentheses { MICROSECOND } else { unit };
    let scale = |suffix: &str| {
        let nanos = match suffix {
            "" => unit,
            "usec" => MICROSECOND,
            _ => spindown_text::units::time_unit(suffix)?.as_nanos() as Nanos,
        };
        Some(nanos as f64 / unit as f64)
    };
    let nanos = Expression::evaluate(text, &scale).and_then(|count| whole((count * unit as f64).round()));
    nanos.ok_or_else(|| expected(text, "a time such as 30, 500ms or 2h"))
}

pub fn float(text: &str, least: f64, most: f64) -> Parsed<f64> {
    let number = text.trim().parse().ok().filter(|number| (least..=most).contains(number));
    number.ok_or_else(|| expected(text, &format!("a number from {least} to {most}")))
}

/// A switch, which is on when it has no value.
pub fn switch(text: &str) -> Parsed<bool> {
    match text.to_lowercase().as_str() {
        "" | "1" | "true" | "yes" | "on" => Ok(true),
        "0" | "false" | "no" | "off" => Ok(false),
        _ => Err(expected(text, "0 or 1")),
    }
}

/// The meaning of one of several words. An entry may list synonyms, apart by spaces.
pub fn choice<T: Copy>(text: &str, choices: &[(&str, T)]) -> Parsed<T> {
    let words =
        || choices.iter().flat_map(|(words, meaning)| words.split(' ').map(move |word| (word, meaning)));
    if let Some((_, meaning)) = words().find(|(word, _)| word.eq_ignore_ascii_case(text.trim())) {
        return Ok(*meaning);
    }
    let all: Vec<_> = words().map(|(word, _)| word).collect();
    let hint = spindown_text::nearest(text, all.iter().copied().filter(|word| word.len() > 1));
    let hint = hint.map(|word| format!("; did you mean `{word}`?")).unwrap_or_default();
    Err(expected(text, &format!("one of {}{hint}", all.join(", "))))
}

/// `low-high`, `low:high` or a single value, with the lower end first.
pub fn range(text: &str, parse: impl Fn(&str) -> Parsed<u64>) -> Parsed<(u64, u64)> {
    let mut depth = 0;
    let ends = text.split_once(|character| {
        depth += i32::from(character == '(') - i32::from(character == ')');
        depth == 0 && matches!(character, '-' | ':')
    });
    let (first, second) = ends.unwrap_or((text, text));
    let (first, second) = (parse(first)?, parse(second)?);
    Ok((first.min(second), first.max(second)))
}

/// Sets values for reads, writes and trims from a list apart by commas. The last entry also stands for the
/// directions after it, and an empty one changes nothing.
pub fn per_direction<T>(text: &str, values: &mut [T; 3], parse: impl Fn(&str) -> Parsed<T>) -> Parsed<()> {
    let entries: Vec<_> = text.split(',').map(str::trim).collect();
    if entries.len() > 3 || entries.iter().all(|entry| entry.is_empty()) {
        return Err(expected(text, "one value, or READ,WRITE,TRIM"));
    }
    for (direction, value) in values.iter_mut().enumerate() {
        let entry = entries[direction.min(entries.len() - 1)];
        if !entry.is_empty() {
            *value = parse(entry)?;
        }
    }
    Ok(())
}

/// Reads percentages, of which the blank ones share what the others leave of 100.
pub fn shares<'a>(texts: impl Iterator<Item = &'a str>) -> Parsed<Vec<f64>> {
    let read = |text: &str| (!text.trim().is_empty()).then(|| float(text.trim_end_matches('%'), 0.0, 100.0));
    let given = texts.map(|text| read(text).transpose()).collect::<Parsed<Vec<_>>>()?;
    let sum: f64 = given.iter().flatten().sum();
    let blanks = given.iter().filter(|share| share.is_none()).count();
    if sum > 100.001 || (sum == 0.0 && blanks == 0) {
        return Err(format!("the percentages add up to {sum}, not 100"));
    }
    Ok(given.iter().map(|share| share.unwrap_or((100.0 - sum).max(0.0) / blanks as f64)).collect())
}

/// Replaces `${VARIABLE}`, which is empty when unset, and fio's three keywords.
pub fn expand(text: &str) -> String {
    let (mut expanded, mut rest) = (String::new(), text);
    while let Some((before, after)) = rest.split_once("${")
        && let Some((name, after)) = after.split_once('}')
    {
        expanded += before;
        expanded += &std::env::var_os(name).unwrap_or_default().to_string_lossy();
        rest = after;
    }
    expanded += rest;
    for keyword in ["$pagesize", "$mb_memory", "$ncpus"] {
        if expanded.contains(keyword)
            && let Some(number) = system_figure(keyword)
        {
            expanded = expanded.replace(keyword, &number.to_string());
        }
    }
    expanded
}

fn system_figure(keyword: &str) -> Option<u64> {
    let kibibytes = |file, label| {
        let text = fs::read_to_string(file).ok()?;
        text.split_once(label)?.1.split_whitespace().next()?.parse::<u64>().ok()
    };
    match keyword {
        "$pagesize" => Some(kibibytes("/proc/self/smaps", "KernelPageSize:")? * 1024),
        "$mb_memory" => Some(kibibytes("/proc/meminfo", "MemTotal:")? / 1024),
        _ => Some(std::thread::available_parallelism().ok()?.get() as u64),
    }
}

fn expected(text: &str, what: &str) -> String {
    if text.trim().is_empty() {
        format!("the value is missing; it takes {what}")
    } else {
        format!("expected {what}")
    }
}

fn whole(number: f64) -> Option<u64> {
    (0.0..=LARGEST as f64).contains(&number).then_some(number as u64)
}

fn evaluate(text: &str, scale: Scale<'_>) -> Option<u64> {
    // Floating point would round a long integer.
    let exact = text.trim().parse().ok().filter(|number| *number <= LARGEST);
    exact.or_else(|| whole(Expression::evaluate(text, scale)?))
}

/// The factor of a suffix in lower case, or `None` for an unknown one.
type Scale<'a> = &'a dyn Fn(&str) -> Option<f64>;

/// Arithmetic with `+ - * / % ^` and parentheses, by precedence climbing.
struct Expression<'a> {
    rest: &'a str,
    scale: Scale<'a>,
}

impl Expression<'_> {
    /// Bounds the recursion.
    const MAX_BYTES: usize = 256;

    fn evaluate(text: &str, scale: Scale<'_>) -> Option<f64> {
        let text = text.trim().to_lowercase();
        // Outside parentheses a minus makes a range, so it must not quietly subtract.
        if text.len() > Self::MAX_BYTES || (text.contains('-') && !text.starts_with('(')) {
            return None;
        }
        let mut expression = Expression { rest: &text, scale };
        expression.binding_tighter_than(0).filter(|_| expression.rest.is_empty())
    }

    fn binding_tighter_than(&mut self, floor: u8) -> Option<f64> {
        let mut left = self.operand()?;
        loop {
            self.rest = self.rest.trim_start();
            let (precedence, apply): (u8, fn(f64, f64) -> f64) = match self.rest.chars().next() {
                Some('+') => (1, |a, b| a + b),
                Some('-') => (1, |a, b| a - b),
                Some('*') => (2, |a, b| a * b),
                Some('/') => (2, |a, b| a / b),
                Some('%') => (2, |a, b| a % b),
                Some('^') => (3, f64::powf),
                _ => return Some(left),
            };
            if precedence <= floor {
                return Some(left);
            }
            self.rest = &self.rest[1..];
            // Powers group from the right.
            left = apply(left, self.binding_tighter_than(precedence.min(2))?);
        }
    }

    fn operand(&mut self) -> Option<f64> {
        self.rest = self.rest.trim_start();
        if let Some(inner) = self.rest.strip_prefix('(') {
            self.rest = inner;
            let value = self.binding_tighter_than(0)?;
            self.rest = self.rest.strip_prefix(')')?;
            return Some(value);
        }
        let number = if let Some(digits) = self.rest.strip_prefix("0x") {
            self.rest = digits;
            u64::from_str_radix(self.take(|c| c.is_ascii_hexdigit()), 16).ok()? as f64
        } else {
            self.take(|c| c.is_ascii_digit() || c == '.').parse().ok()?
        };
        self.rest = self.rest.trim_start();
        let scale = self.scale;
        Some(number * scale(self.take(|c| c.is_ascii_alphabetic()))?)
    }

    fn take(&mut self, wanted: fn(char) -> bool) -> &str {
        let (taken, rest) = self.rest.split_at(self.rest.find(|c| !wanted(c)).unwrap_or(self.rest.len()));
        self.rest = rest;
        taken
    }
}
