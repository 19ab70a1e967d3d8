use crate::rig::{BLOCK, READ, Rig, steady};

fn settled(changes: &str) -> Rig {
    let mut rig = Rig::new("rimac", &format!("policy.rimac.epoch=60s {changes}"));
    rig.idle(120);
    rig
}

#[test]
fn every_transformation_serves_the_standby_disk_without_waking_it() {
    let mut rig = settled("cache=2MiB");
    rig.play(&steady(200, 20, 1500, 40)).verify();
    assert_eq!((rig.asleep().len(), rig.spin_ups(), rig.stalls()), (1, 0, 0));
    for counter in ["da", "trc", "trd", "pu_da_c", "pu_da_d", "pu_ca_c", "pu_ca_d"] {
        assert!(rig.counter(counter) > 0, "{counter}");
    }
}

#[test]
fn two_parities_let_two_disks_sleep() {
    let mut rig = settled("group.layout=raid6 group.disks=6");
    rig.play(&steady(50, 20, 1500, 40)).verify();
    assert_eq!((rig.asleep().len(), rig.spin_ups()), (2, 0));
}

#[test]
fn the_disk_that_is_asked_least_sleeps() {
    let mut rig = Rig::new("rimac", "policy.rimac.epoch=60s");
    // Block n of the volume lies on disk n mod 5.
    let load = Vec::from_iter(
        (0..100).filter(|block| block % 5 != 3).map(|block| (block as f64, READ, block * BLOCK)),
    );
    assert_eq!(rig.play(&load).asleep(), [3]);
}

#[test]
fn the_standby_disk_wakes_only_at_its_own_mark_and_stalls_nothing() {
    let mut rig = settled("nvram.size=16MiB");
    rig.play(&steady(400, 10, 100_000, 90)).verify();
    assert!((1..=3).contains(&rig.spin_ups()), "{}", rig.spin_ups());
    assert_eq!((rig.counter("standby_flushes"), rig.stalls()), (rig.spin_ups(), 0));
}

#[test]
fn a_load_past_the_knee_brings_the_disk_back_until_it_passes() {
    let mut rig = settled("policy.rimac.epoch_requests=2000 policy.rimac.knee=30%");
    // A read takes about 3.4 ms, and one in five becomes four. So 1.2 disks' time is 220 requests a second.
    assert_eq!((rig.play(&steady(30, 150, 1 << 20, 0)).asleep().len(), rig.spin_ups()), (1, 0));
    rig.play(&steady(31, 300, 1 << 20, 0));
    assert_eq!((rig.asleep().len(), rig.spin_ups()), (0, 1));
    assert_eq!(rig.idle(200).asleep().len(), 1);
}

#[test]
fn the_baseline_has_the_nvram_too_and_wakes_the_disk_that_is_read() {
    let mut rig = settled("policy=rimac-base");
    assert_eq!((rig.asleep().len(), rig.status().log.place.contains("NVRAM")), (5, true));
    rig.play(&[(0.0, READ, 0)]);
    assert_eq!((rig.spin_ups(), rig.stalls()), (1, 1));
    rig.play(&steady(100, 20, 100_000, 50)).verify();
}
