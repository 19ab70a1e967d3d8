//! What one client has in flight, from a request's header until its reply has been sent. A full window stops
//! the reading of that client's socket, so one that never reads its replies holds up nobody else.

use parking_lot::{Condvar, Mutex, MutexGuard};
use spindown::{Buffer, Completion};

use super::MOST_PAYLOAD_BYTES;
use super::budget::{Budget, OWN_BYTES};

const MOST_REQUESTS: usize = 256;
const MOST_BYTES: usize = MOST_PAYLOAD_BYTES as usize;
const MOST_SPARE_BYTES: usize = 8 << 20;

/// What is left to do for a request when the volume has answered.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Next {
    Reply,
    ReplyWithData,
    /// A discard has no FUA of its own.
    Flush,
}

#[derive(Debug, Clone, Copy)]
pub struct Slot {
    pub cookie: u64,
    pub offset: u64,
    pub bytes: usize,
    pub next: Next,
}

pub struct Window<'a> {
    budget: &'a Budget,
    state: Mutex<State>,
    room: Condvar,
}

#[derive(Default)]
struct State {
    /// By tag. Cookies cannot be tags, since a client may use one twice.
    slots: Vec<Slot>,
    free_tags: Vec<usize>,
    bytes: usize,
    /// A new buffer would have to be zeroed first.
    spares: Vec<Buffer>,
    spare_bytes: usize,
    /// What it has of the budget. With its own bytes, that covers its requests and its spares.
    drawn_bytes: usize,
}

impl State {
    fn requests(&self) -> usize {
        self.slots.len() - self.free_tags.len()
    }

    /// What it must draw for a request of `bytes` more. Spares make way for that.
    fn shortfall(&self, bytes: usize) -> usize {
        (self.bytes + bytes).saturating_sub(OWN_BYTES + self.drawn_bytes).next_multiple_of(OWN_BYTES)
    }

    fn has_room(&self, bytes: usize) -> bool {
        self.requests() < MOST_REQUESTS && self.bytes + bytes <= MOST_BYTES
    }
}

impl<'a> Window<'a> {
    pub fn new(budget: &'a Budget) -> Self {
        Self { budget, state: Mutex::default(), room: Condvar::new() }
    }

    /// Whether it holds memory that another client is waiting for.
    pub fn is_in_the_way(&self) -> bool {
        self.state.lock().drawn_bytes > 0 && self.budget.is_awaited()
    }

    /// Gives back what the requests and the spares do not need. A window that is empty keeps nothing.
    fn settle(&self, state: &mut State) {
        let is_lean = state.requests() == 0 || state.drawn_bytes > 0 && self.budget.is_awaited();
        let most = OWN_BYTES + if is_lean { 0 } else { state.drawn_bytes };
        while state.bytes + state.spare_bytes > most
            && let Some(spare) = state.spares.pop()
        {
            state.spare_bytes -= spare.len();
        }
        let needed = (state.bytes + state.spare_bytes).saturating_sub(OWN_BYTES).next_multiple_of(OWN_BYTES);
        if needed < state.drawn_bytes {
            self.budget.give(state.drawn_bytes - needed);
            state.drawn_bytes = needed;
        }
    }

    /// Takes a tag for `slot`, and a spare buffer of its length if there is one. If the window is full, this
    /// calls `before_waiting` and then waits.
    pub fn admit(&self, slot: Slot, mut before_waiting: impl FnMut()) -> (u64, Option<Buffer>) {
        let mut state = self.state.lock();
        while !state.has_room(slot.bytes) || state.shortfall(slot.bytes) > 0 {
            let shortfall = state.shortfall(slot.bytes);
            if state.has_room(slot.bytes) && self.budget.try_take(shortfall) {
                state.drawn_bytes += shortfall;
                continue;
            }
            MutexGuard::unlocked(&mut state, &mut before_waiting);
            if !state.has_room(slot.bytes) {
                self.room.wait_while(&mut state, |state| !state.has_room(slot.bytes));
            } else {
                // All that it needs at once, since what it has drawn may go back meanwhile.
                let all = slot.bytes.next_multiple_of(OWN_BYTES);
                MutexGuard::unlocked(&mut state, || self.budget.take(all));
                state.drawn_bytes += all;
            }
        }
        state.bytes += slot.bytes;
        let tag = state.free_tags.pop().unwrap_or(state.slots.len());
        match state.slots.get_mut(tag) {
            Some(free) => *free = slot,
            None => state.slots.push(slot),
        }
        // One of another length is dropped, so the spares follow the client when its requests change size.
        let spare = if slot.bytes > 0 { state.spares.pop() } else { None };
        state.spare_bytes -= spare.as_ref().map_or(0, |spare| spare.len());
        (tag as u64, spare.filter(|spare| spare.len() == slot.bytes))
    }

    /// The slot of a request that the volume has answered. [`Next::Flush`] is given once only.
    pub fn advance(&self, tag: u64) -> Slot {
        let slot = &mut self.state.lock().slots[tag as usize];
        std::mem::replace(slot, Slot { next: Next::Reply, ..*slot })
    }

    /// Frees the room of requests that are over.
    pub fn release(&self, finished: impl IntoIterator<Item = Completion>) {
        let mut state = self.state.lock();
        for Completion { tag, buffer, .. } in finished {
            state.bytes -= state.slots[tag as usize].bytes;
            state.free_tags.push(tag as usize);
            if let Some(buffer) = buffer
                && state.spares.len() < MOST_REQUESTS
                && state.spare_bytes + buffer.len() <= MOST_SPARE_BYTES
            {
                state.spare_bytes += buffer.len();
                state.spares.push(buffer);
            }
        }
        self.settle(&mut state);
        drop(state);
        self.room.notify_one();
    }

    pub fn wait_until_empty(&self) {
        self.room.wait_while(&mut self.state.lock(), |state| state.requests() > 0);
    }
}
