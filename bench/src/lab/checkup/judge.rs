//! What a visit to a mode says about the drive.

use std::time::Duration;

use serde::Serialize;
use spindown_hwpower::PowerState;

use super::Visit;
use crate::common::output::human_duration;

/// No spindle starts in less time, and no answer takes longer without one starting.
const SPIN_UP: Duration = Duration::from_millis(900);

/// What a stopped spindle saves at least, and what a meter's noise may amount to.
const LEAST_SAVING_WATTS: f64 = 0.5;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Grade {
    Pass,
    Caution,
    Fail,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Finding {
    pub grade: Grade,
    pub reason: String,
}

/// Metered, while the drive idled, and in the mode without polls and with them.
#[derive(Debug, Clone, Copy)]
pub struct Watts {
    pub idle: f64,
    pub quiet: f64,
    pub polled: f64,
}

/// The gravest thing that there is to say.
pub fn judge(visit: &Visit, watts: Option<Watts>) -> Finding {
    let finding = |grade, reason: &str| Finding { grade, reason: reason.to_owned() };
    if let Some(failure) = &visit.failure {
        return finding(Grade::Fail, failure);
    }
    let mode = PowerState::from_name(&visit.mode).unwrap_or(PowerState::Standby);
    // Many drives call idle_a active.
    let has_left = |state: PowerState| mode != PowerState::IdleA && state.is_shallower_than(mode);
    let left_at = visit.answers.iter().position(|answer| has_left(answer.state));
    let saves = watts.map(|watts| watts.idle - watts.quiet >= LEAST_SAVING_WATTS);
    let polls_cost = watts.is_some_and(|Watts { idle, quiet, polled }| {
        polled - quiet >= LEAST_SAVING_WATTS.max((idle - quiet) / 2.0)
    });
    let was_slow = visit.answers.iter().any(|answer| answer.took >= SPIN_UP);
    if polls_cost || was_slow || left_at > Some(0) {
        finding(
            Grade::Fail,
            "asking for its state wakes it; set `poll = false` in the array file, and check again with --no-poll",
        )
    } else if left_at.is_some() && saves == Some(true) {
        finding(
            Grade::Fail,
            "it rests but says that it does not; set `poll = false` in the array file, or try another --method",
        )
    } else if let Some(at) = left_at {
        let state = visit.answers[at].state;
        finding(
            Grade::Fail,
            &format!(
                "it was found {state}: it ignores the command, or something woke it; mend the warnings, or try another --method"
            ),
        )
    } else if let Some(watts) = watts.filter(|_| mode.is_spun_down() && saves == Some(false)) {
        let saving = (watts.idle - watts.quiet).max(0.0);
        finding(
            Grade::Fail,
            &format!(
                "it saves {saving:.2} W, too little for a stopped spindle; check that the meter measures this drive"
            ),
        )
    } else if let Some(wake) =
        visit.wake.filter(|wake| mode.is_spun_down() && saves.is_none() && *wake < SPIN_UP)
    {
        finding(
            Grade::Caution,
            &format!(
                "it woke in {}, so its spindle may not have stopped; listen, or use a meter",
                human_duration(wake)
            ),
        )
    } else if let Some(answer) = visit.answers.iter().find(|answer| mode.is_shallower_than(answer.state)) {
        finding(Grade::Caution, &format!("it went on to {} by itself; turn its own timers off", answer.state))
    } else if visit.answers.iter().all(|answer| answer.state == PowerState::Unknown) {
        finding(Grade::Caution, "its state is not known, so a wake by another program will go unnoticed")
    } else {
        finding(Grade::Pass, "it rests, stays so when asked, and wakes")
    }
}

#[cfg(test)]
mod tests {
    use PowerState::{Active, IdleB, Standby, Unknown};

    use super::*;
    use crate::lab::checkup::Answer;

    fn visit(mode: &str, states: &[PowerState], poll_ms: u64, wake_ms: u64) -> Visit {
        let answers =
            states.iter().map(|&state| Answer { state, took: Duration::from_millis(poll_ms) }).collect();
        Visit {
            mode: mode.to_owned(),
            answers,
            wake: Some(Duration::from_millis(wake_ms)),
            ..Visit::default()
        }
    }

    #[test]
    fn each_way_to_go_wrong_is_told_from_the_others() {
        let metered = |quiet, polled| Some(Watts { idle: 6.0, quiet, polled });
        let failed = Visit { failure: Some("the wake failed".to_owned()), ..Visit::default() };
        for (visit, watts, grade, reason) in [
            (visit("standby", &[Standby, Standby], 2, 9000), None, Grade::Pass, "it rests"),
            (visit("standby", &[Standby, Standby], 2, 9000), metered(0.8, 1.1), Grade::Pass, "it rests"),
            (visit("idle_a", &[Active, Active], 2, 5), metered(6.0, 6.1), Grade::Pass, "it rests"),
            (visit("standby", &[Standby, Active], 2, 5), None, Grade::Fail, "asking"),
            (visit("standby", &[Active, Active], 8000, 5), None, Grade::Fail, "asking"),
            (visit("standby", &[Standby, Standby], 2, 5), metered(0.8, 6.0), Grade::Fail, "asking"),
            (
                visit("standby", &[Active, Active], 2, 9000),
                metered(0.8, 0.8),
                Grade::Fail,
                "it rests but says",
            ),
            (visit("standby", &[IdleB, IdleB], 2, 400), None, Grade::Fail, "it was found idle_b"),
            (
                visit("standby", &[Standby, Standby], 2, 9000),
                metered(5.9, 5.9),
                Grade::Fail,
                "it saves 0.10 W",
            ),
            (visit("standby", &[Standby, Standby], 2, 20), None, Grade::Caution, "it woke in 20 ms"),
            (visit("idle_b", &[IdleB, Standby], 2, 9000), None, Grade::Caution, "it went on to standby"),
            (visit("standby", &[Unknown, Unknown], 0, 9000), None, Grade::Caution, "its state is not known"),
            (failed, None, Grade::Fail, "the wake failed"),
        ] {
            let finding = judge(&visit, watts);
            assert!(finding.grade == grade && finding.reason.starts_with(reason), "{reason}: {finding:?}");
        }
    }
}
