//! Each disk's states, wakes and energy over time, in a bounded number of columns however long the trace is.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use spindown::policies::{ArrayInfo, DiskModel, WakeCause};

use crate::common::figures::ratio;
use crate::lab::replay::timeline::Listener;

/// The columns across a script. A drain adds more, and then columns are joined to stay within twice this.
const COLUMNS: usize = 420;

/// The states that a chart tells apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Band {
    Active,
    Idle,
    /// In a low-power mode, with the spindle turning.
    Resting,
    Standby,
    /// Entering or leaving a mode.
    Changing,
}

impl Band {
    pub const ALL: [Self; 5] = [Self::Active, Self::Idle, Self::Resting, Self::Standby, Self::Changing];
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Column {
    /// By [`Band`].
    seconds: [f64; Band::ALL.len()],
    joules: f64,
}

impl Column {
    /// The state in which it spent the most time.
    pub fn band(&self) -> Option<Band> {
        let longest = Band::ALL.into_iter().zip(self.seconds).max_by(|a, b| a.1.total_cmp(&b.1));
        longest.filter(|(_, seconds)| *seconds > 0.0).map(|(band, _)| band)
    }

    fn plus(mut self, other: &Self) -> Self {
        self.seconds.iter_mut().zip(other.seconds).for_each(|(sum, seconds)| *sum += seconds);
        Self { joules: self.joules + other.joules, ..self }
    }
}

pub struct Lane {
    pub columns: Vec<Column>,
    /// How many wakes of each cause began in each column.
    pub wakes: BTreeMap<(usize, WakeCause), u64>,
    model: DiskModel,
    /// What it cost to enter the present mode. A step deeper costs only the rest.
    paid_joules: f64,
}

impl Lane {
    /// The band of `state`, its power, and its fixed cost.
    fn price(&mut self, state: &str) -> (Band, f64, f64) {
        let (step, name) = state.split_once(':').unwrap_or(("", state));
        let mode = self.model.modes.iter().find(|mode| mode.name == name);
        let paid = std::mem::replace(&mut self.paid_joules, mode.map_or(0.0, |mode| mode.enter_joules.0));
        match (step, mode) {
            (_, None) if state == "active" => (Band::Active, self.model.active_watts.0, 0.0),
            (_, None) => (Band::Idle, self.model.idle_watts.0, 0.0),
            ("enter", Some(mode)) => (Band::Changing, 0.0, (mode.enter_joules.0 - paid).max(0.0)),
            ("wake", Some(mode)) => {
                self.paid_joules = 0.0;
                (Band::Changing, 0.0, mode.wake_joules.0)
            }
            (_, Some(mode)) if mode.stops_spindle() => (Band::Standby, mode.watts.0, 0.0),
            (_, Some(mode)) => (Band::Resting, mode.watts.0, 0.0),
        }
    }
}

pub struct History {
    pub column: Duration,
    /// One for each member of the array.
    pub lanes: Vec<Lane>,
}

impl History {
    pub fn new(array: &ArrayInfo, duration: Duration) -> Self {
        let lane = |model| Lane { columns: Vec::new(), wakes: BTreeMap::new(), model, paid_joules: 0.0 };
        Self {
            column: (duration / COLUMNS as u32).max(Duration::from_micros(1)),
            lanes: array.disks.iter().map(|disk| lane(disk.model.clone())).collect(),
        }
    }

    /// The mean power of all devices in each column. The last may be a sliver, so it shares the mean of the one
    /// before it.
    pub fn watts(&self) -> Vec<f64> {
        let mut watts = vec![0.0; self.lanes.iter().map(|lane| lane.columns.len()).max().unwrap_or(0)];
        for Lane { columns, .. } in &self.lanes {
            let tail = columns.len().saturating_sub(2);
            let last = columns[tail..].iter().fold(Column::default(), Column::plus);
            for (index, (sum, column)) in watts.iter_mut().zip(columns).enumerate() {
                let column = if index < tail { column } else { &last };
                *sum += ratio(column.joules, column.seconds.iter().sum()).unwrap_or(0.0);
            }
        }
        watts
    }

    fn index(&self, time: Duration) -> usize {
        (time.as_nanos() as u64 / self.column.as_nanos() as u64) as usize
    }

    fn reach(&mut self, time: Duration) {
        while self.index(time) >= 2 * COLUMNS {
            self.column *= 2;
            for lane in &mut self.lanes {
                let pairs = lane.columns.chunks(2);
                lane.columns = pairs.map(|pair| pair.iter().fold(Column::default(), Column::plus)).collect();
                for ((index, cause), count) in std::mem::take(&mut lane.wakes) {
                    *lane.wakes.entry((index / 2, cause)).or_default() += count;
                }
            }
        }
    }
}

impl Listener for History {
    fn stretch(&mut self, disk: usize, time: Range<Duration>, state: &str) {
        self.reach(time.end);
        let (first, last, width) = (self.index(time.start), self.index(time.end), self.column);
        let lane = &mut self.lanes[disk];
        let (band, watts, fixed_joules) = lane.price(state);
        if lane.columns.len() <= last {
            lane.columns.resize(last + 1, Column::default());
        }
        let whole = (time.end - time.start).as_secs_f64();
        for (index, column) in (first as u32..).zip(&mut lane.columns[first..=last]) {
            let seconds = (time.end.min(width * (index + 1)) - time.start.max(width * index)).as_secs_f64();
            column.seconds[band as usize] += seconds;
            column.joules +=
                watts * seconds + fixed_joules * if first == last { 1.0 } else { seconds / whole };
        }
    }

    fn wake(&mut self, disk: usize, time: Duration, cause: WakeCause) {
        self.reach(time);
        let index = self.index(time);
        *self.lanes[disk].wakes.entry((index, cause)).or_default() += 1;
    }
}

#[cfg(test)]
mod tests {
    use spindown::config::ArrayConfig;

    use super::*;

    #[test]
    fn a_long_drain_joins_columns_and_keeps_every_joule_and_wake() {
        let text = "[[group]]\nlayout = 'jbod'\ndisks = 1\ndisk_size = '1GB'\nmodel = 'nearline'";
        let array = spindown::describe(&text.parse::<ArrayConfig>().unwrap()).unwrap();
        let mut history = History::new(&array, Duration::from_secs(1));
        let states = [
            ("active", 1, 11.9),
            ("enter:idle_b", 1, 2.4),
            ("idle_b", 10, 66.0),
            ("enter:standby", 2, 12.0 - 2.4),
            ("standby", 1000, 1200.0),
            ("wake:standby", 12, 240.0),
            ("enter:idle_b", 0, 2.4),
        ];
        let mut now = Duration::ZERO;
        for (state, seconds, _) in states {
            history.wake(0, now, WakeCause::Read);
            history.stretch(0, now..now + Duration::from_secs(seconds), state);
            now += Duration::from_secs(seconds);
        }
        let lane = &history.lanes[0];
        let joules: f64 = lane.columns.iter().map(|column| column.joules).sum();
        assert!((joules - states.iter().map(|state| state.2).sum::<f64>()).abs() < 1e-6, "{joules}");
        assert!(lane.columns.len() <= 2 * COLUMNS);
        assert_eq!(lane.wakes.values().sum::<u64>(), 7);
        assert_eq!(lane.columns[lane.columns.len() / 2].band(), Some(Band::Standby));
    }
}
