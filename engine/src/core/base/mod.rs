//! What every part shares: the array's fixed description, the executor, and the ways out.
//!
//! It owns the counters, the events, remarks and computing that wait for the driver, and the phase of the
//! array's life. It promises that tasks run in a fixed order, so that a run repeats from its seed.

mod block;
mod computation;
mod exec;
mod notice;
mod op;
mod remark;
mod runs;

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::{Rc, Weak};
use std::time::Duration;

use spindown_policies::{
    self as policies, ArrayInfo, DiskId, DiskSet, Limits, Purpose, Setup, WakeCause, Way,
};

use crate::config::LogConfig;
use crate::format::{ArrayId, Memory, Superblock};
use crate::layout::Layout;
use crate::{Counters, Culprit, Event, EventKind};
pub use block::{Block, Frame};
pub use computation::{Computation, Computations};
pub use exec::{Executor, Generation, Permit, Readers, Semaphore, Signal, TaskId, both, either, together};
pub use notice::{Notice, Top};
pub use op::{Action, Buffers, Fault, Op, Slice, Slices};
pub use remark::Remark;
pub use runs::{END_ROW, Runs, pieces};

/// A request that a wake holds up for this long is *stalled*.
pub const STALL: Duration = Duration::from_secs(1);

/// How an array is run, beyond what its superblock and its policy say.
#[derive(Clone, Debug)]
pub struct Settings {
    pub log: LogConfig,
    /// RAM for checksum pages. The digests of the flash cache get as much again.
    pub checksum_cache_bytes: u64,
    /// RAM for the bytes that wait to be written over others.
    pub stream_bytes: u64,
    /// Pay for every block as if the volume were full: read and write blocks of zeros like any other.
    pub full: bool,
    /// Open although writes have been lost.
    pub discard_log: bool,
    /// Open however much is gone, and write nothing.
    pub read_only: bool,
    /// The members whose filesystems hold no other. One that fills up is dropped, if the array can do without it.
    pub alone: DiskSet,
    /// The time since 1970 at which the core's own time is zero.
    pub started: Duration,
    /// How many seconds local time is ahead of that.
    pub utc_offset_s: i64,
    /// The disks that are asked, while they sleep, whether something else has woken them.
    pub polled: DiskSet,
    /// How long a transfer may take. Zero is for ever.
    pub deadline: Duration,
    /// The core's own time as it begins: zero, unless it takes over from another.
    pub opened: Duration,
    /// A scrub that cannot tell which part of a stripe is wrong believes the data.
    pub trusts_data: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    Opening,
    Open,
    Closing,
    Closed,
}

/// Its public fields never change.
pub struct Base {
    pub exec: Rc<Executor>,
    pub computations: Computations,
    pub layout: Rc<Layout>,
    pub info: ArrayInfo,
    pub array: ArrayId,
    pub settings: Settings,
    setup: Cell<Setup>,
    limits: Cell<Limits>,
    top: Weak<dyn Top>,
    notices: RefCell<VecDeque<Notice>>,
    posted: RefCell<VecDeque<policies::Event>>,
    for_policy: Signal,
    phase: Cell<Phase>,
    counters: RefCell<Counters>,
    /// The last read that needed the disks, and the last write.
    suspects: Cell<[Option<Culprit>; 2]>,
    events: RefCell<Vec<Event>>,
    remarks: RefCell<Vec<Remark>>,
}

impl Base {
    pub fn new(
        superblock: &Superblock,
        info: ArrayInfo,
        settings: Settings,
        setup: Setup,
        top: Weak<dyn Top>,
    ) -> Rc<Self> {
        let exec = Rc::<Executor>::default();
        exec.advance(settings.opened);
        Rc::new(Self {
            computations: Computations::new(Signal::new(&exec)),
            posted: RefCell::default(),
            for_policy: Signal::new(&exec),
            exec,
            layout: Rc::new(Layout::new(superblock.shape.clone())),
            limits: Cell::new(info.limits),
            info,
            array: superblock.array,
            settings,
            setup: Cell::new(setup),
            top,
            notices: RefCell::default(),
            phase: Cell::new(Phase::Opening),
            counters: RefCell::default(),
            suspects: Cell::default(),
            events: RefCell::default(),
            remarks: RefCell::default(),
        })
    }

    pub fn now(&self) -> Duration {
        self.exec.now()
    }

    /// What the policy has asked of the engine.
    pub fn setup(&self) -> Setup {
        self.setup.get()
    }

