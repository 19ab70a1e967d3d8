//! The ways to get a block's base, and the policy's choice among them.
//!
//! A plan is made in one step, so everything in it belongs to the same version of its stripe.

use std::cell::RefCell;
use std::ops::Deref;

use rustc_hash::FxHashSet;
use smallvec::SmallVec;
use spindown_policies::{Access, AccessKind, BlockId, DiskId, DiskSet, Purpose, Way, WayKind};

use super::Reads;
use super::load::Source;
use crate::core::base::{Block, Notice, STALL};
use crate::core::cache::InFlash;
use crate::core::store::{Image, Piece, Stored};
use crate::format::{BLOCK, Lane, ZERO_DIGEST};

/// How to get some bytes.
pub(super) enum Node {
    Ready(Block),
    Load(Source),
    /// The base of a block, from enough other shards of its stripe.
    Decode(BlockId, Shards),
}

/// Numbered shards of one stripe. The lists are recycled, since a degraded read needs one for each block.
pub(super) struct Shards(Vec<(usize, Node)>);

const MOST_RECYCLED: usize = 1024;

thread_local! {
    static RECYCLED: RefCell<Vec<Vec<(usize, Node)>>> = const { RefCell::new(Vec::new()) };
}

impl FromIterator<(usize, Node)> for Shards {
    fn from_iter<I: IntoIterator<Item = (usize, Node)>>(shards: I) -> Self {
        let mut list = RECYCLED.with_borrow_mut(Vec::pop).unwrap_or_default();
        list.extend(shards);
        Self(list)
    }
}

impl Deref for Shards {
    type Target = [(usize, Node)];

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl Drop for Shards {
    fn drop(&mut self) {
        self.0.clear();
        let recycle = |lists: &RefCell<Vec<_>>| {
            let mut lists = lists.borrow_mut();
            if lists.len() < MOST_RECYCLED {
                lists.push(std::mem::take(&mut self.0));
            }
        };
        // A volume may be dropped while its thread is ending.
        RECYCLED.try_with(recycle).ok();
    }
}

impl Node {
    pub fn visit_sources(&self, visit: &mut impl FnMut(&Source)) {
        match self {
            Self::Ready(_) => {}
            Self::Load(source) => visit(source),
            Self::Decode(_, inputs) => {
                for (_, input) in inputs.iter() {
                    input.visit_sources(visit);
                }
            }
        }
    }
}

/// The reads of homes that some nodes need.
#[derive(Clone, Copy, Default)]
struct HomeReads {
    disks: DiskSet,
    count: u32,
}

impl HomeReads {
    fn add(&mut self, node: &Node) {
        node.visit_sources(&mut |source| {
            if let Source::Home { block, .. } | Source::Unfolded { block } = source {
                self.disks.insert(block.disk());
                self.count += 1;
            }
        });
    }
}

pub(super) struct Planner<'a> {
    pub part: &'a Reads,
    /// Places that have failed this fetch.
    pub bad: &'a FxHashSet<Source>,
    /// Pass over the caches and read each block from its own place, to find out whether that is sound.
    pub verify: bool,
}

enum Nearest {
    Near(Node),
    Home(Option<Node>),
}

type Ways = SmallVec<[(WayKind, Node); 3]>;

