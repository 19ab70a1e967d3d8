//! The wiring: it builds the parts, routes their notices, and is all that a driver sees.
//!
//! It owns the requests in flight and the policy. It promises that every request gets one reply, and
//! that nothing a policy does, a panic included, can harm data.

mod commands;
mod lifecycle;
mod notices;
mod plain;
mod policy;
mod recovery;
mod reply;
mod report;
mod requests;
mod view;

use std::rc::{Rc, Weak};
use std::time::Duration;

use spindown_policies::{ArrayInfo, DiskId, Policy};

use super::base::{Base, Computation, Fault, Op, Remark, Settings, Top};
use super::cache::Caches;
use super::destage::Destage;
use super::home::Homes;
use super::io::Io;
use super::log::Log;
use super::members::Assembly;
use super::members::Members;
use super::orders::Orders;
use super::power::Demand;
use super::power::Gates;
use super::read::Reads;
use super::store::Store;
use super::stream::Streams;
use super::update::Updates;
use super::upkeep::Upkeep;
use super::write::Writes;
use crate::format::Superblock;
use crate::layout::Layout;
use crate::{Event, JobControl, Smart};
pub use commands::Command;
pub use policy::Tuning;
pub use reply::{Reply, Token};
pub use report::{cache_blocks, describe_array, status_of_closed};
pub use requests::Tagged;

pub struct Core {
    me: Weak<Core>,
    base: Rc<Base>,
    layout: Rc<Layout>,
    members: Rc<Members>,
    io: Rc<Io>,
    power: Rc<Gates>,
    log: Rc<Log>,
    homes: Rc<Homes>,
    caches: Rc<Caches>,
    store: Rc<Store>,
    reads: Rc<Reads>,
    orders: Rc<Orders>,
    updates: Rc<Updates>,
    destage: Rc<Destage>,
    streams: Rc<Streams>,
    writes: Rc<Writes>,
    upkeep: Rc<Upkeep>,
    requests: requests::Requests,
    host: policy::Host,
}

/// Owns a core.
pub struct Engine(Rc<Core>);

// SAFETY: every `Rc` and cell of a core is reachable only through its one `Engine`, so they all move
// between threads together. What leaves it (operations, computations, replies, events, remarks and reports) holds none
// of them, and a `Policy` is `Send`.
unsafe impl Send for Engine {}

impl Drop for Engine {
    fn drop(&mut self) {
        self.0.base.exec.clear();
    }
}

impl std::ops::Deref for Engine {
    type Target = Core;

    fn deref(&self) -> &Core {
        &self.0
    }
}

impl Engine {
    /// A core that waits for [`Command::Open`].
    pub fn new(assembly: Assembly, info: ArrayInfo, policy: Box<dyn Policy>, settings: Settings) -> Self {
        Self(Rc::new_cyclic(|me: &Weak<Core>| {
            let base = Base::new(&assembly.superblock, info, settings, policy.setup(), me.clone());
            let members = Members::new(&base, assembly);
            let io = Io::new(&base, &members);
            let power = Gates::new(&base, &members, &io);
            let log = Log::new(&base, &members, &io, &power);
            let caches = Caches::new(&base, &members, &io);
            let homes = Homes::new(&base, &members, &io, &log, &caches);
            let store = Store::new(&base, &members, &log, &homes, &caches);
            let reads = Reads::new(&base, &members, &io, &power, &log, &homes, &caches, &store);
            let orders = Orders::new(&base, &members, &power, &log, &store);
            let updates =
                Updates::new(&base, &members, &io, &power, &log, &homes, &caches, &store, &reads, &orders);
            let destage =
                Destage::new(&base, &members, &io, &power, &log, &homes, &store, &reads, &orders, &updates);
            let streams =
                Streams::new(&base, &members, &io, &power, &log, &homes, &store, &orders, &updates, &destage);
            let writes =
                Writes::new(&base, &members, &io, &power, &log, &store, &reads, &orders, &updates, &streams);
            let upkeep = Upkeep::new(
                &base, &members, &io, &power, &log, &homes, &caches, &store, &reads, &orders, &updates,
                &destage, &writes,
            );
            Core {
                me: me.clone(),
                layout: base.layout.clone(),
                requests: requests::Requests::new(&base),
                host: policy::Host::new(&base, policy),
                base,
                members,
                io,
                power,
                log,
                homes,
                caches,
                store,
                reads,
                orders,
                updates,
                destage,
                streams,
                writes,
                upkeep,
            }
        }))
    }
}

