//! One table of a meter file, and the kinds of value that its keys have. No error repeats a value that could be a
//! password.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use spindown_text::FileError;
use spindown_text::toml::{Field, Value};
use spindown_text::units::parse_duration;

use super::MeterError;

type Result<T> = std::result::Result<T, MeterError>;

pub(super) struct Section<'a> {
    pub file: &'a str,
    pub table: Field<'a>,
}

impl Section<'_> {
    fn located(&self, error: FileError) -> MeterError {
        MeterError::in_file(self.file, &error)
    }

    /// An error at `key`, or at the table's start if it has no such key.
    pub fn error(&self, key: &str, cause: impl Display) -> MeterError {
        let node = self.table.node.get(key).unwrap_or(self.table.node);
        MeterError::file(self.file, node.place.line(), cause)
    }

    /// Refuses any other keys.
    pub fn allow(&self, known: &[&str]) -> Result<()> {
        self.table.section(known).map(drop).map_err(|error| self.located(error))
    }

    /// The value of `key` as `convert` reads its text. The error says that it should be `wanted`.
    pub fn get<T>(
        &self,
        key: &str,
        wanted: &str,
        convert: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let Some(node) = self.table.node.get(key) else { return Ok(None) };
        let value = node.scalar().and_then(convert);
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

    /// The meaning of the one of `choices` that the value names.
    pub fn choice<T: Copy>(&self, key: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        self.table
            .get(key)
            .map(|field| field.choice(choices))
            .transpose()
            .map_err(|error| self.located(error))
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
            parse_duration(text)
                .ok()
                .filter(|time| (Duration::from_millis(1)..=Duration::from_hours(24)).contains(time))
        })
    }

    /// The items, if the value is a list.
    pub fn list(&self, key: &str) -> Result<Option<Vec<String>>> {
        let Some(Value::List(items)) = self.table.node.get(key).map(|node| &node.value) else {
            return Ok(None);
        };
        let items: Option<Vec<_>> = items.iter().map(|item| item.scalar().map(str::to_owned)).collect();
        items.map(Some).ok_or_else(|| self.error(key, format_args!("`{key}` must be a list of strings")))
    }

    /// The `[[key]]` tables, in the file's order.
    pub fn tables(&self, key: &str) -> Vec<Self> {
        let tables = self.table.get(key).map(|field| Vec::from_iter(field.items()));
        tables.into_iter().flatten().map(|table| Self { file: self.file, table }).collect()
    }
}
