//! A serial port: raw, eight bits, no parity, one stop bit, XON/XOFF.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;

/// The factory setting of the 34970A.
pub(super) const DEFAULT_SPEED: libc::speed_t = libc::B57600;

pub(super) fn speed(baud: &str) -> Option<libc::speed_t> {
    Some(match baud.trim() {
        "1200" => libc::B1200,
        "2400" => libc::B2400,
        "4800" => libc::B4800,
        "9600" => libc::B9600,
        "19200" => libc::B19200,
        "38400" => libc::B38400,
        "57600" => libc::B57600,
        "115200" => libc::B115200,
        "230400" => libc::B230400,
        _ => return None,
    })
}

/// Opens the port non-blocking, with nothing left in its buffers.
pub(super) fn open(path: &Path, speed: libc::speed_t) -> io::Result<File> {
    let cannot_open = |error: io::Error| {
        let denied = error.kind() == io::ErrorKind::PermissionDenied;
        let remedy = if denied { "; join the group that owns it, usually `dialout`" } else { "" };
        io::Error::other(format!("cannot open it: {error}{remedy}"))
    };
    let not_a_port = || io::Error::other("this is not a serial port; check `address`");
    // A mistyped path may be a disk, which must not even be opened for writing.
    if !path.metadata().map_err(cannot_open)?.file_type().is_char_device() {
        return Err(not_a_port());
    }
    let flags = libc::O_NOCTTY | libc::O_NONBLOCK;
    let port = File::options().read(true).write(true).custom_flags(flags).open(path).map_err(cannot_open)?;
    let descriptor = port.as_raw_fd();
    // SAFETY: `termios` is plain integers, so zeros are valid. The calls get a live one and an open descriptor.
    unsafe {
        let mut settings: libc::termios = std::mem::zeroed();
        if libc::tcgetattr(descriptor, &raw mut settings) != 0 {
            return Err(not_a_port());
        }
        libc::cfmakeraw(&raw mut settings);
        settings.c_cflag = settings.c_cflag & !(libc::CSTOPB | libc::CRTSCTS) | libc::CLOCAL | libc::CREAD;
        settings.c_iflag |= libc::IXON | libc::IXOFF;
        if libc::cfsetspeed(&raw mut settings, speed) != 0
            || libc::tcsetattr(descriptor, libc::TCSANOW, &raw const settings) != 0
            || libc::tcflush(descriptor, libc::TCIOFLUSH) != 0
        {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(port)
}
