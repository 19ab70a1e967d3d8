use std::collections::HashSet;
use std::time::Duration;

use crate::drive::PowerState::{Active, IdleA, IdleB, IdleC, Standby, Stopped, Unknown};
use crate::drive::{DriveErrorKind, DriveOptions, Method, ModeInfo, Reply};

use super::scripted::{Disk, Layout, SECTORS, hex, modes, sense};

const CHECK_POWER_MODE: &str = "85 06 20 00 00 00 00 00 00 00 00 00 00 40 E5 00";
const FLUSH_CACHE_EXT: &str = "85 07 20 00 00 00 00 00 00 00 00 00 00 40 EA 00";
const STANDBY_IMMEDIATE: &str = "85 06 20 00 00 00 00 00 00 00 00 00 00 40 E0 00";

#[test]
fn standby_is_preceded_by_a_flush_unless_the_flush_would_wake_the_drive() {
    let (mut drive, handle) = Disk::sata().open();
    let sent = handle.sent_by(|| drive.enter(Standby));
    assert_eq!(sent, [CHECK_POWER_MODE, FLUSH_CACHE_EXT, STANDBY_IMMEDIATE].map(hex));
    assert_eq!(handle.sent_by(|| drive.enter(Standby)), [CHECK_POWER_MODE, STANDBY_IMMEDIATE].map(hex));
}

#[test]
fn a_failed_flush_keeps_the_drive_spinning() {
    let (mut drive, handle) = Disk::sata().open();
    handle.script([Reply::good(0), sense(3, 0x0c, 0)]);
    assert!(
        drive.enter(Standby).unwrap_err().to_string().starts_with("d0: FLUSH CACHE EXT failed: a medium")
    );
    assert_eq!(handle.disk().state(), Active);
}

#[test]
fn every_epc_mode_is_entered_and_read_back_in_every_sense_layout_and_both_forms() {
    for layout in [Layout::Descriptor, Layout::Fixed, Layout::OldLibata] {
        for method in [Method::Ata, Method::Ata12] {
            let (mut drive, handle) = Disk { layout, ..Disk::epc() }.open_with(|o| o.method = method);
            for state in [IdleA, IdleB, IdleC, Standby, Active] {
                assert_eq!(drive.enter(state).unwrap(), state);
                assert_eq!((drive.state().unwrap(), handle.disk().state()), (state, state), "{layout:?}");
            }
        }
    }
}

#[test]
fn epc_modes_and_recovery_times_come_from_the_log() {
    let (mut drive, handle) = Disk::epc().open();
    let probe = drive.probe();
    assert_eq!((probe.method, &*probe.model, &*probe.serial), (Method::Ata, "Scripted 18 TB", "ZR5A"));
    assert_eq!(
        modes(&drive),
        [(IdleA, None), (IdleB, Some(400)), (IdleC, Some(5000)), (Standby, Some(15000))]
    );
    let sent = handle.sent_by(|| drive.enter(IdleB));
    assert_eq!(sent.last().unwrap(), &hex("85 06 20 00 4A 00 82 00 01 00 00 00 00 40 EF 00"));
}

#[test]
fn epc_that_is_off_stays_off_and_the_user_is_told() {
    let (mut drive, handle) = Disk { epc_enabled: false, ..Disk::epc() }.open();
    assert_eq!(modes(&drive), [(IdleA, None), (Standby, None)]);
    assert!(drive.probe().notes[0].contains("EPC"));
    for state in [IdleB, Stopped, Unknown] {
        assert!(
            matches!(drive.enter(state).unwrap_err().kind, DriveErrorKind::UnsupportedState(s) if s == state)
        );
    }
    drive.enter(IdleA).unwrap();
    let sent = &handle.disk().sent;
    assert_eq!(sent.last().unwrap(), &hex("85 06 20 00 00 00 00 00 00 00 00 00 00 40 E1 00"));
    assert!(sent.iter().all(|cdb| cdb.get(14) != Some(&0xef)));
}

#[test]
fn a_sleeping_drive_is_probed_without_a_wake_and_the_next_wake_completes_the_probe() {
    let (mut drive, handle) = Disk { resting: Some(Standby), ..Disk::epc() }.open();
    assert_eq!((drive.state().unwrap(), handle.disk().state()), (Standby, Standby));
    assert_eq!((&*drive.probe().model, drive.probe().complete), ("Scripted 18 TB", false));
    drive.wake().unwrap();
    assert!(drive.probe().complete);
    assert_eq!(modes(&drive).len(), 4);
}

#[test]
fn a_wake_reads_other_sectors_until_the_drive_spins() {
    let (mut drive, handle) = Disk { spin_up: Duration::from_secs(25), ..Disk::sata() }.open();
    drive.enter(Standby).unwrap();
    handle.disk().cache_hits = 3;
    let sent = handle.sent_by(|| drive.wake());
    let lba = |cdb: &Vec<u8>| u64::from_le_bytes([cdb[8], cdb[10], cdb[12], cdb[7], cdb[9], cdb[11], 0, 0]);
    let sectors: HashSet<_> = sent.iter().filter(|cdb| cdb[14] == 0x42).map(lba).collect();
    assert_eq!(sectors.len(), 4);
    assert!(sectors.iter().all(|&sector| sector < SECTORS));
    assert_eq!(handle.disk().state(), Active);
}

#[test]
fn a_wake_that_never_spins_the_drive_is_an_error() {
    let (mut drive, _) = Disk { resting: Some(Standby), cache_hits: u32::MAX, ..Disk::sata() }.open();
    assert!(drive.wake().unwrap_err().to_string().contains("still reports standby"));
}

