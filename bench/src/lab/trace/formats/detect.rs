//! Tells a trace's format from its content. A file's name is no evidence.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use clap::ValueEnum;
use indicatif::ProgressBar;

use super::cells::Splitter;
use super::format::Format;
use super::header::Header;
use super::reader::{Describe, MAX_TITLE_LINES, Syntax, content};
use super::schema::{Column, Schema, TABLES};
use super::table::{Table, is_record};
use super::xperf;
use super::{biosnoop, blkparse, blktrace, ftrace, iolog, vscsi};
use crate::common::error::{Error, Result};
use crate::lab::lines::Lines;
use crate::lab::trace::event::Event;
use crate::lab::trace::input::Input;
use crate::lab::trace::number;
use crate::lab::trace::record::SECTOR_BYTES;
use crate::lab::trace::time_unit::Certainty;

/// Enough lines to get past the longest title.
const SAMPLE_LINES: usize = 2 * MAX_TITLE_LINES;

/// The columns of the narrowest formats.
const MIN_FIELDS: usize = 5;

const YEAR: Duration = Duration::from_secs(366 * 86_400);

/// `notes` gets one if another format would do as well.
pub fn detect(input: &Arc<Input>, notes: &mut Vec<String>) -> Result<Format> {
    let bytes = input.bytes(&ProgressBar::hidden())?;
    if blktrace::recognise(bytes.head()) {
        return Ok(Format::Blktrace);
    } else if vscsi::recognise(bytes.head()) {
        return Ok(Format::Vscsi);
    }
    let mut lines = Lines::new(bytes);
    let mut sample = Vec::new();
    while sample.len() < SAMPLE_LINES {
        let Some(line) = lines.next_line()? else { break };
        let Some(text) = content(line.text) else { continue };
        if let Some(format) = of_a_tool(text) {
            return Ok(format);
        }
        sample.push((line.number, text.to_owned()));
    }
    // The best fit need not be perfect: its reader will say what is wrong with the other lines.
    let splitter = &mut Splitter::default();
    let mut fits = Vec::from_iter(TABLES.map(|schema| Fit::new(schema, &sample, splitter)));
    let most = fits.iter().map(|fit| fit.records).max().unwrap_or(0);
    fits.retain(|fit| 2 * fit.records > most);
    fits.sort_by_key(|fit| (!fit.has_header, fit.doubts, Reverse(fit.records)));
    let Some((best, others)) = fits.split_first() else {
        return resembled(&sample, splitter).ok_or_else(|| unknown(&input.name, &sample, splitter));
    };
    let is_as_good = |other: &&Fit| {
        (other.has_header, other.doubts, other.records) == (best.has_header, best.doubts, best.records)
    };
    if let Some(other) = others.iter().find(is_as_good) {
        let (name, best, other) = (&input.name, best.format.name(), other.format.name());
        notes.push(format!(
            "{name}: it is read as {best}, but would do as {other} too; name the format with --format"
        ));
    }
    Ok(best.format)
}

/// The formats that show in any one of their lines.
fn of_a_tool(line: &str) -> Option<Format> {
    if iolog::version(line).is_some() {
        Some(Format::Iolog)
    } else if blkparse::recognise(line) {
        Some(Format::Blkparse)
    } else if xperf::recognise(line) {
        Some(Format::Xperf)
    } else if biosnoop::recognise(line) {
        Some(Format::Biosnoop)
    } else {
        ftrace::recognise(line)
    }
}

/// How well a table's format explains a sample.
struct Fit {
    format: Format,
    /// The lines that are likely records of it.
    records: usize,
    has_header: bool,
    /// In how many ways the trace that it makes of them is unlike a real one.
    doubts: usize,
}

