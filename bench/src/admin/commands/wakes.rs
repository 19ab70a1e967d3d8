//! `spindown wakes`: each wake, and the request or the file behind it.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Serialize;
use spindown::policies::units::parse_duration;
use spindown_server::Action;
use spindown_server::usage::Wake;

use crate::admin::array::ArrayArgs;
use crate::admin::calendar;
use crate::admin::files::Tree;
use crate::common::error::Result;
use crate::common::output::{Output, human_duration};
use crate::common::table;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    array: ArrayArgs,

    /// How far back to look
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = parse_duration)]
    since: Duration,

    /// Name the file that now lies where each request was, by searching this folder of the mounted volume. May be repeated, for plain disks
    #[arg(long, value_name = "MOUNTPOINT")]
    files: Vec<PathBuf>,
}

#[derive(Serialize)]
struct Entry {
    #[serde(flatten)]
    wake: Wake,
    #[serde(skip_serializing_if = "Option::is_none")]
    file: Option<String>,
}

#[derive(Serialize)]
struct Document {
    wakes: Vec<Entry>,
}

fn name_files(args: &Args, root: &Path, entries: &mut [Entry]) -> Result<()> {
    let tree = Tree::new(root, &args.array.perform(&Action::Status)?.status)?;
    let request =
        |(position, entry): (usize, &Entry)| Some((entry.wake.offset?, entry.wake.length?, position));
    let is_on_it =
        |(_, entry): &(usize, &Entry)| entry.wake.export.as_ref() == tree.disk.as_ref().map(|it| &it.export);
    let mut requests = Vec::from_iter(entries.iter().enumerate().filter(is_on_it).filter_map(request));
    requests.sort_unstable();
    let longest = requests.iter().map(|request| request.1).max().unwrap_or(0);
    tree.visit(|path, extents| {
        for extent in extents {
            let near =
                &requests[requests.partition_point(|it| it.0.saturating_add(longest) <= extent.start)..];
            for &(offset, len, position) in near.iter().take_while(|it| it.0 < extent.end) {
                // The file in which the request starts is the likeliest, since the rest may be read-ahead.
                if extent.contains(&offset)
                    || entries[position].file.is_none() && offset.saturating_add(len) > extent.start
                {
                    entries[position].file = Some(path.display().to_string());
                }
            }
        }
    })
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    let mut wakes = Vec::from_iter(
        args.array.usage(args.since)?.wakes.into_iter().map(|wake| Entry { wake, file: None }),
    );
    for root in &args.files {
        name_files(args, root, &mut wakes)?;
    }
    let document = Document { wakes };
    output.result(&document, || text(&document.wakes, args))
}

fn text(entries: &[Entry], args: &Args) -> String {
    if entries.is_empty() {
        return format!("No wake is recorded in the last {}.", human_duration(args.since));
    }
    let mut rows = vec![table::row(&["time", "disk", "from", "cause", "client", "request"])];
    for Entry { wake, file } in entries {
        let export = wake.export.as_ref().map_or(String::new(), |export| format!(" of {export}"));
        let range = wake.offset.zip(wake.length).map(|(offset, len)| format!("{offset}:{len}{export}"));
        let request = match (file, range) {
            (Some(file), _) => file.clone(),
            (None, Some(range)) if !args.files.is_empty() && wake.export.is_none() => {
                format!("{range}, which is metadata or no file now")
            }
            (None, range) => range.unwrap_or_default(),
        };
        let client = wake.client.as_deref().unwrap_or_default();
        rows.push(table::row(&[
            &calendar::local(wake.time),
            &wake.disk,
            &wake.from,
            &wake.cause,
            client,
            &request,
        ]));
    }
    table::render(&rows, 6)
}
