//! The real driver's threads, under delays, errors, power cuts and the death of a member.
//!
//! The seed fixes what each device and client does next, but not how their threads interleave.

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use fastrand::Rng;
use spindown::{ErrorKind, Health, ReplaceOptions};

use super::*;

const SECTOR: usize = 512;
const CLIENTS: usize = 3;
/// Each client's own sectors. They cover several whole stripes, so that some writes are streams.
const SECTORS: usize = 2048;

/// The versions of one sector: the last that is durable, and the last that was submitted.
#[derive(Default)]
struct Versions {
    durable: AtomicU32,
    submitted: AtomicU32,
}

fn contents(sector: usize, version: u32) -> Vec<u8> {
    let word = if version == 0 { 0 } else { (sector as u64) << 32 | u64::from(version) };
    word.to_le_bytes().repeat(SECTOR / 8)
}

fn versions_on(volume: &Volume, sectors: std::ops::Range<usize>) -> Vec<u32> {
    let mut bytes = vec![0; sectors.len() * SECTOR];
    volume.read_at(&mut bytes, (sectors.start * SECTOR) as u64).unwrap();
    let version = |(sector, bytes): (usize, &[u8])| {
        let version = u32::from_le_bytes(bytes[..4].try_into().unwrap());
        assert!(bytes == contents(sector, version), "sector {sector} holds what was never written to it");
        version
    };
    sectors.zip(bytes.chunks(SECTOR)).map(version).collect()
}

/// Reads, writes and flushes its own sectors until it is told to stop.
fn client(volume: &Volume, ledger: &[Versions], number: usize, mut random: Rng, stop: &AtomicBool) {
    let own = number * SECTORS..(number + 1) * SECTORS;
    while !stop.load(SeqCst) {
        let start = random.usize(own.clone());
        let most = if random.u8(..6) == 0 { SECTORS } else { 24 };
        let sectors = start..own.end.min(start + random.usize(1..most));
        let made_durable = match random.u8(..10) {
            0 => {
                volume.flush().unwrap();
                own.clone()
            }
            1..4 => {
                let expected =
                    Vec::from_iter(ledger[sectors.clone()].iter().map(|each| each.submitted.load(SeqCst)));
                assert_eq!(versions_on(volume, sectors), expected);
                0..0
            }
            choice => {
                let next =
                    |sector: usize| contents(sector, ledger[sector].submitted.fetch_add(1, SeqCst) + 1);
                let (bytes, fua) = (sectors.clone().flat_map(next).collect::<Vec<_>>(), choice < 6);
                let write = Request::Write { offset: (start * SECTOR) as u64, buffer: bytes[..].into(), fua };
                volume.submit(write).wait().result.unwrap();
                if fua { sectors } else { 0..0 }
            }
        };
        for each in &ledger[made_durable] {
            each.durable.store(each.submitted.load(SeqCst), SeqCst);
        }
    }
}

fn check_power_cut(config: &ArrayConfig, devices: &[Arc<Frail>], ledger: &[Versions]) {
    let oldest = Vec::from_iter(ledger.iter().map(|each| each.durable.load(SeqCst)));
    let remains = Frail::after_power_cut(devices);
    let newest = Vec::from_iter(ledger.iter().map(|each| each.submitted.load(SeqCst)));
    let volume = Volume::open_with(config, options(&remains)).unwrap();
    for (sector, version) in versions_on(&volume, 0..ledger.len()).into_iter().enumerate() {
        assert!(
            (oldest[sector]..=newest[sector]).contains(&version),
            "sector {sector} is at version {version}"
        );
    }
}

/// Stops the clients, even if the test is failing.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn flaky_devices_and_power_cuts_break_no_promise() {
    for (seed, policy) in (0..).zip(["timer", "auto", "auto", "timer"]) {
        let loses_a_disk = seed % 2 == 1;
        let config = array(policy, "");
        let (devices, mut random) = (create(&config, seed), Rng::with_seed(seed));
        let volume = Volume::open_with(&config, options(&devices)).unwrap();
        let (ledger, stop) =
            (Vec::from_iter((0..CLIENTS * SECTORS).map(|_| Versions::default())), AtomicBool::new(false));
        for device in &devices {
            device.state().is_flaky = true;
        }
        std::thread::scope(|scope| {
            let _stop = Stop(&stop);
            let mut clients = Vec::new();
            for number in 0..CLIENTS {
                let (random, volume, ledger, stop) = (random.fork(), &volume, &ledger, &stop);
                clients.push(scope.spawn(move || client(volume, ledger, number, random, stop)));
            }
            for round in 1..=6 {
                while volume.status().counters.writes < 60 * round
                    && clients.iter().all(|client| !client.is_finished())
                {
                    std::thread::sleep(Duration::from_millis(1));
                }
                devices[1].state().is_dead = loses_a_disk && round >= 3;
                volume.sleep().unwrap();
                check_power_cut(&config, &devices, &ledger);
            }
        });
        if loses_a_disk {
            assert_eq!(volume.status().health, Health::Degraded);
            volume.replace_with("d1", Path::new("d4"), ReplaceOptions::new().device(Frail::new(99))).unwrap();
            volume.wait_for_rebuild().unwrap();
        } else {
            assert!(volume.status().counters.streamed_bytes > 0);
        }
        volume.sleep().unwrap();
        let scrub = volume.scrub().unwrap();
        assert_eq!((volume.status().health, scrub.lost_blocks, scrub.mismatched_stripes), (Health::Ok, 0, 0));
        let expected = Vec::from_iter(ledger.iter().map(|each| each.submitted.load(SeqCst)));
        assert_eq!(versions_on(&volume, 0..ledger.len()), expected);
        volume.close().unwrap();
        let state = devices[0].state();
        assert!(state.faults > 0 && (state.sleeps > 0 || policy != "timer"), "seed {seed} tried too little");
        drop(state);
        assert_eq!(Vec::from_iter(devices.iter().flat_map(|device| device.state().abuses.clone())), [""; 0]);
    }
}

#[test]
fn a_device_that_panics_is_dropped_and_the_array_goes_on() {
    let (devices, volume) = filled("always-on");
    devices[2].state().panics = true;
    let mut bytes = vec![0; 1 << 20];
    volume.read_at(&mut bytes, 0).unwrap();
    assert!(bytes.iter().all(|&byte| byte == 7));
    assert_eq!(volume.status().disks[2].problem.as_deref(), Some("it is gone: its driver panicked"));
}

#[test]
fn own_devices_are_guarded_as_files_are() {
    let (devices, volume) = filled("always-on");
    let replace = |device: &Arc<Frail>| {
        volume
            .replace_with("d0", Path::new("new"), ReplaceOptions::new().device(device.clone()))
            .unwrap_err()
            .kind()
    };
    assert_eq!(replace(&devices[1]), ErrorKind::Locked);
    let used = Frail::new(0);
    spindown::Device::write_parts(&*used, 0, &[std::io::IoSlice::new(&[1; BLOCK])], true).unwrap();
    assert_eq!(replace(&used), ErrorKind::HoldsData);
    assert_eq!(volume.status().health, Health::Ok);

    let config = array("always-on", "");
    let misnamed = Volume::open_with(&config, options(&devices).device("d7", used)).unwrap_err();
    assert_eq!(misnamed.kind(), ErrorKind::NotAMember);
}
