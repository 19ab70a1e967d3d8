//! The built-in policies, by name.

use std::time::Duration;

use crate::auto::Auto;
use crate::baseline::Baseline;
use crate::paraid::{self, Paraid};
use crate::params::Reader;
use crate::power_aware::PowerAware;
use crate::reraid::Reraid;
use crate::rimac::{Base, Rimac};
use crate::ssd_cache::SsdCache;
use crate::{Access, ArrayInfo, Params, Policy, PolicyError};

/// The names of the built-in policies, baselines first.
pub const NAMES: &[&str] = &[
    "always-on",
    "idle-b",
    "timer",
    "lru",
    "pa-lru",
    "pb-lru",
    "wb",
    "wbeu",
    "wtdu",
    "rimac",
    "rimac-base",
    "paraid",
    "reraid",
    "graid",
    "eraid",
    "ssd-cache",
    "auto",
    "belady",
    "opg",
    "oracle",
];

/// One use of a block that is still to come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct FutureAccess {
    /// When its request arrives.
    pub time: Duration,
    /// What [`Policy::access`] will be told. Each written block is followed by its parity.
    pub access: Access,
}

impl FutureAccess {
    /// `access` at `time`.
    pub fn new(time: Duration, access: Access) -> Self {
        Self { time, access }
    }
}

/// Whether the policy called `name` must be given every read and write in advance.
pub fn knows_the_future(name: &str) -> bool {
    matches!(name, "belady" | "opg" | "oracle")
}

/// The daily spin-ups that the policy called `name` allows a disk, if it has a limit beside the array's.
pub fn cycles_per_day(name: &str, params: &Params) -> Option<u64> {
    (name == "paraid").then(|| paraid::cycles_per_day(&Reader::new(name, params)).ok())?
}

/// Builds the policy called `name` for `array`. `future` is for those that [`knows_the_future`].
///
/// # Errors
/// If there is no such policy, the array lacks what it needs, or a parameter is wrong.
pub fn build(
    name: &str,
    array: &ArrayInfo,
    params: &Params,
    future: Option<&[FutureAccess]>,
) -> Result<Box<dyn Policy>, PolicyError> {
    if knows_the_future(name) && future.is_none() {
        let need = "to know the future, so it runs only with a simulated trace".to_owned();
        return Err(PolicyError::Unsuited { policy: name.to_owned(), need });
    }
    let params = Reader::new(name, params);
    let policy: Box<dyn Policy> = match name {
        "always-on" => Box::new(Baseline::always_on(array)),
        "idle-b" => Box::new(Baseline::idle_b(array, &params)?),
        "timer" => Box::new(Baseline::timer(array, &params)?),
        "auto" => Box::new(Auto::new(array)),
        "lru" => Box::new(PowerAware::lru(array, &params)?),
        "pa-lru" => Box::new(PowerAware::pa_lru(array, &params)?),
        "pb-lru" => Box::new(PowerAware::pb_lru(array, &params)?),
        "wb" => Box::new(PowerAware::wb(array, &params)?),
        "wbeu" => Box::new(PowerAware::wbeu(array, &params)?),
        "wtdu" => Box::new(PowerAware::wtdu(array, &params)?),
        "rimac" => Box::new(Rimac::new(array, &params)?),
        "rimac-base" => Box::new(Base::new(array, &params)?),
        "paraid" => Box::new(Paraid::new(array, &params)?),
        "reraid" => Box::new(Reraid::new(array, &params)?),
        "graid" => Box::new(Reraid::graid(array, &params)?),
        "eraid" => Box::new(Reraid::eraid(array, &params)?),
        "ssd-cache" => Box::new(SsdCache::new(array, &params)?),
        "belady" => Box::new(PowerAware::belady(array, &params, future.unwrap_or_default())?),
        "opg" => Box::new(PowerAware::opg(array, &params, future.unwrap_or_default())?),
        "oracle" => Box::new(PowerAware::oracle(array, &params, future.unwrap_or_default())?),
        _ => return Err(PolicyError::Unknown(name.to_owned())),
    };
    params.finish()?;
    Ok(policy)
}
