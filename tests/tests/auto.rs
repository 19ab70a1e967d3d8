//! The promises of `auto`, in the simulator.

use std::time::Duration;

use spindown::config::ArrayConfig;
use spindown::faults::Mishap;
use spindown::policies::{Role, WakeCause};
use spindown::{Buffer, Health, OpenOptions, Request, Simulator, Status};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const HOUR_S: f64 = 3600.0;

const FLASH: &str = "[flash]\ndisks = 2\ndisk_size = '512MiB'\nmodel = 'sata-ssd'";
const ONE_FLASH: &str = "[flash]\ndisks = 1\ndisk_size = '512MiB'\nmodel = 'sata-ssd'";
const NVRAM: &str = "[nvram]\npath = 'nvram'\nsize = '64MiB'";
const RAID5: &str = "layout = 'raid5'\ndisks = 5";
const GROUPS: [&str; 9] = [
    RAID5,
    "layout = 'raid5'\ndisks = 5\ngears = [3, 5]",
    "layout = 'raid6'\ndisks = 6",
    "layout = 'erasure'\ndisks = 6\nparity = 3",
    "layout = 'raid10'\ndisks = 6",
    "layout = 'raid1'\ndisks = 2",
    "layout = 'span'\ndisks = 4",
    "layout = 'raid0'\ndisks = 3",
    "layout = 'jbod'\ndisks = 3",
];

/// A simulated array, of nearline disks unless its group names a model, and a seeded client of it.
struct Run {
    sim: Simulator,
    seed: u64,
    in_flight: usize,
}

impl Run {
    fn new(policy: &str, group: &str, extra: &str, limits: &str) -> Self {
        let unless_given =
            |key, value| if group.contains(key) { String::new() } else { format!("{key} = '{value}'") };
        let (size, model) = (unless_given("disk_size", "100GB"), unless_given("model", "nearline"));
        let text = format!(
            "[array]\npolicy = '{policy}'\ncache = '4MiB'\n[[group]]\n{group}\n{size}\n{model}\n{extra}\n\
             [log]\nsize = '32MiB'\n[limits]\n{limits}"
        );
        let config = text.parse::<ArrayConfig>().unwrap();
        Self { sim: Simulator::new(&config, OpenOptions::new().full(true)).unwrap(), seed: 1, in_flight: 0 }
    }

    fn random(&mut self, below: u64) -> u64 {
        self.seed = self.seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.seed >> 24) % below
    }

    fn submit(&mut self, writes: bool, offset: u64, bytes: u64) {
        let buffer = Buffer::new(bytes as usize);
        let request = if writes {
            Request::Write { offset, buffer, fua: true }
        } else {
            Request::Read { offset, buffer }
        };
        self.sim.submit(0, request);
        self.in_flight += 1;
    }

    /// Submits a request at a random place in the first `span` bytes.
    fn submit_within(&mut self, span: u64, write_percent: u64, bytes: u64) {
        let (writes, offset) = (self.random(100) < write_percent, self.random(span / bytes) * bytes);
        self.submit(writes, offset, bytes);
    }

    fn submit_anywhere(&mut self, write_percent: u64, bytes: u64) {
        self.submit_within(self.sim.capacity(), write_percent, bytes);
    }

    fn wait(&mut self, deadline: Option<Duration>) {
        let mut completions = Vec::new();
        self.sim.wait(deadline, &mut completions);
        self.in_flight -= completions.len();
        completions.into_iter().for_each(|completion| completion.result.unwrap());
    }

    fn pass(&mut self, seconds: f64) {
        let until = self.sim.now() + Duration::from_secs_f64(seconds);
        while self.sim.now() < until {
            self.wait(Some(until));
        }
    }

    /// Keeps 32 requests in flight until `count` are answered. Returns the seconds that took.
    fn saturate(&mut self, count: u64, mut submit: impl FnMut(&mut Self, u64)) -> f64 {
        let start = self.sim.now();
        for index in 0..count {
            while self.in_flight >= 32 {
                self.wait(None);
            }
            submit(self, index);
        }
        while self.in_flight > 0 {
            self.wait(None);
        }
        (self.sim.now() - start).as_secs_f64()
    }

    fn finish(mut self) -> Status {
        self.saturate(0, |_, _| {});
        self.sim.drain().unwrap();
        self.sim.status()
    }

    fn disks_in_standby(&self) -> usize {
        self.sim.status().disks.iter().filter(|disk| disk.power == "standby").count()
    }
}

