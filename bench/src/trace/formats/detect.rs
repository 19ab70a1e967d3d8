//! Tells a trace's format from its content. A file's name is no evidence.

use clap::ValueEnum;
use indicatif::ProgressBar;

use super::fields::Separator;
use super::schema::{self, Schema};
use super::table::{MAX_TITLE_LINES, Table};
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
        _ => Err(unknown(&files.name, &sample)),
    }
}

/// How many lines of `sample` are likely records of `schema`.
fn fit(schema: &'static Schema, sample: &[(u64, String)]) -> usize {
    let mut table = Table::new(schema, None);
    let parsed = sample.iter().filter_map(|(_, line)| Some((table.parse(line).ok()?, line)));
    parsed.filter(|(event, line)| event.is_some_and(|event| is_likely(schema.format, &event, line))).count()
}

/// Any five numbers parse as DiskSim, and many as CloudPhysics, so these two must also look the part.
fn is_likely(format: Format, event: &Event, line: &str) -> bool {
    match format {
        Format::CloudPhysics => event.length.is_multiple_of(SECTOR_BYTES),
        Format::DiskSim => {
            let cells = Separator::of(line).split(line);
            let short_flags =
                cells.iter().filter(|cell| !cell.is_empty()).nth(4).is_some_and(|flags| flags.len() <= 3);
            event.volume.minor < 1 << 16 && (short_flags || !line.contains([',', ';']))
        }
        _ => true,
    }
}

/// The error for a sample that no format fits. A spreadsheet may have spoilt every line of it.
fn unknown(name: &str, sample: &[(u64, String)]) -> Error {
    let Some((first_number, first)) = sample.first() else {
        return Error::in_file(name, "the trace is empty");
    };
    let formats: Vec<_> = Format::value_variants().iter().map(|format| format.name()).collect();
    let remedy = format!("--format names one of {}", formats.join(", "));
    for (line_number, line) in sample {
        if let Some(cause) = Separator::of(line).split(line).iter().find_map(|cell| number::spoilt(cell)) {
            return Error::at_line(name, *line_number, cause);
        }
    }
    let first = number::quoted(first);
    Error::at_line(
        name,
        *first_number,
        format_args!("found no records of a known trace format from {first} on; {remedy}"),
    )
}
