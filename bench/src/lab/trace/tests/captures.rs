//! What blktrace, blkparse and fio really write.

use super::*;
use crate::lab::lines::Lines;
use crate::lab::trace::Kind::{Discard, Flush, Read, Write};
use crate::lab::trace::iolog::Iolog;

/// What the fixtures' README says was done to the disk.
const CAPTURED: [(Kind, u64, u64); 9] = [
    (Write, 409_600, 4096),
    (Write, 413_696, 4096),
    (Write, 417_792, 4096),
    (Flush, 0, 0),
    (Read, 655_360, 65_536),
    (Read, 720_896, 65_536),
    (Discard, 1 << 20, 1 << 20),
    (Write, 0, 8192),
    (Flush, 0, 0),
];

/// blkparse's text with only some kinds of event.
fn only(actions: &[&str]) -> String {
    let text = fixture_text("sda.blkparse");
    let kept = text
        .lines()
        .filter(|line| line.split_whitespace().nth(5).is_some_and(|word| actions.contains(&word)));
    kept.collect::<Vec<_>>().join("\n")
}

#[test]
fn a_capture_gives_each_request_once_as_text_or_binary() {
    let text = open_fixture("sda.blkparse");
    assert_eq!(extents(&text), CAPTURED);
    assert_eq!(text.summary().volumes[0].name, "8,0");
    assert_eq!(extents(&open_fixture("piped.blktrace")), CAPTURED);
    for names in [&["sda.blktrace.1"][..], &["sda.blktrace.0", "sda.blktrace.1"], &["sda"], &["."]] {
        let paths: Vec<_> = names.iter().map(|name| fixture(name)).collect();
        let binary = TraceSet::open(&paths, &Hints::default()).unwrap();
        assert_eq!((binary.summary().format, play(&binary)), ("blktrace", play(&text)), "{names:?}");
    }
}

#[test]
fn per_cpu_files_may_be_empty_compressed_or_joined() {
    let [first, second] = ["sda.blktrace.0", "sda.blktrace.1"].map(|name| fs::read(fixture(name)).unwrap());
    assert_eq!(extents(&open(&[[&second[..], &first].concat()]).unwrap()), CAPTURED);
    let folder = tempfile::tempdir().unwrap();
    let packed = zstd::encode_all(&second[..], 1).unwrap();
    for (suffix, content) in [("0", &Vec::new()), ("2", &first), ("10", &second), ("10.zst", &packed)] {
        fs::write(folder.path().join(format!("d.blktrace.{suffix}")), content).unwrap();
    }
    let set = TraceSet::open(&[folder.path().join("d.blktrace.0")], &Hints::default()).unwrap();
    assert_eq!((extents(&set), set.summary().traces[0].files), (CAPTURED.to_vec(), 3));
}

#[test]
fn a_big_endian_capture_reads_the_same() {
    let mut bytes = fs::read(fixture("piped.blktrace")).unwrap();
    let mut position = 0;
    while position < bytes.len() {
        for width in [4, 4, 8, 8, 4, 4, 4, 4, 4, 2, 2] {
            bytes[position..position + width].reverse();
            position += width;
        }
        position += usize::from(u16::from_be_bytes([bytes[position - 2], bytes[position - 1]]));
    }
    assert_eq!(play(&open(&[bytes]).unwrap()), play(&open_fixture("piped.blktrace")));
}

#[test]
fn other_events_stand_in_for_missing_queue_events() {
    let requests =
        |all: &[(Kind, u64, u64)]| all.iter().copied().filter(|one| one.0 != Flush).collect::<Vec<_>>();
    for (actions, counted) in [(&["D", "C", "I"][..], "its D events"), (&["C"], "its C events")] {
        let set = open(&[only(actions)]).unwrap();
        assert_eq!(requests(&extents(&set)), requests(&CAPTURED));
        assert!(set.notes()[0].contains(counted), "{:?}", set.notes());
    }
}

#[test]
fn each_device_counts_its_own_best_events_and_a_requeue_is_no_new_request() {
    let set = open(&["8,16 0 1 0.001 1 D W 8 + 8 [a b]\n8,0 0 2 0.002 1 Q R 0 + 8 [a]\n\
        8,16 0 3 0.003 1 R W 8 + 8 [0]\n8,0 0 4 0.004 1 D R 0 + 8 [a]\n8,16 0 5 0.005 1 D W 8 + 8 [a]\n\
        8,16 0 6 0.006 1 D R 36 (12 01 80 ..) [smartd]\n8,16 0 7 0.007 1 D W 8 + 8 ( 1500) [a]\n"])
    .unwrap();
    assert_eq!(arrivals(&set), [(0, 1), (1, 0), (6, 1)]);
}

#[test]
fn flushes_stay_within_the_requests_span_and_volumes() {
    let set = open(&["8,0 0 1 1.0 1 Q FWS [a]\n8,0 0 2 2.0 1 Q FWFS 8 + 8 [a]\n8,1 0 3 2.5 1 Q FWS [a]\n\
        8,0 0 4 3.0 1 Q RA 0 + 8 [a]\n8,0 0 5 4.0 1 Q FF 18446744073709551615 + 0 [a]\n"])
    .unwrap();
    assert_eq!(arrivals(&set), [(0, 0), (0, 0), (1000, 0), (1000, 0)]);
    assert_eq!((set.summary().counts.requests, set.summary().counts.flushes), (2, 2));
}

#[test]
fn an_iolog_alone_keeps_its_own_order_and_clock() {
    let (_folder, paths) = save(&["fio version 2 iolog\nmy file add\nb add\nb wait 99 0\nb wait 2000 0\n\
        b trim 512 1024\nmy file sync 7 0\nfio version 3 iolog\n5000 b write 0 1\n1000 my file read 3 2\n"]);
    let entries = Iolog::new(Lines::open(&paths[0]).unwrap()).map(Result::unwrap);
    let seen: Vec<_> =
        entries.map(|(one, line)| (line, one.time.as_micros(), one.volume, one.kind, one.offset)).collect();
    assert_eq!(
        seen,
        [(6, 2000, 1, Discard, 512), (7, 2000, 0, Flush, 0), (9, 7000, 1, Write, 0), (10, 3000, 0, Read, 3)]
    );
}

#[test]
fn summaries_by_process_are_skipped() {
    for heading in ["dd (183)", "Web Content (183, ...)"] {
        let text = format!("{}\n{heading}\n Reads Queued:  2,  128KiB\n Dispatch wait:  0\n", only(&["Q"]));
        assert_eq!(extents(&open(&[text]).unwrap()), CAPTURED, "{heading}");
    }
}
