use spindown::policies::WakeCause;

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
    assert_eq!((rig.counter("rotations"), rig.asleep(), rig.spin_ups()), (2, vec![0, 1], 2));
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

#[test]
fn raid6_has_gears_too() {
    let mut rig = settled("paraid5", "group.layout=raid6 group.disks=6 group.gears=4,6");
    assert_eq!(rig.play(&light()).asleep(), [4, 5]);
    rig.play(&peak()).play(&light()).idle(300).verify();
    assert_eq!((rig.counter("upshifts"), rig.asleep(), rig.stalls()), (1, vec![4, 5], 0));
}

#[test]
fn one_saturated_disk_shifts_the_group_up() {
    let mut rig = settled("paraid0", "policy.paraid.threshold=80%");
    // The first chunk of each stripe lies on the first disk, which is one of two in the low gear.
    let one_disk =
        steady(60, 300, 200, 0).into_iter().map(|(time, kind, block)| (time, kind, block * 16 * 5));
    assert_eq!(rig.play(&Vec::from_iter(one_disk)).counter("upshifts"), 1);
}

#[test]
fn the_time_in_the_gears_adds_up_to_the_whole() {
    let mut rig = settled("paraid5", "");
    rig.play(&peak()).idle(5000);
    let (low, top) = (rig.counter("gear_1_ms"), rig.counter("gear_2_ms"));
    assert!((low + top).abs_diff(rig.sim.now().as_millis() as u64) <= 2);
    assert!((40_000..200_000).contains(&top), "{top}");
}

#[test]
fn a_crowded_list_of_stale_homes_is_met_with_an_upshift_and_the_ration_binds() {
    let mut rig = settled("paraid5", "policy.paraid.threshold=100% policy.paraid.cycles_per_day=1");
    rig.play(&steady(3000, 5, 80_000, 100));
    let status = rig.status();
    let forced = status.disks.iter().flat_map(|disk| &disk.wakes).filter(|wake| wake.0 == WakeCause::LogFull);
    assert_eq!((rig.counter("upshifts"), rig.spin_ups(), forced.count()), (1, 2, 0));
}

#[test]
fn wear_from_earlier_openings_brings_on_a_rotation() {
    let changes = format!("{SMALL} policy.paraid.rotate_after=5");
    // Each peak and each close is one spin-up.
    let mut rig = settled("paraid5", &changes);
    for _ in 0..2 {
        assert_eq!(rig.play(&peak()).idle(900).asleep(), [3, 4]);
        rig.reopen("paraid5", &changes).idle(120);
    }
    assert_eq!(rig.play(&peak()).idle(900).asleep(), [0, 1]);
}

#[test]
fn auto_rotates_the_gears_of_disks_that_are_worn() {
    let changes = format!("{SMALL} policy=auto limits.spin_ups_per_day=100000 limits.stall_share=0");
    let mut rig = Rig::new("paraid5", &changes);
    assert_eq!(rig.idle(600).asleep(), [3, 4]);
    for _ in 0..500 {
        rig.sim.wake().unwrap();
        rig.idle(600);
    }
    assert_eq!(rig.play(&steady(45, 400, 20_000, 2)).idle(3600).asleep(), [0, 1]);
    rig.verify();
}
