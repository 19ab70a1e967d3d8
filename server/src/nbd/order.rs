//! Keeping the writes of a client that has hung up from landing on those of the clients after it.
//!
//! A request has *begun* once it is given to the volume, which cannot take a write back. So:
//!
//! - what a closed connection had begun comes before any later request for the same bytes;
//! - what it had not begun is refused.
//!
//! A client may also end only its sending, and wait for its replies. TCP cannot tell that from a hang-up. Such a
//! client's writes go on until another client writes.
//!
//! Each plain disk has an order of its own.

use std::collections::HashMap;
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};

use parking_lot::{Condvar, Mutex};
use socket2::Socket;
use spindown::Request;

/// The connections to one volume.
#[derive(Default)]
pub struct Order {
    /// By their sockets.
    connections: Mutex<HashMap<RawFd, Writer>>,
    write_ended: Condvar,
}

#[derive(Default)]
struct Writer {
    /// The number of its plain disk. Until that is known, it may be any.
    disk: Option<u16>,
    /// Its writes and discards that have begun and not ended, by tag.
    begun: HashMap<u64, Range<u64>>,
    /// It will send no more.
    has_ended: bool,
    /// It may begin no more writes.
    is_barred: bool,
    /// Another client waits for its writes.
    is_awaited: bool,
}

/// One connection's part in an [`Order`].
pub struct Seat<'a> {
    order: &'a Order,
    socket: &'a Socket,
}

fn bytes_of(request: &Request) -> Range<u64> {
    match request {
        Request::Read { offset, buffer } | Request::Write { offset, buffer, .. } => {
            *offset..offset + buffer.len() as u64
        }
        Request::Discard { offset, len } => *offset..offset + len,
        _ => 0..0,
    }
}

fn is_write(request: &Request) -> bool {
    matches!(request, Request::Write { .. } | Request::Discard { .. })
}

/// Asks the kernel, which knows of a hang-up before the requests in front of it have been read.
fn note_hang_ups(connections: &mut HashMap<RawFd, Writer>) {
    let watch = |&fd| libc::pollfd { fd, events: libc::POLLRDHUP, revents: 0 };
    let mut sockets = Vec::from_iter(connections.keys().map(watch));
    // SAFETY: the length is that of the vector, which outlives the call.
    while unsafe { libc::poll(sockets.as_mut_ptr(), sockets.len() as libc::nfds_t, 0) } < 0
        && std::io::Error::last_os_error().kind() == std::io::ErrorKind::Interrupted
    {}
    for (writer, socket) in connections.values_mut().zip(sockets) {
        writer.has_ended |= socket.revents != 0;
        writer.is_barred |= socket.revents & !libc::POLLRDHUP != 0;
    }
}

impl Order {
    pub fn seat<'a>(&'a self, socket: &'a Socket) -> Seat<'a> {
        self.connections.lock().insert(socket.as_raw_fd(), Writer::default());
        Seat { order: self, socket }
    }
}

impl Seat<'_> {
    /// Notes the plain disk that the client has chosen, if any.
    pub fn choose(&self, disk: Option<u16>) {
        self.order.connections.lock().entry(self.socket.as_raw_fd()).and_modify(|writer| writer.disk = disk);
    }

    /// Waits until `batch` may go to the volume. The writes that never may are taken out of it, and given back.
    pub fn begin(&self, batch: &mut Vec<(u64, Request)>) -> Vec<(u64, Request)> {
        let (own, mut connections) = (self.socket.as_raw_fd(), self.order.connections.lock());
        let has_writes = batch.iter().any(|(_, request)| is_write(request));
        if !has_writes && connections.iter().all(|(&fd, other)| fd == own || other.begun.is_empty()) {
            return Vec::new();
        }
        let is_wanted = |begun: &Range<u64>| {
            let mut wanted = batch.iter().map(|(_, request)| bytes_of(request));
            wanted.any(|bytes| bytes.start < begun.end && begun.start < bytes.end)
        };
        let disk = connections[&own].disk;
        let is_rival = |other: &Writer| other.has_ended && (other.disk.is_none() || other.disk == disk);
        loop {
            note_hang_ups(&mut connections);
            let (will_write, mut must_wait) = (has_writes && !connections[&own].is_barred, false);
            for (_, other) in connections.iter_mut().filter(|(fd, other)| **fd != own && is_rival(other)) {
                other.is_barred |= will_write;
                if other.begun.values().any(is_wanted) {
                    (other.is_awaited, must_wait) = (true, true);
                }
            }
            if !must_wait {
                break;
            }
            self.order.write_ended.wait(&mut connections);
        }
        let writer = connections.get_mut(&own).expect("a seat is listed until it is dropped");
        if writer.is_barred {
            return batch.extract_if(.., |(_, request)| is_write(request)).collect();
        }
        let writes = batch.iter().filter(|(_, request)| is_write(request));
        writer.begun.extend(writes.map(|(tag, request)| (*tag, bytes_of(request))));
        Vec::new()
    }

    /// Notes that the volume has answered these tags.
    pub fn end(&self, tags: impl Iterator<Item = u64>) {
        if let Some(writer) = self.order.connections.lock().get_mut(&self.socket.as_raw_fd()) {
            for tag in tags {
                writer.begun.remove(&tag);
            }
            if writer.is_awaited {
                writer.is_awaited = !writer.begun.is_empty();
                self.order.write_ended.notify_all();
            }
        }
    }

    /// Whether another client waits for its writes.
    pub fn is_awaited(&self) -> bool {
        self.order.connections.lock()[&self.socket.as_raw_fd()].is_awaited
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        self.order.connections.lock().remove(&self.socket.as_raw_fd());
    }
}
