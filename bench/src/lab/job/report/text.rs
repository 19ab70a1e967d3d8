//! The report in the layout of fio's normal output.

use super::{Entry, HEADINGS, Report, Total, UNITS, VERSION, date, milliseconds};
use crate::common::table::printable;
use crate::lab::job::control::Steadiness;
use crate::lab::job::parse::options::Reporting;
use crate::lab::job::parse::value::{MICROSECOND, Nanos};
use crate::lab::job::plan::Definition;
use crate::lab::job::stats::{Latencies, Samples, Traffic};
use crate::lab::job::workload::Sizes;

const UNIT_NAMES: [&str; 3] = ["nsec", "usec", "msec"];

impl Report<'_> {
    pub fn text(&self) -> String {
        let first_clones = self.plan.jobs.iter().filter(|job| job.clone == 0);
        let mut lines: Vec<_> = first_clones.map(|job| introduction(&job.definition)).collect();
        lines.push(VERSION.to_owned());
        for entry in &self.entries {
            self.describe(entry, &mut lines);
        }
        for (group, totals) in self.totals.iter().enumerate() {
            lines.extend([String::new(), format!("Run status group {group} (all jobs):")]);
            lines.extend(HEADINGS.iter().zip(totals).filter_map(|(heading, total)| summary(heading, total)));
        }
        // Names come from the user's file, and must not be able to drive a terminal.
        lines.iter().map(|line| printable(line) + "\n").collect()
    }

    fn describe(&self, entry: &Entry, lines: &mut Vec<String>) {
        let Entry { job, jobs, stats } = entry;
        let (errno, process, date) = (entry.errno(), std::process::id(), date(self.time.as_secs()));
        lines.push(String::new());
        lines.push(format!(
            "{}: (groupid={}, jobs={jobs}): err={errno:2}: pid={process}: {date}",
            job.name, job.group
        ));
        lines.extend(job.options.description.iter().map(|text| format!("  Description  : [{text}]")));
        for (heading, traffic) in entry.headings().filter(|(_, traffic)| traffic.requests() > 0) {
            direction(
                HEADINGS[heading],
                &traffic,
                &self.totals[job.group][heading],
                &job.options.reporting,
                lines,
            );
        }
        for (unit, shares) in UNIT_NAMES.iter().zip(entry.latency_shares()) {
            let shares = shares.iter().filter(|(_, share)| *share > 0.0);
            let shares: Vec<_> =
                shares.map(|(bound, share)| format!("{bound}={:.2}%", share.max(0.01))).collect();
            lines.extend(shares.chunks(5).map(|row| format!("  lat ({unit})   : {}", row.join(", "))));
        }
        if stats.flushes.moments.count > 0 {
            lines.push("  fsync/fdatasync/sync_file_range:".to_owned());
            lines.push(moments("sync", &stats.flushes));
            percentiles("sync", &stats.flushes, &job.options.reporting.percentiles, lines);
        }
        let usage = &self.usage;
        lines.push(format!(
            "  cpu          : usr={:.2}%, sys={:.2}%, ctx={}, majf={}, minf={}",
            usage.user_percent,
            usage.system_percent,
            usage.context_switches,
            usage.major_faults,
            usage.minor_faults
        ));
        let depths: Vec<_> =
            entry.depth_shares().map(|(depth, share)| format!("{depth}={share:.1}%")).collect();
        lines.push(format!("  IO depths    : {}", depths.join(", ")));
        let ([reads, writes, trims], flushes) =
            (stats.traffic.each_ref().map(Traffic::requests), stats.flushes.moments.count);
        lines.push(format!(
            "     issued rwts: total={reads},{writes},{trims},{flushes} short=0,0,0,0 dropped=0,0,0,0"
        ));
        if let Some(failure) = &stats.failure {
            lines.push(format!(
                "     errors    : total={}, first_error={errno}/<{}>",
                stats.errors, failure.message
            ));
        }
        if let Some(depth) = stats.found_depth {
            let target = &job.options.control.target;
            lines.push(format!(
                "     latency   : target={}, window={}, percentile={:.2}%, depth={depth}",
                target.latency,
                target.window / MICROSECOND,
                target.percentile
            ));
        }
        lines.extend(stats.steadiness.as_ref().map(steady_state));
    }
}

fn steady_state(steadiness: &Steadiness) -> String {
    let (criterion, bandwidth) = (steadiness.criterion, Steadiness::mean(&steadiness.bytes_per_second));
    format!(
        "  steadystate  : attained={}, bw={}/s ({}/s), iops={:.0}, {} {}={:.3}{}",
        if steadiness.attained { "yes" } else { "no" },
        binary(bandwidth),
        decimal(bandwidth),
        Steadiness::mean(&steadiness.iops),
        if criterion.of_bytes { "bw" } else { "iops" },
        if criterion.of_slope { "slope" } else { "mean dev" },
        steadiness.value,
        criterion.unit()
    )
}

