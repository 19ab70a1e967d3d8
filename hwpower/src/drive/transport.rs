//! The seam between the command sets and the kernel.

use std::io;
use std::time::{Duration, Instant};

/// Carries SCSI commands to one device. [`Drive::open`](super::Drive::open) uses the `SG_IO` ioctl; a test can
/// put a scripted drive here, with a clock of its own.
pub trait Transport: Send {
    /// Sends the command block `cdb` and waits for its end. The device may fill `data`, which is empty for
    /// commands that return none.
    ///
    /// # Errors
    /// Only if the command could not be issued. A command that the device failed is a [`Reply`].
    fn execute(&mut self, cdb: &[u8], data: &mut [u8], timeout: Duration) -> io::Result<Reply>;

    /// As [`execute`](Self::execute), for a command that gives the device `data`. None writes to its sectors.
    ///
    /// # Errors
    /// As [`execute`](Self::execute), or if this transport cannot send data.
    fn send(&mut self, cdb: &[u8], data: &[u8], timeout: Duration) -> io::Result<Reply> {
        let _ = (cdb, data, timeout);
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Has the host wait at least `timeout` for a transfer before it resets the device.
    ///
    /// # Errors
    /// If the host waits less, and that cannot be changed.
    fn extend_timeout(&mut self, timeout: Duration) -> io::Result<()> {
        let _ = timeout;
        Ok(())
    }

    /// Whether the host takes the device for one without a write cache, and so passes on no flush.
    fn drops_flushes(&self) -> bool {
        false
    }

    /// Flushes the device's cache without a raw command, for a process that may not send one.
    ///
    /// # Errors
    /// If the flush failed, or there is no such way.
    fn sync(&mut self) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Whether the device is behind a USB bridge. Those hide that their disk is an ATA one.
    fn is_usb(&self) -> bool {
        false
    }

    /// Whether the kernel has suspended the device. It would spin the disk up to pass on any command.
    fn is_suspended(&self) -> bool {
        false
    }

    /// Sentences for [`Probe::warnings`](super::Probe::warnings) about how the host manages the device's power.
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }

    /// The clock that time-outs are counted on.
    fn now(&self) -> Instant {
        Instant::now()
    }

    /// Waits before a retry.
    fn pause(&mut self, duration: Duration) {
        std::thread::sleep(duration);
    }
}

/// How a command ended. The default is success with no data.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Reply {
    /// The SCSI status: 0 is GOOD and 2 is CHECK CONDITION.
    pub status: u8,
    /// The adapter's verdict, one of Linux's `DID_` codes; 0 is success.
    pub host_status: u16,
    /// The driver's verdict, one of Linux's `DRIVER_` codes; 0 and 8 (sense follows) are success.
    pub driver_status: u16,
    /// The sense bytes that were written.
    pub sense: Vec<u8>,
    /// How many bytes of data arrived.
    pub transferred: usize,
}

#[cfg(test)]
impl Reply {
    /// GOOD, with `transferred` bytes of data.
    pub fn good(transferred: usize) -> Self {
        Self { transferred, ..Self::default() }
    }

    /// CHECK CONDITION, with these sense bytes.
    pub fn check_condition(sense: &[u8]) -> Self {
        Self { status: 2, sense: sense.to_vec(), ..Self::default() }
    }
}
