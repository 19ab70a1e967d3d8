use spindown::policies::NAMES;
use spindown::{OpenOptions, Simulator};

use crate::rig::{BLOCK, Rig, WRITE, config, steady};

fn refusal(array: &str, changes: &str) -> String {
    Simulator::new(&config(array, changes), OpenOptions::new()).err().expect(changes).to_string()
}

#[test]
fn a_policy_says_what_an_array_lacks() {
    for (array, changes, need) in [
        ("jbod24", "policy=rimac", "a group with parity"),
        ("paraid5", "policy=rimac", "[nvram]"),
        ("rimac", "policy=paraid", "`gears`"),
        ("rimac", "policy=reraid", "mirrors"),
        ("reraid", "group.layout=raid1 group.copies= log.parity=", "sets of mirrors"),
        ("reraid", "policy=graid", "log disk"),
        ("rimac", "policy=ssd-cache", "[flash]"),
        ("paraid5", "policy=wb", "[nvram] or a [flash]"),
        ("nas", "policy=wtdu policy.wtdu.log=nvram", "[nvram]"),
        ("jbod24", "policy=opg", "the future"),
    ] {
        assert!(refusal(array, changes).contains(need), "{}", refusal(array, changes));
    }
}

#[test]
fn a_wrong_parameter_is_named_with_its_remedy() {
    for (array, changes, remedy) in [
        ("rimac", "policy.rimac.knee=80", "like 0.8 or 80%"),
        ("rimac", "policy.rimac.epoch=0", "longer than zero"),
        ("rimac", "policy.rimac.mark=0.5", "dirty_mark"),
        ("paraid5", "policy.paraid.propagation=lazy", "full, on-demand"),
        ("reraid", "policy.reraid.light_load=nan", "0 or more"),
        ("jbod24", "policy.pb-lru.epoch_requests=0", "1 or more"),
    ] {
        let (text, key) = (refusal(array, changes), changes.split('=').next().unwrap());
        assert!(text.contains(key) && text.contains(remedy), "{text}");
    }
}

/// The example array that suits `policy`.
fn home_of(policy: &str) -> &str {
    match policy {
        "paraid" => "paraid5",
        "reraid" | "graid" | "ssd-cache" => policy,
        "eraid" => "reraid",
        _ => "rimac",
    }
}

#[test]
fn every_policy_keeps_its_data_with_any_cache_and_then_falls_silent() {
    let load = steady(20, 10, 300, 50);
    for (policy, cache) in
        NAMES.iter().flat_map(|policy| ["0", "16KiB", "unlimited"].map(|cache| (policy, cache)))
    {
        let mut rig = Rig::knowing(home_of(policy), &format!("policy={policy} cache={cache}"), &load);
        rig.play(&load).idle(7200).verify();
        let work = |rig: &Rig| {
            Vec::from_iter(
                rig.status().disks.iter().map(|disk| (disk.reads, disk.writes, disk.flushes, disk.spin_ups)),
            )
        };
        let before = work(rig.idle(7200));
        // A timer that kept firing would make a thousand years take too long.
        assert_eq!(work(rig.idle(1000 * 365 * 86_400)), before, "{policy} with a cache of {cache}");
    }
}

#[test]
fn a_burst_of_four_times_the_log_stalls_nothing_where_writes_are_paced_or_go_to_replicas() {
    let stalls = |array, changes: &str| {
        let mut rig = Rig::new(array, &format!("log.size=8MiB {changes}"));
        assert!(!rig.idle(2000).asleep().is_empty(), "{array}");
        // Sixteen writes at a time.
        for batch in 0..512 {
            rig.play(&Vec::from_iter((0..16).map(|block| (0.0, WRITE, (16 * batch + block) * BLOCK))));
        }
        rig.stalls()
    };
    assert_eq!(stalls("paraid5", "group.disk_size=1GiB"), 0);
    for (policy, changes) in [("rimac", "nvram.size=8MiB"), ("reraid", ""), ("graid", "")] {
        assert!(stalls(policy, changes) > 0, "{policy}");
        assert_eq!(stalls(policy, &format!("{changes} policy.{policy}.pace_writes=true")), 0, "{policy}");
    }
}

#[test]
fn any_replacement_goes_with_any_write_policy_and_either_dpm() {
    let load = steady(200, 2, 60, 50);
    for writes in ["wt", "wb", "wbeu", "wtdu"] {
        let online = ["lru", "pa-lru", "pb-lru"].into_iter();
        let online = online.flat_map(|name| ["lru", "arc", "mq", "lirs"].map(|base| (name, Some(base))));
        for (name, base) in online.chain([("belady", None), ("opg", None)]) {
            for policy in [name, "oracle"] {
                let mut changes =
                    format!("group.disks=2 cache=64KiB policy={policy} policy.{policy}.writes={writes}");
                changes.extend(base.map(|base| format!(" policy.{policy}.base={base}")));
                changes.extend((policy != name).then(|| format!(" policy.oracle.replacement={name}")));
                let mut rig = Rig::after("jbod24", &changes, &load);
                assert!(rig.status().counters.cache_hits > 20, "{changes}");
                rig.verify();
            }
        }
    }
}

#[test]
fn oracle_dpm_wakes_in_time_under_each_write_policy_and_deferring_saves() {
    let load =
        Vec::from_iter(steady(100, 2, 40, 70).into_iter().map(|(time, kind, at)| (time * 60.0, kind, at)));
    let [through, back, eager, deferred] = ["wt", "wb", "wbeu", "wtdu"].map(|writes| {
        let changes = format!("group.disks=1 cache=128KiB policy=oracle policy.oracle.writes={writes}");
        let rig = Rig::after("jbod24", &changes, &load);
        assert_eq!(rig.stalls(), 0, "{writes}");
        rig.joules()
    });
    assert!(back.max(eager).max(deferred) < 0.8 * through, "{through} {back} {eager} {deferred}");
}

#[test]
fn writes_leave_the_disks_asleep_under_pa_and_pb_where_there_is_nvram() {
    for policy in ["pa-lru", "pb-lru"] {
        let spin_ups = |more: &str| {
            let mut rig = Rig::new("jbod24", &format!("policy={policy} {more}"));
            rig.idle(100).play(&steady(50, 1, 1000, 100)).spin_ups()
        };
        assert_eq!((spin_ups(""), spin_ups(&format!("policy.{policy}.writes=wt"))), (0, 1));
    }
}
