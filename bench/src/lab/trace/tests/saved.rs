//! Every text format gives the same records, however its file was saved.

use std::io::Write;
use std::time::Duration;

use super::*;

const TABLES: [&str; 7] = [
    "small.msr.csv",
    "small.spc",
    "small.disksim",
    "small.cloudphysics.csv",
    "small.alibaba.csv",
    "small.systor.csv",
    "small.fiu",
];
const OTHERS: [&str; 6] =
    ["small.iolog2", "small.iolog3", "small.ftrace", "small.perf", "small.biosnoop", "sda.blkparse"];

fn assert_same(name: &str, change: &str, content: impl AsRef<[u8]>) {
    let set = open(&[content]).unwrap_or_else(|error| panic!("{name}, {change}: {error}"));
    let clean = open_fixture(name);
    assert_eq!(
        (set.summary().format, play(&set)),
        (clean.summary().format, play(&clean)),
        "{name}, {change}"
    );
}

fn rewrite(text: &str, row: impl Fn(Vec<&str>) -> String) -> String {
    text.lines().map(|line| row(line.split([',', ' ']).collect()) + "\n").collect()
}

#[test]
fn every_format_is_detected_and_gives_the_same_records() {
    let expected = [
        (0, 0, Kind::Write, 2048, 8),
        (1500, 1, Kind::Read, 64, 128),
        (2750, 0, Kind::Write, 2056, 3),
        (250_000, 1, Kind::Write, 4096, 16),
        (1_200_500, 0, Kind::Read, 2048, 8),
        (700_125_250, 0, Kind::Write, 131_072, 32),
        (700_126_000, 1, Kind::Read, 192, 128),
        (701_500_000, 0, Kind::Read, 7, 1),
    ];
    let formats = [
        "msr",
        "spc",
        "disksim",
        "cloudphysics",
        "alibaba",
        "systor",
        "fiu",
        "iolog",
        "iolog",
        "ftrace",
        "perf",
        "biosnoop",
    ];
    for (name, format) in TABLES.into_iter().chain(OTHERS).zip(formats) {
        let set = open(&[fixture_text(name)]).unwrap();
        let expected = expected.map(|(microseconds, volume, kind, sector, sectors)| Record {
            time: Duration::from_micros(microseconds),
            volume: if format == "cloudphysics" { 0 } else { volume },
            kind,
            offset: sector * 512,
            length: sectors * 512,
        });
        assert_eq!((set.summary().format, play(&set)), (format, expected.to_vec()), "{name}");
        assert_eq!(set.summary().volumes[0].end_byte, (131_072 + 32) * 512, "{name}");
        assert!(set.notes().is_empty(), "{name}: {:?}", set.notes());
    }
}

#[test]
fn encodings_line_ends_and_compression_change_nothing() {
    for name in TABLES.into_iter().chain(OTHERS) {
        let text = fixture_text(name);
        for (change, content) in [
            ("mark", format!("\u{feff}{text}")),
            ("crlf", text.replace('\n', "\r\n")),
            ("cr", text.replace('\n', "\r")),
            ("blank lines", text.replace('\n', " \n\t\n\n")),
            ("comments", text.replace('\n', "\n# 1,2,3,4,5\n")),
            ("no last newline", text.trim_end().to_owned()),
            ("title", format!("Our server, 3 March 2024\n\n{text}")),
            ("upper case", text.to_uppercase()),
            ("lower case", text.to_lowercase()),
            ("one cell a line", text.lines().map(|line| format!("\"{line}\"\n")).collect()),
            ("tabs for spaces", text.replace(' ', "\t")),
        ] {
            assert_same(name, change, content);
        }
        let marked = format!("\u{feff}{text}");
        assert_same(name, "utf-16", marked.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
        assert_same(name, "code page", [b"# caf\xe9\n", text.as_bytes()].concat());
        assert_same(name, "zstd", zstd::encode_all(text.as_bytes(), 1).unwrap());
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        gzip.write_all(text.as_bytes()).unwrap();
        assert_same(name, "gzip", gzip.finish().unwrap());
        let halves = [&text.as_bytes()[..99], &text.as_bytes()[99..]];
        assert_same(name, "xz", halves.map(|half| liblzma::encode_all(half, 1).unwrap()).concat());
        let bzip2 = |half| {
            std::io::Read::bytes(std::io::BufReader::new(bzip2::read::BzEncoder::new(
                half,
                bzip2::Compression::fast(),
            )))
        };
        assert_same(
            name,
            "bzip2",
            Vec::from_iter(halves.into_iter().flat_map(bzip2).map(std::io::Result::unwrap)),
        );
    }
}

#[test]
fn a_spreadsheet_changes_nothing() {
    for name in TABLES {
        let text = fixture_text(name);
        let commas = rewrite(&text, |cells| cells.join(","));
        for (change, content) in [
            ("tabs", rewrite(&text, |cells| cells.join("\t"))),
            ("decimal commas", rewrite(&text, |cells| cells.join(";").replace('.', ","))),
            ("quotes", rewrite(&text, |cells| format!("\"{}\"", cells.join("\",\"")))),
            ("padding", rewrite(&text, |cells| cells.join(" , "))),
            ("empty columns", rewrite(&text, |cells| format!(",{},,", cells.join(",,")))),
            ("empty rows and totals", format!("sep=,\n,,,,\n{commas},,,,\nTotal,,8,165888,\n")),
        ] {
            assert_same(name, change, content);
        }
    }
}

#[test]
fn a_header_may_reorder_the_columns() {
    for (name, header) in TABLES.into_iter().zip([
        "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n",
        "ASU,LBA,Size,Opcode,Timestamp\n",
        "time devno blkno bcount flags\n",
        "",
        "device_id,opcode,offset,length,timestamp\n",
        "",
    ]) {
        let text = header.to_owned() + &fixture_text(name);
        assert_same(name, "header", &text);
        assert_same(name, "header again", format!("{text}{}", text.lines().next().unwrap()));
        assert_same(
            name,
            "reversed",
            rewrite(&text, |cells| cells.into_iter().rev().collect::<Vec<_>>().join(",")),
        );
    }
    assert_same("small.spc", "unknown names", format!("a,b,c,d,e\n{}", fixture_text("small.spc")));
}

#[test]
fn a_header_may_name_the_time_unit() {
    let set = open(&["ASU,LBA,Size (bytes),Op,Time (ms)\n0,0,512,R,5\n0,0,512,R,25\n"]).unwrap();
    assert_eq!((arrivals(&set), set.notes()), (vec![(0, 0), (20, 0)], &[][..]));
}
