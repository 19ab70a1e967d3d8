//! One policy's power over time, above a lane for each disk with its states and wakes.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use spindown::policies::WakeCause;

use super::{axis, escape};
use crate::common::figures::listed;
use crate::common::output::human_duration;
use crate::lab::account::Disk;
use crate::lab::compare::Standing;
use crate::lab::compare::history::{Band, History, Lane};

const WIDTH: f64 = 1000.0;
const LEFT: f64 = 110.0;
const PLOT: f64 = WIDTH - LEFT - 20.0;
const POWER_TOP: f64 = 10.0;
const POWER_BOTTOM: f64 = 80.0;

const NAME_LETTERS: usize = 15;

/// A lane with more marks of one cause than this gives them one tooltip between them.
const MOST_TOOLTIPS: usize = 24;

/// The axes that all policies share.
pub struct Scale {
    seconds: f64,
    watts: f64,
    watts_step: f64,
}

impl Scale {
    pub fn of(standings: &[Standing]) -> Self {
        let seconds = standings.iter().map(|standing| standing.outcome.account.seconds).fold(1e-6, f64::max);
        let histories = standings.iter().flat_map(|standing| &standing.history);
        let most = histories.flat_map(History::watts).fold(0.1, f64::max);
        Self { seconds, watts: 1.05 * most, watts_step: axis::step(most, 4.0) }
    }

    fn x(&self, seconds: f64) -> f64 {
        LEFT + PLOT * (seconds / self.seconds).min(1.0)
    }

    fn y(&self, watts: f64) -> f64 {
        POWER_BOTTOM - (POWER_BOTTOM - POWER_TOP) * watts / self.watts
    }
}

/// A band's colour and its meaning.
fn look(band: Band) -> (&'static str, &'static str) {
    match band {
        Band::Active => ("var(--active)", "serving"),
        Band::Idle => ("var(--idle)", "idle, or flash and NVRAM at rest"),
        Band::Resting => ("var(--resting)", "parked or slowed"),
        Band::Standby => ("var(--standby)", "standby"),
        Band::Changing => ("var(--changing)", "changing mode"),
    }
}

fn colour(cause: WakeCause) -> &'static str {
    match cause {
        WakeCause::Read => "#d92b2b",
        WakeCause::Write => "#ee9a00",
        WakeCause::Destage => "#12925f",
        WakeCause::LogFull => "#8a4b14",
        WakeCause::Prefetch => "#e86fc0",
        WakeCause::Policy => "#8445d6",
        _ => "var(--ink)",
    }
}

pub fn legend(standings: &[Standing]) -> String {
    let entry =
        |(colour, name): (&str, &str)| format!("<span><i style='background:{colour}'></i>{name}</span> ");
    let lanes = standings.iter().flat_map(|standing| &standing.history).flat_map(|history| &history.lanes);
    let causes = BTreeSet::from_iter(lanes.flat_map(|lane| lane.wakes.keys()).map(|&(_, cause)| cause));
    // In a replay, nothing else is asked for by an operator.
    let name = |cause: WakeCause| {
        if cause == WakeCause::Operator { "operator (the final drain)" } else { cause.name() }
    };
    let wakes = String::from_iter(causes.iter().map(|&cause| entry((colour(cause), name(cause)))));
    let bands = String::from_iter(Band::ALL.map(look).map(entry));
    let wakes = if wakes.is_empty() { wakes } else { format!("<br><span>Wakes, by cause:</span> {wakes}") };
    format!("<p class='legend faint'><span>Mostly:</span> {bands}{wakes}</p>\n")
}

pub fn draw(standing: &Standing, scale: &Scale) -> String {
    let (Some(history), account) = (&standing.history, &standing.outcome.account) else {
        return String::new();
    };
    let chart = Chart { scale, column: history.column.as_secs_f64(), seconds: account.seconds };
    let pitch = if account.disks.len() > 12 { 13.0 } else { 17.0 };
    let lanes_top = POWER_BOTTOM + 8.0;
    let bottom = lanes_top + pitch * account.disks.len() as f64;
    let policy = escape(standing.policy());
    let mut svg =
        format!("<svg viewBox='0 0 {WIDTH} {}' role=img aria-label='{policy} over time'>", bottom + 18.0);
    for watts in axis::ticks(scale.watts, scale.watts_step) {
        let (y, label) = (scale.y(watts), axis::label(watts));
        svg += &format!("<path class='grid' d='M{LEFT} {y:.1}h{PLOT}'/>");
        svg += &format!("<text class=end x={} y={:.1}>{label} W</text>", LEFT - 6.0, y + 4.0);
    }
    for (seconds, label) in axis::times(scale.seconds) {
        let x = scale.x(seconds);
        svg += &format!("<path class='grid' d='M{x:.1} {POWER_TOP}V{}'/>", bottom + 2.0);
        svg += &format!("<text class=middle x={x:.1} y={}>{label}</text>", bottom + 13.0);
    }
    svg += &chart.power(&history.watts());
    for (row, disk) in account.disks.iter().enumerate() {
        let top = lanes_top + pitch * row as f64;
        let lane = chart.lane(disk, &history.lanes[disk.index], pitch - 3.0);
        svg += &format!("\n<g transform='translate(0 {top})'>{lane}</g>");
    }
    svg + "</svg>\n"
}

