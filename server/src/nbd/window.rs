//! What one client has in flight, from a request's header until its reply has been sent. A full window stops
//! the reading of that client's socket, so one that never reads its replies holds up nobody else.

use parking_lot::{Condvar, Mutex};
use spindown::{Buffer, Completion};

use super::MOST_PAYLOAD_BYTES;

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
    pub bytes: usize,
    pub next: Next,
}

#[derive(Default)]
pub struct Window {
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
}

impl State {
    fn requests(&self) -> usize {
        self.slots.len() - self.free_tags.len()
    }

    fn has_room(&self, bytes: usize) -> bool {
        self.requests() < MOST_REQUESTS && self.bytes + bytes <= MOST_BYTES
    }
}

impl Window {
    /// Takes a tag for `slot`, and a spare buffer of its length if there is one. If the window is full, this
    /// calls `before_waiting` and then waits.
    pub fn admit(&self, slot: Slot, before_waiting: impl FnOnce()) -> (u64, Option<Buffer>) {
        let mut state = self.state.lock();
        if !state.has_room(slot.bytes) {
            drop(state);
            before_waiting();
            state = self.state.lock();
            self.room.wait_while(&mut state, |state| !state.has_room(slot.bytes));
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
        drop(state);
        self.room.notify_one();
    }

    pub fn wait_until_empty(&self) {
        self.room.wait_while(&mut self.state.lock(), |state| state.requests() > 0);
    }
}
