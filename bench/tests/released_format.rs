//! An array that a released version stored opens, whole, in this one.
//!
//! `fixtures/format/v1` is a geared RAID-5 with flash whose process was killed. Its files never change.

use std::path::Path;

use spindown::config::ArrayConfig;
use spindown::{Health, Volume};

/// The writes that it had acknowledged, in order. The first is at home, and the rest are in the log.
const WRITES: [(usize, usize, u8); 5] =
    [(0, 100_000, 1), (1 << 20, 1 << 19, 2), (50_000, 777, 3), (3 << 20, 8192, 4), (1_100_000, 9000, 5)];

fn check(without: Option<&str>) {
    let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("../fixtures/format/v1");
    let directory = tempfile::tempdir().unwrap();
    for name in ["d0", "d1", "d2", "d3", "s0"].into_iter().filter(|&name| Some(name) != without) {
        let bytes = zstd::decode_all(std::fs::File::open(stored.join(format!("{name}.zst"))).unwrap());
        std::fs::write(directory.path().join(name), bytes.unwrap()).unwrap();
    }
    let text = std::fs::read_to_string(stored.join("array.toml")).unwrap();
    let volume = Volume::open(&ArrayConfig::parse(&text, directory.path(), &[]).unwrap()).unwrap();
    let status = volume.status();
    assert!(!status.was_clean);
    assert_eq!(status.health, if without.is_some() { Health::Degraded } else { Health::Ok });

    let (mut expected, mut read) = (vec![0; 4 << 20], vec![0; 4 << 20]);
    for (offset, len, seed) in WRITES {
        (offset..offset + len).for_each(|at| expected[at] = seed + (at / 4096 % 200) as u8);
    }
    volume.read_at(&mut read, 0).unwrap();
    assert!(read == expected);
    let report = volume.scrub().unwrap();
    assert_eq!((report.repaired_blocks, report.lost_blocks, report.mismatched_stripes), (0, 0, 0));
}

#[test]
fn version_1_opens_whole() {
    check(None);
}

#[test]
fn version_1_opens_whole_without_any_one_member() {
    ["d0", "d3", "s0"].into_iter().for_each(|name| check(Some(name)));
}
