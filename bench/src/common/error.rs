//! The command's one error type: a message for the user, and the exit status that goes with it.

use std::fmt::Display;
use std::process::ExitCode;

use spindown::config::ConfigError;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The request made sense but the work did not succeed. Exit status 1.
    #[error("{0}")]
    Failed(String),
    /// Bad usage or bad input: the user has something to correct. Exit status 2.
    #[error("{0}")]
    Input(String),
}

impl Error {
    pub fn failed(cause: impl Display) -> Self {
        Self::Failed(cause.to_string())
    }

    pub fn input(cause: impl Display) -> Self {
        Self::Input(cause.to_string())
    }

    /// Bad input that concerns a whole file, as `file: cause`.
    pub fn in_file(file: impl Display, cause: impl Display) -> Self {
        Self::input(format_args!("{file}: {cause}"))
    }

    /// Bad input on one line, as `file:line: cause`, which editors can jump to.
    pub fn at_line(file: impl Display, line: u64, cause: impl Display) -> Self {
        Self::input(format_args!("{file}:{line}: {cause}"))
    }

    pub fn exit_code(&self) -> ExitCode {
        ExitCode::from(match self {
            Self::Failed(_) => 1,
            Self::Input(_) => 2,
        })
    }
}

impl From<ConfigError> for Error {
    fn from(error: ConfigError) -> Self {
        Self::input(error)
    }
}

impl From<spindown::Error> for Error {
    fn from(error: spindown::Error) -> Self {
        spindown_server::Error::from(error).into()
    }
}

/// What the user corrects in a file or a flag is bad input. What is wrong with the devices is a failure.
impl From<spindown_server::Error> for Error {
    fn from(error: spindown_server::Error) -> Self {
        if error.is_bad_input() { Self::input(error) } else { Self::failed(error) }
    }
}
