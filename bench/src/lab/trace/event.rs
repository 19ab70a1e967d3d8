//! A record as its file gives it: on the file's own clock, and at any stage of the request's life.

use std::time::Duration;

use super::record::{Kind, checked_extent};

/// A volume as one trace identifies it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VolumeId {
    /// A device's major number, or the index of a host's or file's name.
    pub major: u32,
    pub minor: u32,
}

/// Where an event stands in its trace.
#[derive(Debug, Clone, Copy, Default)]
pub struct Place {
    /// An index into the trace's files.
    pub file: u32,
    /// A line number, or in a binary file a byte offset.
    pub position: u64,
}

/// The kernel reports a request at each step of its life. The order here is how well a step stands for the
/// request's arrival. Other formats have one line for a request, which counts as `Queued`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    Queued,
    Issued,
    Completed,
    Inserted,
    Requeued,
}

#[derive(Debug, Clone, Copy)]
pub struct Event {
    /// On the trace's own clock.
    pub time: Duration,
    pub volume: VolumeId,
    pub kind: Kind,
    pub stage: Stage,
    pub offset: u64,
    pub length: u64,
    pub place: Place,
}

/// An event, nothing to play, or what is wrong.
pub type Parsed = Result<Option<Event>, String>;

impl Event {
    /// The event for an extent in bytes that is within the limits. An empty read or write is none.
    pub fn checked(
        time: Duration,
        volume: VolumeId,
        kind: Kind,
        stage: Stage,
        offset: u64,
        length: u64,
    ) -> Parsed {
        if length == 0 && kind != Kind::Flush {
            return Ok(None);
        }
        let (offset, length) = checked_extent(kind, offset, length)?;
        Ok(Some(Self { time, volume, kind, stage, offset, length, place: Place::default() }))
    }

    pub fn at(self, position: u64) -> Self {
        Self { place: Place { file: 0, position }, ..self }
    }
}

/// What a file stands for and cannot be played.
#[derive(Debug, Clone, Copy, Default)]
pub struct Dropped {
    /// Records with no size, no device, or an operation that moves no data.
    pub unplayable: u64,
    /// Events that the tracer says it has lost.
    pub lost: u64,
}

impl Dropped {
    pub fn plus(self, other: Self) -> Self {
        Self { unplayable: self.unplayable + other.unplayable, lost: self.lost.saturating_add(other.lost) }
    }
}
