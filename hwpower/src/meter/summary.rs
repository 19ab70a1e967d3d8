//! Integration to joules. A stretch of time counts only if the samples at both its ends are good, or if the
//! first is good and holds.

use std::ops::Range;
use std::time::Duration;

use super::recording::{Channel, Outage};
use super::wording::show;
use super::{Doubt, MACHINE, Recording, Sample};

/// How many gaps and outages the notes spell out.
const NOTED: usize = 3;

/// An idle line may read this far below zero.
const NOISE_WATTS: f64 = 0.05;

/// What a recording says about one window of time.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Summary {
    /// The window, counted from the sampler's origin.
    pub window: Range<Duration>,
    /// In the meter's order.
    pub channels: Vec<ChannelSummary>,
    /// The outages that touch the window.
    outages: Vec<Outage>,
    /// How often in the window the meter came back after an outage.
    pub reconnects: usize,
}

/// One channel in one window. Nothing is estimated for its gaps.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct ChannelSummary {
    /// A disk's name, or [`MACHINE`].
    pub name: String,
    /// `joules` over `covered`, if anything was covered.
    pub mean_watts: Option<f64>,
    /// The energy in the covered time.
    pub joules: f64,
    /// The samples that have a value.
    pub samples: u64,
    /// The samples that have none, overloads included, and those that fell due in a gap and were never taken.
    pub missing: u64,
    /// The samples that were beyond the meter's range.
    pub overloads: u64,
    /// How often a counter wrapped or was reset.
    pub counter_wraps: u64,
    /// The window, less the gaps.
    pub covered: Duration,
    /// The parts of the window whose power is unknown, in order.
    pub gaps: Vec<Range<Duration>>,
    /// Reasons not to trust `joules`.
    pub doubts: Vec<Doubt>,
}

impl Summary {
    /// The channel of a disk, or [`MACHINE`], in any letter case.
    pub fn channel(&self, name: &str) -> Option<&ChannelSummary> {
        self.channels.iter().find(|channel| channel.name.eq_ignore_ascii_case(name))
    }

    /// The whole machine's energy if a channel measures it, as that includes the disks; otherwise all channels'.
    pub fn joules(&self) -> f64 {
        self.channel(MACHINE).map_or_else(|| self.channels.iter().map(|c| c.joules).sum(), |c| c.joules)
    }

    /// Whether every channel covers all of the window.
    pub fn is_complete(&self) -> bool {
        self.channels.iter().all(|channel| channel.gaps.is_empty())
    }

    /// Sentences for the user that say which part is missing or doubtful, and why. A clean window has none.
    pub fn notes(&self) -> Vec<String> {
        let mut notes = Vec::new();
        for Outage { start, end, cause } in self.outages.iter().take(NOTED) {
            let end = end.map_or("did not come back".to_owned(), |end| format!("came back at {}", show(end)));
            notes.push(format!("the meter failed at {} and {end}: {cause}", show(*start)));
        }
        if self.outages.len() > NOTED {
            notes.push(format!("the meter failed {} times in all", self.outages.len()));
        }
        for channel in &self.channels {
            if channel.mean_watts.is_some_and(|watts| watts < -NOISE_WATTS) {
                notes.push(format!("{}: the power is negative; swap the shunt's leads", channel.name));
            }
            if !channel.gaps.is_empty() {
                notes.push(self.note_on_gaps(channel));
            }
            notes.extend(channel.doubts.iter().map(|doubt| format!("{}: {doubt}", channel.name)));
        }
        notes
    }

    fn note_on_gaps(&self, channel: &ChannelSummary) -> String {
        let mut places: Vec<_> = channel
            .gaps
            .iter()
            .take(NOTED)
            .map(|gap| format!("{} to {}", show(gap.start), show(gap.end)))
            .collect();
        if channel.gaps.len() > NOTED {
            places.push(format!("{} more", channel.gaps.len() - NOTED));
        }
        let lost = show(channel.gaps.iter().map(|gap| gap.end - gap.start).sum());
        let mut note = format!("{}: the joules leave out {lost} ({})", channel.name, places.join(", "));
        for (count, what) in
            [(channel.overloads, "overloads"), (channel.counter_wraps, "counter wraps or resets")]
        {
            if count > 0 {
                note += &format!("; {what}: {count}");
            }
        }
        if channel.covered.is_zero() && channel.samples > 1 {
            note += "; if the meter is this slow, raise `interval` or `max_gap`";
        } else if channel.samples == 0 && channel.overloads == 0 && self.outages.is_empty() {
            note += "; the meter gave no value for this time, so check `id`, and a recorded file's times";
        }
        note
    }
}

