use spindown::config::{ArrayConfig, ParseOptions};
use spindown::reliability::Exposure;
use spindown::{CreateOptions, Volume};

use crate::rig::{Rig, config, steady};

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

#[test]
fn the_log_survives_any_two_primaries_by_default() {
    for (policy, lost) in [("reraid", [0, 2]), ("reraid", [2, 6]), ("auto", [0, 4])] {
        let changes = format!("log.size=16MiB policy={policy} nvram.size=2MiB");
        let mut rig = Rig::new("reraid", &changes);
        rig.idle(60).play(&steady(60, 10, 100_000, 100));
        assert!(rig.status().log.place.starts_with("coded 2+2") && rig.status().log.live_bytes > 2 << 20);
        rig.crash("reraid", &changes, &lost).verify();
    }
}

#[test]
fn a_log_with_one_parity_is_recovered_under_the_default() {
    let mut rig = settled("reraid", "log.parity=1");
    assert!(rig.play(&steady(60, 10, 100_000, 100)).status().log.place.starts_with("coded 3+1"));
    rig.crash("reraid", "log.size=16MiB", &[2]).verify();
}

#[test]
fn eraid_keeps_one_copy_and_refuses_real_devices() {
    let mut rig = settled("reraid", "policy=eraid");
    rig.play(&steady(100, 10, 100_000, 80)).verify();
    assert_eq!((rig.asleep(), &rig.status().log.place[..2]), (MIRRORS.to_vec(), "1 "));

    let folder = tempfile::tempdir().unwrap();
    let file = |policy| {
        let group = "[[group]]\nlayout = 'raid1'\ndisks = ['a', 'b']\ndisk_size = '32MiB'";
        ArrayConfig::parse_with(
            &format!("[array]\npolicy = '{policy}'\n{group}"),
            &ParseOptions::new().base_dir(folder.path()),
        )
        .unwrap()
    };
    Volume::create_with(&file("auto"), CreateOptions::new()).unwrap();
    assert!(Volume::open(&file("eraid")).unwrap_err().to_string().contains("needs a simulated array"));
    let volume = Volume::open(&file("auto")).unwrap();
    assert!(volume.reload(&file("eraid")).unwrap_err().to_string().contains("needs a simulated array"));
}

#[test]
fn mcfd_and_larger_clusters_read_the_log_in_fewer_pieces() {
    // The writes lie close together, so that few of the reads are of checksums.
    let reads = |changes: &str| {
        let rig = Rig::after("reraid", &format!("cache=0 {changes}"), &steady(20, 200, 100_000, 100));
        rig.status().disks.iter().map(|disk| disk.reads).sum::<u64>()
    };
    let [plain, small, large] = ["mcfd=false", "cluster=64KiB", "cluster=1MiB"]
        .map(|change| reads(&format!("policy.reraid.{change}")));
    assert!(plain > small && small > large, "{plain}, {small}, {large}");
}

#[test]
fn the_mean_time_to_data_loss_counts_where_each_log_lies() {
    for (array, changes, exposure) in [
        ("reraid", "", Exposure::Coded { parity: 2 }),
        ("reraid", "log.parity=1", Exposure::Coded { parity: 1 }),
        ("reraid", "policy=eraid", Exposure::Coded { parity: 0 }),
        ("reraid", "policy=always-on", Exposure::None),
        ("graid", "", Exposure::LogDisk),
        ("ssd-cache", "", Exposure::LogDisk),
        ("nas", "", Exposure::Mirrored { flash: 2, disks: 0 }),
    ] {
        assert_eq!(Exposure::of(&config(array, changes)).unwrap(), exposure, "{array} {changes}");
    }
}
