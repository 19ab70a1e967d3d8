//! The server's start, its sockets, its idleness and its end.

use std::fs;
use std::io::Read;
use std::net::TcpStream;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::{Duration, Instant};

use crate::rig::*;

#[test]
fn a_signal_closes_cleanly_and_keeps_unflushed_writes() {
    let rig = Rig::created(RAID5);
    for (signal, version) in [(libc::SIGTERM, 1), (libc::SIGINT, 2)] {
        let mut server = rig.serve("");
        let mut client = server.client();
        assert_eq!(client.call(crate::client::WRITE, 0, 0, BLOCK as u32, &blocks(0, 1, version)), 0);
        server.signal(signal);
        assert_eq!(server.exit_code(), Some(0));
        client.assert_hung_up();
        assert!(!server.socket.exists() && !rig.path(".a.toml.control").exists());
        assert_eq!(rig.status()["closed_cleanly"], true);
        assert_eq!(rig.serve("").client().read(0, BLOCK), blocks(0, 1, version));
        assert_eq!(rig.status()["closed_cleanly"], false);
    }
}

#[test]
fn sockets_are_for_their_owner_and_displace_nothing() {
    let (rig, other) = (Rig::filled(RAID5), Rig::created(RAID5));
    let server = rig.serve("");
    for socket in ["nbd.sock", ".a.toml.control"] {
        assert_eq!(fs::metadata(rig.path(socket)).unwrap().permissions().mode() & 0o777, 0o600);
    }
    rig.refuses("serve a.toml --socket second.sock", 1, &["in use"]);
    rig.refuses("create a.toml --force", 1, &["in use"]);
    other.refuses(&format!("serve a.toml --socket {}", server.socket.display()), 1, &["another server"]);
    other.refuses("serve a.toml --socket d0.img", 1, &["d0.img", "not a socket"]);
    assert_eq!(other.status()["health"], "ok");
    server.assert_intact();
    assert_eq!(rig.status()["serving"], true);
}

#[test]
fn tcp_is_for_loopback_unless_told_otherwise() {
    let rig = Rig::created(RAID5);
    // The array file is absent, so that nothing could listen even if the guard failed.
    rig.refuses("serve absent.toml --listen 0.0.0.0:0", 2, &["--allow-remote"]);
    rig.refuses("serve absent.toml --listen [::]:0", 2, &["--allow-remote"]);
    rig.refuses("serve absent.toml --listen 0.0.0.0:0 --allow-remote", 2, &["absent.toml"]);
    rig.refuses("serve a.toml", 2, &["--socket", "--listen"]);
    let server = rig.spawn(&mut rig.command("serve a.toml --listen 127.0.0.1:0"), "serve.log").ready();
    let address = server.address();
    let (mut client, mut greeting) = (TcpStream::connect(&address).unwrap(), [0; 16]);
    client.read_exact(&mut greeting).unwrap();
    assert_eq!(&greeting, b"NBDMAGICIHAVEOPT");
    server.stop();
    rig.spawn(&mut rig.command(&format!("serve a.toml --listen {address}")), "serve.log").ready().stop();
}

#[test]
fn loopback_lets_in_another_user_only_by_name() {
    const NOBODY: u32 = 65534;
    if !is_installed("setpriv --reuid 65534 true", "util-linux, and run the tests as root") {
        return;
    }
    let rig = Rig::created(RAID5);
    rig.refuses("serve a.toml --listen 127.0.0.1:0 --allow-user no-such-user", 2, &["no-such-user"]);
    for (flags, is_let_in) in
        [("", false), ("--allow-user 12345", false), ("--allow-user 12345 --allow-user nobody", true)]
    {
        let mut command = rig.command(&format!("serve a.toml --listen 127.0.0.1:0 {flags}"));
        let server = rig.spawn(&mut command, "serve.log").ready();
        let script = format!("head -c 8 </dev/tcp/{}", server.address().replace(':', "/"));
        let greeting = Command::new("bash").args(["-c", &script]).uid(NOBODY).output().unwrap().stdout;
        assert_eq!(greeting == b"NBDMAGIC", is_let_in, "{flags}");
        if !is_let_in {
            server.await_log("the user 65534, who has not been allowed");
        }
        server.stop();
    }
}

#[test]
fn the_server_is_found_by_any_name_of_its_array_file_however_long() {
    let rig = Rig::described(RAID5);
    let file = format!("{}/{}.toml", "folder".repeat(30), "array".repeat(30));
    fs::create_dir(rig.path(&file).parent().unwrap()).unwrap();
    rig.rename("a.toml", &file);
    symlink(&file, rig.path("link.toml")).unwrap();
    rig.json(&format!("create {file}"));
    let server = rig.spawn(&mut rig.command(&format!("serve {file} --socket nbd.sock")), "serve.log").ready();
    assert_eq!(rig.json("status link.toml")["serving"], true);
    server.stop();
}

