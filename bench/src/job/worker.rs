//! The life of one job: its delay, then for each loop the workload, the last flush and the reading back.

use std::collections::{HashSet, VecDeque};

use spindown::Completion;

use super::parse::options::Options;
use super::parse::value::Nanos;
use super::placement::Region;
use super::plan::Definition;
use super::queue::{Context, Outcome, Queue, Work};
use super::stats::Stats;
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

/// The writes that have yet to be read back, oldest first. One that is repeated is read once.
#[derive(Default)]
struct Backlog {
    order: VecDeque<(u64, u64)>,
    members: HashSet<(u64, u64)>,
    /// Writes since the backlog was last due, and how many entries are due now.
    writes: u64,
    due: usize,
}

impl Backlog {
    fn push(&mut self, write: &Transfer, due_after_writes: u64) {
        if self.members.insert((write.offset, write.len)) {
            self.order.push_back((write.offset, write.len));
        }
        self.writes += 1;
        if self.writes == due_after_writes {
            (self.writes, self.due) = (0, self.order.len());
        }
    }

    fn pop(&mut self) -> Option<Work> {
        let (offset, len) = self.order.pop_front()?;
        self.members.remove(&(offset, len));
        self.due = self.due.saturating_sub(1);
        Some(Work::Transfer(Transfer { direction: Direction::Read, offset, len }))
    }
}

pub struct Worker<'a> {
    job: &'a Definition,
    options: &'a Options,
    region: Region,
    seed: u64,
    queue: Queue<'a>,
    pacer: Pacer<'a>,
    backlog: Backlog,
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
    pub fn new(job: &'a Definition, region: Region, seed: u64, queue: Queue<'a>) -> Self {
        Self {
            job,
            options: &job.options,
            region,
            seed,
            queue,
            pacer: Pacer::new(&job.options, scramble(!seed)),
            backlog: Backlog::default(),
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
        self.queue.stats.failure.is_some()
    }

    pub fn into_stats(self) -> Stats {
        self.queue.stats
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
                Phase::Delayed => self.start(context.now),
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

    fn start(&mut self, now: Nanos) -> Option<Wake> {
        if now < self.resume && !self.aborted {
            return Some(Wake::At(self.resume));
        }
        let schedule = &self.options.schedule;
        self.queue.measured_from = now + schedule.ramp;
        if schedule.runtime > 0 {
            self.deadline = self.queue.measured_from + schedule.runtime;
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
        while let Phase::Working(source) = &mut self.phase
            && !self.aborted
            && context.now < self.deadline
        {
            let in_flight = self.queue.in_flight();
            self.ebbing = in_flight >= requests.depth
                || (self.ebbing && requests.low_depth.is_some_and(|low| in_flight > low));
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
                _ if self.backlog.due > 0 => {
                    self.backlog.pop().into_iter().for_each(|read| self.queue.submit(read, context));
                    continue;
                }
                Source::Generated(generator) => generator.next(context.now, &self.pacer),
                Source::Recorded(player) => player.next(context.now, &self.pacer),
            };
            match next {
                Next::Transfer(transfer) => self.issue(transfer, context),
                Next::Flush => self.queue.submit(Work::Flush, context),
                Next::Wait(time) => return Some(Wake::At(time.min(self.deadline))),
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
        let Options { schedule, data, .. } = self.options;
        match self.queue.complete(completion, context) {
            Outcome::Done(Work::Transfer(write @ Transfer { direction: Direction::Write, .. })) => {
                if data.verifies() && !data.verify_later {
                    self.backlog.push(&write, data.verify_backlog);
                }
            }
            Outcome::Done(_) => {}
            Outcome::Failed(Work::Transfer(Transfer { direction: Direction::Read, .. })) => {
                self.aborted |= !schedule.survives.read;
            }
            Outcome::Failed(_) => self.aborted |= !schedule.survives.write,
            Outcome::Wrong => self.aborted |= data.verify_fatal && !schedule.survives.verify,
        }
    }
}
