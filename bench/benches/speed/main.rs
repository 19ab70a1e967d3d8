//! Measures the engine beside its baselines, in turns, and prints the ratios.
//!
//! `cargo bench --bench speed [-- SECTION...]`, with the sections `memory`, `files`, `hits`, `large`, `nbd`, `coding`,
//! `simulated`, `scale`, `streams` and `allocations`. `SPEED_DIR` names the directory for the files, and `SPEED_TRACE` a trace
//! whose simulation is timed. It needs fio, nbdkit and ISA-L's shared library.

mod allocations;
mod coding;
mod files;
mod hits;
mod large;
mod memory;
mod nbd;
mod resident;
mod scale;
mod simulated;
mod streams;
mod tools;

use std::path::PathBuf;

use tools::Result;

/// How a figure must compare with its baseline.
#[derive(Clone, Copy)]
enum Target {
    AtLeast(f64),
    AtMost(f64),
    Reported,
}

fn row(work: &str, unit: &str, (ours, baseline): (f64, f64), target: Target) {
    let ratio = ours / baseline;
    let verdict = match target {
        Target::AtLeast(least) => {
            format!("at least {least}x: {}", if ratio >= least { "met" } else { "MISSED" })
        }
        Target::AtMost(most) => format!("at most {most}x: {}", if ratio <= most { "met" } else { "MISSED" }),
        Target::Reported => String::new(),
    };
    println!("{work:<58} {ours:>10.1} {baseline:>10.1} {unit:<8} {ratio:>6.2}x  {verdict}");
}

fn main() -> Result<()> {
    if let [_, flag, case, ..] = &Vec::from_iter(std::env::args())[..]
        && flag == resident::CHILD
    {
        return resident::child(case);
    }
    let asked: Vec<_> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let parent =
        std::env::var_os("SPEED_DIR").map_or_else(|| env!("CARGO_TARGET_TMPDIR").into(), PathBuf::from);
    type Section = fn(&std::path::Path) -> Result<()>;
    let sections: [(&str, Section); 10] = [
        // First, since a child's peak is never below that of the process that started it.
        ("memory", memory::measure),
        ("files", files::measure),
        ("hits", hits::measure),
        ("large", large::measure),
        ("nbd", nbd::measure),
        ("coding", coding::measure),
        ("simulated", |_| simulated::measure()),
        ("scale", scale::measure),
        ("streams", streams::measure),
        ("allocations", allocations::measure),
    ];
    if let Some(unknown) = asked.iter().find(|name| sections.iter().all(|section| section.0 != *name)) {
        return Err(format!("there is no section `{unknown}`").into());
    }
    println!("{:<58} {:>10} {:>10} {:<8} {:>7}", "work", "spindown", "baseline", "unit", "ratio");
    for (_, measure) in
        sections.iter().filter(|(name, _)| asked.is_empty() || asked.iter().any(|asked| asked == name))
    {
        measure(tempfile::tempdir_in(&parent)?.path())?;
    }
    Ok(())
}
