//! Crashes at every step of what is done to plain disks.

use spindown::Health;
use spindown::faults::Mishap;

use super::*;

const DISK_BYTES: u64 = 16 << 20;
const LEN: usize = 1 << 20;

fn plain(disk_size: &str, flash_size: &str) -> ArrayConfig {
    let group = format!("[[group]]\nlayout = 'span'\nplain = true\ndisks = 4\ndisk_size = '{disk_size}'");
    format!("[array]\ncache = 0\n{group}\n[flash]\ndisks = 2\ndisk_size = '{flash_size}'").parse().unwrap()
}

/// Each data disk begins with its own number, plus one.
fn adopted(config: &ArrayConfig) -> Shelf {
    let mut shelf = Shelf::create(config, false).unwrap();
    (0..3).for_each(|disk| shelf.edit(disk, 0, LEN, |bytes| bytes.fill(disk as u8 + 1)));
    let mut simulator = open(config, shelf);
    simulator.wait_for_rebuild().unwrap();
    simulator.close().unwrap()
}

/// Cuts the power after each number of operations of `work`, until that ends, and gives `check` what is left.
fn crash_everywhere(
    config: &ArrayConfig,
    before: &Shelf,
    work: impl Fn(&mut Simulator),
    check: impl Fn(Shelf),
) {
    for operations in 1.. {
        let mut shelf = before.clone();
        shelf.seed_faults(operations);
        let mut simulator = open(config, shelf);
        simulator.shelf().crash_after(operations);
        work(&mut simulator);
        let mut shelf = simulator.abandon();
        if !shelf.has_crashed() {
            return assert!(operations > 20, "the work took only {operations} operations");
        }
        shelf.cut_power();
        shelf.crash_after(u64::MAX);
        check(shelf);
    }
}

fn holds_alone(shelf: &mut Shelf, disk: usize, byte: u8) -> bool {
    let mut is_right = false;
    shelf.edit(disk, 0, LEN, |bytes| is_right = bytes.iter().all(|&found| found == byte));
    is_right
}

#[test]
fn the_other_disks_stay_protected_while_one_is_folded_out() {
    let config = plain("16MiB", "32MiB");
    let check = |mut shelf: Shelf| {
        shelf.inject(1, Mishap::Die(0));
        let mut simulator = open(&config, shelf);
        assert!(holds(&mut simulator, DISK_BYTES, LEN, 2) && holds(&mut simulator, 2 * DISK_BYTES, LEN, 3));
        assert!(holds_alone(&mut simulator.close().unwrap(), 0, 1));
    };
    crash_everywhere(&config, &adopted(&config), |simulator| drop(simulator.release("d0")), check);
}

#[test]
fn a_resync_that_is_cut_short_undoes_nothing_and_can_be_finished() {
    let config = plain("16MiB", "32MiB");
    let mut simulator = open(&config, adopted(&config));
    write(&mut simulator, 0, 4096, 7);
    let mut before = simulator.abandon();
    before.edit(0, 0, LEN, |bytes| bytes.fill(9));
    let work = |simulator: &mut Simulator| {
        drop(simulator.resync(&["d0"]).and_then(|()| simulator.wait_for_rebuild()))
    };
    let check = |shelf: Shelf| {
        let mut simulator = open(&config, shelf);
        if simulator.status().disks[0].health == Health::Failed {
            simulator.resync(&["d0"]).unwrap();
        }
        simulator.wait_for_rebuild().unwrap();
        let mut shelf = simulator.close().unwrap();
        assert!(holds_alone(&mut shelf, 0, 9));
        shelf.inject(0, Mishap::Die(0));
        assert!(holds(&mut open(&config, shelf), 0, LEN, 9));
    };
    crash_everywhere(&config, &before, work, check);
}

#[test]
fn a_parity_whose_replacement_was_cut_short_is_not_taken_for_one_that_only_missed_some_writes() {
    let config = plain("16MiB", "32MiB");
    let mut before = adopted(&config);
    before.seed_faults(0);
    before.inject(3, Mishap::Die(0));
    let before = open(&config, before).close().unwrap();
    let check = |mut shelf: Shelf| {
        shelf.inject(3, Mishap::Recover);
        let mut simulator = open(&config, shelf);
        simulator.readmit("d3").map(drop).or_else(|_| simulator.replace("d3")).unwrap();
        simulator.wait_for_rebuild().unwrap();
        let mut shelf = simulator.close().unwrap();
        shelf.inject(0, Mishap::Die(0));
        assert!(holds(&mut open(&config, shelf), 0, LEN, 1));
    };
    crash_everywhere(&config, &before, |simulator| drop(simulator.replace("d3")), check);
}