impl Planner<'_> {
    fn load(&self, source: Source) -> Option<Node> {
        (self.bad.is_empty() || !self.bad.contains(&source)).then_some(Node::Load(source))
    }

    pub fn piece(&self, block: BlockId, piece: &Piece) -> Option<Node> {
        let (cache, len) = (self.part.caches.ram(), piece.logged().len());
        match (len == BLOCK).then(|| cache.logged(block, piece.lsn)).flatten() {
            Some(bytes) => Some(Node::Ready(bytes.clone())),
            None => self.logged(Lane::Data, piece.lsn, len, piece.digest),
        }
    }

    fn logged(&self, lane: Lane, lsn: u64, len: usize, expected: u32) -> Option<Node> {
        match self.part.log.recall(lane, lsn, len, expected) {
            Some(bytes) => Some(Node::Ready(bytes)),
            None => self.load(Source::Log { lane, lsn, len: len as u16, digest: expected }),
        }
    }

    /// What the disk has of a block that is not folded in, unless that has failed.
    pub fn unfolded(&self, block: BlockId) -> Option<Node> {
        self.load(Source::Unfolded { block }).filter(|_| self.part.members.is_usable(block))
    }

    /// From memory, the log or flash: a way that reads no disk's home. Failing that, the home, if it will do.
    fn nearest(&self, block: BlockId) -> Nearest {
        let (part, known_as) = (self.part, self.part.layout.first_copy(block));
        if !self.verify
            && let Some(bytes) = part.caches.ram().get(known_as)
        {
            return Nearest::Near(Node::Ready(bytes.clone()));
        }
        if part.base.settings.read_only
            && let Some(bytes) = part.store.made_whole(block)
        {
            return bytes.map_or(Nearest::Home(None), |bytes| Nearest::Near(Node::Ready(bytes)));
        }
        let images = part.store.images();
        let image = images.get(block);
        let own = match image.map(|image| (image.stored, image.digest)) {
            Some((Stored::Nowhere, ZERO_DIGEST)) => Some(Node::Ready(Block::Zero)),
            Some((Stored::Log(lane, lsn), digest)) => images
                .staged(block)
                .cloned()
                .map(Node::Ready)
                .or_else(|| self.logged(lane, lsn, BLOCK, digest)),
            Some(_) => None,
            None => (part.homes.is_known_zero(block)
                && part.store.is_at_home(block)
                && !(self.verify && part.members.is_exact(block))
                || !part.layout.holds(block))
            .then_some(Node::Ready(Block::Zero)),
        };
        if let Some(node) = own {
            return Nearest::Near(node);
        }
        let on_flash = match part.caches.use_flash(known_as) {
            Some(InFlash::Queued(bytes)) if !self.verify => Some(Node::Ready(bytes)),
            Some(InFlash::At { disk, offset, digest }) if !self.verify => {
                self.load(Source::Flash { disk, offset, digest })
            }
            _ => None,
        };
        on_flash.map_or_else(|| Nearest::Home(self.home(block, image)), Nearest::Near)
    }

    fn home(&self, block: BlockId, image: Option<Image>) -> Option<Node> {
        let digest = match image {
            Some(image) if image.stored == Stored::Home => Some(image.digest),
            Some(_) => return None,
            None => None,
        };
        self.load(Source::Home { block, digest }).filter(|_| self.part.store.is_at_home(block))
    }

    fn replica(&self, block: BlockId) -> Option<Node> {
        self.cheapest(self.part.store.current_replica(block)?)
    }

    /// The best way that does not use the block's own stripe.
    fn alone(&self, block: BlockId) -> Option<Node> {
        match self.nearest(block) {
            Nearest::Near(node) => Some(node),
            Nearest::Home(home) => match self.replica(block) {
                None => home,
                replica => self.best(home.into_iter().chain(replica)),
            },
        }
    }

    fn best(&self, nodes: impl Iterator<Item = Node>) -> Option<Node> {
        nodes.min_by_key(|node| self.cost(node))
    }

    fn cost(&self, node: &Node) -> (bool, usize, usize, u32, u32) {
        let way = self.way(WayKind::Home, node);
        (way.wait >= STALL, way.asleep.len(), way.spared.len(), way.reads, way.queue)
    }

    fn way(&self, kind: WayKind, node: &Node) -> Way {
        let mut reads = HomeReads::default();
        reads.add(node);
        self.price(kind, reads)
    }

    /// What it takes to do `reads`.
    fn price(&self, kind: WayKind, reads: HomeReads) -> Way {
        let mut way = self.part.power.way(kind, reads.disks);
        way.reads = reads.count;
        way
    }

    fn ways(&self, block: BlockId, home: Option<Node>) -> Ways {
        let mut ways = Ways::new();
        if let Some(home) = home {
            ways.push((WayKind::Home, home));
        }
        if let Some(replica) = self.replica(block) {
            ways.push((WayKind::Replica, replica));
        }
        let Some(stripe) = self.part.layout.stripe(block).filter(|stripe| stripe.width > stripe.data) else {
            return ways;
        };
        let others = (0..stripe.width).filter(|&shard| stripe.block(shard) != block);
        let others = others.filter_map(|shard| Some((shard, self.alone(stripe.block(shard))?)));
        if stripe.is_mirror() {
            ways.extend(others.map(|(_, node)| (WayKind::Mirror, node)));
            return ways;
        } else if self.part.base.settings.read_only
            && !(stripe.disks() & self.part.store.doubtful()).is_empty()
        {
            // Its parity may be out of step, and nothing would show that.
            return ways;
        }
        let mut inputs: Shards = others.collect();
        if inputs.len() > stripe.data {
            inputs.0.sort_unstable_by_key(|(shard, node)| {
                let (stalls, asleep, spared, reads, _) = self.cost(node);
                (stalls, asleep, spared, reads, *shard)
            });
            inputs.0.truncate(stripe.data);
        }
        if inputs.len() == stripe.data {
            ways.push((WayKind::Reconstruct, Node::Decode(block, inputs)));
        }
        ways
    }

    fn is_handy(&self, block: BlockId) -> bool {
        self.verify || self.part.is_handy(block.disk())
    }

    /// The way that disturbs the least, without asking the policy.
    fn cheapest(&self, block: BlockId) -> Option<Node> {
        match self.nearest(block) {
            Nearest::Near(node) => Some(node),
            Nearest::Home(Some(home)) if self.is_handy(block) => Some(home),
            Nearest::Home(home) => self.best(self.ways(block, home).into_iter().map(|way| way.1)),
        }
    }

    /// The way that an array without a policy would take, to weigh a parity update by.
    fn usual(&self, block: BlockId) -> Option<Node> {
        match self.nearest(block) {
            Nearest::Near(node) | Nearest::Home(Some(node)) => Some(node),
            Nearest::Home(None) => self.cheapest(block),
        }
    }

    /// The way that the policy takes. `None` means that the block is lost.
    pub fn choose(&self, block: BlockId, purpose: Purpose) -> Option<Node> {
        let mut ways = match self.nearest(block) {
            Nearest::Near(node) => return Some(node),
            Nearest::Home(Some(home)) if self.is_handy(block) => return Some(home),
            Nearest::Home(home) => self.ways(block, home),
        };
        let mut offers = SmallVec::<[Way; 3]>::new();
        for (kind, node) in &ways {
            offers.push(self.way(*kind, node));
        }
        let (_, node) = ways.swap_remove(self.part.base.ask(purpose, &offers)?);
        if let (Node::Decode(_, inputs), Some(stripe)) = (&node, self.part.layout.stripe(block)) {
            for (shard, _) in
                inputs.iter().filter(|input| input.0 >= stripe.data && purpose != Purpose::Prefetch)
            {
                self.part
                    .base
                    .notice(Notice::Accessed(Access::new(stripe.block(*shard), AccessKind::Parity)));
            }
        }
        Some(node)
    }
}

