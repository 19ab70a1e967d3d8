//! Speed in the simulator: of `auto` on virtual time, and of the simulation itself.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::tools::{Result, SPINDOWN, TURNS, median, run_with};
use crate::{Target, row};

/// Each online policy, with an array that it can run.
const POLICIES: &[(&str, &[&str])] = &[
    ("nas", &["always-on", "idle-b", "timer", "lru", "pa-lru", "pb-lru", "auto"]),
    ("jbod24", &["wb", "wbeu", "wtdu"]),
    ("rimac", &["rimac"]),
    ("paraid5", &["paraid"]),
    ("reraid", &["reraid"]),
    ("graid", &["graid"]),
    ("ssd-cache", &["ssd-cache"]),
];

fn array(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../fixtures/arrays/{name}.toml"))
}

/// The virtual seconds that 1 GiB of durable random writes takes, until all of it is at home.
fn random_writes(policy: &str) -> Result<f64> {
    use spindown::{Buffer, OpenOptions, Request, Simulator};
    let mut config = spindown::config::ArrayConfig::load(array("nas"))?;
    config.policy = policy.to_owned();
    let (mut simulator, mut random) =
        (Simulator::new(&config, OpenOptions::new().full(true))?, fastrand::Rng::with_seed(1));
    let (mut done, mut free) = (Vec::new(), vec![Buffer::new(4096); 32]);
    let (mut left, mut unanswered) = (1 << 18, 1 << 18);
    while unanswered > 0 {
        while let Some(buffer) = free.pop_if(|_| left > 0) {
            simulator.submit(0, Request::Write { offset: random.u64(..1 << 21) * 4096, buffer, fua: true });
            left -= 1;
        }
        simulator.wait(None, &mut done);
        for completion in done.drain(..) {
            completion.result?;
            free.extend(completion.buffer);
            unanswered -= 1;
        }
    }
    simulator.drain()?;
    Ok(simulator.now().as_secs_f64())
}

pub fn measure() -> Result<()> {
    let rates = (1024.0 / random_writes("auto")?, 1024.0 / random_writes("always-on")?);
    row("Simulated durable random writes, auto (always-on)", "MiB/s", rates, Target::AtLeast(10.0));
    let Some(trace) = std::env::var_os("SPEED_TRACE") else {
        println!("The speed of simulation was not measured: SPEED_TRACE names no trace.");
        return Ok(());
    };
    let cases = Vec::from_iter(
        POLICIES.iter().flat_map(|(name, policies)| policies.iter().map(move |policy| (name, policy))),
    );
    let mut runs = Vec::from_iter(cases.iter().map(|_| Vec::new()));
    for _ in 0..TURNS {
        for ((name, policy), runs) in cases.iter().zip(&mut runs) {
            let mut command = Command::new(SPINDOWN);
            command.arg("replay").arg(&trace).args(["--sim", "--policy", policy, "--array"]).arg(array(name));
            runs.push(run_with(&mut command)?);
        }
    }
    for ((_, policy), runs) in cases.iter().zip(runs) {
        let run = median(runs, |run| run.seconds);
        let rate = run.number("/requests") / run.seconds / 1e3;
        row(&format!("Simulation under {policy} (the target)"), "k/s", (rate, 100.0), Target::AtLeast(1.0));
    }
    Ok(())
}