/// Twelve bursts of mixed requests, with silences of up to an hour between them.
fn bursts(mut run: Run) -> Status {
    for _ in 0..12 {
        let silence_s = run.random(3600) as f64;
        run.pass(silence_s);
        for _ in 0..run.random(100) {
            run.submit_anywhere(70, 64 * KIB);
            run.pass(0.05);
        }
    }
    run.finish()
}

#[test]
fn with_no_stall_allowed_every_array_saves_and_stalls_nothing() {
    for group in GROUPS {
        let always_on = bursts(Run::new("always-on", group, "", "")).joules().0;
        for extra in ["", FLASH, ONE_FLASH, NVRAM] {
            let status = bursts(Run::new("auto", group, extra, "stall_share = 0"));
            assert_eq!(status.counters.stalled_requests, 0, "{group}\n{extra}");
            assert!(status.joules().0 < 0.95 * always_on, "{group}\n{extra}");
        }
    }
}

#[test]
fn with_no_stall_allowed_a_flood_onto_sleepers_stalls_nothing() {
    for (group, extra) in [(RAID5, FLASH), (RAID5, NVRAM), (GROUPS[1], ""), (GROUPS[2], ""), (GROUPS[4], "")]
    {
        for write_percent in [0, 100] {
            let mut run = Run::new("auto", group, extra, "stall_share = 0");
            run.pass(HOUR_S);
            assert!(run.disks_in_standby() > 0);
            run.saturate(6000, |run, _| run.submit_anywhere(write_percent, 8 * KIB));
            assert_eq!(
                run.finish().counters.stalled_requests,
                0,
                "{write_percent}% writes\n{group}\n{extra}"
            );
        }
    }
}

#[test]
fn with_no_stall_allowed_pacing_makes_the_log_outlast_a_wake() {
    // A log that is well filled and a 128th of it in flight, or an empty one and a 32nd.
    for (extra, earlier, bytes) in [(FLASH, 200, 8 * KIB), (NVRAM, 200, 8 * KIB), (FLASH, 0, 32 * KIB)] {
        let mut run = Run::new("auto", RAID5, extra, "stall_share = 0");
        for _ in 0..earlier {
            run.pass(5.0);
            run.submit_anywhere(100, 64 * KIB);
        }
        run.pass(HOUR_S);
        assert_eq!(run.disks_in_standby(), 1);
        run.saturate(32 * MIB / bytes, |run, _| run.submit_anywhere(100, bytes));
        assert_eq!(run.finish().counters.stalled_requests, 0, "{earlier} writes before\n{extra}");
    }
}

#[test]
fn with_no_stall_allowed_pacing_leaves_a_burst_time_to_reach_the_log() {
    let slow_flash = "[flash]\ndisks = 2\ndisk_size = '512MiB'\nmodel = 'mtron'";
    let mut run = Run::new("auto", RAID5, slow_flash, "stall_share = 0");
    run.pass(HOUR_S);
    (0..28).for_each(|index| run.submit(true, index * MIB, MIB));
    assert_eq!(run.finish().counters.stalled_requests, 0);
}

#[test]
fn with_no_stall_allowed_a_flood_that_outran_the_sleepers_does_not_again() {
    let mut run = Run::new("auto", RAID5, FLASH, "stall_share = 0");
    let mut flood = || {
        run.pass(HOUR_S);
        let stopped = run.disks_in_standby();
        run.saturate(256, |run, index| run.submit(true, index * 256 * KIB, 256 * KIB));
        (stopped, run.sim.status().counters.stalled_requests)
    };
    let (first, second) = (flood(), flood());
    assert_eq!((first.0, second), (1, (0, first.1)));
}

