//! Jobs run end to end on a volume in memory.

mod against_fio;
mod control;
mod files;
mod memory;
mod reports;
mod shapes;
mod syntax;
mod timing;
mod verifying;

use std::path::{Path, PathBuf};

use clap::Parser;
use memory::{Memory, Seen};
use serde_json::Value;

use super::{Flags, Plan};
use crate::common::error::Result;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

#[derive(Parser)]
struct CommandLine {
    files: Vec<PathBuf>,
    #[command(flatten)]
    flags: Flags,
}

/// Words with a `/` or a leading `-` are passed as they are, and the others get `--` in front.
fn arguments(line: &str) -> impl Iterator<Item = String> {
    line.split_whitespace()
        .map(|word| if word.starts_with(['/', '-']) { word.to_owned() } else { format!("--{word}") })
}

fn plan(line: &str) -> Result<Plan> {
    let parsed = CommandLine::try_parse_from(["run".to_owned()].into_iter().chain(arguments(line))).unwrap();
    Plan::load(&parsed.files, &parsed.flags, &[])
}

fn fixture(name: &str) -> String {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../fixtures/jobs").join(name).display().to_string()
}

/// The report's JSON, and the command's result.
fn run_on(target: &mut Memory, line: &str) -> (Value, Result<()>) {
    let plan = plan(line).unwrap();
    let report = super::run(&plan, target).unwrap();
    (report.json(false), report.verdict())
}

/// Runs jobs that must succeed on a volume of 64 MiB, and returns the report and the requests.
fn run(line: &str) -> (Value, Vec<Seen>) {
    let mut target = Memory::new(64 * MIB);
    let (report, verdict) = run_on(&mut target, line);
    assert_eq!(verdict, Ok(()), "{line}");
    (report, target.seen)
}

/// Why jobs are refused, on a volume of 64 MiB. Nothing may have been issued.
fn refusal(line: &str) -> String {
    let mut target = Memory::new(64 * MIB);
    let error = plan(line).and_then(|plan| super::run(&plan, &mut target).map(drop)).expect_err(line);
    assert!(matches!(error, crate::common::error::Error::Input(_)) && target.seen.is_empty(), "{line}");
    error.to_string()
}

/// The requests in short: a letter for the kind, then the offset and length in KiB.
fn requests(line: &str) -> String {
    let short = |seen: &Seen| match seen.kind {
        'f' => "f".to_owned(),
        kind => format!("{kind}{}+{}", seen.offset / KIB, seen.len / KIB),
    };
    run(line).1.iter().map(short).collect::<Vec<_>>().join(" ")
}

/// The share of `seen` for which `test` holds.
fn share(seen: &[Seen], test: impl Fn(&Seen) -> bool) -> f64 {
    seen.iter().filter(|seen| test(seen)).count() as f64 / seen.len() as f64
}

#[track_caller]
fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!((found - expected).abs() <= tolerance, "{found} is not within {tolerance} of {expected}");
}
