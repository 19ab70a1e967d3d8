//! From scans to joules, on made-up times.

use std::time::Duration;

use spindown_hwpower::{ChannelSummary, Doubt, Input, MACHINE, Recording, Sample, Scan, Setup};

use crate::support::{assert_near, assert_says, seconds};

/// A recording with an interval of one second, from rows of a time and values.
fn record(inputs: Vec<Input>, rows: &[(f64, &[f64])]) -> Recording {
    let mut recording = Recording::new(&Setup::new(inputs, seconds(1.0)));
    for &(time, values) in rows {
        match values {
            [] => recording.fail(seconds(time), "unplugged"),
            _ => recording.push(&Scan { at: seconds(time), values: values.to_vec() }),
        }
    }
    recording
}

/// The summary of one input that gave `values` at 0 s, 1 s and so on.
fn each_second(input: Input, values: &[f64]) -> ChannelSummary {
    let rows: Vec<_> = (0u8..).map(f64::from).zip(values.chunks(1)).collect();
    let recording = record(vec![input], &rows);
    recording.summary(recording.span()).channels.remove(0)
}

fn counter(wrap_joules: Option<f64>) -> Input {
    let mut input = Input::new("d0");
    (input.counter, input.wrap_joules) = (true, wrap_joules);
    input
}

#[test]
fn a_ramp_is_integrated_exactly_over_a_window_between_samples() {
    let recording =
        record(vec![Input::new("d0")], &[(0.0, &[0.0]), (1.0, &[2.0]), (2.5, &[5.0]), (3.0, &[6.0])]);
    for (start, end) in [(0.0, 3.0), (0.25, 2.75), (1.2, 1.3)] {
        let summary = recording.summary(seconds(start)..seconds(end));
        assert_near(summary.joules(), end * end - start * start);
        assert_near(summary.channels[0].mean_watts.unwrap(), start + end);
        assert!(summary.is_complete() && summary.notes().is_empty());
    }
    assert_eq!(recording.summary(seconds(2.0)..seconds(1.0)).channels[0].mean_watts, None);
}

#[test]
fn no_kind_of_bad_value_is_averaged_in() {
    for (bad, overloads) in
        [(9.9e37, 1), (-9.9e37, 1), (f64::INFINITY, 1), (51.0, 1), (9.91e37, 0), (f64::NAN, 0)]
    {
        let mut input = Input::new("d0");
        input.max_watts = Some(50.0);
        let channel = each_second(input, &[5.0, 5.0, bad, 5.0, 5.0]);
        assert_eq!((channel.mean_watts, channel.joules), (Some(5.0), 10.0));
        assert_eq!((channel.samples, channel.missing, channel.overloads), (4, 1, overloads));
        assert_eq!(channel.gaps, [seconds(1.0)..seconds(3.0)]);
    }
}

#[test]
fn inputs_of_one_name_add_up_and_one_bad_input_spoils_only_its_channel() {
    let inputs = ["d0", "d1", "D0"].map(Input::new).to_vec();
    let rows: [(_, &[_]); 3] =
        [(0.0, &[5.0, 1.0, 2.0]), (1.0, &[5.0, 1.0, 2.0]), (2.0, &[5.0, 1.0, f64::NAN])];
    let summary = record(inputs, &rows).summary(seconds(0.0)..seconds(2.0));
    let seen: Vec<_> = summary.channels.iter().map(|c| (&*c.name, c.joules, c.missing)).collect();
    assert_eq!(seen, [("d0", 7.0, 1), ("d1", 2.0, 0)]);
    assert_eq!(summary.notes(), ["d0: the joules leave out 1 s (1 s to 2 s)"]);
}

#[test]
fn the_machine_channel_is_not_added_to_the_disks_inside_it() {
    let recording =
        record(["d0", MACHINE].map(Input::new).to_vec(), &[(0.0, &[5.0, 60.0]), (1.0, &[5.0, 60.0])]);
    assert_eq!(recording.summary(recording.span()).joules(), 60.0);
}

#[test]
fn a_silence_is_a_gap_with_its_samples_counted_as_missing() {
    let recording =
        record(vec![Input::new("d0")], &[(0.0, &[4.0]), (1.0, &[4.0]), (11.0, &[9.0]), (12.0, &[9.0])]);
    let channel = &recording.summary(recording.span()).channels[0];
    assert_eq!((channel.joules, channel.missing, channel.covered), (13.0, 9, seconds(2.0)));
}

#[test]
fn the_ends_of_a_recording_reach_one_interval_and_no_further() {
    let recording = record(vec![Input::new("d0")], &[(5.0, &[2.0]), (6.0, &[2.0])]);
    let channel = &recording.summary(seconds(0.0)..seconds(10.0)).channels[0];
    assert_eq!(channel.gaps, [seconds(0.0)..seconds(4.0), seconds(7.0)..seconds(10.0)]);
    assert_eq!(channel.joules, 6.0);
}

