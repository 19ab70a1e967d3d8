//! The disk traces of Windows' tools, in any locale.

use super::*;

const EXTENTS: [(Kind, u64, u64); 4] = [
    (Kind::Read, 0x1000, 512),
    (Kind::Write, 0xa_0000, 16_384),
    (Kind::Flush, 0, 0),
    (Kind::Read, 1 << 20, 1 << 20),
];

#[track_caller]
fn assert_plays(text: &str, format: &str) {
    let set = open(&[text]).unwrap_or_else(|error| panic!("{error}\n{text}"));
    assert_eq!(
        (set.summary().format, extents(&set), set.notes()),
        (format, EXTENTS.to_vec(), &[][..]),
        "{text}"
    );
    assert_eq!(arrivals(&set), [(0, 0), (1500, 0), (1600, 0), (3000, 0)], "{text}");
}

#[test]
fn the_analyzers_table_loads_in_any_locale() {
    let german = fixture_text("shapes/windows.csv");
    assert_plays(&german, "wpa");
    for (separator, decimal, group) in
        [(",", ".", ","), ("\t", ".", ","), (",", ",", "."), (";", ",", "\u{202f}"), (";", ".", "\u{2019}")]
    {
        let cell = |cell: &str| {
            let cell = cell.replace('.', "_").replace(',', decimal).replace('_', group);
            if cell.contains(separator) { format!("\"{cell}\"") } else { cell }
        };
        let row = |line: &str| Vec::from_iter(line.split(';').map(cell)).join(separator) + "\r\n";
        assert_plays(&String::from_iter(german.lines().map(row)), "wpa");
    }
}

#[test]
fn its_columns_are_the_users_choice() {
    let german = fixture_text("shapes/windows.csv");
    assert_plays(&german.replace(";Disk", "").replace(";1\n", "\n"), "wpa");
    assert_plays(&german.replace("0;0xFFFFFFFFFFFFFFFF", ";"), "wpa");
    assert_plays(
        &String::from_iter(german.lines().map(|line| format!("{}{line}\n", "Path;".repeat(30)))),
        "wpa",
    );
    assert_plays(
        "Line #,Complete Time (ms),IO Type,Min Offset,Size (B),Init Time (ms)\n\
         1,\"1,300.0\",Read,0x1000,512,999.5\n\
         2,\"2,600.0\",Write,0xA0000,\"16,384\",\"2,499.5\"\n\
         3,\"2,700.0\",Flush,,,\"2,599.5\"\n\
         4,\"4,100.0\",Read,0x100000,\"1,048,576\",\"3,999.5\"\n",
        "wpa",
    );
    let refusal = open(&[german.replace("Min Offset", "Max Offset")]).err().unwrap().to_string();
    assert!(refusal.contains("t0:1: the header has no `minoffset` column"), "{refusal}");
}

#[test]
fn named_columns_take_the_same_numbers() {
    let hints =
        Hints { columns: "op,time:s,size:bytes,offset:bytes,volume".parse().ok(), ..Hints::default() };
    assert_eq!(extents(&TraceSet::open(&[fixture("shapes/windows.csv")], &hints).unwrap()), EXTENTS);
}

#[test]
fn a_dump_plays_each_request_from_when_it_began() {
    assert_plays(&fixture_text("shapes/xperf.csv"), "xperf");
}
