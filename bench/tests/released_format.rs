//! An array that a released version stored opens, whole, in this one.
//!
//! Each was stored by a process that was killed, and its files never change. `fixtures/format/v1` is a geared
//! RAID-5 with flash. `fixtures/format/v2` is a span of mixed sizes that has gained a disk and flash.

use std::path::Path;

use spindown::config::ArrayConfig;
use spindown::{Health, Volume};

/// The writes that it had acknowledged, in order. The first is at home, and the rest are in the log.
const WRITES: [(usize, usize, u8); 5] =
    [(0, 100_000, 1), (1 << 20, 1 << 19, 2), (50_000, 777, 3), (3 << 20, 8192, 4), (1_100_000, 9000, 5)];

fn check(version: u32, without: Option<&str>, upgrades: bool) {
    let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../fixtures/format/v{version}"));
    let directory = tempfile::tempdir().unwrap();
    for name in ["d0", "d1", "d2", "d3", "s0"].into_iter().filter(|&name| Some(name) != without) {
        let bytes = zstd::decode_all(std::fs::File::open(stored.join(format!("{name}.zst"))).unwrap());
        std::fs::write(directory.path().join(name), bytes.unwrap()).unwrap();
    }
    let text = std::fs::read_to_string(stored.join("array.toml")).unwrap();
    let config = ArrayConfig::parse(&text, directory.path(), &[]).unwrap();
    let mut volume = Volume::open(&config).unwrap();
    assert_eq!((volume.status().was_clean, volume.status().format), (false, version));
    if upgrades {
        assert_eq!(volume.upgrade().unwrap(), version == 1);
        volume.close().unwrap();
        volume = Volume::open(&config).unwrap();
    }
    let status = volume.status();
    assert_eq!(status.format, if upgrades { 2 } else { version });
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
fn each_version_opens_whole_before_and_after_an_upgrade() {
    for (version, upgrades) in [(1, false), (1, true), (2, false), (2, true)] {
        for without in [None, Some("d0"), Some("d3"), Some("s0")] {
            check(version, without, upgrades);
        }
    }
}
