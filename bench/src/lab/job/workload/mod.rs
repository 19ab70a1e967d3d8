//! The requests that a job makes and when it makes them. Nothing here does I/O or reads a clock.

mod coverage;
mod distribution;
mod files;
mod generator;
mod pace;
mod script;
mod sizes;
mod walk;

pub use distribution::Distribution;
pub use files::Service;
pub use generator::Generator;
pub use pace::Pacer;
pub use script::{Player, Script};
pub use sizes::Sizes;

use super::parse::value::{self, Nanos, Parsed, Units};

/// The discriminants index arrays, and are the numbers in fio's logs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Read,
    Write,
    Trim,
}

impl Direction {
    pub const ALL: [Self; 3] = [Self::Read, Self::Write, Self::Trim];

    pub fn name(self) -> &'static str {
        ["read", "write", "trim"][self as usize]
    }
}

/// A read, write or trim of a range of the volume.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Transfer {
    pub direction: Direction,
    pub offset: u64,
    pub len: u64,
}

impl Transfer {
    pub fn range(&self) -> std::ops::Range<u64> {
        self.offset..self.offset + self.len
    }
}

/// What a job does next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Next {
    Transfer(Transfer),
    Flush,
    /// Nothing before this time.
    Wait(Nanos),
    /// This pass over the workload is complete.
    End,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mix {
    Only(Direction),
    ReadWrite,
    /// Each block is trimmed and then written.
    TrimWrite,
}

/// The value of `rw`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Mode {
    pub mix: Mix,
    pub random: bool,
    /// The number after a colon: requests for each seek if random, or else bytes skipped after each request.
    pub modifier: i64,
}

const MODES: [(&str, (Mix, bool)); 10] = [
    ("read", (Mix::Only(Direction::Read), false)),
    ("write", (Mix::Only(Direction::Write), false)),
    ("trim", (Mix::Only(Direction::Trim), false)),
    ("rw readwrite", (Mix::ReadWrite, false)),
    ("trimwrite", (Mix::TrimWrite, false)),
    ("randread", (Mix::Only(Direction::Read), true)),
    ("randwrite", (Mix::Only(Direction::Write), true)),
    ("randtrim", (Mix::Only(Direction::Trim), true)),
    ("randrw", (Mix::ReadWrite, true)),
    ("randtrimwrite", (Mix::TrimWrite, true)),
];

impl Mode {
    pub fn parse(text: &str, units: Units) -> Parsed<Self> {
        let (word, modifier) = text.split_once(':').unwrap_or((text, "0"));
        let (mix, random) = value::choice(word, &MODES)?;
        let modifier = match modifier.strip_prefix('-') {
            Some(back) if !random => -units.number(back)?.cast_signed(),
            _ => units.number(modifier)?.cast_signed(),
        };
        Ok(Self { mix, random, modifier })
    }

    pub fn name(self) -> &'static str {
        let words = MODES.iter().find(|(_, mode)| *mode == (self.mix, self.random));
        words.and_then(|(words, _)| words.split(' ').next()).unwrap_or_default()
    }

    /// Each direction that the mode issues, beside the one whose sizes and offsets it takes.
    pub fn directions(self, read_percent: u64) -> impl Iterator<Item = (Direction, Direction)> {
        Direction::ALL.into_iter().filter_map(move |direction| match (self.mix, direction) {
            (Mix::Only(only), _) if only == direction => Some((direction, direction)),
            (Mix::ReadWrite, Direction::Read) if read_percent > 0 => Some((direction, direction)),
            (Mix::ReadWrite, Direction::Write) if read_percent < 100 => Some((direction, direction)),
            (Mix::TrimWrite, Direction::Write | Direction::Trim) => Some((direction, Direction::Write)),
            _ => None,
        })
    }
}

pub fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// Scrambles a number so that each bit of the result depends on all of its bits: SplitMix64's last step.
pub fn scramble(mut number: u64) -> u64 {
    number = (number ^ (number >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    number = (number ^ (number >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    number ^ (number >> 31)
}

/// Draws one of `entries`, each of which carries the sum of its weight and those before it.
fn weighted<'a, T>(entries: &'a [(f64, T)], random: &mut fastrand::Rng) -> &'a T {
    let last = entries.len() - 1;
    let point = random.f64() * entries[last].0;
    &entries[entries.partition_point(|(sum, _)| *sum <= point).min(last)].1
}

/// Prepares weighted values for [`weighted`].
fn accumulate<T>(entries: impl Iterator<Item = (f64, T)>) -> Vec<(f64, T)> {
    let running = entries.filter(|(weight, _)| *weight > 0.0).scan(0.0, |sum, (weight, value)| {
        *sum += weight;
        Some((*sum, value))
    });
    running.collect()
}

/// Splits `a/b:c/d` into its pairs. A missing second half is empty.
fn pairs(text: &str) -> Parsed<Vec<(&str, &str)>> {
    let entries = text.split(':').filter(|entry| !entry.trim().is_empty());
    let pairs: Vec<_> = entries.map(|entry| entry.split_once('/').unwrap_or((entry, ""))).collect();
    match super::limits::MAX_SPLIT_ENTRIES {
        limit if pairs.len() > limit => Err(format!("the list is longer than the limit of {limit}")),
        _ => Ok(pairs),
    }
}
