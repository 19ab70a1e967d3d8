//! Public sets and captures as they really are, and tables that could be taken for something else.

use super::*;
use crate::lab::trace::time_unit::TimeUnit;

fn open_with(content: impl AsRef<[u8]>, hints: Hints) -> Result<TraceSet> {
    TraceSet::open(&save(&[content]).1, &hints)
}

fn columns(list: &str) -> Hints {
    Hints { columns: Some(list.parse().unwrap()), ..Hints::default() }
}

/// The format, reads, writes, bytes, milliseconds and volumes.
fn figures(set: &TraceSet) -> (&str, u64, u64, u64, u128, usize) {
    let (summary, counts) = (set.summary(), set.summary().counts);
    (
        summary.format,
        counts.reads,
        counts.writes,
        counts.bytes,
        summary.duration.as_millis(),
        summary.volumes.len(),
    )
}

#[track_caller]
fn assert_noted(set: &TraceSet, words: &str) {
    assert!(set.notes().iter().any(|note| note.contains(words)), "{:?}", set.notes());
}

fn refusal(outcome: Result<TraceSet>) -> String {
    outcome.map(|set| set.summary().clone()).unwrap_err().to_string()
}

#[test]
fn each_shape_gives_its_right_figures() {
    for (name, expected) in [
        ("tencent.csv", ("tencent", 2, 1, 266_240, 60_000, 2)),
        ("wrapped.blkparse", ("blkparse", 2, 1, 16_384, 2001, 1)),
        ("alibaba.csv", ("alibaba", 1, 2, 90_112, 2000, 2)),
        ("systor.csv", ("systor", 2, 1, 139_264, 2000, 1)),
        ("fiu.txt", ("fiu", 1, 2, 12_288, 2000, 1)),
        ("biosnoop.txt", ("biosnoop", 1, 1, 139_264, 2000, 1)),
        ("ftrace.txt", ("ftrace", 1, 1, 12_288, 2000, 1)),
    ] {
        let set = open_fixture(&format!("shapes/{name}"));
        assert_eq!(figures(&set), expected, "{name}");
        assert_eq!(set.summary().counts.flushes, u64::from(name == "ftrace.txt"), "{name}");
    }
}

#[test]
fn five_numbers_are_tencents_or_disksims_by_what_they_would_mean() {
    let mut below = random(1);
    for round in 0..200 {
        // Small offsets and a single operation are what lets one pass for the other.
        let (rows, span, writes) =
            (3 + below(40), [64, 5000, 1 << 30][round % 3], [0, 50, 100][round / 3 % 3]);
        let (mut tencent, mut disksim) = (String::new(), String::new());
        for row in 0..rows {
            let (sector, sectors, is_write, volume) =
                (8 * below(span), 8 << below(5), below(100) < writes, below(3));
            tencent +=
                &format!("{},{sector},{sectors},{},{volume}\n", 1_538_323_200 + row / 3, u8::from(is_write));
            disksim += &format!("{}.5 {volume} {sector} {sectors} {}\n", 7 * row, u8::from(!is_write));
        }
        let [tencent, disksim] = [tencent, disksim].map(|text| open(&[text]).unwrap());
        assert_eq!((tencent.summary().format, disksim.summary().format), ("tencent", "disksim"));
        assert_eq!(extents(&tencent), extents(&disksim));
    }
}

#[test]
fn a_table_that_two_formats_explain_alike_says_so() {
    assert_noted(
        &open(&["5,0,8,1,1\n9,0,16,1,1\n"]).unwrap(),
        "read as tencent, but would do as disksim too",
    );
}

#[test]
fn a_clock_in_another_unit_is_asked_about() {
    let seconds = fixture_text("shapes/seconds.csv");
    assert!(refusal(open(&[&seconds])).contains("in s 9 s, in ms 9 ms"));
    let named = open_with(&seconds, Hints { time_unit: Some(TimeUnit::Second), ..Hints::default() }).unwrap();
    assert_eq!((figures(&named), named.notes()), (("cloudphysics", 20, 20, 163_840, 9000, 1), &[][..]));

    // Slow enough to be possible, but stamped by a clock that is coarser than it claims.
    let bursts: String =
        (0..100).map(|row| format!("1,{},2a,4096,{row}\n", 5_000_000 + row / 4 * 100)).collect();
    assert_noted(&open(&[bursts]).unwrap(), "the time unit is in doubt");
    // Milliseconds, of which a third tie and a third follow at once.
    let steps: String =
        (0..99).map(|row| format!("1,{},2a,4096,{row}\n", 5_000_000 + row / 3 * 100 + row % 3 / 2)).collect();
    assert_noted(&open(&[steps]).unwrap(), "in ms 3.2 s");
    let milliseconds = "4,W,0,512,1580000000000\n4,R,0,512,1580000090000\n";
    assert_noted(&open(&[milliseconds]).unwrap(), "in ms 90 s");
}

