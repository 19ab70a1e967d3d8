//! What can go wrong.

use std::io;
use std::sync::Arc;

use spindown_policies::PolicyError;

use crate::config::ConfigError;

/// The result of the engine's operations.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed. Each message names the device, the place and the remedy.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The description of the array is wrong, or does not suit its devices.
    #[error("{0}")]
    Config(#[from] ConfigError),
    /// The policy cannot be built for this array.
    #[error("{message}")]
    #[non_exhaustive]
    Policy {
        /// The reason, with the file and the line if there are any.
        message: String,
        /// The reason.
        source: PolicyError,
    },
    /// A request reaches past the end of the volume.
    #[error("{len} bytes at offset {offset} reach past the end of the volume, which is {capacity} bytes")]
    #[non_exhaustive]
    OutOfRange {
        /// Where it starts.
        offset: u64,
        /// Its length.
        len: u64,
        /// The size of the volume.
        capacity: u64,
    },
    /// The system refused something on a device.
    #[error("{device}: cannot {action}: {source}")]
    #[non_exhaustive]
    Device {
        /// Its name.
        device: String,
        /// What was tried.
        action: &'static str,
        /// What the system said.
        source: Arc<io::Error>,
    },
    /// A member is open elsewhere.
    #[error("{0} is in use by another program, or is mounted; stop that first")]
    Locked(String),
    /// A device that was to be formatted is not blank.
    #[error("{device} holds {what}; nothing was written. Force the command to destroy it")]
    #[non_exhaustive]
    HoldsData {
        /// Its name.
        device: String,
        /// What was found.
        what: &'static str,
    },
    /// No listed device is a member of an array.
    #[error("no array was found ({0}); create it first")]
    NotCreated(String),
    /// A member was written by a later release.
    #[error("{device} has format version {version}, which this release cannot read; upgrade Spindown")]
    #[non_exhaustive]
    NewerFormat {
        /// Its name.
        device: String,
        /// Its format version.
        version: u32,
    },
    /// The listed devices do not make up one array, or not the one described.
    #[error("{0}")]
    Mismatch(String),
    /// More members are gone than the array survives. Each is named, with what is wrong with it.
    #[error("too many members are gone: {}. Bring them back, and open the array again", .0.join("; "))]
    TooManyFailures(Vec<String>),
    /// Acknowledged writes may be missing from the log.
    #[error(
        "the log cannot be recovered: {0}. Restore its devices, or discard the log and lose the writes in it"
    )]
    LogLost(String),
    /// Damage is beyond what redundancy covers.
    #[error(
        "the block at offset {offset} is damaged beyond repair; overwrite it, or restore it from a backup"
    )]
    #[non_exhaustive]
    Unreadable {
        /// Where, in the volume.
        offset: u64,
    },
    /// The filesystem under a member is full. Writes fail until the array is opened again.
    #[error("{0}: its filesystem is full; make room, and open the array again")]
    NoSpace(String),
    /// An administrative command cannot be carried out in the array's present state.
    #[error("{0}")]
    Refused(String),
    /// The volume was closed.
    #[error("the volume is closed")]
    Closed,
}

impl Error {
    pub(crate) fn device(device: &str, action: &'static str, source: io::Error) -> Self {
        Self::Device { device: device.to_owned(), action, source: Arc::new(source) }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match &error {
            Error::Config(_) | Error::OutOfRange { .. } => io::ErrorKind::InvalidInput,
            Error::Device { source, .. } => source.kind(),
            Error::Locked(_) => io::ErrorKind::ResourceBusy,
            Error::NoSpace(_) => io::ErrorKind::StorageFull,
            _ => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}
