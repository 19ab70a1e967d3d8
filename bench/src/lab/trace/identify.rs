//! Deciding which of the given files are traces, of which format, and which of them are parts of one.

use indicatif::ProgressBar;

use super::files::Files;
use super::formats::{self, Format, Hints};
use super::stream::Trace;
use crate::common::error::{Error, Result};

/// A note names this many of the files that it is about.
const NAMED_FILES: usize = 5;

pub fn identify(files: Files, hints: &Hints, notes: &mut Vec<String>) -> Result<Vec<Trace>> {
    let named = hints.format.or(hints.columns.as_ref().map(|_| Format::Table));
    if files.is_archive {
        return sort_out(files, named, hints, notes);
    }
    let format = match (named, &files.inputs[..]) {
        (Some(format), _) => format,
        (None, [input]) => formats::detect(input, notes)?,
        (None, _) => Format::Blktrace,
    };
    Ok(vec![Trace::new(files, format, hints)])
}

/// An archive's files of one format are parts of one trace, unless the format has a file for each volume.
fn sort_out(
    archive: Files,
    named: Option<Format>,
    hints: &Hints,
    notes: &mut Vec<String>,
) -> Result<Vec<Trace>> {
    let (mut traces, mut others) = (Vec::<Trace>::new(), Vec::new());
    for input in archive.inputs {
        let found = match named {
            None => formats::detect(&input, notes),
            Some(format) => input.bytes(&ProgressBar::hidden()).and_then(|bytes| {
                match format.reader(bytes, hints).read()? {
                    Some(_) => Ok(format),
                    None => Err(Error::in_file(&input.name, "it has no records")),
                }
            }),
        };
        let format = match found {
            Ok(format) => format,
            Err(error) => {
                others.push((input, error));
                continue;
            }
        };
        if let Some(trace) =
            traces.iter_mut().find(|trace| trace.format == format && format.names_volumes(hints))
        {
            trace.files.name.clone_from(&archive.name);
            trace.files.inputs.push(input);
        } else {
            let files = Files { name: input.name.clone(), inputs: vec![input], is_archive: true };
            traces.push(Trace::new(files, format, hints));
        }
    }
    others.sort_by_key(|(input, _)| std::cmp::Reverse(input.length()));
    let largest_trace = traces.iter().flat_map(|trace| &trace.files.inputs).map(|input| input.length()).max();
    let names: Vec<_> =
        others.iter().take(NAMED_FILES).map(|(input, _)| &input.name[archive.name.len() + 1..]).collect();
    let (names, count) = (names.join(", "), others.len());
    match (others.into_iter().next(), largest_trace) {
        (None, None) => return Err(Error::in_file(&archive.name, "the archive is empty")),
        // A file of such a size is no README, and leaving it out would be playing another trace.
        (Some((input, error)), largest)
            if largest.is_none_or(|largest| input.length() > largest.max(1 << 20) / 2) =>
        {
            return Err(error);
        }
        (Some(_), _) => {
            let more = if count > NAMED_FILES {
                format!(" and {} more", count - NAMED_FILES)
            } else {
                String::new()
            };
            notes.push(format!("{}: these are no traces, and are left out: {names}{more}", archive.name));
        }
        (None, _) => {}
    }
    Ok(traces)
}
