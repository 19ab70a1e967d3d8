use std::fs;
use std::path::{Path, PathBuf};
use std::time::Instant;

use spindown_hwpower::{MeterError, MeterFile, Sampler};

use crate::support::{assert_near, assert_says, seconds};

fn fixture(kind: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../fixtures/meters/{kind}.toml"))
}

fn load(bytes: impl AsRef<[u8]>) -> Result<MeterFile, MeterError> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(file.path(), bytes).unwrap();
    MeterFile::load(file.path())
}

#[test]
fn every_fixture_loads_and_the_recorded_one_has_its_joules() {
    for kind in ["scpi", "hwmon", "shelly", "tasmota", "command", "csv"] {
        assert_eq!(MeterFile::load(&fixture(kind)).unwrap().kind(), kind);
    }
    let meter = MeterFile::load(&fixture("csv")).unwrap().open().unwrap();
    let summary = Sampler::start(meter, Instant::now()).unwrap().stop().summary(seconds(0.0)..seconds(8.0));
    assert_near(summary.channel("d0").unwrap().joules, 66.0);
    assert_near(summary.channel("d1").unwrap().joules, 68.25);
}

#[test]
fn a_file_loads_the_same_however_it_was_saved() {
    let clean = fs::read_to_string(fixture("scpi")).unwrap();
    let setup = |bytes: &[u8]| load(bytes).unwrap().open().unwrap().setup();
    let expected = setup(clean.as_bytes());
    assert_eq!(
        expected.inputs.iter().map(|input| input.scale).collect::<Vec<_>>(),
        [120.0, 50.0, 120.0, 50.0]
    );
    let marked = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    for bytes in [
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        marked.into_bytes(),
        [b"# caf\xe9\n", clean.as_bytes(), b"\x1a"].concat(),
        clean.replace('\n', "\r").into_bytes(),
        clean.to_uppercase().replace("\"D", "\"d").into_bytes(),
        clean
            .replacen("[[channel]]", "[[Channel]]", 1)
            .replace("0.1\n", "\"0.1\"\n")
            .replace("\"1s\"", "1")
            .into_bytes(),
    ] {
        assert_eq!(setup(&bytes), expected);
    }
}

#[test]
fn each_mistake_is_named_with_its_line() {
    let scpi = |rest: &str| format!("kind = 'scpi'\naddress = 'localhost'\n{rest}");
    let shunt = |id: &str| format!("[[channel]]\nname = 'd0'\n{id}\nrail_volts = 12\nshunt_ohms = 0.1\n");
    for (text, message) in [
        (String::new(), "m.toml: `kind` is missing; choose from scpi, hwmon"),
        ("\nknd = 'csv'".into(), "did you mean `kind`?"),
        ("kind = 'shely'".into(), "m.toml:1: kind: `shely` is not one of"),
        ("kind = 'csv'\nKind = 'csv'".into(), "m.toml:2: Kind: it was given already"),
        ("kind = 'csv'\npath = “p.csv”".into(), "use straight quotes"),
        ("kind = 'shelly'".into(), "m.toml: `address` is missing"),
        (
            "kind = 'shelly'\naddress = 'localhost/relay/0'".into(),
            "m.toml:2: `address` must be HOST or HOST:PORT",
        ),
        (scpi("intervall = '1s'"), "m.toml:3: intervall: there is no such key"),
        (scpi("interval = '0s'"), "m.toml:3: `interval` must be a time from 1ms"),
        (scpi("interval = 5\nmax_gap = 1"), "m.toml:4: `max_gap` must be longer"),
        (scpi(""), "needs a [[channel]] for each shunt"),
        (
            scpi("[[channel]]\nname = 'd0'\nshunt_ohm = 1"),
            "m.toml:5: channel.0.shunt_ohm: there is no such key",
        ),
        (scpi("[[channel]]\nname = 'd0'\nid = 101"), "m.toml:3: this meter reads volts"),
        (scpi(&shunt("").replace("0.1", "0")), "m.toml:7: `shunt_ohms` must be a number above zero"),
        (scpi(&shunt("").repeat(2)), "m.toml:3: `id` is missing"),
        (scpi(&shunt("id = 101").repeat(2)), "m.toml:10: an earlier channel reads the same input"),
        (scpi(&format!("setup = ['*IDN?']\n{}", shunt(""))), "m.toml:3: `setup` takes commands"),
        (scpi(&shunt("").repeat(1025)), "at most 1024 channels"),
    ] {
        assert_says(MeterFile::parse(&text, Path::new("m.toml")).unwrap_err(), message);
    }
    assert_says(load(vec![b'#'; (1 << 20) + 1]).unwrap_err(), "larger than the limit of 1 MiB");
    assert_says(load(b"\x1f\x8b\x08\0\0").unwrap_err(), "not text");
}

#[test]
fn no_message_repeats_a_password() {
    for rest in
        ["address = 'localhost'\npassword = 'hush'", "password = hush", "address = 'admin:hush@localhost'"]
    {
        let shown = format!("{:?}", load(format!("kind = 'tasmota'\n{rest}")));
        assert!(!shown.contains("hush"), "{shown}");
    }
    let file = load("kind = 'shelly'\naddress = 'localhost'\npassword_env = 'SPINDOWN_UNSET'").unwrap();
    assert_says(file.open().err().unwrap(), "set SPINDOWN_UNSET to its password");
}

#[test]
fn a_damaged_file_loads_or_is_refused_without_a_panic() {
    let mut random = fastrand::Rng::with_seed(7);
    let folder = tempfile::tempdir().unwrap();
    let samples =
        [fixture("scpi"), fixture("csv").with_file_name("spin-down.csv")].map(|path| fs::read(path).unwrap());
    let mut refused = 0;
    for _ in 0..1000 {
        for (name, sample) in ["m.toml", "p.csv"].into_iter().zip(&samples) {
            let mut bytes = sample.clone();
            for _ in 0..random.usize(1..4) {
                let (at, noise) = (random.usize(..bytes.len()), b"\"\n,;.-e9[=#: \xe9");
                bytes[at] = noise[random.usize(..noise.len())];
            }
            fs::write(folder.path().join(name), bytes).unwrap();
        }
        let recorded = crate::support::try_open(folder.path(), "kind = 'csv'\npath = 'p.csv'");
        refused += usize::from(recorded.and_then(|mut meter| meter.read(Instant::now())).is_err());
        refused += usize::from(MeterFile::load(&folder.path().join("m.toml")).is_err());
    }
    assert!((500..1950).contains(&refused), "{refused}");
}
