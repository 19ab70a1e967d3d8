//! An array's status, as text for people.

use std::time::{Duration, SystemTime};

use spindown::policies::units::format_bytes;
use spindown_server::report::{Disk, Job, Plain, StatusDocument};

use crate::common::error::Result;
use crate::common::output::{Output, human_duration};
use crate::common::table::printable;

pub fn print(status: &StatusDocument, output: &Output) -> Result<()> {
    output.result(status, || format!("{}\n{}", overview(status), disk_table(status)))
}

/// When the last scrub ended, and what it found.
pub fn last_scrub(status: &StatusDocument) -> String {
    let Some(last) = &status.last_scrub else { return "unknown".to_owned() };
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let age = human_duration(Duration::from_secs(now.saturating_sub(last.ended).max(2)));
    format!(
        "{age} ago: {} repaired, {} lost, {} stripes out of step",
        last.found.repaired_blocks, last.found.lost_blocks, last.found.mismatched_stripes
    )
}

pub fn job(job: &Job) -> String {
    let member = job.member.as_ref().map_or(String::new(), |member| format!(" of {member}"));
    let left = match job.remaining_seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()) {
        Some(time) => format!("about {} left", human_duration(time)),
        None => "time left unknown".to_owned(),
    };
    let pause = if job.paused { ", paused" } else { "" };
    format!("{}: {}{member}, {:.0}% done, {left}{pause}", job.id, job.kind, (100.0 * job.done).floor())
}

/// The lines under a member's row.
fn remarks(disk: &Disk) -> Vec<String> {
    let mut remarks = Vec::from_iter(disk.change_in_words().or(disk.problem.clone()));
    if let Some(Plain { status, device, .. }) = disk.plain.as_ref().filter(|it| !it.status.changed_outside) {
        let device = device.as_ref().map_or(String::new(), |path| format!(", on {}", path.display()));
        let state = match () {
            _ if status.released => "released, and `spindown remove` lets it go",
            _ if status.stands_alone => "it has every write, and could be mounted alone",
            _ => "it may lack writes, so do not mount it alone",
        };
        remarks.push(format!("{}{device}: {state}", status.export));
    }
    remarks.extend(disk.kept_up.iter().map(|reason| format!("kept up: {reason}")));
    if let Some(smart) = disk.smart {
        let verdict =
            smart.failing.map(|failing| if failing { "EXPECTS TO FAIL" } else { "passed" }.to_owned());
        let facts = [
            verdict,
            smart.celsius.map(|celsius| format!("{celsius} °C")),
            smart.bad_sectors.map(|count| format!("{count} bad sectors")),
        ];
        let facts = Vec::from_iter(facts.into_iter().flatten());
        remarks.push(format!(
            "SMART: {}",
            if facts.is_empty() { "unknown".to_owned() } else { facts.join(", ") }
        ));
    }
    remarks
}

fn overview(status: &StatusDocument) -> String {
    let mut rows = vec![("health", status.health.clone()), ("capacity", format_bytes(status.capacity_bytes))];
    if status.plain_disks().next().is_some() {
        let share = 100 * status.protected_bytes / status.capacity_bytes.max(1);
        rows.push(("protected", format!("{}, or {share}%", format_bytes(status.protected_bytes))));
    }
    rows.extend(status.halted.clone().map(|reason| ("halted", reason)));
    if status.lost_bytes > 0 {
        rows.push(("lost", format!("{}, which `spindown lost` lists", format_bytes(status.lost_bytes))));
    }
    rows.extend(status.out_of_date.iter().map(|range| ("in doubt", range.doubt_in_words())));
    rows.extend(status.read_only.then(|| ("access", "read-only".to_owned())));
    let log = &status.log;
    match &status.activity {
        Some(it) => {
            let uptime = human_duration(Duration::from_secs_f64(it.uptime_seconds));
            let [live, room, read, written] =
                [log.live_bytes, log.capacity_bytes, it.read_bytes, it.written_bytes].map(format_bytes);
            rows.extend([
                ("server", format!("up {uptime}, with the policy {}", it.policy)),
                ("log", format!("{:.0}% of {room}, {live} waiting; {}", 100.0 * log.fill, log.place)),
                ("requests", format!("{} reads ({read}), {} writes ({written})", it.reads, it.writes)),
                (
                    "",
                    format!(
                        "{} stalled by a wake, in {} waits; {} failed",
                        it.stalled_requests, it.waits, it.failed_requests
                    ),
                ),
                ("cache", format!("{} hits, {} misses", it.cache_hits, it.cache_misses)),
                ("damage", format!("{} blocks repaired, {} lost", it.repaired_blocks, it.lost_blocks)),
                ("energy", format!("{:.0} J, modelled", it.modelled_joules)),
            ]);
            if it.flash_cache_bytes > 0 {
                let [all, pinned, metadata] =
                    [it.flash_cache_bytes, it.pinned_bytes, it.metadata_bytes].map(format_bytes);
                rows.push(("flash", format!("a cache of {all}: {pinned} pinned, {metadata} of metadata")));
            }
            let whole = status.block_devices.iter().filter(|_| status.plain_disks().next().is_none());
            rows.extend(whole.map(|path| ("device", path.display().to_string())));
        }
        None => {
            let log = if status.closed_cleanly { "empty" } else { "not closed cleanly; an open recovers it" };
            rows.extend([("server", "none".to_owned()), ("log", log.to_owned())]);
        }
    }
    rows.push(("scrubbed", last_scrub(status)));
    rows.extend(status.jobs.iter().map(|each| ("job", job(each))));
    rows.extend(status.spares.iter().map(|spare| ("spare", spare.clone())));
    rows.iter().map(|(label, value)| format!("{label:<10}{}\n", printable(value))).collect()
}

fn disk_table(status: &StatusDocument) -> String {
    let width = status.disks.iter().map(|disk| disk.name.chars().count()).max().unwrap_or(0).max(6);
    let row = |[name, role, health, power, spin_ups, errors, wakes]: [&str; 7]| {
        let line = format!(
            "{name:<width$}  {role:<6}  {health:<15}  {power:<13}  {spin_ups:>8}  {errors:>7}  {wakes}"
        );
        printable(line.trim_end()) + "\n"
    };
    let mut table = row(["member", "role", "health", "power", "spin-ups", "errors", "wakes"]);
    for disk in &status.disks {
        let share = disk.rebuilt.map_or(String::new(), |share| format!(" {:.0}%", (100.0 * share).floor()));
        let wakes: Vec<_> = disk.wakes.iter().map(|(cause, count)| format!("{cause} {count}")).collect();
        let [spin_ups, errors] = [disk.spin_ups, disk.errors]
            .map(|count| if status.serving { count.to_string() } else { "unknown".to_owned() });
        let health = format!("{}{share}", disk.health);
        table += &row([&disk.name, &disk.role, &health, &disk.power, &spin_ups, &errors, &wakes.join(", ")]);
        table.extend(remarks(disk).iter().map(|remark| format!("  {}\n", printable(remark))));
    }
    table
}
