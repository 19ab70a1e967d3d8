//! A member's modelled energy: watts by time in each steady state, and a fixed cost for each transition.

use std::sync::Arc;
use std::time::Duration;

use spindown_policies::{DiskModel, Joules, Power, Watts};

pub(super) struct Energy {
    /// Active, idle, and then for each mode: entering, resting and waking.
    states: Vec<(Arc<str>, Watts)>,
    current: usize,
    since: Duration,
    joules: Joules,
    busy: Duration,
}

const ACTIVE: usize = 0;
const IDLE: usize = 1;

impl Energy {
    pub fn new(model: &DiskModel, since: Duration) -> Self {
        let mut states = vec![("active".into(), model.active_watts), ("idle".into(), model.idle_watts)];
        for mode in &model.modes {
            states.push((format!("enter:{}", mode.name).into(), Watts(0.0)));
            states.push((mode.name.as_str().into(), mode.watts));
            states.push((format!("wake:{}", mode.name).into(), Watts(0.0)));
        }
        Self { states, current: IDLE, since, joules: Joules(0.0), busy: Duration::ZERO }
    }

    /// Moves to the state of a member with this `power` that is `serving` or not. Says whether that
    /// is a change.
    pub fn set(&mut self, now: Duration, power: Power, serving: bool) -> bool {
        let state = match power {
            Power::Entering(mode) => 2 + 3 * mode.0,
            Power::Asleep(mode) => 3 + 3 * mode.0,
            Power::Waking(mode) => 4 + 3 * mode.0,
            _ if serving => ACTIVE,
            _ => IDLE,
        };
        if state == self.current {
            return false;
        }
        (self.joules, self.busy) = (self.joules(now), self.busy(now));
        (self.current, self.since) = (state, now);
        true
    }

    pub fn charge(&mut self, joules: Joules) {
        self.joules += Joules(joules.0.max(0.0));
    }

    pub fn name(&self) -> &Arc<str> {
        &self.states[self.current].0
    }

    pub fn joules(&self, now: Duration) -> Joules {
        self.joules + self.states[self.current].1 * (now - self.since)
    }

    /// The time spent serving operations.
    pub fn busy(&self, now: Duration) -> Duration {
        if self.current == ACTIVE { self.busy + (now - self.since) } else { self.busy }
    }
}
