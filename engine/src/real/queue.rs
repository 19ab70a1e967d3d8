//! The ways to wait for a reply: a queue for many requests, and a future for one.

use std::fmt;
use std::future::Future;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::Volume;
use super::lent::LentRing;
use super::mailbox::Mailbox;
use crate::core::{Reply, Tagged, Token};
use crate::{Completion, Request};

/// Many requests in flight at once. One thread may submit while another waits.
///
/// It keeps its volume open. Dropping it abandons the answers, but not the requests.
pub struct Queue {
    volume: Volume,
    mailbox: Arc<Mailbox>,
    client: u64,
    ring: OnceLock<Option<LentRing>>,
}

impl Queue {
    pub(super) fn new(volume: Volume) -> Self {
        let mailbox = Arc::<Mailbox>::default();
        Self { client: volume.hub().register(mailbox.clone(), false), mailbox, volume, ring: OnceLock::new() }
    }

    /// A number that no other queue of this volume has.
    pub fn id(&self) -> u64 {
        self.client
    }

    fn token(&self, tag: u64) -> Token {
        Token { client: self.client, tag }
    }

    /// Starts a request, once the volume [has room](Volume#backpressure). Its [`Completion`] carries `tag`.
    pub fn submit(&self, tag: u64, request: Request) {
        self.volume.hub().step_with_room(|core| core.submit(self.token(tag), request));
    }

    /// As [`Queue::submit`], but never waits.
    ///
    /// # Errors
    /// Gives the request back if the volume has no room for it.
    pub fn try_submit(&self, tag: u64, request: Request) -> Result<(), Request> {
        self.volume.hub().step(|core| core.try_submit(self.token(tag), request))
    }

    /// Starts several requests, more cheaply than one by one.
    pub fn submit_all(&self, requests: impl IntoIterator<Item = (u64, Request)>) {
        self.start(&mut SmallVec::from_iter(requests).into_iter());
    }

    /// As [`Queue::submit_all`] and then [`Queue::wait`], for a thread that does little else. That thread
    /// carries out small reads itself, which saves waking another and being woken by it.
    ///
    /// The thread gets an io_uring for that, and the queue another thread, which takes over the reads that
    /// are in flight if the caller stays away. As with any io_uring:
    /// - Until the queue has been dropped, the thread's blocking system calls may fail with `EINTR`.
    /// - Those reads cannot end while the thread is in a system call that signals do not interrupt, such as
    ///   `fsync`. So it must not use a filesystem that lies on this volume.
    /// - A seccomp filter on the thread must let io_uring pass, or refuse it with an error.
    pub fn submit_and_wait(
        &self,
        requests: impl IntoIterator<Item = (u64, Request)>,
        timeout: Option<Duration>,
        done: &mut Vec<Completion>,
    ) {
        let (hub, mut requests) = (self.volume.hub(), SmallVec::from_iter(requests).into_iter());
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        if let Some(ring) = self.ring.get_or_init(|| self.volume.lend_a_ring()) {
            // Waiting for room comes after this, since the reads on the ring may be what takes it.
            ring.run(hub, &self.mailbox, deadline, |lent| {
                if !requests.as_slice().is_empty() {
                    hub.step_with_ring(lent, |core| core.submit_some(self.client, &mut requests, 0));
                }
            });
        }
        self.start(&mut requests);
        self.wait(deadline.map(|deadline| deadline.saturating_duration_since(Instant::now())), done);
    }

    /// The requests come collected, so that the caller's code does not run under the engine's lock.
    fn start(&self, requests: &mut Tagged) {
        let mut hits = Vec::new();
        while !requests.as_slice().is_empty() {
            self.volume.hub().step_with_room(|core| {
                core.submit_some(self.client, requests, 1);
                core.take_replies_for(self.client, &mut hits);
            });
            self.mailbox.copy_and_put(&mut hits);
        }
    }

    /// Waits until a request has completed or `timeout` has passed, and adds all that have to `done`.
    pub fn wait(&self, timeout: Option<Duration>, done: &mut Vec<Completion>) {
        self.mailbox.take_all(timeout, done);
    }

    /// A descriptor for `poll`, `epoll` or an async runtime. It is readable for as long as completions are
    /// waiting; take them with [`Queue::wait`] and a timeout of zero. Do not read it yourself.
    ///
    /// # Errors
    /// If the system refuses another descriptor. Only the first call can fail.
    pub fn descriptor(&self) -> io::Result<BorrowedFd<'_>> {
        self.mailbox.flag().map(AsFd::as_fd)
    }

    /// Has the read with this tag complete at once, with its buffer and [`Error::Cancelled`](crate::Error::Cancelled).
    /// A wake that it has caused goes on.
    ///
    /// Says whether there was such a read in flight. Writes, flushes and discards cannot be cancelled: they
    /// may be half done, and complete as usual.
    pub fn cancel(&self, tag: u64) -> bool {
        self.volume.hub().step(|core| core.cancel(self.token(tag)))
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        self.volume.hub().unregister(self.client);
    }
}

impl fmt::Debug for Queue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Queue").finish_non_exhaustive()
    }
}

/// A request in flight. It can be awaited on any runtime. Dropping it abandons the answer, but not the
/// request.
#[must_use = "the request goes on, but its result is lost"]
pub struct Pending(pub(super) Arc<Mailbox>);

impl Pending {
    /// Blocks until the request has completed.
    pub fn wait(self) -> Completion {
        self.0.take_one().finish()
    }
}

impl Future for Pending {
    type Output = Completion;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Completion> {
        self.0.poll_one(cx).map(Reply::finish)
    }
}

impl fmt::Debug for Pending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pending").finish_non_exhaustive()
    }
}
