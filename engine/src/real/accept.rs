//! Going on after more losses than an array survives, with a new disk in the place of one whose data is given up.

use std::path::Path;

use spindown_policies::Role;

use super::arrange::with_paths;
use super::look::look;
use super::member::{Access, Opened};
use super::running::Running;
use super::successor::find_replaced;
use crate::config::ArrayConfig;
use crate::core::Assembly;
use crate::format::Found;
use crate::layout::Layout;
use crate::{Error, ErrorKind, OpenOptions, ReplaceOptions, Result};

pub(super) fn accept_loss(
    config: &ArrayConfig,
    old: &str,
    new: &Path,
    options: &ReplaceOptions,
) -> Result<Running> {
    if options.device.is_some() {
        let what = "only a file or a block device can take the place of a lost disk";
        return Err(Error::refused(ErrorKind::Other, what));
    }
    let (assembly, name) = (Assembly::new(config, &look(config)?.0)?, config.member_name(new));
    let disk = find_replaced(config, &assembly, old, &name)?;
    assembly.clone().accept_loss(&assembly.members[disk.index()].name)?;
    let needed = Layout::new(assembly.superblock.shape.clone()).places(disk).bytes;
    Opened::make_if_missing(new, &name)?;
    let mut file = Opened::open(new, &name, Access::Use { direct: true })?;
    // An earlier attempt may have left its header. But a stale member holds what no other has.
    let is_begun =
        file.was_formatted_for(assembly.superblock.array)? && matches!(file.superblocks()?, Found::Nothing);
    file.claim(needed, Role::Data, options.overwrite || is_begun)?;
    if options.overwrite {
        file.erase_signatures()?;
    }
    drop(file);
    let listed = assembly.members[disk.index()].candidate;
    let paths = config.paths().enumerate().map(|(at, path)| if at == listed { new } else { path }.to_owned());
    let mut options = OpenOptions::new();
    options.accepted = Some(name);
    Running::start(&with_paths(config.clone(), paths), options)
}
