//! Past what an array survives: every loss is told and listed, and whatever is left can be read.

use std::fs;

use serde_json::Value;

use crate::client::Client;
use crate::rig::{ALERTS, BLOCK, FLASH, MIB, RAID5, Rig, blocks, contents};

const TRIM: u16 = 4;
const WRITE: u16 = 1;
const FUA: u16 = 1;

fn span() -> String {
    RAID5.replace("raid5", "span").replace(r#""d2.img""#, r#""d2.img", "d3.img""#)
}

/// The offsets of the blocks that `lost` lists.
fn listed(rig: &Rig) -> Vec<u64> {
    let lost = rig.json("lost a.toml");
    let blocks = |range: &Value| {
        let (offset, length) = (range["offset"].as_u64().unwrap(), range["length"].as_u64().unwrap());
        (offset..offset + length).step_by(BLOCK)
    };
    let blocks = Vec::from_iter(lost["lost"].as_array().unwrap().iter().flat_map(blocks));
    assert_eq!(lost["lost_bytes"], blocks.len() * BLOCK);
    blocks
}

/// The offsets of the blocks of [`contents`] at `start` that fail. The others must be right.
fn failing(client: &mut Client, start: u64) -> Vec<u64> {
    let all = contents();
    let fails = |&(offset, right): &(u64, &[u8])| {
        client.try_read(offset, BLOCK).map(|it| assert!(it == right)).is_err()
    };
    (start..).step_by(BLOCK).zip(all.chunks(BLOCK)).filter(fails).map(|block| block.0).collect()
}

/// A `span` of three data disks that each begin with [`contents`], and where those begin.
fn filled_span() -> (Rig, [u64; 3]) {
    let rig = Rig::created(&span());
    let starts = [0, 1, 2].map(|disk| disk * rig.status()["capacity_bytes"].as_u64().unwrap() / 3);
    let server = rig.serve("");
    starts.iter().for_each(|&start| server.client().write(start, &contents()));
    server.stop();
    (rig, starts)
}

fn members(rig: &Rig) -> Vec<Option<Vec<u8>>> {
    ["d0.img", "d1.img", "d2.img", "d3.img", "s0.img", "s1.img"]
        .map(|name| fs::read(rig.path(name)).ok())
        .into()
}

#[test]
fn a_rebuild_that_loses_blocks_says_so_until_the_last_is_overwritten() {
    let rig = Rig::filled(&(RAID5.to_owned() + ALERTS));
    rig.rot("d0.img");
    rig.remove("d1.img");
    rig.refuses("replace a.toml d1.img new.img", 1, &["bytes are lost", "spindown lost"]);
    assert_eq!(rig.status()["health"], "damaged");
    assert_eq!(rig.json_with(1, "check a.toml")["ok"], false);
    let lost = listed(&rig);

    let mut server = rig.serve("--metrics metrics.prom");
    rig.await_alert("lost|");
    assert!(
        rig.text("metrics.prom").lines().any(|it| it.contains("state=\"damaged\"") && it.ends_with(" 1"))
    );
    assert!(!lost.is_empty() && failing(&mut server.client(), 0) == lost && listed(&rig) == lost);
    server.signal(libc::SIGKILL);
    server.exit_code();

    let (server, (last, rest)) = (rig.serve(""), lost.split_last().unwrap());
    let mut client = server.client();
    rest.iter().for_each(|&offset| client.write(offset, &blocks(offset / BLOCK as u64, 1, 0)));
    assert_eq!((listed(&rig), &rig.status()["health"]), (vec![*last], &"damaged".into()));
    assert_eq!(client.call(TRIM, FUA, *last, BLOCK as u32, &[]), 0);
    assert_eq!(rig.json("check a.toml")["ok"], true);
    server.stop();
    assert_eq!((listed(&rig), &rig.status()["health"]), (vec![], &"ok".into()));
}

#[test]
fn a_disk_that_returns_restores_what_was_lost_without_it() {
    let rig = Rig::filled(RAID5);
    rig.rot("d0.img");
    rig.rename("d1.img", "away");
    let server = rig.serve("");
    assert!(!failing(&mut server.client(), 0).is_empty());
    assert_eq!(rig.status()["health"], "damaged");
    server.stop();
    rig.rename("away", "d1.img");
    let server = rig.serve("");
    rig.await_health("ok");
    server.assert_intact();
}

#[test]
fn a_write_to_part_of_a_lost_block_spares_the_disk_that_is_away() {
    let (rig, starts) = filled_span();
    rig.rot("d0.img");
    rig.rename("d1.img", "away");
    let server = rig.serve("");
    server.client().write(0, &[7; 512]);
    server.stop();
    rig.rename("away", "d1.img");
    let server = rig.serve("");
    server.await_log("d1.img is rebuilt");
    let mut client = server.client();
    assert_eq!((failing(&mut client, starts[1]), client.read(0, 512)), (vec![], vec![7; 512]));
}

#[test]
fn a_disk_that_fell_behind_before_another_died_brings_back_both() {
    let (rig, starts) = filled_span();
    rig.rename("d1.img", "away");
    let mut server = rig.serve("");
    assert_eq!(server.client().call(WRITE, FUA, starts[2], BLOCK as u32, &contents()[..BLOCK]), 0);
    server.signal(libc::SIGKILL);
    server.exit_code();
    rig.rename("away", "d1.img");
    rig.remove("d0.img");
    let server = rig.serve("--read-only");
    assert!(failing(&mut server.client(), starts[1]).is_empty());
    server.stop();
    rig.json("replace a.toml d0.img new.img --accept-loss");
    let server = rig.serve("");
    assert!(starts.iter().all(|&start| failing(&mut server.client(), start).is_empty()));
    rig.await_health("ok");
}

#[test]
fn a_catch_up_keeps_the_blocks_that_it_cannot_compute_and_has_not_missed() {
    let (rig, starts) = filled_span();
    rig.rename("d1.img", "away");
    let (server, all) = (rig.serve(""), contents());
    // So many runs are recorded with rows between them.
    let written = Vec::from_iter((0..all.len()).step_by(2 * BLOCK));
    let mut client = server.client();
    written.iter().for_each(|&at| client.write(starts[1] + at as u64, &blocks(0, 1, 1)));
    server.stop();
    rig.rot("d0.img");
    rig.rename("away", "d1.img");
    let server = rig.serve("");
    server.await_log("d1.img is rebuilt");
    let mut client = server.client();
    for (start, at) in starts[..2].iter().flat_map(|start| written.iter().map(move |at| (start, at + BLOCK)))
    {
        assert!(client.read(start + at as u64, BLOCK) == all[at..][..BLOCK]);
    }
    assert_eq!(client.try_read(starts[1], BLOCK), Err(5));
}

#[test]
fn writes_to_parts_of_lost_blocks_are_kept_and_hold_nothing_up() {
    let rig = Rig::filled(&(RAID5.to_owned() + "\n[log]\nsize = \"1MiB\"\n"));
    rig.rot("d0.img");
    rig.rot("d1.img");
    rig.json_with(1, "scrub a.toml");
    let (lost, server, part) = (listed(&rig), rig.serve(""), [7; 5 * 512]);
    assert!(lost.len() * part.len() > MIB);
    let mut client = server.client();
    lost.iter().for_each(|&offset| client.write(offset + 512, &part));
    fs::File::create(rig.path("s0.img")).and_then(|file| file.set_len(32 << 20)).unwrap();
    rig.json("add a.toml s0.img --as flash");
    server.stop();
    assert_eq!(rig.status()["closed_cleanly"], true);

    rig.remove("d2.img");
    let server = rig.serve("");
    let mut client = server.client();
    assert!(lost.iter().all(|&offset| client.read(offset + 512, part.len()) == part));
    assert_eq!((client.try_read(lost[0], 1024), failing(&mut client, 0)), (Err(5), lost.clone()));
    client.write(lost[0], &[8; 512]);
    client.write(lost[0] + 3072, &[9; 1024]);
    assert_eq!(client.read(lost[0], BLOCK), [&[8; 512][..], &part, &[9; 1024]].concat());
    assert_eq!(listed(&rig), lost[1..]);
}

#[test]
fn the_disks_that_are_left_of_a_span_can_be_read_and_are_not_changed() {
    let (rig, starts) = filled_span();
    for gone in [&["d1.img", "d3.img"][..], &["d0.img"]] {
        gone.iter().for_each(|name| rig.remove(name));
        rig.refuses("serve a.toml --socket nbd.sock", 1, &["too many members", "--read-only"]);
        let (before, server) = (members(&rig), rig.serve("--read-only"));
        let mut client = server.client();
        assert!(failing(&mut client, starts[2]).is_empty());
        assert_eq!(failing(&mut client, starts[1]).len(), contents().len() / BLOCK);
        assert_eq!(client.call(WRITE, 0, starts[2], 512, &[0; 512]), 1);
        rig.refuses("replace a.toml d1.img new.img", 1, &["read-only"]);
        server.stop();
        assert!(members(&rig) == before && !rig.path("new.img").exists());
    }
    rig.json("lost a.toml --mapfile map");
    let map = rig.text("map");
    let (end, size) = (starts[2], starts[1]);
    assert!(map.ends_with(&format!("0x0  {end:#x}  -\n{end:#x}  {size:#x}  +\n")), "{map}");
    rig.refuses("lost a.toml --mapfile map", 2, &["map", "exists"]);
}

#[test]
fn a_rescue_replays_the_log_and_says_when_it_has_gone() {
    let rig = Rig::filled(&(RAID5.replace("timer", "auto") + FLASH));
    let (mut server, new) = (rig.serve(""), blocks(0, 1, 1));
    assert_eq!(server.client().call(WRITE, FUA, 0, BLOCK as u32, &new), 0);
    server.signal(libc::SIGKILL);
    server.exit_code();
    let (before, server) = (members(&rig), rig.serve("--read-only"));
    assert!(server.client().read(0, BLOCK) == new && rig.status()["out_of_date"] == serde_json::json!([]));
    server.stop();
    assert!(members(&rig) == before);

    ["s0.img", "s1.img"].iter().for_each(|name| rig.rename(name, &format!("{name}.away")));
    let server = rig.serve("--read-only");
    server.assert_intact();
    assert_eq!(rig.status()["out_of_date"][0]["length"], rig.status()["capacity_bytes"]);
    server.stop();

    ["s0.img", "s1.img"].iter().for_each(|name| rig.rename(&format!("{name}.away"), name));
    let server = rig.serve("--discard-log");
    assert!(server.client().read(0, BLOCK) == new, "a sound log is never discarded");
}

#[test]
fn an_accepted_loss_keeps_the_rest_and_makes_it_redundant() {
    for gone in [&["d1.img", "d3.img"][..], &["d3.img", "d0.img", "d1.img"]] {
        let (rig, starts) = filled_span();
        gone.iter().for_each(|name| rig.remove(name));
        rig.refuses("replace a.toml d1.img new.img", 1, &["too many members"]);
        rig.refuses("replace a.toml d2.img new.img --accept-loss", 1, &["d2.img", "not in the place"]);
        for (left, name) in (0..gone.len()).rev().zip(gone) {
            let command = format!("replace a.toml {name} new-{name} --accept-loss");
            if left > 1 {
                rig.refuses(&command, 1, &["still gone"])
            } else {
                drop(rig.json(&command))
            }
            assert!(rig.text("a.toml").contains(&format!("new-{name}")));
        }
        let first_lost = if gone.contains(&"d0.img") { 0 } else { starts[1] };
        assert!(listed(&rig).into_iter().eq((first_lost..starts[2]).step_by(BLOCK)));

        rig.remove("d2.img");
        let server = rig.serve("");
        let mut client = server.client();
        assert!(failing(&mut client, starts[2]).is_empty() && client.try_read(starts[1], BLOCK) == Err(5));
        assert_eq!(client.call(TRIM, 0, first_lost, (starts[2] - first_lost) as u32, &[]), 0);
        assert_eq!(rig.status()["health"], "degraded");
    }
}

#[test]
fn looking_at_the_stale_half_of_a_mirror_changes_nothing() {
    let rig = Rig::created(&RAID5.replace("raid5", "raid1").replace(r#", "d2.img""#, ""));
    rig.rename("d1.img", "stale");
    let server = rig.serve("");
    server.client().write(0, &contents());
    server.stop();
    rig.rename("d0.img", "current");
    rig.rename("stale", "d1.img");
    (0..3).for_each(|_| rig.serve("").stop());
    rig.rename("current", "d0.img");
    let server = rig.serve("");
    rig.await_health("ok");
    server.stop();
    rig.remove("d0.img");
    rig.assert_intact();
}
