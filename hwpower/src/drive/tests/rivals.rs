//! A drive whose power something else changes too.

use crate::drive::PowerState::{Active, IdleA, IdleB, IdleC, Standby};

use super::scripted::Disk;

#[test]
fn a_drive_has_left_its_state_only_for_a_shallower_one() {
    let states = [Active, IdleA, IdleB, IdleC, Standby];
    for disk in [Disk::epc(), Disk::sas()] {
        let (mut drive, handle) = disk.open();
        for (depth, sent) in states.into_iter().enumerate().skip(1) {
            for (found_depth, found) in states.into_iter().enumerate() {
                handle.disk().resting = Some(found);
                assert_eq!(drive.has_left(sent).unwrap(), found_depth < depth, "{sent}, found {found}");
            }
        }
    }
    let (mut plain, _) = Disk::sata().open();
    assert_eq!([IdleA, Standby].map(|state| plain.has_left(state).unwrap()), [false, true]);
}

#[test]
fn a_drives_own_timers_are_named_and_it_is_not_woken_to_read_them() {
    for kind in [Disk::epc, Disk::sas] {
        assert_eq!(kind().open().0.probe().warnings, [""; 0]);
        let expected = "the drive's own timers send it to idle_b after 120 s and standby_z after 900 s,";
        let (awake, _) = Disk { has_timers: true, ..kind() }.open();
        assert!(awake.probe().warnings[0].starts_with(expected), "{awake:?}");

        let (mut asleep, handle) = Disk { has_timers: true, resting: Some(Standby), ..kind() }.open();
        assert_eq!(handle.disk().state(), Standby);
        asleep.wake().unwrap();
        assert_eq!(asleep.probe().warnings, awake.probe().warnings);
    }
}

#[test]
fn apm_is_named_with_what_its_level_allows() {
    let warnings = |apm_level| Disk { apm_level, ..Disk::sata() }.open().0.probe().warnings.concat();
    assert!(warnings(Some(127)).contains("level of 127 lets it stop its spindle"));
    assert!(
        warnings(Some(128)).contains("unload its heads") && warnings(Some(128)).contains("hdparm -B 254")
    );
    assert_eq!([warnings(Some(254)), warnings(None)], ["", ""]);
}

#[test]
fn a_drive_that_the_kernel_has_suspended_gets_no_command_but_a_wake() {
    for disk in [Disk::epc(), Disk::sas()] {
        let (mut drive, handle) = disk.open();
        handle.disk().resting = Some(Standby);
        handle.disk().suspended = true;
        let answers =
            (drive.state().unwrap(), drive.has_left(Standby).unwrap(), drive.enter(Standby).unwrap());
        assert_eq!(answers, (Standby, false, Standby));
        assert!(handle.disk().suspended);
        drive.wake().unwrap();
        assert_eq!(drive.state().unwrap(), Active);
    }
}
