//! Plain disks, as the commands pick and describe them.

use std::path::Path;

use serde::Serialize;
use spindown::config::ArrayConfig;
use spindown::{Occupied, PlainStatus};
use spindown_server::report::StatusDocument;

use crate::common::error::{Error, Result};
use crate::common::table::printable;

/// A disk that a new array keeps as it is.
#[derive(Serialize)]
pub struct Adopted {
    name: String,
    export: String,
    /// Absent if it is blank.
    holds: Option<String>,
}

pub fn adopted(config: &ArrayConfig) -> Vec<Adopted> {
    let folder = config.file().and_then(Path::parent).unwrap_or(Path::new(""));
    let describe = |(path, number): (&std::path::PathBuf, u16)| Adopted {
        name: path.strip_prefix(folder).unwrap_or(path).display().to_string(),
        export: format!("disk{number}"),
        holds: Occupied::at(path).map(|it| it.holds),
    };
    config.adopted_paths().iter().zip(1..).map(describe).collect()
}

/// A line for each, after a line break.
pub fn adopted_text(disks: &[Adopted]) -> String {
    let line = |Adopted { name, export, holds }: &Adopted| {
        let what =
            format!("{name} as {export}, unchanged; it holds {}", holds.as_deref().unwrap_or("nothing"));
        format!("\nadopted           {}", printable(&what))
    };
    disks.iter().map(line).collect()
}

/// Refuses a name that goes by what a disk holds, since the array's own device will have that name.
pub fn check_name(path: &Path) -> Result<()> {
    if ["/dev/disk/by-uuid", "/dev/disk/by-label"].iter().any(|folder| path.starts_with(folder)) {
        let why =
            "that name will lead to the array's device for this disk; use the one under /dev/disk/by-id";
        return Err(Error::in_file(path.display(), why));
    }
    Ok(())
}

/// The plain disk called `export`. Without a name, the array must have none, and the whole volume is meant.
pub fn pick(status: &StatusDocument, export: Option<&str>) -> Result<Option<PlainStatus>> {
    let disks = || status.plain_disks().map(|disk| &disk.status);
    let names = Vec::from_iter(disks().map(|disk| disk.export.as_str())).join(", ");
    match (disks().find(|disk| Some(disk.export.as_str()) == export), export) {
        (Some(disk), _) => Ok(Some(disk.clone())),
        (None, None) if names.is_empty() => Ok(None),
        (None, Some(_)) if names.is_empty() => Err(Error::input("--disk is for an array of plain disks")),
        (None, _) => Err(Error::input(format_args!("give --disk, with one of {names}"))),
    }
}
