//! Bad and doubtful traces are named, with the place and the cause.

use super::*;
use crate::common::error::Error;
use crate::lab::trace::time_unit::TimeUnit;

#[track_caller]
fn assert_refused(content: impl AsRef<[u8]>, place: &str, cause: &str) {
    match open(&[content]).map(|set| set.summary().clone()) {
        Err(Error::Input(message)) => {
            assert!(message.contains(&format!("t0{place}: ")) && message.contains(cause), "{message}");
        }
        other => panic!("expected `{cause}`, got {other:?}"),
    }
}

/// A fixture with one line replaced.
fn damaged(name: &str, number: usize, line: &str) -> String {
    let text = fixture_text(name);
    let mut lines: Vec<_> = text.lines().collect();
    lines[number - 1] = line;
    lines.join("\n")
}

#[test]
fn a_damaged_line_is_named_wherever_it_stands() {
    for (line, cause) in [
        ("0,1.2E+11,512,R,1.0", "`1.2E+11` has been rounded"),
        ("0,-8,512,R,1.0", "negative"),
        ("0,8,,R,1.0", "size is missing"),
        ("0,8,512,X,1.0", "`X` is not R or W"),
        ("0,8,512,R,nan", "not a number"),
        ("#REF!,8,512,R,1.0", "`#REF!` is not a number"),
        ("######,8,512,R,1.0", "not a number"),
        ("0,here,large,R,1.0", "`here` is not a number"),
        ("0,8,512", "3 fields"),
        ("0,8,268435457,R,1.0", "limit of 256 MiB"),
        ("0,18446744073709551615,512,R,1.0", "limit of 1 PiB"),
        ("0,8,512,R,999999999.0", "years after"),
    ] {
        for number in [1, 4, 8] {
            assert_refused(damaged("small.spc", number, line), &format!(":{number}"), cause);
        }
    }
}

#[test]
fn each_format_names_its_own_faults() {
    for (name, number, line, cause) in [
        ("small.msr.csv", 3, "0,nas,0,Read,0,512,1", "years before"),
        ("small.msr.csv", 8, "133500007016234567,nas,0,Read,3584,51", "6 fields"),
        ("small.msr.csv", 2, "133500000001249567,nas,1,Read,32,768,512,9", "8 fields"),
        ("small.disksim", 5, "the end", "2 fields"),
        ("small.cloudphysics.csv", 3, "1,4200000001623,zz,512,0", "SCSI opcode"),
        ("small.iolog2", 6, "/dev/sdx raed 0 512", "`raed`"),
        ("small.iolog2", 6, "/dev/sdx read 0", "offset and a length"),
        ("small.iolog3", 7, "300 /dev/sdx wait 100 0", "no `wait`"),
        ("small.iolog3", 1, "fio version 4 iolog", "not 2 or 3"),
        ("sda.blkparse", 9, "8,0 0 7 0.002227662 183 Q WS 808 +", "incomplete"),
        ("sda.blkparse", 9, "0.002227662 183 Q WS 808 + 8 [dd]", "not an event"),
        ("sda.blkparse", 9, "8,0 0 7 8446744073.7 183 Q WS 808 + 8 [dd]", "years after"),
    ] {
        assert_refused(damaged(name, number, line), &format!(":{number}"), cause);
    }
}

