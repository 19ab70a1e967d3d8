//! The chains against closed forms, and their sum against the chain over every device's state.

use super::*;

/// The rates of failure and of repair, for each hour.
const FAIL: f64 = 1e-5;
const MEND: f64 = 1.0 / 24.0;

/// An array of 1 GiB nearline disks and two SSDs.
fn array(layout: &str, disks: usize, more: &str) -> ArrayConfig {
    let text = format!(
        "[flash]\ndisks = 2\ndisk_size = '1G'\n[[group]]\nlayout = '{layout}'\ndisks = {disks}\ndisk_size = '1G'\n{more}"
    );
    text.parse::<ArrayConfig>().unwrap()
}

fn hours(config: &ArrayConfig, exposure: Exposure) -> f64 {
    mttdl_hours(config, exposure, 1.0 / FAIL, 1.0 / MEND).unwrap()
}

#[track_caller]
fn assert_near(actual: f64, expected: f64, tolerance: f64) {
    assert!((actual / expected - 1.0).abs() < tolerance, "{actual} is not {expected}");
}

fn single_parity(disks: f64) -> f64 {
    ((2.0 * disks - 1.0) * FAIL + MEND) / (disks * (disks - 1.0) * FAIL.powi(2))
}

fn double_parity(disks: f64) -> f64 {
    let above = (3.0 * disks * disks - 6.0 * disks + 2.0) * FAIL.powi(2)
        + (3.0 * disks - 2.0) * FAIL * MEND
        + 2.0 * MEND.powi(2);
    above / (disks * (disks - 1.0) * (disks - 2.0) * FAIL.powi(3))
}

/// The exact figure, from the chain whose states are the sets of failed devices, as bits.
fn exact(devices: usize, is_lost: impl Fn(usize) -> bool) -> f64 {
    let states = 1 << devices;
    let mut chain = Chain { rates: vec![vec![0.0; states]; states], losses: vec![0.0; states] };
    for state in (0..states).filter(|&state| !is_lost(state)) {
        for next in (0..devices).map(|device| state ^ 1 << device) {
            if is_lost(next) {
                chain.losses[state] += FAIL;
            } else {
                chain.rates[state][next] = if next > state { FAIL } else { MEND };
            }
        }
    }
    chain.mean_time_to_loss()
}

#[test]
fn every_layout_matches_its_closed_form() {
    for (layout, disks, more, expected) in [
        ("jbod", 7, "", 1.0 / (7.0 * FAIL)),
        ("raid0", 4, "", 1.0 / (4.0 * FAIL)),
        ("raid1", 2, "", single_parity(2.0)),
        ("raid1", 3, "", double_parity(3.0)),
        ("raid10", 8, "", single_parity(2.0) / 4.0),
        ("raid10", 6, "copies = 3", double_parity(3.0) / 2.0),
        ("raid5", 5, "", single_parity(5.0)),
        ("raid6", 8, "", double_parity(8.0)),
        ("erasure", 6, "", double_parity(6.0)),
        ("span", 9, "", single_parity(9.0)),
        ("span", 9, "parity = 2", double_parity(9.0)),
    ] {
        assert_near(hours(&array(layout, disks, more), Exposure::None), expected, 1e-12);
    }
}

#[test]
fn the_reraid_chain_has_the_solution_that_its_figure_implies() {
    let chain = Chain::of(&[Pool { devices: 4, redundancy: 2 }], FAIL, MEND);
    let expected = (13.0 * FAIL.powi(2) + 5.0 * FAIL * MEND + MEND.powi(2)) / (12.0 * FAIL.powi(3));
    assert_near(chain.mean_time_to_loss(), expected, 1e-12);
}

#[test]
fn a_mirrored_log_adds_its_own_risk_and_nvram_none() {
    let config = array("raid6", 6, "");
    let with = |log_hours: f64| 1.0 / (1.0 / double_parity(6.0) + 1.0 / log_hours);
    assert_near(hours(&config, Exposure::Nvram), double_parity(6.0), 1e-12);
    assert_near(hours(&config, Exposure::Mirrored { flash: 1, disks: 0 }), with(1.0 / FAIL), 1e-12);
    assert_near(hours(&config, Exposure::Mirrored { flash: 2, disks: 0 }), with(single_parity(2.0)), 1e-12);
    assert_near(hours(&config, Exposure::Mirrored { flash: 2, disks: 1 }), with(double_parity(3.0)), 1e-12);
}

#[test]
fn the_sum_of_chains_matches_the_chain_over_every_device() {
    // Bits 0 to 3 are the primaries, 4 to 7 their mirrors and 8 the log disk.
    let mirrors = array("raid10", 8, "");
    let pair_lost = |failed: usize| failed & failed >> 4 & 0xf != 0;
    for parity in 0..4 {
        let expected = exact(8, |failed| pair_lost(failed) || (failed & 0xf).count_ones() as usize > parity);
        assert_near(hours(&mirrors, Exposure::Coded { parity }), expected, 1e-3);
    }
    let expected = exact(9, |failed| pair_lost(failed) || (failed >> 8 == 1 && failed & 0xf != 0));
    assert_near(hours(&mirrors, Exposure::LogDisk), expected, 1e-3);

    // Bits 0 to 3 are one RAID-5, 4 to 6 another and 7 the SSD, whose second copy is on disk 0.
    let two = array("raid5", 4, "[[group]]\nlayout = 'raid5'\ndisks = 3\ndisk_size = '1G'");
    let expected = exact(8, |failed| [0x0f, 0x70, 0x81].iter().any(|set| (failed & set).count_ones() > 1));
    assert_near(hours(&two, Exposure::Mirrored { flash: 1, disks: 1 }), expected, 1e-3);
}

