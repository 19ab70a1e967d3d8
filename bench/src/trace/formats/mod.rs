//! The trace formats. Each has a [`Reader`] that turns one file into [`Event`]s, in the file's own order.

mod blkparse;
mod blktrace;
mod detect;
mod fields;
pub mod iolog;
mod schema;
mod table;

use std::collections::HashMap;
use std::time::Duration;

pub use detect::detect;

use super::Kind;
use super::clock::{Certainty, TimeUnit};
use super::merge::Source;
use super::record::{MAX_VOLUMES, checked_extent, too_many_volumes};
use crate::error::Result;
use crate::text::{Bytes, Lines};

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
#[value(rename_all = "lower")]
pub enum Format {
    /// MSR Cambridge: time, host, disk, Read or Write, offset, size, response time
    Msr,
    /// Storage Performance Council: volume, sector, size, R or W, time
    Spc,
    /// DiskSim ASCII: time, device, sector, sectors, flags
    DiskSim,
    /// CloudPhysics CSV: version, time, SCSI opcode, size, sector
    CloudPhysics,
    /// The text that blkparse prints
    Blkparse,
    /// The binary files that blktrace writes
    Blktrace,
    /// fio's write_iolog, version 2 or 3
    #[value(aliases = ["fio", "fio-iolog", "iolog2", "iolog3"])]
    Iolog,
}

impl Format {
    pub fn name(self) -> &'static str {
        match self {
            Self::Msr => "msr",
            Self::Spc => "spc",
            Self::DiskSim => "disksim",
            Self::CloudPhysics => "cloudphysics",
            Self::Blkparse => "blkparse",
            Self::Blktrace => "blktrace",
            Self::Iolog => "iolog",
        }
    }

    pub fn reader(self, bytes: Bytes, unit: Option<TimeUnit>) -> Box<dyn Reader> {
        let schema = match self {
            Self::Msr => &schema::MSR,
            Self::Spc => &schema::SPC,
            Self::DiskSim => &schema::DISKSIM,
            Self::CloudPhysics => &schema::CLOUDPHYSICS,
            Self::Blkparse => return Box::new(Text::new(Lines::new(bytes), blkparse::Blkparse::new(unit))),
            Self::Blktrace => return Box::new(blktrace::Blktrace::new(bytes, unit)),
            Self::Iolog => return Box::new(Text::new(Lines::new(bytes), iolog::Log::new(unit))),
        };
        Box::new(Text::new(Lines::new(bytes), table::Table::new(schema, unit)))
    }
}

/// A volume as one trace identifies it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VolumeId {
    /// A device's major number, or the index of a host's or file's name.
    major: u32,
    minor: u32,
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

impl Stage {
    const ALL: [Self; 5] = [Self::Queued, Self::Issued, Self::Completed, Self::Inserted, Self::Requeued];

    /// What blkparse calls it.
    pub fn letter(self) -> &'static str {
        ["Q", "D", "C", "I", "R"][self as usize]
    }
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
type Parsed = std::result::Result<Option<Event>, String>;

impl Event {
    /// The event for an extent in bytes that is within the limits. An empty read or write is none.
    fn checked(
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

    fn at(self, position: u64) -> Self {
        Self { place: Place { file: 0, position }, ..self }
    }
}

/// What a file has told about itself, once it has been read.
pub trait Describe {
    fn unit(&self) -> (TimeUnit, Certainty);

    fn volume_name(&self, id: VolumeId) -> String {
        format!("{},{}", id.major, id.minor)
    }
}

pub trait Reader: Describe + Send {
    fn read(&mut self) -> Result<Option<Event>>;
}

impl Source for Box<dyn Reader> {
    fn next_event(&mut self) -> Result<Option<Event>> {
        self.read()
    }
}

/// The unit that was named, or else a format's own.
fn unit_or(named: Option<TimeUnit>, own: TimeUnit) -> (TimeUnit, Certainty) {
    named.map_or((own, Certainty::Assumed), |unit| (unit, Certainty::Named))
}

/// A text format, in which a line is at most one event.
trait Syntax: Describe + Send {
    /// Parses a line that is trimmed, and neither blank nor a comment.
    fn parse(&mut self, line: &str) -> Parsed;
}

/// A line without the spaces and quotes around it, unless it is blank or a comment. Tabs stay: they may mark cells.
fn content(line: &str) -> Option<&str> {
    let text = line.trim_ascii_start();
    let text = text.strip_prefix('"').unwrap_or(text);
    let is_comment = (text.starts_with(['#', '%']) || text.starts_with("//")) && !opens_with_error_cell(text);
    let line = line.trim_matches(' ');
    // A spreadsheet that took the whole line for one cell may have quoted it.
    let unquoted =
        line.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).filter(|it| !it.contains('"'));
    Some(unquoted.unwrap_or(line)).filter(|line| !line.is_empty() && !text.is_empty() && !is_comment)
}

/// Whether `text` is a record whose first cell a spreadsheet has replaced, as with `#REF!` or `####`.
fn opens_with_error_cell(text: &str) -> bool {
    let Some((cell, rest)) = text.split_once([',', ';', '\t', '"']) else { return false };
    let is_code = !cell.contains(' ') && (cell.ends_with(['!', '?']) || cell == "#N/A");
    let is_overflow = cell.len() > 2 && cell.bytes().all(|byte| byte == b'#');
    (is_code || is_overflow) && rest.contains(|character: char| character.is_ascii_digit())
}

struct Text<S> {
    lines: Lines,
    syntax: S,
}

impl<S> Text<S> {
    fn new(lines: Lines, syntax: S) -> Self {
        Self { lines, syntax }
    }
}

impl<S: Syntax> Describe for Text<S> {
    fn unit(&self) -> (TimeUnit, Certainty) {
        self.syntax.unit()
    }

    fn volume_name(&self, id: VolumeId) -> String {
        self.syntax.volume_name(id)
    }
}

impl<S: Syntax> Reader for Text<S> {
    fn read(&mut self) -> Result<Option<Event>> {
        while let Some(line) = self.lines.next_line()? {
            let Some(text) = content(line.text) else { continue };
            if let Some(event) = self.syntax.parse(text).map_err(|cause| line.error(cause))? {
                return Ok(Some(event.at(line.number)));
            }
        }
        Ok(None)
    }
}

/// Numbers the names of hosts or files in the order in which they first appear.
#[derive(Default)]
struct Names {
    names: Vec<String>,
    indices: HashMap<String, u32>,
    /// The next line usually has the same name.
    last: u32,
}

impl Names {
    /// The longest path that Linux takes.
    const MAX_BYTES: usize = 4096;

    fn index(&mut self, name: &str) -> std::result::Result<u32, String> {
        if self.names.get(self.last as usize).is_some_and(|last| last == name) {
            return Ok(self.last);
        }
        self.last = match self.indices.get(name) {
            Some(index) => *index,
            None if self.names.len() == MAX_VOLUMES => return Err(too_many_volumes()),
            None if name.len() > Self::MAX_BYTES => {
                return Err(format!("the name is longer than the limit of {} bytes", Self::MAX_BYTES));
            }
            None => {
                self.indices.insert(name.to_owned(), self.names.len() as u32);
                self.names.push(name.to_owned());
                self.names.len() as u32 - 1
            }
        };
        Ok(self.last)
    }

    fn name(&self, index: u32) -> Option<&str> {
        self.names.get(index as usize).map(String::as_str)
    }
}
