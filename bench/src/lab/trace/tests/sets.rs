//! Order, merging and repeated passes.

use std::fmt::Write;

use super::*;
use crate::lab::trace::reorder::WINDOW_EVENTS;

#[test]
fn unordered_times_are_sorted_and_ties_keep_their_order() {
    for seed in 0..20 {
        let mut below = random(seed);
        let jitter = 1 + below(200);
        let mut lines: Vec<_> = (0..500).map(|index| (index / 3 + below(jitter), index as u64)).collect();
        let text: String = lines.iter().map(|(time, sector)| format!("{time}.0 0 {sector} 1 1\n")).collect();
        lines.sort_by_key(|(time, _)| *time);
        let expected: Vec<_> =
            lines.iter().map(|(time, sector)| ((time - lines[0].0) as u128, sector * 512)).collect();
        let played = play(&open(&[text]).unwrap());
        assert_eq!(played.iter().map(|one| (one.time.as_millis(), one.offset)).collect::<Vec<_>>(), expected);
    }
}

#[test]
fn a_record_is_sorted_from_as_far_as_the_window_and_no_further() {
    let trace = |records| {
        let mut text = String::new();
        (1..=records).for_each(|time| writeln!(text, "{time}.0 0 0 1 1").unwrap());
        open(&[text + "0.0 0 9 1 0\n"])
    };
    assert_eq!(extents(&trace(WINDOW_EVENTS).unwrap())[0], (Kind::Write, 9 * 512, 512));
    let error = trace(WINDOW_EVENTS + 1).err().unwrap().to_string();
    assert!(error.contains(&format!("t0:{}: the time goes back", WINDOW_EVENTS + 2)), "{error}");
}

#[test]
fn traces_recorded_together_keep_their_clock() {
    let set = open(&["0,0,512,R,5.0\n0,0,512,R,7.0\n", "9,0,512,W,4.0\n3,0,512,W,6.0\n"]).unwrap();
    assert_eq!(arrivals(&set), [(0, 2), (1000, 0), (2000, 1), (3000, 0)]);
    assert_eq!((set.summary().format, set.summary().duration.as_secs()), ("spc", 3));
}

#[test]
fn unrelated_traces_start_together() {
    for (second, format) in
        [("0,0,512,W,9000.0\n0,0,512,W,9001.0\n", "spc"), ("0.0 0 0 1 0\n1000.0 0 0 1 0\n", "mixed")]
    {
        let set = open(&["0,0,512,R,5.0\n0,0,512,R,7.0\n", second]).unwrap();
        assert_eq!(arrivals(&set), [(0, 0), (0, 1), (1000, 1), (2000, 0)]);
        assert_eq!(set.summary().format, format);
        assert!(set.notes()[0].contains("do not share a clock"));
    }
}

#[test]
fn threads_play_one_set_at_once_and_share_a_bar() {
    let text: String = (0..20_000).map(|index| format!("{},{index},512,R,{index}.5\n", index % 3)).collect();
    let set = open(&[text]).unwrap();
    let (expected, bar) = (play(&set), ProgressBar::hidden());
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                assert!(set.records(&bar).unwrap().map(Result::unwrap).eq(expected.iter().copied()))
            });
        }
    });
    assert_eq!((expected.len(), bar.position()), (20_000, 60_000));
}

#[test]
fn a_trace_may_grow_after_its_check_but_not_change() {
    let text = "0,0,512,R,1.0\n0,1,512,R,2.0\n";
    let (_folder, paths) = save(&[text]);
    let set = TraceSet::open(&paths, &Hints::default()).unwrap();
    fs::write(&paths[0], format!("{text}0,2,512,R,3.0\n")).unwrap();
    assert_eq!(play(&set).len(), 2);
    for changed in ["0,0,512,R,1.0\n", "0,0,512,R,1.0\n0,9,512,R,2.0\n", "0,0,512,R,1.0\n5,1,512,R,2.0\n"] {
        fs::write(&paths[0], changed).unwrap();
        let last = set.records(&ProgressBar::hidden()).unwrap().last().unwrap();
        assert!(last.is_err_and(|error| error.to_string().contains("has changed")), "{changed}");
    }
}
