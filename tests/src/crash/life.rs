//! One opening of an array: requests and chores go in, and every answer is checked.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use spindown::faults::Chore;
use spindown::policies::{DiskId, WakeCause};
use spindown::{Buffer, Completion, Error, ErrorKind, EventKind, JobKind, Request, Simulator};

use super::history::History;

/// A write of this size may skip the log.
pub(super) const STREAM_BYTES: u64 = 128 << 10;
/// If nothing is answered in this much virtual time, the engine hangs.
const PATIENCE: Duration = Duration::from_secs(4 * 3600);

/// Why a life ends early.
pub(super) enum Stop {
    Crashed,
    Broken(String),
}

impl From<String> for Stop {
    fn from(what: String) -> Self {
        Self::Broken(what)
    }
}

pub(super) type Outcome<T = ()> = Result<T, Stop>;

#[derive(Clone, Debug)]
pub(super) enum Job {
    Read(Range<u64>),
    Write {
        bytes: Range<u64>,
        fua: bool,
        is_zero: bool,
    },
    Discard(Range<u64>),
    Warm(Range<u64>),
    Pin(Range<u64>),
    Unpin(Range<u64>),
    Flush,
    Chore(Chore),
    /// Another policy takes over.
    Reload,
}

pub(super) struct Life<'a> {
    pub history: &'a mut History,
    pub simulator: Simulator,
    /// By tag, which is the moment of submission. A write has its version.
    pub in_flight: BTreeMap<u64, (Job, usize)>,
    /// The large ranges that have been written or discarded.
    pub streams: Vec<Range<u64>>,
    /// Where reads have failed.
    pub unreadable: BTreeSet<u64>,
    pub is_closed: bool,
    /// A spare takes over as soon as a member fails.
    pub has_spare: bool,
    pub is_spare_due: bool,
}

impl<'a> Life<'a> {
    pub fn new(history: &'a mut History, simulator: Simulator) -> Self {
        let (has_spare, in_flight) = (history.random.u8(..3) == 0, BTreeMap::new());
        Self {
            history,
            simulator,
            in_flight,
            streams: Vec::new(),
            unreadable: BTreeSet::new(),
            is_closed: false,
            has_spare,
            is_spare_due: false,
        }
    }

    pub fn submit(&mut self, job: Job) {
        let History { ledger, array, trace, random, .. } = &mut *self.history;
        let (tag, mut version) = (ledger.tick(), 0);
        let buffer = |bytes: &Range<u64>| Buffer::new((bytes.end - bytes.start) as usize);
        let is_metadata = random.u8(..16) == 0;
        let hinted = |request: Request| if is_metadata { Request::Metadata(request.into()) } else { request };
        match &job {
            Job::Read(bytes) => {
                self.simulator
                    .submit(tag, hinted(Request::Read { offset: bytes.start, buffer: buffer(bytes) }));
            }
            Job::Warm(bytes) => self
                .simulator
                .submit(tag, Request::Warm { offset: bytes.start, len: bytes.end - bytes.start }),
            Job::Pin(bytes) => {
                self.simulator.submit(tag, Request::Pin { offset: bytes.start, len: bytes.end - bytes.start })
            }
            Job::Unpin(bytes) => self
                .simulator
                .submit(tag, Request::Unpin { offset: bytes.start, len: bytes.end - bytes.start }),
            &Job::Write { ref bytes, fua, is_zero } => {
                let mut buffer = buffer(bytes);
                version = ledger.begin_write(bytes, (!is_zero).then_some(&mut buffer));
                self.simulator.submit(tag, hinted(Request::Write { offset: bytes.start, buffer, fua }));
            }
            Job::Discard(bytes) => {
                version = ledger.begin_write(bytes, None);
                self.simulator
                    .submit(tag, Request::Discard { offset: bytes.start, len: bytes.end - bytes.start });
            }
            Job::Flush => self.simulator.submit(tag, Request::Flush),
            Job::Chore(chore) => self.simulator.begin(tag, *chore),
            Job::Reload => {
                let (_, options) = array.choose_policy(random);
                self.simulator.begin_reload(tag, &array.config, options).expect("the policy suits the array");
            }
        }
        trace.note(format_args!("{:?} #{tag} {job:?}, version {version}", self.simulator.now()));
        self.in_flight.insert(tag, (job, version));
    }

