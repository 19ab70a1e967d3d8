//! The simulated driver: the same core on virtual time, over modelled devices.

mod cache;
mod computations;
pub mod faults;
mod membership;
mod mishap;
mod shelf;
mod sparse;
mod store;
mod timing;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use smallvec::SmallVec;
use spindown_policies::{Access, AccessKind, ArrayInfo, DiskId, DiskSet, FutureAccess};

use crate::config::ArrayConfig;
use crate::core::{Action, Command, Engine, Fault, Op, Reply, Token, describe_array};
use crate::layout::Layout;
use crate::{Completion, Error, Event, JobControl, OpenOptions, Request, Result, ScrubReport, Status};
use computations::Computations;
use membership::Swap;
pub use shelf::Shelf;
use timing::Timing;

/// Even an answer from RAM takes this long, so that a closed loop of requests moves the clock.
const ANSWER_TIME: Duration = Duration::from_micros(1);
const REQUESTS: u64 = 0;
const COMMANDS: u64 = 1;
/// Commands that complete as requests do, and the first halves of those that replace a member.
const CHORES: u64 = 2;
const RETIREMENTS: u64 = 3;
/// Requests whose caller waits for them and no others.
const AWAITED: u64 = 4;
const COPIES: u64 = 5;

struct Bay {
    /// The position of its device on the shelf, if it has one.
    device: Option<usize>,
    timing: Timing,
    serving: Option<Op>,
}

/// An array on simulated devices. Nothing happens, and no time passes, outside its methods.
///
/// It runs the code that [`Volume`](crate::Volume) runs, on real bytes. Time zero is the moment at which
/// the array is open.
pub struct Simulator {
    engine: Engine,
    shelf: Shelf,
    bays: Vec<Bay>,
    now: Duration,
    /// Opening takes no time.
    is_open: bool,
    /// When each busy bay is done.
    due: BinaryHeap<Reverse<(Duration, usize)>>,
    computations: Computations,
    answers: VecDeque<(Duration, Completion)>,
    command_reply: Option<Result<Option<ScrubReport>>>,
    awaited: Vec<Completion>,
    /// The member that a chore is replacing, and how.
    retiring: (DiskId, Swap),
    /// The policies that are built later are built for this.
    info: ArrayInfo,
    last_scrub: ScrubReport,
    ops: Vec<Op>,
    replies: Vec<Reply>,
}

impl Simulator {
    /// Creates the array that `config` describes, and opens it.
    ///
    /// # Errors
    /// If the description is wrong, or its policy cannot run on it.
    pub fn new(config: &ArrayConfig, options: OpenOptions) -> Result<Self> {
        Self::open(config, Shelf::create(config, options.full)?, options)
    }

    /// As [`Simulator::new`], for a policy that is told every read and write in advance: its time, its
    /// kind and its bytes of the volume.
    ///
    /// # Errors
    /// As [`Simulator::new`].
    pub fn with_future(
        config: &ArrayConfig,
        options: OpenOptions,
        future: impl Iterator<Item = (Duration, AccessKind, Range<u64>)>,
    ) -> Result<Self> {
        Self::build(config, Shelf::create(config, options.full)?, options, Some(future))
            .map_err(|(error, _)| error)?
            .finish_opening()
    }

    /// Opens the array that is on `shelf`.
    ///
    /// # Errors
    /// As [`Volume::open`](crate::Volume::open).
    pub fn open(config: &ArrayConfig, shelf: Shelf, options: OpenOptions) -> Result<Self> {
        Self::try_open(config, shelf, options).map_err(|(error, _)| error)
    }

    fn build(
        config: &ArrayConfig,
        mut shelf: Shelf,
        options: OpenOptions,
        future: Option<impl Iterator<Item = (Duration, AccessKind, Range<u64>)>>,
    ) -> Result<Self, (Error, Box<Shelf>)> {
        match Self::assemble(config, &mut shelf, options, future) {
            Err(error) => Err((error, shelf.into())),
            Ok((engine, bays, info)) => Ok(Self {
                engine,
                info,
                shelf,
                bays,
                now: Duration::ZERO,
                is_open: false,
                due: BinaryHeap::new(),
                computations: Computations::default(),
                answers: VecDeque::new(),
                command_reply: None,
                awaited: Vec::new(),
                retiring: Default::default(),
                last_scrub: ScrubReport::default(),
                ops: Vec::new(),
                replies: Vec::new(),
            }),
        }
    }

