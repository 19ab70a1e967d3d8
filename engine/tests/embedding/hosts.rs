//! What the engine and the program around it can count on from each other.

use std::io;
use std::sync::mpsc;
use std::time::Duration;

use parking_lot::RwLock;
use spindown::policies::{Access, ArrayInfo, Context, Event, Order, Policy, Step};
use spindown::{EventKind, Health, Simulator, Storage};

use super::*;

/// Keeps writes in the log and disks asleep, until it meets its bug.
struct Buggy {
    array: ArrayInfo,
    bug: &'static str,
    has_slept: bool,
}

impl Buggy {
    fn pass(&self, place: &str) {
        assert!(!self.has_slept || self.bug != place, "a bug in {place}");
    }
}

impl Policy for Buggy {
    fn name(&self) -> &str {
        self.pass("name");
        "buggy"
    }

    fn observe(&mut self, cx: &mut Context<'_>, event: &Event) {
        for disk in self.array.data_disks() {
            let standby = self.array.model(disk).deepest().unwrap();
            cx.order(Order::Rest(disk, vec![Step::new(Duration::from_secs(3600), standby)]));
        }
        self.has_slept |= matches!(event, Event::Slept(..));
        if matches!(event, Event::Read(_)) {
            self.pass("observe");
        }
    }

    fn access(&mut self, _: &mut Context<'_>, _: Access) {
        self.pass("access");
    }
}

impl Drop for Buggy {
    fn drop(&mut self) {
        self.pass(self.bug);
    }
}

#[test]
fn a_policy_that_panics_gives_way_to_always_on() {
    for bug in ["observe", "access", "name"] {
        let config = array("auto", "");
        let buggy =
            move |array: &ArrayInfo| Box::new(Buggy { array: array.clone(), bug, has_slept: false }) as _;
        let volume = Volume::open_with(&config, options(&create(&config, 0)).policy(buggy)).unwrap();
        let events = volume.events();
        volume.write_durably_at(&[7; BLOCK], 0).unwrap();
        volume.sleep().unwrap();
        assert_eq!(volume.submit(read(0)).wait().buffer.unwrap()[..], [7; BLOCK]);
        assert_eq!(volume.status().policy, "always-on");
        let failure = EventKind::PolicyFailed(format!("it panicked: a bug in {bug}"));
        assert!(events.iter().any(|event| event.kind == failure));

        // With no more requests, the disks come up and stay up, and the log empties.
        assert_eq!(events.iter().filter(|event| event.kind == EventKind::Woke).take(4).count(), 4);
        volume.sleep().unwrap();
        let status = volume.status();
        assert!(status.disks.iter().all(|disk| ["idle", "active"].contains(&disk.power.as_str())));
        assert_eq!(
            (status.log.live_bytes, status.counters.policy_failures, status.health),
            (0, 1, Health::Ok)
        );
        volume.close().unwrap();
    }
}

/// The system's log. Writing waits while it is held.
static PIPE: RwLock<()> = RwLock::new(());

struct Line(mpsc::Sender<String>);

impl io::Write for Line {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        drop(PIPE.read());
        self.0.send(String::from_utf8_lossy(bytes).into_owned()).ok();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_log_that_blocks_stops_no_io() {
    let (sender, lines) = mpsc::channel();
    tracing_subscriber::fmt().with_writer(move || Line(sender.clone())).init();
    let (devices, volume) = filled("always-on");
    let blocked = PIPE.write();
    devices[3].state().is_dead = true;
    volume.write_durably_at(&vec![8; 1 << 20], 0).unwrap();
    volume.drain().unwrap();
    assert_eq!(volume.status().health, Health::Degraded);
    volume.close().unwrap();
    drop(blocked);
    assert!(lines.iter().any(|line| line.contains("a member has failed") && line.contains("d3")));
}

fn exercise(array: &mut dyn Storage) -> (Vec<u8>, Vec<bool>, u64, usize) {
    array.write_at(b"good night", 4090).unwrap();
    array.discard(4094, 1).unwrap();
    array.flush().unwrap();
    let before = array.now();
    array.pause(Duration::from_millis(3));
    assert!(array.now() >= before + Duration::from_millis(3));
    array.drain().unwrap();
    array.sleep().unwrap();
    let asleep = array.status().disks.iter().filter(|disk| disk.power == "standby").count();
    // The first has to wait for a disk, and so completes last.
    let done = array.execute(vec![read(0), read(array.capacity()), Request::Flush]);
    let mut bytes = vec![0; 10];
    array.read_at(&mut bytes, 4090).unwrap();
    (
        bytes,
        done.iter().map(|done| done.result.is_ok()).collect(),
        array.scrub().unwrap().checked_blocks,
        asleep,
    )
}

#[test]
fn one_program_gets_the_same_from_a_volume_and_a_simulator() {
    let config = array("timer", "");
    let real = exercise(&mut Volume::open_with(&config, options(&create(&config, 0))).unwrap());
    assert_eq!(real, (b"good\0night".to_vec(), vec![true, false, true], 4, 4));
    assert_eq!(exercise(&mut Simulator::new(&config, OpenOptions::new()).unwrap()), real);
}

#[test]
fn a_status_is_serialised_in_plain_units() {
    let mut array = Simulator::new(&array("timer", ""), OpenOptions::new()).unwrap();
    array.pause(Duration::from_secs(900));
    array.wake().unwrap();
    let (status, json) = (array.status(), serde_json::to_value(array.status()).unwrap());
    assert_eq!((&json["health"], &json["disks"][0]["role"]), (&"ok".into(), &"data".into()));
    assert_eq!(json["disks"][0]["wakes"], serde_json::json!({ "operator": 1 }));
    assert_eq!(json["uptime_seconds"], status.uptime.as_secs_f64());
    assert_eq!(json["disks"][0]["modelled_joules"], status.disks[0].joules.0);
}
