//! The hardware suite. It runs on the rig that `SPINDOWN_RIG` names, and otherwise on an emulated one.

use std::thread::sleep;
use std::time::Duration;

use spindown::{Health, Volume};
use spindown_hwpower::{MACHINE, Sampler, Summary};
use spindown_tests::rig::Rig;

const NEVER: Duration = Duration::from_secs(86_400);

/// Less than any hard disk saves in standby, and more than a meter's noise.
const LEAST_SAVING_WATTS: f64 = 1.0;

/// What the meter gives while `work` runs, all of which it must cover.
fn metered(sampler: &Sampler, work: impl FnOnce()) -> Summary {
    let start = sampler.now();
    work();
    let end = sampler.now();
    // The window is complete once a later sample has come in.
    let mut summaries = (0..600).map(|_| {
        sleep(Duration::from_millis(100));
        sampler.summary(start..end)
    });
    summaries
        .find(Summary::is_complete)
        .unwrap_or_else(|| panic!("{:?}", sampler.summary(start..end).notes()))
}

/// Unaligned, several stripes long, and different for each `seed`.
fn piece(seed: u64) -> (u64, Vec<u8>) {
    let mut bytes = vec![0; 700_001];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    (seed * 3_000_017, bytes)
}

fn write(volume: &Volume, seed: u64) {
    let (offset, bytes) = piece(seed);
    volume.write_durably_at(&bytes, offset).unwrap();
}

fn check(volume: &Volume, seed: u64) {
    let (offset, expected) = piece(seed);
    let mut bytes = vec![0; expected.len()];
    volume.read_at(&mut bytes, offset).unwrap();
    assert!(bytes == expected, "piece {seed} has changed");
}

#[test]
fn standby_lowers_metered_power() {
    let rig = Rig::new().unwrap();
    let (volume, sampler) = rig.open("timer", NEVER).unwrap();
    let settled = || {
        sleep(rig.dwell);
        metered(&sampler, || sleep(rig.dwell))
    };
    let awake = settled();
    volume.sleep().unwrap();
    let asleep = settled();
    for (awake, asleep) in awake.channels.iter().zip(&asleep.channels) {
        let (name, awake, asleep) = (&awake.name, awake.mean_watts.unwrap(), asleep.mean_watts.unwrap());
        let disks = if name.eq_ignore_ascii_case(MACHINE) { volume.status().disks.len() } else { 1 };
        println!("{name}: {awake:.2} W idle, {asleep:.2} W in standby, metered");
        assert!(awake - asleep >= LEAST_SAVING_WATTS * disks as f64, "{name}: {awake} W, then {asleep} W");
    }
    volume.close().unwrap();
}

#[test]
fn data_survives_sleep_cycles() {
    const CYCLES: u64 = 3;
    let rig = Rig::new().unwrap();
    let (volume, sampler) = rig.open("timer", NEVER).unwrap();
    for cycle in 0..CYCLES {
        write(&volume, cycle);
        volume.sleep().unwrap();
        sleep(rig.dwell);
        (0..=cycle).for_each(|seed| check(&volume, seed));
        volume.wake().unwrap();
    }
    let status = volume.status();
    assert_eq!((status.health, status.counters.repaired_blocks), (Health::Ok, 0));
    assert!(status.disks.iter().all(|disk| disk.spin_ups >= CYCLES && disk.errors == 0), "{status:#?}");
    volume.close().unwrap();
    drop((volume, sampler));

    let (volume, _) = rig.open("always-on", NEVER).unwrap();
    (0..CYCLES).for_each(|seed| check(&volume, seed));
    let scrub = volume.scrub().unwrap();
    assert_eq!((scrub.repaired_blocks, scrub.lost_blocks, scrub.mismatched_stripes), (0, 0, 0));
    volume.close().unwrap();
}

#[test]
fn a_policy_beats_always_on() {
    let rig = Rig::new().unwrap();
    let [always_on, timer] = ["always-on", "timer"].map(|policy| {
        let (volume, sampler) = rig.open(policy, rig.dwell / 2).unwrap();
        // A burst, a lull, and a burst that pays for the wake.
        let summary = metered(&sampler, || {
            write(&volume, 1);
            volume.drain().unwrap();
            sleep(16 * rig.dwell);
            check(&volume, 1);
            write(&volume, 2);
            volume.drain().unwrap();
        });
        println!("{policy}: {:.1} J metered, {:.1} J modelled", summary.joules(), volume.status().joules().0);
        volume.close().unwrap();
        summary.joules()
    });
    assert!(timer < always_on, "timer took {timer} J and always-on {always_on} J");
}

#[test]
fn a_rig_file_must_allow_its_devices_to_be_erased() {
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/../fixtures/rig/rig.toml");
    let error = Rig::load(example.as_ref()).err().unwrap().to_string();
    assert!(error.contains("erase = true"), "{error}");
}
