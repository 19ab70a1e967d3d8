//! The sizes and offsets of requests within one range of the volume.

use fastrand::Rng;

use super::coverage::{Bitmap, Shuffle};
use super::distribution::Sampler;
use super::files::Spot;
use super::{Direction, Distribution, Mix};
use crate::lab::job::parse::options::Requests;

/// Where a random request goes.
#[derive(Debug)]
enum Seeker {
    Shuffle(Shuffle),
    Bitmap(Bitmap),
    Independent(Sampler),
}

#[derive(Debug)]
pub struct Walk<'a> {
    options: &'a Requests,
    start: u64,
    len: u64,
    /// One for each direction, or a single one that all share.
    seekers: Vec<Seeker>,
    /// For each direction, the last request's start, and where a sequential one would follow it.
    previous: [u64; 3],
    cursors: [u64; 3],
    until_seek: u64,
}

impl<'a> Walk<'a> {
    pub fn new(options: &'a Requests, start: u64, len: u64, seed: u64) -> Self {
        let seekers = seekers(options, len, seed);
        Self { options, start, len, seekers, previous: [0; 3], cursors: [0; 3], until_seek: 0 }
    }

    pub fn place(&mut self, direction: Direction, random: &mut Rng) -> Spot {
        let (options, index) = (self.options, direction as usize);
        let least = options.sizes[index].least();
        let mut len = options.sizes[index].draw(options.any_size, random);
        let in_run = self.until_seek > 0;
        self.until_seek = self.until_seek.saturating_sub(1);
        let mut is_last = false;
        let percent = options.random_percent[index];
        let offset = if in_run && options.repeat_offsets && self.previous[index] + least <= self.len {
            self.previous[index]
        } else if options.mode.random && !in_run && (percent == 100 || random.u64(..100) < percent) {
            self.until_seek = options.mode.modifier.unsigned_abs().saturating_sub(1);
            let (offset, is_spent) = self.seek(index, &mut len, random);
            is_last = is_spent;
            offset
        } else if self.cursors[index] + least <= self.len {
            self.cursors[index]
        } else {
            0
        };
        let room = self.len - offset;
        if len > room {
            len = room - room % least;
        }
        let skip = if options.mode.random { 0 } else { options.mode.modifier };
        self.previous[index] = offset;
        self.cursors[index] = (offset + len).checked_add_signed(skip).unwrap_or_else(|| {
            // Going backwards, the last whole request comes after the first.
            (self.len / least - 1) * least
        });
        is_last |= !options.mode.random && skip == 0 && self.cursors[index] + least > self.len;
        Spot { offset: self.start + offset, len, is_last }
    }

    /// A random offset, and whether every block has now had its turn.
    fn seek(&mut self, index: usize, len: &mut u64, random: &mut Rng) -> (u64, bool) {
        let least = self.options.sizes[index].least();
        let last = self.seekers.len() - 1;
        let (block, spent) = match &mut self.seekers[index.min(last)] {
            Seeker::Shuffle(shuffle) => (shuffle.draw(), shuffle.is_spent()),
            Seeker::Bitmap(bitmap) => {
                let blocks = bitmap.draw(len.div_ceil(least), random);
                *len = (*len).min((blocks.end - blocks.start) * least);
                (blocks.start, bitmap.is_spent())
            }
            Seeker::Independent(sampler) => {
                // A request that would cross the end moves back, so that it keeps its size.
                let step = self.options.alignment[index].unwrap_or(least);
                let offset = sampler.draw(random) * step;
                let latest = self.len.saturating_sub(*len);
                return (if offset > latest { latest - latest % step } else { offset }, false);
            }
        };
        (block * least, spent)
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
