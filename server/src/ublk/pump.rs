//! The thread that takes a block device's requests from the kernel to the volume, and brings the answers back.
//!
//! A mounted filesystem outlives a killed server, and does not learn of the kill. So no write is answered that a
//! kill could undo: one that has skipped the log waits for a flush, which it shares with its neighbours.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use io_uring::{IoUring, opcode, types};
use memmap2::{MmapOptions, MmapRaw};
use spindown::{Buffer, Completion, Queue, Request};

use super::{MOST_BYTES, SECTOR, depth};
use crate::nbd::Errno;
use crate::share::Share;

/// The tag of an empty request, whose answer ends the thread.
pub const LAST_TAG: u64 = u64::MAX;
const FLUSH_TAG: u64 = u64::MAX - 1;

const READ: u32 = 0;
const WRITE: u32 = 1;
const FLUSH: u32 = 2;
const DISCARD: u32 = 3;
const WRITE_ZEROES: u32 = 5;
const METADATA: u32 = 1 << 11;
const FUA: u32 = 1 << 13;

#[derive(Clone, Copy)]
#[repr(C)]
struct Descriptor {
    operation: u32,
    sectors: u32,
    first_sector: u64,
    address: u64,
}

pub struct Pump<'a> {
    /// It goes first, so that the kernel has let go of the buffers before they do.
    ring: IoUring,
    descriptors: MmapRaw,
    file: File,
    queue: &'a Queue,
    share: Share,
    /// For a first fetch, and for an answer with the next fetch.
    opcodes: [u32; 2],
    /// By tag. The volume has those that are `None`.
    buffers: Vec<Option<Buffer>>,
    /// The tags and results that wait for the next flush, and for the one that is in flight.
    unflushed: Vec<(u16, i32)>,
    flushing: Vec<(u16, i32)>,
    /// The tags that the kernel has not taken back for good.
    live: usize,
    last_failure: String,
}

impl<'a> Pump<'a> {
    /// Offers the kernel every tag. The thread that does so must be the one that runs it.
    pub fn new(file: File, queue: &'a Queue, share: Share, opcodes: [u32; 2]) -> io::Result<Self> {
        let depth = depth(share.disk.is_some());
        let len = (usize::from(depth) * size_of::<Descriptor>()).next_multiple_of(page_bytes());
        let mut pump = Self {
            ring: IoUring::new(depth.into())?,
            descriptors: MmapOptions::new().len(len).populate().map_raw_read_only(&file)?,
            file,
            queue,
            share,
            opcodes,
            buffers: (0..depth).map(|_| Some(Buffer::new(MOST_BYTES))).collect(),
            unflushed: Vec::new(),
            flushing: Vec::new(),
            live: depth.into(),
            last_failure: String::new(),
        };
        (0..depth).for_each(|tag| pump.command(0, tag, 0));
        pump.ring.submit()?;
        Ok(pump)
    }

    fn command(&mut self, which: usize, tag: u16, result: i32) {
        let buffer =
            self.buffers[usize::from(tag)].as_mut().expect("a tag has its buffer back before it is answered");
        buffer.resize(MOST_BYTES);
        let address = buffer.as_mut_ptr().expose_provenance() as u64;
        let mut header = [0; 16];
        header[2..4].copy_from_slice(&tag.to_ne_bytes());
        header[4..8].copy_from_slice(&result.to_ne_bytes());
        header[8..].copy_from_slice(&address.to_ne_bytes());
        let entry = opcode::UringCmd16::new(types::Fd(self.file.as_raw_fd()), self.opcodes[which])
            .cmd(header)
            .build();
        // SAFETY: the buffer is left alone until the kernel gives its tag back. The kernel touches it only on this
        // thread, and the ring is dropped before it.
        unsafe { self.ring.submission().push(&entry.user_data(tag.into())) }
            .expect("the ring has room for every tag");
    }

    fn descriptor(&self, tag: u16) -> Descriptor {
        // SAFETY: the mapping has a descriptor for each tag. The kernel changes one only before it hands out the tag.
        unsafe { self.descriptors.as_ptr().cast::<Descriptor>().add(tag.into()).read_volatile() }
    }

