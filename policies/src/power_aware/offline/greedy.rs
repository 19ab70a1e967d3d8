//! Belady's algorithm, and OPG, the offline power-aware greedy algorithm (section 3.3).
//!
//! OPG evicts the block whose next access would add the least energy as a miss, between the
//! *deterministic* misses of its disk that lead and follow it. Penalties below η count as η, and among
//! equals the block that is needed last goes. With η large enough, that is Belady's algorithm.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::{IdleCost, Outcome};
use crate::dpm::Dpm;
use crate::{AccessKind, ArrayInfo, BlockId, FutureAccess, Joules};

const NEVER: usize = usize::MAX;

/// For each access, the position of the next one to the same block.
fn next_uses(future: &[FutureAccess]) -> Vec<usize> {
    let (mut next, mut later) = (vec![NEVER; future.len()], FxHashMap::default());
    for (index, FutureAccess { access, .. }) in future.iter().enumerate().rev() {
        next[index] = later.insert(access.block, index).unwrap_or(NEVER);
    }
    next
}

/// The resident blocks, each known by the position of its next access.
trait Residents {
    fn insert(&mut self, next: usize);
    fn remove(&mut self, next: usize) -> bool;
    fn evict(&mut self) -> Option<usize>;
}

fn simulate(
    capacity: usize,
    future: &[FutureAccess],
    next: &[usize],
    mut residents: impl Residents,
) -> Vec<Outcome> {
    // Blocks that are never used again cost nothing, so they go first.
    let (mut finished, mut free) = (Vec::<BlockId>::new(), capacity);
    let step = |index: usize| {
        let outcome = if capacity == 0 {
            return Outcome::Bypass;
        } else if residents.remove(index) {
            Outcome::Hit
        } else if free > 0 {
            free -= 1;
            Outcome::Miss(None)
        } else {
            Outcome::Miss(finished.pop().or_else(|| Some(future[residents.evict()?].access.block)))
        };
        match next[index] {
            NEVER => finished.push(future[index].access.block),
            next => residents.insert(next),
        }
        outcome
    };
    (0..future.len()).map(step).collect()
}

impl Residents for BTreeSet<usize> {
    fn insert(&mut self, next: usize) {
        self.insert(next);
    }

    fn remove(&mut self, next: usize) -> bool {
        self.remove(&next)
    }

    fn evict(&mut self) -> Option<usize> {
        self.pop_last()
    }
}

pub(super) fn belady(array: &ArrayInfo, future: &[FutureAccess]) -> Vec<Outcome> {
    simulate(array.cache_blocks, future, &next_uses(future), BTreeSet::new())
}

pub(super) fn opg(array: &ArrayInfo, future: &[FutureAccess], cost: IdleCost, eta: Joules) -> Vec<Outcome> {
    let disk =
        |disk| Disk { dpm: Dpm::new(array.model(disk)), misses: BTreeSet::new(), penalties: BTreeMap::new() };
    let mut disks = Vec::from_iter(array.data_disks().iter().map(disk));
    let (next, mut is_cold) = (next_uses(future), vec![true; future.len()]);
    next.iter().filter(|&&next| next != NEVER).for_each(|&next| is_cold[next] = false);
    for (index, FutureAccess { access, .. }) in future.iter().enumerate() {
        if is_cold[index] || access.kind != AccessKind::Read {
            disks[access.block.disk().index()].misses.insert(index);
        }
    }
    simulate(array.cache_blocks, future, &next, Greedy { future, cost, eta, disks, ranked: BTreeSet::new() })
}

struct Disk {
    dpm: Dpm,
    /// The accesses that reach it whatever is decided from here on.
    misses: BTreeSet<usize>,
    /// The penalty of each of its resident blocks, in microjoules.
    penalties: BTreeMap<usize, u64>,
}

struct Greedy<'a> {
    future: &'a [FutureAccess],
    cost: IdleCost,
    eta: Joules,
    disks: Vec<Disk>,
    ranked: BTreeSet<(u64, Reverse<usize>)>,
}

impl Greedy<'_> {
    fn disk_of(&self, index: usize) -> usize {
        self.future[index].access.block.disk().index()
    }

    fn penalty(&self, next: usize) -> u64 {
        let (disk, time) = (&self.disks[self.disk_of(next)], |&index: &usize| self.future[index].time);
        let leader = disk.misses.range(..=next).next_back().map_or(Duration::ZERO, time);
        let follower = disk.misses.range(next..).next().map(time);
        // Past the horizon, more idle time adds the same to both sides.
        let before = time(&next).saturating_sub(leader).min(2 * disk.dpm.horizon());
        let after = follower.unwrap_or(Duration::MAX).saturating_sub(time(&next)).min(2 * disk.dpm.horizon());
        let cost = |idle| (self.cost)(&disk.dpm, idle);
        ((cost(before) + cost(after) - cost(before + after)).0.max(self.eta.0) * 1e6).round() as u64
    }
}

impl Residents for Greedy<'_> {
    fn insert(&mut self, next: usize) {
        let (penalty, disk) = (self.penalty(next), self.disk_of(next));
        let before = self.disks[disk].penalties.insert(next, penalty);
        if before != Some(penalty) {
            before.into_iter().for_each(|before| _ = self.ranked.remove(&(before, Reverse(next))));
            self.ranked.insert((penalty, Reverse(next)));
        }
    }

    fn remove(&mut self, next: usize) -> bool {
        let disk = self.disk_of(next);
        self.disks[disk]
            .penalties
            .remove(&next)
            .is_some_and(|penalty| self.ranked.remove(&(penalty, Reverse(next))))
    }

    fn evict(&mut self) -> Option<usize> {
        let &(_, Reverse(miss)) = self.ranked.first()?;
        self.remove(miss);
        let (index, future) = (self.disk_of(miss), self.future);
        let disk = &mut self.disks[index];
        if disk.misses.insert(miss) {
            // The new miss leads or follows only the blocks up to its neighbours, and matters only to
            // those within the horizon.
            let leader = disk.misses.range(..miss).next_back().map_or(0, |&leader| leader);
            let follower = disk.misses.range(miss + 1..).next().map_or(NEVER, |&follower| follower);
            let is_near = |&(&next, _): &(&usize, &u64)| {
                future[next].time.abs_diff(future[miss].time) <= disk.dpm.horizon()
            };
            let earlier = disk.penalties.range(leader..miss).rev().take_while(is_near);
            let later = disk.penalties.range(miss..follower).take_while(is_near);
            Vec::from_iter(earlier.chain(later).map(|(&next, _)| next))
                .into_iter()
                .for_each(|next| self.insert(next));
        }
        Some(miss)
    }
}
