//! Asking a drive how it is.

use crate::drive::PowerState;

use super::scripted::{Disk, Layout};

fn health(disk: Disk) -> (Option<bool>, Option<u8>, Option<u64>) {
    let health = disk.open().0.health().unwrap().unwrap();
    (health.failing, health.celsius, health.bad_sectors)
}

#[test]
fn a_drive_tells_its_verdict_temperature_and_bad_sectors() {
    for failing in [Some(false), Some(true)] {
        for layout in [Layout::Descriptor, Layout::Fixed] {
            assert_eq!(health(Disk { failing, layout, ..Disk::sata() }), (failing, Some(41), Some(302)));
        }
        assert_eq!(
            health(Disk { failing, layout: Layout::OldLibata, ..Disk::sata() }),
            (None, Some(41), Some(302))
        );
        assert_eq!(health(Disk { failing, ..Disk::sas() }), (failing, Some(41), None));
    }
}

#[test]
fn a_drive_that_keeps_no_track_says_nothing_and_is_no_error() {
    assert_eq!([health(Disk::sata()), health(Disk::sas())], [(None, None, None); 2]);
}

#[test]
fn a_parked_drive_is_not_asked() {
    for state in [PowerState::IdleB, PowerState::Standby] {
        let (mut drive, handle) = Disk { failing: Some(false), ..Disk::epc() }.open();
        drive.wake().and_then(|()| drive.enter(state)).unwrap();
        assert_eq!((drive.health().unwrap(), handle.disk().state()), (None, state));
    }
}
