//! Where the threads meet. The core has no thread of its own: whichever thread has news for it takes
//! the lock, runs it, and hands on what comes out.

use std::cell::Cell;
use std::io;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::bell::Bell;
use super::inlet::Inlet;
use super::mailbox::Mailbox;
use super::port::{Port, Sent};
use super::scribe::Scribe;
use crate::core::{Action, Computation, Core, Engine, Fault, Op, Reply};
use crate::{Event, EventKind};

/// A listener that falls this far behind misses events.
const MOST_UNREAD_EVENTS: usize = 1 << 16;

/// A step is usually over sooner than this, and it takes about as long to put a thread to sleep and wake it.
const MOST_SPINNING: Duration = Duration::from_micros(30);

pub(super) type Finished = (Op, Result<(), Fault>);

thread_local! {
    pub(super) static IS_ENGINE_THREAD: Cell<bool> = const { Cell::new(false) };
}

struct Listener {
    sender: mpsc::SyncSender<Event>,
    wants_timeline: bool,
}

struct State {
    engine: Engine,
    /// By bay.
    ports: Vec<Option<Port>>,
    shared_ring: Option<Inlet>,
    /// Each with whether it takes only one reply.
    mailboxes: FxHashMap<u64, (Arc<Mailbox>, bool)>,
    next_client: u64,
    listeners: Vec<Listener>,
    scribe: Option<Scribe>,
    /// The callers that are waiting for room.
    held_back: usize,
    /// When the timer's thread will next wake by itself.
    alarm: Option<Duration>,
    is_stopped: bool,
    ops: Vec<Op>,
    replies: Vec<Reply>,
    events: Vec<Event>,
}

pub(super) struct Hub {
    state: Mutex<State>,
    timer: Condvar,
    room: Condvar,
    pub origin: Instant,
}

/// A core that has panicked is in no state to go on, and its callers would wait for ever. Ending the
/// process is a crash like any other, which the array survives.
pub(super) struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        std::process::abort();
    }
}

impl Hub {
    pub fn new(engine: Engine, origin: Instant) -> io::Result<Arc<Self>> {
        let state = State {
            ports: (0..2 * engine.layout().member_count()).map(|_| None).collect(),
            shared_ring: None,
            engine,
            mailboxes: FxHashMap::default(),
            next_client: 0,
            listeners: Vec::new(),
            scribe: Some(Scribe::start()?),
            held_back: 0,
            alarm: None,
            is_stopped: false,
            ops: Vec::new(),
            replies: Vec::new(),
            events: Vec::new(),
        };
        Ok(Arc::new(Self { state: Mutex::new(state), timer: Condvar::new(), room: Condvar::new(), origin }))
    }

    pub fn spawn(
        self: &Arc<Self>,
        job: &str,
        run: impl FnOnce(&Hub) + Send + 'static,
    ) -> io::Result<JoinHandle<()>> {
        let hub = self.clone();
        std::thread::Builder::new().name(format!("spindown-{job}")).spawn(move || {
            IS_ENGINE_THREAD.set(true);
            let guard = AbortOnPanic;
            run(&hub);
            std::mem::forget(guard);
        })
    }

    /// Puts `engine` in the place of one that has no ports left. It takes over what that has parked.
    pub fn change_engine(&self, engine: Engine) {
        let mut state = self.state.lock();
        engine.park(state.engine.take_parked());
        if state.listeners.iter().any(|listener| listener.wants_timeline) {
            engine.report_timeline();
        }
        state.ports = (0..2 * engine.layout().member_count()).map(|_| None).collect();
        state.engine = engine;
    }

    pub fn set_port(&self, bay: usize, port: Option<Port>) {
        self.state.lock().ports[bay] = port;
    }

    pub fn set_shared_ring(&self, inlet: Inlet) {
        self.state.lock().shared_ring = Some(inlet);
    }

    /// Gives a client's number, under which its replies reach `mailbox`.
    pub fn register(&self, mailbox: Arc<Mailbox>, once: bool) -> u64 {
        let state = &mut *self.state.lock();
        state.next_client += 1;
        state.mailboxes.insert(state.next_client, (mailbox, once));
        state.next_client
    }

    pub fn unregister(&self, client: u64) {
        self.state.lock().mailboxes.remove(&client);
    }

    pub fn listen(&self, wants_timeline: bool) -> mpsc::Receiver<Event> {
        let (sender, receiver) = mpsc::sync_channel(MOST_UNREAD_EVENTS);
        let mut state = self.state.lock();
        if !state.is_stopped {
            state.listeners.push(Listener { sender, wants_timeline });
        }
        self.step_locked(state, None, |core| {
            if wants_timeline {
                core.report_timeline();
            }
        });
        receiver
    }

    /// Hands finished operations back to the core.
    pub fn finish(&self, finished: &mut Vec<Finished>) {
        if !finished.is_empty() {
            self.step(|core| {
                for (op, result) in finished.drain(..) {
                    core.complete(op, result);
                }
            });
        }
    }

    pub fn step<T>(&self, with: impl FnOnce(&Core) -> T) -> T {
        self.step_locked(self.state.lock(), None, with)
    }

    /// As [`Hub::step`], for a thread that has nothing else to do. The small reads that come of it go to `lent`.
    pub fn step_with_ring<T>(&self, lent: Option<&Inlet>, with: impl FnOnce(&Core) -> T) -> T {
        self.step_locked(self.lock_eagerly(), lent, with)
    }