impl Core {
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    pub fn array(&self) -> crate::ArrayId {
        self.base.array
    }

    pub fn name(&self, disk: DiskId) -> String {
        self.members.name(disk)
    }

    /// The bay of the device that is the member `disk`.
    pub fn bay(&self, disk: DiskId) -> usize {
        self.io.bay(disk)
    }

    /// The bay for a device that `disk` is to be copied to.
    pub fn other_bay(&self, disk: DiskId) -> usize {
        self.io.other_bay(disk)
    }

    /// Whether the device in `bay` has operations that the core has given up on.
    pub fn is_hung(&self, bay: usize) -> bool {
        self.io.is_hung(bay)
    }

    /// Whether `disk` is a group's disk, and current.
    pub fn can_be_copied(&self, disk: DiskId) -> bool {
        (self.members.healthy() & self.base.info.data_disks()).contains(disk)
    }

    /// The failed member that the device called `name`, which has the superblock `own`, may become again.
    pub fn recognise(&self, name: &str, own: &Superblock) -> crate::Result<DiskId> {
        self.members.recognise(name, own)
    }

    pub fn control_job(&self, id: u64, control: JobControl) -> crate::Result<()> {
        self.upkeep.control_job(id, control)
    }

    /// Zero waits for ever.
    pub fn set_deadline(&self, limit: Duration) {
        self.io.set_deadline(limit);
    }

    pub fn note_smart(&self, bay: usize, smart: Smart) {
        self.io.note_smart(bay, smart);
    }

    /// Tells the core the time. Call it before anything else that happens at that time.
    pub fn advance(&self, now: Duration) {
        self.base.exec.advance(now);
    }

    /// Does all that can be done without waiting.
    pub fn run(&self) {
        self.base.exec.run(|| self.pass_on_notices());
    }

    /// When the core next needs to be told the time.
    pub fn deadline(&self) -> Option<Duration> {
        self.base.exec.deadline()
    }

    /// Moves the operations that are ready for the devices to the end of `ops`.
    pub fn take_ops(&self, ops: &mut Vec<Op>) {
        let known = ops.len();
        self.io.take_ops(ops);
        ops[known..].iter_mut().for_each(|op| op.core = self.base.settings.opened);
    }

    /// Takes an operation back from the driver.
    pub fn complete(&self, op: Op, result: Result<(), Fault>) {
        // One that an earlier core gave up on may yet come back.
        if op.core == self.base.settings.opened {
            self.io.complete(op, result);
            self.pass_on_notices();
        }
    }

    /// The computing that tasks wait for. [`Core::collect_computations`] must follow once it is done.
    pub fn take_computations(&self) -> Vec<Computation> {
        self.base.computations.take()
    }

    pub fn collect_computations(&self) {
        self.base.computations.collect();
    }

    /// Moves what has happened to the end of `events`.
    pub fn take_events(&self, events: &mut Vec<Event>) {
        self.base.take_events(events);
    }

    /// What is to be written to the system's log.
    pub fn take_remarks(&self) -> Vec<Remark> {
        self.base.take_remarks()
    }

    /// From now on, reports every change of a member's power state, starting with the present ones.
    pub fn report_timeline(&self) {
        self.io.report_timeline();
    }

    /// What keeps `disk` awake, although it may have no I/O just now.
    fn work_for(&self, disk: DiskId) -> Option<&'static str> {
        if self.upkeep.has_job_for(disk) {
            Some("a job needs it")
        } else if self.store.streaming().contains(disk) {
            Some("a stream is being written to it")
        } else if self.orders.book().needs(disk) {
            Some(report::GOING_HOME)
        } else {
            None
        }
    }

    fn me(&self) -> Rc<Self> {
        self.me.upgrade().expect("a core is only used through its engine")
    }

    fn spawn<F: Future<Output = ()> + 'static>(&self, task: impl FnOnce(Rc<Core>) -> F) {
        self.base.exec.spawn(task(self.me()));
    }
}

impl Demand for Core {
    fn needs_awake(&self, disk: DiskId) -> bool {
        self.work_for(disk).is_some()
    }

    fn is_working(&self) -> bool {
        self.orders.is_destaging() || self.reads.is_prefetching()
    }
}
