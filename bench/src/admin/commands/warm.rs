//! `spindown warm`, `pin` and `unpin`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::Serialize;
use spindown::policies::units::format_bytes;
use spindown_server::{Action, Caching};

use crate::admin::array::ArrayArgs;
use crate::admin::files::Tree;
use crate::admin::plain;
use crate::admin::ranges::push_joined;
use crate::common::error::{Error, Result};
use crate::common::output::Output;
use crate::common::range::parse_range;

/// The most that the control socket takes in one action.
const AT_ONCE: usize = 1000;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    array: ArrayArgs,

    /// Files or folders on the mounted volume
    #[arg(value_name = "PATH", required_unless_present = "range")]
    paths: Vec<PathBuf>,

    /// Bytes of the volume, as in 1GiB:4GiB. May be repeated
    #[arg(long, value_name = "OFFSET:LENGTH", value_parser = parse_range)]
    range: Vec<(u64, u64)>,

    /// The plain disk that the ranges are in, as in disk1
    #[arg(long, value_name = "EXPORT", requires = "range")]
    disk: Option<String>,
}

#[derive(Serialize)]
struct Document {
    files: u64,
    bytes: u64,
    /// Afterwards, in all.
    pinned_bytes: u64,
}

pub fn run(args: &Args, what: Caching, output: &Output) -> Result<()> {
    let (status, mut files) = (args.array.perform(&Action::Status)?.status, 0);
    // By the export name of their plain disk.
    let mut ranges = BTreeMap::<Option<String>, Vec<(u64, u64)>>::new();
    if !args.range.is_empty() {
        ranges
            .insert(plain::pick(&status, args.disk.as_deref())?.map(|disk| disk.export), args.range.clone());
    }
    for tree in args.paths.iter().map(|path| Tree::new(path, &status)).collect::<Result<Vec<_>>>()? {
        let mut of_files = Vec::new();
        tree.visit(|path, extents| {
            files += u64::from(path.is_file());
            for extent in extents {
                push_joined(&mut of_files, extent.clone());
            }
        })?;
        let known = ranges.entry(tree.disk.map(|disk| disk.export)).or_default();
        known.extend(of_files.iter().map(|range| (range.start, range.end - range.start)));
    }
    let bytes = ranges.values().flatten().fold(0u64, |bytes, range| bytes.saturating_add(range.1));
    let most =
        status.activity.map(|it| it.flash_cache_bytes / 2).filter(|&most| most > 0 && what != Caching::Unpin);
    if let Some(most) = most.filter(|&most| bytes > most) {
        let [bytes, most] = [bytes, most].map(format_bytes);
        return Err(Error::failed(format_args!(
            "{bytes} is more than half of the flash cache, which is {most}; nothing was copied"
        )));
    }
    let mut pinned_bytes = 0;
    for (disk, ranges) in &ranges {
        for some in ranges.chunks(AT_ONCE).chain(ranges.is_empty().then_some(&[][..])) {
            let action = match disk {
                Some(export) => Action::CacheOnDisk(export.clone(), what, some.to_vec()),
                None => Action::Cache(what, some.to_vec()),
            };
            pinned_bytes = args.array.perform(&action)?.status.activity.map_or(0, |it| it.pinned_bytes);
        }
    }
    output.result(&Document { files, bytes, pinned_bytes }, || {
        let (done, pinned) = (
            if what == Caching::Unpin { "may leave the flash" } else { "is on flash" },
            format_bytes(pinned_bytes),
        );
        let place = if args.paths.is_empty() { String::new() } else { format!(" in {files} files") };
        format!("{}{place} {done}. {pinned} is pinned in all.", format_bytes(bytes))
    })
}
