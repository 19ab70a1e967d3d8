use spindown::policies::NAMES;
use spindown::{OpenOptions, Simulator};

use crate::rig::{Rig, config, steady};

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
