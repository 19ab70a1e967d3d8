//! The engine's promises, on simulated devices.

mod crashes;
mod damage;
mod losses;
mod members;
mod overwrites;
mod plain;
mod restarts;
mod sizes;
mod upkeep;

use std::time::Duration;

use spindown::config::ArrayConfig;
use spindown::{Buffer, Completion, OpenOptions, Request, Shelf, Simulator};

const FLASH: &str = "[flash]\ndisks = 2\ndisk_size = '64MiB'";
const NVRAM: &str = "[nvram]\npath = 'nvram.img'\nsize = '4MiB'";

/// An array of four disks. `keys` go on from those of its group.
fn array(policy: &str, layout: &str, keys: &str) -> ArrayConfig {
    let text = format!(
        "[array]\npolicy = '{policy}'\n[[group]]\nlayout = '{layout}'\ndisks = 4\ndisk_size = '1GiB'\n{keys}"
    );
    text.parse::<ArrayConfig>().unwrap()
}

fn create(config: &ArrayConfig) -> Simulator {
    Simulator::new(config, OpenOptions::new()).unwrap()
}

fn open(config: &ArrayConfig, shelf: Shelf) -> Simulator {
    Simulator::open(config, shelf, OpenOptions::new()).unwrap()
}

fn run(simulator: &mut Simulator, request: Request) -> Completion {
    let mut done = Vec::new();
    simulator.submit(0, request);
    simulator.wait(None, &mut done);
    done.pop().unwrap()
}

fn write(simulator: &mut Simulator, offset: u64, len: usize, byte: u8) {
    run(simulator, Request::Write { offset, buffer: vec![byte; len][..].into(), fua: true }).result.unwrap();
}

fn holds(simulator: &mut Simulator, offset: u64, len: usize, byte: u8) -> bool {
    let done = run(simulator, Request::Read { offset, buffer: Buffer::new(len) });
    done.result.is_ok() && done.buffer.unwrap().iter().all(|&found| found == byte)
}

fn pause(simulator: &mut Simulator, seconds: u64) {
    simulator.wait(Some(simulator.now() + Duration::from_secs(seconds)), &mut Vec::new());
}
