//! From job files and flags to sections of settings, and from those to typed options.

pub mod control;
pub mod extent;
pub mod file;
pub mod flags;
pub mod names;
pub mod options;
pub mod value;

use std::fmt::{self, Display};
use std::sync::Arc;

use crate::common::error::{Error, Result};

/// Where the user wrote something.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Origin {
    CommandLine,
    Line(Arc<str>, u64),
}

impl Origin {
    pub fn error(&self, cause: impl Display) -> Error {
        match self {
            Self::CommandLine => Error::input(cause),
            Self::Line(file, line) => Error::at_line(file, *line, cause),
        }
    }
}

impl Display for Origin {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::CommandLine => formatter.write_str("the command line"),
            Self::Line(file, line) => write!(formatter, "{file}:{line}"),
        }
    }
}

/// One `option=value`. A bare flag has an empty value.
#[derive(Debug, Clone)]
pub struct Setting {
    pub option: &'static names::Known,
    pub value: String,
    pub origin: Origin,
}

impl Setting {
    /// Looks `name` up and expands the variables in `value`.
    pub fn new(name: &str, value: &str, origin: Origin) -> Result<Self> {
        let option = names::find(name).map_err(|cause| origin.error(cause))?;
        Ok(Self { option, value: value::expand(value).trim().to_owned(), origin })
    }

    /// The value without the quotes that a shell would have removed.
    pub fn unquoted(&self) -> &str {
        let within = |quote| self.value.strip_prefix(quote)?.strip_suffix(quote);
        within('"').or_else(|| within('\'')).unwrap_or(&self.value).trim()
    }

    pub fn error(&self, cause: impl Display) -> Error {
        let dashes = if self.origin == Origin::CommandLine { "--" } else { "" };
        let equals = if self.value.is_empty() { "" } else { "=" };
        self.origin.error(format_args!("{dashes}{}{equals}{}: {cause}", self.option.name, self.value))
    }
}

/// A `[section]` of a file, or the flags from one `--name` to the next.
#[derive(Debug, Clone)]
pub struct Section {
    pub name: String,
    pub origin: Origin,
    pub settings: Vec<Setting>,
}

impl Section {
    pub fn new(name: &str, origin: Origin) -> Self {
        Self { name: name.to_owned(), origin, settings: Vec::new() }
    }

    pub fn is_global(&self) -> bool {
        self.name.eq_ignore_ascii_case("global")
    }
}
