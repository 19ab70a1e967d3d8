//! Catching up, copying and rebuilding do the work that is needed, and blame only what is damaged.

use spindown::faults::{Chore, Mishap, Part};
use spindown::policies::{Context, DiskId, DiskSet, Event, LogPlace, Order, Setup};
use spindown::{EventKind, Health, JobControl, JobKind};

use super::*;

/// An array that holds 24 MiB of ones, on devices that can fail.
fn filled(config: &ArrayConfig) -> Simulator {
    let mut simulator = create(config);
    (0..24).for_each(|step| write(&mut simulator, step << 20, 1 << 20, 1));
    let mut shelf = simulator.close().unwrap();
    shelf.seed_faults(0);
    open(config, shelf)
}

fn holds_without(
    config: &ArrayConfig,
    simulator: Simulator,
    disk: usize,
    parts: &[(u64, usize, u8)],
) -> bool {
    let mut shelf = simulator.close().unwrap();
    shelf.inject(disk, Mishap::Die(0));
    let mut simulator = open(config, shelf);
    parts.iter().all(|&(offset, len, byte)| holds(&mut simulator, offset, len, byte))
}

#[test]
fn a_member_that_returns_gets_only_what_it_missed() {
    let mut config = array("always-on", "raid5", "");
    config.cache_bytes = 0;
    let mut simulator = filled(&config);
    simulator.shelf().inject(1, Mishap::Die(0));
    write(&mut simulator, 0, 384 << 10, 2);
    simulator.drain().unwrap();
    assert_eq!(simulator.status().health, Health::Degraded);

    simulator.shelf().inject(1, Mishap::Recover);
    let before = simulator.status().counters.reconstructed_blocks;
    assert!(simulator.readmit("d1").unwrap());
    assert_eq!(simulator.status().jobs[0].kind, JobKind::CatchUp);
    simulator.wait_for_rebuild().unwrap();
    // Two stripes of 16 rows, of the 2,048 rows that it holds.
    assert!((1..=32).contains(&(simulator.status().counters.reconstructed_blocks - before)));
    assert!(holds_without(&config, simulator, 0, &[(0, 384 << 10, 2), (384 << 10, 23 << 20, 1)]));
}

#[test]
fn an_old_image_that_returns_in_a_members_place_gets_everything() {
    let config = array("always-on", "raid5", "");
    let old = filled(&config).close().unwrap();
    let mut simulator = open(&config, old.clone());
    write(&mut simulator, 0, 1 << 20, 2);
    simulator.drain().unwrap();
    simulator.shelf().inject(1, Mishap::Die(0));
    simulator.scrub().unwrap();
    simulator.shelf().copy_device(1, &old, 1);
    simulator.readmit("d1").unwrap();
    assert_eq!(simulator.status().jobs[0].kind, JobKind::Rebuild);
    simulator.wait_for_rebuild().unwrap();
    assert!(holds_without(&config, simulator, 0, &[(0, 1 << 20, 2)]));
}

#[test]
fn a_crash_at_any_step_of_a_copy_leaves_a_whole_array() {
    let text = "[array]\npolicy = 'always-on'\n[[group]]\nlayout = 'jbod'\ndisks = 2\ndisk_size = '16MiB'";
    let config: ArrayConfig = text.parse().unwrap();
    let mut simulator = create(&config);
    write(&mut simulator, 0, 1 << 20, 1);
    let mut closed = simulator.close().unwrap();
    for operations in 1.. {
        closed.seed_faults(operations);
        let mut simulator = open(&config, closed.clone());
        write(&mut simulator, 4096, 4096, 2);
        simulator.shelf().crash_after(operations);
        let is_done = simulator.replace_by_copying("d0").is_ok();
        let mut shelf = simulator.abandon();
        shelf.cut_power();
        shelf.crash_after(u64::MAX);
        let mut simulator = open(&config, shelf);
        assert!(holds(&mut simulator, 4096, 4096, 2) && holds(&mut simulator, 8192, 1 << 19, 1));
        if is_done {
            return assert!(operations > 20);
        }
    }
}

