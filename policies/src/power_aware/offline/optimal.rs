//! The energy-optimal replacement, by dynamic programming (section 3.2).
//!
//! The paper's state is the cache and the time since the last miss, for one disk with two modes. This
//! is the extension that it sketches: a last miss for each disk, real times and any modes. Only states
//! that can be reached are built, and there are still exponentially many.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{IdleCost, Outcome};
use crate::dpm::Dpm;
use crate::{AccessKind, ArrayInfo, BlockId, FutureAccess, Joules};

/// The search gives up once it has copied this many blocks and times.
const MOST_WORK: usize = 20_000_000;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct State {
    /// In ascending order.
    cache: Vec<BlockId>,
    last_misses: Vec<Duration>,
}

/// The replacements that leave the disks idle most cheaply up to the last access, or `None` if the
/// input is too large.
pub(super) fn solve(array: &ArrayInfo, future: &[FutureAccess], cost: IdleCost) -> Option<Vec<Outcome>> {
    let dpms = Vec::from_iter(array.data_disks().iter().map(|disk| Dpm::new(array.model(disk))));
    let start = State { cache: Vec::new(), last_misses: vec![Duration::ZERO; dpms.len()] };
    // Each state has its least energy and its last move. A move names the one before it.
    let mut states = BTreeMap::from([(start, (Joules(0.0), None))]);
    let (mut moves, mut work) = (Vec::<(Option<usize>, Outcome)>::new(), 0);
    for &FutureAccess { time, access } in future {
        let (block, disk) = (access.block, access.block.disk().index());
        for (mut state, (mut joules, last_move)) in std::mem::take(&mut states) {
            let outcomes = match state.cache.len() {
                _ if array.cache_blocks == 0 => vec![Outcome::Bypass],
                _ if state.cache.contains(&block) => vec![Outcome::Hit],
                held if held < array.cache_blocks => vec![Outcome::Miss(None)],
                _ => state.cache.iter().map(|&victim| Outcome::Miss(Some(victim))).collect(),
            };
            work += outcomes.len() * (state.cache.len() + dpms.len() + 16);
            if work > MOST_WORK {
                return None;
            }
            if outcomes != [Outcome::Hit] || access.kind != AccessKind::Read {
                joules += cost(
                    &dpms[disk],
                    time.saturating_sub(std::mem::replace(&mut state.last_misses[disk], time)),
                );
            }
            for outcome in outcomes {
                let mut next = state.clone();
                if let Outcome::Miss(victim) = outcome {
                    next.cache.retain(|&held| Some(held) != victim);
                    next.cache.insert(next.cache.partition_point(|&held| held < block), block);
                }
                if states.get(&next).is_none_or(|&(best, _)| joules < best) {
                    states.insert(next, (joules, Some(moves.len())));
                    moves.push((last_move, outcome));
                }
            }
        }
    }
    let end = future.last().map_or(Duration::ZERO, |last| last.time);
    let totals = states.into_iter().map(|(state, (joules, last_move))| {
        let tails = dpms.iter().zip(state.last_misses).map(|(dpm, last)| cost(dpm, end.saturating_sub(last)));
        (joules + tails.sum(), last_move)
    });
    let (_, last_move) = totals.min_by(|a, b| a.0.0.total_cmp(&b.0.0))?;
    let backwards = std::iter::successors(last_move, |&index| moves[index].0);
    Some(Vec::from_iter(backwards).into_iter().rev().map(|index| moves[index].1).collect())
}
