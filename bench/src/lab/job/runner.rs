//! The one loop that drives every job. Each turn costs what happened in it, however many jobs there are.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

use super::control::Watch;
use super::logs::{LogFiles, Logger};
use super::parse::options::Others;
use super::parse::value::{MILLISECOND, Nanos};
use super::placement;
use super::plan::{Job, Plan};
use super::queue::{self, Context, Queue};
use super::report::Report;
use super::usage::Stopwatch;
use super::verify::Ledger;
use super::worker::{Wake, Worker};
use super::workload::scramble;
use crate::common::error::Result;
use crate::common::{output, progress};
use crate::lab::interrupt;
use crate::lab::target::Target;

const PROGRESS_PERIOD: Nanos = 100 * MILLISECOND;
const PROGRESS_STEPS: u64 = 1000;

/// Runs the jobs to their end. An error means that nothing ran; what fails later is in the report.
pub fn run<'a>(plan: &'a Plan, target: &mut dyn Target) -> Result<Report<'a>> {
    let placement = placement::place(&plan.jobs, target.capacity())?;
    if placement.overlaid {
        output::note("the jobs' files do not fit side by side in the volume, so they share the same space");
    }
    let mut logs = LogFiles::default();
    let mut workers = Vec::new();
    let (watches, watch_numbers) = watches(&plan.jobs);
    for (number, (Job { definition, .. }, region)) in plan.jobs.iter().zip(&placement.regions).enumerate() {
        let requests = &definition.options.requests;
        let seed = requests.seed.unwrap_or_else(|| if requests.repeatable { 0 } else { fastrand::u64(..) });
        let logger = Logger::open(definition, number + 1, &mut logs)?;
        let queue = Queue::new(definition, number, (region.file, placement.files[region.file].start), logger);
        let seed = scramble(scramble(seed) ^ (number as u64 + 1));
        workers.push(Worker::new(definition, *region, seed, queue, watch_numbers[number]));
    }
    let run = fastrand::u64(..);
    let ledgers = placement.files.iter().map(|file| Ledger::new(file, run)).collect();
    let stopwatch = Stopwatch::start();
    let mut context = Context::new(target, ledgers, logs, watches);
    let mut scheduler = Scheduler::new(&plan.jobs, workers);
    scheduler.drive(&mut context);
    let stats = scheduler.workers.into_iter().map(|worker| worker.into_stats(&context)).collect::<Vec<_>>();
    Ok(Report::new(plan, stats.into_iter(), stopwatch.stop(), context.logs.close(context.now)))
}

/// The watches for a steady state, and each job's. Jobs that are reported as one share the first that they ask for.
fn watches(jobs: &[Job]) -> (Vec<Watch>, Vec<Option<usize>>) {
    let (mut watches, mut numbers) = (Vec::new(), Vec::new());
    let are_one = |one: &Job, other: &Job| {
        one.definition.group == other.definition.group
            && [one, other].iter().all(|job| job.definition.options.reporting.as_group)
    };
    for together in jobs.chunk_by(are_one) {
        let watch = together.iter().find_map(|job| Watch::new(&job.definition.options.control.steady));
        numbers.extend(std::iter::repeat_n(watch.is_some().then_some(watches.len()), together.len()));
        watches.extend(watch);
    }
    (watches, numbers)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    /// Behind a stonewall or a `wait_for`.
    Held,
    Waiting,
    /// On the list of workers to poll.
    Ready,
    Finished,
}

struct Scheduler<'a> {
    jobs: &'a [Job],
    workers: Vec<Worker<'a>>,
    states: Vec<State>,
    ready: Vec<usize>,
    /// Each worker's latest alarm. An entry of `alarms` that differs from it is out of date.
    alarm_times: Vec<Option<Nanos>>,
    alarms: BinaryHeap<Reverse<(Nanos, usize)>>,
    /// How many jobs of each name have yet to finish, for the names that have any.
    unfinished: HashMap<&'a str, usize>,
}

impl<'a> Scheduler<'a> {
    fn new(jobs: &'a [Job], workers: Vec<Worker<'a>>) -> Self {
        let mut unfinished = HashMap::new();
        jobs.iter().for_each(|job| *unfinished.entry(job.definition.name.as_str()).or_default() += 1);
        let (states, alarm_times) = (vec![State::Held; jobs.len()], vec![None; jobs.len()]);
        Self { jobs, workers, states, ready: Vec::new(), alarm_times, alarms: BinaryHeap::new(), unfinished }
    }

