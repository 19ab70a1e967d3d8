//! Reads the formats that are tables, with or without titles and a header.
//!
//! Text may stand above the first record. From there on a line is a record, the header again, a row of
//! totals or an error, so that no damaged record is passed over in silence.

use std::ops::Range;

use super::cells::{Separator, Splitter};
use super::format::Format;
use super::header::{Header, Heading, Positions};
use super::locale::Locale;
use super::reader::MAX_TITLE_LINES;
use super::reader::{Describe, Syntax};
use super::schema::{Column, Schema};
use crate::lab::trace::event::{Dropped, Event, Parsed, Stage, VolumeId};
use crate::lab::trace::names::Names;
use crate::lab::trace::number;
use crate::lab::trace::record::Kind;
use crate::lab::trace::time_unit::{Certainty, TimeUnit, unit_or};

/// From 1990 to 2100.
const UNIX_SECONDS: Range<u64> = 631_152_000..4_102_444_800;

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
    /// Taken out while a row borrows it.
    splitter: Option<Box<Splitter>>,
    locale: Locale,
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
            splitter: None,
            locale: Locale::default(),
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

    /// Whether `cells` are a record, sound or damaged. Where the columns are known, any amount of text may be in it.
    fn starts_records(&self, cells: &[&str]) -> bool {
        let named = || self.is_named_by_user().then(|| Positions::new(self.schema, (0..).map(Some)));
        let has_number = |positions: Positions| {
            let is_number = |column| positions.cell(column, cells).is_some_and(number::is_numeric);
            [Column::Time, Column::Offset, Column::Size].into_iter().any(is_number)
        };
        is_record(cells) || self.header.map(|header| header.0).or_else(named).is_some_and(has_number)
    }

    /// Takes a line above the first record, or that record.
    fn begin(&mut self, splitter: &mut Splitter, line: &str) -> Parsed {
        let mut separator = splitter.separator(line);
        // DiskSim's columns are lined up with any mix of tabs and spaces.
        if (self.schema.format, separator) == (Format::DiskSim, Separator::Byte(b'\t'))
            && self.header.is_none()
        {
            separator = Separator::Blanks;
        }
        let cells = splitter.split(separator, line);
        if !self.starts_records(&cells) {
            self.title_lines += 1;
            if self.title_lines > MAX_TITLE_LINES {
                return Err(format!(
                    "no record comes in the first {MAX_TITLE_LINES} lines; {}",
                    self.schema.describe()
                ));
            }
            return if self.is_named_by_user() { Ok(None) } else { self.read_header(&cells).map(|()| None) };
        }
        if self.schema.needs_header && self.header.is_none() {
            return Err(format!("no header comes before this record; {}", self.schema.describe()));
        }
        let columns = self.schema.columns.len();
        let filled: Vec<_> = (0..cells.len()).filter(|index| !cells[*index].is_empty()).collect();
        let (positions, width) =
            self.header.unwrap_or_else(|| match filled.len() >= columns && !self.is_named_by_user() {
                // A spreadsheet may have empty columns among the others.
                true => (Positions::new(self.schema, filled.into_iter().map(Some)), columns),
                false => (Positions::new(self.schema, (0..).map(Some)), columns),
            });
        let usual = if self.schema.needs_header { 0 } else { columns };
        let shape = Shape {
            separator,
            positions,
            min_cells: positions.width().max(cells.len().min(usual)),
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

    /// Learns the order of the columns, and perhaps their units, if `cells` name them.
    fn read_header(&mut self, cells: &[&str]) -> Result<(), String> {
        if let Some(header) = Header::read(self.schema, cells)? {
            self.header = header.positions.map(|positions| (positions, cells.len())).or(self.header);
            self.unit = self.unit.or(header.time_unit);
            self.offset_unit_bytes = header.offset_unit_bytes.unwrap_or(self.offset_unit_bytes);
            self.size_unit_bytes = header.size_unit_bytes.unwrap_or(self.size_unit_bytes);
        }
        Ok(())
    }

    fn record(&mut self, shape: &Shape, cells: &[&str]) -> Parsed {
        if !(shape.min_cells..=shape.max_cells).contains(&cells.len()) {
            let (found, plural) = (cells.len(), if cells.len() == 1 { "" } else { "s" });
            return Err(format!("the line has {found} field{plural}; {}", self.schema.describe()));
        }
        let cell = |column| shape.positions.cell(column, cells);
        let time = self.locale.time(cell(Column::Time).unwrap_or_default());
        self.note_fraction(&time, shape.separator);
        let time = number::time(&time, self.unit.unwrap_or(self.schema.unit))?;
        let mut count =
            |what, column| cell(column).map_or(Ok(0), |text| number::whole(what, &self.locale.count(text)));
        let mut device = |column| {
            let number = count("volume", column)?;
            u32::try_from(number).map_err(|_| format!("the volume `{number}` is absurdly large"))
        };
        let (major, minor) = (device(Column::Major)?, device(Column::Volume)?);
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
        // Tools put anything, or nothing, where a flush has no offset and size.
        let mut extent = |what, column| if kind == Kind::Flush { Ok(0) } else { count(what, column) };
        let offset = extent("offset", Column::Offset)?.saturating_mul(self.offset_unit_bytes);
        let length = extent("size", Column::Size)?.saturating_mul(self.size_unit_bytes);
        let major = match cell(Column::Host) {
            None => major,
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
}

impl Syntax for Table {
    fn parse(&mut self, line: &str) -> Parsed {
        let mut splitter = self.splitter.take().unwrap_or_default();
        let parsed = match self.shape {
            None => self.begin(&mut splitter, line),
            Some(shape) => {
                let cells = splitter.split(shape.separator, line);
                self.record(&shape, &cells)
                    .or_else(|cause| if self.is_furniture(&cells) { Ok(None) } else { Err(cause) })
            }
        };
        self.splitter = Some(splitter);
        parsed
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
