//! Arrays whose checksums outgrow RAM, and groups that must not wait for each other.

use std::time::Duration;

use spindown::faults::Chore;
use spindown::{Buffer, OpenOptions, Request, Simulator, Storage};

use super::{FLASH, array, create, holds, open, pause, run, write};

const MIB: u64 = 1 << 20;

fn disk_reads(simulator: &Simulator) -> u64 {
    simulator.status().disks[..4].iter().map(|disk| disk.reads).sum()
}

#[test]
fn checksum_pages_that_ram_has_no_room_for_come_from_flash_and_follow_writes() {
    let mut config =
        array("ssd-cache", "raid0", &format!("{FLASH}\n[policy.ssd-cache]\ndesign = 'measured'"));
    config.checksum_cache_bytes = 0;
    let mut simulator = create(&array("always-on", "raid0", FLASH));
    // One block under each of the first eight checksum pages of the first disk, and some beside those.
    for nth in 0..8 {
        simulator.write_at(&[1; 1 << 20], nth * 16 * MIB).unwrap();
    }
    let mut simulator = open(&config, simulator.close().unwrap());
    let before = disk_reads(&simulator);
    assert!((0..8).all(|nth| holds(&mut simulator, nth * 16 * MIB, 4096, 1)));
    assert_eq!(disk_reads(&simulator) - before, 8 + 1);

    write(&mut simulator, 4096, 4096, 2);
    simulator.drain().unwrap();
    assert!(holds(&mut simulator, 16 * MIB + 8192, 4096, 1));
    let before = disk_reads(&simulator);
    assert!(holds(&mut simulator, 8192, 4096, 1) && holds(&mut simulator, 4096, 4096, 2));
    assert_eq!(disk_reads(&simulator) - before, 1);
}

#[test]
fn digests_that_ram_has_no_room_for_come_back_from_flash_and_wake_no_disk() {
    let mut config = array("auto", "raid5", FLASH);
    (config.cache_bytes, config.checksum_cache_bytes) = (0, 0);
    let mut simulator = create(&config);
    simulator.write_at(&vec![1; 12 << 20], 0).unwrap();
    simulator.warm(0, 12 * MIB).unwrap();
    write(&mut simulator, 5 * MIB, 4096, 2);
    simulator.drain().unwrap();
    pause(&mut simulator, 10);
    for is_restarted in [false, true] {
        simulator = if is_restarted { open(&config, simulator.close().unwrap()) } else { simulator };
        simulator.sleep().unwrap();
        let before = disk_reads(&simulator);
        assert!(holds(&mut simulator, 0, 5 << 20, 1) && holds(&mut simulator, 5 * MIB, 4096, 2));
        assert!(holds(&mut simulator, 6 * MIB, 6 << 20, 1));
        assert_eq!(disk_reads(&simulator), before, "restarted: {is_restarted}");
    }
}

#[test]
fn reads_that_never_come_back_stop_wearing_the_flash_and_those_that_do_get_it_back() {
    const LINE: u64 = 64 << 10;
    let mut config = array("auto", "raid0", FLASH);
    (config.cache_bytes, config.limits.read_ahead_per_day) = (0, Some(0));
    let mut simulator = create(&config);
    let lines = simulator.status().flash_cache.capacity_bytes / LINE;
    simulator.write_at(&vec![1; (4 * lines * LINE) as usize], 0).unwrap();
    simulator.drain().unwrap();
    let read = |simulator: &mut Simulator, lines: std::ops::Range<u64>| {
        assert!(lines.into_iter().all(|line| holds(simulator, line * LINE, 4096, 1)));
    };
    let flash_writes = |simulator: &mut Simulator| {
        pause(simulator, 10);
        simulator.status().disks[4..].iter().map(|disk| disk.writes).sum::<u64>()
    };
    read(&mut simulator, 0..2 * lines);
    let before = flash_writes(&mut simulator);
    read(&mut simulator, 2 * lines..3 * lines);
    assert!(flash_writes(&mut simulator) - before < lines / 20);

    pause(&mut simulator, 3600);
    for _ in 0..3 {
        read(&mut simulator, 3 * lines..3 * lines + lines / 2);
    }
    let before = disk_reads(&simulator);
    read(&mut simulator, 3 * lines..3 * lines + lines / 2);
    assert_eq!(disk_reads(&simulator), before);
}

#[test]
fn a_stream_and_its_flush_do_not_wait_for_another_groups_spin_up() {
    let config = array("timer", "raid5", "[[group]]\nlayout = 'raid5'\ndisks = 4\ndisk_size = '1GiB'");
    for is_scrubbed in [false, true] {
        let mut simulator = create(&config);
        let (far, stripes) = (simulator.capacity() - 64 * MIB, [1; 768 << 10]);
        simulator.write_at(&stripes, far).unwrap();
        simulator.write_at(&stripes, 0).unwrap();
        simulator.drain().unwrap();
        let mut simulator = open(&config, simulator.close().unwrap());
        simulator.sleep().unwrap();
        assert!(holds(&mut simulator, 0, stripes.len(), 1));
        simulator.write_at(&stripes, 0).unwrap();
        simulator.flush().unwrap();
        pause(&mut simulator, 30);
        if is_scrubbed {
            simulator.begin(1, Chore::Scrub);
        } else {
            simulator.write_durably_at(&[2; 512], far).unwrap();
        }
        for nth in 1..60 {
            let start = simulator.now();
            simulator.write_at(&stripes, nth * stripes.len() as u64).unwrap();
            simulator.flush().unwrap();
            assert!(simulator.now() - start < Duration::from_secs(1), "{is_scrubbed}: stream {nth}");
            simulator.pause(Duration::from_millis(300));
        }
        assert!(simulator.status().disks[4..].iter().any(|disk| disk.spin_ups > 0));
    }
}

