//! What a run or a replay cost: the difference between the array's status at its start and at its end.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;
use spindown::policies::units::format_bytes;
use spindown::{DiskStatus, Status};

use crate::common::error::{Error, Result};
use crate::common::figures::{listed, ratio};
use crate::common::output::human_duration;
use crate::common::table::{self, figure, or_dash, percent};
use crate::lab::driver::Driver;
use crate::lab::metering::{Metered, Metering, Running};

/// An account that has been opened, just before the first request.
pub struct Opening {
    /// Time zero of the disk log and the meter's samples, on the array's clock.
    zero: Duration,
    status: Status,
    meter: Option<Running>,
}

#[derive(Debug, Clone, Serialize)]
pub struct Account {
    pub backend: String,
    pub policy: String,
    /// From the first request until every deferred write was at home.
    pub seconds: f64,
    pub drain_seconds: f64,
    pub cache: Cache,
    pub energy: Energy,
    /// The devices that the policy uses.
    pub disks: Vec<Disk>,
    pub wakes: BTreeMap<&'static str, u64>,
    pub counters: BTreeMap<&'static str, u64>,
    pub policy_counters: BTreeMap<&'static str, u64>,
    /// When it was closed, on the array's clock.
    #[serde(skip)]
    pub end: Duration,
}

#[derive(Debug, Clone, Copy, Serialize)]
pub struct Cache {
    pub hits: u64,
    pub misses: u64,
    pub flash_hits: u64,
}

#[derive(Debug, Clone, Serialize)]
pub struct Energy {
    source: &'static str,
    pub joules: f64,
    pub drain_joules: f64,
    pub watts: f64,
    #[serde(flatten)]
    pub unit_costs: UnitCosts,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub metered: Option<Metered>,
}

#[derive(Debug, Clone, Copy, Serialize)]
pub struct UnitCosts {
    joules_per_request: Option<f64>,
    joules_per_gib: Option<f64>,
}

/// The reads and writes that the array answered.
#[derive(Debug, Clone, Copy)]
pub struct Work {
    requests: u64,
    bytes: u64,
}

#[derive(Debug, Clone, Serialize)]
pub struct Disk {
    /// Its position among all the array's members.
    #[serde(skip)]
    pub index: usize,
    pub name: String,
    pub model: String,
    pub joules: f64,
    pub reads: u64,
    pub writes: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub spin_ups: u64,
    pub max_spin_ups_24h: u64,
    pub unloads: u64,
    pub wakes: BTreeMap<&'static str, u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub metered_joules: Option<f64>,
    /// Modelled over metered joules, less one. Absent if the meter missed some of the time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model_error: Option<f64>,
}

impl Opening {
    pub fn new(driver: &Driver, metering: Option<Metering>) -> Result<Self> {
        let status = driver.status();
        let zero = status.uptime;
        let Some((metering, origin)) = metering.zip(driver.origin()) else {
            return Ok(Self { zero, status, meter: None });
        };
        // The account opens after the meter's first reading, however slow, so that the meter covers all of it.
        let meter = Some(metering.start(origin + zero)?);
        Ok(Self { zero, status: driver.status(), meter })
    }

    pub fn zero(&self) -> Duration {
        self.zero
    }

    pub fn status(&self) -> &Status {
        &self.status
    }

    /// Once the last request has been answered: drains the array, as [`Driver::drain`] does, and sums up.
    pub fn settle(self, driver: &mut Driver, meanwhile: impl FnMut(&mut Driver)) -> Result<Account> {
        let (start, answered) = (&self.status, driver.status());
        driver.drain(meanwhile)?;
        let end = driver.status();
        if end.counters.policy_failures > 0 {
            return Err(Error::failed("the policy panicked, so the figures would be those of always-on"));
        }
        let pairs = start.disks.iter().zip(&end.disks).enumerate();
        let mut disks = Vec::from_iter(pairs.filter(|(_, (_, end))| end.in_use).map(Disk::between));
        let mut wakes = BTreeMap::new();
        for (cause, count) in disks.iter().flat_map(|disk| &disk.wakes) {
            *wakes.entry(*cause).or_default() += count;
        }
        let (counters, span) = (end.counters, end.uptime - start.uptime);
        let joules = disks.iter().map(|disk| disk.joules).sum();
        let work = Work {
            requests: counters.reads + counters.writes,
            bytes: counters.read_bytes + counters.written_bytes,
        };
        let window = start.uptime - self.zero..end.uptime - self.zero;
        let metered = self.meter.map(|meter| meter.finish(window, &mut disks, work));
        Ok(Account {
            backend: driver.backend().to_owned(),
            seconds: span.as_secs_f64(),
            drain_seconds: (end.uptime - answered.uptime).as_secs_f64(),
            cache: Cache {
                hits: counters.cache_hits,
                misses: counters.cache_misses,
                flash_hits: counters.flash_hits,
            },
            energy: Energy {
                source: "model",
                joules,
                drain_joules: (end.joules() - answered.joules()).0,
                watts: ratio(joules, span.as_secs_f64()).unwrap_or(0.0),
                unit_costs: work.costs(joules),
                metered,
            },
            disks,
            wakes,
            counters: BTreeMap::from([
                ("prefetched_bytes", counters.prefetched_bytes),
                ("reconstructed_blocks", counters.reconstructed_blocks),
                ("streamed_bytes", counters.streamed_bytes),
            ]),
            policy_counters: end.policy_counters.into_iter().collect(),
            policy: end.policy,
            end: end.uptime,
        })
    }
}

