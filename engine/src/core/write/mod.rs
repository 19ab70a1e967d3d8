//! Taking writes in, and keeping room in the log for them.
//!
//! It owns the queue of writes, and the state of pacing and reclaiming. It promises that:
//!
//! - a write is answered only once reads see it, and one with FUA only once it is durable;
//! - a flush covers every write that was answered before it, streams included;
//! - a write that waits for room gets it, whatever the policy does, or else the array halts.

mod compact;
mod deal;
mod pace;
mod queue;
mod reclaim;
mod relocate;
mod renew;
mod stream;

use std::cell::Cell;
use std::rc::Rc;

use spindown_policies::WakeCause;

use super::base::Base;
use super::disks::Disks;
use super::home::Homes;
use super::log::Log;
use super::orders::Orders;
use super::read::Reads;
use super::store::Store;
use super::update::Updates;
use crate::Result;
use crate::layout::Layout;

pub struct Writes {
    base: Rc<Base>,
    layout: Rc<Layout>,
    disks: Rc<Disks>,
    log: Rc<Log>,
    homes: Rc<Homes>,
    store: Rc<Store>,
    reads: Rc<Reads>,
    orders: Rc<Orders>,
    updates: Rc<Updates>,
    queue: queue::Queue,
    streams: stream::Streams,
    reclaim: reclaim::Reclaim,
    /// How many tasks are renewing the log.
    renewals: Cell<usize>,
}

impl Writes {
    #[expect(clippy::too_many_arguments, reason = "one for each part that it uses")]
    pub fn new(
        base: &Rc<Base>,
        disks: &Rc<Disks>,
        log: &Rc<Log>,
        homes: &Rc<Homes>,
        store: &Rc<Store>,
        reads: &Rc<Reads>,
        orders: &Rc<Orders>,
        updates: &Rc<Updates>,
    ) -> Rc<Self> {
        Rc::new(Self {
            base: base.clone(),
            layout: base.layout.clone(),
            disks: disks.clone(),
            log: log.clone(),
            homes: homes.clone(),
            store: store.clone(),
            reads: reads.clone(),
            orders: orders.clone(),
            updates: updates.clone(),
            queue: queue::Queue::new(base),
            streams: stream::Streams::default(),
            reclaim: reclaim::Reclaim::new(base),
            renewals: Cell::new(0),
        })
    }

    /// Makes every write and discard that has been answered durable.
    pub async fn flush(&self) -> Result<()> {
        self.log.sync(WakeCause::Write).await?;
        if !self.store.windows().logged().is_empty() {
            let mutator = self.updates.lock_journal().await;
            if !self.store.windows().landed().is_empty() {
                mutator.settle(WakeCause::Write).await?;
            }
        }
        self.disks.check_writable()
    }
}
