//! The requests in flight: taking them in, while there is room, and answering them.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use slab::Slab;
use spindown_policies::{AccessKind, Event, WakeCause};

use super::{Command, Core, Reply, Token};
use crate::core::base::{Base, Generation, Readers, Signal};
use crate::core::cache::Class;
use crate::core::read::{Copies, LOOKUPS, Sink};
use crate::{Buffer, Completion, Culprit, Error, Request, Result};

/// The core has no room for another request while this many are in flight, or this many bytes.
const MOST_REQUESTS: usize = 4096;
const MOST_BYTES: u64 = 256 << 20;

/// Requests with their tags.
pub type Tagged = smallvec::IntoIter<[(u64, Request); LOOKUPS]>;

/// What has arrived while one core hands over to the next.
pub enum Parked {
    Request(Token, Request),
    Command(Token, Command),
}

/// When a request came, and what it takes of the room.
#[derive(Clone, Copy)]
struct Admission {
    token: Token,
    arrived: Duration,
    bytes: u64,
    skipped_log: bool,
}

/// A read that has a task.
struct Reading {
    token: Token,
    len: usize,
    /// Unless the disks have it, or it has been given back.
    buffer: Option<Buffer>,
    is_cancelled: bool,
}

pub(super) struct Requests {
    /// Commands count too.
    in_flight: Cell<usize>,
    bytes_in_flight: Cell<u64>,
    /// When the last stalled request was answered.
    wait_ended: Cell<Option<Duration>>,
    finished: Signal,
    /// The writes to plain disks that are in flight.
    pub(super) writes: Readers,
    reads: RefCell<Slab<Reading>>,
    pub(super) replies: RefCell<Vec<Reply>>,
    pub(super) parked: RefCell<Option<Vec<Parked>>>,
}

impl Requests {
    pub fn new(base: &Base) -> Self {
        Self {
            in_flight: Cell::new(0),
            bytes_in_flight: Cell::new(0),
            wait_ended: Cell::new(None),
            finished: base.signal(),
            writes: Readers::new(&base.exec),
            reads: RefCell::default(),
            replies: RefCell::default(),
            parked: RefCell::default(),
        }
    }

    pub(super) fn begin(&self, bytes: u64) {
        self.in_flight.update(|count| count + 1);
        self.bytes_in_flight.update(|total| total + bytes);
    }

    pub(super) fn end(&self, bytes: u64) {
        self.in_flight.update(|count| count - 1);
        self.bytes_in_flight.update(|total| total - bytes);
        self.finished.notify();
    }

    pub async fn wait_for_all(&self) {
        self.finished.until(|| self.in_flight.get() == 0).await;
    }
}

/// The buffer of one of [`Requests::reads`].
struct Destination<'a>(&'a Requests, usize);

impl Sink for Destination<'_> {
    fn client(&self) -> u64 {
        self.0.reads.borrow()[self.1].token.client
    }

    fn is_wanted(&self) -> bool {
        !self.0.reads.borrow()[self.1].is_cancelled
    }

    fn take(&self, suits: impl FnOnce(&Buffer) -> bool) -> Option<Buffer> {
        self.0.reads.borrow_mut()[self.1].buffer.take_if(|buffer| suits(buffer))
    }

    fn give_back(&self, buffer: Buffer) {
        self.0.reads.borrow_mut()[self.1].buffer = Some(buffer);
    }
}

fn nothing_to_copy<T>(_: T) -> Copies {
    Copies::default()
}

impl Core {
    /// Moves the replies that are ready to the end of `replies`.
    pub fn take_replies(&self, replies: &mut Vec<Reply>) {
        replies.append(&mut self.requests.replies.borrow_mut());
    }

    /// The same for one client's.
    pub fn take_replies_for(&self, client: u64, replies: &mut Vec<Reply>) {
        replies.extend(self.requests.replies.borrow_mut().extract_if(.., |reply| reply.client == client));
    }

    /// Whether no request or command is in flight.
    pub fn is_idle(&self) -> bool {
        self.requests.in_flight.get() == 0
    }

    /// Whether another request should be submitted now. It is up to the driver to hold its caller back.
    pub fn has_room(&self) -> bool {
        let Requests { in_flight, bytes_in_flight, parked, .. } = &self.requests;
        if parked.borrow().is_some() {
            return false;
        }
        in_flight.get() < MOST_REQUESTS && bytes_in_flight.get() < MOST_BYTES || self.base.is_closing()
    }

    /// From now on, keeps what arrives for [`Core::unpark`], and has no room. It begins with `parked`.
    pub fn park(&self, parked: Vec<Parked>) {
        self.requests.parked.replace(Some(parked));
    }

    /// Ends the parking, and gives what has arrived.
    pub fn take_parked(&self) -> Vec<Parked> {
        self.requests.parked.take().unwrap_or_default()
    }

    /// Ends the parking, and starts what has arrived.
    pub fn unpark(&self) {
        for parked in self.take_parked() {
            match parked {
                Parked::Request(token, request) => self.submit(token, request),
                Parked::Command(token, command) => self.order(token, command),
            }
        }
    }

