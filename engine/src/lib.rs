//! A RAID engine that lets disks sleep without giving up redundancy.
//!
//! Describe an array, create it once, and then open it as a [`Volume`]:
//!
//! ```
//! use spindown::config::{self, ArrayConfig, Devices, GroupConfig, Members};
//! use spindown::policies::Layout;
//! use spindown::{CreateOptions, Volume};
//!
//! # let directory = tempfile::tempdir()?;
//! # let directory = directory.path();
//! let paths = (0..5).map(|disk| directory.join(format!("d{disk}.img"))).collect();
//! let disks = Devices::new(Members::Paths(paths), Some(1 << 30), config::model("nearline")?);
//! let array = ArrayConfig::new(vec![GroupConfig::new(Layout::Raid5, disks)]);
//! Volume::create_with(&array, CreateOptions::new())?;
//!
//! let volume = Volume::open(&array)?;
//! volume.write_durably_at(b"sleep well", 12_345)?;
//! let mut bytes = [0; 10];
//! volume.read_at(&mut bytes, 12_345)?;
//! assert_eq!(&bytes, b"sleep well");
//! volume.close()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! [`Volume::queue`] keeps many requests in flight, and [`Volume::submit`] gives a future. A
//! [`Simulator`] runs the same engine on modelled disks and virtual time, and [`Storage`] stands for
//! either. Who sleeps, and when, is up to a [`Policy`](policies::Policy). A [`Device`] brings a transport of
//! your own.
//!
//! [`Volume::status`] gives the statistics as a plain struct, [`Volume::events`] tells of sleeps and wakes,
//! and failures and repairs are logged through `tracing`. Dropping the last handle finishes the requests in
//! flight and closes the array; [`Volume::close`] does the same and reports a failure.
//!
//! The crate needs Linux 4.7. It uses io_uring from 5.7 on, and plain threads where that is missing or forbidden.

mod buffer;
#[doc(hidden)]
pub mod coding;
pub mod config;
mod core;
mod error;
mod event;
mod format;
mod job;
mod layout;
mod listed;
mod options;
mod real;
pub mod reliability;
mod request;
mod sim;
mod space;
mod status;
mod storage;

pub use buffer::Buffer;
pub use error::{Error, ErrorKind, Result};
pub use event::{Culprit, Event, EventKind};
pub use format::ArrayId;
pub use job::{Job, JobControl, JobKind, ScrubProgress};
pub use listed::{describe, plan_space};
pub use options::{CreateOptions, GrowOptions, OpenOptions, ReplaceOptions};
pub use real::{Device, Examination, Examined, Membership, Occupied, Pending, PlainDisk, Queue, Volume};
pub use request::{Completion, Request};
#[doc(hidden)]
pub use sim::faults;
pub use sim::{Shelf, Simulator};
pub use space::{Space, Unused};
pub use spindown_hwpower as hwpower;
pub use spindown_policies as policies;
pub use status::{
    Counters, DiskStatus, FlashCacheStatus, Health, LogStatus, PlainStatus, ScrubReport, Smart, Status,
};
pub use storage::Storage;

/// What `spindown-server` needs beyond the public API. It may change in any release.
#[doc(hidden)]
pub mod admin {
    pub use crate::options::stream_memory_bytes;
    pub use crate::real::{
        ReplacementPlan, arrange, describe_as_it_is, occupied_by_growth, plan_replacement, prepare_spare,
    };
}
