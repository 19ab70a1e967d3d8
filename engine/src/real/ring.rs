//! An io_uring. It submits whatever has gathered with one system call, and sleeps in the kernel when there
//! is nothing to do.

use std::convert::Infallible;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, TryRecvError};
use io_uring::{IoUring, opcode, squeue, types};

use super::bell::Bell;
use super::device::is_passing;
use super::hub::{Finished, Hub};
use crate::buffer::arena;
use crate::core::{Action, Op};

/// More than the core ever gives one disk.
const DISK_DEPTH: usize = 127;
/// Finished operations go back this many at a time, so that the disks get new work before the last of a
/// long batch has been looked at.
const MOST_AT_ONCE: usize = 12;
const BELL: u64 = u64::MAX;
const SQPOLL_IDLE_MS: u32 = 10;

/// Whom a ring serves.
pub(super) enum Duty {
    Disk(Arc<File>),
    /// Any member, with up to this many operations in all.
    Shared(usize),
    /// The same, on whichever thread has the ring.
    Lent(usize),
}

/// Held by every operation that is with a ring. A member is not unlocked until its last lease has gone.
pub(super) struct Lease {
    pub file: Arc<File>,
    pub least_bytes: u64,
    pub _held: Sender<Infallible>,
}

pub(super) type Errand = (Op, Arc<Lease>);

/// An operation that the kernel has. Its memory does not move while it is here.
#[derive(Default)]
struct Slot {
    errand: Option<Errand>,
    vectors: Vec<libc::iovec>,
    was_orphaned: bool,
}

impl Slot {
    /// The kernel fails some operations whose thread has ended. Each gets one more start for that, which
    /// is not held against its disk.
    fn is_orphan(&mut self, error: &io::Error) -> bool {
        matches!(error.raw_os_error(), Some(libc::EFAULT | libc::ECANCELED))
            && !std::mem::replace(&mut self.was_orphaned, true)
    }
}

// SAFETY: the vectors point into the operation beside them, which may go to any thread.
unsafe impl Send for Slot {}

fn vector(bytes: &[u8]) -> libc::iovec {
    libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() }
}

/// Once it has had a turn, it must be run to its end.
pub(super) struct Ring {
    ring: IoUring,
    has_file: bool,
    has_arena: bool,
    errands: Receiver<Errand>,
    has_ended: bool,
    bell: Arc<Bell>,
    /// The kernel is reading the bell, into `rings`.
    is_listening: bool,
    rings: Box<u64>,
    slots: Vec<Slot>,
    vacant: Vec<usize>,
    finished: Vec<Finished>,
}

impl Ring {
    /// Unless it is lent, call it on the thread that will run it.
    pub fn new(
        duty: &Duty,
        sqpoll: bool,
        (errands, bell): (Receiver<Errand>, Arc<Bell>),
        notes: &mut Vec<String>,
    ) -> io::Result<Self> {
        let depth = match *duty {
            Duty::Disk(_) => DISK_DEPTH,
            Duty::Shared(depth) | Duty::Lent(depth) => depth,
        };
        let entries = depth as u32 + 1;
        let polled = || {
            let ring = IoUring::builder().setup_sqpoll(SQPOLL_IDLE_MS).build(entries)?;
            // The bell is not a registered file.
            match ring.params().is_feature_sqpoll_nonfixed() {
                true => Ok(ring),
                false => Err(io::Error::other("this kernel is older than 5.11")),
            }
        };
        let note = |error: &io::Error| notes.push(format!("SQPOLL was refused ({error}), so it is not used"));
        let polled = sqpoll.then(polled).and_then(|built| built.inspect_err(note).ok());
        let ring = match polled {
            Some(ring) => Ok(ring),
            None if matches!(duty, Duty::Lent(_)) => IoUring::builder().setup_coop_taskrun().build(entries),
            None => IoUring::builder().setup_single_issuer().setup_defer_taskrun().build(entries),
        };
        let ring = ring.or_else(|_| IoUring::new(entries))?;
        if !ring.params().is_feature_fast_poll() {
            return Err(io::Error::other("this kernel is older than 5.7"));
        }
        match duty {
            Duty::Disk(file) => ring.submitter().register_files(&[file.as_raw_fd()])?,
            // The kernel gives an operation that must block to a helper thread. A disk that hangs must not
            // use them all up. This takes Linux 5.15, which also has the timeouts that `sleep` needs.
            _ => ring.submitter().register_iowq_max_workers(&mut [entries, 0])?,
        }
        let region = libc::iovec {
            iov_base: std::ptr::with_exposed_provenance_mut(arena().start),
            iov_len: arena().len(),
        };
        // SAFETY: the arena is never freed.
        let registered = unsafe { ring.submitter().register_buffers(&[region]) };
        if let Err(error) = &registered {
            notes.push(format!("locked memory was refused ({error}), so buffers are not registered"));
        }
        Ok(Self {
            ring,
            has_file: matches!(duty, Duty::Disk(_)),
            has_arena: registered.is_ok(),
            errands,
            has_ended: false,
            bell,
            is_listening: false,
            rings: Box::new(0),
            finished: Vec::new(),
            slots: (0..depth).map(|_| Slot::default()).collect(),
            vacant: (0..depth).rev().collect(),
        })
    }

