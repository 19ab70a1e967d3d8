//! Tests of whole traces, through [`TraceSet`].

mod archives;
mod captures;
mod kinds;
mod refusals;
mod saved;
mod sets;
mod windows;

use std::fs;
use std::path::{Path, PathBuf};

use indicatif::ProgressBar;

use super::{Hints, Kind, Record, TraceSet};
use crate::common::error::Result;

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../fixtures/traces").join(name)
}

fn fixture_text(name: &str) -> String {
    fs::read_to_string(fixture(name)).unwrap()
}

fn open_fixture(name: &str) -> TraceSet {
    TraceSet::open(&[fixture(name)], &Hints::default()).unwrap()
}

/// Saves each of `contents` under a name that gives no hint: `t0`, `t1` and so on.
fn save(contents: &[impl AsRef<[u8]>]) -> (tempfile::TempDir, Vec<PathBuf>) {
    let folder = tempfile::tempdir().unwrap();
    let paths: Vec<_> = (0..contents.len()).map(|index| folder.path().join(format!("t{index}"))).collect();
    paths.iter().zip(contents).for_each(|(path, content)| fs::write(path, content).unwrap());
    (folder, paths)
}

fn open(contents: &[impl AsRef<[u8]>]) -> Result<TraceSet> {
    TraceSet::open(&save(contents).1, &Hints::default())
}

fn play(set: &TraceSet) -> Vec<Record> {
    set.records(&ProgressBar::hidden()).unwrap().map(Result::unwrap).collect()
}

/// A record's kind, offset and length.
fn extents(set: &TraceSet) -> Vec<(Kind, u64, u64)> {
    play(set).iter().map(|record| (record.kind, record.offset, record.length)).collect()
}

/// A record's milliseconds and volume.
fn arrivals(set: &TraceSet) -> Vec<(u128, usize)> {
    play(set).iter().map(|record| (record.time.as_millis(), record.volume)).collect()
}

/// A seeded source of numbers below a bound.
fn random(mut state: u64) -> impl FnMut(usize) -> usize {
    move |bound| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (state >> 33) as usize % bound
    }
}
