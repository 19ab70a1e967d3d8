//! The way in and out: requests and commands arrive here, and their replies leave.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use smallvec::SmallVec;
use spindown_policies::{Access, AccessKind, DiskId, DiskSet, Event, Purpose, WakeCause};

use super::Core;
use super::exec::{Executor, Semaphore, Signal};
use super::fetch::{How, Want};
use super::plan::Tier;
use crate::format::BLOCK;
use crate::{Buffer, Completion, Error, EventKind, Request, Result, ScrubReport};

/// Reads hold at most this many blocks in flight, all told, and a long one goes in steps.
const MOST_BLOCKS_IN_FLIGHT: usize = 8192;
const STEP_BYTES: u64 = 2 << 20;

/// Whom a reply is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Token {
    pub client: u64,
    pub tag: u64,
}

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
    reading: Semaphore,
    replies: RefCell<Vec<Reply>>,
}

impl Requests {
    pub fn new(exec: &Rc<Executor>) -> Self {
        let reading = Semaphore::new(exec, MOST_BLOCKS_IN_FLIGHT);
        Self { in_flight: Cell::new(0), finished: Signal::new(exec), reading, replies: RefCell::default() }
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

    /// Lets memory fetch the first cached block of `request` while the request before it is served.
    pub fn foresee(&self, request: &Request) {
        if let Request::Read { offset, .. } = *request
            && offset < self.layout.capacity()
            && let Some(bytes) = self.cache.borrow().get(self.layout.locate(offset).0)
        {
            crate::buffer::prefetch(bytes);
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

    /// Serves a read at once if RAM has all of it. Otherwise it may leave anything in `out`.
    fn read_from_cache(&self, range: Range<u64>, mut out: &mut [u8]) -> bool {
        let (cache, pending, mut hits) = (self.cache.borrow(), self.pending.borrow(), 0);
        for span in self.layout.spans(range) {
            let Some(bytes) = cache.get(span.block).filter(|_| !pending.touches(span.block)) else {
                return false;
            };
            let (part, rest) = out.split_at_mut(span.bytes.len());
            part.copy_from_slice(&bytes[span.bytes]);
            (out, hits) = (rest, hits + 1);
        }
        self.count(|counters| counters.cache_hits += hits);
        true
    }

    /// Counts hits and misses, and tells the policy of a read that needs the disks.
    fn classify(&self, range: &Range<u64>, wants: &[Want]) {
        let mut missed = DiskSet::EMPTY;
        for Want { block, bytes } in wants {
            let hidden = bytes.as_ref().is_some_and(|bytes| self.pending.borrow().covers(*block, bytes));
            let tier = if hidden { Tier::Log } else { self.tier(*block) };
            let is_hit = self.cache.borrow().get(*block).is_some();
            self.count(|counters| {
                counters.cache_hits += u64::from(is_hit);
                counters.cache_misses += u64::from(!is_hit);
                counters.flash_hits += u64::from(tier == Tier::Flash);
            });
            if tier == Tier::Disks {
                missed |= self.own_disks(*block);
            }
            self.propagate_on_demand(*block);
        }
        if !missed.is_empty() {
            self.tell(&Event::Missed(range.clone(), missed));
        }
    }

    async fn read(&self, range: Range<u64>, mut out: &mut [u8]) -> Result<()> {
        let mut at = range.start;
        while at < range.end {
            let step = at..range.end.min((at + STEP_BYTES) / BLOCK as u64 * BLOCK as u64);
            let wants: SmallVec<[_; 2]> = self
                .layout
                .spans(step.clone())
                .map(|span| Want { block: span.block, bytes: Some(span.bytes) })
                .collect();
            let _room = self.requests.reading.acquire(wants.len()).await;
            self.classify(&step, &wants);
            let fetched = self.fetch(&wants, How::new(Purpose::Read, WakeCause::Read)).await;
            for (want, block) in wants.into_iter().zip(fetched.blocks) {
                let (Some(bytes), Ok(block)) = (want.bytes, block) else {
                    self.count(|counters| counters.lost_blocks += 1);
                    self.emit(want.block.disk(), EventKind::Lost(1));
                    return Err(Error::Unreadable { offset: at });
                };
                let (part, rest) = out.split_at_mut(bytes.len());
                at += bytes.len() as u64;
                part.copy_from_slice(&block[bytes]);
                out = rest;
            }
        }
        Ok(())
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