impl Recording {
    /// Integrates each channel over `window`, with power running straight between good samples. The first and
    /// the last sample of the recording also stand for up to one interval before and after it.
    pub fn summary(&self, window: Range<Duration>) -> Summary {
        let window = window.start..window.end.max(window.start);
        let touches =
            |outage: &&Outage| outage.start <= window.end && outage.end.is_none_or(|end| end >= window.start);
        let outages: Vec<_> = self.outages.iter().filter(touches).cloned().collect();
        Summary {
            channels: self.channels.iter().map(|channel| self.integrate(channel, &window)).collect(),
            reconnects: outages
                .iter()
                .filter(|outage| outage.end.is_some_and(|end| end <= window.end))
                .count(),
            outages,
            window,
        }
    }

    fn integrate(&self, channel: &Channel, window: &Range<Duration>) -> ChannelSummary {
        // No sample falls due while a value holds.
        let interval = if channel.inputs().any(|input| input.holds) { Duration::MAX } else { self.interval };
        let mut tally = Tally { window, interval, sum: ChannelSummary::default() };
        let inside = |times: &[Duration]| {
            times.partition_point(|&time| time < window.start)
                ..times.partition_point(|&time| time <= window.end)
        };
        let rows = inside(&self.times);
        for point in &channel.points[rows.clone()] {
            match point.sample {
                Sample::Watts(_) => tally.sum.samples += 1,
                Sample::Baseline => {}
                _ => tally.sum.missing += 1,
            }
            tally.sum.overloads += u64::from(point.sample == Sample::Overload);
        }
        // Stretch `row` ends at that row; the first and the last are open at one end.
        for row in rows.start..=rows.end {
            let before = row.checked_sub(1).map(|row| (self.times[row], channel.points[row]));
            let after = self.times.get(row).map(|&time| (time, channel.points[row]));
            match (before, after) {
                (Some((start, _)), Some((end, point))) => {
                    let [from, to] = point.watts;
                    tally.add(start..end, (!(from + to).is_nan()).then_some((from, to)));
                }
                (None, Some((first, point))) => {
                    let edge = first.saturating_sub(self.interval);
                    // A counter's baseline has no power of its own, so the stretch after it lends one.
                    let next = channel.points.get(1).filter(|_| point.sample == Sample::Baseline);
                    tally.add(Duration::ZERO..edge, None);
                    tally.add(edge..first, next.unwrap_or(&point).sample.watts().map(|watts| (watts, watts)));
                }
                (Some((last, point)), None) => {
                    let watts = point.sample.watts().filter(|_| !self.is_in_outage());
                    let edge = if watts.is_some() { last.saturating_add(self.interval) } else { last };
                    tally.add(last..edge, watts.map(|watts| (watts, watts)));
                    tally.add(edge..Duration::MAX, None);
                }
                (None, None) => tally.add(Duration::ZERO..Duration::MAX, None),
            }
        }
        let mut sum = tally.sum;
        // Whatever is missing, the count must not say that nothing is.
        sum.missing = sum.missing.max(sum.gaps.len() as u64);
        let watts = Vec::from_iter(channel.points[rows].iter().filter_map(|point| point.sample.watts()));
        let longest_mean = channel.inputs().filter_map(|input| input.averaged_over).max();
        let doubts = [
            if sum.overloads > 0 { Some(Doubt::Clipped) } else { Doubt::of_samples(&watts) },
            longest_mean.and_then(|over| Doubt::of_mean(over, window.end - window.start)),
            channel.inputs().any(|input| input.assumes_shunt).then_some(Doubt::AssumedShunt),
            channel.inputs().any(|input| input.assumes_hold).then_some(Doubt::AssumedHold),
        ];
        sum.doubts = doubts.into_iter().flatten().collect();
        sum.name.clone_from(&channel.name);
        sum.counter_wraps = inside(&channel.wrapped_at).len() as u64;
        sum.mean_watts = (!sum.covered.is_zero()).then(|| sum.joules / sum.covered.as_secs_f64());
        sum
    }
}

struct Tally<'a> {
    window: &'a Range<Duration>,
    interval: Duration,
    sum: ChannelSummary,
}

impl Tally<'_> {
    /// Adds the window's share of a stretch, given the power at its two ends if that is known.
    fn add(&mut self, stretch: Range<Duration>, watts: Option<(f64, f64)>) {
        let (start, end) = (stretch.start.max(self.window.start), stretch.end.min(self.window.end));
        if start >= end {
            return;
        }
        let length = end - start;
        if let Some((from, to)) = watts {
            let middle = (start + length / 2 - stretch.start).div_duration_f64(stretch.end - stretch.start);
            self.sum.joules += (from + (to - from) * middle) * length.as_secs_f64();
            self.sum.covered += length;
            return;
        }
        // Between two rows, one of the intervals ends with a row, which is counted as what it is.
        let due = length.div_duration_f64(self.interval).round() as u64;
        let is_open = stretch.end == Duration::MAX;
        self.sum.missing = self.sum.missing.saturating_add(due.saturating_sub(u64::from(!is_open)));
        match self.sum.gaps.last_mut() {
            Some(gap) if gap.end == start => gap.end = end,
            _ => self.sum.gaps.push(start..end),
        }
    }
}
