//! `spindown inspect`: a trace's format and statistics.

use std::time::Duration;

use serde::Serialize;
use spindown::policies::units::format_bytes;

use crate::common::error::Result;
use crate::common::output::{Output, human_duration};
use crate::common::table::{percent, printable};
use crate::lab::trace::TraceArgs;
use crate::lab::trace::profile::Profile;
use crate::lab::trace::summary::{Counts, Part, Summary, Volume};

/// The text lists this many volumes. The JSON has them all.
const LISTED_VOLUMES: usize = 32;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    traces: TraceArgs,
}

#[derive(Serialize)]
struct Document<'a> {
    format: &'a str,
    #[serde(flatten)]
    counts: Counts,
    seconds: f64,
    volumes: usize,
    #[serde(flatten)]
    profile: &'a Profile,
    traces: &'a [Part],
    per_volume: &'a [Volume],
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    let set = args.traces.open()?;
    let (summary, profile) = (set.summary(), Profile::measure(&set)?);
    let document = Document {
        format: summary.format,
        counts: summary.counts,
        seconds: summary.duration.as_secs_f64(),
        volumes: summary.volumes.len(),
        profile: &profile,
        traces: &summary.traces,
        per_volume: &summary.volumes,
    };
    output.result(&document, || format!("{}\n{}", overview(summary, &profile), volume_table(summary)))
}

fn overview(summary: &Summary, profile: &Profile) -> String {
    let Summary { counts, duration, .. } = summary;
    let seconds = duration.as_secs_f64();
    let share = |count: u64| format!("{count} ({})", percent(count as f64 / counts.requests as f64));
    let span = |seconds: f64| human_duration(Duration::from_secs_f64(seconds));
    let mut rows = Vec::new();
    for Part { name, format, time_unit, files, start_seconds, .. } in &summary.traces {
        let files = if *files > 1 { format!(", {files} files") } else { String::new() };
        let start = if *start_seconds > 0.0 {
            format!(", starts after {}", span(*start_seconds))
        } else {
            String::new()
        };
        rows.push(("trace", format!("{name} (times in {time_unit}{files}{start})")));
        rows.push(("format", (*format).to_owned()));
    }
    let rate = if seconds > 0.0 {
        format!(", {:.2} a second", counts.requests as f64 / seconds)
    } else {
        String::new()
    };
    let (mean, largest) =
        (format_bytes(counts.bytes / counts.requests), format_bytes(counts.largest_request_bytes));
    let about = if profile.touched_is_estimate { "about " } else { "" };
    rows.extend([
        ("duration", format!("{seconds:.3} s ({})", human_duration(*duration))),
        ("requests", format!("{}{rate}", counts.requests)),
        ("reads", format!("{}, {}", share(counts.reads), format_bytes(counts.read_bytes))),
        ("writes", format!("{}, {}", share(counts.writes), format_bytes(counts.write_bytes))),
        ("others", format!("{} flushes, {} discards", counts.flushes, counts.discards)),
        (
            "bytes",
            format!("{}; a request has {mean} on average, {largest} at most", format_bytes(counts.bytes)),
        ),
        ("touched", format!("{about}{} of distinct sectors", format_bytes(profile.touched_bytes))),
        ("unaligned", format!("{} start or end inside a 4 KiB block", share(profile.unaligned_requests))),
        ("pauses", format!("the longest is {}", span(profile.longest_pause_seconds))),
    ]);
    rows.extend(profile.pauses.iter().filter(|pauses| pauses.count > 0).map(|pauses| {
        let (least, share) = (pauses.at_least_seconds, percent(pauses.seconds / seconds));
        ("", format!("{} of {least} s or more, {share} of the time", pauses.count))
    }));
    rows.push(("volumes", summary.volumes.len().to_string()));
    rows.iter().map(|(label, value)| format!("{label:<11}{value}\n")).collect()
}

fn volume_table(summary: &Summary) -> String {
    let row = |[index, reads, writes, bytes, end, name]: [&str; 6]| {
        format!("{index:>6} {reads:>11} {writes:>11} {bytes:>11} {end:>11}  {name}\n")
    };
    let mut table = row(["volume", "reads", "writes", "bytes", "reaches", "name"]);
    for (index, Volume { name, trace, end_byte, counts }) in
        summary.volumes.iter().enumerate().take(LISTED_VOLUMES)
    {
        let mut name = printable(name);
        if summary.traces.len() > 1 {
            name = format!("{name} in {}", summary.traces[*trace].name);
        }
        let [index, reads, writes] =
            [index as u64, counts.reads, counts.writes].map(|count| count.to_string());
        table +=
            &row([&index, &reads, &writes, &format_bytes(counts.bytes), &format_bytes(*end_byte), &name]);
    }
    if summary.volumes.len() > LISTED_VOLUMES {
        table += &format!(
            "and {} more, which --output-format=json lists\n",
            summary.volumes.len() - LISTED_VOLUMES
        );
    }
    table
}
