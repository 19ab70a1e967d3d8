//! A policy that decides everything at random, sensibly or not.

use std::collections::VecDeque;
use std::time::Duration;

use fastrand::Rng;
use spindown::policies::{
    Access, ArrayInfo, BlockId, Context, DestageOrder, DiskId, DiskSet, Event, LogPlace, ModeId, Order,
    Policy, Purpose, Setup, Step, Way,
};

/// What it panics with, now and then.
pub(super) const GIVES_UP: &str = "the erratic policy gives up";

pub(super) struct Erratic {
    random: Rng,
    array: ArrayInfo,
    setup: Setup,
    /// It gives an order on one event in this many.
    calm: u32,
    /// The calls that are left before it panics.
    fuse: u64,
    recent: VecDeque<BlockId>,
    /// How often it has seen a home that is current only in a replica.
    stale_homes: u64,
}

fn some_of(disks: DiskSet, random: &mut Rng) -> DiskSet {
    match random.u8(..4) {
        0 => disks,
        1 => random.choice(Vec::from_iter(disks)).into_iter().collect(),
        _ => disks & DiskSet::from_bits(random.u128(..)),
    }
}

impl Erratic {
    pub fn new(array: &ArrayInfo, mut random: Rng) -> Self {
        let (mut setup, data) = (Setup::default(), array.data_disks());
        let coded = [data, data, some_of(data, &mut random)].map(LogPlace::Coded);
        setup.log =
            [[LogPlace::Disks, LogPlace::Nvram, LogPlace::Flash], coded].as_flattened()[random.usize(..6)];
        (setup.flash_cache, setup.compact_log) = (random.bool(), random.bool());
        (setup.weigh_every_read, setup.propagate_on_demand) = (random.bool(), random.bool());
        (setup.pace_writes, setup.weigh_streams) = (random.bool(), random.bool());
        setup.extra_cache_blocks = random.usize(..64);
        setup.write_behind_bytes = (random.u8(..5) == 0).then(|| random.u64(..4) << 16);
        if random.bool() {
            setup.destage_order = DestageOrder::FewestClusters { memory_bytes: random.u64(..1 << 20) };
        }
        setup.cluster_bytes = random.bool().then(|| random.u64(..1 << 19));
        setup.offload_when_full = random.bool();
        let calm = [2, 4, 16, 64][random.usize(..4)];
        let mut aside = random.clone().fork();
        let fuse = if aside.u8(..16) == 0 { aside.u64(..40).pow(2) } else { u64::MAX };
        Self { random, array: array.clone(), setup, calm, fuse, recent: VecDeque::new(), stale_homes: 0 }
    }

    fn burn(&mut self) {
        // Unlike `panic!`, this prints nothing.
        self.fuse = self.fuse.checked_sub(1).unwrap_or_else(|| std::panic::resume_unwind(Box::new(GIVES_UP)));
    }

    fn order(&mut self, now: Duration) -> Order {
        let (random, members) = (&mut self.random, self.array.disks.len());
        // One more than there are, for orders that make no sense.
        let disks = some_of((0..=members).map(DiskId::new).collect(), random);
        let disk = DiskId::new(random.usize(..=members));
        let anywhere = BlockId::new(disk, random.u64(..5000));
        let block = random.choice(&self.recent).copied().filter(|_| random.u8(..8) > 0).unwrap_or(anywhere);
        let mut time = || Duration::from_millis(random.u64(..8).pow(5));
        let (soon, later) = (time(), time());
        match random.u8(..20) {
            0 => Order::Keep(block),
            1 => Order::Evict(block),
            2 | 3 => {
                let step = |idle| random.bool().then(|| Step::new(idle, ModeId(random.usize(..5))));
                Order::Rest(disk, [soon, later].into_iter().filter_map(step).collect())
            }
            4 => Order::Wake(disks),
            5 => Order::Spare(if random.bool() { disks } else { DiskSet::EMPTY }),
            6..9 => Order::Commit(disks),
            9 => Order::WriteBack(disks),
            10 => Order::Destage(block),
            11..14 => Order::Offload(disks),
            14 => Order::Propagate(disks),
            15 => Order::Hold(disks),
            16 if random.u8(..8) == 0 => Order::RotateGears(random.usize(..3)),
            16 if random.u8(..8) == 0 => Order::Refresh(disks),
            17 => {
                let start = random.u64(..self.array.capacity_bytes() + 4096) * u64::from(random.bool());
                Order::Prefetch(start..start + random.u64(..1 << 20))
            }
            18 => Order::CancelPrefetch,
            _ => Order::Timer(now + soon),
        }
    }
}

impl Policy for Erratic {
    fn name(&self) -> &str {
        "erratic"
    }

    fn setup(&self) -> Setup {
        self.setup
    }

    fn observe(&mut self, cx: &mut Context<'_>, event: &Event) {
        let mut orders = if *event == Event::Started { self.random.u8(..12) } else { 0 };
        orders += u8::from(self.random.u32(..self.calm) == 0);
        for _ in 0..orders {
            cx.order(self.order(cx.now()));
        }
        self.burn();
        if *event == Event::Destaged {
            self.stale_homes +=
                u64::from(self.array.data_disks().iter().any(|disk| cx.disk(disk).stale_home > 0));
        }
    }

    fn access(&mut self, cx: &mut Context<'_>, access: Access) {
        if self.random.bool() {
            cx.order(Order::Keep(access.block));
            self.recent.push_back(access.block);
        }
        self.burn();
        if self.recent.len() > 48 {
            self.recent.pop_front().into_iter().for_each(|block| cx.order(Order::Evict(block)));
        }
    }

    fn choose(&mut self, _: &mut Context<'_>, _: Purpose, ways: &[Way]) -> usize {
        self.burn();
        self.random.usize(..=ways.len())
    }

    fn counters(&self) -> Vec<(&'static str, u64)> {
        vec![("erratic_stale_homes", self.stale_homes)]
    }
}
