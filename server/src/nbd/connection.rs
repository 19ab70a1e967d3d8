//! One client. One thread turns all that each read of the socket brings into a batch for the volume. Another
//! sends all that has finished in one vectored write.

use std::io::{self, BufRead, BufReader, ErrorKind, IoSlice, Read};
use std::net::Shutdown;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use socket2::Socket;
use spindown::{Buffer, Completion, Queue, Request, Volume};

use super::budget::{Budget, OWN_BYTES, STALL};
use super::handshake::Terms;
use super::order::Seat;
use super::reply::{self, Head};
use super::request::{Command, Errno, HEADER_BYTES, Header};
use super::window::{Next, Slot, Window};
use super::{MOST_PAYLOAD_BYTES, allocation, handshake, skip, violation};
use crate::listener::Peer;
use crate::service::Service;
use crate::share::Share;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
/// A client that has written, or has sent this many requests, never has to make room for another.
const WORTH_KEEPING: u64 = 256;
const READ_AHEAD_BYTES: usize = 64 << 10;
/// The longest refused payload that is read past, to keep its connection.
const MOST_SKIPPED_BYTES: u32 = 2 * MOST_PAYLOAD_BYTES;
/// The tag of an empty request, whose answer ends the replying thread.
const LAST_TAG: u64 = u64::MAX;

/// Serves the volume until the client leaves or `is_closing`, and until all its requests are over.
pub fn serve(service: &Service, budget: &Budget, peer: &Peer, is_closing: &AtomicBool) {
    match converse(service, budget, peer, is_closing) {
        Err(error) if error.kind() == ErrorKind::InvalidData => tracing::warn!("dropped a client: {error}"),
        Err(error) => tracing::debug!("lost a client: {error}"),
        Ok(()) => tracing::debug!("a client left"),
    }
}

fn converse(service: &Service, budget: &Budget, peer: &Peer, is_closing: &AtomicBool) -> io::Result<()> {
    let (volume, mut socket) = (&service.volume, &peer.socket);
    let mut incoming = BufReader::with_capacity(READ_AHEAD_BYTES, socket);
    socket
        .set_read_timeout(Some(HANDSHAKE_TIMEOUT))
        .and(socket.set_write_timeout(Some(HANDSHAKE_TIMEOUT)))?;
    // Before the handshake, after which the client may send its writes and hang up at any moment.
    let seat = service.nbd_order.seat(socket);
    let shares = || service.doors.shares(&volume.status());
    let Some((share, terms)) =
        handshake::negotiate(&mut incoming, &mut socket, shares, volume.status().read_only)?
    else {
        return Ok(());
    };
    seat.choose(share.disk);
    let _attachment =
        service.doors.attach(&share).ok_or_else(|| io::Error::other("its export has just been closed"))?;
    socket.set_read_timeout(None).and(socket.set_write_timeout(Some(STALL)))?;
    let queue = service.queue_for(format!("nbd {}", peer.describe()));
    let connection = Connection {
        volume,
        peer,
        terms,
        queue,
        share,
        window: Window::new(budget),
        seat,
        outgoing: Mutex::new(socket),
    };
    let result = thread::scope(|scope| {
        thread::Builder::new().name("nbd-replies".to_owned()).spawn_scoped(scope, || connection.reply())?;
        let mut batch = Vec::new();
        let result = connection.receive(&mut incoming, &mut batch, is_closing);
        connection.submit(&mut batch);
        connection.window.wait_until_empty();
        connection.queue.submit(LAST_TAG, Request::Discard { offset: 0, len: 0 });
        result
    });
    service.clients.lock().remove(&connection.queue.id());
    result
}

struct Connection<'a> {
    volume: &'a Volume,
    peer: &'a Peer,
    terms: Terms,
    queue: Queue,
    share: Share,
    window: Window<'a>,
    seat: Seat<'a>,
    /// Locked while a reply is being written, since refusals come from the receiving thread.
    outgoing: Mutex<&'a Socket>,
}

