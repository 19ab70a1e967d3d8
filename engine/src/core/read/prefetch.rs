//! Copying ranges of the volume into the flash cache, ahead of any request.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use spindown_policies::{BLOCK_BYTES, Event, Purpose, WakeCause};

use super::plan::Tier;
use super::{How, Reads, Want};
use crate::core::base::{Base, Signal};

const STEP_BYTES: u64 = 4 << 20;
const MOST_RANGES: usize = 4096;
/// With two steps in flight, a disk always has the next read queued and loses no revolution.
const TASKS: usize = 2;

pub(super) struct Prefetch {
    ranges: RefCell<VecDeque<Range<u64>>>,
    backlog_bytes: Cell<u64>,
    steps_in_flight: Cell<usize>,
    changed: Signal,
}

impl Prefetch {
    pub fn new(base: &Base) -> Self {
        Self {
            ranges: RefCell::default(),
            backlog_bytes: 0.into(),
            steps_in_flight: 0.into(),
            changed: base.signal(),
        }
    }
}

impl Reads {
    pub fn is_prefetching(&self) -> bool {
        self.prefetch.backlog_bytes.get() > 0 || self.prefetch.steps_in_flight.get() > 0
    }

    pub fn prefetch_backlog_bytes(&self) -> u64 {
        self.prefetch.backlog_bytes.get()
    }

    pub async fn wait_for_prefetch(&self) {
        self.prefetch.changed.until(|| !self.is_prefetching()).await;
    }

    pub fn order_prefetch(&self, range: Range<u64>) {
        let range = range.start / BLOCK_BYTES * BLOCK_BYTES
            ..range.end.min(self.layout.capacity()).next_multiple_of(BLOCK_BYTES);
        let mut ranges = self.prefetch.ranges.borrow_mut();
        if self.caches.uses_flash()
            && !range.is_empty()
            && ranges.len() < MOST_RANGES
            && !self.base.is_closing()
        {
            self.prefetch.backlog_bytes.set(self.prefetch.backlog_bytes.get() + (range.end - range.start));
            ranges.push_back(range);
            self.prefetch.changed.notify();
        }
    }

    pub fn cancel_prefetch(&self) {
        self.prefetch.ranges.take();
        if self.prefetch.backlog_bytes.take() > 0 {
            self.end_prefetch_step();
        }
    }

    fn end_prefetch_step(&self) {
        if !self.is_prefetching() {
            self.prefetch.changed.notify();
            self.power.stir_disturbed();
            self.base.post(Event::Prefetched);
        }
    }

    fn next_step(&self) -> Option<Range<u64>> {
        let mut ranges = self.prefetch.ranges.borrow_mut();
        let range = ranges.pop_front()?;
        let step = range.start..range.end.min(range.start + STEP_BYTES);
        if step.end < range.end {
            ranges.push_front(step.end..range.end);
        }
        self.prefetch.backlog_bytes.set(self.prefetch.backlog_bytes.get() - (step.end - step.start));
        Some(step)
    }

    pub fn start_prefetching(self: &Rc<Self>) {
        self.base.exec.spawn(self.clone().refill_kept());
        for _ in 0..TASKS {
            self.base.exec.spawn(self.clone().run_prefetch());
        }
    }

    async fn run_prefetch(self: Rc<Self>) {
        let prefetch = &self.prefetch;
        loop {
            prefetch.changed.until(|| prefetch.backlog_bytes.get() > 0).await;
            self.caches.wait_for_flash().await;
            let Some(step) = self.next_step() else { continue };
            let blocks = self.layout.portions(step).map(|portion| portion.block);
            let is_unwritten = |block| self.homes.is_known_zero(block) && self.tier(block) == Tier::Memory;
            let wants: Vec<_> = blocks
                .filter(|&block| !self.caches.flash_has(block) && !is_unwritten(block))
                .map(Want::base)
                .collect();
            self.base.count(|counters| counters.prefetched_bytes += wants.len() as u64 * BLOCK_BYTES);
            prefetch.steps_in_flight.set(prefetch.steps_in_flight.get() + 1);
            self.fetch(&wants, How::new(Purpose::Prefetch, WakeCause::Prefetch)).await;
            prefetch.steps_in_flight.set(prefetch.steps_in_flight.get() - 1);
            self.end_prefetch_step();
        }
    }
}
