//! What can go wrong.

use std::fmt::Display;
use std::io;
use std::sync::Arc;

use spindown_policies::PolicyError;

use crate::config::ConfigError;

/// The result of the engine's operations.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed. Each message names the device, the place and the remedy. To act on the
/// cause, match on [`Error::kind`].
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
    /// Devices that were to be formatted are not blank.
    #[error(
        "{}; nothing was written. Force the command to destroy that",
        Vec::from_iter(occupied.iter().map(ToString::to_string)).join("; ")
    )]
    #[non_exhaustive]
    HoldsData {
        /// Each, with what is on it.
        occupied: Vec<crate::Occupied>,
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
    #[error("{1}")]
    Mismatch(ErrorKind, String),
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
    #[error("{1}")]
    Refused(ErrorKind, String),
    /// The volume was closed.
    #[error("the volume is closed")]
    Closed,
    /// The request or the job was cancelled.
    #[error("the request was cancelled")]
    Cancelled,
    /// The array was opened only to be read.
    #[error("the array is open read-only")]
    ReadOnly,
}

/// The cause of an [`Error`], without its details.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// See [`Error::Config`].
    Config,
    /// See [`Error::Policy`].
    Policy,
    /// See [`Error::OutOfRange`].
    OutOfRange,
    /// See [`Error::Device`].
    Device,
    /// See [`Error::Locked`].
    Locked,
    /// See [`Error::HoldsData`].
    HoldsData,
    /// See [`Error::NotCreated`].
    NotCreated,
    /// See [`Error::NewerFormat`].
    NewerFormat,
    /// See [`Error::TooManyFailures`].
    TooManyFailures,
    /// See [`Error::LogLost`].
    LogLost,
    /// See [`Error::Unreadable`].
    Unreadable,
    /// See [`Error::NoSpace`].
    NoSpace,
    /// See [`Error::Closed`].
    Closed,
    /// See [`Error::Cancelled`].
    Cancelled,
    /// The listed devices belong to several arrays, and none has the most.
    MixedArrays,
    /// Two members have each been written without the other.
    Diverged,
    /// Two listed devices are copies of one member.
    DuplicateMember,
    /// The description has other groups, flash or NVRAM than the array was created with.
    WrongShape,
    /// A device is smaller than a member must be.
    TooSmall,
    /// No member has the given name.
    NotAMember,
    /// The array would lose data without the member that was to be replaced.
    Indispensable,
    /// The command may succeed if it is given again.
    Busy,
    /// The new member failed before it was filled.
    RebuildFailed,
    /// The log is full, and nothing in it can go home.
    LogJammed,
    /// No job has the given number.
    NoSuchJob,
    /// The device is not a failed member of this array that has come back.
    NotReturning,
    /// A change to the description cannot be applied while the array is open.
    NeedsReopening,
    /// A refusal or a mismatch that has no kind of its own.
    Other,
    /// The array cannot be given the shape or the format that is asked for.
    CannotGrow,
    /// There is no flash cache, or it cannot take what is to be warmed or pinned.
    NoRoomInCache,
    /// See [`Error::ReadOnly`].
    ReadOnly,
    /// A plain disk is not what the array left it as, and waits for its owner's word.
    ChangedOutside,
    /// A plain disk takes no request: there is none of that number, it is leaving, or nothing covers for it.
    NotServed,
}

/// How the message of each kind of [`Error::Refused`] and [`Error::Mismatch`] ends.
const REMEDIES: [(ErrorKind, &str); 16] = [
    (
        ErrorKind::ChangedOutside,
        "; `resync` takes it as it is, and `replace` with itself puts back what the array had",
    ),
    (ErrorKind::MixedArrays, "; list only one array's"),
    (ErrorKind::Diverged, "; take away the one whose writes you can lose"),
    (ErrorKind::DuplicateMember, "; list only one"),
    (ErrorKind::WrongShape, "; list every member, even a missing one"),
    (ErrorKind::TooSmall, "; use a larger device"),
    (ErrorKind::NotAMember, "; name one of those"),
    (ErrorKind::Indispensable, "; a member can be replaced only while others cover for it"),
    (ErrorKind::Busy, "; try again"),
    (ErrorKind::CannotGrow, "; the array stays as it is"),
    (ErrorKind::NoRoomInCache, "; nothing more is copied to flash"),
    (ErrorKind::RebuildFailed, "; replace it with a sound device"),
    (ErrorKind::LogJammed, "; open the array again"),
    (ErrorKind::NoSuchJob, "; it may have ended"),
    (ErrorKind::NotReturning, "; replace the member instead"),
    (ErrorKind::NeedsReopening, "; that takes a restart"),
];

fn with_remedy(kind: ErrorKind, what: impl Display) -> String {
    let remedy = REMEDIES.iter().find(|(known, _)| *known == kind).map_or("", |(_, remedy)| remedy);
    format!("{what}{remedy}")
}

impl Error {
    /// Its cause.
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::Config(_) => ErrorKind::Config,
            Self::Policy { .. } => ErrorKind::Policy,
            Self::OutOfRange { .. } => ErrorKind::OutOfRange,
            Self::Device { .. } => ErrorKind::Device,
            Self::Locked(_) => ErrorKind::Locked,
            Self::HoldsData { .. } => ErrorKind::HoldsData,
            Self::NotCreated(_) => ErrorKind::NotCreated,
            Self::NewerFormat { .. } => ErrorKind::NewerFormat,
            Self::TooManyFailures(_) => ErrorKind::TooManyFailures,
            Self::LogLost(_) => ErrorKind::LogLost,
            Self::Unreadable { .. } => ErrorKind::Unreadable,
            Self::NoSpace(_) => ErrorKind::NoSpace,
            Self::Closed => ErrorKind::Closed,
            Self::ReadOnly => ErrorKind::ReadOnly,
            Self::Cancelled => ErrorKind::Cancelled,
            Self::Mismatch(kind, _) | Self::Refused(kind, _) => *kind,
        }
    }

    pub(crate) fn refused(kind: ErrorKind, what: impl Display) -> Self {
        Self::Refused(kind, with_remedy(kind, what))
    }

    pub(crate) fn mismatch(kind: ErrorKind, what: impl Display) -> Self {
        Self::Mismatch(kind, with_remedy(kind, what))
    }

    pub(crate) fn not_a_member(name: &str, members: &[String]) -> Self {
        let what = format!("{name} is not a member; the members are {}", members.join(", "));
        Self::refused(ErrorKind::NotAMember, what)
    }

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
            Error::ReadOnly => io::ErrorKind::ReadOnlyFilesystem,
            _ => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}