    /// `None` for what the device does not offer.
    fn request(&mut self, tag: u16) -> Option<Request> {
        let Descriptor { operation, sectors, first_sector, .. } = self.descriptor(tag);
        let (offset, len) = (first_sector.saturating_mul(SECTOR), u64::from(sectors) * SECTOR);
        let mut buffer = || {
            let mut buffer = self.buffers[usize::from(tag)].take_if(|_| len <= MOST_BYTES as u64)?;
            buffer.resize(len as usize);
            Some(buffer)
        };
        let request = match operation & 0xff {
            READ => Request::Read { offset, buffer: buffer()? },
            WRITE => Request::Write { offset, buffer: buffer()?, fua: operation & FUA != 0 },
            FLUSH => Request::Flush,
            DISCARD | WRITE_ZEROES => Request::Discard { offset, len },
            _ => return None,
        };
        Some(self.share.request(if operation & METADATA != 0 {
            Request::Metadata(request.into())
        } else {
            request
        }))
    }

    fn errno(&mut self, error: &spindown::Error) -> i32 {
        if error.to_string() != self.last_failure {
            self.last_failure = error.to_string();
            tracing::error!("a request failed: {error}");
        }
        if Errno::from(error) == Errno::NoSpace { -libc::ENOSPC } else { -libc::EIO }
    }

    fn answer(&mut self, Completion { tag, result, buffer, skipped_log, .. }: Completion) {
        let failure = result.err().map(|error| self.errno(&error));
        if tag == FLUSH_TAG {
            for (tag, result) in std::mem::take(&mut self.flushing) {
                self.command(1, tag, failure.unwrap_or(result));
            }
            return;
        }
        let (tag, bytes) = (tag as u16, buffer.as_ref().map_or(0, |buffer| buffer.len() as i32));
        // A discard has no FUA of its own.
        let needs_flush = skipped_log || buffer.is_none() && self.descriptor(tag).operation & FUA != 0;
        if buffer.is_some() {
            self.buffers[usize::from(tag)] = buffer;
        }
        match failure {
            None if needs_flush => self.unflushed.push((tag, bytes)),
            _ => self.command(1, tag, failure.unwrap_or(bytes)),
        }
    }

    /// It waits outside its ring, where Linux would count it as waiting for I/O.
    fn wait(&self) -> io::Result<()> {
        let watch = |fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 };
        let mut watched = [self.ring.as_raw_fd(), self.queue.descriptor()?.as_raw_fd()].map(watch);
        // SAFETY: the array has two entries, and outlives the call. Whatever ends the wait, the caller looks again.
        unsafe { libc::poll(watched.as_mut_ptr(), 2, -1) };
        Ok(())
    }

    /// Runs until the device has been stopped, or [`LAST_TAG`] is answered. What is unanswered then goes to the next server.
    pub fn run(mut self) -> io::Result<()> {
        let (mut fetched, mut requests, mut done) = (Vec::new(), Vec::new(), Vec::new());
        while self.live > 0 {
            match self.ring.submit() {
                Err(error)
                    if !matches!(error.raw_os_error(), Some(libc::EINTR | libc::EAGAIN | libc::EBUSY)) =>
                {
                    return Err(error);
                }
                _ if self.ring.submission().is_empty() => self.wait()?,
                _ => {}
            }
            fetched.extend(self.ring.completion().map(|entry| (entry.user_data() as u16, entry.result())));
            for (tag, result) in fetched.drain(..) {
                if result < 0 {
                    self.live -= 1;
                } else if let Some(request) = self.request(tag) {
                    requests.push((u64::from(tag), request));
                } else {
                    self.command(1, tag, -libc::EOPNOTSUPP);
                }
            }
            self.queue.submit_all(requests.drain(..));
            self.queue.wait(Some(Duration::ZERO), &mut done);
            if done.iter().any(|completion| completion.tag == LAST_TAG) {
                return Ok(());
            }
            done.drain(..).for_each(|completion| self.answer(completion));
            if self.flushing.is_empty() && !self.unflushed.is_empty() {
                std::mem::swap(&mut self.flushing, &mut self.unflushed);
                self.queue.submit(FLUSH_TAG, Request::Flush);
            }
        }
        Ok(())
    }
}

fn page_bytes() -> usize {
    // SAFETY: the call takes no pointer.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}
