//! Keeping a server alive, and moving, while its own machine is short of memory.

use std::{fs, io};

use spindown::Buffer;
use spindown::config::ArrayConfig;

use crate::ublk;

/// From Linux 5.6 on.
const PR_SET_IO_FLUSHER: libc::c_int = 57;
/// For the buffers that a busy engine has beside its caches: log records, parity and blocks on their way home.
const WORKING_BYTES: u64 = 48 << 20;

/// Tells Linux that dirty pages are cleaned through this process. Its allocations then never wait for writes to the
/// volume, which would be a deadlock, and the OOM killer passes it over.
///
/// Call it before the volume is opened: it covers the caller's thread, and those that are started from it later.
///
/// # Errors
/// Without `CAP_SYS_RESOURCE`.
pub fn shield_from_memory_pressure() -> io::Result<()> {
    // SAFETY: the call takes no pointer.
    checked(unsafe { libc::prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0) })?;
    fs::write("/proc/self/oom_score_adj", "-1000")
}

/// Takes the memory that a block device for `array` will need, and locks that and the program in RAM.
///
/// Linux lets dirty pages take a share of the memory that is free. A server that grew later could find none left,
/// and only it can clean those pages. Call this once, before the volume is opened: all that the
/// process has mapped is read in and locked.
///
/// # Errors
/// Without `CAP_IPC_LOCK`, or if the machine has too little to spare, now or for a server that is restarted
/// among dirty pages. What could be done stays done.
pub fn hold_memory(array: &ArrayConfig) -> io::Result<()> {
    let setting = |name| fs::read_to_string(format!("/proc/sys/vm/{name}")).ok()?.trim().parse().ok();
    let [ratio, bytes] = ["dirty_ratio", "dirty_bytes"].map(|name| setting(name).unwrap_or(0));
    let spare = Spare::new(&fs::read_to_string("/proc/meminfo")?, ratio, bytes);
    let checksums = array.checksum_cache_bytes.saturating_mul(1 + u64::from(array.flash.is_some()));
    let buffers = ublk::buffer_bytes(array.adopted_paths().len())
        + WORKING_BYTES
        + spindown::admin::stream_memory_bytes();
    let wanted = buffers.saturating_add(array.cache_bytes).saturating_add(checksums);
    // Caches that do not fit may never fill, and are not given the whole machine.
    let taken = if wanted <= spare.now { wanted } else { buffers.min(spare.now) };
    Buffer::reserve(usize::try_from(taken).map_err(io::Error::other)?);
    // Not what is mapped later: an NVRAM file may be larger than RAM.
    // SAFETY: the call takes no pointer.
    let locked = checked(unsafe { libc::mlockall(libc::MCL_CURRENT) });
    if spare.at_worst < wanted {
        return Err(io::Error::other(format!(
            "dirty pages may leave only {} MiB for the server's caches and {} MiB of buffers; lower `array.cache` or the sysctl vm.{}",
            spare.at_worst >> 20,
            buffers >> 20,
            if bytes > 0 { "dirty_bytes" } else { "dirty_ratio" }
        )));
    }
    locked
        .map_err(|error| io::Error::new(error.kind(), format!("the server cannot lock its memory: {error}")))
}

/// Three quarters of the bytes that can be had without cleaning a page, which may be waiting for this very server.
struct Spare {
    now: u64,
    /// With as many dirty pages as Linux allows.
    at_worst: u64,
}

impl Spare {
    /// One of the two limits on dirty pages is 0.
    fn new(meminfo: &str, dirty_ratio: u64, dirty_bytes: u64) -> Self {
        let bytes = |key: &str| {
            let value = meminfo.lines().find_map(|line| line.strip_prefix(key)?.strip_suffix("kB"));
            value.and_then(|value| value.trim().parse::<u64>().ok()).unwrap_or(0) << 10
        };
        let (available, dirty) = (bytes("MemAvailable:"), bytes("Dirty:") + bytes("Writeback:"));
        let beside = |dirty| available.saturating_sub(dirty) / 4 * 3;
        Self {
            now: beside(dirty),
            at_worst: beside(dirty.max(dirty_bytes).max(available * dirty_ratio / 100)),
        }
    }
}

fn checked(result: libc::c_int) -> io::Result<()> {
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

#[cfg(test)]
mod tests {
    #[test]
    fn pages_that_are_dirty_or_may_become_so_cannot_be_spared() {
        let spare_kib = |dirty, ratio, bytes| {
            let meminfo = format!(
                "MemAvailable:  1000 kB\nDirty:  {dirty} kB\nWritebackTmp:  7 kB\nWriteback:  100 kB\n"
            );
            let spare = super::Spare::new(&meminfo, ratio, bytes);
            (spare.now >> 10, spare.at_worst >> 10)
        };
        assert_eq!(spare_kib(100, 80, 0), (600, 150));
        assert_eq!(spare_kib(100, 0, 600 << 10), (600, 300));
        assert_eq!(spare_kib(500, 20, 0), (300, 300));
        assert_eq!(spare_kib(950, 20, 0), (0, 0));
    }
}
