//! The example arrays, and the one in the manual, stay loadable.

use std::fs;
use std::path::Path;

use spindown::config::ArrayConfig;

#[test]
fn every_example_array_loads() {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("../fixtures/arrays");
    let files = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let arrays = Vec::from_iter(files.map(|file| ArrayConfig::load(file).unwrap()));
    assert!(arrays.iter().any(|array| array.groups[0].devices.count() == 24));
}

#[test]
fn the_manual_s_array_loads() {
    let example = include_str!("../../docs/array-file.md").split("```").nth(1).unwrap();
    let array = example.strip_prefix("toml").unwrap().parse::<ArrayConfig>().unwrap();
    assert_eq!(array.flash.unwrap().count(), 2);
}
