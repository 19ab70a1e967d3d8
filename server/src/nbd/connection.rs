//! One client. One thread turns all that each read of the socket brings into a batch for the volume. Another
//! sends all that has finished in one vectored write.

use std::io::{self, BufRead, BufReader, ErrorKind, IoSlice, Read, Write};
use std::net::Shutdown;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use socket2::Socket;
use spindown::{Buffer, Completion, Queue, Request, Volume};

use super::request::{Command, Errno, HEADER_BYTES, Header, reply_header};
use super::window::{Next, Slot, Window};
use super::{MOST_PAYLOAD_BYTES, handshake, skip, violation};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
const READ_AHEAD_BYTES: usize = 64 << 10;
/// The longest refused payload that is read past, to keep its connection.
const MOST_SKIPPED_BYTES: u32 = 2 * MOST_PAYLOAD_BYTES;
/// The tag of an empty request, whose answer ends the replying thread.
const LAST_TAG: u64 = u64::MAX;

/// Serves `volume` until the client leaves or `is_closing`, and until all its requests are over.
pub fn serve(volume: &Volume, socket: &Socket, is_closing: &AtomicBool) {
    match converse(volume, socket, is_closing) {
        Err(error) if error.kind() == ErrorKind::InvalidData => tracing::warn!("dropped a client: {error}"),
        Err(error) => tracing::debug!("lost a client: {error}"),
        Ok(()) => tracing::debug!("a client left"),
    }
}

fn converse(volume: &Volume, mut socket: &Socket, is_closing: &AtomicBool) -> io::Result<()> {
    let set_timeouts =
        |socket: &Socket, time| socket.set_read_timeout(time).and(socket.set_write_timeout(time));
    let mut incoming = BufReader::with_capacity(READ_AHEAD_BYTES, socket);
    set_timeouts(socket, Some(HANDSHAKE_TIMEOUT))?;
    if !handshake::negotiate(&mut incoming, &mut socket, volume.capacity())? {
        return Ok(());
    }
    set_timeouts(socket, None)?;
    let connection = Connection {
        queue: volume.queue(),
        capacity: volume.capacity(),
        window: Window::default(),
        outgoing: Mutex::new(socket),
    };
    thread::scope(|scope| {
        thread::Builder::new().name("nbd-replies".to_owned()).spawn_scoped(scope, || connection.reply())?;
        let mut batch = Vec::new();
        let result = connection.receive(&mut incoming, &mut batch, is_closing);
        connection.submit(&mut batch);
        connection.window.wait_until_empty();
        connection.queue.submit(LAST_TAG, Request::Discard { offset: 0, len: 0 });
        result
    })
}

struct Connection<'a> {
    queue: Queue,
    capacity: u64,
    window: Window,
    /// Locked while a reply is being written, since refusals come from the receiving thread.
    outgoing: Mutex<&'a Socket>,
}

type Batch = Vec<(u64, Request)>;

impl Connection<'_> {
    fn submit(&self, batch: &mut Batch) {
        if !batch.is_empty() {
            self.queue.submit_all(batch.drain(..));
        }
    }

    /// `batch` is submitted before anything that can block.
    fn receive(
        &self,
        from: &mut BufReader<&Socket>,
        batch: &mut Batch,
        is_closing: &AtomicBool,
    ) -> io::Result<()> {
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
            let Header { cookie, offset, len, .. } = header;
            let mut admit =
                |bytes, next| self.window.admit(Slot { cookie, bytes, next }, || self.submit(batch));
            let sized = |spare: Option<Buffer>| spare.unwrap_or_else(|| Buffer::new(len as usize));
            let tagged = match header.command(self.capacity) {
                Ok(Command::Read) => {
                    let (tag, spare) = admit(len as usize, Next::ReplyWithData);
                    (tag, Request::Read { offset, buffer: sized(spare) })
                }
                Ok(Command::Write) => {
                    let (tag, spare) = admit(len as usize, Next::Reply);
                    let mut buffer = sized(spare);
                    if let Err(error) = from.read_exact(&mut buffer) {
                        self.window.release([Completion::new(tag, Ok(()), None)]);
                        return Err(error);
                    }
                    (tag, Request::Write { offset, buffer, fua: header.fua() })
                }
                Ok(Command::Zero) => {
                    let next = if header.fua() { Next::Flush } else { Next::Reply };
                    (admit(0, next).0, Request::Discard { offset, len: len.into() })
                }
                Ok(Command::Flush) => (admit(0, Next::Reply).0, Request::Flush),
                Ok(Command::Disconnect) => break,
                Err(error) => {
                    self.submit(batch);
                    self.refuse(from, &header, error)?;
                    continue;
                }
            };
            batch.push(tagged);
        }
        Ok(())
    }

    fn refuse(&self, from: &mut impl Read, header: &Header, error: Errno) -> io::Result<()> {
        tracing::debug!("refused {header:?} as {error:?}");
        let payload = header.payload_bytes();
        let reply = || self.outgoing.lock().write_all(&reply_header(header.cookie, Some(error)));
        if payload > MOST_SKIPPED_BYTES {
            reply()?;
            return Err(violation(format!(
                "a write has {payload} bytes, and the limit is {MOST_PAYLOAD_BYTES}"
            )));
        }
        skip(from, payload)?;
        reply()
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
                headers.push((reply_header(slot.cookie, result.as_ref().err().map(Errno::from)), has_data));
                true
            });
            let mut slices = Vec::with_capacity(2 * headers.len());
            for ((header, has_data), completion) in headers.iter().zip(&finished) {
                slices.push(IoSlice::new(header));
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
            match socket.send_vectored(slices) {
                Ok(sent @ 1..) => IoSlice::advance_slices(&mut slices, sent),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                _ => {
                    // Nothing may follow half a reply. This ends the receiving thread too.
                    let _ = socket.shutdown(Shutdown::Both);
                    return;
                }
            }
        }
    }
}
