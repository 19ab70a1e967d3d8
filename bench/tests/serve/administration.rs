//! Random administration, two commands at a time, through a server that is killed, under a client that verifies.
//!
//! `SPINDOWN_ADMIN_ROUNDS` lengthens it, and `SPINDOWN_ADMIN_SEED` chooses other commands. A seed fixes the draws,
//! but not how the processes interleave.

use std::io::{self, Read, Write};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use serde_json::Value;

use crate::client::*;
use crate::rig::*;

const ARRAY: &str = "[array]\ncache = '1MiB'\n[[group]]\nlayout = 'span'\ndisks = ['d0', 'd1', 'p0']\ndisk_size = '24MiB'\n\
                     [flash]\ndisks = ['s0', 's1']\ndisk_size = '16MiB'\n[spare]\ndisks = []\n[io]\nwait_for_members = 0\n";
/// They reach onto the second data disk.
const BLOCKS: usize = 8192;
/// A new array is made after this many rounds, since disks only ever join.
const ROUNDS_AN_ARRAY: u64 = 40;
/// What a command may say when the other has had its turn first.
const REFUSALS: [&str; 5] = [
    "must end or be cancelled first",
    "it is not a member",
    "neither a member nor a spare",
    "a member already",
    "too small for this layout",
];

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

/// For each block, the versions that it may hold: the last that was acknowledged, and those in doubt.
struct Ledger {
    legal: Vec<Vec<u64>>,
    version: u64,
}

impl Ledger {
    fn check(&self, first: usize, bytes: &[u8]) {
        for (block, index) in bytes.chunks(BLOCK).zip(first..) {
            let legal =
                Vec::from_iter(self.legal[index].iter().map(|&version| blocks(index as u64, 1, version)));
            for (nth, sector) in block.chunks(512).enumerate() {
                let is_legal = legal.iter().any(|bytes| bytes[nth * 512..].starts_with(sector));
                assert!(is_legal, "block {index} is none of the versions {:?}", self.legal[index]);
            }
        }
    }

    /// Reads some blocks and writes them anew. It fails only if the server has gone.
    fn step(&mut self, client: &mut Client, rng: &mut Rng) -> io::Result<()> {
        let (count, first) = (1 << rng.u8(..7), rng.usize(..BLOCKS - 64));
        let mut call = |kind, flags, payload: &[u8], answer: &mut [u8]| {
            let head = header(kind, flags, 0, (first * BLOCK) as u64, (count * BLOCK) as u32);
            client.stream.write_all(&[&head, payload].concat())?;
            assert_eq!(client.reply()?, (0, 0), "a request has failed");
            client.stream.read_exact(answer)
        };
        let mut bytes = vec![0; count * BLOCK];
        call(READ, 0, &[], &mut bytes)?;
        self.check(first, &bytes);
        self.version += 1;
        self.legal[first..][..count].iter_mut().for_each(|legal| legal.push(self.version));
        call(WRITE, 0, &blocks(first as u64, count, self.version), &mut [])?;
        call(FLUSH, 0, &[], &mut [])?;
        self.legal[first..][..count].fill(vec![self.version]);
        Ok(())
    }
}

fn names(status: &Value, is_flash: bool) -> Vec<&str> {
    let disks = status["disks"].as_array().unwrap().iter();
    disks
        .filter(|disk| (disk["role"] == "flash") == is_flash)
        .map(|disk| disk["name"].as_str().unwrap())
        .collect()
}

/// A command that suits the array in `status`. It brings in the file `new`, if any.
fn draw(status: &Value, new: &str, rng: &mut Rng) -> String {
    let (disks, flash) = (names(status, false), names(status, true));
    let (disk, ssd) = (disks[rng.usize(..disks.len())], rng.choice(&flash));
    match (rng.u8(..12), ssd, status["spares"][0].as_str()) {
        (0 | 1, ..) => format!("replace a.toml {disk} {new}"),
        (2..=4, Some(ssd), _) => format!("replace a.toml {ssd} {new}"),
        (5, ..) if disks.len() < 8 => format!("add a.toml {new}"),
        (6, ..) if disks.len() == 4 => format!("add a.toml {new} --as parity"),
        (7 | 8, Some(ssd), _) if flash.len() > 2 => format!("remove a.toml {ssd}"),
        (7 | 8, ..) => format!("add a.toml {new} --as flash"),
        (9, _, Some(spare)) => format!("remove a.toml {spare}"),
        (9, ..) => format!("add a.toml {new} --as spare"),
        _ => format!("{} a.toml", ["grow", "reload", "scrub"][rng.usize(..3)]),
    }
}

