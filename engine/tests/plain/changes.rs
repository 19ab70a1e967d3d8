//! Disks that have been used without the array, and rot, which looks the same.

use spindown::{ErrorKind, ReplaceOptions};

use super::*;

impl Home {
    fn change_outside(&mut self, nth: usize, offset: usize, bytes: &[u8]) {
        self.scribble(&self.data[nth].0, offset, bytes);
        self.data[nth].1[offset..][..bytes.len()].copy_from_slice(bytes);
    }
}

fn is_changed(volume: &Volume, name: &str) -> bool {
    member(volume, name).plain.unwrap().changed_outside
}

#[test]
fn a_mount_elsewhere_is_noticed_and_taken_as_it_is() {
    for changed in [&[1][..], &[0, 1]] {
        let mut home = Home::new();
        home.adopt().close().unwrap();
        for &nth in changed {
            home.change_outside(nth, 1024, b"mounted");
            home.change_outside(nth, 6 * MIB, &vec![2; 3 * MIB]);
        }
        for _ in 0..2 {
            let volume = home.open();
            assert_eq!(
                home.handle(&volume, 1).read_at(&mut [0; 512], 0).unwrap_err().kind(),
                ErrorKind::ChangedOutside
            );
            assert!(volume.readmit("b").is_err() && is_changed(&volume, "b"));
            home.write(&volume, 2, 0, &[9; 10_000]);
            volume.scrub().unwrap();
            volume.close().unwrap();
            assert!(home.holds_all());
        }
        let volume = home.open();
        volume.resync(&Vec::from_iter(changed.iter().map(|&nth| &*home.data[nth].0))).unwrap();
        assert!(home.serves_all(&volume));
        volume.wait_for_rebuild().unwrap();
        assert_eq!((volume.scrub().unwrap().mismatched_stripes, volume.status().health), (0, Health::Ok));
        volume.close().unwrap();
        assert!(home.holds_all() && home.survives_without(&["b"]));
    }
}

#[test]
fn a_filesystem_deep_in_the_disk_is_watched_where_it_was_last_written() {
    let mut home = Home::new();
    let volume = home.adopt();
    home.write(&volume, 0, 12 * MIB + 1024, b"unmounted");
    volume.close().unwrap();
    home.change_outside(0, 12 * MIB + 1024, b"mounted");
    assert!(is_changed(&home.open(), "a") && home.holds_all());
}

#[test]
fn a_change_that_shows_only_later_is_not_repaired_back() {
    let mut home = Home::new();
    home.adopt().close().unwrap();
    home.change_outside(0, 9 * MIB, &vec![2; MIB]);
    let volume = home.open();
    // The first few pass for rot.
    home.handle(&volume, 0).read_at(&mut [0; 8192], 9 * MIB as u64).unwrap();
    while volume.status().counters.repaired_blocks < 2 {
        std::thread::yield_now();
    }
    volume.scrub().unwrap();
    assert!(is_changed(&volume, "a"));
    volume.close().unwrap();
    assert!(home.holds_all());
}

#[test]
fn a_little_rot_is_repaired_also_where_there_should_be_zeros() {
    let home = Home::new();
    home.adopt().close().unwrap();
    [6 * MIB, 9 * MIB + 77].into_iter().for_each(|offset| home.scribble("a", offset, b"rot"));
    let volume = home.open();
    assert_eq!(volume.scrub().unwrap().repaired_blocks, 2);
    volume.close().unwrap();
    assert!(home.holds_all());
}

#[test]
fn the_owner_can_have_a_change_undone() {
    let home = Home::new();
    home.adopt().close().unwrap();
    home.scribble("a", 1024, b"rot");
    let volume = home.open();
    let replace = |options| volume.replace_with("a", &home.path("a"), options);
    assert_eq!(replace(ReplaceOptions::new()).unwrap_err().kind(), ErrorKind::HoldsData);
    replace(ReplaceOptions::new().overwrite(true)).unwrap();
    volume.wait_for_rebuild().unwrap();
    assert!(home.serves_all(&volume) && home.holds_all());
}

#[test]
fn disks_that_have_swapped_their_paths_are_known_or_else_left_alone() {
    let mut home = Home::new();
    home.adopt().close().unwrap();
    let swap = |home: &Home, move_file: fn(PathBuf, PathBuf)| {
        [("c", "x"), ("p", "c"), ("x", "p")]
            .into_iter()
            .for_each(|(from, to)| move_file(home.path(from), home.path(to)));
    };
    let rename = |from, to| std::fs::rename(from, to).unwrap();
    swap(&home, rename);
    assert_eq!(home.open().status().health, Health::Ok);
    swap(&home, rename);
    // A copy has nothing but its contents to be known by.
    swap(&home, |from, to| std::fs::copy(&from, to).and_then(|_| std::fs::remove_file(from)).unwrap());
    let volume = home.open();
    assert!(is_changed(&volume, "c") && member(&volume, "p").health == Health::Failed);
    home.write(&volume, 0, 0, &[1; 8192]);
    volume.close().unwrap();
    swap(&home, rename);
    assert!(home.holds_all());
}
