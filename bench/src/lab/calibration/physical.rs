//! A real drive: power commands through SG_IO, and reads that bypass the page cache.

use std::fs::{self, File};
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use spindown::Buffer;
use spindown_hwpower::{Drive, DriveOptions, PowerState, Probe};

use super::{LARGE_READ, Subject};
use crate::common::error::{Error, Result};

pub struct Physical {
    drive: Drive,
    file: File,
    bytes: u64,
}

impl Physical {
    pub fn open(path: &Path, options: &DriveOptions) -> Result<Self> {
        let wrong = |cause: &str| Error::in_file(path.display(), cause);
        if path.is_file() {
            return Err(wrong("it is a plain file; name a disk, or rehearse with --emulate MODEL"));
        }
        let drive = Drive::open(path, options)?;
        if !drive.probe().rotating {
            return Err(wrong(
                "it is a solid-state drive, with no modes to measure; if it rotates, give --rotating",
            ));
        }
        let opened = File::options().read(true).custom_flags(libc::O_DIRECT).open(path);
        let (bytes, file) = opened
            .and_then(|mut file| Ok((file.seek(SeekFrom::End(0))?, file)))
            .map_err(|error| Error::failed(format_args!("{}: cannot read it: {error}", path.display())))?;
        if bytes < LARGE_READ as u64 {
            return Err(wrong("it is too small to measure"));
        }
        Ok(Self { drive, file, bytes })
    }

    /// Stopping stands in for standby only on a drive that has none.
    fn states(&self) -> Vec<PowerState> {
        let mut states = Vec::from_iter(self.drive.probe().modes.iter().map(|mode| mode.state));
        states.dedup_by(|a, b| a.is_spun_down() && b.is_spun_down());
        states
    }
}

impl Subject for Physical {
    fn name(&self) -> String {
        let words = self.drive.probe().model.split(|letter: char| !letter.is_ascii_alphanumeric());
        let name = Vec::from_iter(words.filter(|word| !word.is_empty())).join("-").to_lowercase();
        if name.is_empty() { "drive".to_owned() } else { name }
    }

    fn probe(&self) -> Option<&Probe> {
        Some(self.drive.probe())
    }

    /// From the kernel's copy of the Block Device Characteristics page.
    fn rpm(&self) -> Option<f64> {
        let device = self.file.metadata().ok()?.rdev();
        let page = format!("/sys/dev/block/{}:{}/device/vpd_pgb1", libc::major(device), libc::minor(device));
        let rate = u16::from_be_bytes(fs::read(page).ok()?.get(4..6)?.try_into().ok()?);
        (0x401..0xffff).contains(&rate).then_some(rate.into())
    }

    fn bytes(&self) -> u64 {
        self.bytes
    }

    fn modes(&self) -> Vec<String> {
        let name =
            |state: PowerState| if state.is_spun_down() { PowerState::Standby } else { state }.to_string();
        self.states().into_iter().map(name).collect()
    }

    fn read(&mut self, length: usize, offsets: &mut dyn Iterator<Item = u64>) -> Result<u32> {
        let (mut buffer, mut count) = (Buffer::new(length), 0);
        for offset in offsets {
            self.file.read_exact_at(&mut buffer, offset).map_err(|error| {
                Error::failed(format_args!("{}: cannot read at byte {offset}: {error}", self.drive.name()))
            })?;
            count += 1;
        }
        Ok(count)
    }

    fn enter(&mut self, mode: usize) -> Result<()> {
        Ok(self.drive.enter(self.states()[mode]).map(drop)?)
    }

    fn confirm(&mut self, mode: Option<usize>) -> Result<()> {
        let (wanted, found) =
            (mode.map_or(PowerState::Active, |mode| self.states()[mode]), self.drive.state()?);
        // Drives slip between active and idle_a within a second, and many call both active.
        let is_ready = |state| matches!(state, PowerState::Active | PowerState::IdleA);
        let alike = (wanted.is_spun_down() && found.is_spun_down()) || (is_ready(wanted) && is_ready(found));
        if alike || found == wanted || found == PowerState::Unknown {
            return Ok(());
        }
        Err(Error::failed(format_args!(
            "{}: it was left in {wanted} and found in {found}; stop whatever else uses it, and keep --dwell \
             below its own power timers",
            self.drive.name()
        )))
    }

    fn state(&mut self) -> Result<PowerState> {
        Ok(self.drive.state()?)
    }

    fn wake(&mut self) -> Result<()> {
        Ok(self.drive.wake()?)
    }
}
