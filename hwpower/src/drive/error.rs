//! Errors that name the device and the remedy.

use std::io;
use std::time::Duration;

use super::PowerState;

/// Why a drive could not be opened or commanded.
#[derive(Debug, thiserror::Error)]
#[error("{device}: {kind}")]
#[non_exhaustive]
pub struct DriveError {
    /// The drive's path, or the name given with its transport.
    pub device: String,
    /// What went wrong.
    pub kind: DriveErrorKind,
}

/// The causes of a [`DriveError`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DriveErrorKind {
    /// The device node could not be opened.
    #[error("cannot open it: {0}{remedy}", remedy = remedy_for_opening(.0))]
    Open(io::Error),
    /// The kernel refused a command to this process.
    #[error(
        "{command} needs CAP_SYS_RAWIO; run as root, grant the capability (AmbientCapabilities=CAP_SYS_RAWIO \
         in a systemd unit, --cap-add SYS_RAWIO in a container), or use the scsi method, which needs none"
    )]
    MissingCapability {
        /// The command's name in its standard.
        command: &'static str,
    },
    /// The path is a partition, and [`whole_disk`](super::DriveOptions::whole_disk) is off.
    #[error(
        "this is a partition, and a power command would act on all of {disk}; name {disk}, or set the \
         whole-disk option if its other partitions may sleep too"
    )]
    Partition {
        /// The disk that holds the partition.
        disk: String,
    },
    /// Something else uses the disk, and [`whole_disk`](super::DriveOptions::whole_disk) is off.
    #[error("the disk is in use ({user}); release it, or set the whole-disk option to manage it anyway")]
    InUse {
        /// Who uses it.
        user: String,
    },
    /// The device takes no ATA or SCSI power commands.
    #[error("its power cannot be managed: {reason}")]
    Unsupported {
        /// What it is, and what to do instead.
        reason: String,
    },
    /// The device has no spindle to stop.
    #[error(
        "this is a solid-state drive, which is left to manage its own power; if it does rotate, override what \
         it reports"
    )]
    SolidState,
    /// The drive lacks this state, or the options rule it out.
    #[error("the drive cannot be sent to {0}; probe it for the modes that it has")]
    UnsupportedState(PowerState),
    /// The device has left the system.
    #[error("the device no longer answers; check its cable and its power")]
    Gone,
    /// The drive did not get there in time.
    #[error("gave up after {:.0} s: {reason}", waited.as_secs_f64())]
    TimedOut {
        /// How long it was given.
        waited: Duration,
        /// What it was doing.
        reason: String,
    },
    /// The drive, or something on the way to it, failed a command.
    #[error("{command} failed: {reason}; the kernel log may say more")]
    Failed {
        /// The command's name in its standard.
        command: &'static str,
        /// The status or sense data that came back.
        reason: String,
    },
}

impl DriveErrorKind {
    pub(super) fn unsupported(reason: impl Into<String>) -> Self {
        Self::Unsupported { reason: reason.into() }
    }

    pub(super) fn on(self, device: &str) -> DriveError {
        DriveError { device: device.to_owned(), kind: self }
    }
}

fn remedy_for_opening(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::PermissionDenied => "; run as root or join the group that owns it, usually `disk`",
        io::ErrorKind::NotFound => "; device names move between boots, so prefer one under /dev/disk/by-id",
        _ => "",
    }
}