impl Work {
    pub fn costs(self, joules: f64) -> UnitCosts {
        UnitCosts {
            joules_per_request: ratio(joules, self.requests as f64),
            joules_per_gib: ratio(joules, self.bytes as f64 / f64::from(1 << 30)),
        }
    }
}

impl UnitCosts {
    pub fn text(self) -> String {
        let [request, gib] = [self.joules_per_request, self.joules_per_gib].map(|cost| or_dash(cost, figure));
        format!("{request} J a request, {gib} J a GiB")
    }
}

impl Disk {
    fn between((index, (start, end)): (usize, (&DiskStatus, &DiskStatus))) -> Self {
        Self {
            index,
            name: end.name.clone(),
            model: end.model.clone(),
            joules: (end.joules - start.joules).0,
            reads: end.reads - start.reads,
            writes: end.writes - start.writes,
            bytes_read: end.bytes_read - start.bytes_read,
            bytes_written: end.bytes_written - start.bytes_written,
            spin_ups: end.spin_ups - start.spin_ups,
            max_spin_ups_24h: end.max_spin_ups_24h,
            unloads: end.unloads - start.unloads,
            wakes: end.wakes.iter().map(|&(cause, count)| (cause.name(), count)).collect(),
            metered_joules: None,
            model_error: None,
        }
    }
}

impl Account {
    /// The summary, after the caller's own labelled `lines`, and then a table of the devices.
    pub fn text(&self, lines: Vec<(&str, String)>) -> String {
        let Self { energy, cache, .. } = self;
        let backend = if self.backend == "sim" { "simulated disks" } else { &self.backend };
        let span = |seconds| human_duration(Duration::from_secs_f64(seconds));
        let mut all = vec![("policy", format!("{}, on {backend}", self.policy))];
        all.extend(lines);
        let [hits, misses, flash] =
            [cache.hits, cache.misses, cache.flash_hits].map(|n| format_bytes(n << 12));
        all.extend([
            (
                "cache",
                format!("{hits} read from RAM and {misses} from elsewhere, {flash} of that from flash"),
            ),
            ("wakes", listed(&self.wakes)),
        ]);
        let counters = self.counters.iter().chain(&self.policy_counters);
        all.push(("counters", listed(&counters.map(|(name, count)| (*name, *count)).collect())));
        let (joules, watts, time) = (figure(energy.joules), figure(energy.watts), span(self.seconds));
        let (drain, drain_time) = (figure(energy.drain_joules), span(self.drain_seconds));
        all.extend([
            ("energy", format!("modelled: {joules} J in {time}, {watts} W; {}", energy.unit_costs.text())),
            ("drain", format!("{drain} J of that, in {drain_time} after the last request")),
        ]);
        all.extend(energy.metered.iter().map(|metered| ("meter", metered.text())));
        let rows = Vec::from_iter(all.into_iter().map(|(label, value)| vec![label.to_owned(), value]));
        format!("{}\n{}", table::render(&rows, 2), self.disk_table())
    }

    fn disk_table(&self) -> String {
        let metered = self.disks.iter().any(|disk| disk.metered_joules.is_some());
        let mut rows = vec![table::row(&["disk", "model", "reads", "writes", "spin-ups", "modelled J"])];
        if metered {
            rows[0].extend(table::row(&["metered J", "error"]));
        }
        for disk in &self.disks {
            let mut row = table::row(&[&disk.name, &disk.model]);
            row.extend([disk.reads, disk.writes, disk.spin_ups].map(|count| count.to_string()));
            row.push(figure(disk.joules));
            if metered {
                row.extend([or_dash(disk.metered_joules, figure), or_dash(disk.model_error, percent)]);
            }
            rows.push(row);
        }
        table::render(&rows, 2)
    }
}
