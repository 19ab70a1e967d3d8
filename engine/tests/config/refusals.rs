//! What bad files, overrides and typed configs are told.

use std::fs;

use spindown::config::{ArrayConfig, Members};
use spindown_policies::{ArrayInfo, Params};

use crate::{RAID5, parse};

#[test]
fn a_fault_is_named_with_its_line() {
    for (addition, line, message) in [
        ("chunk = '64KB'", 5, "group.0.chunk: 64000 bytes is not a power of two"),
        ("chunk = 64KiB", 5, "put names, sizes and paths in quotes"),
        ("model = “re4”", 5, "use straight quotes"),
        ("chunk = ['4K']", 5, "must be a single value"),
        ("disks = 4", 5, "duplicate key"),
        ("Disks = 4", 5, "given already, as `disks` on line 3"),
        ("poll = 'maybe'", 5, "neither true nor false"),
        ("gears = [\n3,\n-5]", 7, "group.0.gears.1: `-5` is not a whole number"),
        ("\n[[group]]\ndisks = 2", 6, "group.1: the key `layout` is missing"),
        ("[[group]]\nlayout = 'jbod'\ndisks = 2", 5, "simulated disks need one"),
        ("[flash]\ndisks = [\n'a',\n'./a']", 8, "is a member already, as flash.disks.0"),
        ("[flash]\ndisks = ['a']\n[nvram]\nsize = '1M'\npath = '/srv/a'", 9, "is a member already"),
        ("[flash]\ndisks = ['a', '']", 6, "must be a path"),
        ("[[flash]]\ndisks = 1", 5, "must be a single table"),
        ("[limits]\nstall_share = nan", 6, "is not a number"),
        ("[scrub]\nevery = '1m'", 6, "minutes or months"),
        ("[scrub]\nevery = 'monthly'", 6, "write one like 30d"),
        ("[alerts]\ncommand = 'mail root'", 6, "write a list"),
        ("[alerts]\nmax_celsius = 300", 6, "degrees from 0 to 255"),
        ("[log]\nsize = 1.2E+11", 6, "is not a size"),
    ] {
        let error = parse(&format!("{RAID5}{addition}"), &[]).unwrap_err();
        assert!(error.line() == Some(line) && error.to_string().contains(message), "{addition}: {error}");
    }
}

#[test]
fn a_misspelling_gets_a_suggestion() {
    for (addition, suggestion) in [
        ("chunck = '4K'", Some("chunk")),
        ("chunk_size = '4K'", Some("chunk")),
        ("size = '4G'", Some("disk_size")),
        ("model = 'nearlin'", Some("nearline")),
        ("power = 'emulated'", Some("emulate")),
        ("[[group]]\nlayout = 'riad6'", Some("raid6")),
        ("[limit]", Some("limits")),
        ("[policy.timre]", Some("timer")),
        ("colour = 'red'", None),
    ] {
        assert_eq!(
            parse(&format!("{RAID5}{addition}"), &[]).unwrap_err().suggestion(),
            suggestion,
            "{addition}"
        );
    }
}

#[test]
fn each_limit_lies_exactly_where_it_is_documented() {
    for (context, key, good, bad) in [
        ("group.layout=jbod", "group.0.disks", "1", "0"),
        ("group.layout=raid0", "group.0.disks", "2", "1"),
        ("group.layout=raid1", "group.0.disks", "2", "1"),
        ("group.layout=raid10", "group.0.disks", "4", "5"),
        ("group.layout=raid10 group.copies=3", "group.0.disks", "3", "2"),
        ("group.layout=raid10 group.disks=4", "group.0.copies", "2", "0"),
        ("", "group.0.disks", "3", "2"),
        ("group.layout=raid6", "group.0.disks", "4", "3"),
        ("group.layout=erasure group.parity=3", "group.0.disks", "4", "3"),
        ("group.layout=span", "group.0.disks", "2", "1"),
        ("group.layout=span", "group.0.parity", "1", "0"),
        ("", "group.0.parity", "1", "2"),
        ("", "group.0.copies", "", "5"),
        ("", "group.0.disks", "128", "129"),
        ("flash.disk_size=1G nvram.path=n nvram.size=1M", "flash.disks", "122", "123"),
        ("", "group.0.chunk", "4K", "2K"),
        ("", "group.0.chunk", "16M", "32M"),
        ("", "group.0.gears", "2,5", "1,5"),
        ("", "group.0.gears", "2,3,5", "3,3,5"),
        ("", "group.0.gears", "5", "3,4"),
        ("group.layout=raid0", "group.0.gears", "1,5", "0,5"),
        ("group.layout=raid6", "group.0.gears", "3,5", "2,5"),
        ("group.layout=span", "group.0.gears", "[]", "4,5"),
        ("", "group.0.disk_size", "16MiB", "16777215"),
        ("", "group.0.disk_size", "1PiB", "1025TiB"),
        ("flash.disks=1", "flash.disk_size", "8MiB", "8MB"),
        ("nvram.path=n", "nvram.size", "1MiB", "1MB"),
        ("", "log.size", "1MiB", "1MB"),
        ("", "log.parity", "4", "5"),
        ("", "array.cache", "4096", "256"),
        ("", "limits.stall_share", "1", "1.01"),
        ("", "limits.stall_share", "0", "-0.01"),
        ("", "limits.parallel_wakes", "1", "0"),
    ] {
        let with = |value| {
            let last = format!("{key}={value}");
            parse(RAID5, &Vec::from_iter(context.split_whitespace().chain([last.as_str()])))
        };
        with(good).unwrap();
        let error = with(bad).unwrap_err().to_string();
        assert!(error.starts_with(&format!("--set {key}: ")), "{key}={bad}: {error}");
    }
}