    pub(super) fn reply(&self, token: Token, result: Result<()>, buffer: Option<Buffer>) {
        self.requests.replies.borrow_mut().push(Reply::new(
            token,
            Completion::new(token.tag, result, buffer),
            Copies::default(),
        ));
    }

    fn range_of(&self, request: &Request) -> Result<Range<u64>> {
        let (offset, len) = match request {
            Request::Read { offset, buffer } | Request::Write { offset, buffer, .. } => {
                (*offset, buffer.len() as u64)
            }
            Request::Discard { offset, len }
            | Request::Warm { offset, len }
            | Request::Pin { offset, len }
            | Request::Unpin { offset, len } => (*offset, *len),
            Request::Metadata(request) | Request::Disk(_, request) => return self.range_of(request),
            Request::Flush => (0, 0),
        };
        let capacity = self.layout.capacity();
        match offset.checked_add(len) {
            _ if self.base.is_closing() => Err(Error::Closed),
            _ if self.base.settings.read_only
                && !matches!(request, Request::Read { .. } | Request::Flush) =>
            {
                Err(Error::ReadOnly)
            }
            Some(end) if end <= capacity => Ok(offset..end),
            _ => Err(Error::OutOfRange { offset, len, capacity }),
        }
    }

    /// Submits `requests` of one client from the front: the first `least`, and more while there is room.
    pub fn submit_some(&self, client: u64, requests: &mut Tagged, least: usize) {
        for position in 0.. {
            if position >= least && !self.has_room() {
                return;
            }
            if position % LOOKUPS == 0 {
                self.reads.foresee(requests.as_slice().iter().take(LOOKUPS).skip(1).map(|tagged| &tagged.1));
            }
            let Some((tag, request)) = requests.next() else { return };
            self.submit(Token { client, tag }, request);
        }
    }

    /// Gives the request back if there is no room for it.
    pub fn try_submit(&self, token: Token, request: Request) -> Result<(), Request> {
        if !self.has_room() {
            return Err(request);
        }
        self.submit(token, request);
        Ok(())
    }

    /// Takes the request whether or not there is room.
    pub fn submit(&self, token: Token, request: Request) {
        if let Some(parked) = &mut *self.requests.parked.borrow_mut() {
            return parked.push(Parked::Request(token, request));
        }
        let mut request = request;
        let found = self.place_on_disk(&mut request).and_then(|()| self.range_of(&request));
        let range = match found.and_then(|range| self.check_served(&range, &request).map(|()| range)) {
            Ok(range) => range,
            Err(error) => return self.reply(token, Err(error), request.into_buffer()),
        };
        let mut is_metadata = false;
        loop {
            (request, is_metadata) = match request {
                Request::Metadata(inner) => (*inner, self.caches.uses_flash()),
                Request::Disk(_, inner) => (*inner, is_metadata),
                _ => break,
            };
        }
        let has_bytes = matches!(request, Request::Read { .. } | Request::Write { .. });
        let admission = Admission {
            token,
            arrived: self.base.now(),
            skipped_log: false,
            bytes: if has_bytes { range.end - range.start } else { 0 },
        };
        self.requests.begin(admission.bytes);
        if is_metadata && has_bytes {
            self.caches.keep_metadata(self.layout.portions(range.clone()).map(|portion| portion.block));
        }
        if matches!(request, Request::Write { .. } | Request::Discard { .. }) {
            self.members.note_writing();
        }
        match request {
            Request::Flush if self.base.settings.read_only => self.end_unhurried(admission, Ok(())),
            Request::Read { buffer, .. } => self.start_read(admission, range, buffer, is_metadata),
            Request::Write { buffer, fua, .. } => {
                let may_stream = !is_metadata && self.writes.may_stream(admission.bytes);
                self.start_write(admission, range, buffer, fua, may_stream);
            }
            Request::Warm { .. } => self.start_warming(admission, range, Class::Read),
            Request::Pin { .. } => self.start_warming(admission, range, Class::Pinned),
            Request::Unpin { .. } => self.spawn(|core| async move {
                core.reads.unpin(range).await;
                core.end_unhurried(admission, Ok(()));
            }),
            Request::Discard { .. } => self.spawn(|core| {
                let write = core.begin_write();
                async move {
                    let _write = write;
                    let result = async {
                        core.fold_ends(&range).await?;
                        core.writes.discard(range).await
                    }
                    .await;
                    core.answer(admission, result.map(nothing_to_copy), None);
                }
            }),
            Request::Flush | Request::Metadata(_) | Request::Disk(..) => self.spawn(|core| async move {
                let result = core.writes.flush().await;
                core.answer(admission, result.map(nothing_to_copy), None);
            }),
        }
    }

