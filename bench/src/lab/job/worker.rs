//! The life of one job: its delay, then for each loop the workload, the last flush and the reading back.

use std::time::Duration;

use spindown::Completion;

use super::backlog::Backlog;
use super::control::{DepthSearch, Floor, Step};
use super::parse::control::Fault;
use super::parse::options::Options;
use super::parse::value::Nanos;
use super::placement::Region;
use super::plan::Definition;
use super::queue::{Context, Outcome, Queue, Work};
use super::stats::{Failure, Stats};
use super::workload::{Direction, Generator, Next, Pacer, Player, Transfer, scramble};

/// When a worker next has something to do. A completion is always a reason to poll it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Wake {
    OnCompletion,
    At(Nanos),
    Never,
}

enum Source<'a> {
    Generated(Box<Generator<'a>>),
    Recorded(Player<'a>),
}

enum Phase<'a> {
    Unstarted,
    Delayed,
    Working(Source<'a>),
    /// The pass has been issued. Its requests must complete, and then its last flush.
    Draining,
    ReadingBack,
    Finished,
}

pub struct Worker<'a> {
    job: &'a Definition,
    options: &'a Options,
    region: Region,
    seed: u64,
    queue: Queue<'a>,
    pacer: Pacer<'a>,
    backlog: Backlog,
    floor: Option<Floor<'a>>,
    search: Option<DepthSearch<'a>>,
    /// Which of the context's watches looks for the job's steady state.
    watch: Option<usize>,
    phase: Phase<'a>,
    phase_start: Nanos,
    /// Nothing is issued before this time.
    resume: Nanos,
    /// The workload ends at this time.
    deadline: Nanos,
    passes: u64,
    /// The queue was full, and has yet to fall to `iodepth_low`.
    ebbing: bool,
    writes: u64,
    flush_due: bool,
    /// A write has been issued in this pass.
    dirty: bool,
    /// The job was told to stop, or met an error that it does not survive.
    aborted: bool,
}

impl<'a> Worker<'a> {
    pub fn new(
        job: &'a Definition,
        region: Region,
        seed: u64,
        queue: Queue<'a>,
        watch: Option<usize>,
    ) -> Self {
        Self {
            job,
            options: &job.options,
            region,
            seed,
            queue,
            pacer: Pacer::new(&job.options, scramble(!seed)),
            backlog: Backlog::default(),
            floor: None,
            search: None,
            watch,
            phase: Phase::Unstarted,
            phase_start: 0,
            resume: 0,
            deadline: Nanos::MAX,
            passes: 0,
            ebbing: false,
            writes: 0,
            flush_due: false,
            dirty: false,
            aborted: false,
        }
    }

    pub fn abort(&mut self) {
        self.aborted = true;
    }

    pub fn has_failed(&self) -> bool {
        self.queue.stats.fatal().is_some()
    }

    pub fn into_stats(self, context: &Context) -> Stats {
        let steadiness = self.watch.map(|watch| context.watches[watch].latest().clone());
        Stats { found_depth: self.search.map(|search| search.depth()), steadiness, ..self.queue.stats }
    }

    /// The share of the job that is done, by time or by bytes, whichever is further.
    pub fn progress(&self, now: Nanos) -> f64 {
        let schedule = &self.options.schedule;
        let of_pass = match &self.phase {
            Phase::Unstarted | Phase::Delayed => return 0.0,
            Phase::Finished => return 1.0,
            Phase::Working(Source::Generated(generator)) => generator.progress(),
            Phase::Working(Source::Recorded(player)) => player.progress(),
            Phase::Draining | Phase::ReadingBack => 1.0,
        };
        let by_work = (self.passes as f64 + of_pass) / (schedule.extra_loops + 1) as f64;
        let left =
            self.deadline.saturating_sub(now) as f64 / (schedule.ramp + schedule.runtime).max(1) as f64;
        if schedule.time_based { 1.0 - left } else { by_work.max(1.0 - left) }
    }

    /// Issues all that the job can issue now.
    pub fn poll(&mut self, context: &mut Context) -> Wake {
        loop {
            let wake = match self.phase {
                Phase::Unstarted => self.delay(context.now),
                Phase::Delayed => self.start(context),
                Phase::Working(_) => self.work(context),
                Phase::Draining => self.drain(context),
                Phase::ReadingBack => self.read_back(context),
                Phase::Finished => Some(Wake::Never),
            };
            // Without a reason to wait, the step has moved on to another phase.
            if let Some(wake) = wake {
                return wake;
            }
        }
    }

