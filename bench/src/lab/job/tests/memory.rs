//! A volume in memory on virtual time, which reorders requests and can be made faulty.

use std::collections::BTreeMap;
use std::time::Duration;

use spindown::{Completion, Request};

use crate::lab::target::Target;

/// A request as it was submitted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Seen {
    /// `r`, `w`, `t`, `f`, or `d` for a durable write.
    pub kind: char,
    pub offset: u64,
    pub len: u64,
    pub job: u64,
    pub millisecond: u64,
    /// Requests in flight, this one included.
    pub depth: usize,
}

/// What goes wrong with one write.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    Dropped,
    /// It lands one block too early.
    Misplaced,
    FlippedBit,
    Refused,
}

enum Event {
    /// One sector of a request takes effect, or all of it when nothing is reordered.
    Apply(u64, Request, std::ops::Range<usize>),
    Complete(Completion),
}

pub struct Memory {
    capacity: u64,
    /// Empty when the data is not kept.
    pub bytes: Vec<u8>,
    pub seen: Vec<Seen>,
    /// With this, requests take effect sector by sector and complete at random times. Without, each takes 1 ms.
    pub disorder: Option<fastrand::Rng>,
    /// The fault, and how many writes come before it.
    pub fault: Option<(Fault, u64)>,
    /// With this, one request is served at a time, in the time that it gives for the millisecond of its arrival.
    pub service: Option<fn(u64) -> Duration>,
    busy_until: Duration,
    now: Duration,
    events: BTreeMap<(Duration, u64), Event>,
    scheduled: u64,
}

impl Memory {
    pub fn new(capacity: u64) -> Self {
        Self { bytes: vec![0; capacity as usize], ..Self::without_data(capacity) }
    }

    pub fn without_data(capacity: u64) -> Self {
        let (bytes, seen, events) = Default::default();
        Self {
            capacity,
            bytes,
            seen,
            disorder: None,
            fault: None,
            service: None,
            busy_until: Duration::ZERO,
            now: Duration::from_secs(7),
            events,
            scheduled: 0,
        }
    }

    fn schedule(&mut self, event: Event) {
        let micros = match &mut self.disorder {
            Some(random) => 1 << random.u32(0..10),
            None => 500,
        };
        self.scheduled += 1;
        self.events.insert((self.now + Duration::from_micros(micros), self.scheduled), event);
    }

    fn apply(&mut self, tag: u64, mut request: Request, left: std::ops::Range<usize>) {
        let sector_end = (left.start + 1).next_multiple_of(512).min(left.end);
        let part = if self.disorder.is_some() { left.start..sector_end } else { left.clone() };
        let mut result = Ok(());
        match &mut request {
            _ if self.bytes.is_empty() => {}
            Request::Read { offset, buffer } => {
                buffer[part.start - *offset as usize..][..part.len()]
                    .copy_from_slice(&self.bytes[part.clone()]);
            }
            Request::Write { offset, buffer, .. } => {
                let fault = self.fault.take_if(|(_, before)| *before == 0).map(|(fault, _)| fault);
                self.fault.iter_mut().for_each(|(_, before)| *before -= 1);
                let data = &buffer[part.start - *offset as usize..][..part.len()];
                match fault {
                    Some(Fault::Dropped) => {}
                    Some(Fault::Refused) => result = Err(spindown::Error::Closed),
                    Some(Fault::Misplaced) => {
                        self.bytes[part.start - 4096..][..part.len()].copy_from_slice(data)
                    }
                    _ => self.bytes[part.clone()].copy_from_slice(data),
                }
                self.bytes[part.end - 1] ^= u8::from(fault == Some(Fault::FlippedBit));
            }
            _ => self.bytes[part.clone()].fill(0),
        }
        self.schedule(match part.end < left.end {
            true => Event::Apply(tag, request, part.end..left.end),
            false => Event::Complete(Completion::new(tag, result, request.into_buffer())),
        });
    }
}

impl Target for Memory {
    fn capacity(&self) -> u64 {
        self.capacity
    }

    fn now(&self) -> Duration {
        self.now
    }

    fn submit(&mut self, tag: u64, request: Request) {
        let (kind, offset, len) = match &request {
            Request::Read { offset, buffer } => ('r', *offset, buffer.len() as u64),
            Request::Write { offset, buffer, fua } => {
                (if *fua { 'd' } else { 'w' }, *offset, buffer.len() as u64)
            }
            Request::Discard { offset, len } => ('t', *offset, *len),
            _ => ('f', 0, 0),
        };
        assert!(offset + len <= self.capacity && (len > 0 || kind == 'f'), "{request:?}");
        let millisecond = self.now.as_millis() as u64 - 7000;
        self.seen.push(Seen { kind, offset, len, job: tag >> 32, millisecond, depth: self.events.len() + 1 });
        if let Some(service) = self.service {
            self.busy_until = self.busy_until.max(self.now) + service(millisecond);
            self.scheduled += 1;
            let completion = Completion::new(tag, Ok(()), request.into_buffer());
            self.events.insert((self.busy_until, self.scheduled), Event::Complete(completion));
            return;
        }
        self.schedule(Event::Apply(tag, request, offset as usize..(offset + len) as usize));
    }

    fn wait(&mut self, deadline: Option<Duration>, done: &mut Vec<Completion>) {
        while done.is_empty() {
            let due =
                self.events.first_entry().filter(|event| deadline.is_none_or(|time| event.key().0 <= time));
            let Some(event) = due else {
                self.now = self.now.max(deadline.expect("a wait for nothing would never end"));
                return;
            };
            self.now = event.key().0;
            match event.remove() {
                Event::Apply(tag, request, left) => self.apply(tag, request, left),
                Event::Complete(completion) => done.push(completion),
            }
        }
    }
}
