//! Which requests a job makes.

use std::collections::{BTreeMap, BTreeSet};

use super::*;

#[test]
fn small_jobs_make_exactly_these_requests() {
    for (job, expected) in [
        ("size=14k", "r0+4 r4+4 r8+4"),
        ("rw=write:4k size=16k", "w0+4 w8+4 w0+4 w8+4"),
        ("rw=read:-8k size=16k", "r0+4 r12+4 r8+4 r4+4"),
        ("rw=trimwrite bs=4k,8k size=16k offset=1m", "t1024+8 w1024+8 t1032+8 w1032+8"),
        ("rw=trim bs=,,32m", "t0+32768 t32768+32768"),
        ("size=8k io_size=18k", "r0+4 r4+4 r0+4 r4+4 r0+4"),
        ("size=16k io_size=50% loops=2", "r0+4 r4+4 r0+4 r4+4"),
        ("number_ios=2 offset=33% bs=1m", "r22528+1024 r23552+1024"),
        ("offset=50% size=25% bs=8m", "r32768+8192 r40960+8192"),
        ("filesize=8k", "r0+4 r4+4"),
        ("rw=write size=20k fsync=2", "w0+4 w4+4 f w8+4 w12+4 f w16+4"),
        ("rw=write size=8k fdatasync=1 end_fsync=1", "w0+4 f w4+4 f"),
        ("rw=write size=4k sync=dsync", "d0+4"),
        ("rw=rw rwmixread=100 rwmixwrite=100 size=8k", "w0+4 w4+4"),
        ("rw=write size=12k verify=md5 verify_backlog=2", "w0+4 w4+4 r0+4 r4+4 w8+4 r8+4"),
        ("rw=write size=8k verify=md5 do_verify=0", "w0+4 w4+4"),
    ] {
        assert_eq!(requests(job), expected, "{job}");
    }
}

#[test]
fn jobs_share_space_as_they_share_files() {
    for (job, expected) in [
        ("size=4k numjobs=2", "r0+4 r1024+4"),
        ("size=4k numjobs=2 filename=/dev/sdb", "r0+4 r0+4"),
        ("size=4k numjobs=3 filename=x offset_increment=25%", "r0+4 r16384+4 r32768+4"),
        ("size=4k name=a name=b stonewall", "r0+4 r0+4"),
        ("bs=16m numjobs=2", "r0+16384 r32768+16384 r16384+16384 r49152+16384"),
        ("bs=40m size=40m numjobs=2", "r0+40960 r0+40960"),
    ] {
        assert_eq!(requests(job), expected, "{job}");
    }
}

#[test]
fn a_volume_of_the_size_asked_for_holds_each_job_apart() {
    for (job, bytes, writes) in [
        ("size=3m offset=1m numjobs=2", Some(8 * MIB), false),
        ("rw=trim number_ios=1", Some(256 * MIB), true),
        ("rw=write verify=md5 verify_only size=1m do_verify=0", Some(MIB), false),
        ("rw=randrw size=9m offset=70% bs=1m numjobs=3", None, true),
    ] {
        let plan = plan(job).unwrap();
        assert_eq!(
            (bytes.unwrap_or(plan.bytes_needed()), writes),
            (plan.bytes_needed(), plan.writes()),
            "{job}"
        );
        assert!(
            !crate::lab::job::placement::place(&plan.jobs, plan.bytes_needed()).unwrap().overlaid,
            "{job}"
        );
    }
}

#[test]
fn the_random_map_covers_each_block_once() {
    for job in ["rw=randread", "rw=randrw", "rw=randwrite bsrange=4k-64k", "rw=randrw bssplit=4k/:32k/"] {
        for blocks in [1, 2, 63, 64, 1000] {
            let (_, seen) = run(&format!("{job} size={}k", 4 * blocks));
            let mut covered: Vec<_> =
                seen.iter().flat_map(|it| (it.offset..it.offset + it.len).step_by(4096)).collect();
            assert_eq!(covered.is_sorted(), blocks == 1 || (blocks == 2 && covered[0] == 0), "{job}");
            covered.sort();
            assert!(covered.into_iter().eq((0..blocks).map(|block| block * 4096)), "{job} {blocks}");
        }
    }
}

#[test]
fn no_combination_of_options_leaves_its_region() {
    let choices: [&[&str]; 6] = [
        &[
            "rw=rw",
            "rw=randrw",
            "rw=randrw:3",
            "rw=rw:5000",
            "rw=rw:-9000",
            "rw=randtrimwrite",
            "rw=randtrim",
        ],
        &["bs=1000", "bs=4k,12k", "bsrange=512-20k", "bsrange=700-9000 bs_unaligned", "bssplit=1k/:3k/:64k/"],
        &["", "norandommap", "ba=512", "ba=7k", "percentage_random=40", "rw_sequencer=identical"],
        &[
            "",
            "random_distribution=zipf:1",
            "random_distribution=pareto:0.9",
            "random_distribution=normal:90",
        ],
        &["", "random_distribution=zoned:99/1:1/99", "io_size=300k", "loops=2"],
        &["size=12k", "size=50001", "size=128k"],
    ];
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..600 {
        let picked = choices.map(|choices| choices[random.usize(..choices.len())]);
        let size = crate::lab::job::parse::value::Units::default().number(&picked[5][5..]).unwrap();
        let mut target = Memory::without_data(4096 + size);
        assert_eq!(run_on(&mut target, &format!("{} offset=4k", picked.join(" "))).1, Ok(()));
        assert!(!target.seen.is_empty() && target.seen.iter().all(|seen| seen.offset >= 4096), "{picked:?}");
    }
}

