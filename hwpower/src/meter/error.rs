//! Errors that name the file and line, or the meter.

use std::fmt::Display;

use spindown_text::FileError;

/// Why a meter could not be set up or read. No message holds a password.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MeterError {
    /// Bad input: a meter file, or the recorded file that it names.
    #[error("{file}{place}: {cause}", place = line.map(|line| format!(":{line}")).unwrap_or_default())]
    File {
        /// Its path.
        file: String,
        /// Counted from 1.
        line: Option<usize>,
        /// What is wrong, and what would be right.
        cause: String,
    },
    /// The meter itself cannot be reached or understood.
    #[error("{meter}: {cause}")]
    Device {
        /// Its kind and address.
        meter: String,
        /// What happened.
        cause: String,
    },
}

impl MeterError {
    pub(super) fn file(file: impl Display, line: Option<usize>, cause: impl Display) -> Self {
        Self::File { file: file.to_string(), line, cause: cause.to_string() }
    }

    pub(super) fn in_file(file: impl Display, error: &FileError) -> Self {
        let key = error.key().map(|key| format!("{key}: ")).unwrap_or_default();
        let hint = error.suggestion().map(|word| format!("; did you mean `{word}`?")).unwrap_or_default();
        Self::file(file, error.line(), format_args!("{key}{}{hint}", error.cause()))
    }

    pub(super) fn device(meter: impl Display, cause: impl Display) -> Self {
        Self::Device { meter: meter.to_string(), cause: cause.to_string() }
    }
}
