//! Members that are not what they should be are named, and their replacements are filled.

use spindown::faults::{Chore, Mishap};
use spindown::{Error, ErrorKind, Health, Status, Storage};

use super::*;

fn refusal(config: &ArrayConfig, shelf: Shelf) -> Error {
    Simulator::open(config, shelf, OpenOptions::new()).err().expect("the array is refused")
}

/// A closed array that holds twos, and its devices from when it held ones.
fn now_and_before(config: &ArrayConfig) -> (Shelf, Shelf) {
    let mut simulator = create(config);
    write(&mut simulator, 0, 1 << 20, 1);
    let before = simulator.close().unwrap();
    let mut simulator = open(config, before.clone());
    write(&mut simulator, 0, 1 << 20, 2);
    (simulator.close().unwrap(), before)
}

fn assert_left_out(config: &ArrayConfig, shelf: Shelf, disk: usize, problem: &str) {
    let mut simulator = open(config, shelf.clone());
    let status = simulator.status();
    assert_eq!((status.health, status.disks[disk].problem.as_deref()), (Health::Degraded, Some(problem)));
    assert!(holds(&mut simulator, 0, 1 << 20, 2));
    write(&mut simulator, 0, 1 << 20, 3);
    let contents = |mut shelf: Shelf| {
        let mut contents = Vec::new();
        shelf.edit(disk, 0, 80 << 20, |bytes| contents = bytes.to_vec());
        contents
    };
    assert!(
        contents(simulator.close().unwrap()) == contents(shelf),
        "a device that is no member was written"
    );
}

#[test]
fn a_stale_member_is_named_and_left_alone() {
    let config = array("always-on", "raid5", "");
    let (mut shelf, before) = now_and_before(&config);
    shelf.copy_device(2, &before, 2);
    assert_left_out(&config, shelf, 2, "it is stale: it has missed writes");
}

#[test]
fn a_member_of_another_array_is_named_and_left_alone() {
    let config = array("always-on", "raid5", "");
    let mut shelf = now_and_before(&config).0;
    shelf.copy_device(1, &Shelf::create_another(&config).unwrap(), 1);
    assert_left_out(&config, shelf, 1, "it is a member of another array");
}

#[test]
fn reordered_members_are_found_by_identity() {
    let config = array("always-on", "raid5", "");
    let ordered = now_and_before(&config).0;
    let mut shelf = ordered.clone();
    (0..4).for_each(|device| shelf.copy_device(device, &ordered, (device + 1) % 4));
    let mut simulator = open(&config, shelf);
    assert!(simulator.status().health == Health::Ok && holds(&mut simulator, 0, 1 << 20, 2));
    assert_eq!(simulator.status().disks[0].name, "d3");
}

#[test]
fn refusals_can_be_told_apart_by_kind() {
    let config = array("always-on", "raid5", "");
    let (shelf, other) = (now_and_before(&config).0, Shelf::create_another(&config).unwrap());
    let with_copies = |copies: &[(usize, &Shelf, usize)]| {
        let mut changed = shelf.clone();
        for &(device, source, from) in copies {
            changed.copy_device(device, source, from);
        }
        refusal(&config, changed).kind()
    };
    assert_eq!(with_copies(&[(0, &other, 0), (1, &other, 1)]), ErrorKind::MixedArrays);
    assert_eq!(with_copies(&[(0, &shelf, 1)]), ErrorKind::DuplicateMember);
    assert_eq!(refusal(&array("always-on", "raid5", FLASH), shelf.clone()).kind(), ErrorKind::WrongShape);

    let mut simulator = open(&config, shelf);
    assert_eq!(simulator.replace("d9").unwrap_err().kind(), ErrorKind::NotAMember);
    simulator.replace("d0").unwrap();
    assert_eq!(simulator.replace("d1").unwrap_err().kind(), ErrorKind::Indispensable);
}

#[test]
fn a_newer_format_is_named() {
    let config = array("always-on", "raid5", "");
    let mut shelf = Shelf::create(&config, false).unwrap();
    // The version, an empty body and the CRC of those.
    shelf.edit(3, 8, 12, |prefix| prefix.copy_from_slice(&[4, 0, 0, 0, 0, 0, 0, 0, 75, 72, 38, 174]));
    assert!(refusal(&config, shelf).to_string().starts_with("d3 has format version 4"));
}

#[test]
fn too_many_missing_members_are_named() {
    let config = array("always-on", "raid5", "");
    let mut shelf = now_and_before(&config).0;
    shelf.seed_faults(0);
    [0, 3].into_iter().for_each(|device| shelf.inject(device, Mishap::Die(0)));
    assert!(refusal(&config, shelf).to_string().contains("d0 (it is missing); d3 (it is missing)"));
}

#[test]
fn an_nvram_image_from_before_the_last_destage_is_named() {
    let config = array("rimac", "raid5", NVRAM);
    let unopened = Shelf::create(&config, false).unwrap();
    let mut simulator = open(&config, unopened.clone());
    write(&mut simulator, 0, 8192, 1);
    let earlier = simulator.shelf().clone();
    write(&mut simulator, 0, 8192, 2);
    simulator.drain().unwrap();
    let crashed = simulator.abandon();
    for (image, cause) in
        [(earlier, "nvram.img is older than the last destage"), (unopened, "nvram.img (it is stale")]
    {
        let mut shelf = crashed.clone();
        shelf.copy_device(4, &image, 4);
        let error = refusal(&config, shelf.clone());
        assert!(matches!(error, Error::LogLost(_)) && error.to_string().contains(cause), "{error}");
        let mut simulator = Simulator::open(&config, shelf, OpenOptions::new().discard_log(true)).unwrap();
        assert!(holds(&mut simulator, 0, 8192, 2));
    }
}

