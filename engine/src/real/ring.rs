//! A disk's thread and its io_uring. It submits whatever has gathered with one system call, and sleeps
//! in the kernel when there is nothing to do.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};

use crossbeam_channel::{Receiver, TryRecvError};
use io_uring::{IoUring, opcode, squeue, types};

use super::hub::{Finished, Hub};
use crate::buffer::arena;
use crate::core::{Action, Op};

/// More than the core ever gives one disk.
const DEPTH: usize = 127;
const BELL: u64 = u64::MAX;
const SQPOLL_IDLE_MS: u32 = 10;

/// Wakes a ring's thread, at the cost of a system call only if it sleeps.
pub(super) struct Bell {
    event: File,
    is_asleep: AtomicBool,
}

impl Bell {
    pub fn new() -> io::Result<Self> {
        // SAFETY: the call takes no pointer.
        let descriptor = unsafe { libc::eventfd(0, libc::EFD_CLOEXEC) };
        if descriptor < 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the descriptor is new, and nothing else owns it.
        Ok(Self { event: unsafe { File::from_raw_fd(descriptor) }, is_asleep: AtomicBool::new(false) })
    }

    pub fn ring(&self) {
        fence(Ordering::SeqCst);
        if self.is_asleep.swap(false, Ordering::SeqCst) {
            // It can fail only if the count overflows, and then the thread wakes all the same.
            drop((&self.event).write(&1u64.to_ne_bytes()));
        }
    }
}

/// An operation that the kernel has. Its memory does not move while it is here.
#[derive(Default)]
struct Slot {
    op: Option<Op>,
    vectors: Vec<libc::iovec>,
}

pub(super) struct Ring {
    ring: IoUring,
    has_arena: bool,
    slots: Vec<Slot>,
    vacant: Vec<usize>,
}

impl Ring {
    /// Call it on the thread that will run it. `notes` gets what was refused.
    pub fn new(file: &File, sqpoll: bool, notes: &mut Vec<String>) -> io::Result<Self> {
        let entries = DEPTH as u32 + 1;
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
            Some(ring) => ring,
            None => IoUring::builder()
                .setup_single_issuer()
                .setup_defer_taskrun()
                .build(entries)
                .or_else(|_| IoUring::new(entries))?,
        };
        if !ring.params().is_feature_fast_poll() {
            return Err(io::Error::other("this kernel is older than 5.7"));
        }
        ring.submitter().register_files(&[file.as_raw_fd()])?;
        let region = libc::iovec {
            iov_base: std::ptr::with_exposed_provenance_mut(arena().start),
            iov_len: arena().len(),
        };
        // SAFETY: the arena is never freed.
        let registered = unsafe { ring.submitter().register_buffers(&[region]) };
        if let Err(error) = &registered {
            notes.push(format!("locked memory was refused ({error}), so buffers are not registered"));
        }
        let slots = (0..DEPTH).map(|_| Slot::default()).collect();
        Ok(Self { ring, has_arena: registered.is_ok(), slots, vacant: (0..DEPTH).rev().collect() })
    }

    fn entry(slot: &mut Slot, has_arena: bool) -> squeue::Entry {
        let (file, op) = (types::Fixed(0), slot.op.as_mut().expect("the slot has just been filled"));
        let is_registered = |bytes: &[u8]| has_arena && arena().contains(&bytes.as_ptr().addr());
        match &mut op.action {
            Action::Read { offset, buffer } => {
                let (rest, offset) = (&mut buffer[op.done..], *offset + op.done as u64);
                match is_registered(rest) {
                    true => opcode::ReadFixed::new(file, rest.as_mut_ptr(), rest.len() as u32, 0)
                        .offset(offset)
                        .build(),
                    false => {
                        opcode::Read::new(file, rest.as_mut_ptr(), rest.len() as u32).offset(offset).build()
                    }
                }
            }
            Action::Write { offset, parts, fua } => {
                let (offset, flags) = (*offset + op.done as u64, if *fua { libc::RWF_DSYNC } else { 0 });
                slot.vectors.clear();
                slot.vectors.extend(Op::unwritten(parts, op.done).map(super::threads::vector));
                match Op::unwritten(parts, op.done)
                    .next()
                    .filter(|only| slot.vectors.len() == 1 && is_registered(only))
                {
                    Some(only) => opcode::WriteFixed::new(file, only.as_ptr(), only.len() as u32, 0)
                        .offset(offset)
                        .rw_flags(flags)
                        .build(),
                    None => opcode::Writev::new(file, slot.vectors.as_ptr(), slot.vectors.len() as u32)
                        .offset(offset)
                        .rw_flags(flags)
                        .build(),
                }
            }
            _ => opcode::Fsync::new(file).flags(types::FsyncFlags::DATASYNC).build(),
        }
    }

    fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: what an entry points to is in `slots`, or is the bell's count, and stays there until
        // its completion has been seen. `run` does not return before that.
        unsafe { self.ring.submission().push(entry) }
            .expect("the queue has an entry for every slot and the bell");
    }

    fn start(&mut self, number: usize) {
        let entry = Self::entry(&mut self.slots[number], self.has_arena).user_data(number as u64);
        self.push(&entry);
    }

    /// Serves `ops` until they end.
    pub fn run(mut self, hub: &Hub, file: &File, ops: &Receiver<Op>, bell: &Arc<Bell>) {
        let (mut finished, mut results) = (Vec::<Finished>::new(), Vec::new());
        let (mut count, mut is_listening, mut has_ended) = (Box::new(0u64), false, false);
        while !has_ended || is_listening || self.vacant.len() < DEPTH {
            bell.is_asleep.store(true, Ordering::SeqCst);
            fence(Ordering::SeqCst);
            while let Some(&number) = self.vacant.last() {
                match ops.try_recv() {
                    Ok(op) => self.slots[number].op = Some(op),
                    Err(error) => {
                        has_ended = error == TryRecvError::Disconnected;
                        break;
                    }
                }
                self.vacant.pop();
                self.start(number);
            }
            if has_ended {
                bell.ring();
            }
            if !is_listening {
                let read = opcode::Read::new(types::Fd(bell.event.as_raw_fd()), (&raw mut *count).cast(), 8);
                self.push(&read.build().user_data(BELL));
                is_listening = true;
            }
            if let Err(error) = self.ring.submit_and_wait(1) {
                assert!(
                    is_passing(&error) || error.raw_os_error() == Some(libc::EBUSY),
                    "io_uring has failed: {error}"
                );
            }
            bell.is_asleep.store(false, Ordering::SeqCst);
            results.extend(self.ring.completion().map(|entry| (entry.user_data(), entry.result())));
            for (number, result) in results.drain(..) {
                let outcome = usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result));
                if number == BELL {
                    is_listening = false;
                } else if outcome.as_ref().is_err_and(is_passing) {
                    self.start(number as usize);
                } else if let Some(mut op) = self.slots[number as usize].op.take() {
                    self.vacant.push(number as usize);
                    let result = super::threads::conclude(file, &mut op, outcome);
                    finished.push((op, result));
                }
            }
            hub.finish(&mut finished);
        }
    }
}

/// Whether the same call should simply be made again.
pub(super) fn is_passing(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EINTR | libc::EAGAIN))
}