#[test]
fn the_least_share_above_zero_lets_disks_that_are_only_written_stop() {
    let mut run =
        Run::new("auto", "layout = 'jbod'\ndisks = 3\nmodel = '36z15'", NVRAM, "stall_share = 1e-9");
    for _ in 0..4000 {
        run.submit_anywhere(100, 512);
        run.pass(1.0);
    }
    assert_eq!((run.disks_in_standby(), run.finish().counters.stalled_requests), (3, 0));
}

#[test]
fn stalls_settle_under_their_share_and_the_share_is_used() {
    let mut run = Run::new("auto", RAID5, FLASH, "stall_share = 0.02");
    for _ in 0..200 {
        run.submit_anywhere(0, 4 * KIB);
        for _ in 0..20 {
            run.pass(150.0);
            run.submit_within(MIB, 100, 4 * KIB);
        }
    }
    let counters = run.finish().counters;
    let share = counters.stalled_requests as f64 / (counters.reads + counters.writes) as f64;
    assert!((0.01..=0.02).contains(&share), "{share}");
}

#[test]
fn a_tight_budget_is_kept_and_lasts_through_the_day() {
    let mut run = Run::new("auto", RAID5, FLASH, "stall_share = 1\nspin_ups_per_day = 6");
    let mut late_sleeps = 0;
    for hour in 0..24 {
        for gap_s in [300.0, 300.0, 300.0, if hour == 20 { 3.0 * HOUR_S } else { 600.0 }] {
            run.submit_anywhere(0, 4 * KIB);
            run.pass(gap_s);
            late_sleeps += usize::from(hour == 20 && run.disks_in_standby() == 5);
        }
    }
    assert!(late_sleeps > 0);
    assert!(run.finish().disks.iter().all(|disk| disk.max_spin_ups_24h <= 6));
}

#[test]
fn wakes_for_the_log_are_spread_over_the_disks() {
    let mut run = Run::new("auto", RAID5, NVRAM, "stall_share = 0");
    for _ in 0..4000 {
        run.submit_anywhere(100, 64 * KIB);
        run.pass(2.0);
    }
    let status = run.finish();
    let spin_ups = status.disks.iter().filter(|disk| disk.role == Role::Data).map(|disk| disk.spin_ups);
    let (least, most) = (spin_ups.clone().min().unwrap(), spin_ups.max().unwrap());
    assert!(least >= 1 && most <= least + 1, "{least} to {most}");
    assert_eq!(status.counters.stalled_requests, 0);
}

#[test]
fn heavy_load_after_a_sleep_is_served_as_fast_as_always_on() {
    type Load = fn(&mut Run, u64);
    let loads: [(&str, u64, Load); 4] = [
        ("random reads", 5000, |run, _| run.submit_anywhere(0, 4 * KIB)),
        ("random writes", 8000, |run, _| run.submit_anywhere(100, 8 * KIB)),
        ("a stream of reads", 3000, |run, index| run.submit(false, index * 256 * KIB, 256 * KIB)),
        ("a stream of writes", 500, |run, index| {
            run.sim.submit(
                0,
                Request::Write { offset: index * MIB, buffer: Buffer::new(MIB as usize), fua: false },
            );
            run.in_flight += 1;
        }),
    ];
    for (name, count, load) in loads {
        let seconds = |policy, extra| {
            let mut run = Run::new(policy, &format!("{RAID5}\nmodel = '36z15'"), extra, "");
            run.pass(HOUR_S);
            run.saturate(count, load);
            run.pass(15.0);
            run.saturate(count, |run, index| load(run, count + index))
        };
        let always_on = seconds("always-on", "");
        for extra in ["", FLASH] {
            let ratio = seconds("auto", extra) / always_on;
            assert!(ratio < 1.05, "{name} took {ratio} times as long\n{extra}");
        }
    }
}

