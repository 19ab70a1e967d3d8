//! The ways to wait for a reply: a queue for many requests, and a future for one.

use std::fmt;
use std::future::Future;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::Volume;
use super::inlet::Inlet;
use super::lent::LentRing;
use crate::core::{Reply, Tagged, Token};
use crate::{Completion, Request};

#[derive(Default)]
struct Contents {
    replies: Vec<Reply>,
    waker: Option<Waker>,
    sleepers: usize,
}

#[derive(Default)]
pub(super) struct Mailbox {
    contents: Mutex<Contents>,
    filled: Condvar,
}

impl Mailbox {
    /// Says whether anyone is waiting, and so has to be told by [`Mailbox::announce`].
    pub fn put(&self, reply: Reply) -> bool {
        let mut contents = self.contents.lock();
        contents.replies.push(reply);
        contents.sleepers > 0 || contents.waker.is_some()
    }

    pub fn announce(&self) {
        let waker = self.contents.lock().waker.take();
        self.filled.notify_all();
        waker.into_iter().for_each(Waker::wake);
    }

    pub fn is_filled(&self) -> bool {
        !self.contents.lock().replies.is_empty()
    }

    /// Says whether it is empty, and if so keeps a waker for the next reply.
    pub fn wake_when_filled(&self, waker: impl FnOnce() -> Waker) -> bool {
        let contents = &mut *self.contents.lock();
        contents.replies.is_empty().then(|| contents.waker.get_or_insert_with(waker)).is_some()
    }

    fn wait(&self, timeout: Option<Duration>) -> MutexGuard<'_, Contents> {
        let mut contents = self.contents.lock();
        if contents.replies.is_empty() && timeout != Some(Duration::ZERO) {
            contents.sleepers += 1;
            let is_empty = |contents: &mut Contents| contents.replies.is_empty();
            match timeout.and_then(|timeout| Instant::now().checked_add(timeout)) {
                Some(deadline) => drop(self.filled.wait_while_until(&mut contents, is_empty, deadline)),
                None => self.filled.wait_while(&mut contents, is_empty),
            }
            contents.sleepers -= 1;
        }
        contents
    }

    /// Waits for the one reply that it will get.
    pub fn take_one(&self) -> Reply {
        self.wait(None).replies.swap_remove(0)
    }
}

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

    /// Starts a request. Its [`Completion`] carries `tag`.
    pub fn submit(&self, tag: u64, request: Request) {
        self.volume.hub().step(|core| core.submit(Token { client: self.client, tag }, request));
    }

    /// Starts several requests, more cheaply than one by one.
    pub fn submit_all(&self, requests: impl IntoIterator<Item = (u64, Request)>) {
        self.start(requests.into_iter().collect(), None);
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
        let requests = requests.into_iter().collect();
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        match self.ring.get_or_init(|| self.volume.lend_a_ring()) {
            Some(ring) => {
                ring.run(self.volume.hub(), &self.mailbox, deadline, |lent| self.start(requests, lent))
            }
            None => self.start(requests, None),
        }
        self.wait(deadline.map(|deadline| deadline.saturating_duration_since(Instant::now())), done);
    }

    /// The requests come collected, so that the caller's code does not run under the engine's lock.
    fn start(&self, requests: Tagged, lent: Option<&Inlet>) {
        if !requests.is_empty() {
            self.volume.hub().step_with_ring(lent, |core| core.submit_all(self.client, requests));
        }
    }

    /// Waits until a request has completed or `timeout` has passed, and adds all that have to `done`.
    pub fn wait(&self, timeout: Option<Duration>, done: &mut Vec<Completion>) {
        done.extend(self.mailbox.wait(timeout).replies.drain(..).map(|reply| reply.completion));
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
        self.0.take_one().completion
    }
}

impl Future for Pending {
    type Output = Completion;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Completion> {
        let mut contents = self.0.contents.lock();
        match contents.replies.pop() {
            Some(reply) => Poll::Ready(reply.completion),
            None => {
                contents.waker = Some(cx.waker().clone());
                Poll::Pending
            }
        }
    }
}

impl fmt::Debug for Pending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pending").finish_non_exhaustive()
    }
}
