//! What a table's header says: where the columns are, and in which units.

use clap::ValueEnum;

use super::schema::{Column, Schema};
use crate::lab::trace::record::SECTOR_BYTES;
use crate::lab::trace::time_unit::TimeUnit;

/// A line with fewer of a format's column names is a title.
const LEAST_NAMES: usize = 3;

/// Which cell holds each column.
#[derive(Clone, Copy, Default)]
pub struct Positions([Option<usize>; Column::Unused as usize + 1]);

impl Positions {
    pub fn new(schema: &Schema, cells: impl IntoIterator<Item = Option<usize>>) -> Self {
        let mut positions = Self::default();
        for ((column, _), cell) in schema.columns.iter().zip(cells) {
            positions.0[*column as usize] = cell.filter(|_| *column != Column::Unused);
        }
        positions
    }

    pub fn cell<'a>(&self, column: Column, cells: &[&'a str]) -> Option<&'a str> {
        self.0[column as usize].map(|index| cells.get(index).copied().unwrap_or_default())
    }

    /// How many cells it takes to hold every column.
    pub fn width(&self) -> usize {
        self.0.iter().flatten().max().map_or(0, |last| last + 1)
    }
}

pub struct Header {
    /// Absent unless it names every column.
    pub positions: Option<Positions>,
    pub time_unit: Option<TimeUnit>,
    pub offset_unit_bytes: Option<u64>,
    pub size_unit_bytes: Option<u64>,
}

impl Header {
    /// The header that `cells` are, if any. One that lacks a column, and has not the usual order, is an error.
    pub fn read(schema: &Schema, cells: &[&str]) -> Result<Option<Self>, String> {
        let headings = Vec::from_iter(cells.iter().map(|cell| Heading::new(cell)));
        let find = |name: &&str| headings.iter().position(|heading| heading.name == *name);
        let found = Vec::from_iter(schema.columns.iter().map(|(_, names)| names.iter().find_map(find)));
        if found.iter().flatten().count() < LEAST_NAMES {
            return Ok(None);
        }
        let is_needed =
            |column| column != Column::Unused && !(schema.needs_header && column == Column::Volume);
        let missing =
            schema.columns.iter().zip(&found).find(|(column, at)| is_needed(column.0) && at.is_none());
        // Unfamiliar names do no harm while the familiar ones bear out the usual order.
        let is_usual = !schema.needs_header
            && found.iter().flatten().is_sorted()
            && cells.len() >= found.len()
            && !cells.concat().contains(char::REPLACEMENT_CHARACTER);
        if let Some(((_, names), _)) = missing.filter(|_| !is_usual) {
            return Err(format!("the header has no `{}` column; {}", names[0], schema.describe()));
        }
        let positions = Positions::new(schema, found.iter().copied());
        let heading = |column: Column| positions.0[column as usize].map(|index| &headings[index]);
        Ok(Some(Self {
            positions: missing.is_none().then_some(positions),
            time_unit: heading(Column::Time).and_then(|heading| heading.unit),
            offset_unit_bytes: heading(Column::Offset).and_then(|heading| heading.bytes),
            size_unit_bytes: heading(Column::Size).and_then(|heading| heading.bytes),
        }))
    }
}

/// A header's cell, such as `Arrival Time (ms)` or `time_us`.
pub struct Heading {
    pub name: String,
    unit: Option<TimeUnit>,
    /// What an offset or a size counts in.
    bytes: Option<u64>,
}

impl Heading {
    pub fn new(cell: &str) -> Self {
        let lower = cell.to_lowercase();
        // A garbled `µs` must not pass for `s`.
        let mut words: Vec<_> = lower
            .split(|c: char| !c.is_alphanumeric() && c != char::REPLACEMENT_CHARACTER)
            .filter(|word| !word.is_empty())
            .collect();
        let unit = words.last().and_then(|word| TimeUnit::from_str(word, false).ok());
        let bytes = match words.last() {
            Some(&("bytes" | "b")) => Some(1),
            Some(&"sectors") => Some(SECTOR_BYTES),
            _ => None,
        };
        if words.len() > 1 && (unit.is_some() || bytes.is_some()) {
            words.pop();
        }
        Self { name: words.concat(), unit, bytes }
    }
}