#[test]
fn a_bad_sector_does_not_fail_a_wake() {
    let (mut drive, handle) = Disk::sata().open();
    handle.script([sense(3, 0x11, 4)]);
    assert_eq!(handle.sent_by(|| drive.wake()).len(), 2);
}

#[test]
fn a_disk_that_its_sas_controller_stopped_is_started() {
    let (mut drive, handle) = Disk::sata().open();
    handle.script([sense(2, 4, 2), sense(2, 4, 2)]);
    assert_eq!(drive.state().unwrap(), Stopped);
    assert_eq!(handle.sent_by(|| drive.wake())[1], hex("1B 00 00 00 01 00"));
}

#[test]
fn each_captured_sense_buffer_means_what_it_meant() {
    let (mut drive, handle) = Disk::sata().open();
    let mut state_after = |buffer| {
        handle.script([Reply::check_condition(&hex(buffer))]);
        drive.state().map_err(|error| error.to_string())
    };
    assert_eq!(state_after("72 01 00 1d 00 00 00 0e 09 0c 00 00 00 ff 00 00 00 00 00 00 40 50"), Ok(Active));
    assert_eq!(state_after("f0 00 01 00 50 00 ff 0a 00 00 00 00 00 1d"), Ok(Active));
    assert_eq!(state_after("f0 00 01 00 50 40 00 0a 80 00 00 00 00 1d"), Ok(Standby));
    assert_eq!(state_after("72 02 04 02 00 00 00 14 03 02 00 00 80 0e"), Ok(Stopped));
    let failure = state_after("70 00 05 00 00 00 00 0a 00 58 00 01 21 04").unwrap_err();
    assert!(failure.contains("sense key 5, ASC 21/04, ATA status 58"), "{failure}");
    for status in ["51", "70"] {
        let buffer = format!("72 01 00 1d 00 00 00 0e 09 0c 00 00 00 ff 00 00 00 00 00 00 40 {status}");
        handle.script([Reply::check_condition(&hex(&buffer))]);
        assert!(drive.state().unwrap_err().to_string().contains(&format!("ATA status {status}")));
    }
}

#[test]
fn every_power_mode_count_has_its_state() {
    let (mut drive, handle) = Disk::sata().open();
    for (count, state) in [("01", Standby), ("40", Standby), ("41", Active), ("80", IdleA), ("17", Unknown)] {
        handle.script([Reply::check_condition(&hex(&format!("f0 00 01 00 50 00 {count} 0a 0 0 0 0 00 1d")))]);
        assert_eq!(drive.state().unwrap(), state);
    }
}

#[test]
fn missing_or_blank_registers_are_unknown_and_never_standby() {
    let (mut drive, handle) = Disk::sata().open();
    for reply in [
        Reply::good(0),
        sense(1, 0, 0x1d),
        Reply::check_condition(&hex("72 01 00 1d 00 00 00 0e 09 0c 00 00 00 00 00 00 00 00 00 00 00 00")),
        Reply::check_condition(&hex("72 01 00 1d 00 00 00 0e 09 0c 00 00 00 00")),
    ] {
        handle.script([reply]);
        assert_eq!(drive.state().unwrap(), Unknown);
    }
}

#[test]
fn a_bridge_that_refuses_the_long_form_gets_the_short_one_and_no_48_bit_command() {
    let (mut drive, handle) = Disk { usb: true, rejected: vec![0x85], ..Disk::sata() }.open();
    assert_eq!(drive.probe().method, Method::Ata12);
    let sent = handle.sent_by(|| drive.enter(Standby).and_then(|_| drive.wake()));
    assert_eq!(sent[2], hex("A1 06 20 00 00 00 00 00 40 E0 00 00"));
    assert_eq!(sent.iter().map(|cdb| cdb[9]).collect::<Vec<_>>(), [0xe5, 0xe7, 0xe0, 0x40, 0xe5]);
}

#[test]
fn a_bridge_with_no_pass_through_is_stopped_and_woken_by_a_read() {
    let (mut drive, handle) = Disk { usb: true, rejected: vec![0x85, 0xa1], ..Disk::sata() }.open();
    assert_eq!(drive.probe().method, Method::Scsi);
    assert_eq!(drive.enter(Standby).unwrap(), Standby);
    assert_eq!((drive.state().unwrap(), handle.disk().state()), (Unknown, Standby));
    drive.wake().unwrap();
    assert_eq!(handle.disk().state(), Active);
}

#[test]
fn with_polling_off_the_drive_is_never_asked_for_its_state() {
    let (mut drive, handle) = Disk { usb: true, ..Disk::sata() }.open_with(|options| options.poll = false);
    drive.enter(Standby).unwrap();
    assert_eq!(drive.state().unwrap(), Unknown);
    drive.wake().unwrap();
    assert_eq!(handle.disk().state(), Active);
    assert!(!handle.disk().sent.contains(&hex(CHECK_POWER_MODE)));
}

#[test]
fn a_missing_capability_is_named_and_not_worked_around() {
    let (drive, _) = Disk { forbidden: vec![0x85, 0xa1], ..Disk::sata() }.try_open(&DriveOptions::default());
    let error = drive.unwrap_err();
    assert!(matches!(error.kind, DriveErrorKind::MissingCapability { .. }));
    assert!(error.to_string().starts_with("d0: CHECK POWER MODE needs CAP_SYS_RAWIO; run as root"));
}

#[test]
fn modes_can_be_overridden() {
    let only = ModeInfo { state: Standby, recovery: Some(Duration::from_secs(7)) };
    let (mut drive, _) = Disk::epc().open_with(|options| options.modes = Some(vec![only]));
    assert_eq!(modes(&drive), [(Standby, Some(7000))]);
    assert!(matches!(drive.enter(IdleB).unwrap_err().kind, DriveErrorKind::UnsupportedState(IdleB)));
}
