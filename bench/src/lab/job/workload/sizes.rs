//! Request sizes: `bs`, `bsrange` and `bssplit`.

use fastrand::Rng;

use super::{accumulate, gcd, pairs, weighted};
use crate::lab::job::parse::value::{self, Parsed, Units};

/// The sizes of one direction's requests.
#[derive(Debug, Clone, PartialEq)]
pub enum Sizes {
    /// Any multiple of the first up to the second.
    Range(u64, u64),
    Split {
        weights: Vec<(f64, u64)>,
        least: u64,
        most: u64,
    },
}

impl Sizes {
    /// Applies one of the three options. As in fio, `bssplit` outranks `bsrange`, which outranks `bs`.
    pub fn update(all: &mut [Self; 3], option: &str, text: &str, units: Units) -> Parsed<()> {
        let size = |text: &str| units.within(text, 1, u64::MAX);
        let mut given = [None, None, None];
        // Ranges may also be set apart by slashes, which within parentheses divide.
        let slashed = option == "bsrange" && !text.contains('(');
        let text = if slashed { text.replace('/', ",") } else { text.to_owned() };
        value::per_direction(&text, &mut given, |text| match option {
            "bs" => size(text).map(|size| Some(Self::Range(size, size))),
            "bsrange" => value::range(text, size).map(|(least, most)| Some(Self::Range(least, most))),
            _ => Self::split(text, size).map(Some),
        })?;
        for (sizes, given) in all.iter_mut().zip(given) {
            let outranked = match *sizes {
                Self::Split { .. } => option != "bssplit",
                Self::Range(least, most) => option == "bs" && least != most,
            };
            if let Some(given) = given.filter(|_| !outranked) {
                *sizes = given;
            }
        }
        Ok(())
    }

    fn split(text: &str, size: impl Fn(&str) -> Parsed<u64>) -> Parsed<Self> {
        let pairs = pairs(text)?;
        let sizes = pairs.iter().map(|pair| size(pair.0)).collect::<Parsed<Vec<_>>>()?;
        let weights = accumulate(value::shares(pairs.iter().map(|pair| pair.1))?.into_iter().zip(sizes));
        let (least, most) =
            weights.iter().fold((u64::MAX, 0), |(least, most), &(_, size)| (least.min(size), most.max(size)));
        Ok(Self::Split { weights, least, most })
    }

    pub fn least(&self) -> u64 {
        let (Self::Range(least, _) | Self::Split { least, .. }) = *self;
        least
    }

    pub fn most(&self) -> u64 {
        let (Self::Range(_, most) | Self::Split { most, .. }) = *self;
        most
    }

    /// The largest number that divides every size.
    pub fn divisor(&self, any_size: bool) -> u64 {
        match self {
            Self::Range(least, most) if any_size && least != most => 1,
            Self::Range(least, _) => *least,
            Self::Split { weights, .. } => weights.iter().fold(0, |divisor, (_, size)| gcd(divisor, *size)),
        }
    }

    pub fn draw(&self, any_size: bool, random: &mut Rng) -> u64 {
        match *self {
            Self::Range(least, most) if least == most => least,
            Self::Range(least, most) if any_size => random.u64(least..=most),
            Self::Range(least, most) => least * random.u64(1..=most / least),
            Self::Split { ref weights, .. } => *weighted(weights, random),
        }
    }
}