#[test]
fn a_file_that_is_no_usable_trace_is_refused() {
    assert_refused("", "", "empty");
    assert_refused(b"0\0,\08\0", ":1", "UTF-16 with no byte-order mark");
    assert_refused(b"ASU,LBA,Size,Op,Time (\xb5s)\n0,0,512,R,5\n", ":1", "save the file as UTF-8");
    assert_refused("0;8;512.000;R;1\n", ":1", "thousands separators or decimals");
    assert_refused("0;8;512;R;1.5\n0;8;16.384;R;2.5\n", ":2", "thousands separators or decimals");
    assert_refused("Dear all,\nthe disks are asleep.\n", ":1", "--format");
    assert_refused("0,8,0,R,1.0\n", "", "no reads or writes");
    assert_refused("fio version 2 iolog\na add\n", "", "no reads or writes");
    assert_refused("title\n1.28166E+17,hm,0,Write,0,512,1\n", ":2", "rounded");
    assert_refused("0,8,999999999999,R,1.0\n", ":1", "limit of 256 MiB");
    assert_refused("1,nas,0,Read,,512,1\n", ":1", "the offset is missing");
    assert_refused("version,time,op,size,lbn\n", "", "no reads or writes");
    assert_refused("version,time,op,size,lbn\n1,5,2a,4096\n", ":2", "4 fields");
    assert_refused("0,8,512,X,1.0\n", ":1", "`0,8,512,X,1.0`");
    assert_refused("ASU,Size,LBA,What,Time\n0,512,8,R,1.0\n", ":1", "no `operation` column");
    assert_refused("1538323200,104857600,8,2,1063\n", ":1", "--columns");
}

#[test]
fn limits_are_enforced() {
    assert_refused(damaged("small.spc", 2, &"9".repeat(70_000)), ":2", "limit of 65536");
    let volumes: String = (0..9000).map(|volume| format!("{volume},0,512,R,1.0\n")).collect();
    assert_refused(volumes, ":8193", "limit of 8192");
}

#[test]
fn a_damaged_binary_capture_is_named_by_byte() {
    let mut bytes = fs::read(fixture("piped.blktrace")).unwrap();
    assert_refused(&bytes[..70], ": byte 56", "cut short");
    assert_refused(&bytes[..50], ": byte 0", "cut short");
    bytes[58] = 0;
    assert_refused(&bytes, ": byte 56", "no blktrace record");
    bytes[0] = 8;
    assert_refused(&bytes, ": byte 0", "version 8");
}

#[test]
fn a_doubtful_unit_is_noted_and_an_absurd_one_refused_until_it_is_named() {
    let trace = |step: u64| (0..100).map(|index| format!("{} 0 0 8 1\n", index * step)).collect::<String>();
    assert!(open(&[trace(1000)]).unwrap().notes()[0].contains("Read in ms the trace lasts 99 s"));
    assert_refused(trace(100_000_000), "", "in ns 9.9 s. Name the unit with --time-unit");
    let named = TraceSet::open(
        &save(&[trace(100_000_000)]).1,
        &Hints { time_unit: Some(TimeUnit::Nanosecond), ..Hints::default() },
    )
    .unwrap();
    assert_eq!((named.summary().duration.as_millis(), named.notes().len()), (9900, 0));
}

#[test]
fn a_stray_timestamp_within_the_limits_is_noted() {
    let set = open(&[damaged("small.spc", 4, "0,8,512,R,500000.0")]).unwrap();
    assert!(set.notes()[0].contains("t0:4: the timestamp is 5.8 days after"), "{:?}", set.notes());
    assert!(set.notes()[1].contains("t0:5: the time goes back"), "{:?}", set.notes());
}

#[test]
fn a_mangled_trace_is_refused_or_plays_within_its_summary() {
    let mut below = random(1);
    let (mut refused, mut played) = (0, 0);
    for name in [
        "small.msr.csv",
        "small.disksim",
        "small.iolog2",
        "small.iolog3",
        "sda.blkparse",
        "piped.blktrace",
        "small.ftrace",
        "small.biosnoop",
        "small.systor.csv",
        "small.fiu",
    ] {
        for _ in 0..150 {
            let mut bytes = fs::read(fixture(name)).unwrap();
            let pieces = ["", "9", "99999999999", "\"", ",", " ", "\n", "e-9", ".", "é", "\u{a0}", "\t"];
            for _ in 0..=below(3) {
                let start = below(bytes.len() - 1);
                bytes.splice(start..start + below(3), pieces[below(pieces.len())].bytes());
            }
            let Ok(set) = open(&[bytes]) else {
                refused += 1;
                continue;
            };
            let records = play(&set);
            assert!(records.is_sorted_by_key(|record| record.time));
            assert_eq!(records.last().unwrap().time, set.summary().duration);
            played += 1;
        }
    }
    assert!(refused > 100 && played > 100, "{refused} refused, {played} played");
}
