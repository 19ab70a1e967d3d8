//! One pass over a job's workload: the direction, size and offset of each request.

use fastrand::Rng;

use super::files::Files;
use super::{Direction, Mix, Next, Pacer, Transfer, scramble};
use crate::lab::job::parse::options::{Options, Requests};
use crate::lab::job::parse::value::Nanos;
use crate::lab::job::placement::Region;

#[derive(Debug)]
pub struct Generator<'a> {
    options: &'a Requests,
    io_bytes: u64,
    random: Rng,
    /// Whether the pass goes on after it has covered the region.
    wraps: bool,
    bytes_left: u64,
    requests_left: u64,
    files: Files<'a>,
    /// The write that follows a trim.
    trimmed: Option<Transfer>,
}

impl<'a> Generator<'a> {
    pub fn new(options: &'a Options, region: Region, seed: u64) -> Self {
        let endless = options.schedule.time_based;
        let count = options.extent.request_count;
        Self {
            options: &options.requests,
            io_bytes: region.io_bytes,
            random: Rng::with_seed(seed),
            wraps: endless || options.extent.io_size.is_some(),
            bytes_left: if endless { u64::MAX } else { region.io_bytes },
            requests_left: if endless || count == 0 { u64::MAX } else { count },
            files: Files::new(options, region, scramble(seed)),
            trimmed: None,
        }
    }

    pub fn is_finished(&self) -> bool {
        self.trimmed.is_none() && (self.bytes_left == 0 || self.requests_left == 0)
    }

    /// The share of the pass that has been issued.
    pub fn progress(&self) -> f64 {
        1.0 - self.bytes_left as f64 / self.io_bytes.max(self.bytes_left).max(1) as f64
    }

    pub fn next(&mut self, now: Nanos, pacer: &Pacer) -> Next {
        if self.is_finished() {
            return Next::End;
        }
        let direction = self.direction(now, pacer);
        if pacer.due(direction) > now {
            return Next::Wait(pacer.due(direction));
        }
        if let Some(write) = self.trimmed.take() {
            return Next::Transfer(write);
        }
        let paired = self.options.mode.mix == Mix::TrimWrite;
        let spot = self.files.place(if paired { Direction::Write } else { direction }, &mut self.random);
        self.bytes_left =
            if spot.is_last && !self.wraps { 0 } else { self.bytes_left.saturating_sub(spot.len) };
        self.requests_left -= 1;
        let transfer = Transfer { direction, offset: spot.offset, len: spot.len };
        self.trimmed = paired.then_some(Transfer { direction: Direction::Write, ..transfer });
        Next::Transfer(transfer)
    }

    fn direction(&mut self, now: Nanos, pacer: &Pacer) -> Direction {
        match (self.options.mode.mix, self.options.read_percent) {
            (Mix::Only(direction), _) => direction,
            (Mix::TrimWrite, _) if self.trimmed.is_some() => Direction::Write,
            (Mix::TrimWrite, _) => Direction::Trim,
            (Mix::ReadWrite, 0) => Direction::Write,
            (Mix::ReadWrite, 100) => Direction::Read,
            (Mix::ReadWrite, percent) => {
                let (drawn, other) = match self.random.u64(..100) < percent {
                    true => (Direction::Read, Direction::Write),
                    false => (Direction::Write, Direction::Read),
                };
                // As in fio, rate limits outrank the mix.
                if pacer.due(drawn) > now.max(pacer.due(other)) { other } else { drawn }
            }
        }
    }
}
