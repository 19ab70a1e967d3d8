//! Array files and model files, through the public API.

mod loading;
mod models;
mod refusals;
mod rewriting;

use spindown::config::{ArrayConfig, ConfigError, ParseOptions};

/// The smallest useful array file, of four lines.
const RAID5: &str = "[[group]]\nlayout = \"raid5\"\ndisks = 5\ndisk_size = \"1GiB\"\n";

/// Parses `text` as if it lay in /srv, with overrides written `KEY=VALUE`.
fn parse(text: &str, overrides: &[&str]) -> Result<ArrayConfig, ConfigError> {
    let pairs = overrides.iter().map(|pair| pair.split_once('=').unwrap());
    ArrayConfig::parse_with(text, &ParseOptions::new().base_dir("/srv").set_all(pairs))
}

/// Every public field, for comparing.
fn settings(config: &ArrayConfig) -> String {
    let ArrayConfig { policy, policy_params, cache_bytes, groups, flash, nvram, log, limits, io, .. } =
        config;
    format!("{:#?}", (policy, policy_params, cache_bytes, groups, flash, nvram, log, limits, io))
}

/// The ways in which editors save a text.
const SAVERS: &[fn(&str) -> Vec<u8>] = &[
    |text| text.into(),
    |text| format!("\u{feff}{text}").into(),
    |text| format!("\u{feff}\u{feff}{text}\x1a").into(),
    |text| text.replace('\n', "\r\n").into(),
    |text| text.replace('\n', "\r").into(),
    |text| text.trim_end().into(),
    |text| {
        format!("\u{feff}{text}").replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect()
    },
    |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
    |text| text.chars().map(|letter| u8::try_from(letter).unwrap()).collect(),
];
