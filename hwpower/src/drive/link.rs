//! One command at a time: the retries that the kernel does not make for `SG_IO`, and a verdict on each reply.

use std::io;
use std::time::{Duration, Instant};

use super::sense::{self, Sense};
use super::{DriveErrorKind, Reply, Transport};

/// Unit attentions queue up, one for each reset or change.
const ATTEMPTS: u32 = 16;
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Why a command did not succeed.
#[derive(Debug)]
pub(super) enum Failure {
    /// The device answered with this sense data, which callers may know what to do about.
    Sense(&'static str, Sense),
    Other(DriveErrorKind),
}

pub(super) type Outcome<T = ()> = Result<T, Failure>;

impl Failure {
    pub fn sense(&self) -> Option<Sense> {
        match self {
            Self::Sense(_, sense) => Some(*sense),
            Self::Other(_) => None,
        }
    }

    pub fn is_rejection(&self) -> bool {
        self.sense().is_some_and(Sense::is_rejection)
    }

    pub fn is_forbidden(&self) -> bool {
        matches!(self, Self::Other(DriveErrorKind::MissingCapability { .. }))
    }

    pub fn into_kind(self) -> DriveErrorKind {
        match self {
            Self::Sense(command, sense) => DriveErrorKind::Failed { command, reason: sense.to_string() },
            Self::Other(kind) => kind,
        }
    }
}

impl From<DriveErrorKind> for Failure {
    fn from(kind: DriveErrorKind) -> Self {
        Self::Other(kind)
    }
}

/// A command that succeeded.
pub(super) struct Answer {
    pub data: Vec<u8>,
    pub sense: Option<Sense>,
}

pub(super) struct Link {
    pub transport: Box<dyn Transport>,
    /// For every command, as even a query may queue behind a spin-up, and a time-out resets the drive.
    pub timeout: Duration,
}

impl Link {
    /// Runs a command that returns up to `length` bytes.
    pub fn run(&mut self, command: &'static str, cdb: &[u8], length: usize) -> Outcome<Answer> {
        self.exchange(command, cdb, &[], length)
    }

    /// Runs a command that takes `sent`, or else returns up to `length` bytes.
    pub fn exchange(
        &mut self,
        command: &'static str,
        cdb: &[u8],
        sent: &[u8],
        length: usize,
    ) -> Outcome<Answer> {
        let start = self.transport.now();
        let mut attempt = 1;
        loop {
            let mut data = vec![0; length];
            let reply = match sent {
                [] => self.transport.execute(cdb, &mut data, self.timeout),
                _ => self.transport.send(cdb, sent, self.timeout),
            };
            tracing::trace!(command, ?cdb, ?reply);
            let (failure, transient) = match reply {
                Err(error) => judge_error(command, &error),
                Ok(reply) => {
                    let sense = Sense::parse(&reply.sense, matches!(cdb.first(), Some(0x85 | 0xa1)));
                    let Some(verdict) = self.judge_reply(command, &reply, sense) else {
                        data.truncate(reply.transferred);
                        return Ok(Answer { data, sense });
                    };
                    verdict
                }
            };
            if !transient || attempt == ATTEMPTS || self.since(start) >= self.timeout {
                return Err(failure);
            }
            self.transport.pause(RETRY_PAUSE * (attempt - 1));
            attempt += 1;
        }
    }

    pub fn since(&self, start: Instant) -> Duration {
        self.transport.now().saturating_duration_since(start)
    }

    /// `None` for success; otherwise the failure, and whether a retry may cure it.
    fn judge_reply(
        &self,
        command: &'static str,
        reply: &Reply,
        sense: Option<Sense>,
    ) -> Option<(Failure, bool)> {
        let failed = |reason, transient| Some((DriveErrorKind::Failed { command, reason }.into(), transient));
        match (reply.host_status, reply.driver_status & 0x7, reply.status & 0x7e, sense) {
            // No connection, bad target.
            (0x01 | 0x04, ..) => Some((DriveErrorKind::Gone.into(), false)),
            (0x03, ..) | (_, 0x6, ..) => {
                let reason = format!("{command} got no answer; check the drive's cable and its power");
                Some((DriveErrorKind::TimedOut { waited: self.timeout, reason }.into(), false))
            }
            (host @ 1.., ..) => {
                // Bus busy, reset, soft error, retry, requeue, transport disrupted.
                let transient = matches!(host, 0x02 | 0x08 | 0x0b..=0x0e);
                failed(format!("the adapter reports host status {host:#04x}"), transient)
            }
            (.., Some(sense)) if !sense.is_success() => {
                Some((Failure::Sense(command, sense), sense.key == sense::UNIT_ATTENTION))
            }
            (_, driver @ 1.., ..) => failed(format!("the driver reports status {driver:#04x}"), false),
            (_, _, 0x00, _) | (_, _, 0x02, Some(_)) => None,
            (_, _, 0x08 | 0x28, _) => failed("the device stays busy".to_owned(), true),
            (_, _, 0x18, _) => failed("another host has reserved the drive".to_owned(), false),
            (_, _, status, _) => failed(format!("SCSI status {status:#04x}, with no sense data"), false),
        }
    }
}

fn judge_error(command: &'static str, error: &io::Error) -> (Failure, bool) {
    let code = error.raw_os_error();
    let kind = match code {
        Some(libc::ENODEV | libc::ENXIO) => DriveErrorKind::Gone,
        Some(libc::ENOTTY) => DriveErrorKind::unsupported("it takes no SCSI commands; use it without them"),
        _ if error.kind() == io::ErrorKind::PermissionDenied => DriveErrorKind::MissingCapability { command },
        _ => DriveErrorKind::Failed { command, reason: error.to_string() },
    };
    (kind.into(), matches!(code, Some(libc::EINTR | libc::EAGAIN | libc::EBUSY | libc::ENOMEM)))
}

/// Text from a drive, without its padding or anything that could steer a terminal.
pub(super) fn printable(bytes: &[u8]) -> String {
    let words = bytes.split(|byte| !byte.is_ascii_graphic()).filter(|word| !word.is_empty());
    words.map(String::from_utf8_lossy).collect::<Vec<_>>().join(" ")
}
