//! An array of files in a temporary folder, and the commands and the server that work on it.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;

use crate::client::Client;

/// How long to wait for what must happen, on a loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(120);
pub const BLOCK: usize = 4096;
pub const MIB: usize = 1 << 20;
/// The blocks of [`contents`] that each member of [`RAID5`] holds, besides parity.
pub const BLOCKS_A_MEMBER: usize = 512;
const MARK: &[u8] = b"a block of a test";

pub const RAID5: &str = r#"# A comment that must survive.
[array]
policy = "timer"
cache = "4MiB"

[[group]]
layout = "raid5"
disks = ["d0.img", "d1.img", "d2.img"]
disk_size = "48MiB"

[io]
wait_for_members = 0
"#;

pub const FLASH: &str = "\n[flash]\ndisks = [\"s0.img\", \"s1.img\"]\ndisk_size = \"32MiB\"\n";
/// Adds a line to `alerts` for each alert. Only the test's own words reach the shell.
pub const ALERTS: &str = r#"
[alerts]
command = ["sh", "-c", 'printf "%s|%s|%s\n" "$SPINDOWN_EVENT" "$SPINDOWN_MEMBER" "$SPINDOWN_MESSAGE" >> "${SPINDOWN_ARRAY%/*}/alerts"']
"#;
pub const NVRAM: &str = "\n[nvram]\npath = \"nvram.img\"\nsize = \"8MiB\"\n";

/// Blocks that differ by address and version, and that can be found in a member.
pub fn blocks(first: u64, count: usize, version: u64) -> Vec<u8> {
    let mut bytes = vec![0; count * BLOCK];
    for (block, index) in bytes.chunks_mut(BLOCK).zip(first..) {
        fastrand::Rng::with_seed(index << 32 | version).fill(block);
        block[..MARK.len()].copy_from_slice(MARK);
    }
    bytes
}

/// What [`Rig::filled`] writes.
pub fn contents() -> Vec<u8> {
    blocks(0, 6 * MIB / BLOCK, 0)
}

pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Whether `probe` runs. `package` is Debian's name for what brings it. A test that lacks it is skipped aloud,
/// or fails if `SPINDOWN_REQUIRE_TOOLS` is set.
pub fn is_installed(probe: &str, package: &str) -> bool {
    let mut words = probe.split(' ');
    let output = Command::new(words.next().unwrap()).args(words).output();
    let is_installed = output.is_ok_and(|output| output.status.success());
    if !is_installed {
        assert!(std::env::var_os("SPINDOWN_REQUIRE_TOOLS").is_none(), "`{probe}` fails; install {package}");
        // The test harness hides what `eprintln!` prints, but not this.
        let line = format!("SKIPPED a test: `{probe}` fails; install {package}\n");
        std::io::stderr().write_all(line.as_bytes()).unwrap();
    }
    is_installed
}

pub struct Rig {
    pub folder: TempDir,
}

impl Rig {
    /// A folder that holds only the array file `a.toml`.
    pub fn described(array_file: &str) -> Self {
        let rig = Self { folder: tempfile::tempdir().unwrap() };
        fs::write(rig.path("a.toml"), array_file).unwrap();
        rig
    }

    pub fn created(array_file: &str) -> Self {
        let rig = Self::described(array_file);
        rig.json("create a.toml");
        rig
    }

    /// A closed array that begins with [`contents`].
    pub fn filled(array_file: &str) -> Self {
        let rig = Self::created(array_file);
        let server = rig.serve("");
        server.client().write(0, &contents());
        server.stop();
        rig
    }

    /// A served array that begins with [`contents`], and on which a job takes many batches and at least a second.
    /// Its disks sleep, and take that long to wake.
    pub fn slow(more: &str) -> (Self, Process) {
        let model = "active_watts = 8\nidle_watts = 5\nrpm = 7200\nseek_ms = 8\nmegabytes_per_s = 200\n\
   modes = [{ name = 'standby', watts = 1, enter_s = 0, enter_joules = 0, wake_s = 1.5, wake_joules = 9 }]";
        let rig = Self::described(
            &(RAID5.replace("48MiB\"", "200MiB\"\nmodel = 'slow.toml'\npower = 'emulate'") + more),
        );
        fs::write(rig.path("slow.toml"), model).unwrap();
        rig.json("create a.toml");
        let server = rig.serve("");
        server.client().write(0, &contents());
        server.client().write(200 * MIB as u64, &contents());
        rig.json("power a.toml sleep");
        (rig, server)
    }

