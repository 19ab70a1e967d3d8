//! `random_distribution`: independent draws of a block, skewed or not.

use std::f64::consts::TAU;
use std::ops::Range;

use fastrand::Rng;

use super::{Direction, accumulate, gcd, pairs, weighted};
use crate::lab::job::parse::value::{self, Amount, Parsed, Units};

/// Zones in order, as the percentage of accesses and the length of each.
type Zones = Vec<(f64, Amount)>;

/// A `centre` is the place of the most likely block, from 0 to 1.
#[derive(Debug, Clone, PartialEq)]
pub enum Distribution {
    Uniform,
    Zipf { theta: f64, centre: Option<f64> },
    Pareto { power: f64, centre: Option<f64> },
    Normal { deviation_percent: f64, centre: Option<f64> },
    Zoned([Zones; 3]),
}

impl Distribution {
    pub fn parse(text: &str, units: Units) -> Parsed<Self> {
        let (name, arguments) = text.split_once([':', '=']).unwrap_or((text, ""));
        let names = ["random", "zipf", "pareto", "normal", "gauss", "zoned", "zoned_abs"];
        let name = value::choice(name, &names.map(|name| (name, name)))?;
        let (first, second) = arguments.split_once(':').map_or((arguments, None), |(a, b)| (a, Some(b)));
        let shape = |default, least, most| match first {
            "" => Ok(default),
            _ => value::float(first, least, most),
        };
        let centre = || second.map(|text| value::float(text, 0.0, 1.0)).transpose();
        Ok(match name {
            "random" => Self::Uniform,
            "zipf" => Self::Zipf { theta: shape(1.1, 0.0, 100.0)?, centre: centre()? },
            "pareto" => Self::Pareto { power: shape(0.2, 0.000001, 0.999999)?, centre: centre()? },
            "normal" | "gauss" => {
                Self::Normal { deviation_percent: shape(0.0, 0.0, 100.0)?, centre: centre()? }
            }
            _ => {
                let mut zones = std::array::from_fn(|_| vec![(100.0, Amount::Percent(100.0))]);
                value::per_direction(arguments, &mut zones, |text| {
                    parse_zones(text, name == "zoned", units)
                })?;
                Self::Zoned(zones)
            }
        })
    }

    /// The length of the region that zones of absolute size need.
    pub fn least_bytes(&self) -> u64 {
        let Self::Zoned(zones) = self else { return 0 };
        let total = |zones: &Zones| zones.iter().fold(0, |sum: u64, (_, len)| sum.saturating_add(len.of(0)));
        zones.iter().map(total).max().unwrap_or(0)
    }

    /// Draws from `blocks` blocks, which lie `step` bytes apart in a region of `region_bytes`.
    pub fn sampler(
        &self,
        direction: Direction,
        blocks: u64,
        step: u64,
        region_bytes: u64,
        seed: u64,
    ) -> Sampler {
        let ranks = |centre: Option<f64>| {
            let first = centre.map_or(seed % blocks, |centre| (centre * (blocks - 1) as f64) as u64);
            // A stride of the golden ratio keeps popular blocks apart, and one that is coprime hits them all.
            let stride = ((blocks as f64 * 0.618_034) as u64..).find(|stride| gcd(*stride, blocks) == 1);
            Ranks { first, stride: stride.unwrap_or(1), blocks }
        };
        match *self {
            Self::Uniform => Sampler::Uniform(blocks),
            Self::Zipf { theta, centre } => Sampler::Zipf(Zipf::new(theta, blocks), ranks(centre)),
            Self::Pareto { power, centre } => Sampler::Pareto(power.ln() / (1.0 - power).ln(), ranks(centre)),
            Self::Normal { deviation_percent, centre } => {
                let share = if deviation_percent == 0.0 { 1.0 / 12.0 } else { deviation_percent / 100.0 };
                Sampler::Normal { mean: centre.unwrap_or(0.5), deviation: share, blocks }
            }
            Self::Zoned(ref zones) => {
                let mut end = 0;
                Sampler::Zoned(accumulate(zones[direction as usize].iter().map(|&(share, len)| {
                    let first = u64::div_ceil(end, step).min(blocks - 1);
                    end += len.of(region_bytes);
                    (share, first..end.div_ceil(step).clamp(first + 1, blocks))
                })))
            }
        }
    }
}

