//! A slice of the crash simulation.

use spindown::policies::{Layout, NAMES, knows_the_future};
use spindown_tests::crash;

const RARE: &[&str] = &[
    "crash by kill",
    "crash by power cut",
    "crash: in close",
    "crash: in copy",
    "crash: in drain",
    "crash: in rebuild",
    "crash: in recovery",
    "crash: in replace",
    "crash: in scrub",
    "crash: with a full log",
    "fault: dead device",
    "fault: failed flush",
    "fault: failed spin-up",
    "fault: full filesystem",
    "fault: hung device",
    "fault: lost write",
    "fault: misdirected write",
    "fault: passing error",
    "fault: rot",
    "fault: short transfer",
    "fault: slow spin-up",
    "fault: unflushed write dropped",
    "fault: unflushed write reordered",
    "fault: unflushed write torn",
    "fault: unreadable sector",
    "layout: raid0 with gears",
    "layout: raid5 with gears",
    "log: N copies on flash",
    "log: N copies on the group's own disks",
    "log: N copies: N on flash, the rest on awake disks",
    "log: coded N+N across disks",
    "log: coded N+N across disks, after gathering in NVRAM, which is trusted",
    "log: one copy in NVRAM, which is trusted not to fail",
    "path: array halted",
    "path: block reconstructed",
    "path: clean close",
    "path: damage repaired",
    "path: dead device back",
    "path: deadline passed",
    "path: foreign wake noticed",
    "path: job cancelled",
    "path: log replayed",
    "path: fold under way",
    "path: plain disk read alone",
    "path: loss accepted",
    "path: lost blocks listed",
    "path: rescue with blocks lost",
    "path: rescue without the whole log",
    "path: log skipped",
    "path: member catching up",
    "path: member copied",
    "path: member dropped in use",
    "path: member readmitted",
    "path: member rebuilt",
    "path: opening refused beyond tolerance",
    "path: policy changed in use",
    "path: policy panicked",
    "path: read from flash",
    "path: read refused beyond redundancy",
    "path: rebuild resumed",
    "path: wake for a full log",
    "path: write held in a replica",
    "policy: erratic",
    "crash: in growth",
    "fault: lost block or page",
    "growth: a data disk",
    "growth: a group",
    "growth: flash added",
    "growth: larger disks",
    "path: spare taking over",
    "path: flash cache outlived a crash",
    "path: pin outlived a crash",
    "crash by kill, with the power on until the next opening",
];

#[test]
fn crashes_break_no_promise_and_reach_the_rare_paths() {
    let report = crash::run(0, 2000, 1, |_| {});
    assert!(report.failures.is_empty(), "{report}");
    assert!(2 * report.crashes_with_loss >= report.crashes, "{report}");
    let policies = NAMES.iter().filter(|name| !knows_the_future(name)).map(|name| format!("policy: {name}"));
    let layouts = Layout::ALL.iter().map(|layout| format!("layout: {}", layout.name()));
    for path in RARE.iter().map(ToString::to_string).chain(policies).chain(layouts) {
        assert!(report.reached.get(&path).is_some_and(|&times| times > 0), "never reached: {path}\n{report}");
    }
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(crash::replay(3, false), crash::replay(3, false));
    assert_ne!(crash::replay(3, false), crash::replay(4, false));
}

/// In this history, three old headers in a coded log give a fourth when a lost shard is computed.
#[test]
fn a_header_that_parity_has_made_up_does_not_keep_the_array_from_opening() {
    assert_eq!(crash::replay(3_072_099, false).failures, []);
}

/// In this history, the whole volume is discarded twice through a small log that is paced.
#[test]
fn large_discards_come_to_an_end() {
    assert_eq!(crash::replay(6_168_317, false).failures, []);
}
