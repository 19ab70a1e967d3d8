//! The way in and out: requests and commands arrive here, and their replies leave.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use smallvec::SmallVec;
use spindown_policies::{Access, AccessKind, DiskId, Event, WakeCause};

use super::Core;
use super::exec::{Executor, Signal};
use super::read::LOOKUPS;
use crate::buffer::Whereabouts;
use crate::{Buffer, Completion, Error, Request, Result, ScrubReport};

/// Whom a reply is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Token {
    pub client: u64,
    pub tag: u64,
}

pub(crate) type Tagged = SmallVec<[(u64, Request); LOOKUPS]>;

#[derive(Debug)]
pub(crate) enum Command {
    Open,
    /// Take every deferred write home.
    Drain,
    Sleep,
    Wake,
    Scrub,
    /// Let go of a member, so that the driver can put another device in its place.
    Retire(DiskId),
    /// Take in the device that is now in a retired member's place, under this name.
    Adopt(DiskId, String),
    WaitForRebuild,
    Close,
}

#[derive(Debug)]
pub(crate) struct Reply {
    pub client: u64,
    pub completion: Completion,
    pub scrub: Option<Box<ScrubReport>>,
}

pub(super) struct Requests {
    pub in_flight: Cell<usize>,
    pub finished: Signal,
    replies: RefCell<Vec<Reply>>,
}

impl Requests {
    pub fn new(exec: &Rc<Executor>) -> Self {
        Self { in_flight: Cell::new(0), finished: Signal::new(exec), replies: RefCell::default() }
    }
}

impl Core {
    /// Moves the replies that are ready to the end of `replies`.
    pub fn take_replies(&self, replies: &mut Vec<Reply>) {
        replies.append(&mut self.requests.replies.borrow_mut());
    }

    /// Whether no request or command is in flight.
    pub fn is_idle(&self) -> bool {
        self.requests.in_flight.get() == 0
    }

    fn reply(&self, token: Token, result: Result<()>, buffer: Option<Buffer>, stalled: bool) {
        let completion = Completion { tag: token.tag, result, buffer, stalled };
        self.requests.replies.borrow_mut().push(Reply { client: token.client, completion, scrub: None });
    }

    fn range_of(&self, request: &Request) -> Result<Range<u64>> {
        let (offset, len) = match request {
            Request::Read { offset, buffer } | Request::Write { offset, buffer, .. } => {
                (*offset, buffer.len() as u64)
            }
            Request::Discard { offset, len } => (*offset, *len),
            Request::Flush => (0, 0),
        };
        let capacity = self.layout.capacity();
        match offset.checked_add(len) {
            _ if self.is_closing() => Err(Error::Closed),
            Some(end) if end <= capacity => Ok(offset..end),
            _ => Err(Error::OutOfRange { offset, len, capacity }),
        }
    }

    /// Submits requests of one client, each with its tag.
    pub fn submit_all(&self, client: u64, requests: Tagged) {
        let later = requests.iter().skip(1);
        let mut cached =
            later.map(|(_, request)| self.foresee(request)).collect::<SmallVec<[_; LOOKUPS]>>().into_iter();
        for (tag, request) in requests {
            cached.next().flatten().into_iter().for_each(Whereabouts::prefetch);
            self.submit(Token { client, tag }, request);
        }
    }

