//! Runs the crash simulation, or replays one of its histories.

use std::process::ExitCode;

use clap::Parser;
use spindown_tests::crash;

/// Crashes simulated arrays, and checks that they keep their promises.
#[derive(Parser)]
struct Args {
    /// Run histories until there have been this many crashes.
    #[arg(long, default_value_t = 100_000)]
    crashes: u64,
    /// The seed of the first history. The others count up from it.
    #[arg(long, default_value_t = 0)]
    first_seed: u64,
    /// Stop after this many histories have failed.
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..))]
    failures: u16,
    /// Run only the history of this seed, and print every step.
    #[arg(long, value_name = "SEED", conflicts_with_all = ["crashes", "first_seed", "failures"])]
    replay: Option<u64>,
}

fn show_progress(total: &crash::Report) {
    let latest = total.failures.last().map_or(String::new(), |(seed, _)| format!(", last seed {seed}"));
    if total.histories.is_multiple_of(100) {
        eprintln!("{} crashes; {} failed{latest}", total.crashes, total.failures.len());
    }
}

fn main() -> ExitCode {
    let args = Args::parse();
    let report = match args.replay {
        Some(seed) => crash::replay(seed, true),
        None => crash::run(args.first_seed, args.crashes, args.failures.into(), show_progress),
    };
    println!("{report}");
    if report.failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
