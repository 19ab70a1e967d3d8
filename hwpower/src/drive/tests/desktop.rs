//! Drives that were not made for arrays: behind bridges that hide their caches, and slow to give up on a sector.

use std::time::Duration;

use super::scripted::{Disk, hex};

fn bridged(rejected: &[u8]) -> Disk {
    Disk { usb: true, write_cache: true, write_through: true, rejected: rejected.to_vec(), ..Disk::sata() }
}

#[test]
fn a_drive_misses_flushes_if_the_host_drops_them_and_it_may_have_a_cache() {
    for (disk, misses) in [
        (bridged(&[]), true),
        (bridged(&[0x85, 0xa1]), true),
        (Disk { write_cache: false, ..bridged(&[]) }, false),
        (Disk { write_through: false, ..bridged(&[]) }, false),
        (Disk { write_through: true, ..Disk::sas() }, false),
    ] {
        assert_eq!(disk.open().0.misses_flushes(), misses);
    }
}

#[test]
fn a_direct_flush_takes_whichever_command_the_bridge_knows_and_fails_if_there_is_none() {
    for (rejected, command) in [
        (&[][..], "85 07 20 00 00 00 00 00 00 00 00 00 00 40 ea 00"),
        (&[0x85], "a1 06 20 00 00 00 00 00 40 e7 00 00"),
        (&[0x85, 0xa1], "35 00 00 00 00 00 00 00 00 00"),
    ] {
        let (mut drive, handle) = bridged(rejected).open();
        assert_eq!(handle.sent_by(|| drive.flush_directly()), [hex(command)]);
    }
    for disk in [bridged(&[0x85, 0xa1, 0x35]), Disk { forbidden: vec![0x35], ..bridged(&[0x85, 0xa1]) }] {
        assert!(disk.open().0.flush_directly().unwrap_err().to_string().contains("SYNCHRONIZE CACHE"));
    }
}

#[test]
fn retries_are_limited_where_the_drive_can_and_nothing_is_sent_where_it_cannot() {
    let limit = Duration::from_secs(7);
    for disk in [Disk::sata(), bridged(&[0x85])] {
        let (mut drive, handle) = Disk { retries: Some([0, 0]), ..disk }.open();
        assert!(drive.limit_retries(limit).unwrap());
        assert_eq!(handle.disk().retries, Some([70, 70]));
    }
    for (disk, retries_long) in [(Disk::sata(), true), (bridged(&[0x85, 0xa1]), true), (Disk::sas(), false)] {
        let mut drive = disk.open().0;
        assert_eq!((drive.limit_retries(limit).unwrap(), drive.probe().retries_long), (false, retries_long));
    }
}