    fn assemble(
        config: &ArrayConfig,
        shelf: &mut Shelf,
        options: OpenOptions,
        future: Option<impl Iterator<Item = (Duration, AccessKind, Range<u64>)>>,
    ) -> Result<(Engine, Vec<Bay>, ArrayInfo)> {
        let listed = crate::listed::listed(config)?;
        shelf.settle_succession(config);
        if options.grows {
            for (device, listed) in shelf.devices.iter_mut().zip(listed) {
                device.name = listed.name;
            }
        }
        let assembly =
            options.assemble(config, &Vec::from_iter(shelf.devices.iter_mut().map(shelf::Device::probe)))?;
        let layout = Layout::new(assembly.superblock.shape.clone());
        for (disk, member) in layout.all().iter().zip(&assembly.members) {
            shelf.devices[member.candidate].places = layout.places(disk).on_device();
        }
        let info = describe_array(config, &layout, assembly.members.iter().map(|member| member.name.clone()));
        let accesses = |(time, kind, range): (Duration, AccessKind, Range<u64>)| {
            let portions = layout.portions(range.start..range.end.min(layout.capacity()));
            let with_parity = |block| {
                let stripe =
                    layout.stripe(block).filter(|stripe| kind == AccessKind::Write && !stripe.is_mirror());
                let parities = stripe
                    .into_iter()
                    .flat_map(|stripe| (stripe.data..stripe.width).map(move |shard| stripe.block(shard)));
                [Access::new(block, kind)]
                    .into_iter()
                    .chain(parities.map(|parity| Access::new(parity, AccessKind::Parity)))
            };
            Vec::from_iter(
                portions
                    .flat_map(|portion| with_parity(portion.block))
                    .map(|access| FutureAccess::new(time, access)),
            )
        };
        let future: Option<Vec<_>> = future.map(|future| future.flat_map(accesses).collect());
        let bay = |(member, disk): (&crate::core::Member, &spindown_policies::DiskInfo)| {
            let timing = Timing::new(disk.model.clone(), shelf.devices[member.candidate].places.bytes);
            Bay { device: Some(member.candidate), timing, serving: None }
        };
        let members = assembly.members.iter().zip(&info.disks);
        let bays =
            members.clone().map(bay).chain(members.map(|each| Bay { device: None, ..bay(each) })).collect();
        let is_polled = |disk: &DiskId| shelf.devices[disk.index()].frailty.is_some();
        let polled: DiskSet = layout.all().iter().filter(is_polled).collect();
        // A sound simulated device always answers, however long its queue.
        let deadline = if polled.is_empty() { Duration::ZERO } else { config.io.deadline };
        let engine = options.into_engine(
            config,
            (assembly, info.clone()),
            future.as_deref(),
            shelf.age,
            polled,
            deadline,
        )?;
        Ok((engine, bays, info))
    }

    fn finish_opening(mut self) -> Result<Self> {
        self.command(Command::Open)?;
        Ok(self)
    }

    /// The size of the volume.
    pub fn capacity(&self) -> u64 {
        self.engine.layout().capacity()
    }

    /// The virtual time.
    pub fn now(&self) -> Duration {
        self.now
    }

    /// The array at this moment.
    pub fn status(&self) -> Status {
        self.engine.status()
    }

    /// As [`Volume::lost`](crate::Volume::lost).
    pub fn lost(&self, from: u64, most: usize) -> Vec<Range<u64>> {
        self.engine.lost(from, most)
    }

    /// From now on, reports every change of a member's power state, starting with the present ones.
    pub fn report_timeline(&mut self) {
        self.engine.report_timeline();
    }

    /// Moves the events so far to the end of `events`. They gather until they are taken.
    pub fn take_events(&mut self, events: &mut Vec<Event>) {
        self.engine.take_events(events);
    }

    /// Starts a request now, however many are in flight.
    pub fn submit(&mut self, tag: u64, request: Request) {
        self.engine.submit(Token { client: REQUESTS, tag }, request);
        self.settle();
    }

