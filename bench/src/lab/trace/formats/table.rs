//! Reads the formats that are tables, with or without titles and a header.
//!
//! Text may stand above the first record. From there on a line is a record, the header again, a row of
//! totals or an error, so that no damaged record is passed over in silence.

use std::ops::Range;

use clap::ValueEnum;

use super::fields::Separator;
use super::schema::{Column, Schema};
use super::{Describe, Dropped, Event, Format, Names, Parsed, Stage, Syntax, VolumeId, unit_or};
use crate::lab::trace::clock::{Certainty, TimeUnit};
use crate::lab::trace::number;
use crate::lab::trace::record::SECTOR_BYTES;

/// The most lines of text above the first record, comments aside.
pub const MAX_TITLE_LINES: usize = 100;

/// From 1990 to 2100.
const UNIX_SECONDS: Range<u64> = 631_152_000..4_102_444_800;

/// Which cell holds each column.
#[derive(Clone, Copy, Default)]
struct Positions([Option<usize>; Column::Unused as usize + 1]);

impl Positions {
    fn new(schema: &Schema, cells: impl IntoIterator<Item = Option<usize>>) -> Self {
        let mut positions = Self::default();
        for ((column, _), cell) in schema.columns.iter().zip(cells) {
            positions.0[*column as usize] = cell.filter(|_| *column != Column::Unused);
        }
        positions
    }

    fn cell<'a>(&self, column: Column, cells: &[&'a str]) -> Option<&'a str> {
        self.0[column as usize].map(|index| cells.get(index).copied().unwrap_or_default())
    }
}

/// How the records are laid out, as the first one shows.
#[derive(Clone, Copy)]
struct Shape {
    separator: Separator,
    positions: Positions,
    min_cells: usize,
    max_cells: usize,
}

pub struct Table {
    schema: &'static Schema,
    unit: Option<TimeUnit>,
    title_lines: usize,
    /// The columns' places and the number of cells, from a header that names every column.
    header: Option<(Positions, usize)>,
    shape: Option<Shape>,
    hosts: Names,
    saw_fraction: bool,
    /// The first time with a fraction, while each such time could be a whole number of thousands.
    ambiguous_time: Option<String>,
    /// The times would be dates, if they counted in a coarser or a finer unit.
    is_dated_otherwise: bool,
    offset_unit_bytes: u64,
    size_unit_bytes: u64,
    dropped: Dropped,
}

impl Table {
    pub fn new(schema: &'static Schema, unit: Option<TimeUnit>) -> Self {
        Self {
            schema,
            unit: unit.or((schema.format == Format::Table).then_some(schema.unit)),
            title_lines: 0,
            header: None,
            shape: None,
            hosts: Names::default(),
            saw_fraction: false,
            ambiguous_time: None,
            is_dated_otherwise: false,
            offset_unit_bytes: schema.offset_unit_bytes,
            size_unit_bytes: schema.size_unit_bytes,
            dropped: Dropped::default(),
        }
    }

    /// Whether a header has named every column.
    pub fn has_header(&self) -> bool {
        self.header.is_some()
    }

    fn is_named_by_user(&self) -> bool {
        self.schema.format == Format::Table
    }

    /// Whether `cells` are a record, sound or damaged. The user's own table may have any amount of text in it.
    fn starts_records(&self, cells: &[&str]) -> bool {
        let is_number = |column| {
            self.schema
                .position(column)
                .and_then(|at| cells.get(at))
                .is_some_and(|cell| number::is_numeric(cell))
        };
        is_record(cells)
            || self.is_named_by_user()
                && [Column::Time, Column::Offset, Column::Size].into_iter().any(is_number)
    }

