//! What can go wrong whichever command set is in use.

use std::io;
use std::time::{Duration, Instant};

use crate::drive::PowerState::{Active, IdleA, IdleB, IdleC, Standby, Stopped, Unknown};
use crate::drive::{Drive, DriveErrorKind, DriveOptions, Method, PowerState, Reply, Transport};

use super::scripted::{Disk, sense};

fn reply(status: u8, host_status: u16, driver_status: u16) -> Reply {
    let mut reply = Reply::default();
    (reply.status, reply.host_status, reply.driver_status) = (status, host_status, driver_status);
    reply
}

#[test]
fn an_ioctl_that_returned_zero_may_still_have_failed() {
    let (mut drive, handle) = Disk::sata().open();
    for (reply, message) in [
        (reply(0, 1, 0), "no longer answers"),
        (reply(0, 3, 0), "FLUSH CACHE EXT got no answer"),
        (reply(0, 0, 6), "FLUSH CACHE EXT got no answer"),
        (reply(0, 7, 0), "host status 0x07"),
        (reply(0, 0, 4), "driver reports status 0x04"),
        (reply(0x18, 0, 0), "another host has reserved"),
        (reply(2, 0, 8), "with no sense data"),
    ] {
        handle.script([reply]);
        let error = drive.flush().unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn passing_trouble_is_retried_a_bounded_number_of_times() {
    let (mut drive, handle) = Disk::sata().open();
    handle
        .disk()
        .script
        .extend([libc::EINTR, libc::EAGAIN].map(|code| Err(io::Error::from_raw_os_error(code))));
    handle.script([reply(8, 0, 0), reply(0, 8, 0), sense(6, 0x29, 0)]);
    assert_eq!(drive.state().unwrap(), Active);
    handle.script(vec![sense(6, 0x29, 0); 100]);
    assert!(drive.state().unwrap_err().to_string().contains("keeps reporting resets"));
    assert_eq!(handle.disk().script.len(), 84);
}

#[test]
fn solid_state_drives_get_no_power_command_unless_overridden() {
    for make in [Disk::sata, Disk::sas] {
        let (mut drive, handle) = Disk { solid_state: true, ..make() }.open();
        assert!(!drive.probe().rotating && drive.probe().modes.is_empty());
        assert!(matches!(drive.enter(Standby).unwrap_err().kind, DriveErrorKind::SolidState));
        assert_eq!(handle.sent_by(|| drive.wake()), handle.sent_by(|| drive.state()));
        let (mut drive, _) = Disk { solid_state: true, ..make() }.open_with(|o| o.rotating = Some(true));
        assert_eq!(drive.enter(Standby).unwrap(), Standby);
    }
}

#[test]
fn a_method_that_the_drive_lacks_is_refused() {
    let options = DriveOptions { method: Method::Ata, ..DriveOptions::default() };
    let error = Disk::sas().try_open(&options).0.unwrap_err();
    assert!(matches!(&error.kind, DriveErrorKind::Unsupported { reason } if reason.ends_with("try auto")));
}

#[test]
fn a_path_that_is_no_disk_is_refused() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let open = |path| Drive::open(path, &DriveOptions::default()).unwrap_err().to_string();
    assert!(open(file.path()).contains("not a block device"));
    let missing = file.path().with_extension("gone");
    assert!(open(&missing).contains("/dev/disk/by-id"));
}

#[test]
fn names_survive_a_round_trip() {
    for state in [Active, IdleA, IdleB, IdleC, Standby, Stopped, Unknown] {
        assert_eq!(PowerState::from_name(state.name()), Some(state));
    }
    assert_eq!(PowerState::from_name("Idle-B"), Some(IdleB));
    assert_eq!(PowerState::from_name("sleep"), None);
    assert_eq!(Method::from_name("ATA12"), Some(Method::Ata12));
}

/// Answers with noise, after an INQUIRY that gives the device type `kind`.
struct Babbler {
    random: fastrand::Rng,
    kind: u8,
    clock: Instant,
}

impl Transport for Babbler {
    fn execute(&mut self, cdb: &[u8], data: &mut [u8], _: Duration) -> io::Result<Reply> {
        assert!(self.kind == 0 || cdb[0] == 0x12, "only INQUIRY may reach what is not a disk");
        self.random.fill(data);
        match cdb {
            [0x12, 0, ..] => {
                data[0] = self.kind;
                return Ok(Reply::good(data.len()));
            }
            [0x12, 1, page, ..] => data[1] = *page,
            _ => {}
        }
        Ok(match self.random.u8(..8) {
            0 => sense(self.random.u8(..16), [4, 0x5e, 0][self.random.usize(..3)], self.random.u8(..32)),
            1 => Reply::good(self.random.usize(..2000)),
            _ => Reply::good(data.len()),
        })
    }

    fn now(&self) -> Instant {
        self.clock
    }

    fn pause(&mut self, duration: Duration) {
        self.clock += duration;
    }
}

fn babbler(seed: u64, kind: u8) -> Box<Babbler> {
    Box::new(Babbler { random: fastrand::Rng::with_seed(seed), kind, clock: Instant::now() })
}

#[test]
fn an_optical_drive_is_refused_before_anything_could_blank_it() {
    let error = Drive::with_transport(babbler(0, 5), "sr0", &DriveOptions::default()).unwrap_err();
    assert!(error.to_string().contains("not a disk"));
}

#[test]
fn a_device_that_answers_with_noise_causes_no_panic_and_no_hang() {
    let mut woken = 0;
    for seed in 0..2000 {
        let options = DriveOptions {
            method: [Method::Auto, Method::Ata, Method::Ata12, Method::Scsi][seed as usize % 4],
            ..DriveOptions::default()
        };
        let Ok(mut drive) = Drive::with_transport(babbler(seed, 0), "d0", &options) else { continue };
        assert!(drive.probe().model.chars().all(|c| c == ' ' || c.is_ascii_graphic()));
        woken += usize::from(drive.enter(Standby).is_ok() & drive.wake().is_ok());
    }
    assert!(woken > 500, "{woken}");
}
