//! Jobs with several files, and with zones.

use std::collections::HashSet;

use super::*;

#[test]
fn files_and_zones_come_in_this_order() {
    for (job, expected) in [
        ("size=16k nrfiles=2", "r0+4 r8+4 r4+4 r12+4"),
        ("size=16k filename=a:b nrfiles=9", "r0+4 r8+4 r4+4 r12+4"),
        ("size=24k nrfiles=3 openfiles=2", "r0+4 r8+4 r4+4 r12+4 r16+4 r20+4"),
        ("size=16k nrfiles=2 file_service_type=sequential", "r0+4 r4+4 r8+4 r12+4"),
        ("filesize=9000 nrfiles=2", "r0+4 r12+4 r4+4 r16+4"),
        ("size=16k zonemode=strided zonesize=4k zoneskip=4k", "r0+4 r8+4 r0+4 r8+4"),
        ("size=20k zonesize=8k zoneskip=8k", "r0+4 r4+4 r16+4"),
    ] {
        assert_eq!(requests(job), expected, "{job}");
    }
}

#[test]
fn a_random_job_covers_each_file_once_and_verifies() {
    for service in ["roundrobin:3", "random", "random:5", "sequential"] {
        let (_, seen) = run(&format!(
            "size=1m nrfiles=16 openfiles=5 rw=randwrite verify=crc32c file_service_type={service}"
        ));
        let written = HashSet::<u64>::from_iter(seen.iter().filter(|it| it.kind == 'w').map(|it| it.offset));
        assert_eq!((written.len(), seen.len()), (256, 512), "{service}");
    }
}

#[test]
fn a_skewed_service_keeps_to_its_favourite_files() {
    let (_, seen) = run("size=6400k nrfiles=100 io_size=40m file_service_type=zipf:2:0");
    // The first rank has 1 / zeta(2) of the draws.
    assert_near(share(&seen, |seen| seen.offset < 64 * KIB), 0.61, 0.02);
    assert_eq!(seen.len(), 10_240);
}

#[test]
fn files_of_drawn_sizes_are_the_same_for_writer_and_reader() {
    let (_, seen) = run("nrfiles=50 filesize=4k-64k name=a rw=write name=b stonewall");
    let offsets =
        |kind| HashSet::<u64>::from_iter(seen.iter().filter(|it| it.kind == kind).map(|it| it.offset));
    assert_eq!(offsets('w'), offsets('r'));
    assert_near(offsets('w').len() as f64 / 50.0, 8.0, 2.0);
}

#[test]
fn random_requests_stay_in_their_zone() {
    let (_, seen) =
        run("size=1m rw=randwrite verify=md5 zonemode=strided zonesize=16k zonerange=64k zoneskip=64k");
    for (number, write) in seen.iter().filter(|it| it.kind == 'w').enumerate() {
        assert_eq!(write.offset / (64 * KIB), number as u64 / 4 % 8 * 2);
    }
}

#[test]
fn files_and_zones_that_cannot_be_are_refused() {
    for (job, cause) in [
        ("size=8k nrfiles=4", "each file's size of 2 KiB is less than one block"),
        ("nrfiles=1000000 numjobs=2", "limit of 1048576 files"),
        ("file_service_type=nearest", "roundrobin"),
        ("zonemode=strided zonerange=1m", "needs zonesize"),
        ("zonemode=none zonesize=1m", "does not go with"),
        ("zonesize=1k", "smaller than one block"),
    ] {
        assert!(refusal(job).contains(cause), "{job}: {}", refusal(job));
    }
}
