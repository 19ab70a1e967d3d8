//! The log: two queues of records, laid over areas of slots on whichever devices suit.
//!
//! - A stream's records have consecutive LSNs, across areas. It is durable up to some LSN, and only
//!   its last area holds records beyond that.
//! - An area's label is durable before any record in it. The label carries both streams' tails, so a
//!   slot that is used again always says that its earlier contents are dead.
//! - No record or label is written, and nothing is acknowledged, while the superblocks lag behind a
//!   member's failure.

mod append;
mod area;
mod migrate;
mod place;
mod queue;
mod read;
mod recover;
mod scan;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use spindown_policies::{DiskSet, LogPlace, Role, Setup};

use super::exec::{Executor, Semaphore, Signal};
use crate::format::Streams;
use crate::layout::Layout;
use area::Slots;
pub(super) use place::Claim;
pub(super) use queue::Queue;
pub(super) use read::Stretch;

pub(super) struct Log {
    pub queues: RefCell<Streams<Queue>>,
    /// Held to append to the data stream or to flush it. The journal is covered by the mutator lock.
    pub data_lock: Semaphore,
    /// Room may have been freed.
    pub space: Rc<Signal>,
    /// An area lacks some of its shards, so the log should be emptied and begun afresh.
    pub weak: Cell<bool>,
    /// How many tasks are doing that.
    pub renewals: Cell<usize>,
    /// The bytes that it can hold where it now lives.
    pub capacity: Cell<u64>,
    /// Healthy members that it must leave, because they are about to be replaced.
    pub shunned: Cell<DiskSet>,
    slots: Rc<Slots>,
    /// An area in NVRAM is ready to be coded onto the disks.
    filled: Signal,
    /// The clusters before this LSN have been.
    migrated: Cell<u64>,
    /// Counts the areas opened, to spread them over the disks.
    opened: Cell<usize>,
}

impl Log {
    pub fn new(exec: &Rc<Executor>, layout: &Layout, setup: &Setup) -> Self {
        let space = Rc::new(Signal::new(exec));
        let buffer = if matches!(setup.log, LogPlace::Coded(_)) {
            layout.with_role(Role::Nvram).first()
        } else {
            None
        };
        Self {
            queues: RefCell::default(),
            data_lock: Semaphore::new(exec, 1),
            slots: Rc::new(Slots::new(layout, buffer, space.clone())),
            space,
            weak: Cell::new(false),
            renewals: Cell::new(0),
            shunned: Cell::default(),
            capacity: Cell::new(layout.shape.log_bytes),
            filled: Signal::new(exec),
            migrated: Cell::new(0),
            opened: Cell::new(0),
        }
    }

    pub fn head(&self) -> Streams<u64> {
        Streams::from_fn(|stream| self.queues.borrow()[stream].head)
    }

    pub fn tail(&self) -> Streams<u64> {
        Streams::from_fn(|stream| self.queues.borrow()[stream].tail())
    }

    pub fn durable(&self) -> Streams<u64> {
        Streams::from_fn(|stream| self.queues.borrow()[stream].durable)
    }
}