    fn entry(&mut self, number: usize) -> squeue::Entry {
        let Slot { errand, vectors, .. } = &mut self.slots[number];
        let (op, lease) = errand.as_mut().expect("the slot has just been filled");
        // A registered file is named by its place in the ring's table, and a flag.
        let (file, naming) = match self.has_file {
            true => (types::Fd(0), squeue::Flags::FIXED_FILE),
            false => (types::Fd(lease.file.as_raw_fd()), squeue::Flags::empty()),
        };
        let is_registered = |address: usize| self.has_arena && arena().contains(&address);
        let entry = match &mut op.action {
            Action::Read { offset, parts } => {
                let offset = *offset + op.done as u64;
                vectors.clear();
                let vector =
                    |rest: &mut [u8]| libc::iovec { iov_base: rest.as_mut_ptr().cast(), iov_len: rest.len() };
                vectors.extend(Op::unread(parts, op.done).map(vector));
                match vectors[..] {
                    [only] if is_registered(only.iov_base.addr()) => {
                        opcode::ReadFixed::new(file, only.iov_base.cast(), only.iov_len as u32, 0)
                            .offset(offset)
                            .build()
                    }
                    [only] => opcode::Read::new(file, only.iov_base.cast(), only.iov_len as u32)
                        .offset(offset)
                        .build(),
                    _ => opcode::Readv::new(file, vectors.as_ptr(), vectors.len() as u32)
                        .offset(offset)
                        .build(),
                }
            }
            Action::Write { offset, parts, fua } => {
                let (offset, flags) = (*offset + op.done as u64, if *fua { libc::RWF_DSYNC } else { 0 });
                vectors.clear();
                vectors.extend(Op::unwritten(parts, op.done).map(vector));
                match Op::unwritten(parts, op.done)
                    .next()
                    .filter(|only| vectors.len() == 1 && is_registered(only.as_ptr().addr()))
                {
                    Some(only) => opcode::WriteFixed::new(file, only.as_ptr(), only.len() as u32, 0)
                        .offset(offset)
                        .rw_flags(flags)
                        .build(),
                    None => opcode::Writev::new(file, vectors.as_ptr(), vectors.len() as u32)
                        .offset(offset)
                        .rw_flags(flags)
                        .build(),
                }
            }
            _ => opcode::Fsync::new(file).flags(types::FsyncFlags::DATASYNC).build(),
        };
        entry.flags(naming).user_data(number as u64)
    }

    fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: what an entry points to is in `slots`, or is `rings`, and stays there until its
        // completion has been seen. `run_to_end` does not return before that.
        unsafe { push(&mut self.ring, entry) }
    }

    fn start(&mut self, number: usize) {
        let entry = self.entry(number);
        self.push(&entry);
    }

    pub fn is_busy(&self) -> bool {
        self.vacant.len() < self.slots.len() || !self.errands.is_empty()
    }

    pub fn run_while_busy(&mut self, hub: &Hub) {
        while self.is_busy() {
            self.turn(hub, None, || true);
        }
    }

    /// Runs until its inlet has been dropped, and the kernel has let go of everything.
    pub fn run_to_end(&mut self, hub: &Hub) {
        while !self.has_ended || self.is_listening || self.is_busy() {
            self.turn(hub, None, || true);
        }
    }

    /// Submits what has been sent, and hands some finished operations to `hub`. If there are none and it
    /// `may_sleep`, it first waits for one, the bell or `timeout`.
    pub fn turn(&mut self, hub: &Hub, timeout: Option<Duration>, may_sleep: impl FnOnce() -> bool) {
        self.bell.fall_asleep();
        self.take_errands();
        let entered = if self.ring.completion().is_empty() && self.finished.is_empty() && may_sleep() {
            self.sleep(timeout)
        } else {
            self.bell.wake_up();
            if self.ring.submission().is_empty() { Ok(0) } else { self.ring.submit() }
        };
        check_entered(entered);
        self.bell.wake_up();
        self.reap();
        hub.finish(&mut self.finished);
    }

    fn take_errands(&mut self) {
        while let Some(&number) = self.vacant.last() {
            match self.errands.try_recv() {
                Ok((op, lease)) => {
                    if let Err(fault) = super::threads::check_size(&*lease.file, Some(lease.least_bytes), &op)
                    {
                        self.finished.push((op, Err(fault)));
                        continue;
                    }
                    (self.slots[number].errand, self.slots[number].was_orphaned) = (Some((op, lease)), false);
                }
                Err(error) => {
                    self.has_ended = error == TryRecvError::Disconnected;
                    break;
                }
            }
            self.vacant.pop();
            self.start(number);
        }
    }

    fn sleep(&mut self, timeout: Option<Duration>) -> io::Result<usize> {
        if self.has_ended {
            // Nobody else will end the read of the bell.
            self.is_listening.then(|| self.bell.ring());
            if !self.is_listening && !self.is_busy() {
                return Ok(0);
            }
        } else if !std::mem::replace(&mut self.is_listening, true) {
            let read = opcode::Read::new(types::Fd(self.bell.descriptor()), (&raw mut *self.rings).cast(), 8);
            self.push(&read.build().user_data(BELL));
        }
        if !self.is_busy() && !self.has_ended && !self.await_bell(timeout)? {
            return Ok(0);
        }
        let Some(timeout) = timeout.map(types::Timespec::from) else { return self.ring.submit_and_wait(1) };
        self.ring.submitter().submit_with_args(1, &types::SubmitArgs::new().timespec(&timeout))
    }

    /// Linux counts a thread that waits in its ring as waiting for I/O, although it has only the bell to listen for.
    /// So an idle one waits outside. Says whether the ring has something now.
    fn await_bell(&mut self, timeout: Option<Duration>) -> io::Result<bool> {
        if !self.ring.submission().is_empty() {
            self.ring.submit()?;
        }
        let mut watched = [self.bell.descriptor(), self.ring.as_raw_fd()].map(|fd| libc::pollfd {
            fd,
            events: libc::POLLIN,
            revents: 0,
        });
        let timeout = timeout.map(|time| libc::timespec {
            tv_sec: time.as_secs().min(1 << 30) as _,
            tv_nsec: time.subsec_nanos().into(),
        });
        let timeout = timeout.as_ref().map_or(std::ptr::null(), std::ptr::from_ref);
        // SAFETY: the array has two entries, and it and the timeout outlive the call.
        match unsafe { libc::ppoll(watched.as_mut_ptr(), 2, timeout, std::ptr::null()) } {
            ..0 => Err(io::Error::last_os_error()),
            ready => Ok(ready > 0),
        }
    }

    fn reap(&mut self) {
        for _ in 0..MOST_AT_ONCE {
            let Some(entry) = self.ring.completion().next() else { return };
            let (number, result) = (entry.user_data(), entry.result());
            let outcome = usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result));
            if number == BELL {
                self.is_listening = false;
            } else if outcome
                .as_ref()
                .is_err_and(|error| is_passing(error) || self.slots[number as usize].is_orphan(error))
            {
                self.start(number as usize);
            } else if let Some((mut op, lease)) = self.slots[number as usize].errand.take() {
                self.vacant.push(number as usize);
                let result =
                    super::threads::conclude(&*lease.file, Some(lease.least_bytes), &mut op, outcome);
                self.finished.push((op, result));
            }
        }
    }
}

fn check_entered(entered: io::Result<usize>) {
    if let Err(error) = entered {
        let is_harmless =
            is_passing(&error) || matches!(error.raw_os_error(), Some(libc::EBUSY | libc::ETIME));
        assert!(is_harmless, "io_uring has failed: {error}");
    }
}

/// Adds `entry` to the submission queue, which has room for every slot and the bell. But the kernel's polling
/// thread may report an operation as done before it has given that operation's place in the queue back.
///
/// # Safety
/// What `entry` points to must stay there until its completion has been seen.
unsafe fn push(ring: &mut IoUring, entry: &squeue::Entry) {
    // SAFETY: the caller's promise.
    while unsafe { ring.submission().push(entry) }.is_err() {
        check_entered(ring.submit());
        std::thread::yield_now();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_push_waits_for_the_polling_thread_to_give_places_back() {
        let Ok(mut ring) = IoUring::builder().setup_sqpoll(SQPOLL_IDLE_MS).setup_cqsize(256).build(2) else {
            return eprintln!("skipped: SQPOLL is refused here");
        };
        for number in 0..200 {
            // SAFETY: it points to nothing.
            unsafe { push(&mut ring, &opcode::Nop::new().build().user_data(number)) };
        }
        ring.submit_and_wait(200).unwrap();
        assert!(ring.completion().map(|entry| entry.user_data()).eq(0..200));
    }
}
