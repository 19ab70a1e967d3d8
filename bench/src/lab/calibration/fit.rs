//! A model's figures, from the times of a walk and the meter's recording of it.
//!
//! A steady power is the mean over the third quarter of its dwell, when the change before it has died away.
//! A transition is integrated from the last quarter before it to the first half after it, less the steady power
//! of those margins. So neither a meter's lag nor a spindle that coasts after its command returns is lost.

use std::time::Duration;

use spindown::policies::{DiskModel, Joules, Mechanics, Mode, Watts};
use spindown_hwpower::Recording;

use super::{LARGE_READ, Round, SMALL_READ, Visit, Window};
use crate::common::error::{Error, Result};
use crate::common::output;
use crate::common::table::figure;

/// The drive's channel in a recording.
pub struct Probing<'a> {
    pub recording: &'a Recording,
    pub channel: &'a str,
    /// What the channel measures besides the drive.
    pub base_watts: f64,
}

fn length(window: &Window) -> Duration {
    window.end - window.start
}

/// The median of what `measure` gives for each round.
fn median(rounds: &[Round], measure: impl Fn(&Round) -> Result<f64>) -> Result<f64> {
    let (good, bad): (Vec<_>, Vec<_>) = rounds.iter().map(measure).partition(Result::is_ok);
    let mut values = Vec::from_iter(good.into_iter().flatten());
    values.sort_by(f64::total_cmp);
    match values.len() {
        0 => bad.into_iter().next().unwrap_or(Ok(0.0)),
        count => Ok((values[(count - 1) / 2] + values[count / 2]) / 2.0),
    }
}

/// Rounds away digits that no meter has, and the noise below zero.
fn tidy(value: f64) -> f64 {
    (value.max(0.0) * 1000.0).round() / 1000.0
}

fn time(seconds: f64) -> Duration {
    Duration::from_micros((seconds.max(0.0) * 1e6).round() as u64)
}

/// A model's states may not draw more as they go deeper, but noise can make two that are alike seem to.
fn capped(state: &str, watts: f64, above: f64) -> f64 {
    if watts > above {
        let (watts, above) = (figure(watts), figure(above));
        output::note(format_args!(
            "{state} read {watts} W, more than the state above it, so it gets {above} W"
        ));
    }
    watts.min(above)
}

impl Probing<'_> {
    pub fn fit(&self, rounds: &[Round], rpm: f64) -> Result<DiskModel> {
        let each = |(window, reads): &(Window, u32)| length(window).as_secs_f64() / f64::from(*reads);
        let bytes_per_s = median(rounds, |round| Ok(LARGE_READ as f64 / each(&round.streaming)))?;
        let access = median(rounds, |round| Ok(each(&round.seeking)))? - SMALL_READ as f64 / bytes_per_s;
        let active = tidy(median(rounds, |round| self.steady_watts(&round.seeking.0))?);
        let idle = capped("idle", tidy(median(rounds, |round| self.steady_watts(&round.idle))?), active);
        if idle == 0.0 {
            let channel = self.channel;
            return Err(Error::failed(format_args!(
                "channel `{channel}` shows no power in the spinning drive; check its wiring and --base-watts"
            )));
        }
        let mut model = DiskModel::default();
        (model.active_watts, model.idle_watts) = (Watts(active), Watts(idle));
        model.mechanics = Mechanics::Rotating { rpm, seek: time(access - 30.0 / rpm) };
        model.bytes_per_s = (bytes_per_s / 1e5).round().max(1.0) * 1e5;
        for index in 0..rounds.first().map_or(0, |round| round.visits.len()) {
            let above = model.modes.last().map_or(idle, |mode| mode.watts.0);
            model.modes.push(self.mode(rounds, index, idle, above)?);
        }
        Ok(model)
    }

    fn mode(&self, rounds: &[Round], index: usize, idle_watts: f64, above_watts: f64) -> Result<Mode> {
        let typical = |measure: &dyn Fn(&Visit, Duration) -> Result<f64>| {
            median(rounds, |round| {
                let visit = &round.visits[index];
                measure(visit, length(&round.idle).min(visit.wake.start - visit.enter.end))
            })
        };
        let watts = typical(&|visit, _| self.steady_watts(&(visit.enter.end..visit.wake.start)))?;
        let mut mode = Mode::default();
        mode.name.clone_from(&rounds[0].visits[index].mode);
        mode.watts = Watts(capped(&mode.name, tidy(watts), above_watts));
        mode.enter = time(tidy(typical(&|visit, _| Ok(length(&visit.enter).as_secs_f64()))?));
        mode.wake = time(tidy(typical(&|visit, _| Ok(length(&visit.wake).as_secs_f64()))?));
        let enter = typical(&|visit, dwell| self.transition_joules(&visit.enter, dwell, idle_watts, watts))?;
        let wake = typical(&|visit, dwell| self.transition_joules(&visit.wake, dwell, watts, idle_watts))?;
        (mode.enter_joules, mode.wake_joules) = (Joules(tidy(enter)), Joules(tidy(wake)));
        Ok(mode)
    }

    fn steady_watts(&self, dwell: &Window) -> Result<f64> {
        let quarter = length(dwell) / 4;
        Ok(self.joules(dwell.start + 2 * quarter..dwell.start + 3 * quarter)? / quarter.as_secs_f64())
    }

    fn transition_joules(
        &self,
        step: &Window,
        dwell: Duration,
        from_watts: f64,
        to_watts: f64,
    ) -> Result<f64> {
        let (before, after) = (dwell / 4, dwell / 2);
        let margins = from_watts * before.as_secs_f64() + to_watts * after.as_secs_f64();
        Ok(self.joules(step.start - before..step.end + after)? - margins)
    }

    fn joules(&self, window: Window) -> Result<f64> {
        let base = self.base_watts * length(&window).as_secs_f64();
        let summary = self.recording.summary(window);
        let channel = summary.channel(self.channel).filter(|channel| channel.gaps.is_empty());
        channel.map(|channel| channel.joules - base).ok_or_else(|| {
            Error::failed(format_args!(
                "the meter missed a state in every round: {}",
                summary.notes().join("; ")
            ))
        })
    }
}