#[test]
fn what_a_copy_cannot_read_is_repaired_from_the_others() {
    let config = array("always-on", "raid5", "");
    let mut simulator = filled(&config);
    (0..5).for_each(|_| simulator.shelf().inject(1, Mishap::Unreadable(Part::Blocks)));
    simulator.replace_by_copying("d1").unwrap();
    pause(&mut simulator, 60);
    assert_eq!(simulator.status().counters.repaired_blocks, 5);
    assert!(holds_without(&config, simulator, 0, &[(0, 24 << 20, 1)]));
}

#[test]
fn a_copy_ends_although_writes_never_pause() {
    let config = array("always-on", "raid0", "");
    let mut simulator = filled(&config);
    let (mut random, mut done) = (fastrand::Rng::with_seed(1), Vec::new());
    simulator.begin(u64::MAX, Chore::Copy(0));
    let mut free = 32;
    while !done.iter().any(|done: &Completion| done.tag == u64::MAX && done.result.is_ok()) {
        assert!(simulator.now() < Duration::from_secs(60), "{:?}", simulator.status().jobs);
        for _ in 0..free {
            let (offset, buffer) = (random.u64(..96) << 18, vec![3; 1 << 18][..].into());
            simulator.submit(0, Request::Write { offset, buffer, fua: false });
        }
        done.clear();
        simulator.wait(None, &mut done);
        free = done.len();
    }
    assert_eq!(simulator.scrub().unwrap().lost_blocks, 0);
}

#[test]
fn a_rebuild_estimates_its_end_rests_while_paused_and_drops_its_member_when_cancelled() {
    let config = array("always-on", "raid5", "");
    let mut simulator = create(&config);
    (0..40).for_each(|step| write(&mut simulator, step * (64 << 20), 8 << 20, 1));
    let shelf = simulator.close().unwrap();
    let half_done = || {
        let mut simulator = open(&config, shelf.clone());
        simulator.replace("d1").unwrap();
        while simulator.status().jobs[0].done < 0.5 {
            simulator.wait(Some(simulator.now() + Duration::from_millis(1)), &mut Vec::new());
        }
        let job = simulator.status().jobs.remove(0);
        (simulator, job)
    };
    let (mut simulator, job) = half_done();
    let start = simulator.now();
    simulator.wait_for_rebuild().unwrap();
    let ratio = (simulator.now() - start).as_secs_f64() / job.remaining.unwrap().as_secs_f64();
    assert!((0.7..1.4).contains(&ratio), "{ratio}");

    let (mut simulator, job) = half_done();
    simulator.control_job(job.id, JobControl::Pause).unwrap();
    pause(&mut simulator, 3600);
    assert!(simulator.status().jobs[0].done < 0.55);
    simulator.control_job(job.id, JobControl::Cancel).unwrap();
    pause(&mut simulator, 1);
    let status = simulator.status();
    assert!(status.jobs.is_empty() && status.disks[1].health == Health::Failed);
}

#[test]
fn a_rebuild_onto_a_device_that_is_emptied_fails() {
    let mut simulator = filled(&array("always-on", "raid5", ""));
    simulator.replace("d1").unwrap();
    simulator.shelf().inject(1, Mishap::Wipe);
    assert!(simulator.wait_for_rebuild().unwrap_err().to_string().contains("emptied"));
}

#[test]
fn recovery_blames_no_device_for_a_record_that_the_crash_left_half_mirrored() {
    let config = array("ssd-cache", "raid5", FLASH);
    let closed = Shelf::create(&config, false).unwrap();
    for seed in 0..60 {
        let mut shelf = closed.clone();
        shelf.seed_faults(seed);
        let mut simulator = open(&config, shelf);
        write(&mut simulator, 0, 4096, 1);
        simulator.submit(0, Request::Write { offset: 4096, buffer: vec![2; 32 << 10][..].into(), fua: true });
        assert_eq!(open(&config, simulator.abandon()).status().counters.repaired_blocks, 0, "seed {seed}");
    }
}

#[test]
fn recovery_still_counts_damage_to_a_record_that_was_durable() {
    let config = array("ssd-cache", "raid5", FLASH);
    let mut simulator = create(&config);
    (1..4).for_each(|byte| write(&mut simulator, 0, 4096, byte));
    let mut shelf = simulator.abandon();
    shelf.edit(4, 0, 4 << 20, |bytes| {
        bytes.chunks_mut(4096).filter(|block| **block == [2; 4096]).for_each(|block| block[0] = 9)
    });
    assert_eq!(open(&config, shelf).status().counters.repaired_blocks, 1);
}

