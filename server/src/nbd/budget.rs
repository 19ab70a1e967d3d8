//! The memory that all clients' requests share.
//!
//! Each client has a little of its own, so small requests never wait for another client. Beyond that it draws on
//! the budget, in turn. One that holds some while others wait must keep its bytes moving, or it is dropped.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

pub const OWN_BYTES: usize = 1 << 20;
const SHARED_BYTES: usize = 128 << 20;
/// How long such a client may neither send nor take a byte.
pub const STALL: Duration = Duration::from_secs(2);

#[derive(Default)]
struct State {
    taken_bytes: usize,
    /// The turns that have been given out, and those that are over.
    turns: u64,
    served: u64,
}

#[derive(Default)]
pub struct Budget {
    state: Mutex<State>,
    changed: Condvar,
}

impl Budget {
    pub fn try_take(&self, bytes: usize) -> bool {
        let mut state = self.state.lock();
        let fits = state.turns == state.served && state.taken_bytes + bytes <= SHARED_BYTES;
        state.taken_bytes += if fits { bytes } else { 0 };
        fits
    }

    pub fn take(&self, bytes: usize) {
        let mut state = self.state.lock();
        let turn = state.turns;
        state.turns += 1;
        self.changed
            .wait_while(&mut state, |state| state.served < turn || state.taken_bytes + bytes > SHARED_BYTES);
        state.served += 1;
        state.taken_bytes += bytes;
        self.changed.notify_all();
    }

    pub fn give(&self, bytes: usize) {
        self.state.lock().taken_bytes -= bytes;
        self.changed.notify_all();
    }

    pub fn is_awaited(&self) -> bool {
        let state = self.state.lock();
        state.served < state.turns
    }
}