#[test]
fn deep_redundancy_keeps_its_precision_and_then_saturates() {
    let leading_term = MEND.powi(19) / (20.0 * FAIL.powi(20));
    assert_near(hours(&array("raid1", 20, ""), Exposure::None), leading_term, 0.01);
    assert_eq!(hours(&array("raid1", 126, ""), Exposure::None), f64::INFINITY);
}

#[test]
fn impossible_questions_are_refused() {
    let config = array("raid10", 4, "");
    for exposure in [Exposure::Coded { parity: 2 }, Exposure::Mirrored { flash: 3, disks: 0 }] {
        assert!(mttdl_hours(&config, exposure, 1e5, 24.0).is_err(), "{exposure:?}");
    }
    for hours in [0.0, -1.0, f64::NAN, f64::INFINITY] {
        assert!(mttdl_hours(&config, Exposure::None, hours, 24.0).is_err(), "{hours}");
        assert!(mttdl_hours(&config, Exposure::None, 1e5, hours).is_err(), "{hours}");
    }
}

#[test]
fn flash_is_counted_beside_the_best_case_and_does_not_lower_it() {
    let mut config = array("raid5", 5, "");
    assert_eq!(BestCase::of(&config), BestCase { idle_watts: 39.0, resting_watts: 6.0, flash_watts: 1.0 });
    assert_near(BestCase::of(&config).saving(), 1.0 - 1.2 / 7.8, 1e-12);
    config.flash = None;
    assert_near(BestCase::of(&config).saving(), 1.0 - 1.2 / 7.8, 1e-12);
    assert_eq!(BestCase::of(&array("raid1", 2, "model = 'sata-ssd'")).saving(), 0.0);
}

/// Members are named for their disks: `a1` and `a2` are partitions of `a`.
fn partitioned(layout: &str, disks: &str, flash: &str) -> (ArrayConfig, Places) {
    let [disks, flash] = [disks, flash].map(|names| Vec::from_iter(names.split(' ')));
    let text = format!("[[group]]\nlayout = '{layout}'\ndisks = {disks:?}\n[flash]\ndisks = {flash:?}");
    let config = text.parse::<ArrayConfig>().unwrap();
    let places = Places::found(&config, |path| [path.to_str().unwrap()[..1].to_owned()].into());
    (config, places)
}

#[test]
fn members_on_one_disk_are_lost_together() {
    for (layout, disks, flash, copies, survived, intended) in [
        ("raid5", "a1 b1 c1", "x1 y1", 2, 1, 1),
        ("raid5", "a1 a2 a3", "x1 y1", 2, 0, 1),
        ("raid5", "a1 b1 c1", "x1 x2", 2, 0, 1),
        ("raid6", "a1 a2 b1 b2 c1", "x1 y1 z1", 3, 1, 2),
        ("raid10", "a1 b1 a2 b2", "x1 y1", 2, 1, 1),
        ("raid10", "a1 a2 b1 b2", "x1 y1", 2, 0, 1),
        ("raid5", "a1 b1 c1", "a2 b2", 2, 1, 1),
        ("raid5", "a1 b1 c1", "a2", 1, 0, 1),
    ] {
        let (config, places) = partitioned(layout, disks, flash);
        let exposure =
            if copies == 1 { Exposure::LogDisk } else { Exposure::Mirrored { flash: copies, disks: 0 } };
        let found = Sharing::at(&config, &places, exposure);
        assert_eq!((found.losses_survived, found.losses_intended), (survived, intended), "{disks}, {flash}");
        assert_eq!(found.warning().is_some(), (disks, flash) != ("a1 b1 c1", "x1 y1"));
        let hours = mttdl_hours_at(&config, &places, exposure, 1.0 / FAIL, 1.0 / MEND).unwrap();
        assert_eq!(hours <= 1.0 / FAIL, survived == 0, "{disks}, {flash}: {hours}");
    }
    let (config, places) = partitioned("raid5", "a1 a2 a3", "x1");
    assert_near(mttdl_hours_at(&config, &places, Exposure::None, 1.0 / FAIL, 1.0).unwrap(), 1.0 / FAIL, 1e-9);
}

#[test]
fn a_device_that_is_built_on_partitions_leads_to_their_disks() {
    let sysfs = tempfile::tempdir().unwrap();
    for folder in ["sda/sda2/partition", "sdb", "dm-0/slaves"] {
        std::fs::create_dir_all(sysfs.path().join(folder)).unwrap();
    }
    for (target, link) in [("../../sda/sda2", "dm-0/slaves/sda2"), ("../../sdb", "dm-0/slaves/sdb")] {
        std::os::unix::fs::symlink(target, sysfs.path().join(link)).unwrap();
    }
    assert_eq!(Vec::from_iter(sharing::disks_under(&sysfs.path().join("dm-0"))), ["/dev/sda", "/dev/sdb"]);
}
