//! One pass over a job's workload: the direction, size and offset of each request.

use fastrand::Rng;

use super::coverage::{Bitmap, Shuffle};
use super::distribution::Sampler;
use super::{Direction, Distribution, Mix, Next, Pacer, Transfer, scramble};
use crate::job::parse::options::{Options, Requests};
use crate::job::parse::value::Nanos;
use crate::job::placement::Region;

/// Where a random request goes.
#[derive(Debug)]
enum Seeker {
    Shuffle(Shuffle),
    Bitmap(Bitmap),
    Independent(Sampler),
}

#[derive(Debug)]
pub struct Generator<'a> {
    options: &'a Requests,
    region: Region,
    random: Rng,
    /// Whether the pass goes on after it has covered the region.
    wraps: bool,
    bytes_left: u64,
    requests_left: u64,
    /// One for each direction, or a single one that all share.
    seekers: Vec<Seeker>,
    /// For each direction, the last request's start, and where a sequential one would follow it.
    previous: [u64; 3],
    cursors: [u64; 3],
    until_seek: u64,
    /// The write that follows a trim.
    trimmed: Option<Transfer>,
}

impl<'a> Generator<'a> {
    pub fn new(options: &'a Options, region: Region, seed: u64) -> Self {
        let endless = options.schedule.time_based;
        let count = options.extent.request_count;
        Self {
            options: &options.requests,
            region,
            random: Rng::with_seed(seed),
            wraps: endless || options.extent.io_size.is_some(),
            bytes_left: if endless { u64::MAX } else { region.io_bytes },
            requests_left: if endless || count == 0 { u64::MAX } else { count },
            seekers: seekers(&options.requests, region.len, scramble(seed)),
            previous: [0; 3],
            cursors: [0; 3],
            until_seek: 0,
            trimmed: None,
        }
    }

    pub fn is_finished(&self) -> bool {
        self.trimmed.is_none() && (self.bytes_left == 0 || self.requests_left == 0)
    }

    /// The share of the pass that has been issued.
    pub fn progress(&self) -> f64 {
        1.0 - self.bytes_left as f64 / self.region.io_bytes.max(self.bytes_left).max(1) as f64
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
        let (offset, len) = self.place(if paired { Direction::Write } else { direction });
        self.bytes_left = self.bytes_left.saturating_sub(len);
        self.requests_left -= 1;
        let transfer = Transfer { direction, offset: self.region.start + offset, len };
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

    /// The next request's offset within the region, and its length.
    fn place(&mut self, direction: Direction) -> (u64, u64) {
        let (options, index) = (self.options, direction as usize);
        let least = options.sizes[index].least();
        let mut len = options.sizes[index].draw(options.any_size, &mut self.random);
        let in_run = self.until_seek > 0;
        self.until_seek = self.until_seek.saturating_sub(1);
        let percent = options.random_percent[index];
        let offset = if in_run && options.repeat_offsets && self.previous[index] + least <= self.region.len {
            self.previous[index]
        } else if options.mode.random && !in_run && (percent == 100 || self.random.u64(..100) < percent) {
            self.until_seek = options.mode.modifier.unsigned_abs().saturating_sub(1);
            self.seek(index, &mut len)
        } else if self.cursors[index] + least <= self.region.len {
            self.cursors[index]
        } else {
            0
        };
        let room = self.region.len - offset;
        if len > room {
            len = room - room % least;
        }
        let skip = if options.mode.random { 0 } else { options.mode.modifier };
        self.previous[index] = offset;
        self.cursors[index] = (offset + len).checked_add_signed(skip).unwrap_or_else(|| {
            // Going backwards, the last whole request comes after the first.
            (self.region.len / least - 1) * least
        });
        if !options.mode.random && skip == 0 && self.cursors[index] + least > self.region.len {
            self.covered();
        }
        (offset, len)
    }

    fn seek(&mut self, index: usize, len: &mut u64) -> u64 {
        let least = self.options.sizes[index].least();
        let last = self.seekers.len() - 1;
        let (block, spent) = match &mut self.seekers[index.min(last)] {
            Seeker::Shuffle(shuffle) => (shuffle.draw(), shuffle.is_spent()),
            Seeker::Bitmap(bitmap) => {
                let blocks = bitmap.draw(len.div_ceil(least), &mut self.random);
                *len = (*len).min((blocks.end - blocks.start) * least);
                (blocks.start, bitmap.is_spent())
            }
            Seeker::Independent(sampler) => {
                // A request that would cross the end moves back, so that it keeps its size.
                let step = self.options.alignment[index].unwrap_or(least);
                let offset = sampler.draw(&mut self.random) * step;
                let latest = self.region.len.saturating_sub(*len);
                return if offset > latest { latest - latest % step } else { offset };
            }
        };
        if spent {
            self.covered();
        }
        block * least
    }

    fn covered(&mut self) {
        if !self.wraps {
            self.bytes_left = 0;
        }
    }
}

fn seekers(options: &Requests, region_bytes: u64, seed: u64) -> Vec<Seeker> {
    if !options.mode.random {
        return Vec::new();
    }
    let mapped = |direction: Direction| {
        let least = options.sizes[direction as usize].least();
        let aligned = options.alignment[direction as usize].is_none_or(|step| step == least);
        options.random_map && aligned && options.distribution == Distribution::Uniform
    };
    let seeker = |direction: Direction, one_size: bool| {
        let least = options.sizes[direction as usize].least();
        let step = options.alignment[direction as usize].unwrap_or(least);
        let blocks = region_bytes.saturating_sub(least) / step + 1;
        match mapped(direction) {
            true if one_size => Seeker::Shuffle(Shuffle::new(blocks, seed)),
            true if blocks <= Bitmap::MAX_BLOCKS => Seeker::Bitmap(Bitmap::new(blocks)),
            _ => {
                Seeker::Independent(options.distribution.sampler(direction, blocks, step, region_bytes, seed))
            }
        }
    };
    let one_size = |direction: Direction| {
        options.sizes[direction as usize].least() == options.sizes[direction as usize].most()
    };
    let (read, write) = (Direction::Read, Direction::Write);
    match options.mode.mix {
        Mix::Only(direction) => vec![seeker(direction, one_size(direction))],
        Mix::TrimWrite => vec![seeker(write, one_size(write))],
        // Reads and writes cover the region between them if they agree on what a block is.
        Mix::ReadWrite
            if mapped(read) && mapped(write) && options.sizes[0].least() == options.sizes[1].least() =>
        {
            vec![seeker(read, one_size(read) && one_size(write))]
        }
        Mix::ReadWrite => vec![seeker(read, one_size(read)), seeker(write, one_size(write))],
    }
}
