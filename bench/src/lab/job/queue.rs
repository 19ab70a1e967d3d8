//! One job's requests in flight: their buffers, their data, and what is measured of them.

use spindown::{Buffer, Completion, Request};

use super::control::{Flows, Watch};
use super::logs::{LogFiles, Logger};
use super::parse::control::Fault;
use super::parse::options::Options;
use super::parse::value::Nanos;
use super::plan::Definition;
use super::stats::{Failure, Sampler, Stats};
use super::verify::{Ledger, Ticket};
use super::workload::{Direction, Transfer};
use crate::lab::target::Target;

/// What all the jobs of a run share.
pub struct Context<'a> {
    pub target: &'a mut dyn Target,
    /// The last reading of the target's clock, counted from the run's start.
    pub now: Nanos,
    origin: std::time::Duration,
    /// One for each file.
    pub ledgers: Vec<Option<Ledger>>,
    pub logs: LogFiles,
    pub flows: Flows,
    pub watches: Vec<Watch>,
}

impl<'a> Context<'a> {
    pub fn new(
        target: &'a mut dyn Target,
        ledgers: Vec<Option<Ledger>>,
        logs: LogFiles,
        watches: Vec<Watch>,
    ) -> Self {
        Self { origin: target.now(), target, now: 0, ledgers, logs, flows: Flows::default(), watches }
    }

    pub fn read_clock(&mut self) {
        self.now = self.target.now().saturating_sub(self.origin).as_nanos() as Nanos;
    }

    pub fn wait(&mut self, deadline: Option<Nanos>, done: &mut Vec<Completion>) {
        self.target.wait(deadline.map(|time| self.origin + std::time::Duration::from_nanos(time)), done);
        self.read_clock();
    }
}

/// What a request is for.
#[derive(Debug, Clone, Copy, Default)]
pub enum Work {
    Transfer(Transfer),
    Flush,
    /// The flush of `end_fsync`, which fio does not count as a request.
    #[default]
    LastFlush,
}

#[derive(Debug, Default)]
struct Slot {
    work: Work,
    issued: Nanos,
    ticket: Ticket,
}

/// How a request ended.
pub enum Outcome {
    /// With its latency.
    Done(Work, Nanos),
    Failed(Fault),
}

pub struct Queue<'a> {
    options: &'a Options,
    /// The job's number, in the high half of each tag. The slot's is in the low half.
    tag_base: u64,
    file: usize,
    file_start: u64,
    slots: Vec<Slot>,
    free: Vec<u32>,
    /// Idle buffers for reads and for writes. They are kept apart, so that reads do not wipe the writes' data.
    buffers: [Vec<Buffer>; 2],
    buffer_bytes: [u64; 3],
    /// Requests issued before this time belong to the ramp and are not measured.
    pub measured_from: Nanos,
    pub stats: Stats,
    samplers: [Sampler; 3],
    logger: Option<Logger<'a>>,
}

/// The number of the job that a completion belongs to.
pub fn job_of(completion: &Completion) -> usize {
    (completion.tag >> 32) as usize
}

impl<'a> Queue<'a> {
    pub fn new(
        job: &'a Definition,
        number: usize,
        (file, file_start): (usize, u64),
        logger: Option<Logger<'a>>,
    ) -> Self {
        let mut buffer_bytes = job.longest();
        if job.options.data.verifies() {
            buffer_bytes[0] = buffer_bytes[0].max(buffer_bytes[1]);
        }
        Self {
            options: &job.options,
            tag_base: (number as u64) << 32,
            file,
            file_start,
            slots: Vec::new(),
            free: Vec::new(),
            buffers: Default::default(),
            buffer_bytes,
            measured_from: 0,
            stats: Stats::default(),
            samplers: Default::default(),
            logger,
        }
    }

    pub fn job_number(&self) -> usize {
        (self.tag_base >> 32) as usize
    }

    pub fn in_flight(&self) -> u64 {
        (self.slots.len() - self.free.len()) as u64
    }

    pub fn submit(&mut self, work: Work, context: &mut Context) {
        let index = self.free.pop().map_or(self.slots.len(), |index| index as usize);
        if index == self.slots.len() {
            self.slots.push(Slot::default());
        }
        let (request, transfer) = match work {
            Work::Transfer(transfer) => (self.request(&transfer, index, context), Some(transfer)),
            Work::Flush | Work::LastFlush => (Request::Flush, None),
        };
        (self.slots[index].work, self.slots[index].issued) = (work, context.now);
        if context.now >= self.measured_from && transfer.is_some() {
            self.stats.depths[self.in_flight().ilog2().min(6) as usize] += 1;
        }
        if let Some(logger) = &self.logger {
            logger.issued(context.now, transfer.map(|transfer| self.in_file(transfer)), &mut context.logs);
        }
        context.target.submit(self.tag_base | index as u64, request);
    }

    fn in_file(&self, transfer: Transfer) -> Transfer {
        Transfer { offset: transfer.offset - self.file_start, ..transfer }
    }

