//! SIGKILL amid durable writes, with a member lost in the same crash.

use std::collections::HashMap;
use std::io::Write;

use fastrand::Rng;

use crate::client::*;
use crate::rig::*;

const SPAN_BLOCKS: u64 = 2048;
const DEPTH: usize = 16;

/// Keeps FUA writes in flight and kills the server among them. `versions` has the versions that each block may
/// hold: that of its last acknowledged write, and that of a write in flight.
fn write_and_kill(server: Process, versions: &mut [Vec<u64>], round: u64, rng: &mut Rng) {
    let mut client = server.client();
    let mut in_flight = HashMap::new();
    for version in (round << 16..).take(rng.usize(100..400)) {
        // Less than a stripe, since a crash that loses a disk may cost an unfinished write of a whole one.
        let (first, count) = (rng.u64(..SPAN_BLOCKS - 8), rng.usize(1..=8));
        let range = first as usize..first as usize + count;
        if versions[range.clone()].iter().all(|legal| legal.len() == 1) {
            let request = header(WRITE, FUA, version, first * BLOCK as u64, (count * BLOCK) as u32);
            client.stream.write_all(&[request, blocks(first, count, version)].concat()).unwrap();
            versions[range.clone()].iter_mut().for_each(|legal| legal.push(version));
            in_flight.insert(version, range);
        }
        if in_flight.len() == DEPTH {
            let (version, error) = client.reply().unwrap();
            assert_eq!(error, 0);
            versions[in_flight.remove(&version).unwrap()].fill(vec![version]);
        }
    }
    drop(server);
    while let Ok((version, 0)) = client.reply() {
        versions[in_flight.remove(&version).unwrap()].fill(vec![version]);
    }
}

/// Checks that every sector is of a legal version, and then writes the blocks that were in doubt afresh.
fn verify(server: &Process, versions: &mut [Vec<u64>], context: &str) {
    let mut client = server.client();
    let found = client.read(0, SPAN_BLOCKS as usize * BLOCK);
    for ((block, legal), index) in found.chunks(BLOCK).zip(versions).zip(0..) {
        let candidates: Vec<_> = legal.iter().map(|&version| blocks(index, 1, version)).collect();
        for sector in (0..BLOCK).step_by(512).map(|start| start..start + 512) {
            let is_legal = candidates.iter().any(|it| it[sector.clone()] == block[sector.clone()]);
            assert!(is_legal, "{context}: block {index} is none of the versions {legal:?}");
        }
        if legal.len() > 1 {
            client.write(index * BLOCK as u64, &candidates[0]);
            legal.truncate(1);
        }
    }
}

fn crash_and_lose(array_file: &str, flags: &str, victims: &[&[&str]]) {
    let rounds = std::env::var("SPINDOWN_KILLS").map_or(victims.len(), |rounds| rounds.parse().unwrap());
    let (rig, mut rng) = (Rig::created(array_file), Rng::with_seed(7));
    let mut versions = vec![vec![0]; SPAN_BLOCKS as usize];
    let mut server = rig.serve(flags);
    server.client().write(0, &blocks(0, SPAN_BLOCKS as usize, 0));
    for (lost, round) in victims.iter().cycle().take(rounds).zip(1..) {
        if rng.bool() {
            rig.json("power a.toml sleep");
        }
        write_and_kill(server, &mut versions, round, &mut rng);
        lost.iter().for_each(|member| rig.remove(member));
        server = rig.serve(flags);
        assert_eq!(rig.status()["health"], "degraded");
        verify(&server, &mut versions, &format!("round {round}, without {lost:?}"));
        lost.iter().for_each(|member| drop(rig.json(&format!("replace a.toml {member} {member}"))));
    }
    let scrub = rig.json("scrub a.toml");
    assert!(scrub["lost_blocks"] == 0 && scrub["mismatched_stripes"] == 0, "{scrub}");
    server.stop();
}

#[test]
fn raid5_keeps_every_acknowledged_write_whichever_member_goes() {
    crash_and_lose(RAID5, "", &[&["d0.img"], &["d1.img"], &["d2.img"]]);
}

#[test]
fn raid6_keeps_them_when_two_members_go() {
    let raid6 = RAID5.replace("raid5", "raid6").replace("\"d2.img\"", "\"d2.img\", \"d3.img\"");
    crash_and_lose(&raid6, "", &[&["d0.img", "d1.img"], &["d3.img", "d1.img"]]);
}

#[test]
fn the_default_policy_keeps_them_when_flash_or_a_disk_goes() {
    crash_and_lose(
        &format!("{RAID5}{FLASH}"),
        "--set array.policy=",
        &[&["s0.img"], &["d1.img"], &["s1.img"]],
    );
}