#[test]
fn what_is_not_played_is_counted_aloud() {
    assert_noted(&open_fixture("shapes/biosnoop.txt"), "2 records have no size, device or operation");
    assert_noted(&open(&["0,8,0,R,1.0\n0,8,0,R,2.0\n0,8,512,W,3.0\n"]).unwrap(), "2 records have no size");
    let unanswered = fixture_text("shapes/systor.csv") + "1450000003.5,,,2,0,4096\n";
    assert_noted(&open(&[unanswered]).unwrap(), "1 records have no size");
    assert_noted(
        &open(&[fixture_text("small.ftrace") + "CPU:1 [LOST 523 EVENTS]\n"]).unwrap(),
        "lost 523 events",
    );
    assert_noted(
        &open(&[fixture_text("small.biosnoop") + "Possibly lost 9 samples\n^C"]).unwrap(),
        "lost 9 events",
    );
    assert_noted(&open(&["4,W,2048,8,1580000000000000\n"]).unwrap(), "start or end inside a sector");
}

#[test]
fn a_header_may_name_what_offsets_and_sizes_count() {
    let set = open(&["ASU,LBA (bytes),Size (sectors),Op,Time\n0,4096,8,R,0.5\n"]).unwrap();
    assert_eq!(extents(&set), [(Kind::Read, 4096, 4096)]);
}

#[test]
fn wrapped_events_come_first_however_long_the_capture() {
    let line = |time: &str, sector: u32| format!("8,0 0 1 {time} 9 Q R {sector} + 8 [cat]\n");
    let mut text: String =
        (0..260_000).map(|row| line(&format!("{}.{:03}", row / 1000, row % 1000), 80)).collect();
    text += &(line("1266874889.707551616", 8) + &line("18446744073.708551616", 16));
    let set = open(&[text]).unwrap();
    let first =
        Vec::from_iter(play(&set)[..3].iter().map(|record| (record.time.as_millis(), record.offset / 512)));
    assert_eq!(
        (first, set.summary().counts.reads, set.notes()),
        (vec![(0, 8), (1, 16), (2, 80)], 260_002, &[][..])
    );
}

#[test]
fn other_events_and_call_stacks_among_block_events_are_passed_over() {
    let mixed = "cpus=2\n\
        Web Content-7 [000] ..... 1.0: sched_switch: prev_comm=a ==> next_comm=b\n\
        a: b-7 (    7) [000] ..... 2.0: block_bio_queue: 8,0 WS 16 + 8 [a: b]\n => submit_bio\n\
        a: b-7 (    7) [000] ..... 2.1: block_rq_issue: 8,0 WS 4096 () 16 + 8 be,0,4 [a: b]\n\
        smartd-8 [001] ..... 2.5: block_rq_issue: 8,0 N 0 (85 06 20) 0 + 0 [smartd]\n\
        dd-9 [001] ..... 3.0: block_bio_queue: 8,0 DS 2048 + 2048 [dd]\n\
        dd-9 [001] ..... 4.0: block_bio_queue: 8,0 RA 64 + 256 [dd]\n";
    let expected =
        [(Kind::Write, 8192, 4096), (Kind::Discard, 1 << 20, 1 << 20), (Kind::Read, 32_768, 131_072)];
    assert_eq!(extents(&open(&[mixed]).unwrap()), expected);
    let stacks =
        fixture_text("small.perf").replace('\n', "\n\tffffffff8155c3e0 submit_bio+0x40 (vmlinux)\n\n");
    assert_eq!(play(&open(&[stacks]).unwrap()), play(&open_fixture("small.perf")));
    assert!(
        refusal(open(&[format!("{mixed}dd-9 [001] ..... 5.0: block_bio_queue: 8,0 R 64")]))
            .contains(":9: the event is incomplete")
    );
}

#[test]
fn biosnoops_optional_columns_change_nothing() {
    let rows = "0.5 dd 9 sda WS 8 4096 S 0.02 1.25\n1.5 tar 9 <unknown> R 8 512 R 0.00 0.10\n2.5 kworker/0:1 9 sda FF 0 0 R 0.00 9.00\n\
                3.5 W 7 9 sda RA 16 8192 R 0.00 0.10\n";
    assert_eq!(
        extents(&open(&[rows]).unwrap()),
        [(Kind::Write, 4096, 4096), (Kind::Flush, 0, 0), (Kind::Read, 8192, 8192)]
    );
}

