//! Arrays of plain disks.

mod changes;
mod losses;
mod moving;
mod serving;

use std::fs;
use std::os::unix::net::UnixStream;

use crate::client::*;
use crate::rig::*;

const PLAIN: &str = r#"[array]
cache = 0

[[group]]
layout = "span"
plain = true
disks = ["a", "b", "c", "p"]

[flash]
disks = ["s0", "s1"]
disk_size = "32MiB"

[io]
wait_for_members = 0
"#;
const SPARE: &str = "\n[spare]\ndisks = [\"spare\"]\n";
const DISKS: [&str; 3] = ["a", "b", "c"];
const LIST: u32 = 3;

/// What the disk called `name` comes with. Their sizes differ.
fn original(name: &str) -> Vec<u8> {
    let nth = name.as_bytes()[0] - b'a';
    blocks(0, (16 + usize::from(nth)) * MIB / BLOCK, nth.into())
}

impl Rig {
    /// Three full disks and an empty one, which are no array yet.
    fn with_disks(more: &str) -> Self {
        let rig = Self::described(&format!("{PLAIN}{ALERTS}{more}"));
        DISKS.iter().for_each(|name| fs::write(rig.path(name), original(name)).unwrap());
        ["p", "spare"].iter().for_each(|name| rig.blank(name, 20));
        rig
    }

    /// Those as an array that is served, and that parity covers.
    fn adopted(more: &str) -> (Self, Process) {
        let rig = Self::with_disks(more);
        rig.json("create a.toml");
        let server = rig.serve("");
        rig.await_health("ok");
        (rig, server)
    }

    fn blank(&self, name: &str, mebibytes: usize) {
        fs::File::create(self.path(name)).unwrap().set_len((mebibytes * MIB) as u64).unwrap();
    }

    fn holds(&self, name: &str, bytes: &[u8]) -> bool {
        fs::read(self.path(name)).unwrap() == bytes
    }

    fn disk(&self, name: &str) -> serde_json::Value {
        let disks = self.status()["disks"].as_array().unwrap().clone();
        disks.into_iter().find(|disk| disk["name"] == name).unwrap()
    }

    /// Shows that parity covers the disk called `name`, by doing without it.
    fn assert_covered(&self, name: &str, export: &str, bytes: &[u8]) {
        self.rename(name, "away");
        let server = self.serve("--read-only");
        assert!(server.serves(export, bytes));
        server.stop();
        self.rename("away", name);
    }
}

impl Process {
    fn export(&self, name: &str) -> Client {
        Client::to_export(UnixStream::connect(&self.socket).unwrap(), name)
    }

    fn exports(&self) -> Vec<String> {
        let replies = Client::greet(&self.socket, 3).option(LIST, &[]).into_iter().filter(|it| it.0 != ACK);
        replies.map(|(_, data)| String::from_utf8(data[4..].to_vec()).unwrap()).collect()
    }

    fn serves(&self, export: &str, bytes: &[u8]) -> bool {
        let mut client = self.export(export);
        client.capacity == bytes.len() as u64 && client.read(0, bytes.len()) == bytes
    }
}

/// `bytes` with `new` at `offset`.
fn with(mut bytes: Vec<u8>, offset: usize, new: &[u8]) -> Vec<u8> {
    bytes[offset..][..new.len()].copy_from_slice(new);
    bytes
}
