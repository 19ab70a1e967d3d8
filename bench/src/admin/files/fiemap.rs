//! Where a file's bytes lie on its filesystem's device.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

use crate::admin::ranges::push_joined;

const FS_IOC_FIEMAP: u32 = 0xC020_660B;
/// Bytes that are only in the page cache get their places first.
const SYNC: u32 = 1;
const LAST: u32 = 1;
/// Its place is unknown, it lies among metadata, or it was never written. Reading it needs none of these bytes.
const UNPLACED: u32 = 0x2 | 0x200 | 0x800;
const AT_ONCE: usize = 128;

#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Extent {
    in_file: u64,
    on_device: u64,
    len: u64,
    reserved: [u64; 2],
    flags: u32,
    more_reserved: [u32; 3],
}

#[repr(C)]
struct Map {
    start: u64,
    len: u64,
    flags: u32,
    found: u32,
    room: u32,
    reserved: u32,
    extents: [Extent; AT_ONCE],
}

/// In the order of the file.
pub fn extents(file: &File) -> io::Result<Vec<Range<u64>>> {
    let (mut ranges, mut start) = (Vec::<Range<u64>>::new(), 0);
    loop {
        let mut map = Map {
            start,
            len: u64::MAX,
            flags: SYNC,
            found: 0,
            room: AT_ONCE as u32,
            reserved: 0,
            extents: [Extent::default(); _],
        };
        // SAFETY: the structure has room for as many extents as it says, and outlives the call.
        if unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_FIEMAP as _, &raw mut map) } != 0 {
            return Err(io::Error::last_os_error());
        }
        let found = &map.extents[..AT_ONCE.min(map.found as usize)];
        for extent in found.iter().filter(|extent| extent.flags & UNPLACED == 0) {
            push_joined(&mut ranges, extent.on_device..extent.on_device + extent.len);
        }
        match found.last() {
            Some(last) if last.flags & LAST == 0 => start = last.in_file + last.len,
            _ => return Ok(ranges),
        }
    }
}
