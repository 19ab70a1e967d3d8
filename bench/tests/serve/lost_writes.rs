//! A disk that acknowledges a block and its checksum, and keeps neither.

use std::fs;

use crate::client::{EIO, READ};
use crate::rig::*;

/// The superblocks, the notes and the log lie before this, on disks of 48 MiB.
const ZONES: usize = 3 * MIB + MIB / 2;

/// Overwrites the first block, and then puts back all that `d0.img` held from `from` on.
fn with_a_lost_write(array_file: &str, from: usize) -> Rig {
    let rig = Rig::filled(array_file);
    let before = fs::read(rig.path("d0.img")).unwrap();
    let server = rig.serve("");
    server.client().write(0, &blocks(0, 1, 1));
    server.stop();
    rig.overwrite("d0.img", from, &before[from..]);
    rig
}

fn with_layout(layout: &str) -> String {
    RAID5.replace("raid5", layout).replace("\"d2.img\"", "\"d2.img\", \"d3.img\"")
}

#[test]
fn the_new_bytes_are_read_and_put_back_in_every_layout_with_redundancy() {
    for layout in ["raid5", "raid6", "span", "erasure", "raid1", "raid10"] {
        for scrubs_first in [false, true] {
            let rig = with_a_lost_write(&with_layout(layout), ZONES);
            if scrubs_first {
                let found = rig.json("scrub a.toml");
                assert!(
                    found["repaired_blocks"].as_u64() > Some(0) && found["lost_blocks"] == 0,
                    "{layout}: {found}"
                );
            }
            let server = rig.serve("");
            assert!(server.client().read(0, BLOCK) == blocks(0, 1, 1), "{layout}");
            server.stop();
            assert_eq!(rig.json("scrub a.toml")["mismatched_stripes"], 0);
            rig.remove(if layout == "span" { "d3.img" } else { "d1.img" });
            let server = rig.serve("");
            assert!(
                server.client().read(0, 6 * MIB) == [blocks(0, 1, 1), contents().split_off(BLOCK)].concat(),
                "{layout}"
            );
        }
    }
}

#[test]
fn without_redundancy_the_read_fails() {
    for layout in ["jbod", "raid0"] {
        let rig = with_a_lost_write(&with_layout(layout), ZONES);
        assert_eq!(rig.serve("").client().call(READ, 0, 0, BLOCK as u32, &[]), EIO, "{layout}");
    }
}

#[test]
fn a_disk_that_has_lost_its_sums_too_is_not_believed_at_all() {
    let after_superblocks = 96 << 10;
    let rig = with_a_lost_write(RAID5, after_superblocks);
    let server = rig.serve("");
    server.await_log("it has lost writes");
    assert!(server.client().read(0, BLOCK) == blocks(0, 1, 1));
    rig.await_health("ok");
    server.stop();
    rig.remove("d1.img");
    assert!(rig.serve("").client().read(0, BLOCK) == blocks(0, 1, 1));

    let rig = with_a_lost_write(&with_layout("jbod"), after_superblocks);
    rig.refuses("serve a.toml --socket nbd.sock", 1, &["d0.img (it has lost writes"]);
    rig.serve("--discard-log").assert_intact();
}

#[test]
fn a_rotten_checksum_page_costs_no_block_even_without_redundancy() {
    let rig = Rig::filled(&with_layout("jbod"));
    let first_block =
        fs::read(rig.path("d0.img")).unwrap().chunks(BLOCK).rposition(|it| it == blocks(0, 1, 0)).unwrap();
    rig.overwrite("d0.img", (first_block - 16) * BLOCK + 512, &[7; 512]);
    assert_eq!(rig.json("scrub a.toml")["repaired_blocks"], 1);
    rig.assert_intact();
}
