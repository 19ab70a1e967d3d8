//! Modelled figures for choosing an array: its mean time to data loss, and the most that it could save.
//!
//! Devices fail independently at one constant rate, asleep or awake, and all failed ones are repaired at
//! once. Members on one physical disk fail together. Unreadable sectors and other common causes are left out, so the figures serve to compare designs and are
//! no forecast.
//!
//! Each way to lose data is a Markov chain, solved numerically, and their rates of loss are added. While
//! repair is much quicker than failure, that is within 0.1% of the chain over every device's state, whose size
//! is exponential.

mod sharing;

use spindown_policies::{DiskModel, Layout, LogPlace, Role};

use crate::config::{ArrayConfig, ConfigError, Devices, GroupConfig};
use crate::options::build_policy;
use sharing::Places;
pub use sharing::Sharing;

/// Where the only copies of logged writes lie. The log is taken never to be empty.
///
/// The *primaries* are one disk of each set of mirrors, and every disk of the other layouts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Exposure {
    /// Nowhere that adds to the risk of the layout itself.
    #[default]
    None,
    /// In NVRAM, which is trusted not to fail.
    Nvram,
    /// On each of some flash devices and some disks.
    Mirrored {
        /// The copies on flash.
        flash: usize,
        /// The copies on the groups' disks.
        disks: usize,
    },
    /// Coded across all the primaries.
    Coded {
        /// How many of them the log can lose.
        parity: usize,
    },
    /// On a primary and on one dedicated log disk.
    LogDisk,
}

impl Exposure {
    /// Where the policy that `config` names would keep its logged writes.
    ///
    /// # Errors
    /// If the array is not valid, or cannot run that policy.
    pub fn of(config: &ArrayConfig) -> crate::Result<Self> {
        let array = crate::describe(config)?;
        let place = build_policy(config, &array, None)?.setup().log;
        let losses = config.log.losses(&array, place);
        let flash = array.with_role(Role::Flash).len().min(losses + 1);
        Ok(match place {
            LogPlace::Nvram if config.nvram.is_some() => Self::Nvram,
            // The copy on a disk may be on any that is awake.
            LogPlace::Flash if flash == 1 && losses == 1 => Self::LogDisk,
            LogPlace::Flash if flash > 0 => Self::Mirrored { flash, disks: losses + 1 - flash },
            LogPlace::Coded(disks) if config.log.parities(&array, disks) < disks.len() => {
                Self::Coded { parity: config.log.parities(&array, disks) }
            }
            _ if array.sets.iter().all(|set| set.redundancy <= losses) => Self::None,
            _ if losses == 0 => Self::Coded { parity: 0 },
            _ => Self::Mirrored { flash: 0, disks: losses + 1 },
        })
    }
}

/// The mean time to data loss of an array whose devices last `mttf_hours` on average and take `repair_hours`
/// to replace and rebuild. It is infinite if an `f64` cannot hold it.
///
/// # Errors
/// If the array is not valid, it lacks the devices that `exposure` names, or a time is out of range.
pub fn mttdl_hours(
    config: &ArrayConfig,
    exposure: Exposure,
    mttf_hours: f64,
    repair_hours: f64,
) -> Result<f64, ConfigError> {
    mttdl_hours_at(config, &Places::of(config), exposure, mttf_hours, repair_hours)
}

fn mttdl_hours_at(
    config: &ArrayConfig,
    places: &Places,
    exposure: Exposure,
    mttf_hours: f64,
    repair_hours: f64,
) -> Result<f64, ConfigError> {
    config.validate()?;
    for (name, hours) in [("failure", mttf_hours), ("repair", repair_hours)] {
        if !(1e-6..=1e12).contains(&hours) {
            let cause = format_args!("the mean time to {name} must be from 1e-6 to 1e12 hours, not {hours}");
            return Err(ConfigError::new("", cause));
        }
    }
    let loss_rate =
        |pools: &[Pool]| 1.0 / Chain::of(pools, 1.0 / mttf_hours, 1.0 / repair_hours).mean_time_to_loss();
    let sets = places.set_pools(config).into_iter().map(|pool| loss_rate(&[pool]));
    let log = log_pools(config, exposure)?.map_or(0.0, |pools| {
        let intended = pools.iter().map(|pool| pool.redundancy + 1).sum::<usize>() - 1;
        let weakened = places.log_pool(config, exposure).filter(|pool| pool.redundancy < intended);
        loss_rate(&weakened.map_or(pools, |pool| vec![pool]))
    });
    Ok(1.0 / (sets.sum::<f64>() + log))
}

/// The least that an array can draw, by its models.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[non_exhaustive]
pub struct BestCase {
    /// The groups' disks, spinning with nothing to do.
    pub idle_watts: f64,
    /// The same disks, each in its deepest mode.
    pub resting_watts: f64,
    /// The flash devices at rest, which come on top.
    pub flash_watts: f64,
}

