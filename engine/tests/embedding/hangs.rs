//! Devices that stop answering.

use std::sync::mpsc::Receiver;
use std::time::Duration;

use spindown::{ErrorKind, Event, EventKind, Health, JobKind};

use super::*;

fn impatient(keys: &str) -> (ArrayConfig, Vec<Arc<Frail>>, Volume) {
    let config = array("always-on", &format!("[io]\ndeadline = '2s'\n{keys}"));
    let devices = create(&config, 0);
    let volume = Volume::open_with(&config, options(&devices)).unwrap();
    volume.write_at(&vec![7; 1 << 20], 0).and_then(|()| volume.drain()).unwrap();
    (config, devices, volume)
}

fn holds(volume: &Volume, byte: u8) -> bool {
    let mut bytes = vec![0; 1 << 20];
    volume.read_at(&mut bytes, 0).unwrap();
    bytes.iter().all(|&found| found == byte)
}

fn await_stall(events: &Receiver<Event>, volume: &Volume) {
    while !matches!(events.recv_timeout(Duration::from_secs(60)).unwrap().kind, EventKind::Stalled(_)) {}
    assert_eq!(volume.status().health, Health::Stalled);
}

#[test]
fn a_hung_member_fails_at_the_deadline_and_its_late_writes_harm_nothing() {
    let (_, devices, volume) = impatient("");
    let hang = devices[1].hang.write();
    for byte in [8, 9] {
        volume.write_at(&vec![byte; 1 << 20], 0).and_then(|()| volume.drain()).unwrap();
    }
    assert_eq!(volume.status().disks[1].problem.as_deref(), Some("it did not answer within 2s"));
    assert_eq!(volume.readmit("d1").unwrap_err().kind(), ErrorKind::Busy);

    drop(hang);
    while volume.readmit("d1").is_err_and(|error| error.kind() == ErrorKind::Busy) {
        std::thread::sleep(Duration::from_millis(5));
    }
    assert!(volume.status().jobs.iter().all(|job| job.kind == JobKind::CatchUp));
    volume.wait_for_rebuild().unwrap();
    assert_eq!(volume.status().health, Health::Ok);
    devices[0].state().is_dead = true;
    assert!(holds(&volume, 9));
}

#[test]
fn neither_closing_nor_opening_waits_for_ever() {
    let (config, devices, volume) = impatient("");
    let _hang = devices[2].hang.write();
    volume.close().unwrap();
    let volume = Volume::open_with(&config, options(&devices)).unwrap();
    assert!(volume.status().disks[2].problem.as_ref().unwrap().contains("did not answer"));
    assert!(holds(&volume, 7));

    let _second = devices[0].hang.write();
    assert_eq!(volume.close().unwrap_err().kind(), ErrorKind::TooManyFailures);
}

#[test]
fn members_that_all_stand_still_together_are_waited_for() {
    let (_, devices, volume) = impatient("");
    let (events, hangs) = (volume.events(), Vec::from_iter(devices.iter().map(|device| device.hang.write())));
    let write = volume.submit(Request::Write { offset: 0, buffer: vec![8; 1 << 20][..].into(), fua: true });
    await_stall(&events, &volume);
    drop(hangs);
    write.wait().result.unwrap();
    assert!(holds(&volume, 8) && volume.status().health == Health::Ok);
}

#[test]
fn a_member_that_cannot_be_spared_is_waited_for() {
    let (_, devices, volume) = impatient("");
    devices[0].state().is_dead = true;
    volume.write_at(&vec![8; 1 << 20], 0).and_then(|()| volume.drain()).unwrap();
    let (events, hang) = (volume.events(), devices[1].hang.write());
    std::thread::scope(|scope| {
        let write = scope.spawn(|| volume.write_at(&vec![9; 1 << 20], 0).and_then(|()| volume.drain()));
        await_stall(&events, &volume);
        drop(hang);
        write.join().unwrap().unwrap();
    });
    assert!(holds(&volume, 9) && volume.status().health == Health::Degraded);
}