#[test]
fn outages_say_when_and_why_and_reconnects_are_counted() {
    let rows: [(_, &[_]); 7] =
        [(0.0, &[3.0]), (1.0, &[3.0]), (2.0, &[]), (3.0, &[]), (4.0, &[3.0]), (5.0, &[3.0]), (6.0, &[])];
    let recording = record(vec![Input::new("d0")], &rows);
    let summary = recording.summary(seconds(0.0)..seconds(9.0));
    assert_eq!((summary.reconnects, summary.joules(), summary.channels[0].missing), (1, 6.0, 6));
    let expected = [
        "the meter failed at 2 s and came back at 4 s: unplugged",
        "the meter failed at 6 s and did not come back: unplugged",
        "d0: the joules leave out 7 s (1 s to 4 s, 5 s to 9 s)",
    ];
    assert_eq!(summary.notes(), expected);
    assert!(recording.summary(seconds(0.0)..seconds(1.0)).notes().is_empty());
}

#[test]
fn a_counter_wraps_exactly_if_its_range_is_known_and_leaves_a_gap_if_not() {
    let values = [975.0, 985.0, 995.0, 5.0, 15.0];
    let known = each_second(counter(Some(1000.0)), &values);
    assert_eq!((known.joules, known.counter_wraps, known.missing), (40.0, 1, 0));
    let unknown = each_second(counter(None), &values);
    assert_eq!(
        (unknown.joules, unknown.mean_watts, unknown.counter_wraps, unknown.missing),
        (30.0, Some(10.0), 1, 1)
    );
}

#[test]
fn a_counter_that_is_reset_is_not_taken_to_have_wrapped() {
    let channel = each_second(counter(Some(1000.0)), &[600.0, 610.0, 0.0, 10.0]);
    assert_eq!((channel.joules, channel.counter_wraps), (20.0, 1));
    assert_eq!(channel.gaps, [seconds(1.0)..seconds(2.0)]);
}

#[test]
fn reversed_leads_are_pointed_out() {
    let recording = record(vec![Input::new("d0")], &[(0.0, &[-5.0]), (1.0, &[-5.0])]);
    assert_says(&recording.summary(recording.span()).notes()[0], "swap the shunt's leads");
}

#[test]
fn the_timeline_is_exported_with_names_that_stay_text() {
    let inputs = ["=1+1", "a \"b\", c"].map(Input::new).to_vec();
    let recording = record(inputs, &[(0.5, &[1.5, 9.9e37]), (1.0, &[])]);
    let timeline: Vec<_> = recording.timeline("=1+1").collect();
    assert_eq!(timeline, [(seconds(0.5), Sample::Watts(1.5)), (seconds(1.0), Sample::NoAnswer)]);
    let mut csv = Vec::new();
    recording.write_csv(&mut csv).unwrap();
    assert_eq!(csv, b"time_s,'=1+1,\"a \"\"b\"\", c\"\n0.500000,1.500000,overload\n1.000000,,\n");
}

#[test]
fn any_two_windows_add_up_and_cover_their_time_once() {
    let mut random = fastrand::Rng::with_seed(5);
    let mut with_gaps = 0;
    for _ in 0..500 {
        let input = if random.bool() { Input::new("d0") } else { counter(Some(20.0)) };
        let mut recording = Recording::new(&Setup::new(vec![input], seconds(1.0)));
        let mut at = Duration::ZERO;
        for _ in 0..random.usize(..30) {
            at += Duration::from_millis(random.u64(..3500));
            match random.u8(..12) {
                0 => recording.fail(at, "unplugged"),
                1 => recording.push(&Scan { at, values: vec![9.9e37] }),
                _ => recording.push(&Scan { at, values: vec![random.f64() * 20.0] }),
            }
        }
        let mut cuts = [(); 3].map(|()| Duration::from_millis(random.u64(..50_000)));
        cuts.sort();
        let [first, second, whole] =
            [(0, 1), (1, 2), (0, 2)].map(|(a, b)| recording.summary(cuts[a]..cuts[b]).channels.remove(0));
        assert_near(first.joules + second.joules, whole.joules);
        let lost: Duration = whole.gaps.iter().map(|gap| gap.end - gap.start).sum();
        assert_eq!(whole.covered + lost, cuts[2] - cuts[0]);
        assert!(lost.is_zero() || whole.missing > 0);
        with_gaps += usize::from(!lost.is_zero() && !whole.covered.is_zero());
    }
    assert!(with_gaps > 100);
}

#[test]
fn a_flat_top_and_a_flat_line_are_doubted_and_a_coarse_meter_is_not() {
    let doubts = |values: &[f64]| each_second(Input::new("d0"), values).doubts;
    let spin_up = Vec::from_iter(
        (0..40).map(|at| if (15..25).contains(&at) { 24.0 } else { 5.0 } + f64::from(at % 7) / 100.0),
    );
    assert_eq!(doubts(&spin_up), []);
    assert_eq!(doubts(&Vec::from_iter(spin_up.iter().map(|watts| watts.min(9.83)))), [Doubt::Clipped]);
    assert_eq!(doubts(&Vec::from_iter(spin_up.iter().map(|watts| watts.round()))), []);
    assert_eq!((doubts(&[96.0; 10]), doubts(&[96.0; 9])), (vec![Doubt::Constant], vec![]));
}
