//! What good files and overrides mean.

use std::fs;

use spindown::config::{
    self, ArrayConfig, Devices, GroupConfig, Members, NvramConfig, ParseOptions, PowerMethod,
};
use spindown_policies::Layout;

use crate::{RAID5, SAVERS, parse, settings};

const EVERY_KEY: &str = r#"# Le café
[array]
policy = "idle-b"
cache = "unlimited"

[[group]]
layout = "raid5"
disks = ["a", "sub/b", "/abs/c"]
disk_size = "18.4GB"
chunk = "4KiB"
model = "re4"
power = "ata12"
poll = false
whole_disk = true
detect_modes = false
gears = [2, 3]

[[group]]
layout = "raid10"
disks = 6
disk_size = 0x1000000
copies = 3

[[group]]
layout = "span"
disks = ["d", "e", "f"]
parity = 2

[flash]
disks = "s"

[nvram]
path = "n"
size = "1MiB"

[log]
size = "2GiB"
parity = 3
survives_only = 1
every_write = true

[limits]
spin_ups_per_day = 1
unloads_per_day = 2_000
stall_share = "50%"
parallel_wakes = 4
waits_per_day = 7
protect_streams = false
ready_hours = "18:00-23:30"
read_ahead_per_day = "3GB"


[io]
io_uring = false
direct = false
sqpoll = true

[policy.idle-b]
timeout = "1min"

[policy.mine]
weights = [1, 2.5]
"#;

fn paths(paths: &[&str]) -> Members {
    Members::Paths(paths.iter().map(Into::into).collect())
}

#[test]
fn every_key_reaches_its_field() {
    let devices = |members, bytes, model| Devices::new(members, bytes, config::model(model).unwrap());
    let first = devices(paths(&["/srv/a", "/srv/sub/b", "/abs/c"]), Some(18_400_000_000), "re4");
    let mut expected = ArrayConfig::new(vec![
        GroupConfig::new(Layout::Raid5, first),
        GroupConfig::new(Layout::Raid10, devices(Members::Count(6), Some(16 << 20), "nearline")),
        GroupConfig::new(Layout::Span, devices(paths(&["/srv/d", "/srv/e", "/srv/f"]), None, "nearline")),
    ]);
    (expected.policy, expected.cache_bytes) = ("idle-b".into(), u64::MAX);
    (expected.groups[0].chunk_bytes, expected.groups[0].gears) = (4096, vec![2, 3]);
    let power = &mut expected.groups[0].devices.power;
    (power.method, power.poll, power.whole_disk, power.detect_modes) =
        (PowerMethod::Ata12, false, true, false);
    (expected.groups[1].copies, expected.groups[2].parity) = (Some(3), Some(2));
    expected.flash = Some(devices(paths(&["/srv/s"]), None, "sata-ssd"));
    expected.nvram = Some(NvramConfig::new("/srv/n", 1 << 20));
    let ArrayConfig { log, limits, io, policy_params, .. } = &mut expected;
    (log.bytes, log.parity, log.survives_only, log.every_write) = (Some(2 << 30), Some(3), Some(1), true);
    (limits.spin_ups_per_day, limits.unloads_per_day, limits.stall_share, limits.parallel_wakes) =
        (1, 2000, 0.5, 4);
    (limits.waits_per_day, limits.protect_streams, limits.read_ahead_per_day) =
        (Some(7), false, Some(3_000_000_000));
    limits.ready_hours = Some("18:00-23:30".parse().unwrap());
    (io.io_uring, io.direct, io.sqpoll) = (false, false, true);
    policy_params.insert("idle-b".into(), [("timeout".into(), "1min".into())].into());
    policy_params.insert("mine".into(), [("weights".into(), "1,2.5".into())].into());
    assert_eq!(settings(&parse(EVERY_KEY, &[]).unwrap()), settings(&expected));
}

#[test]
fn a_file_loads_the_same_however_it_was_saved() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("array.toml");
    let expected =
        settings(&ArrayConfig::parse_with(EVERY_KEY, &ParseOptions::new().base_dir(dir.path())).unwrap());
    for save in SAVERS {
        fs::write(&file, save(EVERY_KEY)).unwrap();
        assert_eq!(settings(&ArrayConfig::load(&file).unwrap()), expected);
        fs::write(&file, save(&EVERY_KEY.replace("ata12", "sata"))).unwrap();
        assert_eq!(ArrayConfig::load(&file).unwrap_err().line(), Some(12));
    }
}

