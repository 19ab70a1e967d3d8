//! Whether a trace's times can be believed.

use std::time::Duration;

use super::event::{Event, Place};
use super::time_unit::{Certainty, TimeUnit};
use crate::common::error::{Error, Result};
use crate::common::output::human_duration;

const DAY: Duration = Duration::from_secs(86_400);

/// The longest silence between two records.
const MAX_GAP: Duration = DAY.saturating_mul(90);

/// The longest trace: one whose unit the user named, one in its format's unit, and one whose unit is in doubt.
const MAX_SPAN: Duration = DAY.saturating_mul(3660);
const MAX_ASSUMED_SPAN: Duration = DAY.saturating_mul(366);
const MAX_DOUBTFUL_SPAN: Duration = DAY.saturating_mul(31);

/// No device sustains this many records a second, and no volume of a table's trace the second number.
const ABSURD_RATE: f64 = 2e7;
const ABSURD_TABLE_RATE: f64 = 1e6;

/// A rate over fewer records than the first number says nothing, and over the second it leaves no doubt.
const FEW_EVENTS: u64 = 5;
const ENOUGH_EVENTS: u64 = 20;

/// The silence between two neighbours in time.
#[derive(Debug, Clone, Copy, Default)]
struct Gap {
    length: Duration,
    before: Place,
    after: Place,
    events_before: u64,
}

/// Watches one trace's events go by in time order.
#[derive(Debug, Default)]
pub struct Timeline {
    events: u64,
    /// Those at the same time as the one before.
    ties: u64,
    /// The shortest step between two times that differ, and how often it was taken.
    finest: Option<(Duration, u64)>,
    first: Duration,
    last: Duration,
    last_place: Place,
    longest: Gap,
}

impl Timeline {
    pub fn observe(&mut self, event: &Event) {
        let length = event.time - self.last;
        self.ties += u64::from(self.events > 0 && length.is_zero());
        match &mut self.finest {
            _ if self.events == 0 || length.is_zero() => {}
            Some((step, count)) if *step <= length => *count += u64::from(*step == length),
            finest => *finest = Some((length, 1)),
        }
        if self.events == 0 {
            self.first = event.time;
        } else if length > self.longest.length {
            self.longest =
                Gap { length, before: self.last_place, after: event.place, events_before: self.events };
        }
        (self.last, self.last_place) = (event.time, event.place);
        self.events += 1;
    }

    /// Refuses times that cannot be true, and returns a note on those that may not be. With a `fixed_clock`,
    /// one tool writes the format, in one unit.
    pub fn judge(
        &self,
        name: &str,
        (unit, certainty): (TimeUnit, Certainty),
        fixed_clock: bool,
        locate: impl Fn(Place) -> String,
    ) -> Result<Option<String>> {
        let (span, gap) = (self.last - self.first, self.longest.length);
        let stands_out = gap > span - span / 10;
        let max_span = match certainty {
            Certainty::Named => MAX_SPAN,
            Certainty::Assumed => MAX_ASSUMED_SPAN,
            Certainty::Doubtful => MAX_DOUBTFUL_SPAN,
        };
        let rate = self.events as f64 / span.as_secs_f64();
        let may_differ =
            !fixed_clock && certainty != Certainty::Named && unit != TimeUnit::Second && !span.is_zero();
        let is_crammed = may_differ && self.events >= FEW_EVENTS && rate > ABSURD_TABLE_RATE;
        // A clock that is much coarser than the requests stamps most of them alike, or one tick apart.
        let tick = Duration::from_nanos(unit.nanoseconds());
        let ticks = self.finest.filter(|&(step, _)| step == tick).map_or(0, |(_, count)| count);
        let is_coarse = may_differ
            && self.events >= ENOUGH_EVENTS
            && self.ties + ticks > self.events / 2
            && unit != TimeUnit::Millisecond;
        let too_fast = self.events >= 1000 && rate > ABSURD_RATE || is_crammed || is_coarse;
        if span > max_span && !(stands_out && gap > MAX_GAP) {
            let limit = human_duration(max_span);
            Err(Error::in_file(
                name,
                format_args!("longer than the limit of {limit}: {}", readings(span, unit)),
            ))
        } else if gap > MAX_GAP {
            let (gap, limit) = (self.describe_gap(locate), human_duration(MAX_GAP));
            Err(Error::input(format_args!(
                "{gap}, and the limit is {limit}; correct the timestamp, or name its unit with --time-unit"
            )))
        } else if is_crammed && self.events >= ENOUGH_EVENTS {
            Err(Error::in_file(
                name,
                format_args!("no volume serves {rate:.0} requests a second: {}", readings(span, unit)),
            ))
        } else if gap > DAY && stands_out {
            Ok(Some(format!("{}, which is nearly all of the trace; check it", self.describe_gap(locate))))
        } else if span.is_zero() && self.events > 1 {
            Ok(Some(format!("{name}: no time passes in this trace, so all its requests arrive at once")))
        } else if !span.is_zero() && (certainty == Certainty::Doubtful || too_fast) {
            Ok(Some(format!("{name}: {}", readings(span, unit))))
        } else {
            Ok(None)
        }
    }

    /// Blames the side of the longest gap that has fewer events.
    fn describe_gap(&self, locate: impl Fn(Place) -> String) -> String {
        let Gap { length, before, after, events_before } = self.longest;
        let (odd, relation, other) = if events_before * 2 < self.events {
            (before, "before", after)
        } else {
            (after, "after", before)
        };
        let (odd, length, other) = (locate(odd), human_duration(length), locate(other));
        format!("{odd}: the timestamp is {length} {relation} its nearest neighbour ({other})")
    }
}

/// Says how long a trace lasts in `unit`, and how long it would in the others.
fn readings(span: Duration, unit: TimeUnit) -> String {
    let others = [TimeUnit::Second, TimeUnit::Millisecond, TimeUnit::Microsecond, TimeUnit::Nanosecond]
        .into_iter()
        .filter(|other| *other != unit)
        .filter_map(|other| {
            let seconds = span.as_secs_f64() * other.nanoseconds() as f64 / unit.nanoseconds() as f64;
            let span = Duration::try_from_secs_f64(seconds).ok().filter(|span| *span <= MAX_SPAN)?;
            Some(format!(", in {} {}", other.name(), human_duration(span)))
        });
    format!(
        "the time unit is in doubt. Read in {} the trace lasts {}{}. Name the unit with --time-unit",
        unit.name(),
        human_duration(span),
        others.collect::<String>()
    )
}
