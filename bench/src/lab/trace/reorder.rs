//! Sorts a nearly sorted sequence in bounded memory. Events of equal time keep their order.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::event::{Event, Place};

/// The most events held back, and so the furthest that one can be from its place.
pub const WINDOW_EVENTS: usize = 250_000;

/// A step back in time.
#[derive(Debug, Clone, Copy, Default)]
pub struct Setback {
    pub length: Duration,
    pub from: Place,
    pub to: Place,
}

#[derive(Default)]
pub struct Reorder {
    /// How far behind the newest event a later one may be.
    patience: Duration,
    /// Events that were the newest when they came, which is nearly all of them.
    punctual: VecDeque<Event>,
    /// The others, by time and then by arrival.
    late: BTreeMap<(Duration, u64), Event>,
    late_count: u64,
    newest: (Duration, Place),
    released: Duration,
    worst: Setback,
}

impl Reorder {
    pub fn new(patience: Duration) -> Self {
        Self { patience, ..Self::default() }
    }

    /// The longest step back so far, which is all the patience that the same sequence needs another time.
    pub fn worst(&self) -> Setback {
        self.worst
    }

    /// Takes an event, unless one that should follow it has already left.
    pub fn push(&mut self, event: Event) -> Result<(), Setback> {
        let (newest, from) = self.newest;
        if event.time >= newest {
            self.newest = (event.time, event.place);
            self.punctual.push_back(event);
            return Ok(());
        }
        let setback = Setback { length: newest - event.time, from, to: event.place };
        if event.time < self.released {
            return Err(setback);
        }
        if setback.length > self.worst.length {
            self.worst = setback;
        }
        self.late.insert((event.time, self.late_count), event);
        self.late_count += 1;
        Ok(())
    }

    /// The earliest event, if it can wait no longer or need not. `ended` says that no more will come.
    pub fn pop(&mut self, ended: bool) -> Option<Event> {
        // A late event is older than some punctual one, which therefore outstays it.
        let punctual = self.punctual.front()?.time;
        let late = self.late.first_key_value().map(|((time, _), _)| *time).filter(|time| *time < punctual);
        let time = late.unwrap_or(punctual);
        let full = self.punctual.len() + self.late.len() > WINDOW_EVENTS;
        if !ended && !full && self.newest.0 - time < self.patience {
            return None;
        }
        self.released = time;
        match late {
            Some(_) => self.late.pop_first().map(|(_, event)| event),
            None => self.punctual.pop_front(),
        }
    }
}