/// Where a read would find a block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Tier {
    Memory,
    Flash,
    Log,
    Disks,
}

impl Reads {
    /// Whether nothing could serve the blocks of `disk` better than their homes.
    pub(super) fn is_handy(&self, disk: DiskId) -> bool {
        let set = self.layout.set_of(disk);
        self.power.handy().contains(disk)
            && !self.base.setup().weigh_every_read
            && (set.redundancy == 0 || set.disks.len() - set.redundancy > 1)
    }

    pub(super) fn tier(&self, block: BlockId) -> Tier {
        match (Planner { part: self, bad: &FxHashSet::default(), verify: false }).nearest(block) {
            Nearest::Near(Node::Ready(_)) => Tier::Memory,
            Nearest::Near(Node::Load(Source::Flash { .. })) => Tier::Flash,
            Nearest::Near(_) => Tier::Log,
            Nearest::Home(_) => Tier::Disks,
        }
    }

    /// Whether a cache has some of the stripe of `block`.
    pub fn may_be_cached(&self, block: BlockId) -> bool {
        let is_cached = |block| {
            let block = self.layout.first_copy(block);
            self.caches.ram().get(block).is_some() || self.caches.flash_has(block)
        };
        self.layout.stripe(block).is_some_and(|stripe| stripe.blocks().any(is_cached))
    }

    /// What it would take to get the bases of `blocks` as an array without a policy would, unless one is lost.
    pub fn quote(&self, kind: WayKind, blocks: impl Iterator<Item = BlockId>) -> Option<Way> {
        let planner = Planner { part: self, bad: &FxHashSet::default(), verify: false };
        let mut reads = HomeReads::default();
        for block in blocks {
            reads.add(&planner.usual(block)?);
        }
        Some(planner.price(kind, reads))
    }
}
