//! The trace formats. Each has a [`Reader`] that turns one file into [`Event`]s, in the file's own order.

mod binary;
mod biosnoop;
mod blkparse;
mod blktrace;
mod columns;
mod detect;
mod fields;
mod ftrace;
pub mod iolog;
mod schema;
mod table;
mod vscsi;

use std::collections::HashMap;
use std::time::Duration;

pub use columns::Columns;
pub use detect::detect;

use super::clock::{Certainty, TimeUnit};
use super::merge::Source;
use super::record::{MAX_VOLUMES, checked_extent, too_many_volumes};
use super::{Hints, Kind};
use crate::common::error::Result;
use crate::lab::text::{Bytes, Lines};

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
    /// Tencent CBS: Unix seconds, sector, sectors, 0 for a read or 1 for a write, volume
    Tencent,
    /// Alibaba 2020: volume, R or W, offset, size, Unix microseconds
    Alibaba,
    /// SYSTOR '17: Unix seconds, response time, R or W, LUN, offset, size
    Systor,
    /// FIU: time, PID, process, sector, sectors, R or W, major, minor, hash
    Fiu,
    /// CloudPhysics's binary files, version 1 or 2
    Vscsi,
    /// The kernel's block events, as tracefs or trace-cmd prints them
    Ftrace,
    /// The same, as `perf script` prints them
    #[value(alias = "perf-script")]
    Perf,
    /// The output of BCC's biosnoop
    Biosnoop,
    /// One whose columns the user has named.
    #[value(skip)]
    Table,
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
            Self::Tencent => "tencent",
            Self::Alibaba => "alibaba",
            Self::Systor => "systor",
            Self::Fiu => "fiu",
            Self::Vscsi => "vscsi",
            Self::Ftrace => "ftrace",
            Self::Perf => "perf",
            Self::Biosnoop => "biosnoop",
            Self::Table => "table",
        }
    }

    fn schema(self, hints: &Hints) -> Option<&'static schema::Schema> {
        match &hints.columns {
            Some(columns) if self == Self::Table => Some(columns.schema()),
            _ => schema::TABLES.into_iter().find(|schema| schema.format == self),
        }
    }

    pub fn reader(self, bytes: Bytes, hints: &Hints) -> Box<dyn Reader> {
        fn text(bytes: Bytes, syntax: impl Syntax + 'static) -> Box<dyn Reader> {
            Box::new(Text::new(Lines::new(bytes), syntax))
        }
        let unit = hints.time_unit;
        match self {
            Self::Blkparse => text(bytes, blkparse::Blkparse::new(unit)),
            Self::Blktrace => Box::new(blktrace::Blktrace::new(bytes, unit)),
            Self::Iolog => text(bytes, iolog::Log::new(unit)),
            Self::Vscsi => Box::new(vscsi::Vscsi::new(bytes, unit)),
            Self::Ftrace | Self::Perf => text(bytes, ftrace::Ftrace::new(unit)),
            Self::Biosnoop => text(bytes, biosnoop::Biosnoop::new(unit)),
            _ => text(
                bytes,
                table::Table::new(self.schema(hints).expect("every other format is a table"), unit),
            ),
        }
    }

    /// Whether one tool writes it, with one clock. People convert tables, and change their units as they do.
    pub fn has_fixed_clock(self) -> bool {
        self != Self::Table && self.schema(&Hints::default()).is_none()
    }

    /// Whether its records say which volume they are for. If not, each file is one.
    pub fn names_volumes(self, hints: &Hints) -> bool {
        self.schema(hints).map_or(self != Self::Vscsi, schema::Schema::names_volumes)
    }

    /// Whether `event` happened before its capture began.
    pub fn is_early(self, event: &Event) -> bool {
        self == Self::Blkparse && event.time < blkparse::START
    }
}

/// A volume as one trace identifies it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VolumeId {
    /// A device's major number, or the index of a host's or file's name.
    major: u32,
    minor: u32,
}

impl VolumeId {
    pub fn with_major(self, major: u32) -> Self {
        Self { major, ..self }
    }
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

    /// What traces of `format` call it.
    pub fn name(self, format: Format) -> &'static str {
        match format {
            Format::Ftrace | Format::Perf => [
                "block_bio_queue",
                "block_rq_issue",
                "block_rq_complete",
                "block_rq_insert",
                "block_rq_requeue",
            ][self as usize],
            _ => ["Q", "D", "C", "I", "R"][self as usize],
        }
    }

    fn named(name: &str, format: Format) -> Option<Self> {
        Self::ALL.into_iter().find(|stage| stage.name(format).eq_ignore_ascii_case(name))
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

/// What a file has told about itself, once it has been read.
pub trait Describe {
    fn unit(&self) -> (TimeUnit, Certainty);

    fn volume_name(&self, id: VolumeId) -> String {
        format!("{},{}", id.major, id.minor)
    }

    /// The name that the major number of `id` stands for, if the file has numbered names.
    fn host(&self, _id: VolumeId) -> Option<&str> {
        None
    }

    fn dropped(&self) -> Dropped {
        Dropped::default()
    }

    /// One of its times, if the decimal mark in each of them could as well separate thousands.
    fn ambiguous_time(&self) -> Option<&str> {
        None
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

    fn host(&self, id: VolumeId) -> Option<&str> {
        self.syntax.host(id)
    }

    fn dropped(&self) -> Dropped {
        self.syntax.dropped()
    }

    fn ambiguous_time(&self) -> Option<&str> {
        self.syntax.ambiguous_time()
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
pub struct Names {
    names: Vec<String>,
    indices: HashMap<String, u32>,
    /// The next line usually has the same name.
    last: u32,
}

impl Names {
    /// The longest path that Linux takes.
    const MAX_BYTES: usize = 4096;

    pub fn index(&mut self, name: &str) -> std::result::Result<u32, String> {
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
