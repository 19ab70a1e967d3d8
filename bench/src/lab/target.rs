//! What jobs and traces run on: a real volume on the wall clock, or a simulated one on virtual time.

use std::time::Duration;

use spindown::{Completion, Request};

/// The largest read or write of a job or a trace. A discard has no buffer and no such limit.
pub const MAX_REQUEST_BYTES: u64 = 256 << 20;

/// A volume with a clock, driven from one thread.
pub trait Target {
    /// The volume's size in bytes.
    fn capacity(&self) -> u64;

    /// The time since some fixed moment. It never goes back, and even a cache hit must advance it, or a job
    /// that runs for a set time would never end.
    fn now(&self) -> Duration;

    /// Queues a request, which need not start before the next `wait`. It completes exactly once, with this
    /// tag and with its buffer.
    fn submit(&mut self, tag: u64, request: Request);

    /// Returns once a request has completed or `deadline` has come, and appends the completions to `done`. On
    /// the wall clock it may return sooner, so that the caller can notice an interrupt.
    fn wait(&mut self, deadline: Option<Duration>, done: &mut Vec<Completion>);
}