    pub fn submit(&self, token: Token, request: Request) {
        let range = match self.range_of(&request) {
            Ok(range) => range,
            Err(error) => return self.reply(token, Err(error), request.into_buffer(), false),
        };
        let (arrived, len) = (self.now(), range.end - range.start);
        self.requests.in_flight.set(self.requests.in_flight.get() + 1);
        match request {
            Request::Read { mut buffer, .. } => {
                self.count(|counters| {
                    (counters.reads, counters.read_bytes) = (counters.reads + 1, counters.read_bytes + len)
                });
                self.tell(&Event::Read(range.clone()));
                self.report_accesses(range.clone(), AccessKind::Read);
                if self.read_from_cache(range.clone(), &mut buffer) {
                    return self.answer(token, arrived, Ok(()), Some(buffer));
                }
                self.spawn(|core| async move {
                    let result = core.read(range, &mut buffer).await;
                    core.answer(token, arrived, result, Some(buffer));
                });
            }
            Request::Write { buffer, fua, .. } => {
                self.count(|counters| {
                    (counters.writes, counters.written_bytes) =
                        (counters.writes + 1, counters.written_bytes + len);
                });
                self.tell(&Event::Write(range.clone()));
                let may_stream = self.may_stream(len, fua);
                if !may_stream {
                    self.report_accesses(range.clone(), AccessKind::Write);
                }
                self.spawn(|core| async move {
                    let (result, buffer) = core.write(range, buffer, fua, may_stream).await;
                    core.answer(token, arrived, result, Some(buffer));
                });
            }
            Request::Discard { .. } => self.spawn(|core| async move {
                let result = core.discard(range).await;
                core.answer(token, arrived, result, None);
            }),
            Request::Flush => self.spawn(|core| async move {
                let result = core.flush_volume().await;
                core.answer(token, arrived, result, None);
            }),
        }
    }

    pub(super) fn report_accesses(&self, range: Range<u64>, kind: AccessKind) {
        self.layout.spans(range).for_each(|span| self.report_access(Access::new(span.block, kind)));
    }

    fn answer(&self, token: Token, arrived: Duration, result: Result<()>, buffer: Option<Buffer>) {
        let stalled = self.was_stalled(arrived);
        self.count(|counters| {
            counters.stalled_requests += u64::from(stalled);
            counters.failed_requests += u64::from(result.is_err());
        });
        if buffer.is_some() {
            if stalled {
                self.tell(&Event::Stalled);
            }
            self.tell(&Event::Answered(self.now() - arrived));
        }
        self.reply(token, result, buffer, stalled);
        self.requests.in_flight.set(self.requests.in_flight.get() - 1);
        self.requests.finished.notify();
    }

    async fn flush_volume(&self) -> Result<()> {
        self.sync_log(WakeCause::Write).await?;
        self.settle_streams().await
    }

    pub fn order(&self, token: Token, command: Command) {
        if self.is_closing() {
            return self.reply(token, Err(Error::Closed), None, false);
        }
        let is_counted = usize::from(!matches!(command, Command::Close));
        self.requests.in_flight.set(self.requests.in_flight.get() + is_counted);
        if matches!(command, Command::Close) {
            self.begin_closing();
        }
        self.spawn(|core| async move {
            let mut scrub = None;
            let result = match command {
                Command::Open => core.open().await,
                Command::Drain => core.drain_all(WakeCause::Operator).await,
                Command::Sleep => core.go_to_sleep().await,
                Command::Wake => {
                    core.wake_all(core.layout.all(), WakeCause::Operator).await;
                    Ok(())
                }
                Command::Scrub => core.scrub().await.map(|report| scrub = Some(Box::new(report))),
                Command::Retire(disk) => core.retire(disk).await,
                Command::Adopt(disk, name) => core.adopt(disk, name).await,
                Command::WaitForRebuild => core.wait_for_rebuild().await,
                Command::Close => core.close().await,
            };
            let completion = Completion::new(token.tag, result, None);
            core.requests.replies.borrow_mut().push(Reply { client: token.client, completion, scrub });
            core.requests.in_flight.set(core.requests.in_flight.get() - is_counted);
            core.requests.finished.notify();
        });
    }

    async fn go_to_sleep(&self) -> Result<()> {
        // A stream keeps its disks up for a while after its last write.
        let lock = self.mutator.lock().await;
        self.close_windows(WakeCause::Operator).await?;
        drop(lock);
        self.tell(&Event::SleepRequested);
        self.wait_for_destage().await;
        self.sleep_all().await;
        self.check_writable()
    }
}