    /// The limits that hold now. Those in `info` are as the array was opened.
    pub fn limits(&self) -> Limits {
        self.limits.get()
    }

    /// Another policy, or the same with other limits, takes over.
    pub fn retune(&self, setup: Setup, limits: Limits) {
        self.setup.set(setup);
        self.limits.set(limits);
    }

    /// The time since 1970.
    pub fn wall_time(&self) -> Duration {
        self.settings.started + self.now()
    }

    pub fn local_time(&self) -> Duration {
        let time = self.wall_time();
        Duration::new(time.as_secs().saturating_add_signed(self.settings.utc_offset_s), time.subsec_nanos())
    }

    /// Wakes for `cause`, which is a read or a write, are put down to `request` from now on.
    pub fn suspect(&self, cause: WakeCause, request: Culprit) {
        let mut suspects = self.suspects.get();
        suspects[usize::from(cause == WakeCause::Write)] = Some(request);
        self.suspects.set(suspects);
    }

    pub fn culprit(&self, cause: WakeCause) -> Option<Culprit> {
        match cause {
            WakeCause::Read => self.suspects.get()[0],
            WakeCause::Write => self.suspects.get()[1],
            _ => None,
        }
    }

    pub fn signal(&self) -> Signal {
        Signal::new(&self.exec)
    }

    pub fn phase(&self) -> Phase {
        self.phase.get()
    }

    /// An array never goes back to an earlier phase.
    pub fn enter(&self, phase: Phase) {
        self.phase.set(phase.max(self.phase()));
    }

    pub fn is_closing(&self) -> bool {
        self.phase() >= Phase::Closing
    }

    pub fn is_closed(&self) -> bool {
        self.phase() == Phase::Closed
    }

    pub fn counters(&self) -> Counters {
        *self.counters.borrow()
    }

    pub fn count(&self, change: impl FnOnce(&mut Counters)) {
        change(&mut self.counters.borrow_mut());
    }

    /// Counts and announces blocks of `disk` that are damaged beyond repair.
    pub fn note_lost(&self, disk: DiskId, count: u64) {
        if count > 0 {
            self.count(|counters| counters.lost_blocks += count);
            self.emit(disk, EventKind::Lost(count));
        }
    }

    pub fn emit(&self, disk: DiskId, kind: EventKind) {
        self.emit_blaming(disk, kind, None);
    }

    pub fn emit_blaming(&self, disk: DiskId, kind: EventKind, culprit: Option<Culprit>) {
        self.events.borrow_mut().push(Event { time: self.now(), disk: disk.index(), kind, culprit });
    }

    pub fn take_events(&self, events: &mut Vec<Event>) {
        events.append(&mut self.events.borrow_mut());
    }

    pub fn remark(&self, remark: Remark) {
        self.remarks.borrow_mut().push(remark);
    }

    pub fn take_remarks(&self) -> Vec<Remark> {
        self.remarks.take()
    }

    pub fn notice(&self, notice: Notice) {
        self.notices.borrow_mut().push_back(notice);
    }

    pub fn take_notice(&self) -> Option<Notice> {
        self.notices.borrow_mut().pop_front()
    }

    /// Has the notices so far acted on, with no other task in between. It is `async` so that a borrow across it is
    /// refused as any across an `await` is.
    pub async fn deliver(&self) {
        if !self.notices.borrow().is_empty() {
            self.top().pass_on_notices();
        }
    }

    /// Tells the policy, and has its orders carried out.
    pub async fn tell(&self, event: policies::Event) {
        self.notice(Notice::Told(event));
        self.deliver().await;
    }

    /// Tells the policy, once the tasks that are ready have run.
    pub fn post(&self, event: policies::Event) {
        self.posted.borrow_mut().push_back(event);
        self.for_policy.notify();
    }

    pub fn take_posted(&self) -> Option<policies::Event> {
        self.posted.borrow_mut().pop_front()
    }

    /// The policy's task waits on it.
    pub fn for_policy(&self) -> &Signal {
        &self.for_policy
    }

    fn top(&self) -> Rc<dyn Top> {
        self.top.upgrade().expect("the top owns every part")
    }

    /// What the policy has learned, unless that is nothing.
    pub fn policy_memory(&self) -> Option<Memory> {
        self.top().policy_memory()
    }

    /// The position of the way that the policy takes, if there is any way.
    pub fn ask(&self, purpose: Purpose, ways: &[Way]) -> Option<usize> {
        let last = ways.len().checked_sub(1)?;
        Some(self.top().choose(purpose, ways).min(last))
    }
}