impl Fit {
    fn new(schema: &'static Schema, sample: &[(u64, String)], splitter: &mut Splitter) -> Self {
        let (mut table, mut events) = (Table::new(schema, None), Vec::new());
        for (_, line) in sample {
            if let Ok(Some(event)) = table.parse(line)
                && (table.has_header() || is_likely(schema.format, &event, &splitter.cells(line)))
            {
                events.push(event);
            }
        }
        let (times, count) = (|| events.iter().map(|event| event.time), events.len());
        let span = times().max().unwrap_or_default() - times().min().unwrap_or_default();
        let volumes = events.iter().map(|event| event.volume).collect::<HashSet<_>>().len();
        let mostly =
            |is_odd: fn(&Event) -> bool| 2 * events.iter().filter(|event| is_odd(event)).count() > count;
        let doubts = [
            table.unit().1 == Certainty::Doubtful,
            schema.unix_times && times().any(|time| time < 20 * YEAR),
            span > YEAR,
            count > 2 && volumes == count,
            count > 2 && events.iter().all(|event| event.length == SECTOR_BYTES),
            mostly(|event| !(event.offset | event.length).is_multiple_of(SECTOR_BYTES)),
            mostly(|event| event.length > 64 << 20),
            table.dropped().unplayable as usize > count / 4,
        ];
        Self {
            format: schema.format,
            records: count,
            has_header: table.has_header(),
            doubts: doubts.into_iter().filter(|&doubt| doubt).count(),
        }
    }
}

/// The format of a sample that has no sound record, if its header or a word such as `Read` still shows it.
fn resembled(sample: &[(u64, String)], splitter: &mut Splitter) -> Option<Format> {
    let are_narrow = sample.iter().all(|(_, line)| splitter.cells(line).len() <= MIN_FIELDS);
    let resembles = |schema: &&'static Schema| {
        let mut table = Table::new(schema, None);
        let place = schema.position(Column::Operation);
        sample.iter().any(|(_, line)| {
            let cells = splitter.cells(line);
            if schema.needs_header {
                return !matches!(Header::read(schema, &cells), Ok(None));
            }
            let word =
                place.and_then(|place| cells.get(place)).filter(|cell| !cell.contains(char::is_numeric));
            let is_header = table.parse(line).is_ok() && table.has_header();
            is_header
                || (is_record(&cells)
                    && word.is_some_and(|word| schema.operations.read(word).flatten().is_some()))
        })
    };
    let formats = TABLES.into_iter().filter(resembles).map(|schema| schema.format);
    // MSR and SPC have the same words in the same column, and differ in their width.
    formats.min_by_key(|format| are_narrow && *format == Format::Msr)
}

/// Any five numbers parse as DiskSim, and many as CloudPhysics or Tencent, so these must also look the part.
fn is_likely(format: Format, event: &Event, cells: &[&str]) -> bool {
    let mut cells = cells.iter().filter(|cell| !cell.is_empty());
    match format {
        Format::CloudPhysics => {
            event.length.is_multiple_of(SECTOR_BYTES)
                && cells.next().is_some_and(|version| version.len() == 1)
        }
        Format::DiskSim => event.volume.minor < 1 << 16 && cells.count() <= MIN_FIELDS,
        Format::Tencent | Format::Alibaba => cells.count() <= MIN_FIELDS,
        Format::Systor => cells.count() <= MIN_FIELDS + 1,
        _ => true,
    }
}

/// The error for a sample that no format fits. One cause, such as a spreadsheet, may have spoilt every line.
fn unknown(name: &str, sample: &[(u64, String)], splitter: &mut Splitter) -> Error {
    let record = sample.iter().find(|(_, line)| is_record(&splitter.cells(line)));
    let Some((line_number, line)) = record.or(sample.first()) else {
        return Error::in_file(name, "the trace is empty");
    };
    let cause = splitter.cells(line).iter().find_map(|cell| number::spoilt(cell)).unwrap_or_else(|| {
        let formats: Vec<_> = Format::value_variants().iter().map(|format| format.name()).collect();
        format!(
            "{} is not a sound record of a known trace format; name the format with --format ({}) to \
             learn why, or its columns with --columns",
            number::quoted(line),
            formats.join(", ")
        )
    });
    Error::at_line(name, *line_number, cause)
}
