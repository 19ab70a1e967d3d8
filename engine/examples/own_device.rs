//! A transport written outside the Spindown crates: here, only memory with a light that shows its power.
//!
//! `cargo run --example own_device`

use std::io::{self, IoSlice};
use std::sync::{Arc, Mutex};

use spindown::config::ArrayConfig;
use spindown::policies::Mode;
use spindown::{CreateOptions, Device, OpenOptions, Volume};

const BYTES: usize = 32 << 20;

struct Bay {
    name: String,
    bytes: Mutex<Vec<u8>>,
}

impl Device for Bay {
    fn size(&self) -> io::Result<u64> {
        Ok(BYTES as u64)
    }

    fn read_bytes(&self, offset: u64, bytes: &mut [u8]) -> io::Result<usize> {
        bytes.copy_from_slice(&self.bytes.lock().unwrap()[offset as usize..][..bytes.len()]);
        Ok(bytes.len())
    }

    /// The engine asks again for the parts that are left.
    fn write_parts(&self, offset: u64, parts: &[IoSlice<'_>], _fua: bool) -> io::Result<usize> {
        self.bytes.lock().unwrap()[offset as usize..][..parts[0].len()].copy_from_slice(&parts[0]);
        Ok(parts[0].len())
    }

    fn flush_cache(&self) -> io::Result<()> {
        Ok(())
    }

    fn sleep(&self, mode: &Mode) -> io::Result<()> {
        println!("{} goes to {}", self.name, mode.name);
        Ok(())
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    // Disks that are only counted are called d0, d1 and so on.
    let array: ArrayConfig =
        "[array]\npolicy = 'timer'\n[[group]]\nlayout = 'raid5'\ndisks = 3\ndisk_size = '32MiB'".parse()?;
    let (mut create, mut open) = (CreateOptions::new(), OpenOptions::new());
    for name in ["d0", "d1", "d2"] {
        let bay = Arc::new(Bay { name: name.to_owned(), bytes: Mutex::new(vec![0; BYTES]) });
        create = create.device(name, bay.clone());
        open = open.device(name, bay);
    }
    Volume::create_with(&array, create)?;

    let volume = Volume::open_with(&array, open)?;
    volume.write_durably_at(b"sleep well", 0)?;
    volume.drain()?;
    volume.sleep()?;
    let mut bytes = [0; 10];
    volume.read_at(&mut bytes, 0)?;
    println!("{}", String::from_utf8_lossy(&bytes));
    Ok(volume.close()?)
}
