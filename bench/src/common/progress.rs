//! Progress of long work, drawn on standard error and only when that is a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar that runs from 0 to `total`, in any unit, and clears itself when its last clone is dropped.
/// Advance it with `inc` or `set_position`, from any thread.
pub fn bar(label: &str, total: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix} [{wide_bar}] {percent:>3}% {eta} left {msg}")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    // indicatif hides a bar whose stream is not a terminal.
    ProgressBar::new(total)
        .with_style(style.progress_chars("=> "))
        .with_prefix(label.to_owned())
        .with_finish(ProgressFinish::AndClear)
}

/// A [`bar`] over `total` bytes or, when a pipe hides their number and it is 0, a count of those read.
pub fn bar_or_counter(label: &str, total: u64) -> ProgressBar {
    match ProgressStyle::with_template("{prefix} {spinner} {bytes}") {
        Ok(counter) if total == 0 => bar(label, total).with_style(counter),
        _ => bar(label, total),
    }
}
