use crate::rig::{Rig, steady};

const MIRRORS: [usize; 4] = [1, 3, 5, 7];

fn settled(array: &str, changes: &str) -> Rig {
    let mut rig = Rig::new(array, &format!("log.size=16MiB {changes}"));
    rig.idle(60);
    rig
}

#[test]
fn the_mirrors_sleep_until_the_log_is_nearly_full_and_again_after() {
    for array in ["reraid", "graid"] {
        let mut rig = settled(array, "");
        rig.play(&steady(100, 10, 100_000, 80));
        assert_eq!((rig.asleep(), rig.spin_ups()), (MIRRORS.to_vec(), 0), "{array}");
        rig.play(&steady(300, 10, 100_000, 80)).idle(100).verify();
        let destages = rig.counter("destages_when_full");
        assert!((1..=2).contains(&destages), "{array}");
        assert_eq!((rig.spin_ups(), rig.stalls()), (4 * destages, 0), "{array}");
        assert_eq!(rig.asleep(), MIRRORS);
    }
}

#[test]
fn of_three_replicas_two_sleep() {
    let mut rig = settled("reraid", "group.disks=9 group.copies=3");
    rig.play(&steady(50, 10, 1000, 50)).verify();
    assert_eq!(rig.asleep(), [1, 2, 4, 5, 7, 8]);
}

#[test]
fn a_light_load_may_be_the_time_to_destage() {
    let mut rig = settled("reraid", "policy.reraid.light_load=2 policy.reraid.memory=256KiB");
    rig.play(&steady(200, 5, 100_000, 100));
    assert_eq!(rig.spin_ups(), 0);
    rig.idle(300).verify();
    assert_eq!((rig.counter("destages_when_light"), rig.status().log.live_bytes), (1, 0));
}

#[test]
fn reraid_writes_faster_than_raid10_and_uses_less_than_graid() {
    let load = steady(600, 2, 100_000, 100);
    let [reraid, graid, raid10] = [("reraid", ""), ("graid", ""), ("reraid", "policy=always-on")]
        .map(|(array, changes)| Rig::after(array, changes, &load));
    assert!(reraid.mean_latency() < raid10.mean_latency());
    assert!(reraid.joules() < graid.joules() && graid.joules() < raid10.joules());
}