/// Wants the log in this place, and the NVRAM left alone.
struct Contrary(LogPlace);

impl spindown::policies::Policy for Contrary {
    fn name(&self) -> &str {
        "contrary"
    }

    fn setup(&self) -> Setup {
        let mut setup = Setup::default();
        setup.log = self.0;
        setup
    }

    fn observe(&mut self, cx: &mut Context<'_>, _: &Event) {
        cx.order(Order::Spare(DiskSet::only(DiskId::new(4))));
    }
}

#[test]
fn the_journal_settles_for_the_last_slot_of_a_spared_device() {
    let config = array("always-on", "raid6", "[nvram]\npath = 'nvram.img'\nsize = '1MiB'");
    let open = |shelf, place| {
        Simulator::open(&config, shelf, OpenOptions::new().policy(move |_| Box::new(Contrary(place))))
            .unwrap()
    };
    let mut shelf = create(&config).close().unwrap();
    shelf.seed_faults(0);
    // Each opening leaves one more slot of the NVRAM taken.
    for nth in 0..32 {
        let mut simulator = open(shelf, LogPlace::Coded(DiskSet::from_bits(0b1111)));
        write(&mut simulator, nth * 8192, 4096, 1);
        shelf = simulator.abandon();
        let mut simulator = open(shelf.clone(), LogPlace::Nvram);
        simulator.shelf().crash_after(10_000);
        simulator.drain().unwrap();
        assert!(holds(&mut simulator, 0, 4096, 1));
    }
}

#[test]
fn a_scrub_wakes_each_disk_once_although_they_start_in_turn_and_the_policy_is_hasty() {
    let mut config = array("timer", "raid5", "[limits]\nparallel_wakes = 1\n[policy.timer]\ntimeout = '1s'");
    config.cache_bytes = 0;
    let mut simulator = filled(&config);
    let spin_ups =
        |simulator: &Simulator| simulator.status().disks.iter().map(|disk| disk.spin_ups).sum::<u64>();
    simulator.sleep().unwrap();
    let before = spin_ups(&simulator);
    simulator.scrub().unwrap();
    assert_eq!(spin_ups(&simulator) - before, 4);
    pause(&mut simulator, 60);
    assert!(simulator.status().disks.iter().all(|disk| disk.power == "standby"));
}

#[test]
fn a_scrub_answers_for_the_damage_that_reads_find_ahead_of_it_and_not_behind() {
    let mut config = array("always-on", "raid5", "[log]\nsize = '1MiB'");
    config.cache_bytes = 0;
    let mut simulator = create(&config);
    (0..48).for_each(|step| write(&mut simulator, step * (3 << 20), 3 << 20, 1));
    let shelf = simulator.close().unwrap();
    for (read_from, scrubs) in [(132 << 20, 1), (0, 2)] {
        let mut simulator = open(&config, shelf.clone());
        simulator.begin(1, Chore::Scrub);
        while simulator.status().jobs.first().is_none_or(|job| job.done < 0.1) {
            simulator.wait(Some(simulator.now() + Duration::from_millis(1)), &mut Vec::new());
        }
        simulator.shelf().edit(1, 0, 64 << 20, |bytes| {
            bytes.chunks_mut(4096).filter(|block| **block == [1; 4096]).for_each(|block| block[0] = 9);
        });
        assert!(holds(&mut simulator, read_from, 6 << 20, 1));
        (0..2).for_each(|_| pause(&mut simulator, 600));

        let mut events = Vec::new();
        simulator.take_events(&mut events);
        let count = |is: fn(&EventKind) -> bool| events.iter().filter(|event| is(&event.kind)).count();
        assert_eq!(count(|kind| matches!(kind, EventKind::Damaged)), 1);
        assert_eq!(count(|kind| matches!(kind, EventKind::Scrubbed(_))), scrubs);
        assert_eq!(simulator.status().health, Health::Ok);
    }
}
