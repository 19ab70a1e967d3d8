//! RIMAC's two caches (section 5.1): data under LRU, and parity under second-chance replacement.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::replacement::Recency;
use crate::{Access, AccessKind, ArrayInfo, BlockId, DiskId, DiskSet, Order};

/// One row across one set, known by its block on the first disk.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Stripe(BlockId);

/// How many parities one replacement may pass over, so that it takes constant time.
const MOST_CHANCES_AT_ONCE: usize = 64;

#[derive(Default)]
pub(super) struct Caches {
    data_capacity: usize,
    parity_capacity: usize,
    gives_second_chances: bool,
    data: Recency,
    parity: Recency,
    /// The parities that have had their second chance since they were last used.
    reprieved: FxHashSet<BlockId>,
    /// The stripe allocation counters: each stripe's units in the two caches together.
    units: FxHashMap<Stripe, usize>,
    /// For each disk, the first of its set and the units that are enough to compute a whole stripe.
    stripes: Vec<(DiskId, usize)>,
    pub second_chances: u64,
    pub not_placed: u64,
    pub parity_accesses: u64,
    pub parity_hits: u64,
}

impl Caches {
    pub fn new(array: &ArrayInfo, parity_capacity: usize, gives_second_chances: bool) -> Self {
        let stripe = |disk| {
            let (disks, redundancy) =
                array.set_of(disk).map_or((DiskSet::only(disk), 0), |set| (set.disks, set.redundancy));
            (disks.first().unwrap_or(disk), disks.len() - redundancy)
        };
        let stripes = array.data_disks().iter().map(stripe).collect();
        Self {
            data_capacity: array.cache_blocks,
            parity_capacity,
            stripes,
            gives_second_chances,
            ..Self::default()
        }
    }

    /// The stripe of `block`, how many of its units are cached, and how many may be.
    fn stripe(&self, block: BlockId) -> (Stripe, usize, usize) {
        let (first, enough) = self.stripes[block.disk().index()];
        let stripe = Stripe(BlockId::new(first, block.row()));
        (stripe, self.units.get(&stripe).copied().unwrap_or(0), enough)
    }

    pub fn access(&mut self, Access { block, kind }: Access, mut order: impl FnMut(Order)) {
        let is_parity = kind == AccessKind::Parity;
        let (cache, capacity) = if is_parity {
            (&mut self.parity, self.parity_capacity)
        } else {
            (&mut self.data, self.data_capacity)
        };
        self.parity_accesses += u64::from(is_parity);
        if cache.contains(block) {
            self.parity_hits += u64::from(is_parity);
            cache.touch(block);
            self.reprieved.remove(&block);
            return;
        }
        let is_full = cache.len() >= capacity;
        let (stripe, cached, enough) = self.stripe(block);
        if capacity == 0 || cached >= enough {
            self.not_placed += u64::from(capacity > 0);
            return;
        }
        if is_full && let Some(victim) = if is_parity { self.evict_parity() } else { self.data.pop_oldest() }
        {
            match self.stripe(victim) {
                (stripe, 1, _) => self.units.remove(&stripe),
                (stripe, cached, _) => self.units.insert(stripe, cached - 1),
            };
            order(Order::Evict(victim));
        }
        if is_parity { &mut self.parity } else { &mut self.data }.touch(block);
        *self.units.entry(stripe).or_default() += 1;
        order(Order::Keep(block));
    }

    fn evict_parity(&mut self) -> Option<BlockId> {
        for _ in 0..MOST_CHANCES_AT_ONCE {
            let oldest = self.parity.oldest()?;
            let (_, cached, enough) = self.stripe(oldest);
            if !self.gives_second_chances || cached < enough.div_ceil(2) || !self.reprieved.insert(oldest) {
                break;
            }
            self.second_chances += 1;
            self.parity.touch(oldest);
        }
        self.parity.pop_oldest().inspect(|victim| _ = self.reprieved.remove(victim))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::SetInfo;
    use crate::testing::{block, jbod};

    /// The caches of a five-disk RAID-5, with room for two parities.
    fn caches() -> Caches {
        let mut array = jbod(5, 100);
        array.sets = vec![SetInfo { disks: array.data_disks(), redundancy: 1, group: 0 }];
        Caches::new(&array, 2, true)
    }

    /// Disk 4 holds the parity.
    fn access(caches: &mut Caches, disk: usize, row: u64) -> Vec<Order> {
        let (kind, mut orders) = (if disk == 4 { AccessKind::Parity } else { AccessKind::Read }, Vec::new());
        caches.access(Access::new(block(disk, row), kind), |order| orders.push(order));
        orders
    }

    #[test]
    fn a_stripe_caches_one_unit_less_than_it_has() {
        let mut caches = caches();
        assert_eq!([4, 0, 1, 2, 3].map(|disk| access(&mut caches, disk, 9).len()), [1, 1, 1, 1, 0]);
    }

    #[test]
    fn the_parity_of_a_half_cached_stripe_gets_one_second_chance() {
        let mut caches = caches();
        [(0, 1), (4, 1), (4, 2)].into_iter().for_each(|(disk, row)| _ = access(&mut caches, disk, row));
        assert_eq!(access(&mut caches, 4, 3)[0], Order::Evict(block(4, 2)));
        assert_eq!(access(&mut caches, 4, 4)[0], Order::Evict(block(4, 1)));
        assert_eq!(caches.units.len(), 3);
    }

    #[test]
    fn without_second_chance_the_oldest_parity_goes() {
        let mut caches = Caches { gives_second_chances: false, ..caches() };
        [(0, 1), (4, 1), (4, 2)].into_iter().for_each(|(disk, row)| _ = access(&mut caches, disk, row));
        assert_eq!(access(&mut caches, 4, 3)[0], Order::Evict(block(4, 1)));
    }
}
