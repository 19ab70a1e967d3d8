//! Members that are late, that come back, and that do not, so that a spare takes over.

use std::fs;

use crate::rig::*;

#[test]
fn serve_waits_for_a_member_that_is_late_and_not_for_one_that_had_failed() {
    let rig = Rig::filled(RAID5);
    let patient = || {
        rig.spawn(
            &mut rig.command("serve a.toml --socket nbd.sock --set io.wait_for_members=1h"),
            "serve.log",
        )
    };
    for late in [&["d1.img"][..], &["d0.img", "d1.img", "d2.img"]] {
        late.iter().for_each(|name| rig.rename(name, &format!("{name}.away")));
        let server = patient();
        server.await_log("waiting up to");
        late.iter().for_each(|name| rig.rename(&format!("{name}.away"), name));
        let server = server.ready();
        assert!(rig.status()["health"] == "ok" && !server.log().contains("left out"));
        server.stop();
    }
    rig.remove("d1.img");
    rig.serve("").stop();
    patient().ready().stop();
}

#[test]
fn with_every_member_absent_serve_fails_so_that_it_is_tried_again() {
    let rig = Rig::filled(&format!("{RAID5}{ALERTS}"));
    ["d0.img", "d1.img", "d2.img"].into_iter().for_each(|name| rig.remove(name));
    for _ in 0..2 {
        rig.refuses("serve a.toml --socket nbd.sock", 1, &["d2.img (it is missing)", "Bring them back"]);
    }
    assert!(rig.alerts().starts_with("unavailable||") && rig.alerts().lines().count() == 1);
}

#[test]
fn a_member_that_was_away_while_nothing_was_written_is_given_nothing() {
    let rig = Rig::filled(RAID5);
    rig.rename("d1.img", "away.img");
    rig.serve("").stop();
    rig.rename("away.img", "d1.img");
    let server = rig.serve("");
    rig.await_health("ok");
    // Its superblocks, a few times over.
    assert!(
        rig.member("d1.img")["writes"].as_u64() < Some(16)
            && rig.member("d0.img")["reads"].as_u64() < Some(8),
        "{}",
        rig.status()
    );
    server.stop();
    rig.remove("d0.img");
    rig.assert_intact();
}

#[test]
fn a_member_that_returns_is_brought_up_to_date_while_serving_or_at_the_next_start() {
    for restarts in [false, true] {
        let rig = Rig::filled(&format!("{RAID5}{ALERTS}"));
        rig.rename("d1.img", "away.img");
        let mut server = rig.serve("");
        rig.await_alert("failed|d1.img");
        server.client().write(8 * MIB as u64, &blocks(0, 64, 1));
        if restarts {
            server.stop();
            rig.rename("away.img", "d1.img");
            server = rig.serve("");
        } else {
            rig.rename("away.img", "d1.img");
        }
        rig.await_alert("returned|d1.img");
        rig.await_health("ok");
        server.stop();
        rig.remove("d0.img");
        let server = rig.serve("");
        server.assert_intact();
        assert!(server.client().read(8 * MIB as u64, 64 * BLOCK) == blocks(0, 64, 1));
    }
}

#[test]
fn a_member_that_keeps_dropping_out_stays_out_until_it_is_replaced() {
    let rig = Rig::filled(&format!("{RAID5}{ALERTS}"));
    for round in 0..4 {
        rig.rename("d1.img", "away.img");
        rig.serve("").stop();
        rig.rename("away.img", "d1.img");
        let server = rig.serve("");
        rig.await_health(if round < 3 { "ok" } else { "degraded" });
        server.stop();
    }
    rig.await_alert("barred|d1.img");
    assert_eq!(rig.json("replace a.toml d1.img d1.img")["health"], "ok");
    rig.rename("d1.img", "away.img");
    rig.serve("").stop();
    rig.rename("away.img", "d1.img");
    let _server = rig.serve("");
    rig.await_health("ok");
}

#[test]
fn a_mirror_that_has_been_used_alone_is_not_overwritten() {
    let mirror = RAID5.replace("raid5", "raid1").replace(", \"d2.img\"", "");
    let (rig, elsewhere) = (Rig::filled(&mirror), Rig::described(&mirror));
    fs::rename(rig.path("d1.img"), elsewhere.path("d1.img")).unwrap();
    let server = rig.serve("");
    let other = elsewhere.serve("");
    other.client().write(0, &blocks(0, 1, 9));
    other.stop();
    let before = fs::read(elsewhere.path("d1.img")).unwrap();
    fs::rename(elsewhere.path("d1.img"), rig.path("d1.img")).unwrap();
    server.await_log("may hold writes of its own");
    server.stop();
    assert!(fs::read(rig.path("d1.img")).unwrap() == before);
}

#[test]
fn a_spare_takes_over_by_itself_but_not_one_that_holds_data() {
    let spares = "[spare]\ndisks = ['absent.img', 'used.img', 'blank.img', 'last.img']\n";
    let rig = Rig::filled(&format!("{RAID5}{ALERTS}{spares}"));
    for (name, text) in [("used.img", "the only copy"), ("blank.img", ""), ("last.img", "")] {
        fs::write(rig.path(name), text).unwrap();
    }
    let server = rig.serve("--set cache=0");
    rig.set_len("d1.img", 0);
    server.assert_intact();
    rig.await_alert("rebuilt|blank.img");
    assert!(
        rig.alerts().contains("spare-refused|d1.img|the spare used.img")
            && rig.alerts().contains("spare|d1.img")
    );
    let status = rig.status();
    assert!(status["health"] == "ok" && status["spares"].as_array().unwrap().len() == 3, "{status}");
    server.stop();
    assert!(rig.text("a.toml").contains("['absent.img', 'used.img', 'last.img']"));
    assert!(rig.text("used.img") == "the only copy" && !rig.path("absent.img").exists());
    rig.edit("a.toml", "'last.img'", "");
    rig.remove("d0.img");
    rig.assert_intact();
}