    fn delay(&mut self, now: Nanos) -> Option<Wake> {
        let (least, most) = self.options.schedule.delay;
        self.resume = now + least + scramble(self.seed) % (most - least + 1);
        self.phase = Phase::Delayed;
        None
    }

    fn start(&mut self, context: &mut Context) -> Option<Wake> {
        let now = context.now;
        if now < self.resume && !self.aborted {
            return Some(Wake::At(self.resume));
        }
        let schedule = &self.options.schedule;
        self.queue.measured_from = now + schedule.ramp;
        if schedule.runtime > 0 {
            self.deadline = self.queue.measured_from + schedule.runtime;
        }
        let (control, measured_from) = (&self.options.control, self.queue.measured_from);
        self.floor = Floor::new(control, measured_from);
        self.search = DepthSearch::new(&control.target, self.options.requests.depth, measured_from);
        context.flows.join(self.queue.job_number(), control);
        if let Some(watch) = self.watch {
            context.watches[watch].start(measured_from);
        }
        self.pacer.start(now);
        self.begin_pass(now);
        None
    }

    fn begin_pass(&mut self, now: Nanos) {
        let options = self.options;
        let seed = if options.requests.repeatable { self.seed } else { self.seed ^ scramble(self.passes) };
        self.phase_start = now;
        self.phase = Phase::Working(match &self.job.script {
            Some(script) => Source::Recorded(Player::new(script, &options.pace, self.region.start, now)),
            None => Source::Generated(Box::new(Generator::new(options, self.region, seed))),
        });
    }

    fn work(&mut self, context: &mut Context) -> Option<Wake> {
        let requests = &self.options.requests;
        let depth = self.search.as_ref().map_or(requests.depth, DepthSearch::depth);
        let next_sample =
            self.watch.map_or(Some(Nanos::MAX), |watch| context.watches[watch].advance(context.now));
        if next_sample.is_none() {
            self.deadline = context.now;
        }
        let alarm = next_sample.unwrap_or(Nanos::MAX).min(self.deadline);
        while let Phase::Working(source) = &mut self.phase
            && !self.aborted
            && context.now < self.deadline
        {
            let in_flight = self.queue.in_flight();
            self.ebbing =
                in_flight >= depth || (self.ebbing && requests.low_depth.is_some_and(|low| in_flight > low));
            if self.ebbing {
                return Some(Wake::OnCompletion);
            }
            if self.pacer.must_think(context.now) {
                if in_flight > 0 {
                    return Some(Wake::OnCompletion);
                }
                self.resume = self.pacer.think(context.now);
            }
            let finished = match source {
                Source::Generated(generator) => generator.is_finished(),
                Source::Recorded(player) => player.is_finished(),
            };
            let next = match source {
                _ if context.now < self.resume => Next::Wait(self.resume),
                // As in fio, no periodic flush follows the last write.
                _ if finished => Next::End,
                _ if std::mem::take(&mut self.flush_due) => Next::Flush,
                _ if self.backlog.is_due() => {
                    self.backlog.pop().into_iter().for_each(|read| self.queue.submit(read, context));
                    continue;
                }
                _ if context.flows.holds(self.queue.job_number()) => Next::Wait(Nanos::MAX),
                Source::Generated(generator) => generator.next(context.now, &self.pacer),
                Source::Recorded(player) => player.next(context.now, &self.pacer),
            };
            match next {
                Next::Transfer(transfer) => self.issue(transfer, context),
                Next::Flush => self.queue.submit(Work::Flush, context),
                Next::Wait(time) if time.min(alarm) == Nanos::MAX => return Some(Wake::OnCompletion),
                Next::Wait(time) => return Some(Wake::At(time.min(alarm))),
                Next::End => break,
            }
        }
        self.phase = Phase::Draining;
        None
    }

    fn issue(&mut self, mut transfer: Transfer, context: &mut Context) {
        let Options { requests, data, .. } = self.options;
        if data.verify_only && self.job.longest()[Direction::Write as usize] > 0 {
            // The same seed leads to the same blocks, and those that were written are now read.
            if transfer.direction != Direction::Write {
                return;
            }
            transfer.direction = Direction::Read;
        }
        self.pacer.issued(&transfer);
        context.flows.issued(self.queue.job_number());
        if transfer.direction == Direction::Write {
            self.dirty = true;
            self.writes += 1;
            self.flush_due = [requests.fsync_writes, requests.fdatasync_writes]
                .iter()
                .any(|every| self.writes.is_multiple_of(*every));
        }
        self.queue.submit(Work::Transfer(transfer), context);
    }

