//! The `SG_IO` ioctl.

use std::ffi::{c_int, c_uint, c_void};
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::ptr;
use std::time::Duration;

use super::{Reply, Transport, device, managers};

const SG_IO: libc::Ioctl = 0x2285;
const NO_TRANSFER: c_int = -1;
const TO_DEVICE: c_int = -2;
const FROM_DEVICE: c_int = -3;

/// Linux's `struct sg_io_hdr`.
#[repr(C)]
struct Header {
    interface_id: c_int,
    dxfer_direction: c_int,
    cmd_len: u8,
    mx_sb_len: u8,
    iovec_count: u16,
    dxfer_len: c_uint,
    dxferp: *mut c_void,
    cmdp: *const u8,
    sbp: *mut u8,
    timeout: c_uint,
    flags: c_uint,
    pack_id: c_int,
    usr_ptr: *mut c_void,
    status: u8,
    masked_status: u8,
    msg_status: u8,
    sb_len_wr: u8,
    host_status: u16,
    driver_status: u16,
    resid: c_int,
    duration: c_uint,
    info: c_uint,
}

/// A block device, open read-only: closing a writable handle makes udev probe the disk, which wakes it.
pub(super) struct SgIo {
    pub file: File,
    /// The disk's folder in sysfs, if that is mounted.
    pub sysfs: Option<PathBuf>,
}

impl SgIo {
    fn issue(&self, cdb: &[u8], direction: c_int, data: &mut [u8], timeout: Duration) -> io::Result<Reply> {
        let mut sense = [0u8; 64];
        let mut header = Header {
            interface_id: c_int::from(b'S'),
            dxfer_direction: if data.is_empty() { NO_TRANSFER } else { direction },
            cmd_len: u8::try_from(cdb.len()).map_err(io::Error::other)?,
            mx_sb_len: sense.len() as u8,
            iovec_count: 0,
            dxfer_len: c_uint::try_from(data.len()).map_err(io::Error::other)?,
            dxferp: data.as_mut_ptr().cast(),
            cmdp: cdb.as_ptr(),
            sbp: sense.as_mut_ptr(),
            timeout: c_uint::try_from(timeout.as_millis()).unwrap_or(c_uint::MAX),
            flags: 0,
            pack_id: 0,
            usr_ptr: ptr::null_mut(),
            status: 0,
            masked_status: 0,
            msg_status: 0,
            sb_len_wr: 0,
            host_status: 0,
            driver_status: 0,
            resid: 0,
            duration: 0,
            info: 0,
        };
        // SAFETY: the header has the kernel's layout, and each pointer in it is valid for the length beside it.
        // The call returns only when the command has ended, so the kernel keeps none of them.
        if unsafe { libc::ioctl(self.file.as_raw_fd(), SG_IO, &raw mut header) } < 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(Reply {
            status: header.status,
            host_status: header.host_status,
            driver_status: header.driver_status,
            sense: sense[..usize::from(header.sb_len_wr).min(sense.len())].to_vec(),
            transferred: data.len().saturating_sub(usize::try_from(header.resid).unwrap_or(0)),
        })
    }
}

impl Transport for SgIo {
    fn execute(&mut self, cdb: &[u8], data: &mut [u8], timeout: Duration) -> io::Result<Reply> {
        self.issue(cdb, FROM_DEVICE, data, timeout)
    }

    fn send(&mut self, cdb: &[u8], data: &[u8], timeout: Duration) -> io::Result<Reply> {
        self.issue(cdb, TO_DEVICE, &mut data.to_vec(), timeout)
    }

    fn extend_timeout(&mut self, timeout: Duration) -> io::Result<()> {
        let disk = self.sysfs.as_deref().ok_or(io::ErrorKind::NotFound)?;
        match device::attribute(disk, "device/timeout").parse::<u64>() {
            Ok(seconds) if seconds >= timeout.as_secs() => Ok(()),
            _ => std::fs::write(disk.join("device/timeout"), timeout.as_secs().to_string()),
        }
    }

    fn drops_flushes(&self) -> bool {
        self.sysfs.as_deref().is_some_and(device::is_write_through)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn is_usb(&self) -> bool {
        self.sysfs.iter().flatten().any(|part| part.as_encoded_bytes().starts_with(b"usb"))
    }

    fn is_suspended(&self) -> bool {
        self.sysfs.as_deref().is_some_and(device::is_suspended)
    }

    fn warnings(&self) -> Vec<String> {
        Vec::from_iter(self.sysfs.as_deref().and_then(managers::runtime_power_management))
    }
}
