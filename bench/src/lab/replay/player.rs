//! The open loop: each request is issued at its own time, whether or not the earlier ones have been answered.

use std::time::Duration;

use hdrhistogram::Histogram;
use spindown::{Buffer, Completion, Request};

use super::request_log::RequestLog;
use super::script::Step;
use super::timeline::Timeline;
use super::waits::Waits;
use super::warming::Warming;
use crate::common::error::{Error, Result};
use crate::lab::driver::Driver;
use crate::lab::interrupt;
use crate::lab::target::Target;
use crate::lab::trace::Kind;

/// These bound memory. Past either, requests wait in the trace, and their latency still counts from their time.
const MAX_IN_FLIGHT: usize = 1 << 16;
const MAX_BYTES_IN_FLIGHT: u64 = 512 << 20;

/// The most requests issued between two looks at the answers, when the replay is behind the trace.
const BATCH: usize = 256;

/// The tag of requests that are no part of the trace.
const WARMING: u64 = u64::MAX;

const STALL: Duration = Duration::from_secs(1);

pub struct Tally {
    /// Of reads and writes, in nanoseconds.
    pub latencies: Histogram<u64>,
    pub total: Duration,
    pub longest: Duration,
    pub stalled: u64,
    pub waits: Waits,
    pub failed: u64,
    pub first_failure: Option<spindown::Error>,
}

#[derive(Clone, Copy)]
struct Flight {
    due: Duration,
    step: Step,
    /// It was held in the trace while stalled requests took up the room, which the engine cannot know.
    behind_a_stall: bool,
}

impl Flight {
    /// Zero for a flush or a discard.
    fn bytes(&self) -> u64 {
        if self.step.kind.carries_data() { self.step.length } else { 0 }
    }
}

struct Player<'a> {
    /// By tag.
    flights: Vec<Flight>,
    free_tags: Vec<usize>,
    bytes_in_flight: u64,
    /// When a stalled request last made room for one that was held.
    last_stall: Option<Duration>,
    tally: Tally,
    log: Option<&'a mut RequestLog>,
}

pub fn play(
    mut steps: impl Iterator<Item = Result<Step>>,
    mut warmings: &[Warming],
    driver: &mut Driver,
    timeline: &mut Timeline,
    log: Option<&mut RequestLog>,
) -> Result<Tally> {
    let mut player = Player::new(log)?;
    let mut next = steps.next().transpose()?;
    let (start, mut done) = (driver.now(), Vec::new());
    let mut now = start;
    loop {
        next = next.filter(|_| !interrupt::requested());
        for _ in 0..BATCH {
            let Some(step) = next.filter(|step| start + step.time <= now && player.has_room()) else { break };
            while let Some(Warming { offset, len, .. }) = warmings.first().filter(|it| it.time <= step.time) {
                driver.submit(WARMING, Request::Warm { offset: *offset, len: *len });
                warmings = &warmings[1..];
            }
            player.issue(step, start + step.time, driver);
            next = steps.next().transpose()?;
        }
        if next.is_none() && player.in_flight() == 0 {
            return Ok(player.tally);
        }
        let is_full = !player.has_room();
        driver.wait(next.filter(|_| !is_full).map(|step| start + step.time), &mut done);
        now = driver.now();
        if is_full && done.iter().any(|completion| completion.stalled) {
            player.last_stall = Some(now);
        }
        done.drain(..).for_each(|completion| player.complete(completion, now));
        timeline.follow(driver);
    }
}

impl<'a> Player<'a> {
    fn new(mut log: Option<&'a mut RequestLog>) -> Result<Self> {
        log.iter_mut().for_each(|log| log.begin());
        let tally = Tally {
            latencies: Histogram::new_with_max(u64::MAX >> 1, 3).map_err(Error::failed)?,
            total: Duration::ZERO,
            longest: Duration::ZERO,
            stalled: 0,
            waits: Waits::default(),
            failed: 0,
            first_failure: None,
        };
        Ok(Self {
            flights: Vec::new(),
            free_tags: Vec::new(),
            bytes_in_flight: 0,
            last_stall: None,
            tally,
            log,
        })
    }

    fn in_flight(&self) -> usize {
        self.flights.len() - self.free_tags.len()
    }

    fn has_room(&self) -> bool {
        self.in_flight() < MAX_IN_FLIGHT && self.bytes_in_flight < MAX_BYTES_IN_FLIGHT
    }

    fn issue(&mut self, step: Step, due: Duration, driver: &mut Driver) {
        let Step { kind, offset, length, .. } = step;
        let flight = Flight { due, step, behind_a_stall: self.last_stall > Some(due) };
        let tag = self.free_tags.pop().unwrap_or_else(|| {
            self.flights.push(flight);
            self.flights.len() - 1
        });
        self.flights[tag] = flight;
        self.bytes_in_flight += flight.bytes();
        let request = match kind {
            Kind::Read => Request::Read { offset, buffer: Buffer::blank(length as usize) },
            // Traces are captured below the page cache, so each write is durable.
            Kind::Write => Request::Write { offset, buffer: Buffer::blank(length as usize), fua: true },
            Kind::Flush => Request::Flush,
            Kind::Discard => Request::Discard { offset, len: length },
        };
        driver.submit(tag as u64, request);
    }

    fn complete(&mut self, completion: Completion, now: Duration) {
        let tally = &mut self.tally;
        if let Err(error) = completion.result {
            tally.failed += 1;
            tally.first_failure.get_or_insert(error);
        }
        let Some(&flight) = self.flights.get(completion.tag as usize) else { return };
        self.free_tags.push(completion.tag as usize);
        self.bytes_in_flight -= flight.bytes();
        if flight.bytes() > 0 {
            let latency = now - flight.due;
            tally.latencies.saturating_record(latency.as_nanos() as u64);
            tally.total += latency;
            tally.longest = tally.longest.max(latency);
            let stalled = completion.stalled || (flight.behind_a_stall && latency >= STALL);
            tally.stalled += u64::from(stalled);
            if stalled {
                tally.waits.add(flight.due..now);
            }
            self.log.iter_mut().for_each(|log| log.answered(&flight.step, latency, stalled));
        }
    }
}