#[test]
fn a_miss_brings_its_neighbours_into_flash() {
    let mut run = Run::new("auto", RAID5, FLASH, "");
    run.submit(false, 1000 * MIB, 4 * KIB);
    run.pass(HOUR_S);
    run.submit(false, 1001 * MIB, 64 * KIB);
    run.pass(60.0);
    assert_eq!((run.disks_in_standby(), run.sim.status().counters.flash_hits), (5, 16));
}

#[test]
fn the_wakes_for_a_miss_are_put_down_to_the_read() {
    let mut run = Run::new("auto", RAID5, FLASH, "");
    run.pass(HOUR_S);
    run.submit(false, 1000 * MIB, 4 * KIB);
    run.pass(60.0);
    let status = run.sim.status();
    let causes = Vec::from_iter(status.disks.iter().flat_map(|disk| disk.wakes.clone()));
    assert_eq!(causes, [(WakeCause::Read, 1); 4]);
}

#[test]
fn an_idle_array_sleeps_and_does_no_io() {
    for group in GROUPS {
        for extra in ["", FLASH, ONE_FLASH, NVRAM] {
            let mut run = Run::new("auto", group, extra, "");
            run.saturate(100, |run, _| run.submit_anywhere(50, 4 * KIB));
            let mut after = |seconds| {
                run.pass(seconds);
                let status = run.sim.status();
                let mut disks = status.disks.iter().filter(|disk| disk.role == Role::Data);
                assert!(disks.all(|disk| disk.power == "standby"), "{group}\n{extra}");
                let operations: u64 =
                    status.disks.iter().map(|disk| disk.reads + disk.writes + disk.flushes).sum();
                // The policy counts its reviews, so a timer that went on would show here.
                (operations, status.policy_counters)
            };
            assert_eq!(after(2.0 * HOUR_S), after(100.0 * HOUR_S), "{group}\n{extra}");
        }
    }
}

#[test]
fn durable_random_writes_are_many_times_faster_through_flash() {
    let seconds = |policy| {
        let mut run = Run::new(policy, RAID5, FLASH, "");
        run.saturate(4096, |run, _| run.submit_within(128 * MIB, 100, 4 * KIB));
        run.finish().uptime.as_secs_f64()
    };
    let ratio = seconds("always-on") / seconds("auto");
    assert!(ratio > 2.0, "{ratio}");
}

#[test]
fn while_degraded_nothing_sleeps_and_the_rebuild_is_as_fast_as_always_on() {
    let rebuild = |policy| {
        let mut run = Run::new(policy, &format!("{RAID5}\ndisk_size = '256MiB'"), FLASH, "");
        run.pass(HOUR_S);
        run.sim.shelf().seed_faults(1);
        run.sim.shelf().inject(0, Mishap::Die(0));
        run.saturate(100, |run, _| run.submit_anywhere(30, 4 * KIB));
        run.pass(HOUR_S);
        let status = run.sim.status();
        assert_eq!((status.health, status.log.live_bytes), (Health::Degraded, 0));
        assert!(status.disks[1..].iter().all(|disk| disk.power == "idle"));
        let start = run.sim.now();
        run.sim.replace(&status.disks[0].name).unwrap();
        run.sim.wait_for_rebuild().unwrap();
        ((run.sim.now() - start).as_secs_f64(), run)
    };
    let ((always_on_s, _), (auto_s, mut run)) = (rebuild("always-on"), rebuild("auto"));
    assert!(auto_s < 1.05 * always_on_s, "{auto_s} s against {always_on_s} s");
    run.pass(HOUR_S);
    assert!(run.disks_in_standby() > 0);
}

#[test]
fn a_request_to_sleep_stops_what_the_limits_let_stop() {
    for (limits, stopped) in [("", 5), ("stall_share = 0", 1)] {
        let mut run = Run::new("auto", RAID5, FLASH, limits);
        run.saturate(100, |run, _| run.submit_anywhere(100, 4 * KIB));
        run.sim.sleep().unwrap();
        assert_eq!(run.disks_in_standby(), stopped, "{limits}");
    }
}
