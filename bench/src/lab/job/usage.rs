//! The CPU that a run takes. The engine's threads serve all jobs alike, so it is the whole process's.

use std::fs;
use std::time::Instant;

/// The unit of times in `/proc`.
const TICKS_PER_SECOND: f64 = 100.0;

/// Percentages are of one CPU, over the run's time on the wall clock.
#[derive(Debug, Clone, Copy, Default)]
pub struct Usage {
    pub user_percent: f64,
    pub system_percent: f64,
    pub context_switches: u64,
    pub major_faults: u64,
    pub minor_faults: u64,
}

pub struct Stopwatch {
    start: Instant,
    counters: [u64; 5],
}

impl Stopwatch {
    pub fn start() -> Self {
        Self { start: Instant::now(), counters: counters() }
    }

    pub fn stop(self) -> Usage {
        let now = counters();
        let [user, system, major_faults, minor_faults, context_switches] =
            std::array::from_fn(|index| now[index].saturating_sub(self.counters[index]));
        let seconds = self.start.elapsed().as_secs_f64().max(1.0 / TICKS_PER_SECOND);
        let percent = |ticks: u64| 100.0 * ticks as f64 / TICKS_PER_SECOND / seconds;
        Usage {
            user_percent: percent(user),
            system_percent: percent(system),
            context_switches,
            major_faults,
            minor_faults,
        }
    }
}

/// User and system ticks, major and minor faults, and context switches. Without `/proc` all are zero.
fn counters() -> [u64; 5] {
    let stat = fs::read_to_string("/proc/self/stat").unwrap_or_default();
    // proc(5) numbers the fields from 1. The second is the command's name, which may hold spaces.
    let after_name = stat.rsplit_once(')').map_or("", |(_, rest)| rest);
    let field = |number: usize| after_name.split_whitespace().nth(number - 3)?.parse().ok();
    let [user, system, major, minor] = [14, 15, 12, 10].map(|number| field(number).unwrap_or(0));
    let threads = fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
    let switches =
        threads.filter_map(|thread| fs::read_to_string(thread.path().join("status")).ok()).map(|status| {
            let counts = status.lines().filter_map(|line| line.split_once("ctxt_switches:"));
            counts.filter_map(|(_, count)| count.trim().parse::<u64>().ok()).sum::<u64>()
        });
    [user, system, major, minor, switches.sum()]
}