/// Runs `commands` at once, and kills the server among them after `kill_after`. Gives how many succeeded.
fn run_round(
    rig: &Rig,
    server: &Process,
    commands: &[String],
    kill_after: Option<Duration>,
    rng: &mut Rng,
) -> usize {
    let outputs = thread::scope(|scope| {
        let start = |command| {
            let (mut command, pause) = (rig.command(command), Duration::from_millis(rng.u64(..60)));
            scope.spawn(move || {
                thread::sleep(pause);
                command.output().unwrap()
            })
        };
        let running = Vec::from_iter(commands.iter().map(String::as_str).map(start));
        if let Some(pause) = kill_after {
            thread::sleep(pause);
            server.signal(libc::SIGKILL);
        }
        Vec::from_iter(running.into_iter().map(|thread| thread.join().unwrap()))
    });
    for (output, command) in outputs.iter().zip(commands).filter(|(output, _)| !output.status.success()) {
        let said = String::from_utf8_lossy(&output.stderr);
        let has_no_server = ["the server hung up", "cannot ask the server", "no server is running"];
        let mut excuses = REFUSALS.iter().chain(has_no_server.iter().filter(|_| kill_after.is_some()));
        assert!(excuses.any(|excuse| said.contains(excuse)), "{command}: {said}");
    }
    outputs.iter().filter(|output| output.status.success()).count()
}

/// Gives how many commands succeeded.
fn live(seed: u64, rounds: u64) -> usize {
    let (rig, mut rng) = (Rig::created(ARRAY), Rng::with_seed(seed));
    let (mut server, mut successes) = (rig.serve(""), 0);
    let mut ledger = Ledger { legal: vec![vec![0]; BLOCKS], version: 0 };
    server.client().write(0, &blocks(0, BLOCKS, 0));
    for round in 0..rounds {
        let status = rig.status();
        let commands = ["a", "b"].map(|letter| draw(&status, &format!("n{round}{letter}"), &mut rng));
        let kill_after = (rng.u8(..3) == 0).then(|| Duration::from_millis(rng.u64(..300)));
        println!("seed {seed}, round {round}: {commands:?}, kill after {kill_after:?}");
        let (mut client, mut traffic) = (server.client(), rng.fork());
        thread::scope(|scope| {
            let commands = scope.spawn(|| run_round(&rig, &server, &commands, kill_after, &mut rng));
            while !commands.is_finished() {
                if let Err(error) = ledger.step(&mut client, &mut traffic) {
                    assert!(kill_after.is_some(), "{error}");
                    break;
                }
                thread::sleep(Duration::from_millis(2));
            }
            successes += commands.join().unwrap();
        });
        if kill_after.is_some() {
            drop(server);
            server = rig.serve("");
            // The crash may have fallen between the old SSD's leaving and the new one's coming.
            let status = rig.status();
            for disk in status["disks"].as_array().unwrap().iter().filter(|disk| disk["health"] == "failed") {
                let name = disk["name"].as_str().unwrap();
                assert!(
                    commands.iter().any(|it| it.starts_with(&format!("replace a.toml {name} "))),
                    "{status}"
                );
            }
            rig.await_health("ok");
        }
        let (status, text) = (rig.status(), rig.text("a.toml"));
        let is_listed =
            |name: &&str| text.contains(&format!("'{name}'")) || text.contains(&format!("\"{name}\""));
        assert!(status["health"] == "ok", "{status}");
        assert!(
            [false, true].iter().flat_map(|&it| names(&status, it)).all(|it| is_listed(&it)),
            "{status} {text}"
        );
    }
    let scrub = rig.json("scrub a.toml");
    assert!(scrub["repaired_blocks"] == 0 && scrub["mismatched_stripes"] == 0, "{scrub}");
    let lost = names(&rig.status(), false)[0].to_owned();
    server.stop();
    rig.remove(&lost);
    ledger.check(0, &rig.serve("").client().read(0, BLOCKS * BLOCK));
    successes
}

#[test]
fn random_commands_in_pairs_and_kills_leave_a_whole_array_a_true_file_and_every_byte() {
    let (rounds, first_seed) = (setting("SPINDOWN_ADMIN_ROUNDS", 20), setting("SPINDOWN_ADMIN_SEED", 1));
    let lives = (0..rounds).step_by(ROUNDS_AN_ARRAY as usize).zip(first_seed..);
    let successes: usize = lives.map(|(done, seed)| live(seed, ROUNDS_AN_ARRAY.min(rounds - done))).sum();
    assert!(successes as u64 >= rounds / 2, "only {successes} commands succeeded");
}
