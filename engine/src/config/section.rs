//! Typed reading of a table whose keys are known.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use super::ConfigError;
use super::error::Place;
use super::tree::{Node, Table, Value, fold};

/// A node with its dotted key, for messages.
#[derive(Clone)]
pub(super) struct Field<'a> {
    pub key: String,
    pub node: &'a Node,
}

/// A table that has no unknown key.
pub(super) struct Section<'a> {
    field: Field<'a>,
    table: &'a Table,
}

impl<'a> Field<'a> {
    pub fn root(node: &'a Node) -> Self {
        Self { key: String::new(), node }
    }

    pub fn child(&self, name: impl Display, node: &'a Node) -> Self {
        Self {
            key: if self.key.is_empty() { name.to_string() } else { format!("{}.{name}", self.key) },
            node,
        }
    }

    pub fn error(&self, cause: impl Display) -> ConfigError {
        ConfigError::new(&self.key, cause).at(self.node.place)
    }

    /// The items of a list, numbered from 0. Anything else is its own only item.
    pub fn items(&self) -> impl Iterator<Item = Self> {
        self.node.items().iter().enumerate().map(|(index, item)| self.child(index, item))
    }

    /// The entries of a table with any keys.
    pub fn entries(&self) -> Result<impl Iterator<Item = (&'a str, Self)>, ConfigError> {
        let entries = self.table()?.iter().filter(|(_, node)| !matches!(node.value, Value::Unset));
        Ok(entries.map(|(key, node)| (key.as_str(), self.child(key, node))))
    }

    /// This as a table whose keys are all among `keys`.
    pub fn section(&self, keys: &[&str]) -> Result<Section<'a>, ConfigError> {
        let table = self.table()?;
        let unknown = table.iter().filter(|(key, _)| !keys.contains(&key.as_str()));
        let Some((key, node)) = unknown.min_by_key(|(_, node)| node.span.start) else {
            return Ok(Section { field: self.clone(), table });
        };
        let cause = format!("there is no such key; the keys here are {}", keys.join(", "));
        Err(self.child(&node.name, node).error(cause).suggesting(key, keys.iter().copied()))
    }

    fn table(&self) -> Result<&'a Table, ConfigError> {
        match &self.node.value {
            Value::Table(table) => Ok(table),
            _ => Err(self.error("this must be a single table of keys and values")),
        }
    }

    pub fn text(&self) -> Result<&'a str, ConfigError> {
        self.node.scalar().ok_or_else(|| self.error("this must be a single value"))
    }

    pub fn parse<T>(&self, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<T, ConfigError> {
        parse(self.text()?.trim()).map_err(|cause| self.error(cause))
    }

    /// The value of the choice that this names, in any letter case and with or without dashes.
    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T, ConfigError> {
        let text = self.text()?;
        let spelling = fold(text).replace(['_', ' '], "");
        choices.iter().find(|(name, _)| *name == spelling).map(|&(_, value)| value).ok_or_else(|| {
            let names = Vec::from_iter(choices.iter().map(|&(name, _)| name));
            self.error(format_args!("`{text}` is not one of {}", names.join(", "))).suggesting(text, names)
        })
    }

    /// The directory that a path here starts from: the file's, or for an override the current one.
    pub fn base<'b>(&self, file_dir: &'b Path) -> &'b Path {
        if self.node.place == Place::Override { Path::new("") } else { file_dir }
    }

    pub fn path(&self, file_dir: &Path) -> Result<PathBuf, ConfigError> {
        match &self.node.value {
            Value::Text(text) if !text.trim().is_empty() => Ok(self.base(file_dir).join(text)),
            _ => Err(self.error("this must be a path, in quotes")),
        }
    }
}

impl<'a> Section<'a> {
    pub fn field(&self, key: &str) -> Option<Field<'a>> {
        let node = self.table.get(key).filter(|node| !matches!(node.value, Value::Unset))?;
        Some(self.field.child(key, node))
    }

    pub fn required(&self, key: &str) -> Result<Field<'a>, ConfigError> {
        self.field(key).ok_or_else(|| self.field.error(format_args!("the key `{key}` is missing")))
    }

    pub fn section(&self, key: &str, keys: &[&str]) -> Result<Option<Self>, ConfigError> {
        self.field(key).map(|field| field.section(keys)).transpose()
    }

    pub fn get<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, ConfigError> {
        self.field(key).map(|field| field.parse(parse)).transpose()
    }

    /// Overwrites `target` if `key` is given.
    pub fn set<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
        target: &mut T,
    ) -> Result<(), ConfigError> {
        if let Some(value) = self.get(key, parse)? {
            *target = value;
        }
        Ok(())
    }
}

pub(super) fn count<T: TryFrom<u32>>(text: &str) -> Result<T, String> {
    let number = u32::from_str(&text.replace('_', "")).ok().and_then(|number| number.try_into().ok());
    number.ok_or_else(|| format!("`{text}` is not a whole number from 0 to {}", u32::MAX))
}

pub(super) fn number(text: &str) -> Result<f64, String> {
    f64::from_str(text)
        .ok()
        .filter(|number| number.is_finite())
        .ok_or_else(|| format!("`{text}` is not a number"))
}

pub(super) fn truth(text: &str) -> Result<bool, String> {
    match fold(text).as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err(format!("`{text}` is neither true nor false")),
    }
}
