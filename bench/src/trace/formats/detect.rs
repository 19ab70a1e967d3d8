//! Tells a trace's format from its content. A file's name is no evidence.

use clap::ValueEnum;
use indicatif::ProgressBar;

use super::fields::{MIN_FIELDS, Separator};
use super::schema::{self, Column, Schema};
use super::table::{MAX_TITLE_LINES, Table, is_record};
use super::{Event, Format, Syntax, blkparse, blktrace, content, iolog};
use crate::error::{Error, Result};
use crate::text::Lines;
use crate::trace::input::Files;
use crate::trace::number;
use crate::trace::record::SECTOR_BYTES;

/// Enough lines to get past the longest title.
const SAMPLE_LINES: usize = 2 * MAX_TITLE_LINES;

/// Of two that fit equally well, the first is the one that is harder to fit by chance.
const TABLES: [&Schema; 4] = [&schema::MSR, &schema::SPC, &schema::CLOUDPHYSICS, &schema::DISKSIM];

pub fn detect(files: &Files) -> Result<Format> {
    let [input] = &files.inputs[..] else { return Ok(Format::Blktrace) };
    let bytes = input.bytes(&ProgressBar::hidden())?;
    if blktrace::recognise(bytes.head()) {
        return Ok(Format::Blktrace);
    }
    let mut lines = Lines::new(bytes);
    let mut sample = Vec::new();
    while sample.len() < SAMPLE_LINES {
        let Some(line) = lines.next_line()? else { break };
        let Some(text) = content(line.text) else { continue };
        if iolog::version(text).is_some() {
            return Ok(Format::Iolog);
        } else if blkparse::recognise(text) {
            return Ok(Format::Blkparse);
        }
        sample.push((line.number, text.to_owned()));
    }
    // The best fit need not be perfect: its reader will say what is wrong with the other lines.
    let fits = TABLES.iter().rev().map(|schema| (fit(schema, &sample), schema.format));
    match fits.max_by_key(|(records, _)| *records) {
        Some((1.., format)) => Ok(format),
        _ => resembled(&sample).ok_or_else(|| unknown(&files.name, &sample)),
    }
}

/// The format of a sample that has no sound record, if its header or a word such as `Read` still shows it.
fn resembled(sample: &[(u64, String)]) -> Option<Format> {
    let resembles = |schema: &&'static Schema| {
        let mut table = Table::new(schema, None);
        let place = schema.columns.iter().position(|(column, _)| *column == Column::Operation);
        sample.iter().any(|(_, line)| {
            let cells = Separator::of(line).split(line);
            let word =
                place.and_then(|place| cells.get(place)).filter(|cell| !cell.contains(char::is_numeric));
            let is_header = table.parse(line).is_ok() && table.has_header();
            is_header || (is_record(&cells) && word.is_some_and(|word| (schema.operation)(word).is_some()))
        })
    };
    let mut formats = TABLES.into_iter().filter(resembles).map(|schema| schema.format);
    // MSR and SPC have the same words in the same column, and differ in their width.
    let is_narrow = |(_, line): &(u64, String)| Separator::of(line).split(line).len() <= MIN_FIELDS;
    if sample.iter().all(is_narrow) { formats.next_back() } else { formats.next() }
}

/// How many lines of `sample` are likely records of `schema`.
fn fit(schema: &'static Schema, sample: &[(u64, String)]) -> usize {
    let mut table = Table::new(schema, None);
    let records = sample.iter().filter(|(_, line)| match table.parse(line) {
        Ok(Some(event)) => table.has_header() || is_likely(schema.format, &event, line),
        // An empty request is a record too.
        Ok(None) => is_record(&Separator::of(line).split(line)),
        Err(_) => false,
    });
    records.count()
}

/// Any five numbers parse as DiskSim, and many as CloudPhysics, so these two must also look the part.
fn is_likely(format: Format, event: &Event, line: &str) -> bool {
    let cells = Separator::of(line).split(line);
    let mut cells = cells.iter().filter(|cell| !cell.is_empty());
    match format {
        Format::CloudPhysics => {
            event.length.is_multiple_of(SECTOR_BYTES)
                && cells.next().is_some_and(|version| version.len() == 1)
        }
        Format::DiskSim => event.volume.minor < 1 << 16 && cells.count() <= MIN_FIELDS,
        _ => true,
    }
}

/// The error for a sample that no format fits. One cause, such as a spreadsheet, may have spoilt every line.
fn unknown(name: &str, sample: &[(u64, String)]) -> Error {
    let record = sample.iter().find(|(_, line)| is_record(&Separator::of(line).split(line)));
    let Some((line_number, line)) = record.or(sample.first()) else {
        return Error::in_file(name, "the trace is empty");
    };
    let cause = Separator::of(line).split(line).iter().find_map(|cell| number::spoilt(cell)).unwrap_or_else(|| {
        let formats: Vec<_> = Format::value_variants().iter().map(|format| format.name()).collect();
        format!(
            "{} is not a sound record of a known trace format; name the format with --format ({}) to learn why",
            number::quoted(line),
            formats.join(", ")
        )
    });
    Error::at_line(name, *line_number, cause)
}
