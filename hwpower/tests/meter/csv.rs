use std::fs;
use std::io::Write;
use std::time::{Instant, SystemTime};

use spindown_hwpower::{MeterError, Recording, Sampler};

use crate::support::{assert_near, assert_says, seconds, try_open};

fn load(bytes: impl AsRef<[u8]>, keys: &str) -> Result<Recording, MeterError> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("p.csv"), bytes).unwrap();
    let meter = try_open(folder.path(), &format!("kind = 'csv'\npath = 'p.csv'\n{keys}"))?;
    Ok(Sampler::start(meter, Instant::now())?.stop())
}

fn exported(recording: &Recording) -> String {
    let mut bytes = Vec::new();
    recording.write_csv(&mut bytes).unwrap();
    String::from_utf8(bytes).unwrap()
}

const CLEAN: &str =
    "time_s,d0,d1\n0.000000,8.500000,1.000000\n0.500000,overload,\n1.000000,2.250000,1.000000\n";

#[test]
fn an_exported_timeline_reads_back_however_it_was_saved() {
    let utf16: Vec<u8> = format!("\u{feff}{CLEAN}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(exported(&load(utf16, "").unwrap()), CLEAN);
    for text in [
        CLEAN.to_owned(),
        CLEAN.trim_end().to_owned(),
        CLEAN.replace('\n', ",,\r\n,,,,\r\n"),
        CLEAN.replace(',', "\t"),
        format!("sep=;\n{}", CLEAN.replace(',', ";").replace('.', ",")),
        format!("Bench log, shelf A\n\n{CLEAN}time_s,d0,d1\n# end"),
        format!("# {CLEAN}"),
        CLEAN.replace("0.500000,o", "500 ms,o"),
        format!("Serial,1234\nRate,2\n{}", CLEAN.replace("time_s", "t")),
        CLEAN.replace("d1\n", "d1,Remarks\n").replace("overload,", "overload,,checked"),
        "Time (ms),d0,d1\n0,8.5 W,\"1\"\n500,INF,N/A\n1000, 2.25 ,1e0\n".to_owned(),
        "Time,d0,d1\n[ms],[W],[W]\n0,8.5,1\n500,INF,\n1000,2.25,1\n".to_owned(),
        "d0,Timestamp,d1\n8.5,0,1\nOL,0.5\n2.25,1,1\n".to_owned(),
    ] {
        assert_eq!(exported(&load(&text, "").unwrap()), CLEAN, "{text}");
    }
}

#[test]
fn channels_pick_scale_and_add_columns_and_an_offset_moves_them() {
    let text = "t,12V amps,5V mW,remark\n10,0.5,2000,start\n11,0.5,2000,\n12,0.5,2000,end\n";
    let keys = "offset = '-10s'\nchannel = [{ name = 'd0', id = '12v AMPS', rail_volts = 12 }, \
                { name = 'd0', id = 3, scale = 0.001 }]";
    assert_near(load(text, keys).unwrap().summary(seconds(0.0)..seconds(2.0)).joules(), 16.0);
}

#[test]
fn a_bad_file_is_refused_with_its_line() {
    for (text, keys, message) in [
        ("time,d0\n0,1\n\n1,x\n", "", "p.csv:4: `x` under `d0` is not a number"),
        ("time,d0\n0,1\n1,1,5\n", "", "p.csv:3: 3 fields under a header of 2"),
        ("time,d0\n1,1\n0,1\n", "", "p.csv:3: the time is not after"),
        ("t,d0\nNaN,8.25\n1,1\n", "", "p.csv:2: `NaN` is not a time"),
        ("time,d0\ns,mA\n1,1\n", "", "p.csv:1: the unit of `d0` is unknown"),
        ("time,d0\n0,1\nrestarted\n1,1\n", "", "p.csv:3: `restarted` is not a time"),
        ("time,d0,note\n0,1,\"up\n1,1,\n", "", "p.csv:2: a quote opens here"),
        ("time,Wh\n0,4\n60,5\n120,6\n", "", "p.csv:1: `Wh` may be a counter or"),
        ("Date,d0\n46082,4\n46083,4\n", "", "p.csv:2: the time `46082` may be a spreadsheet's days"),
        ("time,d0\n46082.5,4\n46082.507,4\n", "", "may be a spreadsheet's days"),
        ("time,energy\n0,4\n60,4\n", "", "p.csv:1: the unit of `energy` is unknown"),
        ("time,d0\n0,1\n#REF!,1\n", "", "p.csv:3: `#REF!` is not a time"),
        ("0,1\n1,1\n", "", "p.csv:1: no header"),
        ("", "", "p.csv: no header"),
        ("time,d0\n2025-03-01 12:00:00,1\n", "", "p.csv:2: the time `2025-03-01 12:00:00` names no zone"),
        ("time,d0\n01/02/2025 12:00:00,1\n", "", "p.csv:2: `01/02/2025 12:00:00` is not a time"),
        ("time,d0\n1740787200000,1\n", "", "set `time_unit`"),
        ("time,d0,d0\n0,1,1\n", "", "p.csv:1: two columns are named `d0`"),
        (
            "time,watts\n0,1\n",
            "[[channel]]\nname = 'wats'",
            "p.csv:1: there is no column `wats`; did you mean `watts`?",
        ),
    ] {
        assert_says(load(text, keys).unwrap_err(), message);
    }
}

#[test]
fn a_log_that_grows_during_the_run_is_lined_up_by_the_wall_clock() {
    let folder = tempfile::tempdir().unwrap();
    let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs_f64();
    let origin = Instant::now();
    let mut log = fs::File::create(folder.path().join("p.csv")).unwrap();
    write!(log, "time,machine\n{},99\n17", now - 1000.0).unwrap();
    let meter = try_open(folder.path(), "kind = 'csv'\npath = 'p.csv'\ninterval = '100s'").unwrap();
    let sampler = Sampler::start(meter, origin).unwrap();
    log.set_len(0).unwrap();
    let mut log = fs::File::options().append(true).open(folder.path().join("p.csv")).unwrap();
    write!(log, "time,machine\n{},40\n{},40\n{},4", now + 100.0, now + 200.0, now + 300.0).unwrap();
    let rows: Vec<_> =
        sampler.stop().timeline("machine").map(|(time, s)| (time.as_secs_f64(), s.watts())).collect();
    assert_eq!(
        rows.iter().map(|row| ((row.0 / 100.0).round(), row.1)).collect::<Vec<_>>(),
        [(1.0, Some(40.0)), (2.0, Some(40.0))]
    );
}
