//! Power commands for ATA and SCSI drives on Linux.
//!
//! ```no_run
//! use spindown_hwpower::{Drive, DriveOptions, PowerState};
//!
//! let mut drive = Drive::open("/dev/sdx".as_ref(), &DriveOptions::default())?;
//! drive.enter(PowerState::Standby)?;
//! println!("the drive is in {}", drive.state()?);
//! drive.wake()?;
//! # Ok::<(), spindown_hwpower::DriveError>(())
//! ```
//!
//! The crate is tested against Linux's libata and scsi_debug, and against scripted drives. No physical drive
//! has been tried.

mod drive;

pub use drive::{
    Drive, DriveError, DriveErrorKind, DriveOptions, Method, ModeInfo, PowerState, Probe, Reply, Transport,
};
