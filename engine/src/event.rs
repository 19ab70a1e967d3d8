//! What an array tells its listeners.

use std::sync::Arc;
use std::time::Duration;

use spindown_policies::WakeCause;

use crate::ScrubReport;

/// Something that happened to one member.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Event {
    /// The time since the array was opened.
    pub time: Duration,
    /// The member's position in [`Status::disks`](crate::Status::disks).
    pub disk: usize,
    /// What happened.
    pub kind: EventKind,
    /// For a wake that a read or a write has caused: that request.
    pub culprit: Option<Culprit>,
}

/// The request behind a wake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Culprit {
    /// Where it starts in the volume.
    pub offset: u64,
    /// Its bytes.
    pub len: u64,
    /// The [`Queue::id`](crate::Queue::id) of its queue, if it came through one.
    pub client: u64,
}

/// The kinds of [`Event`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum EventKind {
    /// It began to wake.
    Waking(WakeCause),
    /// It finished waking.
    Woke,
    /// It reached the mode with this name.
    Slept(Arc<str>),
    /// Its [`DiskStatus::power`](crate::DiskStatus::power) became this. That happens around every
    /// operation, so it is sent only to listeners that ask for the timeline.
    Power(Arc<str>),
    /// It was dropped from the array, for this reason.
    Failed(String),
    /// This many of its blocks were found damaged, and rewritten.
    Repaired(u64),
    /// This many more of its blocks have been found damaged beyond repair.
    Lost(u64),
    /// Its rebuild began or resumed.
    Rebuilding,
    /// Its rebuild is complete.
    Rebuilt,
    /// The policy panicked, with this message, and `always-on` has taken its place until the array is
    /// opened again. It concerns every member, and is reported for the first.
    PolicyFailed(String),
    /// Reads have found so much damage on it that a scrub has begun, to repair the rest.
    Damaged,
    /// A scrub has come to its end. It is reported for the first member.
    Scrubbed(ScrubReport),
    /// The array takes no more writes, for this reason. It is reported for the first member.
    Halted(String),
    /// The members with these names are past their deadline, and the array waits for them. It is reported for the first
    /// member.
    Stalled(String),
}
