//! Commands to Linux's ublk driver, with the structures of `linux/ublk_cmd.h`.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use io_uring::{IoUring, cqueue, opcode, squeue, types};
use parking_lot::Mutex;

pub const CONTROL_PATH: &str = "/dev/ublk-control";

pub const USER_RECOVERY: u64 = 1 << 3;
/// Requests that a dead server had taken are given to the next.
pub const REISSUE: u64 = 1 << 4;
/// From Linux 6.16 on.
pub const RESIZABLE: u64 = 1 << 10;

pub const DEAD: u16 = 0;
pub const QUIESCED: u16 = 2;

/// By their numbers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Command {
    GetInfo = 0x02,
    Add = 0x04,
    Delete = 0x05,
    Start = 0x06,
    Stop = 0x07,
    SetParams = 0x08,
    GetParams = 0x09,
    StartRecovery = 0x10,
    EndRecovery = 0x11,
    GetFeatures = 0x13,
    Resize = 0x15,
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Info {
    pub queues: u16,
    pub depth: u16,
    pub state: u16,
    pub padding: u16,
    pub most_bytes: u32,
    pub id: u32,
    pub server: i32,
    pub more_padding: u32,
    pub flags: u64,
    /// The driver keeps it for the server's own use.
    pub own: u64,
    pub reserved: [u64; 3],
}

/// The basic parameters, and those for discards.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Params {
    pub len: u32,
    pub kinds: u32,
    pub attributes: u32,
    /// Of the logical block, the physical block, the best and the least size of a request.
    pub shifts: [u8; 4],
    pub most_sectors: u32,
    pub chunk_sectors: u32,
    pub sectors: u64,
    pub boundary_mask: u64,
    pub discard_alignment: u32,
    pub discard_granularity: u32,
    pub most_discard_sectors: u32,
    pub most_zeroed_sectors: u32,
    pub most_discard_segments: u16,
    pub reserved: [u16; 3],
}

/// # Safety
/// The type is numbers alone, with no padding, so the driver may read and write all of it.
pub unsafe trait Plain {}
// SAFETY: see its fields.
unsafe impl Plain for Info {}
// SAFETY: see its fields.
unsafe impl Plain for Params {}
// SAFETY: it is a number.
unsafe impl Plain for u64 {}

pub struct Control {
    file: File,
    ring: Mutex<IoUring<squeue::Entry128, cqueue::Entry>>,
    /// From Linux 6.4 on, commands are numbered as ioctls are. Some later kernels take no others.
    is_encoded: bool,
}

impl Control {
    pub fn open() -> io::Result<Self> {
        let file = File::options().read(true).write(true).open(CONTROL_PATH)?;
        let mut control = Self { file, ring: Mutex::new(IoUring::builder().build(2)?), is_encoded: true };
        control.is_encoded = control.exchange(Command::GetFeatures, u32::MAX, &mut 0u64).is_ok();
        Ok(control)
    }

    /// The opcode for the command `number`, whose header has `bytes`.
    pub fn opcode(&self, number: u32, bytes: u32, only_reads: bool) -> u32 {
        let direction = if only_reads { 2 } else { 3 };
        if self.is_encoded { direction << 30 | bytes << 16 | u32::from(b'u') << 8 | number } else { number }
    }

    /// A command that takes a number.
    pub fn order(&self, command: Command, id: u32, number: u64) -> io::Result<()> {
        self.send(command, id, number, (0, 0))
    }

    /// A command that reads or fills `data`.
    pub fn exchange<T: Plain>(&self, command: Command, id: u32, data: &mut T) -> io::Result<()> {
        self.send(
            command,
            id,
            0,
            (std::ptr::from_mut(data).expose_provenance() as u64, size_of::<T>() as u16),
        )
    }

    fn send(&self, command: Command, id: u32, number: u64, (address, len): (u64, u16)) -> io::Result<()> {
        let no_queue = u16::MAX;
        let fields = [
            &id.to_ne_bytes()[..],
            &no_queue.to_ne_bytes(),
            &len.to_ne_bytes(),
            &address.to_ne_bytes(),
            &number.to_ne_bytes(),
        ]
        .concat();
        let mut header = [0; 80];
        header[..fields.len()].copy_from_slice(&fields);
        let only_reads = matches!(command, Command::GetInfo | Command::GetParams | Command::GetFeatures);
        let entry = opcode::UringCmd80::new(
            types::Fd(self.file.as_raw_fd()),
            self.opcode(command as u32, 32, only_reads),
        )
        .cmd(header)
        .build();
        let mut ring = self.ring.lock();
        // SAFETY: the only address is that of the caller's plain data, which is borrowed until the answer has come.
        unsafe { ring.submission().push(&entry) }.map_err(io::Error::other)?;
        loop {
            match ring.submit_and_wait(1) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
            if let Some(answer) = ring.completion().next() {
                return if answer.result() < 0 {
                    Err(io::Error::from_raw_os_error(-answer.result()))
                } else {
                    Ok(())
                };
            }
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_structures_have_the_sizes_that_linux_gives_them() {
        assert_eq!((size_of::<super::Info>(), size_of::<super::Params>()), (64, 64));
    }
}
