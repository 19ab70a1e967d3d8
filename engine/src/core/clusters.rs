//! Minimum correlation first: destage that reads the log in whole clusters, each as seldom as it can.
//!
//! Next comes the stripe that needs the fewest clusters that are not yet in memory. When memory is
//! full, what can be committed is, and the clusters are let go. A stripe that needs more clusters than
//! fit reads the rest piece by piece, so there is always progress.

use std::collections::{BTreeMap, BTreeSet};

use spindown_policies::{BLOCK_BYTES, BlockId, WakeCause};

use super::Core;
use super::op::Slice;
use crate::format::Stream;

const CLUSTER_BYTES: u64 = 256 << 10;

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

    pub fn is_done(&self) -> bool {
        self.order.is_empty()
    }

    fn set_held(&mut self, cluster: u64, held: bool) {
        if if held { !self.held.insert(cluster) } else { !self.held.remove(&cluster) } {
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
    fn next_batch(&mut self, most: usize) -> Vec<BlockId> {
        let is_used =
            |cluster: &u64| self.users[cluster].iter().any(|&index| !self.stripes[index].blocks.is_empty());
        let (used, spent): (Vec<u64>, Vec<u64>) = self.held.iter().partition(|cluster| is_used(cluster));
        let is_jammed =
            self.order.first().is_some_and(|first| used.len() + first.0 > self.most_held && first.0 > 0);
        spent
            .into_iter()
            .chain(used.into_iter().filter(|_| is_jammed))
            .for_each(|cluster| self.set_held(cluster, false));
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

impl Core {
    pub(super) fn plan_clusters(&self, blocks: Vec<BlockId>, memory_bytes: u64) -> ClusterPlan {
        let (pending, queue) = (self.pending.borrow(), &self.log.queues.borrow().data);
        let mut stripes = BTreeMap::<_, Stripe>::new();
        for block in blocks {
            let group = self.layout.group_of(block.disk());
            let set = self.layout.set_of(block.disk()).disks.first();
            let stripe = stripes.entry((set, block.row() / group.shape.chunk_rows)).or_default();
            stripe.blocks.push(block);
            for piece in pending.pieces(block) {
                let start = queue.extent(piece.lsn).lsns.start;
                stripe.clusters.push(piece.lsn - (piece.lsn - start) % CLUSTER_BYTES);
            }
        }
        let (mut stripes, mut users) = (Vec::from_iter(stripes.into_values()), BTreeMap::<_, Vec<_>>::new());
        for (index, stripe) in stripes.iter_mut().enumerate() {
            stripe.clusters.sort_unstable();
            stripe.clusters.dedup();
            stripe.missing = stripe.clusters.len();
            stripe.clusters.iter().for_each(|&cluster| users.entry(cluster).or_default().push(index));
        }
        let order = stripes.iter().enumerate().map(|(index, stripe)| (stripe.missing, index)).collect();
        ClusterPlan {
            stripes,
            order,
            users,
            held: BTreeSet::new(),
            most_held: (memory_bytes / CLUSTER_BYTES) as usize,
        }
    }

    /// Reads the clusters of the plan's next batch, and gives the batch.
    pub(super) async fn load_clusters(&self, plan: &mut ClusterPlan, cause: WakeCause) -> Vec<BlockId> {
        let (blocks, loaded) = (plan.next_batch(self.batch_blocks()), &self.destage.clusters);
        loaded.borrow_mut().retain(|cluster, _| plan.held.contains(cluster));
        let is_wanted =
            |cluster: &&u64| **cluster >= self.log.tail().data && !loaded.borrow().contains_key(cluster);
        // A piece that starts in a cluster may end a block after it.
        let read = |&start: &u64| {
            let end = self.extent_end(Stream::Data, start).min(start + CLUSTER_BYTES + BLOCK_BYTES);
            (start, self.read_log(Stream::Data, start..end, cause.into()))
        };
        for (start, mut stretch) in plan.held.iter().filter(is_wanted).map(read).collect::<Vec<_>>() {
            let bytes = stretch.bytes().await;
            loaded.borrow_mut().extend(bytes.map(|bytes| (start, bytes)));
        }
        blocks
    }

    /// Unverified bytes of the log, if a cluster in memory has them.
    pub(super) fn in_cluster(&self, stream: Stream, lsn: u64, len: usize) -> Option<Slice> {
        let loaded = self.destage.clusters.borrow();
        let (start, Slice { buffer, range }) =
            loaded.range(..=lsn).next_back().filter(|_| stream == Stream::Data)?;
        let from = range.start + usize::try_from(lsn - start).ok()?;
        (from + len <= range.end).then(|| Slice { buffer: buffer.clone(), range: from..from + len })
    }
}

#[cfg(test)]
mod tests {
    use spindown_policies::DiskId;

    use super::*;

    fn plan(needs: &[&[u64]], most_held: usize) -> ClusterPlan {
        let mut users = BTreeMap::<_, Vec<_>>::new();
        let stripe = |(index, clusters): (usize, &&[u64])| {
            clusters.iter().for_each(|&cluster| users.entry(cluster).or_default().push(index));
            let blocks = vec![BlockId::new(DiskId::new(0), index as u64)];
            Stripe { blocks, clusters: clusters.to_vec(), missing: clusters.len() }
        };
        let stripes: Vec<_> = needs.iter().enumerate().map(stripe).collect();
        let order = stripes.iter().enumerate().map(|(index, stripe)| (stripe.missing, index)).collect();
        ClusterPlan { stripes, order, users, held: BTreeSet::new(), most_held }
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
