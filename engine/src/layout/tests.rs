use std::collections::HashSet;

use spindown_policies::{DiskModel, Layout as Kind};

use super::*;
use crate::config::{ArrayConfig, Devices, GroupConfig, Members};

fn layout(kind: Kind, disks: usize, gears: &[usize]) -> Layout {
    let mut group = GroupConfig::new(kind, Devices::new(Members::Count(disks), None, DiskModel::default()));
    (group.chunk_bytes, group.gears) = (16 << 10, gears.to_vec());
    Layout::new(Shape::new(&ArrayConfig::new(vec![group]), &vec![16 << 20; disks]).unwrap())
}

#[test]
fn raid5_is_left_symmetric() {
    let layout = layout(Kind::Raid5, 4, &[]);
    let disks: Vec<_> = (0..12).map(|chunk| layout.locate(chunk << 14).0.disk().index()).collect();
    assert_eq!(disks, [0, 1, 2, 3, 0, 1, 2, 3, 0, 1, 2, 3]);
    let parity = |row| layout.stripe(BlockId::new(DiskId::new(0), row)).unwrap().block(3).disk().index();
    assert_eq!([0, 4, 8, 12, 16].map(parity), [3, 2, 1, 0, 3]);
}

#[test]
fn every_volume_block_is_its_own_data_shard() {
    for &kind in Kind::ALL {
        let layout = layout(kind, 6, &[]);
        let mut seen = HashSet::new();
        for portion in layout.portions(0..layout.capacity()) {
            let stripe = layout.stripe(portion.block).unwrap();
            assert!(
                stripe.shard(portion.block.disk()) < stripe.data && seen.insert(portion.block),
                "{kind:?}"
            );
        }
    }
}

#[test]
fn bands_cover_exactly_the_blocks_of_their_range() {
    for &kind in Kind::ALL {
        let layout = layout(kind, 6, &[]);
        let range = 3 * BLOCK_BYTES..layout.capacity() - 5 * BLOCK_BYTES;
        let bands = layout.bands(range.clone());
        assert!(bands.len() < 14);
        for (number, portion) in layout.portions(0..layout.capacity()).enumerate() {
            let covered = bands.iter().any(|band| band.overlaps(&Band::only(portion.block)));
            assert_eq!(covered, range.contains(&(number as u64 * BLOCK_BYTES)), "{kind:?}");
        }
    }
}

#[test]
fn replicas_are_distinct_data_shards_in_the_gear_below() {
    for (kind, gears) in [
        (Kind::Raid5, &[3, 5][..]),
        (Kind::Raid5, &[2, 3, 5]),
        (Kind::Raid0, &[1, 2, 5]),
        (Kind::Raid6, &[3, 4, 5]),
    ] {
        let layout = layout(kind, 5, gears);
        let group = &layout.groups[0];
        group.rotation.set(3);
        let mut seen = HashSet::new();
        for gear in 1..gears.len() {
            for disk in group.gear_disks(gear) - group.gear_disks(gear - 1) {
                for row in 0..layout.replicated_rows(disk) {
                    let replica = layout.replica(BlockId::new(disk, row)).unwrap();
                    let stripe = layout.stripe(replica).unwrap();
                    assert!((stripe.disks() - group.gear_disks(gear - 1)).is_empty());
                    assert!(stripe.shard(replica.disk()) < stripe.data);
                    assert!(layout.holds(replica) && layout.is_replica(replica) && seen.insert(replica));
                    assert_eq!(layout.original(replica), Some(BlockId::new(disk, row)));
                }
            }
        }
    }
}

#[test]
fn gears_take_the_space_of_the_papers_formula() {
    let whole = layout(Kind::Raid5, 5, &[]).capacity() as f64;
    for (gears, share) in [([4, 5], 0.75), ([3, 5], 0.5)] {
        assert!((layout(Kind::Raid5, 5, &gears).capacity() as f64 / whole - share).abs() < 0.005);
    }
}