impl BestCase {
    /// That of the array that `config` describes.
    pub fn of(config: &ArrayConfig) -> Self {
        let deepest = |model: &DiskModel| model.modes.last().map_or(model.idle_watts, |mode| mode.watts).0;
        let resting = |devices: &Devices| devices.count() as f64 * deepest(&devices.model);
        let disks = || config.groups.iter().map(|group| &group.devices);
        Self {
            idle_watts: disks().map(|disks| disks.count() as f64 * disks.model.idle_watts.0).sum(),
            resting_watts: disks().map(resting).sum(),
            flash_watts: config.flash.as_ref().map_or(0.0, resting),
        }
    }

    /// The share of the disks' energy that is saved. Flash is left out: it is what lets a written array come near this.
    pub fn saving(&self) -> f64 {
        if self.idle_watts > 0.0 { 1.0 - self.resting_watts / self.idle_watts } else { 0.0 }
    }
}

/// Devices that keep their data while no more than `redundancy` of them have failed.
#[derive(Clone, Copy)]
struct Pool {
    devices: usize,
    redundancy: usize,
}

/// The pools that each hold the logged writes, unless those are as safe as the rest.
fn log_pools(config: &ArrayConfig, exposure: Exposure) -> Result<Option<Vec<Pool>>, ConfigError> {
    let primaries_of = |group: &GroupConfig| match group.layout {
        Layout::Raid1 | Layout::Raid10 => group.devices.count() / group.set_shape().0,
        _ => group.devices.count(),
    };
    let primaries: usize = config.groups.iter().map(primaries_of).sum();
    let all_disks: usize = config.groups.iter().map(|group| group.devices.count()).sum();
    let all_flash = config.flash.as_ref().map_or(0, Devices::count);
    Ok(Some(match exposure {
        Exposure::None | Exposure::Nvram => return Ok(None),
        Exposure::Mirrored { flash, disks }
            if flash <= all_flash && disks <= all_disks && flash + disks > 0 =>
        {
            vec![Pool { devices: flash + disks, redundancy: flash + disks - 1 }]
        }
        Exposure::Coded { parity } if parity < primaries => {
            vec![Pool { devices: primaries, redundancy: parity }]
        }
        Exposure::LogDisk if all_flash > 0 => {
            vec![Pool { devices: 1, redundancy: 0 }, Pool { devices: primaries, redundancy: 0 }]
        }
        _ => return Err(config.error_at("log", format_args!("the array lacks the devices for {exposure:?}"))),
    }))
}

/// A continuous-time Markov chain that starts in state 0 and ends in the loss of data.
struct Chain {
    /// The rate from each state to each other.
    rates: Vec<Vec<f64>>,
    /// The rate from each state to the loss.
    losses: Vec<f64>,
}

impl Chain {
    /// The chain that loses data once all of `pools` have. A state is the number of failures in each pool,
    /// written as the digits of one number.
    fn of(pools: &[Pool], failure_rate: f64, repair_rate: f64) -> Self {
        let digits = |state: usize| {
            pools.iter().scan(1, move |unit, pool| {
                let this_unit = std::mem::replace(unit, *unit * (pool.devices + 1));
                Some((pool, this_unit, state / this_unit % (pool.devices + 1)))
            })
        };
        let is_lost = |state| digits(state).all(|(pool, _, failed)| failed > pool.redundancy);
        let states = pools.iter().map(|pool| pool.devices + 1).product();
        let mut chain = Self { rates: vec![vec![0.0; states]; states], losses: vec![0.0; states] };
        for state in (0..states).filter(|&state| !is_lost(state)) {
            for (pool, unit, failed) in digits(state) {
                if failed > 0 {
                    chain.rates[state][state - unit] = failed as f64 * repair_rate;
                }
                if failed < pool.devices {
                    let rate = (pool.devices - failed) as f64 * failure_rate;
                    if is_lost(state + unit) {
                        chain.losses[state] += rate;
                    } else {
                        chain.rates[state][state + unit] = rate;
                    }
                }
            }
        }
        chain
    }

    /// Folds each state into those before it. Unlike Gaussian elimination this never subtracts, so it keeps
    /// its precision though the rates are many powers of ten apart.
    fn mean_time_to_loss(self) -> f64 {
        let Self { mut rates, mut losses } = self;
        // The time spent in each state and in those folded into it, for each unit spent in the state alone.
        let mut stays = vec![1.0; losses.len()];
        for last in (1..losses.len()).rev() {
            let (earlier, rest) = rates.split_at_mut(last);
            let exits = &rest[0][..last];
            let leaving = exits.iter().sum::<f64>() + losses[last];
            for (state, row) in earlier.iter_mut().enumerate().filter(|(_, row)| row[last] > 0.0) {
                let visits = row[last] / leaving;
                row.iter_mut().zip(exits).for_each(|(rate, exit)| *rate += visits * exit);
                losses[state] += visits * losses[last];
                stays[state] += visits * stays[last];
            }
        }
        stays[0] / losses[0]
    }
}

#[cfg(test)]
mod tests;
