use crate::rig::{Io, Rig, steady};

/// Disks small enough to refresh quickly, and a threshold that a short test can reach.
const SMALL: &str = "group.disk_size=256MiB log.size=16MiB cache=0 policy.paraid.threshold=30%";

fn light() -> Vec<Io> {
    steady(60, 4, 20_000, 40)
}

fn peak() -> Vec<Io> {
    steady(45, 250, 20_000, 2)
}

fn settled(array: &str, changes: &str) -> Rig {
    let mut rig = Rig::new(array, &format!("{SMALL} {changes}"));
    rig.idle(120);
    rig
}

#[test]
fn the_lowest_gear_serves_a_light_load_alone() {
    for (array, changes, asleep) in
        [("paraid5", "", 2), ("paraid0", "", 3), ("paraid5", "group.gears=3,4,5", 2)]
    {
        let mut rig = settled(array, changes);
        rig.play(&light()).idle(10).verify();
        assert_eq!(
            (rig.asleep().len(), rig.spin_ups(), rig.status().log.live_bytes),
            (asleep, 0, 0),
            "{array} {changes}"
        );
    }
}

#[test]
fn a_peak_shifts_up_once_and_down_afterwards_without_a_stall() {
    for changes in ["policy.paraid.propagation=full", "policy.paraid.propagation=on-demand"] {
        let mut rig = settled("paraid5", changes);
        rig.play(&light()).play(&peak());
        assert_eq!((rig.counter("highest_gear"), rig.asleep().len()), (2, 0), "{changes}");
        rig.play(&light()).idle(200).verify();
        assert_eq!(
            (rig.counter("upshifts"), rig.asleep().len(), rig.spin_ups(), rig.stalls()),
            (1, 2, 2, 0),
            "{changes}"
        );
    }
}

#[test]
fn three_gears_are_taken_one_at_a_time() {
    let mut rig = settled("paraid5", "group.gears=3,4,5");
    rig.play(&light()).play(&steady(60, 450, 20_000, 0)).play(&light()).idle(300);
    assert_eq!((rig.counter("upshifts"), rig.counter("downshifts")), (2, 3));
    rig.verify();
}

#[test]
fn a_downshift_that_was_soon_undone_is_not_soon_repeated() {
    let mut rig = settled("paraid5", "");
    assert_eq!(rig.play(&peak()).idle(150).asleep(), [3, 4]);
    assert!(rig.play(&peak()).idle(150).asleep().is_empty());
    assert_eq!(rig.idle(300).asleep(), [3, 4]);
}

#[test]
fn a_spent_ration_holds_the_top_gear_for_a_day() {
    let mut rig = settled("paraid5", "policy.paraid.cycles_per_day=1");
    assert!(rig.play(&peak()).idle(80_000).asleep().is_empty());
    assert_eq!(rig.idle(10_000).asleep(), [3, 4]);
}

#[test]
fn rotation_gives_other_disks_the_power_cycles() {
    let mut rig = settled("paraid5", "policy.paraid.rotate_after=1");
    assert_eq!(rig.play(&light()).asleep(), [3, 4]);
    rig.play(&peak()).idle(600).verify();
    assert_eq!((rig.counter("rotations"), rig.asleep(), rig.spin_ups()), (1, vec![0, 4], 2));
}

#[test]
fn the_top_gear_leaves_the_replicas_alone_under_a_flood_that_never_pauses() {
    let writes = |changes: &str| {
        let mut rig = settled("paraid5", &format!("group.disk_size=4GiB log.size=256MiB {changes}"));
        rig.play(&steady(100, 600, 1_000_000, 100)).status().disks.iter().map(|disk| disk.writes).sum::<u64>()
    };
    // The geared array starts in its low gear, which costs it some writes.
    let (geared, plain) = (writes(""), writes("policy=always-on"));
    assert!(4 * geared < 5 * plain, "{geared} against {plain}");
}
