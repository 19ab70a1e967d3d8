//! An open array on either of the engine's drivers, behind one face.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use spindown::config::ArrayConfig;
use spindown::{Completion, Event, OpenOptions, Queue, Request, Simulator, Status, Volume};

use crate::common::error::{Error, Result};
use crate::common::output;
use crate::lab::interrupt;
use crate::lab::target::Target;

const EVENT_PERIOD: Duration = Duration::from_millis(20);

pub enum Driver {
    Real(Real),
    Simulated(Box<Simulator>),
}

pub struct Real {
    volume: Volume,
    origin: Instant,
    queue: Queue,
    /// Requests go to the engine together, at the next wait.
    batch: Vec<(u64, Request)>,
    events: Option<Receiver<Event>>,
}

/// What the space that a run has yet to write counts as.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Start {
    /// Data. This is the default, or a first read would cost no disk access.
    Full,
    /// Blank, as on a new array.
    Fresh,
}

impl Start {
    pub fn options(self) -> OpenOptions {
        OpenOptions::new().full(self == Self::Full)
    }
}

impl Driver {
    /// Opens an array's files or devices. With `needs_blank`, one that holds data is refused.
    pub fn real(config: &ArrayConfig, start: Start, needs_blank: bool) -> Result<Self> {
        let refusal = || {
            Error::input(
                "the array holds data, which this would overwrite; give --overwrite to allow that, or --sim",
            )
        };
        // Opening writes to the members, so it is the second check: for what only the log holds, and for
        // drives that cannot be read until it has started them.
        if needs_blank && Volume::holds_data(config).unwrap_or(false) {
            return Err(refusal());
        }
        let volume = Volume::open_with(config, start.options())?;
        if needs_blank && !volume.is_blank() {
            return Err(refusal());
        }
        volume.notes().iter().for_each(output::note);
        let (origin, queue) = (volume.origin(), volume.queue());
        Ok(Self::Real(Real { volume, origin, queue, batch: Vec::new(), events: None }))
    }

    pub fn simulated(config: &ArrayConfig, start: Start) -> Result<Self> {
        Ok(Self::Simulated(Box::new(Simulator::new(config, start.options())?)))
    }

    /// `io_uring`, `threads` or `sim`.
    pub fn backend(&self) -> &str {
        match self {
            Self::Real(real) => real.volume.backend(),
            Self::Simulated(_) => "sim",
        }
    }

    /// When the array's clock began, unless that clock is virtual.
    pub fn origin(&self) -> Option<Instant> {
        if let Self::Real(real) = self { Some(real.origin) } else { None }
    }

    pub fn status(&self) -> Status {
        match self {
            Self::Real(real) => real.volume.status(),
            Self::Simulated(simulator) => simulator.status(),
        }
    }

    /// Has every change of power state reported from here on, beginning with the present states.
    pub fn report_timeline(&mut self) {
        match self {
            Self::Real(real) => real.events = Some(real.volume.timeline()),
            Self::Simulated(simulator) => simulator.report_timeline(),
        }
    }

    pub fn take_events(&mut self, events: &mut Vec<Event>) {
        match self {
            Self::Real(real) => events.extend(real.events.iter().flat_map(Receiver::try_iter)),
            Self::Simulated(simulator) => simulator.take_events(events),
        }
    }

    /// Returns once every deferred write is at home. The engine holds only so many events for a listener, so
    /// `meanwhile` is called to take them.
    pub fn drain(&mut self, mut meanwhile: impl FnMut(&mut Self)) -> Result<()> {
        match self {
            Self::Real(Real { volume, events: Some(_), .. }) => {
                let (volume, (sender, drained)) = (volume.clone(), mpsc::channel());
                thread::spawn(move || sender.send(volume.drain()));
                loop {
                    match drained.recv_timeout(EVENT_PERIOD) {
                        Err(RecvTimeoutError::Timeout) => meanwhile(self),
                        result => return Ok(result.map_err(Error::failed)??),
                    }
                }
            }
            Self::Real(real) => Ok(real.volume.drain()?),
            Self::Simulated(simulator) => Ok(simulator.drain()?),
        }
    }

    pub fn close(self) -> Result<()> {
        match self {
            Self::Real(real) => Ok(real.volume.close()?),
            Self::Simulated(_) => Ok(()),
        }
    }
}

impl Target for Driver {
    fn capacity(&self) -> u64 {
        match self {
            Self::Real(real) => real.volume.capacity(),
            Self::Simulated(simulator) => simulator.capacity(),
        }
    }

    fn now(&self) -> Duration {
        match self {
            Self::Real(real) => real.origin.elapsed(),
            Self::Simulated(simulator) => simulator.now(),
        }
    }

    fn submit(&mut self, tag: u64, request: Request) {
        match self {
            Self::Real(real) => real.batch.push((tag, request)),
            Self::Simulated(simulator) => simulator.submit(tag, request),
        }
    }

    fn wait(&mut self, deadline: Option<Duration>, done: &mut Vec<Completion>) {
        match self {
            Self::Real(real) => {
                let left = deadline.map_or(Duration::MAX, |time| time.saturating_sub(real.origin.elapsed()));
                real.queue.submit_and_wait(real.batch.drain(..), Some(left.min(interrupt::LATENCY)), done);
            }
            Self::Simulated(simulator) => simulator.wait(deadline, done),
        }
    }
}
