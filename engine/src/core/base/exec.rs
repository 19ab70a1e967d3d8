//! A small executor for the core's tasks, and the ways in which they wait for each other.
//!
//! It has one thread and no clock: the driver says what time it is. Tasks run in the order in which
//! they became ready, so a run repeats exactly. Every wait rechecks its condition, which makes a
//! spurious wake harmless.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, VecDeque};
use std::future::{Future, poll_fn};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use smallvec::SmallVec;

type Task = Pin<Box<dyn Future<Output = ()>>>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct TaskId(u32);

#[derive(Default)]
pub struct Executor {
    now: Cell<Duration>,
    current: Cell<TaskId>,
    ready: RefCell<VecDeque<TaskId>>,
    timers: RefCell<BTreeSet<(Duration, TaskId)>>,
    tasks: RefCell<Vec<Option<Task>>>,
    vacant: RefCell<Vec<TaskId>>,
}

impl Executor {
    pub fn now(&self) -> Duration {
        self.now.get()
    }

    /// Time never runs backwards, whatever threads race to report it.
    pub fn advance(&self, now: Duration) {
        self.now.set(now.max(self.now()));
        let mut timers = self.timers.borrow_mut();
        while let Some(&(_, task)) = timers.first().filter(|(at, _)| *at <= self.now()) {
            timers.pop_first();
            self.wake(task);
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.timers.borrow().first().map(|&(at, _)| at)
    }

    pub fn current(&self) -> TaskId {
        self.current.get()
    }

    pub fn wake(&self, task: TaskId) {
        self.ready.borrow_mut().push_back(task);
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        let mut tasks = self.tasks.borrow_mut();
        let id = self.vacant.borrow_mut().pop().unwrap_or(TaskId(tasks.len() as u32));
        if id.0 as usize == tasks.len() {
            tasks.push(None);
        }
        tasks[id.0 as usize] = Some(Box::pin(task));
        self.wake(id);
    }

    /// Runs tasks until all of them wait, and calls `between` before each and after the last.
    pub fn run(&self, between: impl Fn()) {
        let next = || {
            between();
            self.ready.borrow_mut().pop_front()
        };
        while let Some(id) = next() {
            let Some(mut task) = self.tasks.borrow_mut()[id.0 as usize].take() else { continue };
            self.current.set(id);
            match task.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                Poll::Pending => self.tasks.borrow_mut()[id.0 as usize] = Some(task),
                Poll::Ready(()) => self.vacant.borrow_mut().push(id),
            }
        }
    }

    /// Drops every task. Tasks own their parts, which own this, so nothing is freed without it.
    pub fn clear(&self) {
        drop(self.tasks.take());
    }

    /// Awaits `future`, but no longer than until `deadline`.
    pub async fn until<T>(&self, deadline: Option<Duration>, future: impl Future<Output = T>) -> Option<T> {
        let Some(deadline) = deadline else { return Some(future.await) };
        let (mut future, timer) = (pin!(future), (deadline, self.current()));
        self.timers.borrow_mut().insert(timer);
        let outcome = poll_fn(|cx| match future.as_mut().poll(cx) {
            Poll::Pending if self.now() < deadline => Poll::Pending,
            Poll::Pending => Poll::Ready(None),
            Poll::Ready(value) => Poll::Ready(Some(value)),
        })
        .await;
        self.timers.borrow_mut().remove(&timer);
        outcome
    }

    pub async fn sleep(&self, time: Duration) {
        self.until(Some(self.now() + time), std::future::pending::<()>()).await;
    }

    /// Lets the tasks that are ready run first.
    pub async fn pass(&self) {
        let mut passed = false;
        poll_fn(|_| {
            if std::mem::replace(&mut passed, true) {
                return Poll::Ready(());
            }
            self.wake(self.current());
            Poll::Pending
        })
        .await;
    }
}

/// Awaits two futures side by side.
pub async fn both<A, B>(first: impl Future<Output = A>, second: impl Future<Output = B>) -> (A, B) {
    let (mut first, mut second, mut outputs) = (pin!(first), pin!(second), (Poll::Pending, Poll::Pending));
    poll_fn(|cx| {
        if outputs.0.is_pending() {
            outputs.0 = first.as_mut().poll(cx);
        }
        if outputs.1.is_pending() {
            outputs.1 = second.as_mut().poll(cx);
        }
        match std::mem::replace(&mut outputs, (Poll::Pending, Poll::Pending)) {
            (Poll::Ready(first), Poll::Ready(second)) => Poll::Ready((first, second)),
            unfinished => {
                outputs = unfinished;
                Poll::Pending
            }
        }
    })
    .await
}