    /// As [`Queue::cancel`](crate::Queue::cancel).
    pub fn cancel(&mut self, tag: u64) -> bool {
        let found = self.engine.cancel(Token { client: REQUESTS, tag });
        self.settle();
        found
    }

    pub(crate) fn run_for(&mut self, time: Duration) {
        let until = self.now.saturating_add(time);
        while self.now < until && self.step(Some(until)) {}
    }

    /// Runs until all of `requests` have completed, and gives their completions in order.
    pub(crate) fn run_through(&mut self, requests: Vec<Request>) -> Vec<Completion> {
        let count = requests.len();
        for (tag, request) in (0..).zip(requests) {
            self.engine.submit(Token { client: AWAITED, tag }, request);
        }
        self.settle();
        while self.awaited.len() < count && self.step(None) {}
        self.run_for(ANSWER_TIME);
        // Only an injected crash leaves some unanswered.
        let mut done =
            Vec::from_iter((0..count as u64).map(|tag| Completion::new(tag, Err(Error::Closed), None)));
        for completion in self.awaited.drain(..) {
            let position = completion.tag as usize;
            done[position] = completion;
        }
        done
    }

    /// Runs until a request completes or `deadline` comes, and adds what has completed to `done`.
    /// Without a deadline it returns at once if no request is in flight.
    pub fn wait(&mut self, deadline: Option<Duration>, done: &mut Vec<Completion>) {
        loop {
            let before = done.len();
            while let Some((_, completion)) = self.answers.pop_front_if(|answer| answer.0 <= self.now) {
                done.push(completion);
            }
            let is_idle = deadline.is_none() && self.answers.is_empty() && self.engine.is_idle();
            let until = self.answers.front().map(|answer| answer.0).into_iter().chain(deadline).min();
            if done.len() > before
                || is_idle
                || deadline.is_some_and(|deadline| deadline <= self.now)
                || !self.step(until)
            {
                return;
            }
        }
    }

    /// Runs until every deferred write is at home.
    ///
    /// # Errors
    /// If the array has failed.
    pub fn drain(&mut self) -> Result<()> {
        self.command(Command::Drain).map(drop)
    }

    /// Verifies and repairs everything.
    ///
    /// # Errors
    /// If the array has failed.
    pub fn scrub(&mut self) -> Result<ScrubReport> {
        self.command(Command::Scrub(Default::default())).map(Option::unwrap_or_default)
    }

    /// Goes to the deepest state that the policy and the budgets allow.
    ///
    /// # Errors
    /// If the array has failed.
    pub fn sleep(&mut self) -> Result<()> {
        self.command(Command::Sleep).map(drop)
    }

    /// Wakes every disk.
    ///
    /// # Errors
    /// If the array is closed.
    pub fn wake(&mut self) -> Result<()> {
        self.command(Command::Wake).map(drop)
    }

    /// As [`Volume::control_job`](crate::Volume::control_job).
    ///
    /// # Errors
    /// If there is no such job.
    pub fn control_job(&mut self, id: u64, control: JobControl) -> Result<()> {
        let outcome = self.engine.control_job(id, control);
        self.settle();
        outcome
    }

    /// Runs until the rebuilds that are under way have ended.
    ///
    /// # Errors
    /// If one of them does not finish.
    pub fn wait_for_rebuild(&mut self) -> Result<()> {
        self.command(Command::WaitForRebuild).map(drop)
    }

    /// As [`Volume::upgrade`](crate::Volume::upgrade).
    ///
    /// # Errors
    /// If the array has failed.
    pub fn upgrade(&mut self) -> Result<bool> {
        self.command(Command::WaitForConversion).map(|_| self.engine.has_converted())
    }

    /// Closes the array cleanly, and gives its devices.
    ///
    /// # Errors
    /// If the array has failed.
    pub fn close(mut self) -> Result<Shelf> {
        self.command(Command::Close)?;
        Ok(self.abandon())
    }

    /// Stops the engine where it is, as killing its process would, and gives its devices.
    pub fn abandon(mut self) -> Shelf {
        self.interrupt_writes();
        self.shelf.age += self.now;
        self.shelf
    }

