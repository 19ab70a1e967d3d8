//! Taking plain disks as they are, after a change outside the array.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::turns::Claim;
use super::{meanings, member_among};
use crate::service::Service;
use crate::share::Withdrawal;
use crate::{Error, Result};

/// Which plain disks are to be taken as they are. Its paths mean the same in the server's directory.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Resync(Vec<[PathBuf; 2]>);

impl Resync {
    /// The members of `array_file` at `paths`, which are taken from the current directory, or else from that file's.
    ///
    /// # Errors
    /// If there is none, one is empty, or the current directory is gone.
    pub fn new(array_file: impl AsRef<Path>, paths: &[impl AsRef<Path>]) -> Result<Self> {
        if paths.is_empty() {
            return Err(Error::Input("name the disks that are to be taken as they are".to_owned()));
        }
        paths.iter().map(|path| meanings(array_file.as_ref(), path.as_ref())).collect::<Result<_>>().map(Self)
    }

    /// It ends when parity covers everything again.
    pub(super) fn carry_out(&self, service: &Service) -> Result<()> {
        let (volume, array_file) = (&service.volume, service.array_file_for("a resync")?);
        let turn = service.turns.take(Claim::Paths(self.0.concat()), volume)?;
        let (disks, mut names, mut withdrawals) = (volume.status().disks, Vec::new(), Vec::new());
        for meanings in &self.0 {
            let disk = member_among(&disks, array_file, meanings)?;
            let plain = disk.plain.as_ref().ok_or_else(|| {
                Error::in_file(&disk.name, "it is no plain data disk. `spindown replace` fills it again")
            })?;
            if !names.contains(&disk.name.as_str()) {
                withdrawals.push(Withdrawal::new(service, plain)?);
                names.push(&disk.name);
            }
        }
        volume.resync(&names)?;
        service.history.change(|facts| names.iter().for_each(|name| facts.forget_member(name)));
        drop((withdrawals, turn));
        Ok(volume.wait_for_rebuild()?)
    }
}

impl fmt::Display for Resync {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let paths = self.0.iter().map(|[here, beside]| if here.exists() { here } else { beside });
        write!(f, "resync {}", Vec::from_iter(paths.map(|path| path.display().to_string())).join(", "))
    }
}
