//! An array of temporary files for the examples to work on.

use spindown::config::{ArrayConfig, ParseOptions};
use spindown::{CreateOptions, Volume};
use tempfile::TempDir;

/// The files last as long as the directory. `settings` are more lines of the array file.
pub fn volume(settings: &str) -> Result<(TempDir, Volume), Box<dyn std::error::Error>> {
    let directory = tempfile::tempdir()?;
    let group = "[[group]]\nlayout = 'raid5'\ndisks = ['d0', 'd1', 'd2', 'd3', 'd4']\ndisk_size = '256MiB'";
    let array = ArrayConfig::parse_with(
        &format!("{settings}\n{group}"),
        &ParseOptions::new().base_dir(directory.path()),
    )?;
    Volume::create_with(&array, CreateOptions::new())?;
    let volume = Volume::open(&array)?;
    Ok((directory, volume))
}
