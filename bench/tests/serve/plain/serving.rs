//! Each disk as an export of its own.

use std::net::Shutdown;

use super::*;

#[test]
fn each_disk_is_an_export_and_is_whole_by_itself_after_a_kill_and_a_stop() {
    let rig = Rig::with_disks("");
    rig.json("create a.toml");
    let server = rig.serve("");
    assert_eq!(server.exports(), ["disk1", "disk2", "disk3"]);
    let mut second = server.export("disk2");
    second.write(1000, &[7; 9000]);
    assert_eq!(second.call(WRITE_ZEROES, FUA, MIB as u64, MIB as u32, &[]), 0);
    assert_eq!(second.call(WRITE, 0, second.capacity - 1, 2, &[1; 2]), ENOSPC);
    drop(server);
    assert_eq!(rig.disk("b")["plain"]["stands_alone"], false);
    rig.refuses("create a.toml --force", 2, &["writes that the disks lack"]);

    let (server, changed) = (rig.serve(""), with(with(original("b"), 1000, &[7; 9000]), MIB, &vec![0; MIB]));
    assert!(server.serves("disk2", &changed) && server.serves("disk3", &original("c")));
    server.stop();
    assert_eq!(rig.disk("b")["plain"]["stands_alone"], true);
    assert!(rig.holds("a", &original("a")) && rig.holds("b", &changed) && rig.holds("c", &original("c")));
}

#[test]
fn there_is_no_other_export_no_trim_and_no_hole() {
    let (_rig, server) = Rig::adopted("");
    let mut client = Client::greet(&server.socket, 3);
    for name in ["", "disk4", "disk0"] {
        let (kind, words) = client.option(GO, &naming(name)).remove(0);
        assert!(kind == 1 << 31 | 6 && words.ends_with(b"name one of disk1, disk2, disk3"));
    }
    let (send_trim, send_write_zeroes) = (1 << 5, 1 << 6);
    let flags = number(&client.option(INFO, &naming("disk1"))[0].1[10..]);
    assert_eq!(flags & (send_trim | send_write_zeroes), send_write_zeroes);
    client.put_option(EXPORT_NAME, 0, &[]);
    client.assert_hung_up();

    assert_eq!(server.export("disk1").call(WRITE_ZEROES, 0, 0, 16 * MIB as u32, &[]), 0);
    let (structured_replies, set_contexts, block_status) = (8, 10, 7);
    let mut client = Client::greet(&server.socket, 3);
    client.option(structured_replies, &[]);
    client.option(set_contexts, b"\0\0\0\x05disk1\0\0\0\x01\0\0\0\x0fbase:allocation");
    client.option(GO, &naming("disk1"));
    client.put(&header(block_status, 0, 0, 0, 16 * MIB as u32));
    let reply = client.take(32);
    assert_eq!([16, 24, 28].map(|at| number(&reply[at..at + 4])), [12, 16 * MIB as u64, 0]);
}

#[test]
fn a_client_that_has_stopped_sending_gives_way_only_on_its_own_disk() {
    let (_rig, server) = Rig::adopted("");
    for (rival, error, version) in [("disk1", 0, 11), ("disk2", ESHUTDOWN, 12)] {
        let mut client = server.export("disk2");
        // The write waits until the client takes the first reply.
        let reads = (0..5).flat_map(|nth| header(READ, 0, nth, 0, 16 * MIB as u32));
        client.put(&Vec::from_iter(
            reads.chain(header(WRITE, 0, u64::MAX, 0, BLOCK as u32)).chain(blocks(0, 1, 11)),
        ));
        client.stream.shutdown(Shutdown::Write).unwrap();
        server.export(rival).write(0, &blocks(0, 1, 12));
        for _ in 0..6 {
            match client.reply().unwrap() {
                (u64::MAX, found) => assert_eq!(found, error),
                _ => drop(client.take(16 * MIB)),
            }
        }
        assert!(server.export("disk2").read(0, BLOCK) == blocks(0, 1, version));
    }
}

#[test]
fn ranges_and_wakes_have_the_offsets_of_their_disk() {
    let rig = Rig::with_disks("");
    let model = "active_watts = 8\nidle_watts = 5\nrpm = 7200\nseek_ms = 8\nmegabytes_per_s = 200\n\
                 modes = [{ name = 'standby', watts = 1, enter_s = 0, enter_joules = 0, wake_s = 0.1, wake_joules = 9 }]";
    fs::write(rig.path("quick.toml"), model).unwrap();
    rig.edit("a.toml", "plain = true", "plain = true\nmodel = 'quick.toml'\npower = 'emulate'");
    rig.json("create a.toml");
    let server = rig.serve("--metrics m.prom");
    assert!(rig.text("m.prom").contains("disk=\"b\",export=\"disk2\"} 0"));
    rig.await_health("ok");
    rig.refuses("pin a.toml --range 0:1MiB", 2, &["--disk", "disk1, disk2, disk3"]);
    rig.refuses("pin a.toml --disk disk1 --range 16MiB:1MiB", 2, &[]);
    assert_eq!(rig.json("pin a.toml --disk disk2 --range 1MiB:1MiB")["pinned_bytes"], MIB);
    rig.json("power a.toml sleep");
    let read = rig.disk("b")["bytes_read"].clone();
    assert!(server.export("disk2").read(MIB as u64, BLOCK) == original("b")[MIB..][..BLOCK]);
    assert_eq!(rig.disk("b")["bytes_read"], read);
    server.export("disk3").read(9 * MIB as u64, BLOCK);
    wait_until("the wake", || {
        let wakes = rig.json("wakes a.toml")["wakes"].as_array().unwrap().clone();
        wakes.iter().any(|wake| wake["export"] == "disk3" && wake["offset"] == 9 * MIB)
    });
}

#[test]
fn udev_is_told_to_hide_the_filesystems_of_created_arrays() {
    let rig = Rig::with_disks("");
    let ask = |device: &str, links: &str, parent: &str| {
        let mut command = rig.command(&format!("examine --udev-plain . {device}"));
        String::from_utf8(
            command.env("DEVLINKS", links).env("SPINDOWN_PLAIN", parent).output().unwrap().stdout,
        )
        .unwrap()
    };
    let links = "/dev/disk/by-uuid/1 /dev/disk/by-id/x /dev/disk/by-label/y /dev/disk/by-partuuid/2";
    assert_eq!(ask("a", links, ""), "");
    rig.json("create a.toml");
    for device in ["a", "p"] {
        let said = ask(device, links, "");
        assert!(
            said.contains("ID_FS_USAGE=raid\n") && said.ends_with("LINKS=disk/by-id/x disk/by-partuuid/2\n")
        );
    }
    assert_eq!(ask("spare", links, ""), "");
    assert!(ask("spare", links, rig.status()["id"].as_str().unwrap()).ends_with("LINKS=disk/by-id/x\n"));
    // At boot, the link that the array file names is yet to be made.
    rig.edit("a.toml", "\"b\"", "\"/dev/disk/by-id/x\"");
    assert!(ask("spare", links, "").contains("SPINDOWN_PLAIN="));
}