#[test]
fn a_wrong_override_is_blamed_on_itself() {
    for (set, message) in [
        ("limits.stal_share=0", "did you mean `stall_share`?"),
        ("limits.stal_share=", "did you mean `stall_share`?"),
        ("group.1.model=re4", "there is no group 1"),
        ("group.0=re4", "name one of its keys"),
        ("group.layout.kind=raid6", "`layout` has no keys"),
        ("log..size=1", "a key looks like"),
    ] {
        let error = parse(RAID5, &[set]).unwrap_err().to_string();
        assert!(error.starts_with("--set ") && error.contains(message), "{error}");
    }
}

#[test]
fn a_policy_s_refusal_gets_the_file_and_line() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("a.toml");
    fs::write(&file, format!("{RAID5}[array]\npolicy = 'timmer'\n[policy.idle-b]\ntimeout = 'soon'"))
        .unwrap();
    let config = ArrayConfig::load(&file).unwrap();
    let refusal = |name, params| {
        config
            .policy_error(&spindown_policies::build(name, &ArrayInfo::default(), params, None).err().unwrap())
    };
    let error = refusal("idle-b", &config.policy_params["idle-b"]).to_string();
    assert!(error.starts_with(&format!("{}:8: policy.idle-b.timeout: `soon`", file.display())), "{error}");
    let none = Params::new();
    let error = refusal("timmer", &none);
    assert_eq!((error.file(), error.line(), error.suggestion()), (config.file(), Some(6), Some("timer")));
}

#[test]
fn a_typed_config_is_held_to_the_same_rules() {
    let dir = tempfile::tempdir().unwrap();
    let [disk, link, other] = ["disk", "link", "other"].map(|name| dir.path().join(name));
    fs::write(&disk, "").unwrap();
    std::os::unix::fs::symlink(&disk, &link).unwrap();
    let fault = |change: &dyn Fn(&mut ArrayConfig)| {
        let mut config = parse(RAID5, &[]).unwrap();
        change(&mut config);
        config.validate().unwrap_err().to_string()
    };
    let twice = Members::Paths(vec![disk, other, link]);
    assert!(
        fault(&|config| config.groups[0].devices.members = twice.clone()).starts_with("group.0.disks.2: ")
    );
    assert!(
        fault(&|config| config.groups[0].devices.members = Members::Count(usize::MAX))
            .contains("limit is 128")
    );
    assert!(fault(&|config| config.groups[0].devices.model.bytes_per_s = 0.0).starts_with("group.0.model: "));
    assert!(fault(&|config| config.limits.stall_share = f64::NAN).starts_with("limits.stall_share: "));
    assert!(fault(&|config| config.groups.clear()).contains("no disks"));
}

#[test]
fn what_is_no_array_file_is_refused_briefly() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("a.toml");
    assert!(ArrayConfig::load(&file).unwrap_err().cause().starts_with("cannot read it"));
    for (bytes, message) in [
        (vec![], "no disks"),
        (vec![0; 4096], "it is not text"),
        (RAID5.encode_utf16().flat_map(u16::to_le_bytes).collect(), "UTF-16 with no byte-order mark"),
        (vec![b' '; (1 << 20) + 1], "limit of 1 MiB"),
        (vec![b'x'; 100_000], "not valid TOML"),
        (format!("a = {}", "[".repeat(10_000)).into(), "not valid TOML"),
        (format!("{} = 1", "k".repeat(129)).into(), "limit of 128 bytes"),
        (RAID5.replace("= 5", "= 1").repeat(200).into(), "limit is 128"),
        (b"[flash]\ndisks = ['caf\xe9']".into(), "unknown code page"),
    ] {
        fs::write(&file, bytes).unwrap();
        let error = ArrayConfig::load(&file).unwrap_err();
        assert!(error.cause().contains(message) && error.cause().len() < 1000, "{error}");
        assert_eq!(error.file(), Some(file.as_path()));
    }
}