#[test]
fn letter_case_matters_only_in_paths() {
    let text =
        format!("[array]\npolicy = 'idle-b'\n{RAID5}model = 're4'\npower = 'none'\npoll = false\n{RAID5}");
    let expected = settings(&parse(&text, &[]).unwrap());
    let mixed =
        text.replacen("[[group]]", "[[Group]]", 1).replace("false", "False").replace("raid5", "RAID-5");
    for text in
        [text.to_uppercase(), mixed, text.replace("disk_size", "disk-size").replace("idle-b", "idle_b")]
    {
        assert_eq!(settings(&parse(&text, &[]).unwrap()), expected);
    }
    let config = parse("[GROUP]\nLAYOUT = 'JBOD'\nDISKS = ['True', 'true']", &[]).unwrap();
    assert_eq!(config.groups[0].devices.members, paths(&["/srv/True", "/srv/true"]));
}

#[test]
fn overrides_need_no_quotes_and_apply_in_order() {
    let overrides = [
        "policy=timer",
        "array.cache=0",
        "limits.stall_share=0",
        "policy.timer.timeout=5min",
        "group.model=re4",
        "Group.1.Model=\"36z15\"",
        "group.0.gears=3,5",
        "group.1.disks=[a, b, c]",
        "flash.disks=['s,1', 's2']",
    ];
    let config = parse(&RAID5.repeat(2), &overrides).unwrap();
    assert_eq!((config.policy.as_str(), config.cache_bytes, config.limits.stall_share), ("timer", 0, 0.0));
    assert_eq!(config.policy_params["timer"]["timeout"], "5min");
    assert_eq!(Vec::from_iter(config.groups.iter().map(|group| &group.devices.model.name)), ["re4", "36z15"]);
    assert_eq!((&config.groups[0].gears[..], &config.groups[1].gears[..]), (&[3, 5][..], &[][..]));
    assert_eq!(config.groups[1].devices.members, paths(&["a", "b", "c"]));
    assert_eq!(config.flash.unwrap().members, paths(&["s,1", "s2"]));
}

#[test]
fn an_empty_override_brings_back_the_default() {
    let config =
        parse(EVERY_KEY, &["flash=", "group.gears=", "log.size=", "policy.idle-b.timeout="]).unwrap();
    assert!(config.flash.is_none() && config.groups[0].gears.is_empty() && config.log.bytes.is_none());
    assert!(config.policy_params["idle-b"].is_empty());
}

#[test]
fn no_damage_to_a_file_or_an_override_causes_a_panic() {
    let mut rng = fastrand::Rng::with_seed(1);
    let pieces = [
        "",
        "0",
        "-1",
        "4294967295",
        "1e999",
        "nan",
        "[",
        "]",
        "[]",
        "{}",
        "\"",
        ".",
        ",",
        "é",
        "\r",
        "\n",
        "=",
    ];
    let keys = [
        "group",
        "group.0",
        "group.disks",
        "group.1.copies",
        "group.2.parity",
        "policy.a",
        "io.direct.x",
        ".",
    ];
    let (mut loaded, mut refused) = (0, 0);
    for _ in 0..3000 {
        let mut text = EVERY_KEY.to_owned();
        let start = text.floor_char_boundary(rng.usize(..text.len()));
        text.replace_range(
            start..text.floor_char_boundary(start + rng.usize(..4)),
            rng.choice(pieces).unwrap(),
        );
        let set = format!(
            "{}={}{}",
            rng.choice(keys).unwrap(),
            rng.choice(pieces).unwrap(),
            rng.choice(pieces).unwrap()
        );
        for result in [parse(&text, &[]), parse(EVERY_KEY, &[&set])] {
            *if result.is_ok() { &mut loaded } else { &mut refused } += 1;
        }
    }
    assert!(loaded > 100 && refused > 100, "{loaded} loaded, {refused} refused");
}

#[test]
fn a_large_cache_pays_for_its_own_index() {
    let blocks = |cache| spindown::describe(&parse(RAID5, &[cache]).unwrap()).unwrap().cache_blocks;
    assert_eq!([blocks("cache=4KiB"), blocks("cache=256MiB")], [1, 65_536]);
    assert_eq!(blocks("cache=16GiB"), 65_536 + ((16 << 30) - (256 << 20)) / (4096 + 192));
}
