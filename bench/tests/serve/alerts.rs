//! The user's alert command.

use crate::rig::*;

#[test]
fn an_alert_can_be_tested_with_and_without_a_server() {
    let rig = Rig::created(&format!("{RAID5}{ALERTS}"));
    rig.json("check a.toml --test-alert");
    let server = rig.serve("");
    rig.json("check a.toml --test-alert");
    assert_eq!(rig.alerts().matches("test||this is a test").count(), 2);
    server.stop();
    rig.refuses("check a.toml --test-alert --set alerts.command=false", 1, &["false has failed"]);
    rig.refuses("check a.toml --test-alert --set alerts.command=./absent", 1, &["cannot be run"]);
    rig.refuses("check a.toml --test-alert --set alerts=", 2, &["[alerts]"]);
}

#[test]
fn a_members_name_reaches_the_command_as_text() {
    let name = "$(touch ran);`touch ran`.img";
    let rig = Rig::filled(&format!("{}{ALERTS}", RAID5.replace("d1.img", name)));
    let server = rig.serve("--set cache=0");
    rig.set_len(name, 0);
    server.assert_intact();
    rig.await_alert(&format!("failed|{name}|{name} has failed"));
    assert!(!rig.path("ran").exists());
}

#[test]
fn a_lost_block_raises_one_alert_however_often_it_is_read() {
    let rig = Rig::filled(&format!("{RAID5}{ALERTS}"));
    rig.rot("d0.img");
    rig.rot("d1.img");
    let server = rig.serve("");
    for _ in 0..3 {
        assert!(server.client().try_read(0, BLOCK).is_err());
        rig.await_alert("lost|d0.img");
    }
    server.stop();
    assert_eq!(rig.alerts().matches("lost|d0.img").count(), 1);
}
