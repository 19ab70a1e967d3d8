//! Disk power management over any number of modes, after section 2.2 of the power-aware cache paper.
//!
//! Spending an idle period of length t in one mode costs E(t) = P (t - T) + C, where T and C are the
//! time and energy of getting there and back. *Oracle* DPM knows t and takes the lowest line.
//! *Practical* DPM steps down where the lines cross, and so spends at most about twice as much.

use std::time::Duration;

use crate::{DiskModel, Joules, ModeId, Step, Watts};

/// The line of one mode.
#[derive(Clone, Copy)]
struct Line {
    mode: Option<ModeId>,
    watts: Watts,
    wake: Duration,
    round_trip: Duration,
    round_trip_joules: Joules,
}

impl Line {
    fn at(&self, seconds: f64) -> Joules {
        Joules(self.watts.0 * (seconds - self.round_trip.as_secs_f64())) + self.round_trip_joules
    }

    /// The idle time from which `deeper` is the lower line.
    fn crossing(&self, deeper: &Self) -> Option<Duration> {
        let seconds = (deeper.at(0.0) - self.at(0.0)).0 / (self.watts.0 - deeper.watts.0);
        Duration::try_from_secs_f64(seconds.max(0.0)).ok().filter(|_| deeper.watts < self.watts)
    }
}

/// What idle periods cost on one model of disk.
#[derive(Clone)]
pub(crate) struct Dpm {
    /// Full-speed idle, then each mode.
    lines: Vec<Line>,
    /// The lines that are ever the lowest, each with the idle time from which it is.
    envelope: Vec<(Duration, Line)>,
}

impl Dpm {
    pub fn new(model: &DiskModel) -> Self {
        let (wake, round_trip, round_trip_joules) = Default::default();
        let watts = model.idle_watts;
        let mut lines = vec![Line { mode: None, watts, wake, round_trip, round_trip_joules }];
        lines.extend(model.modes.iter().enumerate().map(|(index, mode)| Line {
            mode: Some(ModeId(index)),
            watts: mode.watts,
            wake: mode.wake,
            round_trip: mode.enter + mode.wake,
            round_trip_joules: mode.enter_joules + mode.wake_joules,
        }));
        let next = |&(_, line): &(Duration, Line)| {
            let crossings = lines.iter().rev().filter_map(|deeper| Some((line.crossing(deeper)?, *deeper)));
            crossings.min_by_key(|&(time, _)| time)
        };
        let envelope = std::iter::successors(Some((Duration::ZERO, lines[0])), next).collect();
        Self { lines, envelope }
    }

    /// The thresholds of Practical DPM.
    pub fn ladder(&self) -> Vec<Step> {
        self.envelope.iter().filter_map(|&(idle, line)| Some(Step::new(idle, line.mode?))).collect()
    }

    /// The deepest mode, after the idle time at which it breaks even with staying awake.
    pub fn break_even(&self) -> Option<Step> {
        let deepest = self.lines.last()?;
        Some(Step::new(self.lines[0].crossing(deepest)?, deepest.mode?))
    }

    /// The idle time past which each further second costs the same.
    pub fn horizon(&self) -> Duration {
        let thresholds = self.envelope.iter().map(|&(idle, _)| idle);
        thresholds.chain(self.lines.iter().map(|line| line.round_trip)).max().unwrap_or_default()
    }

    /// OL(t): an idle period under Practical DPM, with the wake that ends it.
    pub fn practical(&self, idle: Duration) -> Joules {
        let mut rungs = self.envelope.iter().take_while(|&&(from, _)| from < idle).peekable();
        let mut joules = Joules(0.0);
        while let Some(&(from, line)) = rungs.next() {
            joules += match rungs.peek() {
                Some(&&(until, _)) => line.watts * until.saturating_sub(from),
                None => line.watts * (idle - from) + line.round_trip_joules,
            };
        }
        joules
    }

    /// How long the wake takes that ends an idle period under Practical DPM. `None` if the disk is awake.
    pub fn wake_after(&self, idle: Duration) -> Option<Duration> {
        let (_, line) = self.envelope.iter().rfind(|&&(from, _)| from < idle)?;
        line.mode.map(|_| line.wake)
    }

    /// LE(t): an idle period under Oracle DPM.
    pub fn oracle(&self, idle: Duration) -> Joules {
        let best = self.savings(idle).map(|(_, saving)| saving.0).fold(0.0, f64::max);
        self.lines[0].watts * idle - Joules(best)
    }

    /// Each mode that fits into an idle period and saves something there, with what it saves.
    pub fn savings(&self, idle: Duration) -> impl Iterator<Item = (ModeId, Joules)> {
        self.lines.iter().filter(move |line| line.round_trip <= idle).filter_map(move |line| {
            let saving = self.lines[0].watts * idle - line.at(idle.as_secs_f64());
            Some((line.mode.filter(|_| saving.0 > 0.0)?, saving))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{seconds, ultrastar};

    #[test]
    fn practical_thresholds_lie_at_the_crossings() {
        let ladder = Dpm::new(&ultrastar(5)).ladder();
        let thresholds = Vec::from_iter(ladder.iter().map(|step| format!("{:.2}", step.idle.as_secs_f64())));
        assert_eq!(thresholds, ["5.27", "10.23", "15.19", "20.15", "25.11"]);
        let break_even = Dpm::new(&ultrastar(5)).break_even().unwrap();
        assert_eq!((break_even.idle.as_millis() / 10, break_even.mode), (1519, ModeId(4)));
    }

    #[test]
    fn a_mode_that_is_never_the_cheapest_is_skipped() {
        let mut model = ultrastar(5);
        model.modes[1].wake_joules = Joules(120.0);
        let modes = Vec::from_iter(Dpm::new(&model).ladder().iter().map(|step| step.mode.0));
        assert_eq!(modes, [0, 2, 3, 4]);
        assert!(Dpm::new(&ultrastar(0)).ladder().is_empty());
    }

    #[test]
    fn practical_is_about_two_competitive() {
        let dpm = Dpm::new(&ultrastar(5));
        for idle in (1..400).map(|quarters| seconds(f64::from(quarters) / 4.0)) {
            let ratio = dpm.practical(idle).0 / dpm.oracle(idle).0;
            assert!((0.999..2.0).contains(&ratio), "{ratio} at {idle:?}");
        }
    }
}