    fn lock_eagerly(&self) -> MutexGuard<'_, State> {
        let mut began = None;
        loop {
            if let Some(state) = self.state.try_lock() {
                return state;
            } else if began.get_or_insert_with(Instant::now).elapsed() > MOST_SPINNING {
                return self.state.lock();
            }
            std::hint::spin_loop();
        }
    }

    /// As [`Hub::step`], once the core has room for a request. The engine's own threads make that room, so
    /// a waker that runs on one of them is not held back.
    pub fn step_with_room<T>(&self, with: impl FnOnce(&Core) -> T) -> T {
        let mut state = self.state.lock();
        while !state.engine.has_room() && !IS_ENGINE_THREAD.get() {
            state.held_back += 1;
            self.room.wait(&mut state);
            state.held_back -= 1;
        }
        self.step_locked(state, None, with)
    }

    /// What the core asks for is computed on this thread, but without the lock.
    fn step_locked<T>(
        &self,
        guard: MutexGuard<'_, State>,
        lent: Option<&Inlet>,
        with: impl FnOnce(&Core) -> T,
    ) -> T {
        let (outcome, mut computations) = self.step_once(guard, lent, with);
        while !computations.is_empty() {
            let panic_guard = AbortOnPanic;
            computations.into_iter().for_each(|work| work());
            std::mem::forget(panic_guard);
            ((), computations) = self.step_once(self.state.lock(), lent, Core::collect_computations);
        }
        outcome
    }

    fn step_once<T>(
        &self,
        mut guard: MutexGuard<'_, State>,
        lent: Option<&Inlet>,
        with: impl FnOnce(&Core) -> T,
    ) -> (T, Vec<Computation>) {
        let (state, panic_guard) = (&mut *guard, AbortOnPanic);
        state.engine.advance(self.origin.elapsed());
        let outcome = with(&state.engine);
        let bells = state.run(lent);
        let (mailboxes, computations) = (state.deliver(), state.engine.take_computations());
        state.broadcast();
        if state.held_back > 0 && state.engine.has_room() {
            self.room.notify_all();
        }
        if state.engine.deadline().is_some_and(|deadline| state.alarm.is_none_or(|alarm| deadline < alarm)) {
            state.alarm = state.engine.deadline();
            self.timer.notify_one();
        }
        std::mem::forget(panic_guard);
        drop(guard);
        for bell in &bells {
            bell.ring();
        }
        for mailbox in &mailboxes {
            mailbox.announce();
        }
        (outcome, computations)
    }

    /// Tells the core the time whenever it asks for that, until the hub is stopped.
    pub fn run_timer(&self) {
        loop {
            let mut state = self.state.lock();
            state.alarm = state.engine.deadline();
            match state.alarm.and_then(|alarm| self.origin.checked_add(alarm)) {
                _ if state.is_stopped => return,
                Some(alarm) => drop(self.timer.wait_until(&mut state, alarm)),
                None => self.timer.wait(&mut state),
            }
            self.step_locked(state, None, |_| ());
        }
    }

    /// Ends every thread's work and every listener's events.
    pub fn stop(&self) {
        let mut state = self.state.lock();
        state.is_stopped = true;
        state.ports.fill_with(|| None);
        state.shared_ring = None;
        state.listeners.clear();
        self.timer.notify_one();
    }

    /// Gives the last remarks a moment to reach the system's log.
    pub fn finish_logging(&self) {
        let scribe = self.state.lock().scribe.take();
        if let Some(scribe) = scribe {
            scribe.finish();
        }
    }
}

impl State {
    /// Runs the core and sends its operations off. Gives the bells of the rings that got any.
    fn run(&mut self, lent: Option<&Inlet>) -> SmallVec<[Arc<Bell>; 8]> {
        let (mut bells, mut is_done) = (SmallVec::<[Arc<Bell>; 8]>::new(), false);
        while !std::mem::replace(&mut is_done, true) {
            self.engine.run();
            self.engine.take_ops(&mut self.ops);
            for op in self.ops.drain(..) {
                let sent = match &self.ports[op.bay] {
                    Some(port) => port.send(op, self.shared_ring.as_ref(), lent),
                    None => Sent::Back(op),
                };
                if let Sent::Ring(bell) = sent
                    && !bells.iter().any(|other| Arc::ptr_eq(other, bell))
                {
                    bells.push(bell.clone());
                }
                let Sent::Back(op) = sent else { continue };
                let result = match op.action {
                    Action::Enter { .. } | Action::Wake { .. } | Action::Poll { .. } => Ok(()),
                    _ => Err(Fault::Gone(io::Error::other("it is not open"))),
                };
                self.engine.complete(op, result);
                is_done = false;
            }
        }
        bells
    }

    /// Gives the mailboxes that got replies.
    fn deliver(&mut self) -> SmallVec<[Arc<Mailbox>; 2]> {
        let mut filled = SmallVec::<[Arc<Mailbox>; 2]>::new();
        self.engine.take_replies(&mut self.replies);
        for reply in self.replies.drain(..) {
            let client = reply.client;
            let Some((mailbox, once)) = self.mailboxes.get(&client) else { continue };
            if mailbox.put(reply) && filled.last().is_none_or(|last| !Arc::ptr_eq(last, mailbox)) {
                filled.push(mailbox.clone());
            }
            if *once {
                self.mailboxes.remove(&client);
            }
        }
        filled
    }

    fn broadcast(&mut self) {
        for remark in self.engine.take_remarks() {
            if let Some(scribe) = &self.scribe {
                scribe.take(remark);
            }
        }
        self.engine.take_events(&mut self.events);
        for event in self.events.drain(..) {
            self.listeners.retain(|listener| {
                let is_wanted = listener.wants_timeline || !matches!(event.kind, EventKind::Power(_));
                !is_wanted
                    || !matches!(
                        listener.sender.try_send(event.clone()),
                        Err(mpsc::TrySendError::Disconnected(_))
                    )
            });
        }
    }
}
