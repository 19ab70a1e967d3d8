//! An array's status and a scrub's findings, as JSON and as text.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spindown::policies::Role;
use spindown::policies::units::format_bytes;
use spindown::{DiskStatus, ScrubReport, Status};

use crate::output::{Output, human_duration};
use crate::table::printable;

#[derive(Debug, Serialize, Deserialize)]
pub struct StatusDocument {
    health: String,
    capacity_bytes: u64,
    /// Whether a server has the array open. Without one there are no counts.
    serving: bool,
    closed_cleanly: bool,
    log: Log,
    #[serde(flatten)]
    activity: Option<Activity>,
    disks: Vec<Disk>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Log {
    place: String,
    capacity_bytes: u64,
    live_bytes: u64,
    fill: f64,
}

#[derive(Debug, Serialize, Deserialize)]
struct Activity {
    policy: String,
    uptime_seconds: f64,
    reads: u64,
    writes: u64,
    read_bytes: u64,
    written_bytes: u64,
    stalled_requests: u64,
    failed_requests: u64,
    cache_hits: u64,
    cache_misses: u64,
    repaired_blocks: u64,
    lost_blocks: u64,
    modelled_joules: f64,
    policy_counters: BTreeMap<String, u64>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Disk {
    name: String,
    role: String,
    model: String,
    /// `failed` or `rebuilding`, and otherwise as `power`.
    state: String,
    health: String,
    power: String,
    problem: Option<String>,
    rebuilt: Option<f64>,
    reads: u64,
    writes: u64,
    errors: u64,
    spin_ups: u64,
    max_spin_ups_24h: u64,
    unloads: u64,
    wakes: BTreeMap<String, u64>,
}

impl From<&DiskStatus> for Disk {
    fn from(disk: &DiskStatus) -> Self {
        let role = match disk.role {
            Role::Flash => "flash",
            Role::Nvram => "nvram",
            _ => "data",
        };
        let power = if disk.power.is_empty() { "unknown" } else { &disk.power };
        Self {
            name: disk.name.clone(),
            role: role.to_owned(),
            model: disk.model.clone(),
            state: if disk.health == spindown::Health::Ok { power } else { disk.health.name() }.to_owned(),
            health: disk.health.name().to_owned(),
            power: power.to_owned(),
            problem: disk.problem.clone(),
            rebuilt: disk.rebuilt,
            reads: disk.reads,
            writes: disk.writes,
            errors: disk.errors,
            spin_ups: disk.spin_ups,
            max_spin_ups_24h: disk.max_spin_ups_24h,
            unloads: disk.unloads,
            wakes: disk.wakes.iter().map(|&(cause, count)| (cause.name().to_owned(), count)).collect(),
        }
    }
}

impl StatusDocument {
    pub fn new(status: &Status, serving: bool) -> Self {
        let Status { counters, log, .. } = status;
        let activity = serving.then(|| Activity {
            policy: status.policy.clone(),
            uptime_seconds: status.uptime.as_secs_f64(),
            reads: counters.reads,
            writes: counters.writes,
            read_bytes: counters.read_bytes,
            written_bytes: counters.written_bytes,
            stalled_requests: counters.stalled_requests,
            failed_requests: counters.failed_requests,
            cache_hits: counters.cache_hits,
            cache_misses: counters.cache_misses,
            repaired_blocks: counters.repaired_blocks,
            lost_blocks: counters.lost_blocks,
            modelled_joules: status.joules().0,
            policy_counters: status.policy_counters.iter().map(|&(name, n)| (name.to_owned(), n)).collect(),
        });
        Self {
            health: status.health.name().to_owned(),
            capacity_bytes: status.capacity_bytes,
            serving,
            closed_cleanly: status.was_clean,
            log: Log {
                place: log.place.clone(),
                capacity_bytes: log.capacity_bytes,
                live_bytes: log.live_bytes,
                fill: log.fill,
            },
            activity,
            disks: status.disks.iter().map(Disk::from).collect(),
        }
    }

    pub fn print(&self, output: &Output) -> crate::error::Result<()> {
        output.result(self, || format!("{}\n{}", self.overview(), self.disk_table()))
    }

    fn overview(&self) -> String {
        let mut rows = vec![("health", self.health.clone()), ("capacity", format_bytes(self.capacity_bytes))];
        let log = &self.log;
        match &self.activity {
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
                let log =
                    if self.closed_cleanly { "empty" } else { "not closed cleanly; an open recovers it" };
                rows.extend([("server", "none".to_owned()), ("log", log.to_owned())]);
            }
        }
        rows.iter().map(|(label, value)| format!("{label:<10}{value}\n")).collect()
    }

    fn disk_table(&self) -> String {
        let width = self.disks.iter().map(|disk| disk.name.chars().count()).max().unwrap_or(0).max(6);
        let row = |[name, role, health, power, spin_ups, errors, wakes]: [&str; 7]| {
            let line = format!(
                "{name:<width$}  {role:<5}  {health:<15}  {power:<13}  {spin_ups:>8}  {errors:>6}  {wakes}"
            );
            printable(line.trim_end()) + "\n"
        };
        let mut table = row(["member", "role", "health", "power", "spin-ups", "errors", "wakes"]);
        for disk in &self.disks {
            let share =
                disk.rebuilt.map_or(String::new(), |share| format!(" {:.0}%", (100.0 * share).floor()));
            let wakes: Vec<_> = disk.wakes.iter().map(|(cause, count)| format!("{cause} {count}")).collect();
            let [spin_ups, errors] = [disk.spin_ups, disk.errors].map(|count| count.to_string());
            let health = format!("{}{share}", disk.health);
            table +=
                &row([&disk.name, &disk.role, &health, &disk.power, &spin_ups, &errors, &wakes.join(", ")]);
            table.extend(disk.problem.iter().map(|problem| format!("  {}\n", printable(problem))));
        }
        table
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct ScrubDocument {
    pub checked_blocks: u64,
    pub repaired_blocks: u64,
    pub lost_blocks: u64,
    pub mismatched_stripes: u64,
}

impl From<ScrubReport> for ScrubDocument {
    fn from(report: ScrubReport) -> Self {
        let ScrubReport { checked_blocks, repaired_blocks, lost_blocks, mismatched_stripes, .. } = report;
        Self { checked_blocks, repaired_blocks, lost_blocks, mismatched_stripes }
    }
}
