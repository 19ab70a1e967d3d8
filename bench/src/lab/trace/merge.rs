//! Interleaves sequences of events by time.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use super::event::Event;
use crate::common::error::Result;

/// A sequence of events that can fail.
pub trait Source {
    fn next_event(&mut self) -> Result<Option<Event>>;
}

/// Yields the earliest of its sources' next events. Ties go to the earlier source.
pub struct Merge<S> {
    sources: Vec<S>,
    heads: Vec<Option<Event>>,
    order: BinaryHeap<Reverse<(Duration, usize)>>,
    /// The sources whose next event has yet to be fetched.
    spent: Vec<usize>,
}

impl<S: Source> Merge<S> {
    pub fn new(sources: Vec<S>) -> Self {
        let count = sources.len();
        Self { sources, heads: vec![None; count], order: BinaryHeap::new(), spent: (0..count).collect() }
    }

    pub fn sources(&self) -> &[S] {
        &self.sources
    }

    /// The next event, with the index of its source.
    pub fn next_event(&mut self) -> Result<Option<(usize, Event)>> {
        if let [only] = &mut self.sources[..] {
            return Ok(only.next_event()?.map(|event| (0, event)));
        }
        while let Some(index) = self.spent.pop() {
            self.heads[index] = self.sources[index].next_event()?;
            self.order.extend(self.heads[index].map(|event| Reverse((event.time, index))));
        }
        let Some(Reverse((_, index))) = self.order.pop() else { return Ok(None) };
        self.spent.push(index);
        Ok(self.heads[index].map(|event| (index, event)))
    }
}