fn parse_zones(text: &str, relative: bool, units: Units) -> Parsed<Zones> {
    let pairs = pairs(text)?;
    let accesses = value::shares(pairs.iter().map(|pair| pair.0))?;
    let total: f64 = accesses.iter().sum();
    if total < 99.999 {
        return Err(format!("the zones' accesses add up to {total}%, not 100%"));
    }
    let lengths = pairs.iter().map(|pair| pair.1);
    let lengths: Vec<_> = match relative {
        true => value::shares(lengths)?.into_iter().map(Amount::Percent).collect(),
        false => lengths.map(|text| units.number(text).map(Amount::Bytes)).collect::<Parsed<_>>()?,
    };
    Ok(accesses.into_iter().zip(lengths).collect())
}

#[derive(Debug)]
pub enum Sampler {
    Uniform(u64),
    Zipf(Zipf, Ranks),
    /// The rank is a uniform draw raised to this exponent.
    Pareto(f64, Ranks),
    /// The mean and the deviation are shares of the region, and the tails wrap around its ends.
    Normal {
        mean: f64,
        deviation: f64,
        blocks: u64,
    },
    Zoned(Vec<(f64, Range<u64>)>),
}

impl Sampler {
    pub fn draw(&self, random: &mut Rng) -> u64 {
        match self {
            Self::Uniform(blocks) => random.u64(..*blocks),
            Self::Zipf(zipf, ranks) => ranks.block(zipf.draw(random)),
            Self::Pareto(exponent, ranks) => {
                ranks.block((ranks.blocks as f64 * random.f64().powf(*exponent)) as u64)
            }
            Self::Normal { mean, deviation, blocks } => {
                // The Box-Muller transform.
                let standard = (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (TAU * random.f64()).cos();
                (((mean + deviation * standard).rem_euclid(1.0) * *blocks as f64) as u64).min(blocks - 1)
            }
            Self::Zoned(zones) => {
                let zone = weighted(zones, random).clone();
                random.u64(zone)
            }
        }
    }
}

/// Scatters ranks of popularity over the blocks, one to one.
#[derive(Debug)]
pub struct Ranks {
    first: u64,
    stride: u64,
    blocks: u64,
}

impl Ranks {
    fn block(&self, rank: u64) -> u64 {
        ((u128::from(rank) * u128::from(self.stride) + u128::from(self.first)) % u128::from(self.blocks))
            as u64
    }
}

/// Rank `k`, from 1, has the weight `k^-theta`. The first ranks are tabled. Beyond them an integral is as
/// good as the sum and can be inverted, so a draw costs the same for any number of blocks.
#[derive(Debug)]
pub struct Zipf {
    /// `None` stands for all the ranks beyond the table.
    head: Vec<(f64, Option<u64>)>,
    tail: Range<f64>,
    exponent: f64,
}

impl Zipf {
    const TABLED: u64 = 64;

    fn new(theta: f64, blocks: u64) -> Self {
        // At a theta of exactly 1 the integral is a logarithm, which a tiny exponent approximates.
        let exponent = if (1.0 - theta).abs() < 1e-6 { 1e-6 } else { 1.0 - theta };
        let tabled = blocks.min(Self::TABLED);
        let tail = (tabled as f64 + 0.5).powf(exponent)..(blocks as f64 + 0.5).powf(exponent);
        let weights = (0..tabled).map(|rank| (((rank + 1) as f64).powf(-theta), Some(rank)));
        Self { head: accumulate(weights.chain([((tail.end - tail.start) / exponent, None)])), tail, exponent }
    }

    /// A rank, from 0.
    fn draw(&self, random: &mut Rng) -> u64 {
        weighted(&self.head, random).unwrap_or_else(|| {
            let point = self.tail.start + random.f64() * (self.tail.end - self.tail.start);
            (point.powf(self.exponent.recip()) - 0.5) as u64
        })
    }
}
