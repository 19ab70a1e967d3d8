//! `spindown lost`: what cannot be read, as ranges, as files or as a map for ddrescue.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::PathBuf;

use serde::Serialize;
use spindown::policies::units::format_bytes;
use spindown_server::Action;
use spindown_server::report::ByteRange;

use crate::admin::array::ArrayArgs;
use crate::admin::files::Tree;
use crate::admin::losses::Losses;
use crate::admin::plain;
use crate::common::error::{Error, Result};
use crate::common::output::Output;
use crate::common::table;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    array: ArrayArgs,

    /// Name the files that have lost something, by searching this folder of the mounted volume
    #[arg(long, value_name = "MOUNTPOINT")]
    files: Option<PathBuf>,

    /// Write a map of the volume for GNU ddrescue to this new file
    #[arg(long, value_name = "FILE")]
    mapfile: Option<PathBuf>,

    /// List or map only this plain disk, as in disk1
    #[arg(long, value_name = "EXPORT", conflicts_with = "files")]
    disk: Option<String>,
}

#[derive(Serialize)]
struct Entry {
    /// The plain disk that the range is in.
    #[serde(skip_serializing_if = "Option::is_none")]
    export: Option<String>,
    #[serde(flatten)]
    range: ByteRange,
    #[serde(skip_serializing_if = "Option::is_none")]
    path: Option<String>,
}

#[derive(Serialize)]
struct Document {
    lost_bytes: u64,
    exact: bool,
    lost: Vec<Entry>,
    #[serde(skip_serializing_if = "Option::is_none")]
    listed_up_to: Option<u64>,
    out_of_date: Vec<Entry>,
}

impl From<ByteRange> for Entry {
    fn from(range: ByteRange) -> Self {
        Self { export: None, range, path: None }
    }
}

/// `ranges`, cut where files begin and end, in order.
fn name_files(tree: &Tree, ranges: &[ByteRange]) -> Result<Vec<Entry>> {
    let mut named = Vec::new();
    let end = |range: &ByteRange| range.offset + range.length;
    tree.visit(|path, extents| {
        for extent in extents {
            let near = &ranges[ranges.partition_point(|range| end(range) <= extent.start)..];
            for range in near.iter().take_while(|range| range.offset < extent.end) {
                let range = (range.offset.max(extent.start)..end(range).min(extent.end)).into();
                named.push(Entry { export: None, range, path: Some(path.display().to_string()) });
            }
        }
    })?;
    named.sort_by_key(|entry| entry.range.offset);
    let (mut named, mut entries) = (named.into_iter().peekable(), Vec::new());
    for range in ranges {
        let mut at = range.offset;
        let unnamed = |from: u64, to: u64| (from < to).then(|| Entry::from(ByteRange::from(from..to)));
        while let Some(entry) = named.next_if(|entry| entry.range.offset < end(range)) {
            entries.extend(unnamed(at, entry.range.offset));
            at = at.max(end(&entry.range));
            entries.push(entry);
        }
        entries.extend(unnamed(at, end(range)));
    }
    Ok(entries)
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    let (all, status) = (args.array.losses()?, args.array.perform(&Action::Status)?.status);
    let tree = args.files.as_ref().map(|root| Tree::new(root, &status)).transpose()?;
    let picked = match &tree {
        Some(tree) => tree.disk.clone(),
        None if args.disk.is_some() || args.mapfile.is_some() => plain::pick(&status, args.disk.as_deref())?,
        None => None,
    };
    let of_picked = picked.as_ref().map(|disk| all.within(&disk.volume));
    let losses = of_picked.as_ref().unwrap_or(&all);
    let (mut lost, mut out_of_date) = (Vec::new(), Vec::new());
    let mut list = |export: Option<&String>, losses: &Losses| {
        let unnamed = |ranges: &[ByteRange]| Vec::from_iter(ranges.iter().copied().map(Entry::from));
        let entries =
            tree.as_ref().map_or_else(|| Ok(unnamed(&losses.ranges)), |it| name_files(it, &losses.ranges))?;
        let on_disk = |entry| Entry { export: export.cloned(), ..entry };
        lost.extend(entries.into_iter().map(on_disk));
        out_of_date.extend(unnamed(&losses.out_of_date).into_iter().map(on_disk));
        Ok::<_, Error>(())
    };
    if picked.is_some() || status.plain_disks().next().is_none() {
        list(picked.as_ref().map(|disk| &disk.export), losses)?;
    } else {
        status
            .plain_disks()
            .try_for_each(|it| list(Some(&it.status.export), &all.within(&it.status.volume)))?;
    }
    if let Some(path) = &args.mapfile {
        let write = || {
            let mut out = BufWriter::new(File::create_new(path)?);
            losses.write_map(&mut out)?;
            out.flush()
        };
        write().map_err(|error| Error::in_file(path.display(), format_args!("cannot write it: {error}")))?;
    }
    let document = Document {
        lost_bytes: losses.bytes,
        exact: losses.is_exact,
        lost,
        listed_up_to: losses.cut_at,
        out_of_date,
    };
    output.result(&document, || text(&document, args.files.is_some()))
}

fn text(document: &Document, has_files: bool) -> String {
    let mut text = "Nothing is known to be lost.".to_owned();
    if document.lost_bytes > 0 {
        let mut rows = vec![table::row(&["offset", "length", if has_files { "file" } else { "" }])];
        for Entry { export, range, path } in &document.lost {
            let path = path.as_deref().unwrap_or(if has_files { "(metadata, or free space)" } else { "" });
            let offset =
                export.as_ref().map_or(range.offset.to_string(), |it| format!("{} of {it}", range.offset));
            rows.push(table::row(&[&offset, &range.length.to_string(), path]));
        }
        text =
            format!("{}\nLost: {}.", table::render(&rows, 3).trim_end(), format_bytes(document.lost_bytes));
    }
    text.extend(
        document.listed_up_to.map(|offset| format!(" The list is too long, and ends at offset {offset}.")),
    );
    if !document.exact {
        text += " Some of that may be readable, until a salvage job has gone through it.";
    }
    for Entry { export, range, .. } in &document.out_of_date {
        let disk = export.as_ref().map_or(String::new(), |export| format!("{export}: "));
        text += &format!("\n{disk}{}.", range.doubt_in_words());
    }
    text
}
