//! Other people's NBD clients.

use std::fs;
use std::process::Command;

use crate::rig::*;

const URI: &str = "nbd+unix:///?socket=nbd.sock";

fn run(rig: &Rig, line: &str) {
    let mut words = line.split_whitespace();
    let output = Command::new(words.next().unwrap()).args(words).current_dir(&rig.folder).output().unwrap();
    let said = [output.stdout, output.stderr].concat();
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&said));
}

/// Runs `write` over old data with an image that has holes, and `check` after a member has been lost.
fn copy_in_and_out(write: &str, check: &str) -> Rig {
    let rig = Rig::filled(RAID5);
    let mut image = vec![0; rig.status()["capacity_bytes"].as_u64().unwrap() as usize];
    let mut rng = fastrand::Rng::with_seed(3);
    image.chunks_mut(MIB + 1536).step_by(3).for_each(|stretch| rng.fill(stretch));
    fs::write(rig.path("in.raw"), image).unwrap();
    let server = rig.serve("");
    run(&rig, write);
    run(&rig, check);
    server.stop();
    rig.remove("d0.img");
    let server = rig.serve("");
    run(&rig, check);
    server.stop();
    rig
}

#[test]
fn qemu_img_converts_and_compares() {
    if is_installed("qemu-img --version", "qemu-utils") {
        let convert = format!("qemu-img convert -n -W -t writeback -f raw -O raw in.raw {URI}");
        copy_in_and_out(&convert, &format!("qemu-img compare -f raw -F raw in.raw {URI}"));
    }
}

#[test]
fn nbdcopy_copies_both_ways_on_several_connections() {
    if is_installed("nbdcopy --version", "libnbd-bin") {
        let nbdcopy = "nbdcopy --connections=4 --threads=4";
        let rig =
            copy_in_and_out(&format!("{nbdcopy} --flush in.raw {URI}"), &format!("{nbdcopy} {URI} out.raw"));
        assert!(fs::read(rig.path("in.raw")).unwrap() == fs::read(rig.path("out.raw")).unwrap());
    }
}

#[test]
fn fio_verifies_its_writes() {
    if is_installed("fio --enghelp=nbd", "fio") {
        let rig = Rig::created(RAID5);
        let server = rig.serve("");
        let common =
            format!("--ioengine=nbd --uri={URI} --verify=crc32c --verify_fatal=1 --iodepth=16 --size=8m");
        let jobs = "--name=small --rw=randwrite --bs=4k --fsync=64 \
            --name=odd --offset=8m --rw=randwrite --bsrange=512-64k \
            --name=large --offset=16m --rw=write --bs=1m";
        run(&rig, &format!("fio {common} {jobs}"));
        assert!(rig.status()["read_bytes"].as_u64() >= Some(16 * MIB as u64));
        server.stop();
    }
}

#[test]
fn block_status_shows_what_was_written_even_while_it_is_in_the_log() {
    if is_installed("qemu-img --version", "qemu-utils") {
        let rig = Rig::created(&RAID5.replace("48MiB", "8GiB"));
        let (server, place) = (rig.serve(""), 9 << 30);
        server.client().write(place, &blocks(place, 1, 1));
        for _ in ["logged", "at home"] {
            let map = Command::new("qemu-img")
                .args(["map", "-f", "raw", "--output=json", URI])
                .current_dir(&rig.folder)
                .output();
            let runs: Vec<serde_json::Value> = serde_json::from_slice(&map.unwrap().stdout).unwrap();
            let data = runs
                .iter()
                .filter(|run| run["zero"] == false)
                .map(|run| ["start", "length"].map(|key| run[key].as_u64().unwrap()));
            let data = Vec::from_iter(data);
            assert!(
                matches!(data[..], [[start, len]] if (start..start + len).contains(&place) && len <= 256 << 20),
                "{data:?}"
            );
            rig.json("scrub a.toml");
        }
    }
}
