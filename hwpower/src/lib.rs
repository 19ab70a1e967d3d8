//! Power commands for ATA and SCSI drives on Linux, and the meters that show what they save.
//!
//! The meters are the default feature `meters`, which the engine leaves off.
//!
//! This samples a meter for a moment. Here a program that prints a constant stands in for the hardware:
//!
//! ```
//! use std::time::{Duration, Instant};
//!
//! use spindown_hwpower::{MeterFile, Sampler};
//!
//! let text = "kind = 'command'\ncommand = ['echo', 'd0=7.5']\n[[channel]]\nname = 'd0'";
//! let meter = MeterFile::parse(text, "meter.toml".as_ref())?.open()?;
//! let sampler = Sampler::start(meter, Instant::now())?;
//! std::thread::sleep(Duration::from_millis(50));
//!
//! let recording = sampler.stop();
//! let summary = recording.summary(recording.span());
//! println!("{:.3} J", summary.joules());
//! assert_eq!(recording.timeline("d0").find_map(|(_, sample)| sample.watts()), Some(7.5));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! With a spare drive on a real meter, this measures its standby and its wake:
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
#[cfg(feature = "meters")]
mod meter;

pub use drive::{
    Drive, DriveError, DriveErrorKind, DriveHealth, DriveOptions, Method, ModeInfo, PowerState, Probe,
    other_power_managers,
};
#[cfg(feature = "meters")]
pub use meter::{
    ChannelSummary, Doubt, Input, MACHINE, Meter, MeterError, MeterFile, Recording, Sample, Sampler, Scan,
    Setup, Summary,
};
