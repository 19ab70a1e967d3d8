//! All of an array's state and procedures, with no clock, thread or system call.
//!
//! Requests, finished operations and the time go in; operations, replies and the next deadline come
//! out. Both drivers run this same code. `docs/architecture.md` tells the whole story; these are the
//! invariants that every file here relies on.
//!
//! - A block has up to three layers. Its *home* is on its disk. An *image* in the log overrides the
//!   home and is what parity covers; together they give the block's *base*. *Pending* pieces in the
//!   log lie over the base.
//! - Whatever changes a base holds the `mutator` lock. The exception is a write that skips the log,
//!   which stays inside a window that was granted under that lock.
//! - Readers take no lock. They plan in one step, and a home is not overwritten until the readers that
//!   planned to read it are done.
//! - No `RefCell` is borrowed across an `await` or a call of the policy.

mod assemble;
mod block;
mod cache;
mod clusters;
mod commit;
mod compact;
mod destage;
mod device;
mod direct;
mod energy;
mod exec;
mod fetch;
mod flash;
mod gate;
mod gears;
mod home;
mod images;
mod journal;
mod lifecycle;
mod load;
mod log;
mod members;
mod op;
mod pace;
mod pages;
mod parity;
mod pending;
mod plan;
mod policy;
mod prefetch;
mod read;
mod rebuild;
mod reclaim;
mod relocate;
mod renew;
mod repair;
mod report;
mod requests;
mod runs;
mod scrub;
mod stamp;
mod throttle;
mod unsettled;
mod wear;
mod write;
mod zones;

use std::cell::{Cell, RefCell};
use std::future::Future;
use std::rc::{Rc, Weak};
use std::time::Duration;

use spindown_policies::{ArrayInfo, DiskId, DiskSet, Policy, Setup};

use crate::config::LogConfig;
use crate::format::{ArrayId, Salt};
use crate::layout::Layout;
use crate::{Counters, Event, EventKind};
pub(crate) use assemble::{Assembly, Candidate, Member};
use exec::{Executor, Semaphore};
pub(crate) use op::{Action, Fault, Op, Slice};
pub(crate) use report::{describe_array, status_of_closed};
pub(crate) use requests::{Command, Reply, Tagged, Token};

/// How an array is run, beyond what its superblock and its policy say.
#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub log: LogConfig,
    /// Pay for every block as if the volume were full: read and write blocks of zeros like any other.
    pub full: bool,
    /// Open without the log, and lose what is in it.
    pub discard_log: bool,
    /// The time since 1970 at which the core's own time is zero.
    pub started: Duration,
    /// The disks that are asked, while they sleep, whether something else has woken them.
    pub polled: DiskSet,
}

pub(crate) struct Core {
    me: Weak<Core>,
    exec: Rc<Executor>,
    pub layout: Layout,
    pub info: ArrayInfo,
    array: ArrayId,
    salt: Salt,
    settings: Settings,
    setup: Setup,

    mutator: Semaphore,
    reading: Semaphore,
    devices: device::Devices,
    gates: gate::Gates,
    members: members::Members,
    log: log::Log,
    pending: RefCell<pending::Pending>,
    images: RefCell<images::Images>,
    homes: home::Homes,
    pages: RefCell<pages::Pages>,
    cache: RefCell<cache::Cache>,
    flash: flash::Flash,
    gears: RefCell<gears::Gears>,
    direct: direct::Direct,
    writes: write::Writes,
    destage: destage::Destage,
    reclaim: reclaim::Reclaim,
    prefetch: prefetch::Prefetch,
    repairs: repair::Repairs,
    rebuilds: rebuild::Rebuilds,
    requests: requests::Requests,
    policy: policy::Host,

    counters: RefCell<Counters>,
    events: RefCell<Vec<Event>>,
    timeline: Cell<bool>,
}

/// Owns a core, and is all that a driver sees of it.
pub(crate) struct Engine(Rc<Core>);

// SAFETY: every `Rc` and cell of a core is reachable only through its one `Engine`, so they all move
// between threads together. What leaves it (operations, replies, events and reports) holds none of
// them, and a `Policy` is `Send`.
unsafe impl Send for Engine {}

impl Drop for Engine {
    fn drop(&mut self) {
        self.0.exec.clear();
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
        let exec = Rc::new(Executor::default());
        let layout = Layout::new(assembly.superblock.shape.clone());
        let (array, setup, count) = (assembly.superblock.array, policy.setup(), layout.member_count());
        Self(Rc::new_cyclic(|me| Core {
            me: me.clone(),
            array,
            salt: Salt::new(array),
            mutator: Semaphore::new(&exec, 1),
            reading: Semaphore::new(&exec, read::MOST_BLOCKS_IN_FLIGHT),
            devices: device::Devices::new(&exec, &info),
            gates: gate::Gates::new(&exec, count),
            log: log::Log::new(&exec, &layout, &setup),
            members: members::Members::new(&exec, assembly),
            pending: RefCell::new(pending::Pending::new(count)),
            images: RefCell::new(images::Images::new(count)),
            homes: home::Homes::new(&exec, count),
            pages: RefCell::new(pages::Pages::new(count)),
            cache: RefCell::new(cache::Cache::new(
                info.cache_blocks.saturating_add(setup.extra_cache_blocks),
            )),
            flash: flash::Flash::new(&exec, &layout, setup.flash_cache),
            gears: RefCell::new(gears::Gears::new(count)),
            direct: direct::Direct::new(&exec),
            writes: write::Writes::new(&exec),
            destage: destage::Destage::new(&exec),
            reclaim: reclaim::Reclaim::new(&exec),
            prefetch: prefetch::Prefetch::new(&exec),
            repairs: repair::Repairs::new(&exec),
            rebuilds: rebuild::Rebuilds::default(),
            requests: requests::Requests::new(&exec),
            policy: policy::Host::new(&exec, policy),
            counters: RefCell::default(),
            events: RefCell::default(),
            timeline: Cell::new(false),
            exec,
            layout,
            info,
            settings,
            setup,
        }))
    }
}

impl Core {
    /// Tells the core the time. Call it before anything else that happens at that time.
    pub fn advance(&self, now: Duration) {
        self.exec.advance(now);
    }

    /// Does all that can be done without waiting.
    pub fn run(&self) {
        self.exec.run();
    }

    /// When the core next needs to be told the time.
    pub fn deadline(&self) -> Option<Duration> {
        self.exec.deadline()
    }

    /// Moves what has happened to the end of `events`.
    pub fn take_events(&self, events: &mut Vec<Event>) {
        events.append(&mut self.events.borrow_mut());
    }

    /// From now on, reports every change of a member's power state, starting with the present ones.
    pub fn report_timeline(&self) {
        self.timeline.set(true);
        self.layout.all().iter().for_each(|disk| self.emit(disk, EventKind::Power(self.power_name(disk))));
    }

    fn now(&self) -> Duration {
        self.exec.now()
    }

    fn spawn<F: Future<Output = ()> + 'static>(&self, task: impl FnOnce(Rc<Core>) -> F) {
        self.exec.spawn(task(self.me.upgrade().expect("a core is only used through its engine")));
    }

    fn emit(&self, disk: DiskId, kind: EventKind) {
        self.events.borrow_mut().push(Event { time: self.now(), disk: disk.index(), kind });
    }

    fn count(&self, change: impl FnOnce(&mut Counters)) {
        change(&mut self.counters.borrow_mut());
    }
}