#[test]
fn seeds_decide_the_order() {
    let order = |options| requests(&format!("rw=randread size=256k {options}"));
    assert_eq!(order(""), order(""));
    assert_eq!(order("randseed=5 randrepeat=0"), order("randseed=5"));
    assert_ne!(order("randseed=5"), order("randseed=6"));
    assert_ne!(order("randrepeat=0"), order("randrepeat=0"));
}

#[test]
fn a_modifier_makes_runs_between_seeks() {
    let (_, seen) = run("rw=randread:4 number_ios=40");
    assert!(seen.chunks(4).all(|run| run[3].offset == run[0].offset + 12 * KIB));
    assert_eq!(seen.windows(2).filter(|pair| pair[1].offset != pair[0].offset + 4 * KIB).count(), 9);
    let (_, seen) = run("rw=randread:4 number_ios=40 rw_sequencer=identical");
    assert_eq!(seen.iter().map(|seen| seen.offset).collect::<BTreeSet<_>>().len(), 10);
}

/// 20,000 reads over `blocks` blocks of 4 KiB.
fn sample(distribution: &str, blocks: u64) -> Vec<Seen> {
    let mut target = Memory::without_data(blocks * 4096);
    let job = format!("rw=randread io_size=80000k random_distribution={distribution}");
    assert_eq!(run_on(&mut target, &job).1, Ok(()));
    target.seen
}

/// The share of requests that go to the `top` most popular blocks.
fn popular(seen: &[Seen], top: usize) -> f64 {
    let mut counts = BTreeMap::<u64, u64>::new();
    seen.iter().for_each(|seen| *counts.entry(seen.offset).or_default() += 1);
    let mut counts: Vec<_> = counts.into_values().collect();
    counts.sort_by(|a, b| b.cmp(a));
    counts.iter().take(top).sum::<u64>() as f64 / seen.len() as f64
}

#[test]
fn distributions_have_their_shapes() {
    for theta in [0.8, 1.0, 1.2] {
        let zeta = |ranks: u32| (1..=ranks).map(|rank| f64::from(rank).powf(-theta)).sum::<f64>();
        let seen = sample(&format!("zipf:{theta}:0.25"), 1001);
        assert_near(share(&seen, |seen| seen.offset == 250 * 4096), 1.0 / zeta(1001), 0.01);
        assert_near(popular(&seen, 200), zeta(200) / zeta(1001), 0.02);
    }
    assert_near(popular(&sample("pareto:0.2", 500), 100), 0.8, 0.02);
    let within =
        |seen: &[Seen], low: u64, high: u64| share(seen, |seen| (low..high).contains(&(seen.offset / 4096)));
    assert_near(within(&sample("normal:10:0.3", 1000), 200, 400), 0.683, 0.02);
    let zoned = sample("zoned:60/10:30/20:8/30:2/40", 1000);
    assert_near(within(&zoned, 0, 100), 0.6, 0.02);
    assert_near(within(&zoned, 600, 1000), 0.02, 0.005);
    let absolute = sample("zoned_abs:90/40k:10/400k", 1000);
    assert_near(within(&absolute, 0, 10), 0.9, 0.01);
    assert_near(within(&absolute, 0, 110), 1.0, 0.0);
}

#[test]
fn a_huge_volume_costs_no_setup() {
    for job in ["", "bsrange=4k-16k", "random_distribution=zipf:0.9"] {
        let mut target = Memory::without_data(140 << 40);
        assert_eq!(run_on(&mut target, &format!("rw=randwrite number_ios=2000 {job}")).1, Ok(()));
        assert_near(share(&target.seen, |seen| seen.offset < 70 << 40), 0.5, 0.05);
    }
}

#[test]
fn ranges_may_be_set_apart_by_a_slash() {
    assert_eq!(requests("rw=write size=16k bsrange=1k-2k/8k-8k"), "w0+8 w8+8");
    assert_eq!(requests("rw=write size=16k bsrange=(16k/2)-8k"), "w0+8 w8+8");
}

#[test]
fn filesize_counts_for_each_listed_file() {
    assert_eq!(requests("filename=a:b filesize=4k"), "r0+4 r4+4");
    assert_eq!(requests(r"filename=C\:\a filesize=4k"), "r0+4");
}
