//! Each policy's power against its latency.

use super::{axis, escape};
use crate::common::table::figure;
use crate::lab::compare::Standing;
use crate::lab::replay::Latency;

const WIDTH: f64 = 490.0;
const HEIGHT: f64 = 340.0;
const LEFT: f64 = 48.0;
const RIGHT: f64 = WIDTH - 70.0;
const TOP: f64 = 14.0;
const BOTTOM: f64 = HEIGHT - 40.0;

/// The room that a letter of a label takes.
const LETTER: (f64, f64) = (7.0, 13.0);

/// A logarithmic axis needs a floor.
const LEAST_MS: f64 = 1e-3;

pub fn draw(
    standings: &[Standing],
    all_asleep_watts: f64,
    measure: &str,
    pick: fn(&Latency) -> f64,
) -> String {
    let point = |standing: &Standing| {
        (pick(&standing.outcome.latency_ms).max(LEAST_MS), standing.outcome.account.energy.watts)
    };
    let decades = standings.iter().map(|standing| point(standing).0.log10());
    let first = decades.clone().fold(f64::MAX, f64::min).floor();
    let last = decades.fold(first + 1.0, f64::max).ceil();
    let most_watts =
        standings.iter().map(|standing| point(standing).1).fold(all_asleep_watts.max(0.1), f64::max);
    let step = axis::step(most_watts, 6.0);
    let top_watts = (1.02 * most_watts / step).ceil() * step;
    let x = |decade: f64| LEFT + (RIGHT - LEFT) * (decade - first) / (last - first);
    let y = |watts: f64| BOTTOM - (BOTTOM - TOP) * watts / top_watts;

    let mut svg =
        format!("<svg viewBox='0 0 {WIDTH} {HEIGHT}' role=img aria-label='Power against {measure} latency'>");
    for watts in axis::ticks(top_watts, step) {
        let (y, label) = (y(watts), axis::label(watts));
        svg += &format!("<path class='grid' d='M{LEFT} {y:.1}H{RIGHT}'/>");
        svg += &format!("<text class=end x={} y={:.1}>{label} W</text>", LEFT - 6.0, y + 4.0);
    }
    for decade in first as i32..=last as i32 {
        let (x, ms) = (x(decade.into()), 10f64.powi(decade));
        let (value, unit) = if ms >= 1e3 { (ms / 1e3, "s") } else { (ms, "ms") };
        svg += &format!("<path class='grid' d='M{x:.1} {TOP}V{BOTTOM}'/>");
        svg +=
            &format!("<text class=middle x={x:.1} y={}>{} {unit}</text>", BOTTOM + 15.0, axis::label(value));
    }
    let floor = y(all_asleep_watts);
    svg += &format!("<path class='limit' d='M{LEFT} {floor:.1}H{RIGHT}'/>");
    svg += &format!("<text x={} y={:.1}>all asleep</text>", LEFT + 4.0, floor + 13.0);
    svg +=
        &format!("<text class=middle x={} y={}>{measure} latency</text>", (LEFT + RIGHT) / 2.0, HEIGHT - 6.0);

    let dots = Vec::from_iter(standings.iter().map(point).map(|(ms, watts)| (x(ms.log10()), y(watts))));
    let mut taken = Vec::from_iter(dots.iter().map(|&(x, y)| (x - 3.0, x + 3.0, y)));
    taken.push((LEFT, LEFT + 64.0, floor + 9.0));
    for (standing, &(x, y)) in standings.iter().zip(&dots) {
        let (name, (ms, watts)) = (escape(standing.policy()), point(standing));
        let (left, middle) = place(&mut taken, x, y, LETTER.0 * name.len() as f64);
        if middle != y {
            svg += &format!("<path class='leader' d='M{x:.1} {y:.1}L{:.1} {middle:.1}'/>", left - 1.0);
        }
        let tip = format!("{name}: {watts:.1} W, {} ms", figure(ms));
        svg += &format!("<circle class=dot cx={x:.1} cy={y:.1} r=4><title>{tip}</title></circle>");
        svg += &format!("<text class=name x={left:.1} y={:.1}>{name}</text>", middle + 4.0);
    }
    svg + "</svg>\n"
}

/// The left end and the middle height of a label to the right of its dot, in the nearest place that is not
/// `taken` by a dot or another label.
fn place(taken: &mut Vec<(f64, f64, f64)>, x: f64, y: f64, width: f64) -> (f64, f64) {
    let shifts = (0..48).map(|turn| f64::from((turn + 1) / 2) * if turn % 2 == 0 { 1.0 } else { -1.0 });
    let mut places = shifts.map(|lines| (x + 8.0 + 2.0 * lines.abs().min(6.0), y + lines * LETTER.1));
    let is_free = |&(left, middle): &(f64, f64)| {
        let overlaps = |&(from, to, at): &(f64, f64, f64)| {
            left < to && from < left + width && (at - middle).abs() < LETTER.1 - 1.0
        };
        (TOP - 6.0..BOTTOM).contains(&middle) && !taken.iter().any(overlaps)
    };
    let (left, middle) = places.find(is_free).unwrap_or((x + 8.0, y));
    taken.push((left, left + width, middle));
    (left, middle)
}
