//! A socket or a serial port on which a whole exchange has one deadline, so that a meter which trickles bytes
//! cannot hold the sampler.

use std::fs::File;
use std::io::{self, BufRead, ErrorKind, Read, Write};
use std::net::{Ipv6Addr, TcpStream, ToSocketAddrs};
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, Instant};

/// The longest line or reply that a meter may send.
pub(super) const MAX_REPLY_BYTES: u64 = 64 * 1024;

/// `address` as `host:port`, if it is a plain host with or without a port.
pub(super) fn host_and_port(address: &str, default_port: u16) -> Option<String> {
    let (host, port) = match address.rsplit_once(':') {
        Some((host, port)) if !address.ends_with(']') => (host, port.parse().ok().filter(|&port| port > 0)?),
        _ => (address, default_port),
    };
    let is_valid = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(inner) => inner.parse::<Ipv6Addr>().is_ok(),
        None => !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c)),
    };
    is_valid.then(|| format!("{}:{port}", host.to_ascii_lowercase()))
}

pub(super) trait Stream: Read + Write + AsFd + Send {}
impl Stream for TcpStream {}
impl Stream for File {}

pub(super) struct Wire {
    stream: Box<dyn Stream>,
    timeout: Duration,
    deadline: Instant,
}

impl Wire {
    /// `stream` must be non-blocking.
    pub fn new(stream: impl Stream + 'static, timeout: Duration) -> Self {
        Self { stream: Box::new(stream), timeout, deadline: Instant::now() + timeout }
    }

    pub fn connect(address: &str, timeout: Duration) -> io::Result<Self> {
        let mut outcome = Err(io::Error::other("the name has no address"));
        for address in address.to_socket_addrs().map_err(unreachable)? {
            outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, timeout));
        }
        let stream = outcome.map_err(unreachable)?;
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        Ok(Self::new(stream, timeout))
    }

    /// Sends a request, and starts the time that its answer may take.
    pub fn send(&mut self, request: &str) -> io::Result<()> {
        self.deadline = Instant::now() + self.timeout;
        let mut rest = request.as_bytes();
        while !rest.is_empty() {
            match self.when_ready(libc::POLLOUT, |stream| stream.write(rest))? {
                0 => return Err(ErrorKind::WriteZero.into()),
                written => rest = &rest[written..],
            }
        }
        Ok(())
    }

    fn when_ready(
        &mut self,
        events: libc::c_short,
        mut transfer: impl FnMut(&mut dyn Stream) -> io::Result<usize>,
    ) -> io::Result<usize> {
        loop {
            let Some(left) = self.deadline.checked_duration_since(Instant::now()) else {
                return Err(timed_out(self.timeout));
            };
            match transfer(&mut *self.stream) {
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                outcome => return outcome,
            }
            let mut watch = libc::pollfd { fd: self.stream.as_fd().as_raw_fd(), events, revents: 0 };
            // SAFETY: the pointer is to one live `pollfd`. Whatever the call returns, the transfer is tried again.
            unsafe { libc::poll(&raw mut watch, 1, i32::try_from(left.as_millis() + 1).unwrap_or(i32::MAX)) };
        }
    }
}

impl Read for Wire {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.when_ready(libc::POLLIN, |stream| stream.read(buffer))
    }
}

/// The next line, trimmed. One that is cut short is an error, as half a number is still a number.
pub(super) fn read_line(reader: &mut impl BufRead) -> io::Result<String> {
    let mut line = Vec::new();
    let length = reader.take(MAX_REPLY_BYTES).read_until(b'\n', &mut line)?;
    match line.last() {
        Some(b'\n') => Ok(String::from_utf8_lossy(&line).trim().to_owned()),
        _ if length as u64 == MAX_REPLY_BYTES => Err(too_long()),
        _ => Err(hung_up()),
    }
}

pub(super) fn unreachable(cause: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("cannot connect: {cause}; check `address`"))
}

pub(super) fn timed_out(timeout: Duration) -> io::Error {
    io::Error::new(
        ErrorKind::TimedOut,
        format!("no answer within {timeout:?}; if the meter is slow, raise `timeout`"),
    )
}

pub(super) fn too_long() -> io::Error {
    io::Error::other(format!("the reply is longer than the limit of {MAX_REPLY_BYTES} bytes"))
}

pub(super) fn hung_up() -> io::Error {
    io::Error::other("the meter closed the connection")
}
