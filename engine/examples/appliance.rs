//! The least that an appliance does: open its array, creating it the first time, and keep a boot count.
//!
//! `cargo run --example appliance [DIRECTORY]`

use std::path::PathBuf;

use spindown::config::{self, ArrayConfig, Devices, GroupConfig, Members};
use spindown::policies::Layout;
use spindown::{CreateOptions, ErrorKind, Volume};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let scratch = tempfile::tempdir()?;
    let directory = std::env::args_os().nth(1).map_or_else(|| scratch.path().to_owned(), PathBuf::from);
    let paths = (0..4).map(|disk| directory.join(format!("d{disk}.img"))).collect();
    let disks = Devices::new(Members::Paths(paths), Some(256 << 20), config::model("nearline")?);
    let array = ArrayConfig::new(vec![GroupConfig::new(Layout::Raid5, disks)]);

    let volume = match Volume::open(&array) {
        Err(error) if error.kind() == ErrorKind::NotCreated => {
            Volume::create_with(&array, CreateOptions::new())?;
            Volume::open(&array)?
        }
        opened => opened?,
    };
    let mut count = [0; 8];
    volume.read_at(&mut count, 0)?;
    let boots = u64::from_le_bytes(count) + 1;
    volume.write_durably_at(&boots.to_le_bytes(), 0)?;

    let status = volume.status();
    println!(
        "boot {boots}: {} bytes, {}, policy {}",
        status.capacity_bytes,
        status.health.name(),
        status.policy
    );
    Ok(volume.close()?)
}
