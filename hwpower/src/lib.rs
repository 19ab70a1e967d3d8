//! Power commands for ATA and SCSI drives on Linux, and the meters that show what they save.
//!
//! ```no_run
//! use std::time::{Duration, Instant};
//!
//! use spindown_hwpower::{Drive, DriveOptions, MeterFile, PowerState, Sampler};
//!
//! let mut drive = Drive::open("/dev/sdx".as_ref(), &DriveOptions::default())?;
//! let meter = MeterFile::load("meter.toml".as_ref())?.open()?;
//! let origin = Instant::now();
//! let sampler = Sampler::start(meter, origin)?;
//!
//! drive.enter(PowerState::Standby)?;
//! let asleep = origin.elapsed();
//! std::thread::sleep(Duration::from_secs(30));
//! let waking = origin.elapsed();
//! drive.wake()?;
//! let awake = origin.elapsed();
//!
//! let recording = sampler.stop();
//! println!("standby took {:.1} J", recording.summary(asleep..waking).joules());
//! println!("the wake took {:.1} J", recording.summary(waking..awake).joules());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The crate is tested against Linux's libata and scsi_debug, scripted drives and mock meters. No physical
//! drive or meter has been tried.

mod drive;
mod meter;

pub use drive::{
    Drive, DriveError, DriveErrorKind, DriveOptions, Method, ModeInfo, PowerState, Probe, Reply, Transport,
};
pub use meter::{
    ChannelSummary, Input, MACHINE, Meter, MeterError, MeterFile, Outage, Recording, Sample, Sampler, Scan,
    Setup, Summary,
};
