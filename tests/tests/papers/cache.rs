//! Replacement and DPM.

use crate::rig::{BLOCK, Io, READ, Rig, WRITE, config, dice};

const SMALL: &str = "group.disks=4 cache=1MiB";

/// Disk 0 is busy, mostly with blocks that never return. The other three are asked now and then for one of
/// 40 blocks, which LRU lets the first disk push out.
fn skewed() -> Vec<Io> {
    let disk_bytes = spindown::describe(&config("jbod24", SMALL)).unwrap().capacity_bytes() / 4;
    let mut roll = dice(5);
    let io = |index: u64| {
        let offset = match index % 8 {
            0 => (1 + roll(3)) * disk_bytes + roll(40) * BLOCK,
            1 | 5 => roll(50) * BLOCK,
            _ => index * BLOCK,
        };
        (index as f64 / 2.0, READ, offset)
    };
    (0..12_000).map(io).collect()
}

fn run(changes: &str, load: &[Io]) -> Rig {
    Rig::after("jbod24", &format!("{SMALL} {changes}"), load)
}

#[test]
fn power_aware_replacement_lets_the_quiet_disks_sleep() {
    let load = skewed();
    let lru = run("policy=lru", &load);
    for changes in [
        "policy=pa-lru",
        "policy=pa-lru policy.pa-lru.base=arc",
        "policy=pb-lru policy.pb-lru.epoch_requests=2000",
    ] {
        let rig = run(changes, &load);
        assert!(rig.joules() < 0.75 * lru.joules(), "{changes}: {} against {}", rig.joules(), lru.joules());
        assert!(rig.mean_latency() < lru.mean_latency());
    }
}

#[test]
fn pb_lru_estimates_the_energy_of_disks_that_sleep_and_wake_to_a_few_percent() {
    let disk_bytes = spindown::describe(&config("jbod24", SMALL)).unwrap().capacity_bytes() / 4;
    for writes in ["wt", "wtdu"] {
        let (mut roll, mut time) = (dice(3), 0.0);
        // Each disk is asked about every 12 s, which is between its shallowest mode and its deepest.
        let io = |_| {
            time += (1 + roll(600)) as f64 / 100.0;
            (time, if roll(5) == 0 { WRITE } else { READ }, roll(4) * disk_bytes + roll(1000) * BLOCK)
        };
        let changes = format!("policy.pb-lru.epoch_requests=1000 policy.pb-lru.writes={writes}");
        let error = run(&changes, &Vec::from_iter((0..5000).map(io))).counter("mean_estimate_error_ppm");
        assert!((1..50_000).contains(&error), "{writes}: {error}");
    }
}

#[test]
fn the_offline_policies_miss_as_they_planned_and_no_less_than_an_unlimited_cache() {
    let load = skewed();
    let unlimited = run("policy=lru cache=unlimited", &load).status().counters.cache_misses;
    let [belady, opg] = ["belady", "opg"].map(|policy| run(&format!("policy={policy} cache=256KiB"), &load));
    for rig in [&belady, &opg] {
        // A block that is asked for again while its disk wakes is not in the cache yet.
        let (misses, planned) = (rig.status().counters.cache_misses, rig.counter("planned_misses"));
        assert!(
            planned > unlimited && (planned..planned + planned / 100).contains(&misses),
            "{misses} for {planned}"
        );
    }
    assert!(belady.counter("planned_misses") <= opg.counter("planned_misses"));
    assert!(opg.joules() < belady.joules(), "{} against {}", opg.joules(), belady.joules());
}

#[test]
fn practical_dpm_steps_down_at_each_threshold() {
    let mut rig = Rig::new("jbod24", "group.disks=1 policy=lru");
    let states = [4, 5, 5, 5, 5, 5].map(|seconds| rig.idle(seconds).status().disks[0].power.clone());
    assert_eq!(states, ["idle", "nap1", "nap2", "nap3", "nap4", "standby"]);
}

fn sparse() -> Vec<Io> {
    let (mut roll, mut time) = (dice(9), 0.0);
    let io = |_| {
        time += [0.2, 9.0, 40.0, 300.0][roll(4) as usize];
        (time, if roll(3) == 0 { WRITE } else { READ }, roll(1 << 20) * BLOCK)
    };
    (0..200).map(io).collect()
}

#[test]
fn oracle_dpm_beats_practical_and_stalls_nothing() {
    let load = sparse();
    for (array, changes) in
        [("jbod24", "group.disks=2"), ("nas", ""), ("reraid", ""), ("nas", "limits.spin_ups_per_day=3")]
    {
        let [lru, oracle] =
            ["lru", "oracle"].map(|policy| Rig::after(array, &format!("{changes} policy={policy}"), &load));
        assert!(lru.stalls() > 0 && oracle.stalls() == 0, "{array} {changes}: {} stalls", oracle.stalls());
        assert!(oracle.joules() < lru.joules(), "{array} {changes}");
    }
}
