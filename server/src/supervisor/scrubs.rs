//! Scrubbing on schedule, and going on with a scrub that a restart cut short.

use std::thread;
use std::time::{Duration, Instant};

use spindown::config::{ArrayConfig, ScrubConfig};
use spindown::policies::Role;
use spindown::{ErrorKind, Health, Job, JobControl, JobKind, ScrubProgress, Status};
use tracing::{error, info};

use crate::history::{UnfinishedScrub, now};
use crate::service::Service;

const SAVE_INTERVAL: Duration = Duration::from_secs(60);
/// A scrub that is due waits for the disks to be awake anyway: for a tenth of its interval, up to this.
const LONGEST_WAIT_FOR_A_WAKE: Duration = Duration::from_secs(3 * 86_400);

/// A scrub that the schedule began.
struct Scheduled {
    id: u64,
    /// It was paused for being outside the hours.
    is_held: bool,
    /// What the last look found, so that the user's pause or resume stands until the hours next begin or end.
    was_in_hours: bool,
}

pub struct Scrubs {
    /// What an earlier server left, until it has been started.
    to_resume: Option<UnfinishedScrub>,
    scheduled: Option<Scheduled>,
    /// The scrub whose progress was last saved, and when.
    saved: Option<(u64, Instant)>,
}

fn local_minute() -> u32 {
    let local = jiff::ZonedDateTime::now();
    local.hour() as u32 * 60 + local.minute() as u32
}

fn newest_scrub(status: &Status) -> Option<&Job> {
    status.jobs.iter().filter(|job| job.kind == JobKind::Scrub).max_by_key(|job| job.id)
}

/// How long from `elapsed` after the last scrub until the next may begin.
fn time_until_due(every: Duration, elapsed: Duration, is_awake: bool) -> Duration {
    let patience = if is_awake { Duration::ZERO } else { LONGEST_WAIT_FOR_A_WAKE.min(every / 10) };
    every.saturating_add(patience).saturating_sub(elapsed)
}

impl Scrubs {
    pub fn new(service: &Service) -> Self {
        let to_resume = service.history.change(|facts| {
            // A time in the future was taken from a wrong clock.
            facts.scrub_interval_from = Some(facts.scrub_interval_from.unwrap_or(u64::MAX).min(now()));
            let repair =
                UnfinishedScrub { progress: ScrubProgress::default(), is_scheduled: false, is_paused: false };
            facts.unfinished_scrub.or(facts.needs_repair.then_some(repair))
        });
        Self { to_resume, scheduled: None, saved: None }
    }

    /// Gives the time after which it should be called again.
    pub fn tend(&mut self, service: &Service, config: &ArrayConfig) -> Duration {
        let (status, ScrubConfig { every, hours, .. }) = (service.volume.status(), config.scrub);
        let in_hours = hours.is_none_or(|hours| hours.contains(local_minute()));
        if let Some(job) = newest_scrub(&status) {
            self.to_resume = None;
            self.keep_to_hours(service, in_hours);
            if self.saved.is_none_or(|(id, time)| id != job.id || time.elapsed() >= SAVE_INTERVAL) {
                self.save(service);
            }
            return if job.paused { Duration::MAX } else { Duration::ZERO };
        }
        if self.saved.take().is_some() | self.scheduled.take().is_some() {
            // It has ended or was cancelled. Either way the next is not due at once.
            service
                .history
                .change(|facts| (facts.unfinished_scrub, facts.scrub_interval_from) = (None, Some(now())));
        }
        if let Some(unfinished) = self.to_resume.take_if(|it| in_hours || !it.is_scheduled) {
            info!("going on with the scrub that was cut short");
            self.start(service, unfinished);
            return Duration::ZERO;
        }
        let is_redundant =
            status.halted.is_none() && status.disks.iter().all(|disk| disk.health == Health::Ok);
        let Some(every) = every.filter(|_| in_hours && is_redundant) else {
            return Duration::MAX;
        };
        let elapsed = now().saturating_sub(service.history.facts().scrub_interval_from.unwrap_or(0));
        let is_awake =
            status.disks.iter().all(|disk| disk.role != Role::Data || !disk.power.contains("standby"));
        let left = time_until_due(every, Duration::from_secs(elapsed), is_awake);
        if left.is_zero() {
            info!("a scrub is due, and begins");
            self.start(
                service,
                UnfinishedScrub { progress: ScrubProgress::default(), is_scheduled: true, is_paused: false },
            );
        }
        left
    }

    fn keep_to_hours(&mut self, service: &Service, in_hours: bool) {
        let Some(scheduled) = self.scheduled.as_mut().filter(|it| it.was_in_hours != in_hours) else {
            return;
        };
        scheduled.was_in_hours = in_hours;
        let is_running = service.volume.status().jobs.iter().any(|job| job.id == scheduled.id && !job.paused);
        if if in_hours { scheduled.is_held } else { is_running } {
            info!("the hours for scrubbing have {}", if in_hours { "begun" } else { "ended" });
            scheduled.is_held = !in_hours;
            let control = if in_hours { JobControl::Resume } else { JobControl::Pause };
            // It may just have ended.
            service.volume.control_job(scheduled.id, control).ok();
        }
    }

    fn start(&mut self, service: &Service, scrub: UnfinishedScrub) {
        let volume = service.volume.clone();
        // Its result comes as an event, and closing the volume ends it.
        let run = move || match volume.resume_scrub(scrub.progress) {
            Err(error) if !matches!(error.kind(), ErrorKind::Closed | ErrorKind::Cancelled) => {
                error!("the scrub has failed: {error}")
            }
            _ => {}
        };
        let thread = match thread::Builder::new().name("scrub".to_owned()).spawn(run) {
            Ok(thread) => thread,
            Err(error) => return error!("cannot start a thread for the scrub: {error}"),
        };
        let id = loop {
            match newest_scrub(&service.volume.status()) {
                Some(job) => break job.id,
                None if thread.is_finished() => break 0,
                None => thread::sleep(Duration::from_millis(1)),
            }
        };
        if scrub.is_paused {
            service.volume.control_job(id, JobControl::Pause).ok();
        }
        self.scheduled = scrub.is_scheduled.then_some(Scheduled { id, is_held: false, was_in_hours: true });
        self.saved = Some((id, Instant::now()));
        self.save(service);
    }

    /// Notes how far the scrub that is under way has come, if there is one.
    pub fn save(&mut self, service: &Service) {
        service.history.change(|facts| {
            let status = service.volume.status();
            let Some(job) = newest_scrub(&status) else { return };
            let scheduled = self.scheduled.as_ref().filter(|it| it.id == job.id);
            let is_paused = job.paused && !scheduled.is_some_and(|it| it.is_held);
            facts.unfinished_scrub = job.scrub.map(|progress| UnfinishedScrub {
                progress,
                is_scheduled: scheduled.is_some(),
                is_paused,
            });
            self.saved = Some((job.id, Instant::now()));
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_due_scrub_waits_for_a_wake_but_not_for_ever() {
        let days = |count: u64| Duration::from_secs(count * 86_400);
        assert_eq!(time_until_due(days(30), days(29), true), days(1));
        assert_eq!(time_until_due(days(30), days(31), true), days(0));
        assert_eq!(time_until_due(days(30), days(31), false), days(2));
        assert_eq!(time_until_due(days(90), days(93), false), days(0));
    }
}