fn vscsi(version: u16, records: &[(u64, u16, u64, u32)]) -> Vec<u8> {
    let record = |&(time, opcode, sector, bytes): &(u64, u16, u64, u32)| {
        let command = [opcode.to_le_bytes(), (version << 8).to_le_bytes()].concat();
        let counts = [77, bytes, 1].map(u32::to_le_bytes).concat();
        let place = [sector, time].map(u64::to_le_bytes).concat();
        if version == 1 {
            [counts, command, place].concat()
        } else {
            [command, counts, place, vec![9; 8]].concat()
        }
    };
    records.iter().flat_map(record).collect()
}

#[test]
fn both_versions_of_vscsi_are_read() {
    for version in [1, 2] {
        let bytes = vscsi(
            version,
            &[(5_000_000, 0x2a, 8, 4096), (5_100_000, 0x12, 0, 96), (7_000_000, 0x88, 1 << 33, 512)],
        );
        let set = open(&[&bytes]).unwrap();
        assert_eq!(figures(&set), ("vscsi", 1, 1, 4608, 2000, 1));
        assert_eq!(extents(&set), [(Kind::Write, 4096, 4096), (Kind::Read, 1 << 42, 512)]);
        let cut = refusal(open(&[&bytes[..bytes.len() - 1]]));
        assert!(cut.contains(&format!("byte {}: the file is cut short", bytes.len() / 3 * 2)), "{cut}");
    }
}

#[test]
fn any_table_is_read_once_its_columns_are_named() {
    let text =
        "host;who;what;kind;where;how much;when\nnas;anna;a film;GET;3;2;1500\nbox;;a log;put;0;1;4000\n";
    let set = open_with(text, columns("volume,-,-,op:read=GET:write=PUT,offset:4KiB,size:sectors,time:ms"))
        .unwrap();
    assert_eq!(extents(&set), [(Kind::Read, 12_288, 1024), (Kind::Write, 0, 512)]);
    assert_eq!(
        (arrivals(&set), &*set.summary().volumes[1].name, set.notes()),
        (vec![(0, 0), (2500, 1)], "box", &[][..])
    );
    let wrong = refusal(open_with(text, columns("volume,-,-,op,offset:bytes,size:bytes,time:s")));
    assert!(wrong.contains(":2: the operation `GET`") && wrong.contains("op:read=0"), "{wrong}");

    for (list, cause) in [
        ("time,op,offset:bytes,size:bytes", "time:s"),
        ("time:s,op,offset,size:bytes", "offset:sectors"),
        ("time:s,op,offset:bytes", "no column is `size`"),
        ("time:s,op,op", "twice"),
        ("time:s,op:read=0:write=0", "twice"),
        ("tiem:s", "`tiem:s` is not"),
    ] {
        assert!(
            list.parse::<crate::lab::trace::formats::columns::Columns>()
                .is_err_and(|error| error.contains(cause)),
            "{list}"
        );
    }
}

#[test]
fn a_decimal_mark_that_may_separate_thousands_is_named() {
    for (separator, times, doubted) in [
        (",", ["900", "\"1,500\"", "\"4,000\""], Some("1,500")),
        (";", ["900", "1.500", "4.000"], Some("1.500")),
        ("\t", ["1,500", "2,250", "4,000"], Some("1,500")),
        (";", ["1,500", "2,250", "4,000"], None),
        (",", ["1.500", "2.250", "4.000"], None),
        (";", ["1.500", "2.25", "4.000"], None),
        (";", ["0.500", "1.500", "4.000"], None),
    ] {
        let text = times.map(|time| [time, "R", "8", "8", "a\n"].join(separator)).concat();
        let set = open_with(&text, columns("time:s,op,offset:sectors,size:sectors,volume")).unwrap();
        let named = set.notes().iter().find(|note| note.contains("separates thousands"));
        assert_eq!(named.and_then(|note| note.split('`').nth(1)), doubted, "{text}");
    }
}

#[test]
fn volumes_can_be_chosen_from_more_than_fit() {
    let text: String =
        (0..9000).map(|volume| format!("{},64,8,1,{volume}\n", 1_540_000_000 + volume)).collect();
    let choose = |names: &[&str]| {
        open_with(
            &text,
            Hints { volumes: names.iter().map(|&name| name.to_owned()).collect(), ..Hints::default() },
        )
    };
    assert!(refusal(choose(&[])).contains("--volume"));
    assert_eq!(arrivals(&choose(&["8999", "8990"]).unwrap()), [(0, 0), (9000, 1)]);
    assert!(refusal(choose(&["7", "9000"])).contains("no volume called `9000`"));
}