    fn check(
        &mut self,
        Completion { tag, result, buffer, skipped_log, .. }: Completion,
    ) -> Result<(), String> {
        let History { ledger, harm, trace, report, .. } = &mut *self.history;
        let (job, version) = self.in_flight.remove(&tag).ok_or("a request was answered twice".to_owned())?;
        trace.note(format_args!("{:?} #{tag} answered {result:?}", self.simulator.now()));
        match job {
            Job::Chore(Chore::Replace { .. } | Chore::Readmit(_)) => harm.end_replacing(result.is_ok()),
            Job::Chore(Chore::Copy(_)) => harm.is_copying = false,
            _ => {}
        }
        if skipped_log {
            ledger.note_skipped_log(version);
        }
        let bytes_read = buffer.as_deref().unwrap_or_default();
        match (&job, result) {
            (Job::Read(bytes), Ok(())) => ledger.check(bytes.start, bytes_read, tag)?,
            (Job::Write { fua, .. }, Ok(())) => ledger.end_write(version, *fua),
            (Job::Discard(_), Ok(())) => ledger.end_write(version, false),
            (Job::Flush, Ok(())) => ledger.end_flush(tag),
            (Job::Chore(Chore::Close), Ok(())) => {
                let now = ledger.tick();
                ledger.end_flush(now);
                self.is_closed = true;
            }
            (Job::Chore(Chore::Scrub), Ok(())) => {
                let found = self.simulator.last_scrub();
                if found.mismatched_stripes > 0 || found.lost_blocks > 0 && !harm.is_ruined && !harm.may_halt
                {
                    return Err(format!("a scrub found {found:?}"));
                }
            }
            (Job::Chore(Chore::Readmit(_)), Ok(())) => {
                let is_catching_up =
                    self.simulator.status().jobs.iter().any(|job| job.kind == JobKind::CatchUp);
                report.add("path: member readmitted", 1);
                report.add("path: member catching up", is_catching_up.into());
            }
            (Job::Chore(Chore::Copy(_)), Ok(())) => report.count("path: member copied"),
            (Job::Reload, Ok(())) => report.count("path: policy changed in use"),
            (Job::Chore(Chore::Scrub | Chore::Copy(_) | Chore::ClearUnused), Err(Error::Cancelled)) => {
                report.count("path: job cancelled")
            }
            (Job::Chore(_) | Job::Warm(_) | Job::Pin(_) | Job::Unpin(_), Ok(())) => {}
            (Job::Warm(_) | Job::Pin(_), Err(error))
                if matches!(error.kind(), ErrorKind::NoRoomInCache | ErrorKind::Closed) => {}
            (Job::Read(_) | Job::Warm(_) | Job::Pin(_), Err(Error::Unreadable { offset, .. }))
                if harm.is_ruined || harm.may_halt =>
            {
                self.unreadable.insert(offset);
                report.count("path: read refused beyond redundancy");
            }
            // Rot where any mount would write cannot be told from a mount.
            (_, Err(error))
                if error.kind() == ErrorKind::ChangedOutside && !(harm.damaged | harm.lost).is_empty() =>
            {
                report.count("path: plain disk taken for changed");
            }
            (_, Err(Error::NoSpace(_) | Error::TooManyFailures(_))) if harm.may_halt => {
                report.count("path: array halted");
            }
            // The member that is being rebuilt may fail, and a close cuts long chores short.
            (
                Job::Chore(
                    Chore::Replace { .. } | Chore::Readmit(_) | Chore::Copy(_) | Chore::WaitForRebuild,
                ),
                Err(Error::Refused(..)),
            ) => {
                report.count("path: replacement refused");
            }
            (Job::Chore(chore), Err(Error::Closed)) if *chore != Chore::Close => {}
            (_, Err(error)) => return Err(format!("{job:?} failed: {error}")),
        }
        Ok(())
    }

    pub fn take_events(&mut self) {
        let (mut events, History { harm, report, trace, .. }) = (Vec::new(), &mut *self.history);
        self.simulator.take_events(&mut events);
        for event in events {
            trace.note(format_args!("{:?} device {}: {:?}", event.time, event.disk, event.kind));
            self.is_spare_due |= self.has_spare && matches!(event.kind, EventKind::Failed(_));
            match event.kind {
                EventKind::Rebuilt => {
                    harm.rebuilt(DiskId::new(event.disk));
                    report.count("path: member rebuilt");
                }
                EventKind::PolicyFailed(reason) => {
                    assert!(reason.ends_with(super::erratic::GIVES_UP), "the policy failed: {reason}");
                    report.count("path: policy panicked");
                }
                EventKind::Failed(reason) if reason.contains("did not answer") => {
                    report.count("path: deadline passed")
                }
                EventKind::Failed(_) => report.count("path: member dropped in use"),
                EventKind::Damaged => report.count("path: scrub begun for damage"),
                EventKind::Waking(WakeCause::LogFull) => report.count("path: wake for a full log"),
                EventKind::Waking(WakeCause::Foreign) => report.count("path: foreign wake noticed"),
                _ => {}
            }
        }
    }

    /// Runs until something is answered or `deadline` comes. Says whether anything was answered.
    fn step(&mut self, deadline: Duration) -> Outcome<bool> {
        let mut done = Vec::new();
        self.simulator.wait(Some(deadline), &mut done);
        self.take_events();
        let has_answers = !done.is_empty();
        done.into_iter().try_for_each(|completion| self.check(completion))?;
        if self.simulator.shelf().has_crashed() { Err(Stop::Crashed) } else { Ok(has_answers) }
    }

    pub fn pause(&mut self, time: Duration) -> Outcome {
        let deadline = self.simulator.now() + time;
        while self.step(deadline)? {}
        Ok(())
    }

    /// Runs until at most `most` jobs are in flight.
    pub fn drain_to(&mut self, most: usize) -> Outcome {
        while self.in_flight.len() > most {
            if !self.step(self.simulator.now() + PATIENCE)? {
                self.history.trace.note(format_args!("{:?}", self.simulator.status()));
                return Err(format!("the engine hangs, with {:?} in flight", self.in_flight).into());
            }
        }
        Ok(())
    }

    pub fn finish(&mut self, job: Job) -> Outcome {
        self.submit(job);
        self.drain_to(0)
    }
}
