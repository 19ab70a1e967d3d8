//! Long work that an array does while it serves.

use std::time::Duration;

use serde::{Deserialize, Serialize, Serializer};

use crate::ScrubReport;

/// What a [`Job`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
#[serde(rename_all = "kebab-case")]
pub enum JobKind {
    /// Verifies and repairs everything.
    Scrub,
    /// Fills a member from the others.
    Rebuild,
    /// Gives a member that has returned the writes that it missed.
    CatchUp,
    /// Copies a working member to the device that is to take its place.
    Copy,
    /// Clears the rows that gears have been given up on, so that the volume can grow into them.
    Clear,
    /// Reads the checksums of an array from format 1, and notes the sums that vouch for them from then on.
    Convert,
    /// Looks again at the blocks that are recorded as lost, and makes their stripes redundant.
    Salvage,
    /// Builds parity and checksums for what plain disks already hold.
    Fold,
    /// Takes a plain disk out of the parity, so that it can leave.
    Release,
}

impl JobKind {
    /// Its name in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Scrub => "scrub",
            Self::Rebuild => "rebuild",
            Self::CatchUp => "catch-up",
            Self::Copy => "copy",
            Self::Clear => "clear",
            Self::Convert => "convert",
            Self::Salvage => "salvage",
            Self::Fold => "fold",
            Self::Release => "release",
        }
    }
}

/// A job at one moment.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Job {
    /// Tells it from every other job since the array was opened.
    pub id: u64,
    /// What it does.
    pub kind: JobKind,
    /// The position in [`Status::disks`](crate::Status::disks) of the member that it fills.
    pub disk: Option<usize>,
    /// The share of its work that is done, from 0 to 1.
    pub done: f64,
    /// How much longer it must run at its pace so far.
    #[serde(rename = "remaining_seconds", serialize_with = "seconds")]
    pub remaining: Option<Duration>,
    /// Whether it waits to be resumed.
    pub paused: bool,
    /// For a scrub: what to keep, to go on from here at the next open.
    pub scrub: Option<ScrubProgress>,
}

/// What can be done to a [`Job`]. It takes effect after the batch that the job is at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum JobControl {
    /// Stop until it is resumed.
    Pause,
    /// Go on.
    Resume,
    /// End it. A member that it was filling is dropped, and one that it was copying stays.
    Cancel,
}

/// How far a scrub has come. The default is its start. It can be serialised, and so outlast the process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubProgress {
    pub(crate) set: usize,
    pub(crate) row: u64,
    pub(crate) found: ScrubReport,
}

fn seconds<S: Serializer>(time: &Option<Duration>, out: S) -> Result<S::Ok, S::Error> {
    time.map(|time| time.as_secs_f64()).serialize(out)
}