type Batch = Vec<(u64, Request)>;

impl Connection<'_> {
    fn submit(&self, batch: &mut Batch) {
        if batch.is_empty() {
            return;
        }
        let refused = self.seat.begin(batch);
        self.queue.submit_all(batch.drain(..).map(|(tag, request)| (tag, self.share.request(request))));
        for (tag, _) in refused {
            let head = self.head(self.window.advance(tag), Some(Errno::Shutdown));
            self.send(&mut [IoSlice::new(head.bytes())]);
            self.window.release([Completion::new(tag, Ok(()), None)]);
        }
    }

    /// `batch` is submitted before anything that can block.
    fn receive(
        &self,
        from: &mut BufReader<&Socket>,
        batch: &mut Batch,
        is_closing: &AtomicBool,
    ) -> io::Result<()> {
        let mut requests = 0;
        while !is_closing.load(Ordering::Relaxed) {
            if from.buffer().len() < HEADER_BYTES {
                self.submit(batch);
                match from.fill_buf() {
                    Ok([]) => break,
                    Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                    _ => {}
                }
            }
            let header = Header::read(from)?;
            if from.buffer().len() < header.payload_bytes() as usize {
                self.submit(batch);
            }
            requests += 1;
            if requests > WORTH_KEEPING {
                self.peer.keep()
            } else {
                self.peer.note_heard()
            }
            // A header alone costs no memory.
            while (1..=MOST_PAYLOAD_BYTES).contains(&header.payload_bytes()) && from.buffer().is_empty() {
                match from.fill_buf() {
                    Ok([]) => return Err(ErrorKind::UnexpectedEof.into()),
                    Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                    _ => {}
                }
            }
            let Header { cookie, offset, len, .. } = header;
            let mut admit =
                |bytes, next| self.window.admit(Slot { cookie, offset, bytes, next }, || self.submit(batch));
            let sized = |spare: Option<Buffer>| spare.unwrap_or_else(|| Buffer::new(len as usize));
            let tagged = match header.command(self.share.bytes) {
                Ok(Command::Read) => {
                    let (tag, spare) = admit(len as usize, Next::ReplyWithData);
                    (tag, Request::Read { offset, buffer: sized(spare) })
                }
                Ok(Command::Write) => {
                    let (tag, spare) = admit(len as usize, Next::Reply);
                    let mut buffer = sized(spare);
                    if let Err(error) = self.read_payload(from, &mut buffer) {
                        self.window.release([Completion::new(tag, Ok(()), None)]);
                        return Err(error);
                    }
                    self.peer.keep();
                    (tag, Request::Write { offset, buffer, fua: header.fua() })
                }
                Ok(Command::Zero) => {
                    let next = if header.fua() { Next::Flush } else { Next::Reply };
                    (admit(0, next).0, Request::Discard { offset, len: len.into() })
                }
                Ok(Command::Flush) => (admit(0, Next::Reply).0, Request::Flush),
                Ok(Command::Disconnect) => break,
                Ok(Command::Status) if self.terms.has_status => {
                    self.submit(batch);
                    let runs = if self.share.is_sparse() {
                        allocation::runs(self.volume, offset, len)
                    } else {
                        vec![(len, false)]
                    };
                    let count = if header.wants_one_run() { 1 } else { runs.len() };
                    self.send(&mut [IoSlice::new(&reply::block_status(cookie, &runs[..count]))]);
                    continue;
                }
                refused => {
                    self.submit(batch);
                    self.refuse(from, &header, refused.err().unwrap_or(Errno::Invalid))?;
                    continue;
                }
            };
            batch.push(tagged);
        }
        Ok(())
    }

    fn read_payload(&self, from: &mut BufReader<&Socket>, mut buffer: &mut [u8]) -> io::Result<()> {
        if buffer.len() <= OWN_BYTES {
            return from.read_exact(buffer);
        }
        from.get_ref().set_read_timeout(Some(STALL))?;
        while !buffer.is_empty() {
            match from.read(buffer) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(len) => buffer = &mut buffer[len..],
                Err(error) => self.excuse(error)?,
            }
        }
        from.get_ref().set_read_timeout(None)
    }

    /// Whether a transfer that has failed so may be tried again.
    fn excuse(&self, error: io::Error) -> io::Result<()> {
        match error.kind() {
            ErrorKind::WouldBlock if self.window.is_in_the_way() => {
                Err(violation("it has stalled, and holds memory that others wait for"))
            }
            ErrorKind::WouldBlock if self.seat.is_awaited() => {
                Err(violation("it takes no replies, and others wait for its writes"))
            }
            ErrorKind::WouldBlock | ErrorKind::Interrupted => Ok(()),
            _ => Err(error),
        }
    }

    fn head(&self, slot: Slot, error: Option<Errno>) -> Head {
        match error {
            Some(error) if self.terms.is_structured => Head::structured_error(slot.cookie, error),
            None if self.terms.is_structured && slot.next == Next::ReplyWithData => {
                Head::structured_data(slot.cookie, slot.offset, slot.bytes)
            }
            _ => Head::simple(slot.cookie, error),
        }
    }

    fn refuse(&self, from: &mut impl Read, header: &Header, error: Errno) -> io::Result<()> {
        tracing::debug!("refused {header:?} as {error:?}");
        let payload = header.payload_bytes();
        let head =
            self.head(Slot { cookie: header.cookie, offset: 0, bytes: 0, next: Next::Reply }, Some(error));
        let reply = || self.send(&mut [IoSlice::new(head.bytes())]);
        if payload > MOST_SKIPPED_BYTES {
            reply();
            return Err(violation(format!(
                "a write has {payload} bytes, and the limit is {MOST_PAYLOAD_BYTES}"
            )));
        }
        skip(from, payload)?;
        reply();
        Ok(())
    }

    /// Sends replies until [`LAST_TAG`]. When the client is gone, it goes on emptying the window.
    fn reply(&self) {
        let (mut finished, mut headers) = (Vec::new(), Vec::new());
        let mut last_failure = String::new();
        loop {
            self.queue.wait(None, &mut finished);
            if finished.last().is_some_and(|completion| completion.tag == LAST_TAG) {
                return;
            }
            self.seat.end(finished.iter().map(|completion| completion.tag));
            finished.retain(|Completion { tag, result, .. }| {
                let slot = self.window.advance(*tag);
                if slot.next == Next::Flush && result.is_ok() {
                    self.queue.submit(*tag, Request::Flush);
                    return false;
                }
                if let Err(failure) = result.as_ref().map_err(ToString::to_string)
                    && failure != last_failure
                {
                    tracing::error!("a request failed: {failure}");
                    last_failure = failure;
                }
                let has_data = slot.next == Next::ReplyWithData && result.is_ok();
                headers.push((self.head(slot, result.as_ref().err().map(Errno::from)), has_data));
                true
            });
            let mut slices = Vec::with_capacity(2 * headers.len());
            for ((header, has_data), completion) in headers.iter().zip(&finished) {
                slices.push(IoSlice::new(header.bytes()));
                slices.extend(completion.buffer.as_deref().filter(|_| *has_data).map(IoSlice::new));
            }
            self.send(&mut slices);
            headers.clear();
            self.window.release(finished.drain(..));
        }
    }

    fn send(&self, mut slices: &mut [IoSlice<'_>]) {
        let socket = self.outgoing.lock();
        while !slices.is_empty() {
            match socket.send_vectored(slices).map_err(|error| self.excuse(error)) {
                Ok(sent @ 1..) => IoSlice::advance_slices(&mut slices, sent),
                Err(Ok(())) => {}
                _ => {
                    // Nothing may follow half a reply. This ends the receiving thread too.
                    let _ = socket.shutdown(Shutdown::Both);
                    return;
                }
            }
        }
    }
}