#[test]
fn systemd_is_told_when_clients_may_connect() {
    let rig = Rig::filled(RAID5);
    let systemd = UnixDatagram::bind(rig.path("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut command = rig.command("serve a.toml --socket nbd.sock");
    let server = rig.spawn(command.env("NOTIFY_SOCKET", rig.path("notify")), "serve.log");
    let mut message = [0; 7];
    systemd.recv(&mut message).unwrap();
    assert_eq!(&message, b"READY=1");
    server.assert_intact();
}

#[test]
fn the_metrics_file_is_there_from_the_start_and_shows_a_failure() {
    let rig = Rig::created(RAID5);
    rig.refuses("serve a.toml --socket nbd.sock --metrics absent/m.prom", 2, &["absent/m.prom"]);
    rig.refuses("serve a.toml --socket nbd.sock --metrics d0.img", 2, &["d0.img", "something else"]);
    rig.remove("d1.img");
    rig.serve("--metrics m.prom").stop();
    let _server = rig.serve("--metrics m.prom");
    let metrics = rig.text("m.prom");
    for line in [
        "a.toml\",state=\"degraded\"} 1",
        "a.toml\",state=\"ok\"} 0",
        "d1.img\"} 1",
        "# TYPE spindown_disk_spin_ups_total counter",
    ] {
        assert!(metrics.contains(&format!("{line}\n")), "{metrics}");
    }
}

#[test]
fn disks_sleep_and_wake_on_command_and_status_leaves_them_alone() {
    let rig = Rig::filled(RAID5);
    let states = |status: serde_json::Value| {
        (0..3).map(|disk| status["disks"][disk]["state"].clone()).collect::<Vec<_>>()
    };
    assert_eq!(states(rig.json("power a.toml sleep")), ["standby"; 3]);
    let server = rig.serve("");
    let asleep = rig.json("power a.toml sleep");
    assert_eq!(states(asleep.clone()), ["standby"; 3]);
    assert_eq!(rig.status()["disks"], asleep["disks"]);
    server.await_log("d2.img is in standby");

    assert_eq!(server.client().read(0, BLOCK), blocks(0, 1, 0));
    assert_eq!(rig.member("d0.img")["wakes"]["read"], 1);
    server.await_log("d0.img is waking, cause: read");
    assert!(!states(rig.json("power a.toml wake")).contains(&"standby".into()));
    assert_eq!(rig.member("d1.img")["wakes"]["operator"], 1);
    server.stop();
}

#[test]
fn an_idle_server_with_a_client_hardly_wakes() {
    let rig = Rig::filled(RAID5);
    let server = rig.serve("--metrics m.prom");
    let mut client = server.client();
    client.read(0, BLOCK);
    let wake_ups = || -> u64 {
        let threads = fs::read_dir(format!("/proc/{}/task", server.child.id())).unwrap();
        let text: String =
            threads.flat_map(|it| fs::read_to_string(it.unwrap().path().join("status"))).collect();
        text.lines()
            .filter_map(|line| line.strip_prefix("voluntary_ctxt_switches:")?.trim().parse::<u64>().ok())
            .sum()
    };
    // The work of the start may still be going on, so any quiet stretch will do.
    wait_until("a quiet stretch", || {
        let (before, start) = (wake_ups(), Instant::now());
        std::thread::sleep(Duration::from_secs(3));
        before > 0
            && wake_ups().checked_sub(before).is_some_and(|count| count < 2 * start.elapsed().as_secs())
    });
}

#[test]
fn every_metric_names_its_array_and_a_stopped_server_is_not_ok() {
    let rig = Rig::created(RAID5);
    let server = rig.serve("--metrics m.prom");
    let label = format!("{{array=\"{}\"", rig.path("a.toml").display());
    let value = |name: &str, more: &str| {
        let start = format!("spindown_{name}{label}{more}}} ");
        rig.text("m.prom").lines().find_map(|line| line.strip_prefix(&start)?.parse::<u64>().ok())
    };
    assert!(rig.text("m.prom").lines().all(|line| line.starts_with('#') || line.contains(&label)));
    assert_eq!((value("up", ""), value("health", ",state=\"ok\"")), (Some(1), Some(1)));
    assert_eq!(value("disk_wakes_total", ",disk=\"d0.img\",cause=\"foreign\""), Some(0));
    assert!(value("updated_timestamp_seconds", "") > Some(1_700_000_000));
    server.stop();
    assert_eq!((value("up", ""), value("health", ",state=\"ok\"")), (Some(0), Some(0)));
}

#[test]
fn status_says_why_a_disk_is_up_and_what_it_cannot_know() {
    let rig = Rig::filled(RAID5);
    let text = String::from_utf8(rig.command("status a.toml").output().unwrap().stdout).unwrap();
    let row = text.lines().find(|line| line.starts_with("d0.img")).unwrap();
    assert!(row.split_whitespace().eq(["d0.img", "data", "ok", "unknown", "unknown", "unknown"]), "{row}");
    for (flags, reason) in [
        ("", "the policy waits for 600 s"),
        ("--policy always-on", "the policy wants it ready"),
        ("--set limits.spin_ups_per_day=0", "its 0 spin-ups"),
    ] {
        let server = rig.serve(flags);
        wait_until(reason, || rig.member("d0.img")["kept_up"].as_str().unwrap().contains(reason));
        server.stop();
    }
    let _server = rig.serve("");
    assert!(rig.json("power a.toml sleep")["disks"][0]["kept_up"].is_null());
}
