//! The crate as an appliance uses it, with the real driver on devices of the test's own.

mod entrance;
mod faults;
mod frail;
mod hangs;
mod hosts;

use std::sync::Arc;

use frail::Frail;
use spindown::config::ArrayConfig;
use spindown::{Buffer, CreateOptions, OpenOptions, Request, Volume};

const BLOCK: usize = 4096;
const NAMES: [&str; 4] = ["d0", "d1", "d2", "d3"];

/// A RAID-5 with no cache. `keys` are more of its array file.
fn array(policy: &str, keys: &str) -> ArrayConfig {
    let group = "[[group]]\nlayout = 'raid5'\ndisks = 4\ndisk_size = '16MiB'";
    format!("[array]\npolicy = '{policy}'\ncache = 0\n{group}\n{keys}").parse().unwrap()
}

fn create(config: &ArrayConfig, seed: u64) -> Vec<Arc<Frail>> {
    let devices = Vec::from_iter((0..4).map(|disk| Frail::new(4 * seed + disk)));
    let options = NAMES
        .iter()
        .zip(&devices)
        .fold(CreateOptions::new(), |options, (name, device)| options.device(*name, device.clone()));
    Volume::create_with(config, options).unwrap();
    devices
}

fn options(devices: &[Arc<Frail>]) -> OpenOptions {
    NAMES
        .iter()
        .zip(devices)
        .fold(OpenOptions::new(), |options, (name, device)| options.device(*name, device.clone()))
}

/// An open array whose first MiB is sevens, at home.
fn filled(policy: &str) -> (Vec<Arc<Frail>>, Volume) {
    let config = array(policy, "");
    let devices = create(&config, 0);
    let volume = Volume::open_with(&config, options(&devices)).unwrap();
    volume.write_at(&vec![7; 1 << 20], 0).unwrap();
    volume.drain().unwrap();
    (devices, volume)
}

fn read(block: u64) -> Request {
    Request::Read { offset: block * BLOCK as u64, buffer: Buffer::new(BLOCK) }
}
