//! Where a client's replies wait for it, and the three ways to learn of them: a condition variable, a
//! waker and a descriptor.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Read, Write};
use std::sync::OnceLock;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::bell::event_counter;
use crate::Completion;
use crate::core::Reply;

thread_local! {
    /// The list that this thread last emptied, for its room.
    static SPARE: Cell<Vec<Reply>> = const { Cell::new(Vec::new()) };
}

/// Copying this much takes longer than waking a thread.
const WORTH_A_WAKE_BYTES: usize = 256 << 10;

#[derive(Default)]
struct Contents {
    replies: Vec<Reply>,
    waker: Option<Waker>,
    sleepers: usize,
    /// The flag is readable.
    is_raised: bool,
}

#[derive(Default)]
pub(super) struct Mailbox {
    contents: Mutex<Contents>,
    filled: Condvar,
    flag: OnceLock<File>,
}

/// Empties `replies`, and has the processor load the bytes of each while the one before is copied.
fn prefetching(replies: &mut Vec<Reply>) -> impl Iterator<Item = Reply> {
    let mut rest = replies.drain(..);
    std::iter::from_fn(move || {
        let reply = rest.next()?;
        if let Some(next) = rest.as_slice().first() {
            next.prefetch();
        }
        Some(reply)
    })
}

impl Mailbox {
    /// Says whether anyone is waiting, and so has to be told by [`Mailbox::announce`].
    pub fn put(&self, reply: Reply) -> bool {
        let mut contents = self.contents.lock();
        contents.replies.push(reply);
        contents.sleepers > 0 || contents.waker.is_some() || self.flag.get().is_some() && !contents.is_raised
    }

    /// Copies the bytes of `replies` on this thread, while the one that takes them works on those before.
    pub fn copy_and_put(&self, replies: &mut Vec<Reply>) {
        let (count, mut unannounced_bytes) = (replies.len(), 0);
        for (nth, mut reply) in (1..).zip(prefetching(replies)) {
            unannounced_bytes += reply.copy();
            if self.put(reply) && (unannounced_bytes >= WORTH_A_WAKE_BYTES || nth == count) {
                unannounced_bytes = 0;
                self.announce();
            }
        }
    }

    pub fn announce(&self) {
        let mut contents = self.contents.lock();
        self.update_flag(&mut contents);
        let waker = contents.waker.take();
        drop(contents);
        self.filled.notify_all();
        if let Some(waker) = waker {
            waker.wake();
        }
    }

    /// A descriptor that is readable while there are replies.
    pub fn flag(&self) -> io::Result<&File> {
        let mut contents = self.contents.lock();
        let flag = match self.flag.get() {
            Some(flag) => flag,
            None => {
                let made = event_counter(libc::EFD_NONBLOCK)?;
                self.flag.get_or_init(|| made)
            }
        };
        self.update_flag(&mut contents);
        Ok(flag)
    }

    fn update_flag(&self, contents: &mut Contents) {
        let Some(mut flag) = self.flag.get() else { return };
        match (contents.is_raised, contents.replies.is_empty()) {
            (false, false) => contents.is_raised = flag.write(&1u64.to_ne_bytes()).is_ok(),
            (true, true) => {
                // It fails only if the caller has read the descriptor, which lowers it too.
                flag.read_exact(&mut [0; 8]).ok();
                contents.is_raised = false;
            }
            _ => {}
        }
    }

    pub fn is_filled(&self) -> bool {
        !self.contents.lock().replies.is_empty()
    }

    /// Says whether it is empty, and if so keeps a waker for the next reply.
    pub fn wake_when_filled(&self, waker: impl FnOnce() -> Waker) -> bool {
        let contents = &mut *self.contents.lock();
        if contents.replies.is_empty() {
            contents.waker.get_or_insert_with(waker);
        }
        contents.replies.is_empty()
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

    /// Waits for a reply or `timeout`, and adds all that there are to `done`.
    pub fn take_all(&self, timeout: Option<Duration>, done: &mut Vec<Completion>) {
        let mut contents = self.wait(timeout);
        // The engine puts replies here under its own lock, so the copying is done outside this one.
        let mut replies =
            std::mem::replace(&mut contents.replies, SPARE.try_with(Cell::take).unwrap_or_default());
        self.update_flag(&mut contents);
        drop(contents);
        done.extend(prefetching(&mut replies).map(Reply::finish));
        SPARE.try_with(|spare| spare.set(replies)).ok();
    }

    /// Waits for the one reply that it will get.
    pub fn take_one(&self) -> Reply {
        self.wait(None).replies.swap_remove(0)
    }

    pub fn poll_one(&self, cx: &Context<'_>) -> Poll<Reply> {
        let mut contents = self.contents.lock();
        match contents.replies.pop() {
            Some(reply) => Poll::Ready(reply),
            None => {
                contents.waker = Some(cx.waker().clone());
                Poll::Pending
            }
        }
    }
}
