//! What can go wrong.

use std::fmt::Display;
use std::io;
use std::net::SocketAddr;

use spindown::config::ConfigError;

use crate::Address;

/// The result of the server's operations.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed.
///
/// Over the control socket, only the message and [`Error::is_bad_input`] travel. So a
/// [`Client`](crate::Client) gets every error as `Input` or `Failed`.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The engine refused, or failed.
    #[error(transparent)]
    Engine(#[from] spindown::Error),
    /// An export would be open to other machines, and that was not asked for.
    #[error(
        "{0} is not a loopback address, and NBD has no authentication or encryption: anyone who reaches it \
         could read and overwrite the volume"
    )]
    NotLoopback(SocketAddr),
    /// An export's socket cannot be made.
    #[error("cannot listen on {address}: {source}")]
    #[non_exhaustive]
    Listen {
        /// Where it was to be.
        address: Address,
        /// What the system said.
        source: io::Error,
    },
    /// A path or a command is wrong, and the caller has to correct it.
    #[error("{0}")]
    Input(String),
    /// The request made sense, but the work did not succeed.
    #[error("{0}")]
    Failed(String),
}

impl Error {
    /// Whether the remedy is to correct a file or an argument, and not to mend a device or try again.
    pub fn is_bad_input(&self) -> bool {
        use spindown::Error::{Config, HoldsData, Mismatch, NotCreated, OutOfRange, Policy};
        match self {
            Self::Engine(error) => matches!(
                error,
                Config(_)
                    | Policy { .. }
                    | OutOfRange { .. }
                    | HoldsData { .. }
                    | NotCreated(_)
                    | Mismatch(..)
            ),
            Self::NotLoopback(_) | Self::Input(_) => true,
            Self::Listen { .. } | Self::Failed(_) => false,
        }
    }

    pub(crate) fn failed(cause: impl Display) -> Self {
        Self::Failed(cause.to_string())
    }

    /// Bad input that concerns a whole file, as `file: cause`.
    pub(crate) fn in_file(file: impl Display, cause: impl Display) -> Self {
        Self::Input(format!("{file}: {cause}"))
    }
}

impl From<ConfigError> for Error {
    fn from(error: ConfigError) -> Self {
        Self::Engine(error.into())
    }
}