    /// Takes a line above the first record, or that record.
    fn begin(&mut self, line: &str) -> Parsed {
        let mut separator = Separator::of(line);
        // DiskSim's columns are lined up with any mix of tabs and spaces.
        if (self.schema.format, separator) == (Format::DiskSim, Separator::Byte(b'\t'))
            && self.header.is_none()
        {
            separator = Separator::Blanks;
        }
        let cells = separator.split(line);
        if !self.starts_records(&cells) {
            self.title_lines += 1;
            if self.title_lines > MAX_TITLE_LINES {
                return Err(format!(
                    "no record comes in the first {MAX_TITLE_LINES} lines; {}",
                    self.expected()
                ));
            }
            return if self.is_named_by_user() { Ok(None) } else { self.read_header(&cells).map(|()| None) };
        }
        let columns = self.schema.columns.len();
        let filled: Vec<_> = (0..cells.len()).filter(|index| !cells[*index].is_empty()).collect();
        let (positions, width) =
            self.header.unwrap_or_else(|| match filled.len() >= columns && !self.is_named_by_user() {
                // A spreadsheet may have empty columns among the others.
                true => (Positions::new(self.schema, filled.into_iter().map(Some)), columns),
                false => (Positions::new(self.schema, (0..).map(Some)), columns),
            });
        let needed = positions.0.iter().flatten().max().map_or(0, |last| last + 1);
        let shape = Shape {
            separator,
            positions,
            min_cells: needed.max(cells.len().min(columns)),
            max_cells: if self.schema.open_ended { usize::MAX } else { width.max(cells.len()) },
        };
        let event = self.record(&shape, &cells)?;
        if let Some(Event { time, .. }) = event.filter(|_| self.schema.unix_times) {
            let is_date = |seconds: f64| UNIX_SECONDS.contains(&(seconds as u64));
            self.is_dated_otherwise =
                [1e-9, 1e-6, 1e-3, 1e3, 1e6].into_iter().any(|scale| is_date(time.as_secs_f64() * scale));
        }
        self.shape = Some(shape);
        Ok(event)
    }

    /// Learns the order of the columns, and perhaps the time unit, if `cells` name them.
    fn read_header(&mut self, cells: &[&str]) -> Result<(), String> {
        let headings: Vec<_> = cells.iter().map(|cell| Heading::new(cell)).collect();
        let find =
            |names: &[&str]| headings.iter().position(|heading| names.contains(&heading.name.as_str()));
        let found: Vec<_> = self.schema.columns.iter().map(|(_, names)| find(names)).collect();
        let missing = self
            .schema
            .columns
            .iter()
            .zip(&found)
            .find(|((column, _), cell)| *column != Column::Unused && cell.is_none());
        let positions = Positions::new(self.schema, found.iter().copied());
        let known = found.iter().flatten().count();
        let in_order = found.iter().flatten().is_sorted();
        match missing {
            None => self.header = Some((positions, cells.len())),
            // Unfamiliar names do no harm while the familiar ones bear out the usual order.
            Some(((_, names), _)) if known >= 3 && (!in_order || cells.len() < found.len()) => {
                return Err(format!("the header has no `{}` column; {}", names[0], self.expected()));
            }
            Some(_) => {}
        }
        if known >= 3 {
            let heading = |column: Column| positions.0[column as usize].map(|index| &headings[index]);
            self.unit = self.unit.or(heading(Column::Time).and_then(|heading| heading.unit));
            self.offset_unit_bytes =
                heading(Column::Offset).and_then(|heading| heading.bytes).unwrap_or(self.offset_unit_bytes);
            self.size_unit_bytes =
                heading(Column::Size).and_then(|heading| heading.bytes).unwrap_or(self.size_unit_bytes);
        }
        Ok(())
    }

    fn record(&mut self, shape: &Shape, cells: &[&str]) -> Parsed {
        if !(shape.min_cells..=shape.max_cells).contains(&cells.len()) {
            let (found, plural) = (cells.len(), if cells.len() == 1 { "" } else { "s" });
            return Err(format!("the line has {found} field{plural}; {}", self.expected()));
        }
        let cell = |column| shape.positions.cell(column, cells);
        let count = |what, column| cell(column).map_or(Ok(0), |text| number::whole(what, text));
        let time = cell(Column::Time).unwrap_or_default();
        self.note_fraction(time, shape.separator);
        let time = number::time(time, self.unit.unwrap_or(self.schema.unit))?;
        let device = |column| {
            let number = count("volume", column)?;
            u32::try_from(number).map_err(|_| format!("the volume `{number}` is absurdly large"))
        };
        let minor = device(Column::Volume)?;
        let operation = cell(Column::Operation).unwrap_or_default();
        let kind = self.schema.operations.read(operation).ok_or_else(|| {
            format!(
                "the operation {} is not {}",
                number::quoted(operation),
                self.schema.operations.describe()
            )
        })?;
        let Some(kind) = kind else {
            self.dropped.unplayable += 1;
            return Ok(None);
        };
        let offset = count("offset", Column::Offset)?.saturating_mul(self.offset_unit_bytes);
        let length = count("size", Column::Size)?.saturating_mul(self.size_unit_bytes);
        let major = match cell(Column::Host) {
            None => device(Column::Major)?,
            Some("") => return Err("the host is missing".to_owned()),
            Some(host) if host.bytes().any(|byte| byte.is_ascii_uppercase()) => {
                self.hosts.index(&host.to_ascii_lowercase())?
            }
            Some(host) => self.hosts.index(host)?,
        };
        let event = Event::checked(time, VolumeId { major, minor }, kind, Stage::Queued, offset, length)?;
        self.dropped.unplayable += u64::from(event.is_none());
        Ok(event)
    }

