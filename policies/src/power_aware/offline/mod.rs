//! The algorithms that know the future (section 3). Each decides everything before the first request.

mod greedy;
mod optimal;
mod oracle;
#[cfg(test)]
mod tests;

use std::time::Duration;

use super::writes::Writes;
use super::{Built, Outcome, pa, pb, plain};
use crate::dpm::Dpm;
use crate::params::Reader;
use crate::{Access, AccessKind, ArrayInfo, FutureAccess, Joules, PolicyError};
pub(super) use oracle::Schedule;

/// The cost of an idle period under one kind of DPM.
type IdleCost = fn(&Dpm, Duration) -> Joules;

/// An access to come, and what it will do to the cache.
pub(super) type Line = (FutureAccess, Outcome);

pub(super) struct Script {
    lines: Vec<Line>,
    played: usize,
    misses: u64,
}

type Written = Result<Script, PolicyError>;

impl Script {
    pub fn belady(array: &ArrayInfo, future: &[FutureAccess]) -> Self {
        Self::new(future, greedy::belady(array, future))
    }

    pub fn opg(array: &ArrayInfo, params: &Reader<'_>, future: &[FutureAccess], cost: IdleCost) -> Written {
        Ok(Self::new(future, greedy::opg(array, future, cost, Joules(params.number("eta", 1.0)?))))
    }

    /// The script of whichever algorithm the parameters name, for disks under Oracle DPM.
    pub fn chosen(
        array: &ArrayInfo,
        params: &Reader<'_>,
        future: &[FutureAccess],
        writes: &Writes,
    ) -> Written {
        let rehearse = |built: Built| {
            let mut replacement = built?;
            Ok(Self::new(future, future.iter().map(|next| replacement.access(next.time, next.access))))
        };
        let names = ["lru", "pa-lru", "pb-lru", "belady", "opg", "optimal"];
        match params.choice("replacement", &names.map(|name| (name, name)))? {
            "lru" => rehearse(plain(array, params)),
            "pa-lru" => rehearse(pa::build(array, params)),
            "pb-lru" => rehearse(pb::build(array, params, writes)),
            "belady" => Ok(Self::belady(array, future)),
            "opg" => Self::opg(array, params, future, Dpm::oracle),
            _ => {
                match optimal::solve(array, future, Dpm::oracle) {
                    Some(outcomes) => Ok(Self::new(future, outcomes)),
                    None => Err(params
                        .unsuited("a shorter trace or a smaller cache: `optimal` takes exponential time")),
                }
            }
        }
    }

    fn new(future: &[FutureAccess], outcomes: impl IntoIterator<Item = Outcome>) -> Self {
        let mut script = Self { lines: future.iter().copied().zip(outcomes).collect(), played: 0, misses: 0 };
        let is_miss =
            |(next, outcome): &&Line| *outcome != Outcome::Hit && next.access.kind == AccessKind::Read;
        script.misses = script.lines.iter().filter(is_miss).count() as u64;
        script
    }

    pub fn lines(&self) -> &[Line] {
        &self.lines
    }

    /// The lines up to `access`, which are then played. The engine reports parity late, and some writes never.
    pub fn play(&mut self, now: Duration, access: Access) -> &[Line] {
        if access.kind == AccessKind::Parity {
            return &[];
        }
        let rest = &self.lines[self.played..];
        let mut arrived =
            rest.iter().enumerate().take_while(|(index, (next, _))| *index == 0 || next.time <= now);
        let found = arrived
            .find(|(_, (next, _))| (next.access.block, next.access.kind) == (access.block, access.kind));
        let count = found.map_or(0, |(index, _)| index + 1);
        self.played += count;
        &rest[..count]
    }

    pub fn counters(&self) -> Vec<(&'static str, u64)> {
        vec![("planned_misses", self.misses)]
    }
}