    fn request(&mut self, transfer: &Transfer, slot: usize, context: &mut Context) -> Request {
        let Transfer { direction, offset, len } = *transfer;
        let (ledger, data) = (&mut context.ledgers[self.file], &self.options.data);
        if direction == Direction::Trim {
            if let Some(ledger) = ledger {
                ledger.begin_change(transfer, None, &mut [], &mut self.slots[slot].ticket);
            }
            return Request::Discard { offset, len };
        }
        let spare = self.buffers[direction as usize].pop();
        let mut busy = spare.is_none();
        let mut buffer = spare.unwrap_or_else(|| self.new_buffer(direction, offset));
        buffer.resize(len as usize);
        let ticket = &mut self.slots[slot].ticket;
        match (direction, ledger, data.pattern()) {
            (Direction::Read, Some(ledger), _) if data.verifies() => ledger.begin_read(transfer, ticket),
            (Direction::Write, Some(ledger), pattern) => {
                ledger.begin_change(transfer, pattern, &mut buffer, ticket);
                busy = true;
            }
            (Direction::Write, None, Some(pattern)) => {
                pattern.fill(offset - self.file_start, &mut buffer);
                busy = true;
            }
            _ => {}
        }
        if busy {
            // Preparing data takes long enough to show, and is no part of the request's latency.
            context.read_clock();
        }
        match direction {
            Direction::Read => Request::Read { offset, buffer },
            _ => Request::Write { offset, buffer, fua: self.options.requests.durable },
        }
    }

    #[cold]
    fn new_buffer(&self, direction: Direction, seed: u64) -> Buffer {
        let mut buffer = Buffer::new(self.buffer_bytes[direction as usize] as usize);
        if direction == Direction::Write && !self.options.data.zeros {
            fastrand::Rng::with_seed(seed).fill(&mut buffer);
        }
        buffer
    }

    pub fn complete(&mut self, completion: Completion, context: &mut Context) -> Outcome {
        let index = completion.tag as u32;
        self.free.push(index);
        let Slot { work, issued, ref ticket } = self.slots[index as usize];
        let mut verdict = Ok(());
        if let Work::Transfer(transfer) = work {
            let (data, succeeded) = (&self.options.data, completion.result.is_ok());
            match (&mut context.ledgers[self.file], transfer.direction, &completion.buffer) {
                (None, ..) => {}
                (Some(ledger), Direction::Write | Direction::Trim, _) => {
                    ledger.end_change(&transfer, ticket, succeeded)
                }
                (Some(ledger), _, Some(buffer)) if succeeded && data.checks() => {
                    verdict = ledger.check(&transfer, data.pattern(), buffer, ticket);
                }
                _ => {}
            }
            if let Some(buffer) = completion.buffer {
                self.buffers[transfer.direction as usize].push(buffer);
            }
        }
        if let Err(error) = completion.result {
            let message = match work {
                Work::Transfer(Transfer { direction, offset, len }) => {
                    format!("a {} of {len} bytes at offset {offset} failed: {error}", direction.name())
                }
                Work::Flush | Work::LastFlush => format!("a flush failed: {error}"),
            };
            let is_read = matches!(work, Work::Transfer(Transfer { direction: Direction::Read, .. }));
            return self.fail(if is_read { Fault::Read } else { Fault::Write }, message);
        }
        if issued >= self.measured_from {
            self.measure(work, issued, context);
        }
        match verdict {
            Ok(()) => Outcome::Done(work, context.now - issued),
            Err(fault) => self.fail(Fault::Verify, format!("verify failed: {fault}")),
        }
    }

    fn fail(&mut self, fault: Fault, message: String) -> Outcome {
        self.stats.fail(Failure {
            errno: fault.errno(),
            message,
            is_ignored: self.options.control.ignores(fault),
        });
        Outcome::Failed(fault)
    }

    /// Forgets all that has been measured, but for errors.
    pub fn measure_afresh(&mut self, now: Nanos) {
        self.stats =
            Stats { errors: self.stats.errors, failure: self.stats.failure.take(), ..Stats::default() };
        (self.samplers, self.measured_from) = (Default::default(), now);
    }

    fn measure(&mut self, work: Work, issued: Nanos, context: &mut Context) {
        let latency = context.now - issued;
        match work {
            Work::Transfer(transfer) => {
                let traffic = &mut self.stats.traffic[transfer.direction as usize];
                traffic.bytes = traffic.bytes.saturating_add(transfer.len);
                traffic.latencies.record(latency);
                self.samplers[transfer.direction as usize].record(issued, context.now, transfer.len);
                let logged = self.in_file(transfer);
                if let Some(logger) = &mut self.logger {
                    logger.completed(context.now - self.measured_from, logged, latency, &mut context.logs);
                }
            }
            Work::Flush => self.stats.flushes.record(latency),
            Work::LastFlush => {}
        }
    }

    /// Completes the figures and the logs, and frees the buffers for the jobs that come later.
    pub fn finish(&mut self, context: &mut Context) {
        self.buffers = Default::default();
        for (sampler, traffic) in self.samplers.iter().zip(&mut self.stats.traffic) {
            sampler.report(traffic);
            if traffic.requests() == 0 {
                traffic.runtime = 0;
            }
        }
        if let Some(logger) = &mut self.logger {
            logger.finish(context.now.saturating_sub(self.measured_from), &mut context.logs);
        }
    }
}