    fn command(&mut self, command: Command) -> Result<Option<ScrubReport>> {
        self.engine.order(Token { client: COMMANDS, tag: 0 }, command);
        self.settle();
        loop {
            if let Some(reply) = self.command_reply.take() {
                return reply;
            } else if !self.step(None) {
                return Err(Error::Refused(
                    crate::ErrorKind::Other,
                    "the simulation has nothing left to do, yet the command is unfinished".into(),
                ));
            }
        }
    }

    /// Moves to the next thing that happens, but not past `until`. Says whether there was any.
    fn step(&mut self, until: Option<Duration>) -> bool {
        let device = self.due.peek().map(|due| due.0.0);
        let Some(next) = [device, self.computations.next_due(), self.engine.deadline(), until]
            .into_iter()
            .flatten()
            .min()
            .filter(|_| self.shelf.fuse > 0)
        else {
            return false;
        };
        self.now = self.now.max(next);
        self.engine.advance(self.now);
        if device.is_some_and(|due| due <= self.now)
            && let Some(Reverse((_, number))) = self.due.pop()
            && let Some(mut op) = self.bays[number].serving.take()
        {
            self.shelf.fuse -= 1;
            let result = match self.bays[number].device {
                Some(device) => self.shelf.devices[device].perform(&mut op),
                None => Err(Fault::Gone(std::io::Error::other("the bay is empty"))),
            };
            self.engine.complete(op, result);
            self.settle();
            self.serve(number);
        } else {
            self.settle();
        }
        true
    }

    /// Lets the core do what it can, and hands its operations to the devices.
    fn settle(&mut self) {
        loop {
            self.engine.run();
            for work in self.engine.take_computations() {
                self.computations.add(work, self.now, self.shelf.random.as_mut());
            }
            if !self.computations.finish(self.now) {
                break;
            }
            self.engine.collect_computations();
        }
        for remark in self.engine.take_remarks() {
            remark.log();
        }
        self.engine.take_replies(&mut self.replies);
        let (mut retired, mut has_copied) = (None, false);
        for mut reply in self.replies.drain(..) {
            let (client, scrub, completion) = (reply.client, reply.scrub.take(), reply.finish());
            if client == COMMANDS {
                self.command_reply = Some(completion.result.map(|()| scrub.map(|report| *report)));
                self.is_open = true;
            } else if client == AWAITED {
                self.awaited.push(completion);
            } else if client == RETIREMENTS && completion.result.is_ok() {
                retired = Some(completion.tag);
            } else {
                has_copied |= client == COPIES;
                if let Some(report) = scrub {
                    self.last_scrub = *report;
                }
                self.answers.push_back((self.now + ANSWER_TIME, completion));
            }
        }
        self.engine.take_ops(&mut self.ops);
        let mut given = SmallVec::<[usize; 8]>::new();
        for op in self.ops.drain(..) {
            if !given.contains(&op.bay) {
                given.push(op.bay);
            }
            let bay = &mut self.bays[op.bay];
            if let (Action::Flush, Some(device)) = (&op.action, bay.device) {
                self.shelf.devices[device].frailty.iter_mut().for_each(|each| each.cache.begin_flush());
            }
            bay.timing.push(self.now, op);
        }
        given.sort_unstable();
        given.into_iter().for_each(|bay| self.serve(bay));
        if has_copied {
            self.end_copy();
        }
        if let Some(tag) = retired {
            match self.swap(self.retiring.0, self.retiring.1) {
                Ok(command) => self.engine.order(Token { client: CHORES, tag }, command),
                Err(error) => {
                    self.answers.push_back((self.now + ANSWER_TIME, Completion::new(tag, Err(error), None)))
                }
            }
            self.settle();
        }
    }

    fn serve(&mut self, number: usize) {
        let bay = &mut self.bays[number];
        if bay.serving.is_some() {
            return;
        }
        let mut frailty = bay.device.and_then(|device| self.shelf.devices[device].frailty.as_mut());
        frailty.iter_mut().for_each(|frailty| bay.timing.jumble(&mut frailty.random));
        if let Some((op, time)) = bay.timing.next(self.now) {
            let time = time + frailty.map_or(Duration::ZERO, |frailty| frailty.delay(&op));
            bay.serving = Some(op);
            self.due.push(Reverse((if self.is_open { self.now + time } else { self.now }, number)));
        }
    }
}
