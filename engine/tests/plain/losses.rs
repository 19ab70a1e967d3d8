//! Disks and flash that die.

use spindown::{ErrorKind, JobControl, ReplaceOptions};

use super::*;

#[test]
fn a_dead_disk_goes_on_serving_and_its_successor_is_whole_by_itself() {
    let mut home = Home::new();
    home.adopt().close().unwrap();
    home.pull("a");
    let volume = home.open();
    home.write(&volume, 0, 2 * MIB + 100, &[4; 70_000]);
    assert!(home.serves_all(&volume));
    // A used disk, so that zeros must be written too.
    std::fs::write(home.path("new"), vec![0xEE; 20 * MIB]).unwrap();
    volume.replace_with("a", &home.path("new"), ReplaceOptions::new().overwrite(true)).unwrap();
    volume.wait_for_rebuild().unwrap();
    volume.close().unwrap();
    home.data[0].0 = "new".to_owned();
    assert!(home.holds_all() && home.survives_without(&["b"]));
}

#[test]
fn a_disk_larger_than_the_parity_becomes_it_and_the_old_parity_takes_the_data() {
    let mut home = Home::new();
    home.adopt().close().unwrap();
    home.pull("a");
    home.blank("large", 40 * MIB);
    let volume = home.open();
    volume.replace_with("p", &home.path("large"), ReplaceOptions::new()).unwrap();
    assert!(home.serves_all(&volume));
    volume.replace_with("a", &home.path("p"), ReplaceOptions::new().overwrite(true)).unwrap();
    volume.wait_for_rebuild().unwrap();
    (home.data[0].0, home.parities) = ("p".to_owned(), vec!["large"]);
    // The data disk grows into its new device, and a disk that only the new parity can cover joins.
    let whole = std::fs::read(home.path("p")).unwrap();
    home.data[0].1.extend(&whole[20 * MIB..]);
    home.bring("d", 36 * MIB);
    volume.grow(&home.config(), CreateOptions::new()).unwrap();
    volume.wait_for_rebuild().unwrap();
    assert_eq!(volume.scrub().unwrap().repaired_blocks, 0);
    volume.close().unwrap();
    assert!(home.holds_all() && home.survives_without(&["p"]) && home.survives_without(&["d"]));
}

#[test]
fn a_working_disk_is_copied_and_its_old_self_is_not_taken_back() {
    let mut home = Home::new();
    let volume = home.adopt();
    volume.replace_with("a", &home.path("new"), ReplaceOptions::new()).unwrap();
    assert_eq!(volume.status().health, Health::Ok);
    volume.close().unwrap();
    assert_eq!(Volume::inspect(&home.config()).unwrap().disks[0].health, Health::Failed);
    home.data[0].0 = "new".to_owned();
    assert!(home.holds_all() && home.survives_without(&["b"]));
}

#[test]
fn a_disk_that_was_only_away_catches_up() {
    let mut home = Home::new();
    home.adopt().close().unwrap();
    home.pull("b");
    let volume = home.open();
    home.write(&volume, 1, 0, &[4; 70_000]);
    volume.drain().unwrap();
    home.put_back("b");
    assert!(volume.readmit("b").unwrap());
    volume.wait_for_rebuild().unwrap();
    assert!(member(&volume, "b").bytes_written < MIB as u64);
    volume.close().unwrap();
    assert!(home.holds_all());
}

#[test]
fn beyond_parity_only_the_dead_disks_are_lost_and_they_can_return() {
    let mut home = Home::new();
    home.adopt().close().unwrap();
    ["a", "b"].iter().for_each(|name| home.pull(name));
    let volume = home.open();
    // Past the end of the smaller one, parity still covers the other.
    assert_eq!((volume.status().health, volume.status().lost_bytes), (Health::Damaged, 34 * MIB as u64));
    assert_eq!(home.handle(&volume, 0).read_at(&mut [0; 512], 0).unwrap_err().kind(), ErrorKind::Unreadable);
    assert_eq!(home.handle(&volume, 1).write_at(&[0; 512], 0).unwrap_err().kind(), ErrorKind::NotServed);
    home.write(&volume, 2, 100, &vec![6; 2 * MIB]);
    volume.close().unwrap();
    let volume = home.open();
    assert!(home.serves(&volume, 2) && home.holds(2));
    for name in ["a", "b"] {
        home.put_back(name);
        assert!(volume.readmit(name).unwrap());
        volume.wait_for_rebuild().unwrap();
    }
    assert!(home.serves_all(&volume));
    assert_eq!((volume.scrub().unwrap().mismatched_stripes, volume.status().health), (0, Health::Ok));
}

#[test]
fn what_a_dead_disk_had_not_folded_in_is_lost_and_never_zeros() {
    let mut home = Home::new();
    home.blank("p", 2048 * MIB);
    let volume = home.adopt();
    home.bring("d", 22 * MIB);
    let end = 2048 * MIB - 4096;
    home.scribble("d", end, &[1; 4096]);
    volume.grow(&home.config(), CreateOptions::new()).unwrap();
    volume.status().jobs.iter().for_each(|job| volume.control_job(job.id, JobControl::Cancel).unwrap());
    volume.close().unwrap();
    home.pull("d");
    let volume = home.open();
    let read = home.handle(&volume, 3).read_at(&mut [0; 4096], end as u64);
    assert_eq!(read.unwrap_err().kind(), ErrorKind::Unreadable);
    assert!((0..3).all(|nth| home.serves(&volume, nth)));
}

#[test]
fn new_flash_gets_the_checksums() {
    let mut home = Home::new();
    home.adopt().close().unwrap();
    home.pull("s0");
    let volume = home.open();
    home.write(&volume, 0, 0, &[4; 70_000]);
    volume.replace_with("s0", &home.path("s2"), ReplaceOptions::new()).unwrap();
    volume.close().unwrap();
    home.flash[0] = "s2";
    assert!(home.survives_without(&["s1", "a"]));
}

#[test]
fn without_any_flash_the_disks_are_adopted_again() {
    let mut home = Home::new();
    let volume = home.adopt();
    home.write(&volume, 0, 0, &[4; 70_000]);
    volume.close().unwrap();
    ["s0", "s1"].iter().for_each(|name| home.pull(name));
    assert!(Volume::open(&home.config()).is_err());
    Volume::create_with(&home.config(), CreateOptions::new().overwrite(true)).unwrap();
    let volume = home.open();
    volume.wait_for_rebuild().unwrap();
    volume.close().unwrap();
    assert!(home.holds_all() && home.survives_without(&["a"]));
}