fn introduction(job: &Definition) -> String {
    let requests = &job.options.requests;
    let work = match &requests.iolog {
        Some(iolog) => format!("read_iolog={}", iolog.value),
        None => {
            let range =
                |sizes: &Sizes| format!("{}-{}", binary(sizes.least() as f64), binary(sizes.most() as f64));
            let [read, write, trim] = requests.sizes.each_ref().map(range);
            format!("rw={}, bs=(R) {read}, (W) {write}, (T) {trim}", requests.mode.name())
        }
    };
    format!("{}: (g={}): {work}, ioengine=spindown, iodepth={}", job.name, job.group, requests.depth)
}

fn direction(
    heading: &str,
    traffic: &Traffic,
    total: &Total,
    reporting: &Reporting,
    lines: &mut Vec<String>,
) {
    let bandwidth = traffic.per_second(traffic.bytes);
    lines.push(format!(
        "  {heading}: IOPS={}, BW={}/s ({}/s)({}/{}msec)",
        scaled(traffic.per_second(traffic.requests()), 1000.0, &["", "k", "M", "G"]),
        binary(bandwidth),
        decimal(bandwidth),
        binary(traffic.bytes as f64),
        milliseconds(traffic.runtime)
    ));
    lines.extend(["clat", "lat"].map(|label| moments(label, &traffic.latencies)));
    for (label, wanted) in [("clat", reporting.clat_percentiles), ("lat", reporting.lat_percentiles)] {
        if wanted {
            percentiles(label, &traffic.latencies, &reporting.percentiles, lines);
        }
    }
    let row = |Samples { count, min, max, mean, deviation }, share: &str| {
        format!("min={min:5}, max={max:5}, {share}avg={mean:.2}, stdev={deviation:.2}, samples={count}")
    };
    if traffic.iops.count > 0 {
        let share = format!("per={:.2}%, ", total.share(traffic));
        lines.push(format!("   bw (  KiB/s): {}", row(traffic.kib_per_second, &share)));
        lines.push(format!("   iops        : {}", row(traffic.iops, "")));
    }
}

/// The largest unit in which the range from `least` to `most` keeps its digits.
fn unit_for(least: Nanos, most: Nanos) -> (Nanos, &'static str) {
    let unit =
        (1..UNITS.len()).rfind(|unit| least >= 2 * UNITS[*unit] && most >= 100 * UNITS[*unit]).unwrap_or(0);
    (UNITS[unit], UNIT_NAMES[unit])
}

fn moments(label: &str, latencies: &Latencies) -> String {
    let moments = &latencies.moments;
    let (unit, name) = unit_for(moments.min, moments.max);
    let (mean, deviation) = (moments.mean() / unit as f64, moments.deviation() / unit as f64);
    format!(
        "{label:>8} ({name}): min={}, max={}, avg={mean:.2}, stdev={deviation:.2}",
        moments.min / unit,
        moments.max / unit
    )
}

fn percentiles(label: &str, latencies: &Latencies, list: &[f64], lines: &mut Vec<String>) {
    let values: Vec<_> = list.iter().map(|percentile| latencies.percentile(*percentile)).collect();
    let (Some(least), Some(most)) = (values.first(), values.last()) else { return };
    let (unit, name) = unit_for(*least, *most);
    let width = most.div_ceil(unit).to_string().len().max(5);
    let cell = |(percentile, value): (&f64, &Nanos)| {
        let decimals = percentile.to_string().split_once('.').map_or(0, |(_, digits)| digits.len()).max(2);
        format!("{percentile:5.decimals$}th=[{:width$}]", (value + unit / 2) / unit)
    };
    let cells: Vec<_> = list.iter().zip(&values).map(cell).collect();
    let rows: Vec<_> = cells.chunks(if width > 5 { 3 } else { 4 }).map(|row| row.join(", ")).collect();
    lines.push(format!("    {label} percentiles ({name}):"));
    lines.extend(
        rows.iter()
            .enumerate()
            .map(|(row, text)| format!("     | {text}{}", if row + 1 < rows.len() { "," } else { "" })),
    );
}

fn summary(heading: &str, total: &Total) -> Option<String> {
    let ((shortest, longest), (slowest, fastest)) = (total.runtimes?, total.bandwidths?);
    let [all, slowest, fastest, bytes] = [total.bytes_per_second(), slowest, fastest, total.bytes as f64]
        .map(|amount| (binary(amount), decimal(amount)));
    Some(format!(
        "{:>7}: bw={}/s ({}/s), {}/s-{}/s ({}/s-{}/s), io={} ({}), run={}-{}msec",
        heading.to_uppercase(),
        all.0,
        all.1,
        slowest.0,
        fastest.0,
        slowest.1,
        fastest.1,
        bytes.0,
        bytes.1,
        milliseconds(shortest),
        milliseconds(longest)
    ))
}

fn binary(bytes: f64) -> String {
    scaled(bytes, 1024.0, &["B", "KiB", "MiB", "GiB", "TiB", "PiB"])
}

fn decimal(bytes: f64) -> String {
    scaled(bytes, 1000.0, &["B", "kB", "MB", "GB", "TB", "PB"])
}

/// A number in at most four characters, with the unit that this takes.
fn scaled(mut number: f64, base: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while number >= 9999.5 && unit + 1 < units.len() {
        (number, unit) = (number / base, unit + 1);
    }
    let decimals = usize::from(number < 99.95 && (unit > 0 || number.fract() != 0.0));
    format!("{number:.decimals$}{}", units[unit])
}
