//! Minimum correlation first: destage that reads the log in whole clusters, each as seldom as it can.
//!
//! Next comes the stripe that needs the fewest clusters that are not yet in memory. When memory is
//! full, what can be committed is, and the clusters are let go. A stripe that needs more clusters than
//! fit reads the rest piece by piece, so there is always progress.

use std::collections::{BTreeMap, BTreeSet};

use spindown_policies::BlockId;

use super::Destage;

#[derive(Default)]
struct Stripe {
    blocks: Vec<BlockId>,
    /// By their first LSNs.
    clusters: Vec<u64>,
    missing: usize,
}

pub(super) struct ClusterPlan {
    stripes: Vec<Stripe>,
    /// The stripes that are left, by how many clusters they miss.
    order: BTreeSet<(usize, usize)>,
    users: BTreeMap<u64, Vec<usize>>,
    held: BTreeSet<u64>,
    most_held: usize,
}

impl ClusterPlan {
    /// One plan looks at no more blocks than this.
    pub const MOST_BLOCKS: usize = 1 << 18;

    fn new(mut stripes: Vec<Stripe>, most_held: usize) -> Self {
        let mut users = BTreeMap::<_, Vec<_>>::new();
        for (index, stripe) in stripes.iter_mut().enumerate() {
            stripe.clusters.sort_unstable();
            stripe.clusters.dedup();
            stripe.missing = stripe.clusters.len();
            for &cluster in &stripe.clusters {
                users.entry(cluster).or_default().push(index);
            }
        }
        let order = stripes.iter().enumerate().map(|(index, stripe)| (stripe.missing, index)).collect();
        Self { stripes, order, users, held: BTreeSet::new(), most_held }
    }

    pub fn held(&self) -> &BTreeSet<u64> {
        &self.held
    }

    pub fn is_done(&self) -> bool {
        self.order.is_empty()
    }

    fn set_held(&mut self, cluster: u64, held: bool) {
        let has_changed = if held { self.held.insert(cluster) } else { self.held.remove(&cluster) };
        if !has_changed {
            return;
        }
        for &index in &self.users[&cluster] {
            let missing = &mut self.stripes[index].missing;
            if self.order.remove(&(*missing, index)) {
                *missing = if held { *missing - 1 } else { *missing + 1 };
                self.order.insert((*missing, index));
            }
        }
    }

    /// The blocks of the next batch. Afterwards `held` has the clusters that it should find in memory.
    pub fn next_batch(&mut self, most: usize) -> Vec<BlockId> {
        let is_used =
            |cluster: &u64| self.users[cluster].iter().any(|&index| !self.stripes[index].blocks.is_empty());
        let (used, mut spent): (Vec<u64>, Vec<u64>) = self.held.iter().partition(|cluster| is_used(cluster));
        let is_jammed =
            self.order.first().is_some_and(|first| used.len() + first.0 > self.most_held && first.0 > 0);
        if is_jammed {
            spent.extend(used);
        }
        for cluster in spent {
            self.set_held(cluster, false);
        }
        let mut blocks = Vec::new();
        while let Some(&(missing, index)) = self.order.first()
            && (blocks.is_empty() || blocks.len() < most && self.held.len() + missing <= self.most_held)
        {
            self.order.pop_first();
            blocks.append(&mut self.stripes[index].blocks);
            for cluster in std::mem::take(&mut self.stripes[index].clusters) {
                if self.held.len() < self.most_held {
                    self.set_held(cluster, true);
                }
            }
        }
        blocks
    }
}

impl Destage {
    pub(super) fn plan_clusters(&self, blocks: Vec<BlockId>, memory_bytes: u64) -> ClusterPlan {
        let mut stripes = BTreeMap::<_, Stripe>::new();
        for block in blocks {
            let group = self.layout.group_of(block.disk());
            let set = self.layout.set_of(block.disk()).disks.first();
            let stripe = stripes.entry((set, block.row() / group.shape.chunk_rows)).or_default();
            stripe.blocks.push(block);
            stripe
                .clusters
                .extend(self.store.pending().pieces(block).map(|piece| self.log.cluster_of(piece.lsn)));
        }
        ClusterPlan::new(stripes.into_values().collect(), (memory_bytes / self.log.cluster_bytes()) as usize)
    }
}

#[cfg(test)]
mod tests {
    use spindown_policies::DiskId;

    use super::*;

    fn plan(needs: &[&[u64]], most_held: usize) -> ClusterPlan {
        let stripe = |(index, clusters): (usize, &&[u64])| Stripe {
            blocks: vec![BlockId::new(DiskId::new(0), index as u64)],
            clusters: clusters.to_vec(),
            missing: 0,
        };
        ClusterPlan::new(needs.iter().enumerate().map(stripe).collect(), most_held)
    }

    fn batches(mut plan: ClusterPlan) -> Vec<Vec<u64>> {
        std::iter::from_fn(|| {
            let batch: Vec<_> = plan.next_batch(512).into_iter().map(BlockId::row).collect();
            assert!(plan.held.len() <= plan.most_held);
            Some(batch).filter(|batch| !batch.is_empty())
        })
        .collect()
    }

    #[test]
    fn stripes_that_share_clusters_go_together() {
        assert_eq!(batches(plan(&[&[7, 8], &[1, 2], &[1], &[2], &[8, 7]], 2)), [vec![2, 1, 3], vec![0, 4]]);
    }

    #[test]
    fn a_stripe_that_needs_more_than_fits_still_goes() {
        assert_eq!(batches(plan(&[&[1, 2, 3], &[4, 5, 6]], 2)), [[0], [1]]);
    }
}