#[test]
fn a_rebuild_copies_only_what_was_written_and_resumes_after_a_crash() {
    let config = array("always-on", "raid5", "");
    let mut simulator = create(&config);
    let places = Vec::from_iter((0..12).map(|step| step * (simulator.capacity() / 12 / 4096) * 4096));
    places.iter().for_each(|&offset| write(&mut simulator, offset, 192 << 10, 7));
    let mut simulator = open(&config, simulator.close().unwrap());
    assert!(simulator.replace("d9").unwrap_err().to_string().contains("d0, d1, d2, d3"));
    simulator.replace("d1").unwrap();
    while simulator.status().disks[1].rebuilt.unwrap() < 0.7 {
        simulator.wait(Some(simulator.now() + Duration::from_millis(5)), &mut Vec::new());
    }

    let mut simulator = open(&config, simulator.abandon());
    assert!(simulator.status().disks[1].rebuilt.unwrap() > 0.4, "the rebuild starts over");
    simulator.wait_for_rebuild().unwrap();
    let status = simulator.status();
    assert_eq!(status.health, Health::Ok);
    // Each place lies in at most two stripes of 16 rows, and over a third of them were done.
    assert!((1..=8 * 32).contains(&status.counters.reconstructed_blocks), "{:?}", status.counters);

    let mut shelf = simulator.close().unwrap();
    shelf.seed_faults(0);
    shelf.inject(2, Mishap::Die(0));
    let mut simulator = open(&config, shelf);
    assert!(places.iter().all(|&offset| holds(&mut simulator, offset, 192 << 10, 7)));
}

#[test]
fn a_crash_at_any_step_of_replacing_the_nvram_leaves_an_array_that_opens() {
    let config = array("rimac", "raid5", NVRAM);
    let mut closed = now_and_before(&config).0;
    for (operations, seed) in (1..).flat_map(|operations| (0..3).map(move |seed| (operations, seed))) {
        closed.seed_faults(seed);
        closed.inject(4, Mishap::Die(0));
        let mut simulator = open(&config, closed.clone());
        simulator.shelf().crash_after(operations);
        if simulator.replace("nvram.img").is_ok() {
            return assert!(operations > 10);
        }
        let mut shelf = simulator.abandon();
        assert!(shelf.has_crashed());
        shelf.cut_power();
        shelf.crash_after(u64::MAX);
        assert!(holds(&mut open(&config, shelf), 0, 4096, 2));
    }
}

#[test]
fn a_disk_that_was_closed_half_rebuilt_and_then_was_away_is_not_just_caught_up() {
    let config = array("always-on", "raid5", "");
    let mut simulator = create(&config);
    write(&mut simulator, 0, 32 << 20, 1);
    simulator.replace("d0").unwrap();
    let mut shelf = simulator.close().unwrap();
    shelf.seed_faults(0);
    shelf.inject(0, Mishap::Die(0));
    let (mut simulator, mut done) = (open(&config, shelf), Vec::new());
    simulator.shelf().inject(0, Mishap::Recover);
    simulator.begin(0, Chore::Readmit(0));
    simulator.wait(None, &mut done);
    simulator.wait_for_rebuild().unwrap();
    assert!(simulator.status().health == Health::Ok && holds(&mut simulator, 0, 32 << 20, 1));
}

#[test]
fn a_rebuilt_array_is_ok_only_once_it_would_survive_a_crash_and_another_loss() {
    let config = array("always-on", "raid5", "");
    for waits in [false, true] {
        let mut simulator = open(&config, now_and_before(&config).0);
        simulator.shelf().seed_faults(0);
        simulator.replace("d0").unwrap();
        let is_filled = |status: Status| waits && status.disks[0].rebuilt == Some(1.0);
        while simulator.status().health != Health::Ok && !is_filled(simulator.status()) {
            simulator.pause(Duration::from_micros(500));
        }
        if waits {
            simulator.wait_for_rebuild().unwrap();
        }
        let mut shelf = simulator.abandon();
        shelf.cut_power();
        shelf.inject(1, Mishap::Die(0));
        assert!(holds(&mut open(&config, shelf), 0, 1 << 20, 2));
    }
}

#[test]
fn members_that_stall_together_may_come_back_one_by_one() {
    let config = array("always-on", "raid5", "");
    let mut shelf = now_and_before(&config).0;
    shelf.seed_faults(1);
    for (stalls_s, health) in [
        ([200.0, 210.0, 220.0, 270.0], Health::Ok),
        ([60.2, 60.4, 60.6, 90.0], Health::Ok),
        ([200.0, 210.0, 220.0, 290.0], Health::Degraded),
    ] {
        let mut simulator = open(&config, shelf.clone());
        for (disk, seconds) in stalls_s.into_iter().enumerate() {
            simulator.shelf().inject(disk, Mishap::Hang(0, Duration::from_secs_f64(seconds)));
        }
        assert!(holds(&mut simulator, 0, 1 << 20, 2));
        assert_eq!(simulator.status().health, health, "{stalls_s:?}");
    }
}
