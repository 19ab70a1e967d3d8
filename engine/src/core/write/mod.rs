//! Taking writes in, and keeping room in the log for them.
//!
//! It owns the queue of writes, the edges of streams, and the state of pacing and reclaiming. It promises that:
//!
//! - a write is answered only once reads see it or wait for it, and one with FUA only once it is durable;
//! - a flush covers every write that was answered before it, streams included;
//! - a write that waits for room gets it, whatever the policy does, or else the array halts.

mod compact;
mod edges;
mod large;
mod pace;
mod queue;
mod reclaim;
mod relocate;
mod renew;

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::time::Duration;

use spindown_policies::WakeCause;

use super::base::Base;
use super::io::Io;
use super::log::Log;
use super::members::Members;
use super::orders::Orders;
use super::power::Gates;
use super::read::Reads;
use super::store::Store;
use super::stream::Streams;
use super::update::Updates;
use crate::Result;
use crate::layout::Layout;

pub struct Writes {
    me: Weak<Self>,
    base: Rc<Base>,
    layout: Rc<Layout>,
    members: Rc<Members>,
    io: Rc<Io>,
    power: Rc<Gates>,
    log: Rc<Log>,
    store: Rc<Store>,
    reads: Rc<Reads>,
    orders: Rc<Orders>,
    updates: Rc<Updates>,
    streams: Rc<Streams>,
    queue: queue::Queue,
    edges: RefCell<edges::Edges>,
    last_stream: Cell<Duration>,
    reclaim: reclaim::Reclaim,
    /// How many tasks are renewing the log.
    renewals: Cell<usize>,
}

impl Writes {
    #[expect(clippy::too_many_arguments, reason = "one for each part that it uses")]
    pub fn new(
        base: &Rc<Base>,
        members: &Rc<Members>,
        io: &Rc<Io>,
        power: &Rc<Gates>,
        log: &Rc<Log>,
        store: &Rc<Store>,
        reads: &Rc<Reads>,
        orders: &Rc<Orders>,
        updates: &Rc<Updates>,
        streams: &Rc<Streams>,
    ) -> Rc<Self> {
        Rc::new_cyclic(|me| Self {
            me: me.clone(),
            base: base.clone(),
            layout: base.layout.clone(),
            members: members.clone(),
            io: io.clone(),
            power: power.clone(),
            log: log.clone(),
            store: store.clone(),
            reads: reads.clone(),
            orders: orders.clone(),
            updates: updates.clone(),
            queue: queue::Queue::new(base),
            streams: streams.clone(),
            edges: RefCell::default(),
            last_stream: Cell::default(),
            reclaim: reclaim::Reclaim::new(base),
            renewals: Cell::new(0),
        })
    }

    /// Makes every write and discard that has been answered durable.
    pub async fn flush(&self) -> Result<()> {
        self.settle_all().await?;
        self.log.sync(WakeCause::Write).await
    }

    fn me(&self) -> Rc<Self> {
        self.me.upgrade().expect("a part lives in an `Rc`")
    }
}