/// Awaits any number of futures side by side.
pub async fn together(futures: impl IntoIterator<Item = impl Future<Output = ()>>) {
    let mut left = Vec::from_iter(futures.into_iter().map(Box::pin));
    poll_fn(|cx| {
        left.retain_mut(|future| future.as_mut().poll(cx).is_pending());
        if left.is_empty() { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
}

/// Awaits whichever of two waits ends first. The other is given up.
pub async fn either(first: impl Future<Output = ()>, second: impl Future<Output = ()>) {
    let (mut first, mut second) = (pin!(first), pin!(second));
    poll_fn(|cx| if first.as_mut().poll(cx).is_ready() { Poll::Ready(()) } else { second.as_mut().poll(cx) })
        .await;
}

/// Tells waiting tasks that something may have changed.
pub struct Signal {
    exec: Rc<Executor>,
    waiters: RefCell<SmallVec<[TaskId; 4]>>,
    count: Cell<u64>,
}

impl Signal {
    pub fn new(exec: &Rc<Executor>) -> Self {
        Self { exec: exec.clone(), waiters: RefCell::default(), count: Cell::new(0) }
    }

    pub fn notify(&self) {
        self.count.set(self.count.get() + 1);
        for task in self.waiters.borrow_mut().drain(..) {
            self.exec.wake(task);
        }
    }

    /// Waits until `holds`, which is checked now and after each notice.
    pub async fn until(&self, mut holds: impl FnMut() -> bool) {
        poll_fn(|_| {
            if holds() {
                return Poll::Ready(());
            }
            let (mut waiters, task) = (self.waiters.borrow_mut(), self.exec.current());
            if waiters.last() != Some(&task) {
                waiters.push(task);
            }
            Poll::Pending
        })
        .await;
    }

    /// Waits for the next notice.
    pub async fn next(&self) {
        let count = self.count.get();
        self.until(|| self.count.get() != count).await;
    }
}

/// Hands out a limited amount, first come, first served. With an amount of 1 it is a lock.
pub struct Semaphore {
    exec: Rc<Executor>,
    free: Cell<usize>,
    queue: RefCell<VecDeque<TaskId>>,
}

pub struct Permit<'a> {
    semaphore: &'a Semaphore,
    amount: usize,
}

impl Semaphore {
    pub fn new(exec: &Rc<Executor>, amount: usize) -> Self {
        Self { exec: exec.clone(), free: Cell::new(amount), queue: RefCell::default() }
    }

    pub async fn lock(&self) -> Permit<'_> {
        self.acquire(1).await
    }

    pub fn has_waiters(&self) -> bool {
        !self.queue.borrow().is_empty()
    }

    /// Must be awaited to its end: a waiter that gave up would block those behind it.
    pub async fn acquire(&self, amount: usize) -> Permit<'_> {
        if !self.queue.borrow().is_empty() || self.free.get() < amount {
            let task = self.exec.current();
            self.queue.borrow_mut().push_back(task);
            let is_next = || self.queue.borrow().front() == Some(&task) && self.free.get() >= amount;
            poll_fn(|_| if is_next() { Poll::Ready(()) } else { Poll::Pending }).await;
            self.queue.borrow_mut().pop_front();
        }
        self.free.set(self.free.get() - amount);
        self.wake_next();
        Permit { semaphore: self, amount }
    }

    fn wake_next(&self) {
        if let Some(&task) = self.queue.borrow().front().filter(|_| self.free.get() > 0) {
            self.exec.wake(task);
        }
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.semaphore.free.set(self.semaphore.free.get() + self.amount);
        self.semaphore.wake_next();
    }
}

/// Lets a writer wait for the readers that began before it, while readers never wait.
pub struct Readers {
    current: RefCell<Rc<Generation>>,
    ended: Rc<Signal>,
}

/// A reader's hold. Each generation keeps the next alive, so they end in order.
pub struct Generation {
    next: Cell<Option<Rc<Generation>>>,
    ended: Rc<Signal>,
}

impl Drop for Generation {
    fn drop(&mut self) {
        self.ended.notify();
    }
}

impl Readers {
    pub fn new(exec: &Rc<Executor>) -> Self {
        let ended = Rc::new(Signal::new(exec));
        Self {
            current: RefCell::new(Rc::new(Generation { next: Cell::new(None), ended: ended.clone() })),
            ended,
        }
    }

    pub fn enter(&self) -> Rc<Generation> {
        self.current.borrow().clone()
    }

    pub async fn wait_for_earlier(&self) {
        if Rc::strong_count(&self.current.borrow()) == 1 {
            return;
        }
        let next = Rc::new(Generation { next: Cell::new(None), ended: self.ended.clone() });
        let earlier = {
            let earlier = self.current.replace(next.clone());
            earlier.next.set(Some(next));
            Rc::downgrade(&earlier)
        };
        self.ended.until(|| earlier.strong_count() == 0).await;
    }
}
