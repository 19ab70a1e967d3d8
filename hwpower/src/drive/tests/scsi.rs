use std::time::Duration;

use crate::drive::PowerState::{Active, IdleA, IdleB, IdleC, Standby, Stopped, Unknown};
use crate::drive::{DriveErrorKind, Method};

use super::scripted::{Disk, hex, modes, sense};

#[test]
fn modes_and_recovery_times_come_from_the_power_condition_page() {
    let (drive, handle) = Disk { resting: Some(Standby), ..Disk::sas() }.open();
    let probe = drive.probe();
    assert_eq!((probe.method, &*probe.model, &*probe.serial), (Method::Scsi, "ACME Spinner", "S3R1AL"));
    let expected = [
        (IdleA, None),
        (IdleB, Some(400)),
        (IdleC, Some(4000)),
        (Standby, Some(15000)),
        (Stopped, Some(20000)),
    ];
    assert_eq!(modes(&drive), expected);
    assert!(
        handle.disk().sent.iter().all(|cdb| matches!(cdb[0], 0x12 | 0x03)),
        "only INQUIRY and REQUEST SENSE"
    );
}

#[test]
fn each_condition_has_its_bytes_and_is_read_back() {
    let (mut drive, handle) = Disk::sas().open();
    for (state, bytes) in
        [(IdleA, "0 20"), (IdleB, "1 20"), (IdleC, "2 20"), (Standby, "0 30"), (Stopped, "0 0")]
    {
        let sent = handle.sent_by(|| drive.enter(state));
        assert_eq!(sent.last().unwrap(), &hex(&format!("1B 0 0 {bytes} 0")));
        assert_eq!((drive.state().unwrap(), handle.disk().state()), (state, state));
        drive.wake().unwrap();
        assert_eq!((drive.state().unwrap(), handle.disk().state()), (Active, Active));
    }
}

#[test]
fn every_qualifier_of_asc_5e_has_its_state() {
    let (mut drive, handle) = Disk::sas().open();
    let states = [Unknown, IdleA, Standby, IdleA, Standby, IdleB, IdleB, IdleC, IdleC, Standby, Standby];
    for (ascq, state) in (0..).zip(states) {
        handle.disk().reported = Some((0, 0x5e, ascq));
        assert_eq!(drive.state().unwrap(), state, "5E/{ascq:02X}");
    }
    for (ascq, state) in [(0x01, Unknown), (0x02, Stopped), (0x11, Stopped), (0x1a, Unknown), (0x1c, Stopped)]
    {
        handle.disk().reported = Some((2, 0x04, ascq));
        assert_eq!(drive.state().unwrap(), state, "04/{ascq:02X}");
    }
}

#[test]
fn a_unit_attention_in_the_data_does_not_hide_the_state() {
    let (mut drive, _) = Disk { resting: Some(Standby), reported: Some((6, 0x29, 0)), ..Disk::sas() }.open();
    assert_eq!(drive.state().unwrap(), Standby);
}

#[test]
fn a_drive_without_conditions_is_flushed_and_stopped_and_not_asked_again() {
    let (mut drive, handle) = Disk { forbidden: vec![0x85, 0xa1], ..Disk::default() }.open();
    assert_eq!(drive.enter(Standby).unwrap(), Stopped);
    assert!(
        handle.disk().sent.ends_with(&["35 0 0 0 0 0 0 0 0 0", "1B 0 0 0 30 0", "1B 0 0 0 0 0"].map(hex))
    );
    assert_eq!(drive.enter(Standby).unwrap(), Stopped);
    drive.flush().unwrap();
    let sent =
        handle.sent_by(|| drive.wake().and_then(|()| drive.enter(Standby)).and_then(|_| drive.close()));
    assert_eq!(sent.iter().filter(|cdb| cdb[0] == 0x1b).map(|cdb| cdb[4]).collect::<Vec<_>>(), [1, 0]);
}

#[test]
fn stopping_can_be_ruled_out() {
    let (mut drive, handle) = Disk::default().open_with(|options| options.allow_stop = false);
    assert!(matches!(drive.enter(Standby).unwrap_err().kind, DriveErrorKind::UnsupportedState(Standby)));
    assert_eq!(handle.disk().state(), Active);
}

#[test]
fn control_is_given_back_on_close_and_on_drop_without_a_wake() {
    for close in [true, false] {
        let (mut drive, handle) = Disk::sas().open();
        drive.enter(Standby).unwrap();
        assert!(handle.disk().timers_off);
        let sent = handle.sent_by(move || if close { drive.close() } else { Ok(()) });
        assert_eq!(sent, [hex("1B 00 00 00 70 00")]);
        assert!(!handle.disk().timers_off);
        assert_eq!(handle.disk().state(), Standby);
    }
}

#[test]
fn a_wake_waits_for_permission_and_then_for_a_slow_spin_up() {
    for ascq in [0x01, 0x11, 0x1a, 0x1c] {
        let (mut drive, handle) = Disk {
            resting: Some(Stopped),
            withheld: (Duration::from_secs(40), ascq),
            spin_up: Duration::from_secs(30),
            starts_in_background: true,
            ..Disk::sas()
        }
        .open();
        drive.wake().unwrap();
        let waited = handle.disk().clock.as_secs_f64();
        assert!((70.0..70.5).contains(&waited), "04/{ascq:02X}: {waited} s");
        assert_eq!(drive.state().unwrap(), Active);
    }
}

#[test]
fn permission_that_never_comes_is_a_time_out_that_says_so() {
    let (mut drive, handle) = Disk { withheld: (Duration::MAX, 0x1c), ..Disk::sas() }.open();
    drive.enter(Standby).unwrap();
    let error = drive.wake().unwrap_err().to_string();
    assert!(
        error.starts_with("d0: gave up after 120 s: the drive awaits its controller's permission"),
        "{error}"
    );
    assert_eq!(handle.disk().clock.as_secs(), 120);
}

#[test]
fn a_wake_rides_out_resets_and_a_few_odd_errors_but_not_a_broken_drive() {
    let (mut drive, handle) = Disk { resting: Some(Stopped), ..Disk::sas() }.open();
    handle.script([sense(6, 0x29, 0), sense(6, 0x2a, 1), sense(4, 0x44, 0), sense(0xb, 0x4b, 0)]);
    drive.wake().unwrap();
    assert_eq!(handle.disk().state(), Active);
    handle.script(vec![sense(2, 4, 3); 5]);
    assert!(drive.wake().unwrap_err().to_string().contains("ASC 04/03"));
}

#[test]
fn a_flush_that_the_kernel_forbids_goes_through_the_block_layer() {
    let (mut drive, handle) = Disk { forbidden: vec![0x35, 0x85, 0xa1], ..Disk::sas() }.open();
    assert_eq!(drive.enter(Standby).unwrap(), Standby);
    assert_eq!(handle.disk().syncs, 1);
}
