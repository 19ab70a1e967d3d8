//! The write policies.

use crate::rig::{BLOCK, READ, Rig, WRITE, steady};

const SMALL: &str = "group.disks=2 cache=1MiB nvram.size=16MiB";

fn rig(changes: &str) -> Rig {
    let mut rig = Rig::new("jbod24", &format!("{SMALL} {changes}"));
    rig.idle(60);
    rig
}

#[test]
fn only_write_through_wakes_a_disk_for_a_write() {
    for (policy, spin_ups) in [("lru", 1), ("wb", 0), ("wbeu", 0), ("wtdu", 0)] {
        let mut rig = rig(&format!("policy={policy}"));
        rig.play(&[(0.0, WRITE, 0)]).idle(600).verify();
        assert_eq!(rig.spin_ups(), spin_ups, "{policy}");
    }
}

#[test]
fn a_read_that_wakes_the_disk_flushes_it_except_under_write_back() {
    for (policy, flushes) in [("wb", false), ("wbeu", true), ("wtdu", true)] {
        let mut rig = rig(&format!("policy={policy}"));
        rig.play(&[(0.0, WRITE, 0), (1.0, WRITE, BLOCK), (60.0, READ, 9 * BLOCK)]).idle(60);
        assert_eq!((rig.status().log.live_bytes == 0, rig.spin_ups()), (flushes, 1), "{policy}");
        assert!(!flushes || rig.counter("flushes_on_wake") == 1);
    }
}

#[test]
fn write_back_sends_home_the_evicted_block_alone() {
    let mut rig = rig("policy=wb cache=8KiB");
    rig.play(&[0, 1, 2].map(|block| (block as f64, WRITE, block * 100 * BLOCK))).idle(60);
    assert_eq!((rig.counter("dirty_evictions"), rig.status().log.live_bytes), (1, 2 * BLOCK));
}

#[test]
fn wtdu_writes_through_to_an_active_disk() {
    let mut rig = rig("policy=wtdu");
    rig.play(&[(0.0, READ, 0)]).play(&[(1.0, WRITE, 0)]).idle(60);
    assert_eq!((rig.status().log.live_bytes, rig.spin_ups()), (0, 1));
}

#[test]
fn too_many_dirty_blocks_force_their_disk_awake() {
    for changes in ["policy=wbeu policy.wbeu.threshold=2%", "policy=wtdu policy.wtdu.region=2%"] {
        let mut rig = rig(changes);
        rig.play(&steady(100, 1, 100_000, 100)).verify();
        assert!(rig.counter("forced_flushes") >= 1 && rig.spin_ups() >= 1 && rig.stalls() == 0, "{changes}");
    }
}

#[test]
fn the_log_may_be_on_flash_or_on_the_disks() {
    for (log, place) in [("flash", "on flash"), ("disks", "own disks")] {
        let mut rig = Rig::new("nas", &format!("policy=wtdu policy.wtdu.log={log}"));
        rig.idle(600).play(&steady(60, 1, 1000, 100)).verify();
        assert!(rig.status().log.place.contains(place) && rig.asleep().len() >= 3, "{log}");
    }
}