struct Chart<'a> {
    scale: &'a Scale,
    /// The width of a column, and the policy's own end, in seconds.
    column: f64,
    seconds: f64,
}

impl Chart<'_> {
    /// Where a column starts.
    fn x(&self, column: usize) -> f64 {
        self.scale.x((column as f64 * self.column).min(self.seconds))
    }

    fn power(&self, watts: &[f64]) -> String {
        let heights = Vec::from_iter(watts.iter().map(|&watts| format!("{:.1}", self.scale.y(watts))));
        let (mut path, mut column) = (format!("M{LEFT} {POWER_BOTTOM}"), 0);
        for run in heights.chunk_by(|a, b| a == b) {
            column += run.len();
            path += &format!("V{}H{:.1}", run[0], self.x(column));
        }
        format!("<path class='power' d='{path}V{POWER_BOTTOM}'/>")
    }

    fn lane(&self, disk: &Disk, lane: &Lane, height: f64) -> String {
        let letters = Vec::from_iter(disk.name.chars());
        let cut = letters.len().saturating_sub(NAME_LETTERS);
        let short = escape(&String::from_iter((cut > 0).then_some(&'…').into_iter().chain(&letters[cut..])));
        let (name, model, wakes) = (escape(&disk.name), escape(&disk.model), listed(&disk.wakes));
        let mut svg = format!("<title>{name} ({model}): {:.0} J; wakes: {wakes}</title>", disk.joules);
        svg += &format!("<text class=end x={} y={}>{short}</text>", LEFT - 6.0, height / 2.0 + 4.0);
        let (mut paths, mut column) = (Band::ALL.map(|_| String::new()), 0);
        for run in lane.columns.chunk_by(|a, b| a.band() == b.band()) {
            if let Some(band) = run[0].band() {
                let (from, to) = (self.x(column), self.x(column + run.len()));
                paths[band as usize] += &format!("M{from:.0} {}H{to:.0}", height / 2.0);
            }
            column += run.len();
        }
        for (band, path) in Band::ALL.into_iter().zip(paths).filter(|(_, path)| !path.is_empty()) {
            svg += &format!(
                "<path class=band style='stroke:{}' stroke-width={height} d='{path}'/>",
                look(band).0
            );
        }
        svg + &self.wakes(lane, height)
    }

    /// A mark in the upper part of the lane for each column in which a wake began.
    fn wakes(&self, lane: &Lane, height: f64) -> String {
        let mut by_cause = BTreeMap::<_, Vec<_>>::new();
        for (&(column, cause), &count) in &lane.wakes {
            by_cause.entry(cause).or_default().push((column, count));
        }
        let mut svg = String::new();
        for (cause, marks) in by_cause {
            svg += &format!("<g style='stroke:{}' stroke-width=2>", colour(cause));
            for marks in marks.chunks(if marks.len() > MOST_TOOLTIPS { marks.len() } else { 1 }) {
                let mark = |&(column, _): &(usize, u64)| {
                    format!("M{:.0} 0v{:.0}", self.x(column) + 1.0, 0.45 * height)
                };
                let count: u64 = marks.iter().map(|(_, count)| count).sum();
                let when = match marks {
                    [(column, _)] => {
                        format!(
                            "near {}",
                            human_duration(Duration::from_secs_f64(*column as f64 * self.column))
                        )
                    }
                    _ => "in all".to_owned(),
                };
                let (path, cause) = (String::from_iter(marks.iter().map(mark)), cause.name());
                svg += &format!("<path d='{path}'><title>{cause}: {count} {when}</title></path>");
            }
            svg += "</g>";
        }
        svg
    }
}