    fn note_fraction(&mut self, time: &str, separator: Separator) {
        let is_settled = self.saw_fraction && self.ambiguous_time.is_none();
        if is_settled || !time.contains(['.', ',']) {
            return;
        }
        // Semicolons separate the cells where the point groups thousands, and elsewhere the comma may.
        let grouping = if separator == Separator::Byte(b';') { '.' } else { ',' };
        if !time.contains(grouping) || time.starts_with('0') || !number::is_grouped(time) {
            self.ambiguous_time = None;
        } else if !self.saw_fraction {
            self.ambiguous_time = Some(time.to_owned());
        }
        self.saw_fraction = true;
    }

    /// Whether a line among the records is an empty row, a row of totals, or the header of a joined file.
    fn is_furniture(&self, cells: &[&str]) -> bool {
        let mut names =
            cells.iter().filter(|cell| !cell.is_empty()).map(|cell| Heading::new(cell).name).peekable();
        let is_column =
            |name: &String| self.schema.columns.iter().any(|(_, known)| known.contains(&name.as_str()));
        names.peek().is_none_or(|first| first.starts_with("total") || first.starts_with("summary"))
            || (names.filter(is_column).count() >= 3 && !is_record(cells))
    }

    fn expected(&self) -> String {
        let names: Vec<_> = self.schema.columns.iter().map(|(_, names)| names[0]).collect();
        format!("{} has {}", self.schema.format.name(), names.join(", "))
    }
}

impl Syntax for Table {
    fn parse(&mut self, line: &str) -> Parsed {
        let Some(shape) = self.shape else { return self.begin(line) };
        let cells = shape.separator.split(line);
        self.record(&shape, &cells)
            .or_else(|cause| if self.is_furniture(&cells) { Ok(None) } else { Err(cause) })
    }
}

impl Describe for Table {
    fn unit(&self) -> (TimeUnit, Certainty) {
        match unit_or(self.unit, self.schema.unit) {
            (unit, Certainty::Assumed)
                if self.saw_fraction != self.schema.fractional_times || self.is_dated_otherwise =>
            {
                (unit, Certainty::Doubtful)
            }
            believed => believed,
        }
    }

    fn volume_name(&self, id: VolumeId) -> String {
        let has = |column| self.schema.position(column).is_some();
        match self.host(id) {
            Some(host) if has(Column::Volume) => format!("{host}_{}", id.minor),
            Some(host) => host.to_owned(),
            None if has(Column::Major) => format!("{},{}", id.major, id.minor),
            None => id.minor.to_string(),
        }
    }

    fn host(&self, id: VolumeId) -> Option<&str> {
        self.hosts.name(id.major)
    }

    fn dropped(&self) -> Dropped {
        self.dropped
    }

    fn ambiguous_time(&self) -> Option<&str> {
        self.ambiguous_time.as_deref()
    }
}

/// Whether `cells` are a record, sound or damaged, and not a title: they open with a number, or mostly are.
pub fn is_record(cells: &[&str]) -> bool {
    let numbers = cells.iter().filter(|cell| number::is_numeric(cell)).count();
    let mostly = numbers * 2 > cells.iter().filter(|cell| !cell.is_empty()).count();
    numbers >= 2 && (mostly || number::is_numeric(cells[0]))
}

/// A header's cell, such as `Arrival Time (ms)` or `time_us`.
struct Heading {
    name: String,
    unit: Option<TimeUnit>,
    /// What an offset or a size counts in.
    bytes: Option<u64>,
}

impl Heading {
    fn new(cell: &str) -> Self {
        let lower = cell.to_lowercase();
        let mut words: Vec<_> =
            lower.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).collect();
        let unit = words.last().and_then(|word| TimeUnit::from_str(word, false).ok());
        let bytes = match words.last() {
            Some(&"bytes") => Some(1),
            Some(&"sectors") => Some(SECTOR_BYTES),
            _ => None,
        };
        if words.len() > 1 && (unit.is_some() || bytes.is_some()) {
            words.pop();
        }
        Self { name: words.concat(), unit, bytes }
    }
}
