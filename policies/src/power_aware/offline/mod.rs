//! The algorithms that know the future (section 3). Each decides everything before the first request.

mod greedy;
mod optimal;
mod oracle;
#[cfg(test)]
mod tests;

use std::time::Duration;

use super::{Built, Outcome, pa, pb, plain};
use crate::dpm::Dpm;
use crate::params::Reader;
use crate::{Access, AccessKind, ArrayInfo, Context, FutureAccess, Joules, PolicyError};
pub(super) use oracle::Schedule;

/// The cost of an idle period under one kind of DPM.
type IdleCost = fn(&Dpm, Duration) -> Joules;

/// What each access to come will do to the cache.
pub(super) struct Script {
    lines: Vec<(FutureAccess, Outcome)>,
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
    pub fn chosen(array: &ArrayInfo, params: &Reader<'_>, future: &[FutureAccess]) -> Written {
        let rehearse = |built: Built| {
            let mut replacement = built?;
            Ok(Self::new(future, future.iter().map(|next| replacement.access(next.time, next.access))))
        };
        let names = ["lru", "pa-lru", "pb-lru", "belady", "opg", "optimal"];
        match params.choice("replacement", &names.map(|name| (name, name)))? {
            "lru" => rehearse(plain(array, params)),
            "pa-lru" => rehearse(pa::build(array, params)),
            "pb-lru" => rehearse(pb::build(array, params)),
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
        script.misses =
            script.disk_accesses().filter(|next| next.access.kind == AccessKind::Read).count() as u64;
        script
    }

    /// The accesses that get past the cache.
    pub fn disk_accesses(&self) -> impl Iterator<Item = FutureAccess> {
        let reaches = |(next, outcome): &&(FutureAccess, Outcome)| {
            *outcome != Outcome::Hit || next.access.kind != AccessKind::Read
        };
        self.lines.iter().filter(reaches).map(|&(next, _)| next)
    }

    /// Plays up to `access`. The engine reports parity late, and some writes never.
    pub fn play(&mut self, cx: &mut Context<'_>, access: Access) {
        if access.kind == AccessKind::Parity {
            return;
        }
        let (now, rest) = (cx.now(), &self.lines[self.played..]);
        let mut arrived =
            rest.iter().enumerate().take_while(|(index, (next, _))| *index == 0 || next.time <= now);
        let found = arrived
            .find(|(_, (next, _))| (next.access.block, next.access.kind) == (access.block, access.kind));
        for (next, outcome) in &rest[..found.map_or(0, |(index, _)| index + 1)] {
            outcome.order(cx, next.access.block);
            self.played += 1;
        }
    }

    pub fn counters(&self) -> Vec<(&'static str, u64)> {
        vec![("planned_misses", self.misses)]
    }
}