    fn drain(&mut self, context: &mut Context) -> Option<Wake> {
        let requests = &self.options.requests;
        if self.queue.in_flight() > 0 {
            return Some(Wake::OnCompletion);
        }
        if std::mem::take(&mut self.dirty) && (requests.end_fsync || requests.fsync_on_close) {
            self.queue.submit(Work::LastFlush, context);
            return Some(Wake::OnCompletion);
        }
        let elapsed = self.end_phase(context.now);
        let [reads, writes, trims] = &mut self.queue.stats.traffic;
        writes.runtime += elapsed;
        trims.runtime += elapsed;
        if reads.requests() > 0 {
            reads.runtime += elapsed;
        }
        self.phase = Phase::ReadingBack;
        None
    }

    fn read_back(&mut self, context: &mut Context) -> Option<Wake> {
        while !self.aborted
            && self.queue.in_flight() < self.options.requests.depth
            && let Some(read) = self.backlog.pop()
        {
            self.queue.submit(read, context);
        }
        if self.queue.in_flight() > 0 {
            return Some(Wake::OnCompletion);
        }
        self.queue.stats.traffic[Direction::Read as usize].runtime += self.end_phase(context.now);
        let schedule = &self.options.schedule;
        self.passes += 1;
        if !self.aborted
            && context.now < self.deadline
            && (schedule.time_based || self.passes <= schedule.extra_loops)
        {
            self.begin_pass(context.now);
        } else {
            context.flows.leave(self.queue.job_number());
            self.queue.finish(context);
            (self.backlog, self.phase) = (Backlog::default(), Phase::Finished);
        }
        None
    }

    /// Returns the measured part of the phase's time.
    fn end_phase(&mut self, now: Nanos) -> Nanos {
        let elapsed = now.saturating_sub(self.phase_start.max(self.queue.measured_from));
        self.phase_start = now;
        self.queue.stats.runtime += elapsed;
        elapsed
    }

    pub fn complete(&mut self, completion: Completion, context: &mut Context) {
        let Options { control, data, .. } = self.options;
        match self.queue.complete(completion, context) {
            Outcome::Done(Work::Transfer(transfer), latency) => {
                if transfer.direction == Direction::Write && data.verifies() && !data.verify_later {
                    self.backlog.push(&transfer, data.verify_backlog);
                }
                if matches!(self.phase, Phase::Working(_) | Phase::Draining)
                    && !self.aborted
                    && context.now <= self.deadline
                    && let Err((errno, message)) = self.steer(&transfer, latency, context)
                {
                    self.queue.stats.fail(Failure { errno, message, is_ignored: false });
                    self.aborted = true;
                }
            }
            Outcome::Done(..) => {}
            Outcome::Failed(Fault::Verify) if !data.verify_fatal => {}
            Outcome::Failed(fault) => self.aborted |= !control.survives(fault),
        }
    }

    /// Shows a completion to all that judges the job by its results. An error has a number and a message.
    fn steer(
        &mut self,
        transfer: &Transfer,
        latency: Nanos,
        context: &mut Context,
    ) -> Result<(), (i32, String)> {
        let (control, now) = (&self.options.control, context.now);
        let too_slow = |option: &str, limit: Nanos| {
            let (kind, [took, limit]) =
                (transfer.direction.name(), [latency, limit].map(Duration::from_nanos));
            (libc::ETIMEDOUT, format!("a {kind} took {took:?}, which is over the {option} of {limit:?}"))
        };
        if let Some(watch) = self.watch {
            context.watches[watch].completed(transfer.len, now);
        }
        let limit = control.max_latency[transfer.direction as usize];
        if limit > 0 && latency > limit && now - latency >= self.queue.measured_from {
            return Err(too_slow("max_latency", limit));
        }
        match self.search.as_mut().map(|search| search.completed(latency, now)) {
            None | Some(Step::Searching) => {}
            Some(Step::Found) => self.queue.measure_afresh(now),
            Some(Step::Confirmed) => self.deadline = now,
            Some(Step::Hopeless) => return Err(too_slow("latency_target", control.target.latency)),
        }
        let Some(floor) = &mut self.floor else { return Ok(()) };
        floor.completed(transfer, now).map_err(|message| (libc::EIO, message))
    }
}
