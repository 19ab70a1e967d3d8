//! SIGHUP and `reload`.

use crate::rig::*;

#[test]
fn sighup_changes_the_policy_and_moves_the_log_under_a_connected_client() {
    let rig = Rig::filled(&format!("{RAID5}{FLASH}"));
    let server = rig.serve("--set limits.spin_ups_per_day=0");
    let mut client = server.client();
    rig.edit("a.toml", "\"timer\"", "\"auto\"");
    server.signal(libc::SIGHUP);
    server.await_log("reloaded: policy auto");
    client.write(8 * MIB as u64, &blocks(0, 4, 1));
    let status = rig.json("power a.toml sleep");
    assert!(status["policy"] == "auto" && status["log"]["place"] == "2 copies on flash", "{status}");
    assert!(status["disks"][0]["power"] != "standby", "the override is forgotten");
    drop(server);
    let server = rig.serve("");
    server.assert_intact();
    assert!(server.client().read(8 * MIB as u64, 4 * BLOCK) == blocks(0, 4, 1));
}

#[test]
fn new_limits_bind_at_once_and_a_bad_file_changes_nothing() {
    let rig = Rig::filled(&format!("{RAID5}[limits]\nspin_ups_per_day = 0\n"));
    rig.refuses("reload a.toml", 1, &["no server"]);
    let server = rig.serve("");
    let sleeps = || rig.json("power a.toml sleep")["disks"][0]["power"] == "standby";
    rig.edit("a.toml", "per_day = 0", "per_day = 5");
    for (old, new, complaint) in [
        ("\"timer\"", "\"timre\"", "timre"),
        ("\"timer\"", "\"paraid\"", "gears"),
        ("[limits]", "[limits", "not valid TOML"),
        ("raid5", "span", "No command makes it so"),
        ("[io]", "[log]\nsize = '2MiB'\n[io]", "log.size: the log keeps"),
        ("[io]", "[scrub]\ntrust_data = true\n[io]", "scrub.trust_data has changed"),
        ("[io]", "[io]\ndirect = false", "takes a restart"),
    ] {
        rig.edit("a.toml", old, new);
        rig.refuses("reload a.toml", 2, &[complaint, "old settings stay"]);
        server.signal(libc::SIGHUP);
        assert!(!sleeps());
        wait_until("the refusals", || server.log().matches(complaint).count() >= 2);
        rig.edit("a.toml", new, old);
    }
    rig.json("reload a.toml");
    assert!(sleeps());
    server.stop();
    rig.edit("a.toml", "[io]", "[log]\nsize = '2MiB'\n[io]");
    rig.serve("").await_log("log.size: the log keeps");
}
