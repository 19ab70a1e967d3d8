//! The simulated driver: the same core on virtual time, over modelled devices.

mod shelf;
mod store;
mod timing;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use spindown_policies::{Access, AccessKind, DiskSet, FutureAccess};

use crate::config::ArrayConfig;
use crate::core::{Assembly, Command, Engine, Op, Reply, Token, describe_array};
use crate::layout::Layout;
use crate::{Completion, Error, Event, OpenOptions, Request, Result, ScrubReport, Status};
pub use shelf::Shelf;
use timing::Timing;

/// Even an answer from RAM takes this long, so that a closed loop of requests moves the clock.
const ANSWER_TIME: Duration = Duration::from_micros(1);
const REQUESTS: u64 = 0;
const COMMANDS: u64 = 1;

struct Bay {
    /// The position of its device on the shelf.
    device: usize,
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
    answers: VecDeque<(Duration, Completion)>,
    command_reply: Option<Reply>,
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
        Self::build(config, Shelf::create(config, options.full)?, options, Some(future))?.finish_opening()
    }

    /// Opens the array that is on `shelf`.
    ///
    /// # Errors
    /// As [`Volume::open`](crate::Volume::open).
    pub fn open(config: &ArrayConfig, shelf: Shelf, options: OpenOptions) -> Result<Self> {
        Self::build(config, shelf, options, None::<std::iter::Empty<_>>)?.finish_opening()
    }

    fn build(
        config: &ArrayConfig,
        mut shelf: Shelf,
        options: OpenOptions,
        future: Option<impl Iterator<Item = (Duration, AccessKind, Range<u64>)>>,
    ) -> Result<Self> {
        crate::options::listed(config)?;
        let assembly =
            Assembly::new(config, &shelf.devices.iter_mut().map(shelf::Device::probe).collect::<Vec<_>>())?;
        let layout = Layout::new(assembly.superblock.shape.clone());
        let info = describe_array(config, &layout, assembly.members.iter().map(|member| member.name.clone()));
        let accesses = |(time, kind, range): (Duration, AccessKind, Range<u64>)| {
            let spans = layout.spans(range.start..range.end.min(layout.capacity()));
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
                spans.flat_map(|span| with_parity(span.block)).map(|access| FutureAccess::new(time, access)),
            )
        };
        let future: Option<Vec<_>> = future.map(|future| future.flat_map(accesses).collect());
        let bay = |(member, disk): (&crate::core::Member, &spindown_policies::DiskInfo)| {
            let timing = Timing::new(disk.model.clone(), shelf.devices[member.candidate].bytes);
            Bay { device: member.candidate, timing, serving: None }
        };
        let bays = assembly.members.iter().zip(&info.disks).map(bay).collect();
        Ok(Self {
            engine: options.into_engine(
                config,
                (assembly, info),
                future.as_deref(),
                shelf.age,
                DiskSet::EMPTY,
            )?,
            shelf,
            bays,
            now: Duration::ZERO,
            is_open: false,
            due: BinaryHeap::new(),
            answers: VecDeque::new(),
            command_reply: None,
            ops: Vec::new(),
            replies: Vec::new(),
        })
    }

    fn finish_opening(mut self) -> Result<Self> {
        self.command(Command::Open)?;
        Ok(self)
    }

    /// The size of the volume.
    pub fn capacity(&self) -> u64 {
        self.engine.layout.capacity()
    }

    /// The virtual time.
    pub fn now(&self) -> Duration {
        self.now
    }

    /// The array at this moment.
    pub fn status(&self) -> Status {
        self.engine.status()
    }

    /// From now on, reports every change of a member's power state, starting with the present ones.
    pub fn report_timeline(&mut self) {
        self.engine.report_timeline();
    }

    /// Moves the events so far to the end of `events`. They gather until they are taken.
    pub fn take_events(&mut self, events: &mut Vec<Event>) {
        self.engine.take_events(events);
    }

    /// Starts a request now.
    pub fn submit(&mut self, tag: u64, request: Request) {
        self.engine.submit(Token { client: REQUESTS, tag }, request);
        self.settle();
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
        self.command(Command::Scrub).map(Option::unwrap_or_default)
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
        self.shelf.age += self.now;
        self.shelf
    }

    fn command(&mut self, command: Command) -> Result<Option<ScrubReport>> {
        self.engine.order(Token { client: COMMANDS, tag: 0 }, command);
        self.settle();
        loop {
            if let Some(reply) = self.command_reply.take() {
                return reply.completion.result.map(|()| reply.scrub.map(|report| *report));
            } else if !self.step(None) {
                return Err(Error::Refused(
                    "the simulation has nothing left to do, yet the command is unfinished".into(),
                ));
            }
        }
    }

    /// Moves to the next thing that happens, but not past `until`. Says whether there was any.
    fn step(&mut self, until: Option<Duration>) -> bool {
        let device = self.due.peek().map(|due| due.0.0);
        let Some(next) = [device, self.engine.deadline(), until].into_iter().flatten().min() else {
            return false;
        };
        self.now = self.now.max(next);
        self.engine.advance(self.now);
        if device.is_some_and(|due| due <= self.now)
            && let Some(Reverse((_, number))) = self.due.pop()
            && let Some(mut op) = self.bays[number].serving.take()
        {
            let result = self.shelf.devices[self.bays[number].device].perform(&mut op);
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
        self.engine.run();
        self.engine.take_replies(&mut self.replies);
        for reply in self.replies.drain(..) {
            if reply.client == COMMANDS {
                (self.command_reply, self.is_open) = (Some(reply), true);
            } else {
                self.answers.push_back((self.now + ANSWER_TIME, reply.completion));
            }
        }
        self.engine.take_ops(&mut self.ops);
        let mut given = DiskSet::EMPTY;
        for op in self.ops.drain(..) {
            given.insert(op.disk);
            self.bays[op.disk.index()].timing.push(self.now, op);
        }
        given.iter().for_each(|disk| self.serve(disk.index()));
    }

    fn serve(&mut self, number: usize) {
        let bay = &mut self.bays[number];
        if bay.serving.is_none()
            && let Some((op, time)) = bay.timing.next(self.now)
        {
            bay.serving = Some(op);
            self.due.push(Reverse((if self.is_open { self.now + time } else { self.now }, number)));
        }
    }
}