    fn drive(&mut self, context: &mut Context) {
        let bar = progress::bar("run", PROGRESS_STEPS);
        let mut next_redraw = if bar.is_hidden() { Nanos::MAX } else { 0 };
        let (mut done, mut polled) = (Vec::new(), Vec::new());
        let mut interrupted = false;
        self.release();
        loop {
            if !interrupted && interrupt::requested() {
                interrupted = true;
                (0..self.jobs.len()).for_each(|number| self.abort(number));
            }
            // A turn reads the clock twice, here and after the wait, however many requests it moves.
            context.read_clock();
            while !self.ready.is_empty() {
                std::mem::swap(&mut self.ready, &mut polled);
                polled.drain(..).for_each(|number| self.poll(number, context));
                context.flows.released().for_each(|number| self.wake(number));
            }
            if self.unfinished.is_empty() {
                return;
            }
            let alarm = self.next_alarm();
            context.wait(alarm, &mut done);
            for completion in done.drain(..) {
                let number = queue::job_of(&completion);
                self.workers[number].complete(completion, context);
                self.wake(number);
            }
            while self.next_alarm().is_some_and(|time| time <= context.now)
                && let Some(Reverse((_, number))) = self.alarms.pop()
            {
                self.alarm_times[number] = None;
                self.wake(number);
            }
            if context.now >= next_redraw {
                next_redraw = context.now + PROGRESS_PERIOD;
                let sum: f64 = self.workers.iter().map(|worker| worker.progress(context.now)).sum();
                bar.set_position((sum * PROGRESS_STEPS as f64) as u64 / self.workers.len() as u64);
            }
        }
    }

    fn next_alarm(&mut self) -> Option<Nanos> {
        loop {
            let Reverse((time, number)) = *self.alarms.peek()?;
            if self.alarm_times[number] == Some(time) {
                return Some(time);
            }
            self.alarms.pop();
        }
    }

    fn wake(&mut self, number: usize) {
        if self.states[number] == State::Waiting {
            self.states[number] = State::Ready;
            self.ready.push(number);
        }
    }

    fn abort(&mut self, number: usize) {
        self.workers[number].abort();
        self.wake(number);
    }

    fn poll(&mut self, number: usize, context: &mut Context) {
        self.states[number] = State::Waiting;
        match self.workers[number].poll(context) {
            Wake::OnCompletion => {}
            Wake::At(time) => {
                if self.alarm_times[number].replace(time) != Some(time) {
                    self.alarms.push(Reverse((time, number)));
                }
            }
            Wake::Never => self.retire(number),
        }
    }

    fn retire(&mut self, number: usize) {
        let job = &*self.jobs[number].definition;
        (self.states[number], self.alarm_times[number]) = (State::Finished, None);
        if let Some(count) = self.unfinished.remove(job.name.as_str()).filter(|count| *count > 1) {
            self.unfinished.insert(&job.name, count - 1);
        }
        let schedule = &job.options.schedule;
        if schedule.exit_all || (schedule.exit_all_on_error && self.workers[number].has_failed()) {
            for (other, Job { definition, .. }) in self.jobs.iter().enumerate() {
                let is_meant = match schedule.exit_what {
                    Others::OfTheGroup => definition.group == job.group,
                    Others::Running => self.states[other] != State::Held,
                    Others::All => true,
                };
                if is_meant {
                    self.abort(other);
                }
            }
        }
        self.release();
    }

    /// Starts the jobs that have nothing left to wait for.
    fn release(&mut self) {
        let Some(first) = self.states.iter().position(|state| *state != State::Finished) else { return };
        let jobs = self.jobs;
        for (number, job) in jobs.iter().enumerate().skip(first) {
            if job.definition.stage != jobs[first].definition.stage {
                break;
            }
            let awaited = job.definition.options.schedule.wait_for.as_deref();
            if self.states[number] == State::Held
                && !awaited.is_some_and(|name| self.unfinished.contains_key(name))
            {
                self.states[number] = State::Waiting;
                self.wake(number);
            }
        }
    }
}
