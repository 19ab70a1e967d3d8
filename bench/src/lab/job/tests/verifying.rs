//! `verify` never fails a correct volume, and finds each kind of fault.

use super::memory::Fault;
use super::*;

#[test]
fn overlapping_jobs_pass_on_a_volume_that_reorders() {
    let shared = "filename=x size=64k io_size=1m iodepth=8 norandommap";
    for (seed, jobs) in (0..30).zip(
        [
            "rw=randrw bsrange=512-16k numjobs=3 verify=crc32c verify_backlog=7",
            "rw=randrw bs=1000 numjobs=2 verify=md5",
            "rw=randrw bs=4k ba=512 random_distribution=zipf:1.5 verify=sha1",
            "name=a rw=randwrite verify=xxhash name=b rw=randtrimwrite bs=8k name=c rw=randread verify=meta",
            "name=a rw=randrw verify=crc7 name=b rw=write buffer_pattern=0xab name=c rw=randtrim",
            "rw=randrw bsrange=1k-5k numjobs=2 verify=pattern verify_pattern=0xdeadbe",
        ]
        .iter()
        .cycle(),
    ) {
        let mut target = Memory::new(MIB);
        target.disorder = Some(fastrand::Rng::with_seed(seed));
        assert_eq!(run_on(&mut target, &format!("{shared} randseed={seed} {jobs}")).1, Ok(()), "{jobs}");
        assert!(share(&target.seen, |seen| seen.depth > 4) > 0.8, "the requests were not concurrent");
    }
}

fn failure(target: &mut Memory, job: &str) -> String {
    let (report, verdict) = run_on(target, job);
    assert_eq!(report["jobs"][0]["error"], libc::EILSEQ, "{job}");
    let error = verdict.unwrap_err();
    assert!(matches!(error, crate::common::error::Error::Failed(_)));
    error.to_string()
}

#[test]
fn each_fault_is_found_and_named() {
    for (fault, after, expected) in [
        (Fault::Dropped, 3, "offset 12288 is all zeros"),
        (Fault::FlippedBit, 3, "offset 15872 is damaged"),
        (Fault::Misplaced, 3, "offset 8192 was written for offset 12288"),
        (Fault::Dropped, 19, "offset 12288 is stale: it holds write 4, which write 20 replaced"),
    ] {
        let mut target = Memory::new(MIB);
        target.fault = Some((fault, after));
        let message = failure(&mut target, "rw=write size=64k loops=2 iodepth=4 verify=crc32c");
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn a_lost_write_is_found_among_overlapping_jobs() {
    let job = "filename=x rw=randwrite size=256k iodepth=8 numjobs=2 verify=crc32c group_reporting";
    let mut target = Memory::new(MIB);
    // One sector of one of the last writes, when the other job has long written the same block.
    (target.disorder, target.fault) = (Some(fastrand::Rng::with_seed(3)), Some((Fault::Dropped, 1020)));
    assert!(failure(&mut target, job).contains("is stale"));
}

#[test]
fn a_later_run_checks_what_an_earlier_one_wrote() {
    let mut target = Memory::new(MIB);
    let job = "rw=randrw bsrange=4k-16k verify=crc32c";
    assert!(failure(&mut target, "rw=read verify=crc32c").contains("no job with verify wrote it"));
    assert_eq!(run_on(&mut target, &format!("{job} do_verify=0")).1, Ok(()));
    let written: Vec<_> =
        target.seen.drain(..).filter(|seen| seen.kind == 'w').map(|seen| ('r', seen.offset)).collect();
    assert_eq!(run_on(&mut target, &format!("{job} verify_only")).1, Ok(()));
    assert!(target.seen.iter().map(|seen| (seen.kind, seen.offset)).eq(written.iter().copied()));
    target.bytes[written[5].1 as usize + 100] ^= 4;
    assert!(failure(&mut target, &format!("{job} verify_only")).contains("damaged"));

    assert_eq!(run_on(&mut target, "rw=write bs=64k verify=md5").1, Ok(()));
    assert_eq!(run_on(&mut target, "rw=randread bs=1k verify=md5").1, Ok(()));
    target.fault = Some((Fault::Dropped, 2));
    assert!(failure(&mut target, "rw=write bs=64k verify=md5").contains("left over from an earlier run"));
}

#[test]
fn a_pattern_is_written_as_given_and_expected_as_given() {
    let mut target = Memory::new(MIB);
    assert_eq!(
        run_on(&mut target, "rw=write bs=8k verify=pattern verify_pattern=0xdead0xbe\"ef\"258").1,
        Ok(())
    );
    assert!(target.bytes.chunks_exact(7).all(|period| period == b"\xde\xad\xbeef\x02\x01"));
    assert!(failure(&mut target, "rw=read verify_pattern=0xff").contains("does not hold the pattern"));
    assert_eq!(run_on(&mut target, "rw=write zero_buffers").1, Ok(()));
    assert_eq!(run_on(&mut target, "rw=read verify_pattern=0").1, Ok(()));
}

#[test]
fn errors_stop_a_job_unless_it_is_told_to_go_on() {
    let outcome = |fault, options| {
        let mut target = Memory::new(MIB);
        target.fault = Some((fault, 2));
        let (report, verdict) = run_on(&mut target, &format!("rw=write size=32k {options}"));
        assert!(verdict.is_err());
        (report["jobs"][0]["error"].as_i64().unwrap() as i32, target.seen.len())
    };
    assert_eq!(outcome(Fault::Refused, ""), (libc::EIO, 3));
    assert_eq!(outcome(Fault::Refused, "continue_on_error=write verify=md5"), (libc::EIO, 15));
    assert_eq!(outcome(Fault::FlippedBit, "verify=md5"), (libc::EILSEQ, 16));
    assert_eq!(outcome(Fault::FlippedBit, "verify=md5 verify_fatal=1"), (libc::EILSEQ, 11));
}

#[test]
fn what_a_timed_job_wrote_is_read_back_afterwards() {
    let (report, _) = run("rw=randwrite size=64k time_based runtime=1 verify=crc32c");
    let job = &report["jobs"][0];
    assert_eq!([&job["write"]["total_ios"], &job["write"]["runtime"]], [1000, 1000]);
    assert_eq!([&job["read"]["total_ios"], &job["read"]["runtime"]], [16, 16]);
}

#[test]
fn the_null_method_reads_back_and_checks_nothing() {
    assert_eq!(requests("rw=write size=8k verify=null"), "w0+4 w4+4 r0+4 r4+4");
    assert_eq!(requests("rw=read size=4k verify=null"), "r0+4");
}
