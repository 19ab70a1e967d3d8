//! One table of a meter file: keys in any letter case, typed values, and errors that point at their line.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{MeterError, text};

type Result<T> = std::result::Result<T, MeterError>;

/// A file's name and text.
#[derive(Clone, Copy)]
pub(super) struct Source<'a> {
    pub name: &'a str,
    pub text: &'a str,
}

impl<'a> Source<'a> {
    fn error(self, offset: Option<usize>, cause: impl Display) -> MeterError {
        let line =
            offset.map(|offset| 1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count());
        MeterError::file(self.name, line, cause)
    }

    pub fn parse(self) -> Result<Spanned<DeTable<'a>>> {
        // The parser's own report quotes the line, which may hold a password.
        DeTable::parse(self.text).map_err(|error| {
            let offset = error.span().map(|span| span.start);
            let line = offset.and_then(|offset| {
                let start = self.text.get(..offset)?.rfind('\n').map_or(0, |end| end + 1);
                self.text[start..].lines().next()
            });
            let hint = match line {
                Some(line) if line.contains(['“', '”', '‘', '’']) => "; use straight quotes",
                _ => "",
            };
            self.error(offset, format_args!("this is not valid TOML: {}{hint}", error.message()))
        })
    }
}

pub(super) struct Section<'a> {
    source: Source<'a>,
    /// Where the table opens; the top one opens nowhere.
    offset: Option<usize>,
    entries: Vec<Entry<'a>>,
}

struct Entry<'a> {
    key: String,
    offset: usize,
    value: &'a DeValue<'a>,
}

impl<'a> Section<'a> {
    pub fn new(source: Source<'a>, offset: Option<usize>, table: &'a DeTable<'a>) -> Self {
        let entry = |(key, value): (&Spanned<std::borrow::Cow<'_, str>>, &'a Spanned<DeValue<'a>>)| Entry {
            key: key.get_ref().trim().to_lowercase().replace('-', "_"),
            offset: key.span().start,
            value: value.get_ref(),
        };
        let mut entries: Vec<_> = table.iter().map(entry).collect();
        entries.sort_by_key(|entry| entry.offset);
        Self { source, offset, entries }
    }

    fn find(&self, key: &str) -> Option<&Entry<'a>> {
        self.entries.iter().find(|entry| entry.key == key)
    }

    /// An error at `key`, or at the table's start if it has no such key.
    pub fn error(&self, key: &str, cause: impl Display) -> MeterError {
        self.source.error(self.find(key).map(|entry| entry.offset).or(self.offset), cause)
    }

    /// Refuses keys that are not `known` to `owner`, and keys that come twice in different case.
    pub fn allow(&self, owner: &str, known: &[&str]) -> Result<()> {
        for entry in &self.entries {
            let key = text::excerpt(&entry.key);
            let cause = if !known.contains(&entry.key.as_str()) {
                format!("{owner} has no key `{key}`; {}", text::suggest(&key, known))
            } else if key != "channel" && self.find(&key).is_some_and(|first| first.offset != entry.offset) {
                format!("`{key}` is given twice")
            } else {
                continue;
            };
            return Err(self.source.error(Some(entry.offset), cause));
        }
        Ok(())
    }

    /// The value of `key` as `convert` reads its text. The error says that it should be `wanted`, and never
    /// repeats the value.
    pub fn get<T>(
        &self,
        key: &str,
        wanted: &str,
        convert: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let Some(entry) = self.find(key) else { return Ok(None) };
        let value = scalar(entry.value).and_then(|text| convert(&text));
        value.map(Some).ok_or_else(|| self.error(key, format_args!("`{key}` must be {wanted}")))
    }

    pub fn text(&self, key: &str) -> Result<Option<String>> {
        self.get(key, "some text on one line", |text| {
            Some(text.trim().to_owned()).filter(|text| !text.is_empty() && !text.contains(char::is_control))
        })
    }

    pub fn required(&self, key: &str, example: &str) -> Result<String> {
        let missing =
            || self.error(key, format_args!("`{key}` is missing; add a line like {key} = \"{example}\""));
        self.text(key)?.ok_or_else(missing)
    }

    /// Which of `choices` the value is.
    pub fn choice(&self, key: &str, choices: &[&'static str]) -> Result<Option<&'static str>> {
        let Some(word) = self.text(key)? else { return Ok(None) };
        let choice = choices.iter().find(|choice| choice.eq_ignore_ascii_case(&word));
        choice.map(|choice| Some(*choice)).ok_or_else(|| {
            let suggestion = text::suggest(&word, choices);
            self.error(key, format_args!("there is no {key} `{}`; {suggestion}", text::excerpt(&word)))
        })
    }

    pub fn positive(&self, key: &str) -> Result<Option<f64>> {
        self.get(key, "a number above zero, such as 0.1", |text| {
            text.trim().parse().ok().filter(|number: &f64| number.is_normal() && *number > 0.0)
        })
    }

    pub fn whole(&self, key: &str, range: RangeInclusive<u32>) -> Result<Option<u32>> {
        let wanted = format!("a whole number from {} to {}", range.start(), range.end());
        self.get(key, &wanted, |text| text.trim().parse().ok().filter(|number| range.contains(number)))
    }

    pub fn duration(&self, key: &str) -> Result<Option<Duration>> {
        self.get(key, "a time from 1ms to 24h, such as \"250ms\" or \"2s\"", |text| {
            text::seconds(text.trim())
                .filter(|time| (0.001..=86_400.0).contains(time))
                .map(Duration::from_secs_f64)
        })
    }

    /// The items, if the value is a list.
    pub fn list(&self, key: &str) -> Result<Option<Vec<String>>> {
        let Some(DeValue::Array(items)) = self.find(key).map(|entry| entry.value) else { return Ok(None) };
        let items: Option<Vec<_>> = items.iter().map(|item| scalar(item.get_ref())).collect();
        items.map(Some).ok_or_else(|| self.error(key, format_args!("`{key}` must be a list of strings")))
    }

    /// The `[[key]]` tables, in the file's order.
    pub fn tables(&self, key: &str) -> Result<Vec<Section<'a>>> {
        let mut sections = Vec::new();
        for entry in self.entries.iter().filter(|entry| entry.key == key) {
            let values = match entry.value {
                DeValue::Array(items) => {
                    items.iter().map(|item| (item.span().start, item.get_ref())).collect()
                }
                value => vec![(entry.offset, value)],
            };
            for (offset, value) in values {
                let DeValue::Table(table) = value else {
                    return Err(self.error(key, format_args!("write each {key} as a [[{key}]] table")));
                };
                sections.push(Self::new(self.source, Some(offset), table));
            }
        }
        sections.sort_by_key(|section| section.offset);
        Ok(sections)
    }
}

/// A string or a number as text, so that quotes around a number make no difference.
fn scalar(value: &DeValue<'_>) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(n) => i64::from_str_radix(n.as_str(), n.radix()).ok().map(|n| n.to_string()),
        DeValue::Float(number) => Some(number.as_str().to_owned()),
        _ => None,
    }
}