#[test]
fn a_long_read_fills_the_callers_own_buffer_and_a_cancelled_one_gives_another() {
    let mut config = array("always-on", "raid5", "");
    config.cache_bytes = 0;
    let (mut simulator, mut bytes) = (create(&config), vec![0; 6 << 20]);
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    simulator.write_at(&bytes, 0).unwrap();
    simulator.drain().unwrap();
    let buffer = Buffer::new(5 << 20);
    let address = buffer.as_ptr();
    let buffer = simulator.request(Request::Read { offset: 8192, buffer }).buffer.unwrap();
    assert!(buffer.as_ptr() == address && buffer[..] == bytes[8192..][..5 << 20]);

    let mut done = Vec::new();
    simulator.submit(7, Request::Read { offset: 0, buffer });
    assert!(simulator.cancel(7));
    simulator.wait(None, &mut done);
    pause(&mut simulator, 1);
    let other = done.pop().unwrap().buffer.unwrap();
    assert!(other.as_ptr() != address && other[..] == vec![0; 5 << 20]);
}

#[test]
fn a_full_array_does_the_same_work_for_blank_buffers_as_for_real_bytes() {
    for (policy, keys) in [("auto", FLASH), ("auto", ""), ("always-on", "")] {
        let work = |buffer: fn(usize) -> Buffer| {
            let config = array(policy, "raid5", keys);
            let mut simulator = Simulator::new(&config, OpenOptions::new().full(true)).unwrap();
            let mut random = fastrand::Rng::with_seed(1);
            for _ in 0..300 {
                let (offset, buffer) = (random.u64(..8192) * 4096, buffer(512 << random.u8(..11)));
                let request = match random.u8(..3) {
                    0 => Request::Read { offset, buffer },
                    kind => Request::Write { offset, buffer, fua: kind == 1 },
                };
                run(&mut simulator, request).result.unwrap();
                pause(&mut simulator, [0, 0, 1, 900][random.usize(..4)]);
            }
            simulator.drain().unwrap();
            let disks = simulator.status().disks;
            Vec::from_iter(disks.iter().map(|disk| (disk.reads, disk.writes, disk.flushes, disk.joules)))
        };
        assert_eq!(work(Buffer::blank), work(|len| Buffer::from(&vec![7; len][..])), "{policy} {keys}");
    }
}

#[test]
fn pacing_does_not_break_a_large_discard_into_small_batches() {
    for layout in ["raid5", "raid10", "span"] {
        let writes_with = |stall_share| {
            let config = array(
                "auto",
                layout,
                &format!("[log]\nsize = '1MiB'\n[limits]\nstall_share = {stall_share}"),
            );
            let mut simulator = create(&config);
            let len = simulator.capacity();
            (0..12).for_each(|step| write(&mut simulator, len / 12 / 4096 * 4096 * step, 4096, 1));
            simulator.drain().unwrap();
            run(&mut simulator, Request::Discard { offset: 0, len }).result.unwrap();
            write(&mut simulator, 8192, 4096, 2);
            simulator.drain().unwrap();
            assert!(holds(&mut simulator, 0, 8192, 0) && holds(&mut simulator, 8192, 4096, 2));
            let writes = simulator.status().disks.iter().map(|disk| disk.writes).sum::<u64>();
            assert_eq!(simulator.scrub().unwrap().mismatched_stripes, 0);
            writes
        };
        let (paced, unpaced) = (writes_with(0.0), writes_with(0.01));
        assert!(paced < 4 * unpaced, "{layout}: {paced} writes, against {unpaced}");
    }
}

#[test]
fn large_writes_skip_the_log_with_fua_and_out_of_order() {
    // None begins or ends with a stripe.
    const LEN: usize = 260 << 10;
    for (layout, fua) in [("raid5", false), ("span", false), ("span", true)] {
        let mut simulator = create(&array("always-on", layout, FLASH));
        for nth in (0..64).map(|nth| nth ^ 1) {
            let buffer = vec![nth as u8 + 1; LEN][..].into();
            run(&mut simulator, Request::Write { offset: (nth * LEN) as u64, buffer, fua }).result.unwrap();
        }
        assert!((0..64).all(|nth| holds(&mut simulator, (nth * LEN) as u64, LEN, nth as u8 + 1)));
        let counters = simulator.status().counters;
        assert!(10 * counters.streamed_bytes >= 9 * counters.written_bytes, "{layout}: {counters:?}");
    }
}
