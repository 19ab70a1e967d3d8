//! An array's status, as text for people.

use std::time::Duration;

use spindown::policies::units::format_bytes;
use spindown_server::report::StatusDocument;

use crate::error::Result;
use crate::output::{Output, human_duration};
use crate::table::printable;

pub fn print(status: &StatusDocument, output: &Output) -> Result<()> {
    output.result(status, || format!("{}\n{}", overview(status), disk_table(status)))
}

fn overview(status: &StatusDocument) -> String {
    let mut rows = vec![("health", status.health.clone()), ("capacity", format_bytes(status.capacity_bytes))];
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
                ("", format!("{} stalled by a wake, {} failed", it.stalled_requests, it.failed_requests)),
                ("cache", format!("{} hits, {} misses", it.cache_hits, it.cache_misses)),
                ("damage", format!("{} blocks repaired, {} lost", it.repaired_blocks, it.lost_blocks)),
                ("energy", format!("{:.0} J, modelled", it.modelled_joules)),
            ]);
        }
        None => {
            let log = if status.closed_cleanly { "empty" } else { "not closed cleanly; an open recovers it" };
            rows.extend([("server", "none".to_owned()), ("log", log.to_owned())]);
        }
    }
    rows.iter().map(|(label, value)| format!("{label:<10}{value}\n")).collect()
}

fn disk_table(status: &StatusDocument) -> String {
    let width = status.disks.iter().map(|disk| disk.name.chars().count()).max().unwrap_or(0).max(6);
    let row = |[name, role, health, power, spin_ups, errors, wakes]: [&str; 7]| {
        let line = format!(
            "{name:<width$}  {role:<5}  {health:<15}  {power:<13}  {spin_ups:>8}  {errors:>6}  {wakes}"
        );
        printable(line.trim_end()) + "\n"
    };
    let mut table = row(["member", "role", "health", "power", "spin-ups", "errors", "wakes"]);
    for disk in &status.disks {
        let share = disk.rebuilt.map_or(String::new(), |share| format!(" {:.0}%", (100.0 * share).floor()));
        let wakes: Vec<_> = disk.wakes.iter().map(|(cause, count)| format!("{cause} {count}")).collect();
        let [spin_ups, errors] = [disk.spin_ups, disk.errors].map(|count| count.to_string());
        let health = format!("{}{share}", disk.health);
        table += &row([&disk.name, &disk.role, &health, &disk.power, &spin_ups, &errors, &wakes.join(", ")]);
        table.extend(disk.problem.iter().map(|problem| format!("  {}\n", printable(problem))));
    }
    table
}
