//! The constants and the arithmetic that every report of energy and wear shares.

use std::collections::BTreeMap;

/// What a drive is commonly rated for.
pub const RATED_SPIN_UPS: f64 = 50_000.0;
pub const RATED_UNLOADS: f64 = 600_000.0;

pub const YEAR_S: f64 = 365.25 * 86_400.0;
pub const JOULES_PER_KWH: f64 = 3.6e6;

pub fn ratio(part: f64, whole: f64) -> Option<f64> {
    (whole > 0.0).then(|| part / whole)
}

/// Counts as `3 read, 1 destage`, without the zeros.
pub fn listed(counts: &BTreeMap<&str, u64>) -> String {
    let items = counts.iter().filter(|(_, count)| **count > 0).map(|(name, count)| format!("{count} {name}"));
    Some(Vec::from_iter(items).join(", ")).filter(|list| !list.is_empty()).unwrap_or("none".to_owned())
}
