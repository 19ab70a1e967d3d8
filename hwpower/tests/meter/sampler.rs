use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

use spindown_hwpower::{Input, Meter, MeterError, Sampler, Scan, Setup};

use crate::support::{assert_near, assert_says, eventually, seconds};

/// Gives 5 W, unless `works` says no to the reading's number.
struct Steady {
    interval: Duration,
    reads: Arc<AtomicU32>,
    works: fn(u32) -> bool,
}

impl Meter for Steady {
    fn setup(&self) -> Setup {
        let mut setup = Setup::new(vec![Input::new("d0")], self.interval);
        setup.max_gap = Duration::MAX;
        setup
    }

    fn read(&mut self, origin: Instant) -> Result<Vec<Scan>, MeterError> {
        if (self.works)(self.reads.fetch_add(1, SeqCst)) {
            return Ok(vec![Scan { at: origin.elapsed(), values: vec![5.0] }]);
        }
        Err(MeterError::Device { meter: "steady".into(), cause: "unplugged".into() })
    }
}

/// A sampler that has made at least `count` readings.
fn after(count: u32, interval: Duration, works: fn(u32) -> bool) -> Result<Sampler, MeterError> {
    let reads = Arc::new(AtomicU32::new(0));
    let origin = Instant::now() - seconds(1.0);
    let sampler = Sampler::start(Box::new(Steady { interval, reads: Arc::clone(&reads), works }), origin)?;
    eventually(|| (reads.load(SeqCst) >= count).then_some(()));
    Ok(sampler)
}

#[test]
fn a_run_shorter_than_the_interval_is_covered_on_the_callers_clock() {
    let sampler = after(1, seconds(3600.0), |_| true).unwrap();
    let event = sampler.now();
    let recording = sampler.stop();
    let times: Vec<_> = recording.timeline("d0").map(|(time, _)| time).collect();
    assert!(matches!(times[..], [first, last] if seconds(1.0) <= first && first <= event && event <= last));
    let summary = recording.summary(recording.span());
    assert!(summary.is_complete());
    assert_near(summary.channels[0].mean_watts.unwrap(), 5.0);
}

#[test]
fn a_meter_that_fails_at_once_stops_the_run_from_starting() {
    assert_says(after(0, seconds(1.0), |_| false).unwrap_err(), "steady: unplugged");
}

#[test]
fn a_meter_that_returns_and_then_dies_leaves_a_report_of_both() {
    let recording = after(7, seconds(0.002), |read| matches!(read, 0 | 1 | 3 | 4)).unwrap().stop();
    let summary = recording.summary(recording.span());
    let channel = &summary.channels[0];
    assert_eq!((summary.reconnects, channel.gaps.len()), (1, 2));
    assert_eq!(channel.gaps[1].end, recording.span().end);
    assert_near(channel.mean_watts.unwrap(), 5.0);
    assert_says(&summary.notes()[1], "did not come back: steady: unplugged");
}

#[test]
fn a_meter_that_panics_loses_nothing_already_recorded() {
    let recording = after(4, seconds(0.002), |read| read < 3 || panic!("on purpose")).unwrap().stop();
    assert_eq!(recording.timeline("d0").filter_map(|(_, sample)| sample.watts()).count(), 3);
    assert_says(&recording.summary(Duration::ZERO..Duration::MAX).notes()[0], "panicked");
}
