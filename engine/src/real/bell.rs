//! Waking a ring's thread, at the cost of a system call only if it sleeps.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::task::Wake;

/// A new eventfd, with these `flags`.
pub(super) fn event_counter(flags: libc::c_int) -> io::Result<File> {
    // SAFETY: the call takes no pointer.
    let descriptor = unsafe { libc::eventfd(0, libc::EFD_CLOEXEC | flags) };
    if descriptor < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the descriptor is new, and nothing else owns it.
    Ok(unsafe { File::from_raw_fd(descriptor) })
}

pub(super) struct Bell {
    event: File,
    is_asleep: AtomicBool,
}

impl Bell {
    pub fn new() -> io::Result<Self> {
        Ok(Self { event: event_counter(0)?, is_asleep: AtomicBool::new(false) })
    }

    /// A read of 8 bytes from this ends when the bell is rung.
    pub fn descriptor(&self) -> RawFd {
        self.event.as_raw_fd()
    }

    /// The thread says this before its last look for work.
    pub fn fall_asleep(&self) {
        self.is_asleep.store(true, Ordering::SeqCst);
        fence(Ordering::SeqCst);
    }

    pub fn wake_up(&self) {
        self.is_asleep.store(false, Ordering::SeqCst);
    }

    pub fn ring(&self) {
        fence(Ordering::SeqCst);
        if self.is_asleep.swap(false, Ordering::SeqCst) {
            // It can fail only if the count overflows, and then the thread wakes all the same.
            drop((&self.event).write(&1u64.to_ne_bytes()));
        }
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.ring();
    }
}
