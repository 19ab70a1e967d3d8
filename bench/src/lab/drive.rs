//! The options of the commands that address one drive, and the exit status of its errors.

use spindown_hwpower::{DriveError, DriveErrorKind, DriveOptions, Method};

use crate::common::error::Error;

#[derive(Debug, clap::Args)]
pub struct DriveArgs {
    /// The command set: auto, ata, ata12 or scsi
    #[arg(long, default_value = "auto", value_parser = method)]
    method: Method,

    /// Command the disk even though it is in use, or DEVICE is one of its partitions
    #[arg(long)]
    whole_disk: bool,

    /// Take the drive to rotate even though it says that it is solid state
    #[arg(long)]
    rotating: bool,

    /// Never ask the drive for its state, as some USB bridges wake it to answer
    #[arg(long)]
    no_poll: bool,
}

fn method(text: &str) -> Result<Method, &'static str> {
    Method::from_name(text).ok_or("choose one of auto, ata, ata12 or scsi")
}

impl DriveArgs {
    pub fn options(&self) -> DriveOptions {
        let mut options = DriveOptions::default();
        options.method = self.method;
        options.whole_disk = self.whole_disk;
        options.rotating = self.rotating.then_some(true);
        options.poll = !self.no_poll;
        options
    }
}

/// Naming a device that cannot take the command is bad usage.
impl From<DriveError> for Error {
    fn from(error: DriveError) -> Self {
        use DriveErrorKind::{Open, Partition, SolidState, Unsupported, UnsupportedState};
        match &error.kind {
            Open(cause) if cause.kind() == std::io::ErrorKind::NotFound => Self::input(error),
            Partition { .. } | Unsupported { .. } | SolidState | UnsupportedState(_) => Self::input(error),
            _ => Self::failed(error),
        }
    }
}
