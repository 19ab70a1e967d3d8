use crate::rig::{BLOCK, READ, Rig, steady};

const SMALL: &str = "cache=0 flash.disk_size=256MiB log.size=16MiB";

#[test]
fn what_was_read_once_is_read_again_with_the_disks_asleep() {
    let load = steady(20, 10, 1 << 20, 0);
    let mut rig = Rig::new("ssd-cache", &format!("{SMALL} policy.ssd-cache.prefetch=0"));
    rig.play(&load).idle(100).play(&load);
    assert_eq!((rig.asleep().len(), rig.spin_ups(), rig.status().counters.flash_hits), (4, 0, 200));
}

#[test]
fn writes_keep_one_disk_awake_and_go_home_on_the_next_wake() {
    let mut rig = Rig::new("ssd-cache", SMALL);
    rig.play(&steady(300, 2, 1 << 20, 100)).verify();
    assert_eq!((rig.asleep(), rig.spin_ups()), (vec![1, 2, 3], 0));
    rig.play(&[(0.0, READ, (8 << 30) + 65_536), (0.0, READ, (8 << 30) + 131_072)]).idle(200).verify();
    assert_eq!((rig.counter("piggybacked_destages"), rig.status().log.live_bytes), (1, 0));
}

#[test]
fn one_wake_fetches_the_neighbourhood() {
    for (changes, spin_ups) in [("", 4), ("policy.ssd-cache.design=measured", 8)] {
        let mut rig = Rig::new("ssd-cache", &format!("{SMALL} {changes}"));
        rig.play(&Vec::from_iter((1..=8).map(|turn| (turn as f64 * 200.0, READ, turn * 100 * BLOCK))));
        assert_eq!(rig.spin_ups(), spin_ups, "{changes}");
    }
}

#[test]
fn as_measured_the_writes_stay_in_the_log_through_a_wake() {
    let mut rig = Rig::new("ssd-cache", &format!("{SMALL} policy.ssd-cache.design=measured"));
    rig.play(&steady(300, 2, 1 << 20, 100)).play(&steady(2, 20, 1 << 20, 0)).idle(20);
    assert!(rig.spin_ups() == 3 && rig.status().log.live_bytes >= 590 * BLOCK);
}
