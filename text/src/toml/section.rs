//! Typed reading of a table whose keys are known.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use super::{Node, Table, Value, fold};
use crate::{FileError, Place};

/// A node with its dotted key, for messages.
#[derive(Clone)]
pub struct Field<'a> {
    /// Such as `group.0.chunk`.
    pub key: String,
    /// What it holds, and where.
    pub node: &'a Node,
}

/// A table that has no unknown key.
pub struct Section<'a> {
    field: Field<'a>,
}

impl<'a> Field<'a> {
    /// The top table of a file.
    pub fn root(node: &'a Node) -> Self {
        Self { key: String::new(), node }
    }

    fn child(&self, name: impl Display, node: &'a Node) -> Self {
        Self {
            key: if self.key.is_empty() { name.to_string() } else { format!("{}.{name}", self.key) },
            node,
        }
    }

    /// What a folded `key` holds, if this is a table that gives it. No other key is checked.
    pub fn get(&self, key: &str) -> Option<Self> {
        let node = self.node.get(key).filter(|node| !matches!(node.value, Value::Unset))?;
        Some(self.child(key, node))
    }

    /// An error with this key and line.
    pub fn error(&self, cause: impl Display) -> FileError {
        FileError::new(&self.key, cause).at(self.node.place)
    }

    /// The items of a list, numbered from 0. Anything else is its own only item.
    pub fn items(&self) -> impl Iterator<Item = Self> {
        self.node.items().iter().enumerate().map(|(index, item)| self.child(index, item))
    }

    /// The entries of a table with any keys.
    pub fn entries(&self) -> Result<impl Iterator<Item = (&'a str, Self)>, FileError> {
        let entries = self.table()?.iter().filter(|(_, node)| !matches!(node.value, Value::Unset));
        Ok(entries.map(|(key, node)| (key.as_str(), self.child(key, node))))
    }

    /// This as a table whose keys are all among `keys`.
    pub fn section(&self, keys: &[&str]) -> Result<Section<'a>, FileError> {
        let table = self.table()?;
        let unknown = table.iter().filter(|(key, _)| !keys.contains(&key.as_str()));
        let Some((key, node)) = unknown.min_by_key(|(_, node)| node.place) else {
            return Ok(Section { field: self.clone() });
        };
        let cause = format!("there is no such key; the keys here are {}", keys.join(", "));
        Err(self.child(&node.name, node).error(cause).suggesting(key, keys.iter().copied()))
    }

    fn table(&self) -> Result<&'a Table, FileError> {
        match &self.node.value {
            Value::Table(table) => Ok(table),
            _ => Err(self.error("this must be a single table of keys and values")),
        }
    }

    /// A string or a literal, so that quotes around a number make no difference.
    pub fn text(&self) -> Result<&'a str, FileError> {
        self.node.scalar().ok_or_else(|| self.error("this must be a single value"))
    }

    /// What `parse` makes of the text without the spaces around it. Its error is the cause.
    pub fn parse<T>(&self, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<T, FileError> {
        parse(self.text()?.trim()).map_err(|cause| self.error(cause))
    }

    /// The value of the choice that this names, in any letter case and with or without dashes.
    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T, FileError> {
        let text = self.text()?;
        let plain = |name: &str| fold(name).replace(['_', ' '], "");
        choices.iter().find(|(name, _)| plain(name) == plain(text)).map(|&(_, value)| value).ok_or_else(
            || {
                let names = Vec::from_iter(choices.iter().map(|&(name, _)| name));
                self.error(format_args!("`{text}` is not one of {}", names.join(", ")))
                    .suggesting(text, names)
            },
        )
    }

    /// The directory that a path here starts from: the file's, or for an override the current one.
    pub fn base<'b>(&self, file_dir: &'b Path) -> &'b Path {
        if self.node.place == Place::Override { Path::new("") } else { file_dir }
    }

    /// A path that starts from [`base`](Self::base).
    pub fn path(&self, file_dir: &Path) -> Result<PathBuf, FileError> {
        match &self.node.value {
            Value::Text(text) if !text.trim().is_empty() => Ok(self.base(file_dir).join(text)),
            _ => Err(self.error("this must be a path, in quotes")),
        }
    }
}

impl<'a> Section<'a> {
    /// An error with the line of `key`, or of the table if it does not give that.
    pub fn error(&self, key: &str, cause: impl Display) -> FileError {
        self.field(key).as_ref().unwrap_or(&self.field).error(cause)
    }

    /// What `key` holds, if it is given.
    pub fn field(&self, key: &str) -> Option<Field<'a>> {
        self.field.get(key)
    }

    /// What `key` holds, which must be given.
    pub fn required(&self, key: &str) -> Result<Field<'a>, FileError> {
        self.field(key).ok_or_else(|| self.field.error(format_args!("the key `{key}` is missing")))
    }

    /// The table under `key`, if it is given, whose keys are all among `keys`.
    pub fn section(&self, key: &str, keys: &[&str]) -> Result<Option<Self>, FileError> {
        self.field(key).map(|field| field.section(keys)).transpose()
    }

    /// What `parse` makes of `key`, if it is given.
    pub fn get<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, FileError> {
        self.field(key).map(|field| field.parse(parse)).transpose()
    }

    /// Overwrites `target` if `key` is given.
    pub fn set<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
        target: &mut T,
    ) -> Result<(), FileError> {
        if let Some(value) = self.get(key, parse)? {
            *target = value;
        }
        Ok(())
    }
}

/// Reads a whole number below 2^32.
pub fn count<T: TryFrom<u32>>(text: &str) -> Result<T, String> {
    let number = u32::from_str(&text.replace('_', "")).ok().and_then(|number| number.try_into().ok());
    number.ok_or_else(|| format!("`{text}` is not a whole number from 0 to {}", u32::MAX))
}

/// Reads a finite number.
pub fn number(text: &str) -> Result<f64, String> {
    f64::from_str(text)
        .ok()
        .filter(|number| number.is_finite())
        .ok_or_else(|| format!("`{text}` is not a number"))
}

/// Reads `true` or `false`, `yes` or `no`, `on` or `off`, or 1 or 0.
pub fn truth(text: &str) -> Result<bool, String> {
    match fold(text).as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err(format!("`{text}` is neither true nor false")),
    }
}
