//! Keeping a server alive, and moving, while its own machine is short of memory.

use std::io;

/// From Linux 5.6 on.
const PR_SET_IO_FLUSHER: libc::c_int = 57;

/// Tells Linux that dirty pages are cleaned through this process. Its allocations then never wait for writes to the
/// volume, which would be a deadlock, and the OOM killer passes it over.
///
/// Call it before the volume is opened: it covers the caller's thread, and those that are started from it later.
///
/// # Errors
/// Without `CAP_SYS_RESOURCE`.
pub fn shield_from_memory_pressure() -> io::Result<()> {
    // SAFETY: the call takes no pointer.
    if unsafe { libc::prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0) } != 0 {
        return Err(io::Error::last_os_error());
    }
    std::fs::write("/proc/self/oom_score_adj", "-1000")
}
