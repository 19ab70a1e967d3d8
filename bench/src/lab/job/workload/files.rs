//! Which of a job's files, and which zone of it, a request goes to.

use std::collections::VecDeque;

use fastrand::Rng;

use super::distribution::Sampler;
use super::walk::Walk;
use super::{Direction, Distribution, scramble};
use crate::lab::job::parse::options::Options;
use crate::lab::job::parse::value::{self, Parsed, Units};
use crate::lab::job::placement::Region;

/// The value of `file_service_type`. A number is the requests that a file gets in one turn.
#[derive(Debug, Clone, PartialEq)]
pub enum Service {
    RoundRobin(u64),
    Random(u64),
    Sequential,
    /// The files never end, since the popular ones would end first.
    Skewed(Distribution),
}

impl Default for Service {
    fn default() -> Self {
        Self::RoundRobin(1)
    }
}

impl Service {
    pub fn parse(text: &str, units: Units) -> Parsed<Self> {
        let (name, turn) = text.split_once(':').unwrap_or((text, "1"));
        let names = ["roundrobin", "random", "sequential", "zipf", "pareto", "normal", "gauss"];
        let turn = || units.within(turn, 1, u64::MAX);
        Ok(match value::choice(name, &names.map(|name| (name, name)))? {
            "roundrobin" => Self::RoundRobin(turn()?),
            "random" => Self::Random(turn()?),
            "sequential" => Self::Sequential,
            _ => Self::Skewed(Distribution::parse(text, units)?),
        })
    }
}

/// A request's place in the volume.
#[derive(Debug, Clone, Copy)]
pub struct Spot {
    pub offset: u64,
    pub len: u64,
    /// With it, all that it was chosen from has been covered.
    pub is_last: bool,
}

#[derive(Debug)]
pub struct Files<'a> {
    options: &'a Options,
    region: Region,
    seed: u64,
    /// A file's state is made when it is first used.
    files: Vec<Option<Box<File<'a>>>>,
    /// The open files. It is the turn of the first.
    open: VecDeque<usize>,
    unopened: std::ops::Range<usize>,
    turn_left: u64,
    popularity: Option<Sampler>,
}

impl<'a> Files<'a> {
    pub fn new(options: &'a Options, region: Region, seed: u64) -> Self {
        let popularity = match &options.extent.service {
            Service::Skewed(shape) => {
                Some(shape.sampler(Direction::Read, region.files, 1, region.files, seed))
            }
            _ => None,
        };
        let files = (0..region.files).map(|_| None).collect();
        Self { options, region, seed, files, open: VecDeque::new(), unopened: 0..0, turn_left: 0, popularity }
    }

    pub fn place(&mut self, direction: Direction, random: &mut Rng) -> Spot {
        if self.files.len() == 1 {
            return self.file(0).place(direction, random);
        } else if let Some(popularity) = &self.popularity {
            let number = popularity.draw(random) as usize;
            return Spot { is_last: false, ..self.file(number).place(direction, random) };
        }
        let number = self.whose_turn(random);
        let file = self.file(number);
        let spot = file.place(direction, random);
        let is_done = spot.is_last || file.moved >= file.len;
        self.turn_left -= 1;
        if is_done {
            (self.files[number], self.turn_left) = (None, 0);
            self.open.pop_front();
            self.open.extend(self.unopened.next());
        } else if self.turn_left == 0 {
            self.open.rotate_left(1);
        }
        Spot { is_last: self.open.is_empty(), ..spot }
    }

    fn whose_turn(&mut self, random: &mut Rng) -> usize {
        if self.open.is_empty() {
            self.unopened = 0..self.files.len();
            let most = self.options.extent.open_files.unwrap_or(u64::MAX);
            self.open.extend(self.unopened.by_ref().take(most as usize));
        }
        if self.turn_left == 0 {
            self.turn_left = match self.options.extent.service {
                Service::RoundRobin(turn) => turn,
                Service::Random(turn) => {
                    self.open.swap(0, random.usize(..self.open.len()));
                    turn
                }
                Service::Sequential | Service::Skewed(_) => u64::MAX,
            };
        }
        self.open[0]
    }

    fn file(&mut self, number: usize) -> &mut File<'a> {
        self.files[number].get_or_insert_with(|| {
            let (start, len) = self.region.file(number as u64);
            Box::new(File::new(self.options, start, len, self.seed ^ scramble(number as u64)))
        })
    }
}

/// A file is walked zone by zone. Without `zonemode`, it is one zone that never ends.
#[derive(Debug)]
struct File<'a> {
    options: &'a Options,
    start: u64,
    len: u64,
    seed: u64,
    moved: u64,
    zone_start: u64,
    /// The bytes to transfer before the next zone.
    zone_left: u64,
    walk: Walk<'a>,
}

impl<'a> File<'a> {
    fn new(options: &'a Options, start: u64, len: u64, seed: u64) -> Self {
        let (zone_left, range) =
            options.zones.strided().map_or((u64::MAX, len), |zones| (zones.size, zones.range));
        let walk = Walk::new(&options.requests, start, range.min(len), seed);
        Self { options, start, len, seed, moved: 0, zone_start: 0, zone_left, walk }
    }

    fn place(&mut self, direction: Direction, random: &mut Rng) -> Spot {
        let spot = self.walk.place(direction, random);
        self.moved = self.moved.saturating_add(spot.len);
        let Some(zones) = self.options.zones.strided() else { return spot };
        self.zone_left = self.zone_left.saturating_sub(spot.len);
        // As in fio, a job goes round until it has moved its size, unless it runs into the file's end.
        let is_last = spot.is_last && self.zone_left > 0 && self.len - self.zone_start < zones.range;
        if self.zone_left == 0 || is_last {
            self.zone_start = self.zone_start.saturating_add(zones.stride);
            if self.zone_start.saturating_add(self.options.requests.least_room()) > self.len {
                self.zone_start = 0;
            }
            (self.seed, self.zone_left) = (scramble(self.seed.wrapping_add(1)), zones.size);
            let len = zones.range.min(self.len - self.zone_start);
            self.walk = Walk::new(&self.options.requests, self.start + self.zone_start, len, self.seed);
        }
        Spot { is_last, ..spot }
    }
}