#[cfg(test)]
mod tests {
    use spindown_hwpower::{Input, Scan, Setup};

    use super::*;

    fn window(start: u64, end: u64) -> Window {
        Duration::from_secs(start)..Duration::from_secs(end)
    }

    /// A machine of 30 W with a drive in it, seen by a meter that lags two seconds and dies at `last_second`.
    fn fit(last_second: u64) -> Result<DiskModel> {
        let steps = [(0, 12.0), (80, 8.0), (120, 6.0), (122, 1.0), (162, 20.0), (174, 8.0)];
        let mut recording =
            Recording::new(&Setup::new(vec![Input::new("machine")], Duration::from_millis(100)));
        for tenth in 0..10 * last_second {
            let step = steps.iter().rfind(|(second, _)| 10 * second <= tenth.saturating_sub(20)).unwrap();
            recording
                .push(&Scan { at: Duration::from_millis(100 * tenth + 50), values: vec![30.0 + step.1] });
        }
        let round = Round {
            seeking: (window(0, 40), 4000),
            streaming: (window(40, 80), 4000),
            idle: window(80, 120),
            visits: vec![Visit {
                mode: "standby".to_owned(),
                enter: window(120, 122),
                wake: window(162, 174),
            }],
        };
        Probing { recording: &recording, channel: "machine", base_watts: 30.0 }.fit(&[round], 7500.0)
    }

    #[test]
    fn a_lagging_meter_moves_joules_between_two_transitions_and_loses_none() {
        let model = fit(220).unwrap();
        let mode = &model.modes[0];
        assert_eq!((model.active_watts.0, model.idle_watts.0, mode.watts.0), (12.0, 8.0, 1.0));
        assert_eq!((mode.enter.as_secs(), mode.wake.as_secs()), (2, 12));
        assert_eq!(mode.enter_joules.0 + mode.wake_joules.0, 2.0 * 6.0 + 12.0 * 20.0);
        assert_eq!(model.bytes_per_s, 104.9e6);
        assert_eq!(model.mechanics, Mechanics::Rotating { rpm: 7500.0, seek: Duration::from_micros(5961) });
    }

    #[test]
    fn a_state_that_the_meter_missed_is_not_guessed() {
        assert!(fit(170).unwrap_err().to_string().contains("the meter missed a state"));
    }
}
