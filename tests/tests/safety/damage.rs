//! Damage beyond repair costs the blocks that it hit, and nothing else.

use spindown::faults::Mishap;

use super::*;

const BLOCK: usize = 4096;

/// An array whose first stripe has lost its first block with its disk, and its second to rot.
fn damaged(policy: &str) -> (ArrayConfig, Shelf) {
    let config = array(policy, "raid5", "chunk = '4KiB'\n[log]\nsize = '1MiB'");
    let mut simulator = create(&config);
    (0..3).for_each(|block| write(&mut simulator, block * BLOCK as u64, BLOCK, 1 << block));
    let mut shelf = simulator.close().unwrap();
    shelf.seed_faults(0);
    shelf.inject(0, Mishap::Die(0));
    shelf.edit(1, 0, 32 << 20, |bytes| {
        bytes.chunks_mut(BLOCK).filter(|block| **block == [2; BLOCK]).for_each(|block| block[0] = 9);
    });
    (config, shelf)
}

#[test]
fn a_lost_block_beside_a_cached_one_is_not_tried_for_ever() {
    let (config, shelf) = damaged("always-on");
    let mut simulator = open(&config, shelf);
    assert!(
        holds(&mut simulator, 2 * BLOCK as u64, BLOCK, 4) && !holds(&mut simulator, BLOCK as u64, BLOCK, 2)
    );
    let reads = [5, 5].map(|seconds| {
        pause(&mut simulator, seconds);
        simulator.status().disks.iter().map(|disk| disk.reads).sum::<u64>()
    });
    assert_eq!(reads[0], reads[1]);
}

#[test]
fn a_write_that_a_lost_block_stands_in_the_way_of_goes_home() {
    let (config, shelf) = damaged("auto");
    let mut simulator = open(&config, shelf);
    write(&mut simulator, 0, BLOCK, 5);
    let reads_after = |simulator: &mut Simulator, seconds| {
        pause(simulator, seconds);
        simulator.status().disks.iter().map(|disk| disk.reads).sum::<u64>()
    };
    let reads = reads_after(&mut simulator, 60);
    assert!(reads > 0 && simulator.status().log.live_bytes == 0);
    assert_eq!(reads_after(&mut simulator, 600), reads);
    simulator.sleep().unwrap();
    assert!(holds(&mut simulator, 0, BLOCK, 5));
    assert_eq!(simulator.lost(0, 9), Vec::from_iter(Some(4096..8192)));
}

#[test]
fn a_discard_beside_a_lost_block_is_kept_and_does_not_hold_the_log() {
    let (config, shelf) = damaged("always-on");
    for written in [0, 512] {
        let mut simulator = open(&config, shelf.clone());
        assert!(!holds(&mut simulator, 0, BLOCK, 1));
        run(&mut simulator, Request::Discard { offset: 0, len: BLOCK as u64 }).result.unwrap();
        write(&mut simulator, 0, written, 5);
        // The log goes round several times, which it cannot while its tail is held.
        (0..128).for_each(|step| write(&mut simulator, (1 + step) << 20, 64 << 10, 6));
        let mut simulator = open(&config, simulator.close().unwrap());
        assert!(holds(&mut simulator, 0, written, 5));
        assert!(holds(&mut simulator, written as u64, BLOCK - written, 0));
        assert_eq!(simulator.scrub().unwrap().lost_blocks, 1);

        write(&mut simulator, BLOCK as u64, BLOCK, 7);
        assert_eq!(simulator.scrub().unwrap().lost_blocks, 0);
    }
}

#[test]
fn a_zone_map_that_drops_a_write_to_one_copy_outlives_rot_in_the_other() {
    let config = array("always-on", "raid5", FLASH);
    for copy_offset in [128 << 10, 192 << 10] {
        for after in 0.. {
            let mut shelf = Shelf::create(&config, false).unwrap();
            shelf.seed_faults(1);
            let mut simulator = open(&config, shelf);
            simulator.shelf().inject(0, Mishap::LoseWrite(after));
            write(&mut simulator, 0, 768 << 10, 1);
            simulator.drain().unwrap();
            let mut shelf = simulator.close().unwrap();
            if !shelf.tally().contains_key("fault: lost write") {
                assert!(after > 2, "every write of the disk has been dropped in turn");
                break;
            }
            shelf.edit(0, copy_offset, 512, |sector| sector.fill(0));
            let mut simulator = open(&config, shelf);
            assert!(holds(&mut simulator, 0, 768 << 10, 1), "write {after} lost");
        }
    }
}