    /// Pauses the next job, and gives its number.
    pub fn pause_first_job(&self) -> u64 {
        let first = || self.json("jobs a.toml")["jobs"][0]["id"].as_u64();
        wait_until("a job", || first().is_some());
        let id = first().unwrap();
        assert_eq!(self.json(&format!("jobs a.toml pause {id}"))["jobs"][0]["paused"], true);
        id
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn text(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn remove(&self, name: &str) {
        fs::remove_file(self.path(name)).unwrap();
    }

    pub fn rename(&self, from: &str, to: &str) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_spindown"));
        command.current_dir(&self.folder).args(arguments.split_whitespace()).env_remove("NOTIFY_SOCKET");
        command
    }

    /// The document of a command that must exit with `status`.
    pub fn json_with(&self, status: i32, arguments: &str) -> Value {
        let output = self.command(arguments).arg("--output-format=json").output().unwrap();
        assert_eq!(
            output.status.code(),
            Some(status),
            "{arguments}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        serde_json::from_slice(&output.stdout).unwrap()
    }

    pub fn json(&self, arguments: &str) -> Value {
        self.json_with(0, arguments)
    }

    pub fn status(&self) -> Value {
        self.json("status a.toml")
    }

    /// The status of the member whose path ends in `name`.
    pub fn member(&self, name: &str) -> Value {
        let status = self.status();
        let mut disks = status["disks"].as_array().unwrap().iter();
        let found = disks.find(|disk| disk["name"].as_str().unwrap().ends_with(name));
        found.unwrap_or_else(|| panic!("{name} is not in {status}")).clone()
    }

    /// Checks that a command exits with `status` and that its complaint has each of `words`.
    pub fn refuses(&self, arguments: &str, status: i32, words: &[&str]) {
        let mut command = self.command(arguments);
        let mut process = self.spawn(&mut command, "refusal.log");
        let (code, log) = (process.exit_code(), process.log());
        let is_named = words.iter().all(|word| log.contains(word));
        assert!(code == Some(status) && is_named, "{arguments}: {code:?}, {log}");
    }

    pub fn spawn(&self, command: &mut Command, log: &str) -> Process {
        let log = self.path(log);
        let child = command.stdout(Stdio::null()).stderr(File::create(&log).unwrap()).spawn().unwrap();
        Process { child, log, socket: self.path("nbd.sock") }
    }

    /// A server on `nbd.sock` that is ready for clients.
    pub fn serve(&self, flags: &str) -> Process {
        self.spawn(&mut self.command(&format!("serve a.toml --socket nbd.sock {flags}")), "serve.log").ready()
    }

    /// Waits for an alert whose line starts with `start`.
    pub fn await_alert(&self, start: &str) {
        wait_until(start, || self.alerts().lines().any(|line| line.starts_with(start)));
    }

    pub fn alerts(&self) -> String {
        fs::read_to_string(self.path("alerts")).unwrap_or_default()
    }

    pub fn await_health(&self, health: &str) {
        let start = Instant::now();
        loop {
            let status = self.status();
            if status["health"] == health {
                return;
            }
            assert!(start.elapsed() < PATIENCE, "waited in vain for {health}: {status}");
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    pub fn edit(&self, name: &str, old: &str, new: &str) {
        let text = self.text(name);
        assert!(text.contains(old), "{text}");
        fs::write(self.path(name), text.replace(old, new)).unwrap();
    }

    pub fn set_len(&self, member: &str, len: usize) {
        File::options().write(true).open(self.path(member)).unwrap().set_len(len as u64).unwrap();
    }

    pub fn assert_intact(&self) {
        let server = self.serve("");
        server.assert_intact();
        server.stop();
    }

    /// Flips a bit in every copy of a test's block that `member` holds.
    pub fn rot(&self, member: &str) {
        let bytes = fs::read(self.path(member)).unwrap();
        let found: Vec<_> =
            (0..bytes.len()).step_by(BLOCK).filter(|&at| bytes[at..].starts_with(MARK)).collect();
        found.iter().for_each(|&at| self.overwrite(member, at + 999, &[bytes[at + 999] ^ 4]));
        assert!(!found.is_empty());
    }

    pub fn overwrite(&self, member: &str, offset: usize, bytes: &[u8]) {
        let file = File::options().write(true).open(self.path(member)).unwrap();
        file.write_all_at(bytes, offset as u64).and_then(|()| file.sync_data()).unwrap();
    }
}

/// A running command. Dropping it sends SIGKILL.
pub struct Process {
    pub child: Child,
    pub socket: PathBuf,
    log: PathBuf,
}

impl Process {
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    pub fn await_log(&self, words: &str) {
        wait_until(words, || self.log().contains(words));
    }

    pub fn ready(mut self) -> Self {
        wait_until("the server", || {
            assert!(self.child.try_wait().unwrap().is_none(), "{}", self.log());
            self.log().split_once("listening on").is_some_and(|(_, rest)| rest.contains('\n'))
        });
        self
    }

    /// Where it says that it listens.
    pub fn address(&self) -> String {
        self.log().split_once("listening on ").unwrap().1.lines().next().unwrap().to_owned()
    }

    pub fn client(&self) -> Client {
        Client::connect(&self.socket)
    }

    pub fn assert_intact(&self) {
        let contents = contents();
        assert!(self.client().read(0, contents.len()) == contents);
    }

    pub fn signal(&self, signal: i32) {
        // SAFETY: `kill` takes no pointer, and the child has not been waited for, so the id is still its own.
        assert_eq!(unsafe { libc::kill(self.child.id() as i32, signal) }, 0);
    }

    pub fn exit_code(&mut self) -> Option<i32> {
        wait_until("an exit", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap().code()
    }

    pub fn stop(mut self) {
        self.signal(libc::SIGTERM);
        let (code, log) = (self.exit_code(), self.log());
        assert!(code == Some(0) && !log.contains("panicked"), "{code:?}: {log}");
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only if it has ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("{:.4000}", fs::read_to_string(&self.log).unwrap_or_default());
        }
    }
}
