//! Formatting the members of a new array. Every device is checked before any is changed.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::member::{Access, MemberFile, planned_size};
use super::path_of;
use crate::config::ArrayConfig;
use crate::format::{ArrayId, Superblock, ZoneMap, new_header};
use crate::layout::Layout;
use crate::options::{Listed, listed, shape_for};
use crate::{Error, ErrorKind, Result};

pub(super) fn create(config: &ArrayConfig, force: bool) -> Result<()> {
    let listed = listed(config)?;
    let paths = listed.iter().map(|each| path_of(config, each)).collect::<Result<Vec<_>>>()?;
    let sizes = listed.iter().map(|each| planned_size(config, each)).collect::<Result<Vec<_>>>()?;
    let superblock = Superblock::first(random_identity()?, shape_for(config, &sizes)?);
    let mut made = Vec::new();
    let outcome =
        claim(&listed, &paths, force, &mut made).and_then(|files| format(&superblock, &listed, files));
    if outcome.is_err() {
        // They did not exist before, and hold nothing.
        made.into_iter().for_each(|path| drop(std::fs::remove_file(path)));
    }
    outcome
}

fn random_identity() -> Result<ArrayId> {
    let (source, mut bytes) = ("/dev/urandom", [0; 16]);
    File::open(source)
        .and_then(|mut file| file.read_exact(&mut bytes))
        .map_err(|error| Error::device(source, "read it", error))?;
    Ok(ArrayId(u128::from_le_bytes(bytes)))
}

fn claim<'a>(
    listed: &[Listed<'_>],
    paths: &[&'a Path],
    force: bool,
    made: &mut Vec<&'a Path>,
) -> Result<Vec<MemberFile>> {
    let claim = |(each, &path): (&Listed<'_>, &&'a Path)| {
        if path.symlink_metadata().is_err() {
            MemberFile::create_empty(path, &each.name)?;
            made.push(path);
        }
        let file = MemberFile::open(path, &each.name, Access::Use { direct: true })?;
        if force { Ok(file) } else { file.check_blank().map(|()| file) }
    };
    listed.iter().zip(paths).map(claim).collect()
}

fn format(superblock: &Superblock, listed: &[Listed<'_>], mut files: Vec<MemberFile>) -> Result<()> {
    let (layout, zones) = (Layout::new(superblock.shape.clone()), ZoneMap::new(false));
    for ((disk, each), member) in layout.all().iter().zip(listed).zip(&mut files) {
        let needed = layout.places(disk).bytes;
        member.grow(needed, each.role)?;
        if member.bytes < needed {
            let what = format!("{} has {} bytes, and needs {needed}", member.name, member.bytes);
            return Err(Error::mismatch(ErrorKind::TooSmall, what));
        }
    }
    for ((disk, each), member) in layout.all().iter().zip(listed).zip(&files) {
        let written = member.file.write_all_at(&new_header(superblock, disk, each.role, &zones), 0);
        written
            .and_then(|()| member.file.sync_all())
            .map_err(|error| Error::device(&member.name, "format it", error))?;
    }
    Ok(())
}
