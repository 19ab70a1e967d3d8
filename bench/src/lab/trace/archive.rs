//! Tar archives, in which the public sets of traces come.
//!
//! Their files are read side by side, and more than once. Those of a plain archive are read where they lie.
//! Those of a compressed one are copied to one temporary file, and compressed again one by one. No name in an
//! archive is ever used as a path.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::sync::Arc;

use super::input::{Input, no_spool};
use crate::common::error::{Error, Result};
use crate::common::progress;
use crate::common::table::printable;
use crate::lab::bytes;

pub const MAX_FILES: usize = 4096;
const MAX_NESTING: usize = 3;

/// The files in `input`, by name, if it is an archive.
pub fn unpack(input: &Arc<Input>) -> Result<Option<Vec<Arc<Input>>>> {
    let mut files = Vec::new();
    if !add_files(input, 0, &mut files)? {
        return Ok(None);
    }
    files.sort_by(|one, other| one.name.cmp(&other.name));
    Ok(Some(files))
}

/// Says whether `input` is an archive.
fn add_files(input: &Arc<Input>, depth: usize, files: &mut Vec<Arc<Input>>) -> Result<bool> {
    // Whatever is wrong with a file in an archive is said when it is taken for a trace.
    match input.bytes(&indicatif::ProgressBar::hidden()) {
        Ok(bytes) if bytes.is_tar() => {}
        Err(error) if depth == 0 => return Err(error),
        _ => return Ok(false),
    }
    if depth == MAX_NESTING {
        return Err(Error::in_file(
            &input.name,
            format_args!("archives are nested past the limit of {MAX_NESTING}"),
        ));
    }
    for member in members(input, MAX_FILES - files.len())? {
        if !add_files(&member, depth + 1, files)? {
            files.push(member);
        }
        if files.len() > MAX_FILES {
            return Err(too_many_files(input));
        }
    }
    Ok(true)
}

fn too_many_files(input: &Input) -> Error {
    Error::in_file(&input.name, format_args!("it has more files than the limit of {MAX_FILES}"))
}

fn members(input: &Arc<Input>, most: usize) -> Result<Vec<Arc<Input>>> {
    let failed = |error: io::Error| bytes::unreadable(&input.name, &error);
    let bytes = input.bytes(&progress::bar_or_counter("unpacking", input.length()))?;
    let is_in_place = !bytes.was_compressed();
    let (mut archive, mut spool, mut members) = (tar::Archive::new(bytes), None, Vec::new());
    for entry in archive.entries().map_err(failed)? {
        let mut entry = entry.map_err(failed)?;
        let kind = entry.header().entry_type();
        if !(kind.is_file() || kind.is_gnu_sparse()) || entry.size() == 0 {
            continue;
        } else if members.len() == most {
            return Err(too_many_files(input));
        }
        let path = printable(&String::from_utf8_lossy(&entry.path_bytes()));
        let (name, size) = (format!("{}/{}", input.name, path.trim_start_matches("./")), entry.size());
        let (member, copied) = if is_in_place && kind.is_file() {
            let copied = io::copy(&mut entry, &mut io::sink()).map_err(failed)?;
            (input.part(name, entry.raw_file_position(), size), copied)
        } else {
            let file = match &spool {
                Some(file) => file,
                None => {
                    spool.insert(Arc::new(tempfile::tempfile().map_err(|error| failed(no_spool(error)))?))
                }
            };
            copy(&mut entry, name, file).map_err(failed)?
        };
        if copied < size {
            return Err(Error::in_file(&member.name, "the archive is cut short in this file; copy it again"));
        }
        members.push(member);
    }
    // A compressed stream's checksum comes after the archive's end.
    io::copy(&mut archive.into_inner(), &mut io::sink()).map_err(failed)?;
    Ok(members)
}

/// Adds `source` to the end of `spool`, and gives how many bytes it had.
fn copy(source: &mut impl Read, name: String, spool: &Arc<File>) -> io::Result<(Arc<Input>, u64)> {
    let (mut file, mut head) = (&**spool, Vec::new());
    let start = file.stream_position()?;
    source.take(8).read_to_end(&mut head)?;
    let mut source = head.as_slice().chain(source);
    let copied = if bytes::Compression::of(&head).is_some() {
        io::copy(&mut source, &mut file)?
    } else {
        let mut encoder = zstd::Encoder::new(file, 1)?;
        let copied = io::copy(&mut source, &mut encoder)?;
        encoder.finish().map_err(no_spool)?;
        copied
    };
    Ok((Input::within(name, spool, start, file.stream_position()? - start), copied))
}
