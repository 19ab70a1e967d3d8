//! The arrays that releases stored open in this one, and lose nothing. `fixtures/format/README.md` describes them.

mod contents;
mod crashes;
mod files;
mod stored;

use spindown::{Storage, Volume};

use stored::Stored;

/// The format that this release writes.
const NEWEST: u32 = 3;

/// Checks the format of an array that has just opened, and waits for its conversion.
fn assert_converted(volume: &Volume, stored: &Stored, is_first_opening: bool) {
    assert_eq!(volume.status().format, NEWEST);
    assert_eq!(volume.upgrade().unwrap(), is_first_opening && stored.format < NEWEST);
}

/// Scrubs, and gives the number of blocks that were repaired.
fn assert_sound(array: &mut dyn Storage) -> u64 {
    let report = array.scrub().unwrap();
    assert!(report.checked_blocks > 0 && report.lost_blocks + report.mismatched_stripes == 0, "{report:?}");
    report.repaired_blocks
}

/// Names a case if it fails.
struct Case(String);

impl Drop for Case {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("FAILED {}", self.0);
        }
    }
}
