//! The jobs that are under way: their progress, pausing and cancelling them, and keeping them out of the way of
//! requests.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use spindown_policies::{DiskId, DiskSet};

use super::Upkeep;
use crate::core::base::{Base, Signal};
use crate::core::members::Members;
use crate::core::power::Gates;
use crate::{Error, ErrorKind, Job, JobControl, JobKind, Result, ScrubProgress};

const LONGEST_PAUSE: Duration = Duration::from_secs(1);

struct Entry {
    job: Job,
    /// The disks that it keeps awake while it runs.
    needs: DiskSet,
    is_cancelled: bool,
}

pub(super) struct Jobs {
    base: Rc<Base>,
    members: Rc<Members>,
    power: Rc<Gates>,
    entries: RefCell<Vec<Entry>>,
    last_id: Cell<u64>,
    changed: Signal,
}

/// A job's own end of its entry. The job is over when this is dropped.
pub(super) struct Running {
    jobs: Rc<Jobs>,
    id: u64,
    /// The work that had been done before it began and that it has done, in any unit.
    inherited: u64,
    worked: u64,
    /// The time that its work took, without that in which it was paused.
    spent: Duration,
    /// When its present batch began, and how many requests had come by then.
    batch: (Duration, u64),
}

impl Jobs {
    pub fn new(base: &Rc<Base>, members: &Rc<Members>, power: &Rc<Gates>) -> Rc<Self> {
        let (entries, last_id, changed) = (RefCell::default(), Cell::new(0), base.signal());
        Rc::new(Self {
            base: base.clone(),
            members: members.clone(),
            power: power.clone(),
            entries,
            last_id,
            changed,
        })
    }

    /// `disk` is the member that it fills or copies.
    pub fn begin(self: &Rc<Self>, kind: JobKind, disk: Option<DiskId>, needs: DiskSet) -> Running {
        self.last_id.update(|id| id + 1);
        let (id, disk) = (self.last_id.get(), disk.map(DiskId::index));
        let job = Job { id, kind, disk, done: 0.0, remaining: None, paused: false, scrub: None };
        self.entries.borrow_mut().push(Entry { job, needs, is_cancelled: false });
        Running {
            jobs: self.clone(),
            id,
            inherited: 0,
            worked: 0,
            spent: Duration::ZERO,
            batch: self.moment(),
        }
    }

    /// The members that have a job of their own.
    pub fn members(&self) -> DiskSet {
        self.entries.borrow().iter().filter_map(|entry| entry.job.disk).map(DiskId::new).collect()
    }

    pub async fn wait_for(&self, members: DiskSet) {
        self.changed.until(|| (self.members() & members).is_empty()).await;
    }

    /// Until every job of `kind` is over or paused.
    pub async fn wait_for_kind(&self, kind: JobKind) {
        let is_at_work = |entry: &Entry| entry.job.kind == kind && !entry.job.paused;
        self.changed.until(|| !self.entries.borrow().iter().any(is_at_work)).await;
    }

    fn moment(&self) -> (Duration, u64) {
        let counters = self.base.counters();
        (self.base.now(), counters.reads + counters.writes)
    }
}

impl Running {
    fn entry<T>(&self, with: impl FnOnce(&mut Entry) -> T) -> T {
        let mut entries = self.jobs.entries.borrow_mut();
        with(
            entries.iter_mut().find(|entry| entry.job.id == self.id).expect("an entry lasts as its job does"),
        )
    }

    /// The work begins now. This much of it was done by an earlier job, and this much is left.
    pub fn start(&mut self, inherited: u64, left: u64) {
        (self.inherited, self.batch) = (inherited, self.jobs.moment());
        self.show(left);
    }

    /// From now on it keeps these disks awake, and no others.
    pub fn set_needs(&self, disks: DiskSet) {
        if self.entry(|entry| std::mem::replace(&mut entry.needs, disks)) != disks {
            self.jobs.power.stir_held();
        }
    }

    pub fn set_scrub(&self, progress: ScrubProgress) {
        self.entry(|entry| entry.job.scrub = Some(progress));
    }

    fn show(&self, left: u64) {
        let done = self.inherited + self.worked;
        let seconds = self.spent.as_secs_f64() * left as f64 / self.worked as f64;
        self.entry(|entry| {
            entry.job.done = done as f64 / (done + left).max(1) as f64;
            entry.job.remaining = Duration::try_from_secs_f64(seconds).ok();
        });
    }

    /// Whether the job is to go on. The error says why not.
    fn check(&self) -> Result<()> {
        if self.jobs.base.is_closing() {
            return Err(Error::Closed);
        } else if self.entry(|entry| entry.is_cancelled) {
            return Err(Error::Cancelled);
        }
        self.jobs.members.check_writable()
    }

    /// Whether a long batch should end early, because requests have come or the job is to stop.
    pub fn is_disturbed(&self) -> bool {
        self.jobs.moment().1 > self.batch.1 || self.entry(|entry| entry.job.paused) || self.check().is_err()
    }

    /// Books a batch that did `work`, and waits until the next may begin. While requests come, a batch is
    /// followed by a pause as long as itself, up to a second.
    pub async fn end_batch(&mut self, work: u64, left: u64) -> Result<()> {
        let (jobs, (began, requests)) = (self.jobs.clone(), self.batch);
        if jobs.moment().1 > requests {
            jobs.base.exec.sleep((jobs.base.now() - began).min(LONGEST_PAUSE)).await;
        } else {
            jobs.base.exec.pass().await;
        }
        self.worked += work;
        self.spent += jobs.base.now() - began;
        self.show(left);
        let member = self.entry(|entry| entry.job.disk).map(DiskId::new);
        let is_over = || self.check().is_err() || member.is_some_and(|disk| jobs.members.has_failed(disk));
        jobs.changed.until(|| !self.entry(|entry| entry.job.paused) || is_over()).await;
        self.batch = jobs.moment();
        self.check()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.jobs.entries.borrow_mut().retain(|entry| entry.job.id != self.id);
        self.jobs.changed.notify();
        self.jobs.power.stir_held();
    }
}

impl Upkeep {
    pub fn jobs(&self) -> Vec<Job> {
        self.jobs.entries.borrow().iter().map(|entry| entry.job.clone()).collect()
    }

    pub fn control_job(&self, id: u64, control: JobControl) -> Result<()> {
        let mut entries = self.jobs.entries.borrow_mut();
        let Some(entry) = entries.iter_mut().find(|entry| entry.job.id == id) else {
            return Err(Error::refused(ErrorKind::NoSuchJob, format_args!("there is no job {id}")));
        };
        match control {
            JobControl::Pause => entry.job.paused = true,
            JobControl::Resume => entry.job.paused = false,
            JobControl::Cancel => entry.is_cancelled = true,
        }
        self.stir_jobs();
        self.power.stir_held();
        Ok(())
    }

    /// Has the jobs that are paused look again at whether they are over.
    pub fn stir_jobs(&self) {
        self.jobs.changed.notify();
    }

    pub fn has_job_for(&self, disk: DiskId) -> bool {
        self.jobs.entries.borrow().iter().any(|entry| entry.needs.contains(disk) && !entry.job.paused)
    }

    /// Once the array is closing, each job ends after its batch.
    pub async fn wait_for_jobs(&self) {
        self.jobs.changed.until(|| self.jobs.entries.borrow().is_empty()).await;
    }
}
