//! Going on after more losses than an array survives, with a new disk in the place of one whose data is given up.

use std::path::Path;

use spindown_policies::{DiskId, Role};

use super::arrange::with_paths;
use super::contents::Occupied;
use super::member::{Access, Opened};
use super::running::{Running, look};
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
    let assembly = Assembly::new(config, &look(config)?.0)?;
    let (layout, name) = (Layout::new(assembly.superblock.shape.clone()), config.member_name(new));
    let names = Vec::from_iter(assembly.members.iter().map(|member| member.name.clone()));
    let position = names.iter().position(|it| it == old || *it == config.member_name(Path::new(old)));
    let position = position.ok_or_else(|| Error::not_a_member(old, &names))?;
    assembly.clone().accept_loss(&names[position])?;
    if names.iter().enumerate().any(|(other, known)| other != position && *known == name) {
        return Err(Error::Refused(format!("{name} is a member already")));
    } else if options.device.is_some() {
        return Err(Error::Refused(
            "only a file or a block device can take the place of a lost disk".to_owned(),
        ));
    }
    if new.symlink_metadata().is_err() {
        Opened::create_empty(new, &name)?;
    }
    let (mut file, needed) =
        (Opened::open(new, &name, Access::Use { direct: true })?, layout.places(DiskId::new(position)).bytes);
    // An earlier attempt may have left its header. But a stale member holds what no other has.
    let is_begun =
        file.was_formatted_for(assembly.superblock.array)? && matches!(file.superblocks()?, Found::Nothing);
    if !options.overwrite && !is_begun {
        Occupied::refuse_any([&file])?;
    }
    file.grow(needed, Role::Data)?;
    if file.bytes < needed {
        let what = format!("{name} has {} bytes, and needs {needed}", file.bytes);
        return Err(Error::refused(ErrorKind::TooSmall, what));
    } else if options.overwrite {
        file.erase_signatures()?;
    }
    drop(file);
    let listed = assembly.members[position].candidate;
    let paths = config.paths().enumerate().map(|(at, path)| if at == listed { new } else { path }.to_owned());
    let mut options = OpenOptions::new();
    options.accepted = Some(name);
    Running::start(&with_paths(config.clone(), paths), options)
}