    fn start_read(&self, admission: Admission, range: Range<u64>, buffer: Buffer, is_metadata: bool) {
        self.base.count(|counters| {
            counters.reads += 1;
            counters.read_bytes += admission.bytes;
        });
        // ext4 does not mark the inodes that it reads ahead, and a long listing must not look like a film.
        if is_metadata || self.caches.has_metadata_at(range.start) {
            self.tell(&Event::Metadata);
        }
        self.tell(&Event::Read(range.clone()));
        self.report_accesses(range.clone(), AccessKind::Read);
        // Metadata must reach the flash although RAM has it.
        let is_unsettled = self.writes.is_unsettled(range.clone());
        if !is_metadata
            && !is_unsettled
            && let Some(copies) = self.reads.read_from_cache(range.clone())
        {
            return self.answer(admission, Ok(copies), Some(buffer));
        }
        let reading =
            Reading { token: admission.token, len: buffer.len(), buffer: Some(buffer), is_cancelled: false };
        let key = self.requests.reads.borrow_mut().insert(reading);
        self.spawn(|core| async move {
            let settled =
                if is_unsettled { Box::pin(core.writes.settle(range.clone())).await } else { Ok(()) };
            let result = match settled {
                Ok(()) => core.reads.read(range, &Destination(&core.requests, key)).await,
                Err(error) => Err(error),
            };
            let reading = core.requests.reads.borrow_mut().remove(key);
            if reading.is_cancelled {
                core.requests.end(admission.bytes);
            } else {
                core.answer(admission, result, reading.buffer);
            }
        });
    }

    fn start_write(
        &self,
        admission: Admission,
        range: Range<u64>,
        buffer: Buffer,
        fua: bool,
        may_stream: bool,
    ) {
        self.base.count(|counters| {
            counters.writes += 1;
            counters.written_bytes += admission.bytes;
        });
        self.tell(&Event::Write(range.clone()));
        self.base.suspect(
            WakeCause::Write,
            Culprit { offset: range.start, len: admission.bytes, client: admission.token.client },
        );
        if !may_stream {
            self.report_accesses(range.clone(), AccessKind::Write);
        }
        let write = self.begin_write();
        self.spawn(|core| async move {
            let _write = write;
            if let Err(error) = core.fold_ends(&range).await {
                return core.answer(admission, Err(error), Some(buffer));
            }
            let (result, buffer) = core.writes.write(range, buffer, fua, may_stream).await;
            let skipped_log = matches!(result, Ok(true)) && !fua;
            core.answer(Admission { skipped_log, ..admission }, result.map(nothing_to_copy), Some(buffer));
        });
    }

    fn begin_write(&self) -> Option<Rc<Generation>> {
        self.layout.is_plain().then(|| self.requests.writes.enter())
    }

    async fn fold_ends(&self, range: &Range<u64>) -> Result<()> {
        // Boxed, so that the task of a small write stays small.
        if self.layout.is_plain() { Box::pin(self.upkeep.fold_ends(range)).await } else { Ok(()) }
    }

    fn start_warming(&self, admission: Admission, range: Range<u64>, class: Class) {
        self.spawn(|core| async move {
            let result = async {
                core.writes.settle(range.clone()).await?;
                core.reads.warm(range, class).await
            }
            .await;
            core.end_unhurried(admission, result);
        });
    }

    /// Answers a request that is expected to take long, and so is never stalled.
    fn end_unhurried(&self, admission: Admission, result: Result<()>) {
        self.reply(admission.token, result, None);
        self.requests.end(0);
    }

    /// Answers a read that is in flight at once, and says whether there was one. What it has already
    /// asked of the disks goes on, and keeps its room until that has ended.
    pub fn cancel(&self, token: Token) -> bool {
        let mut reads = self.requests.reads.borrow_mut();
        let Some((_, read)) = reads.iter_mut().find(|(_, read)| read.token == token && !read.is_cancelled)
        else {
            return false;
        };
        read.is_cancelled = true;
        self.reply(
            token,
            Err(Error::Cancelled),
            Some(read.buffer.take().unwrap_or_else(|| Buffer::new(read.len))),
        );
        true
    }

    fn answer(&self, admission: Admission, result: Result<Copies>, buffer: Option<Buffer>) {
        let stalled = self.power.was_stalled(admission.arrived, admission.skipped_log);
        self.base.count(|counters| {
            counters.stalled_requests += u64::from(stalled);
            counters.failed_requests += u64::from(result.is_err());
        });
        if stalled && buffer.is_some() {
            self.tell(&Event::Stalled);
        }
        if stalled && self.requests.wait_ended.replace(Some(self.base.now())) < Some(admission.arrived) {
            self.base.count(|counters| counters.waits += 1);
            self.tell(&Event::Waited);
        }
        if buffer.is_some() {
            self.tell(&Event::Answered(self.base.now() - admission.arrived));
        }
        let (result, copies) = match result {
            Ok(copies) => (Ok(()), copies),
            Err(error) => (Err(error), Copies::default()),
        };
        let Admission { token, skipped_log, .. } = admission;
        let completion = Completion { tag: token.tag, result, buffer, stalled, skipped_log };
        self.requests.replies.borrow_mut().push(Reply::new(token, completion, copies));
        self.requests.end(admission.bytes);
    }
}
