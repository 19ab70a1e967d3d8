//! Formatting the members of a new array. Every device is checked before any is changed.

use std::fs::File;
use std::io::Read;

use std::path::Path;

use super::contents::Occupied;
use super::member::{Access, Opened, planned_size};
use super::path_of;
use crate::config::ArrayConfig;
use crate::format::{ArrayId, Superblock, ZoneMap, new_annexes, new_header};
use crate::layout::{Layout, Shape};
use crate::listed::{Listed, listed_with};
use crate::{CreateOptions, Error, ErrorKind, Result};

pub(super) fn create(config: &ArrayConfig, options: &CreateOptions) -> Result<()> {
    if config.id.is_some() {
        return Err(config.error_at("array.id", "a new array gets a new identity, so leave this out").into());
    }
    let listed = listed_with(config, &options.devices)?;
    for each in listed.iter().filter(|each| each.own.is_none()) {
        path_of(config, each)?;
    }
    let sizes = listed.iter().map(|each| planned_size(config, each)).collect::<Result<Vec<_>>>()?;
    let mut superblock = Superblock::first(random_identity()?, Shape::new(config, &sizes)?);
    let mut made = Vec::new();
    let outcome = claim(config, &listed, options.overwrite, &mut made)
        .and_then(|files| format(&mut superblock, &listed, files, &sizes, options.overwrite));
    if outcome.is_err() {
        // They did not exist before, and hold nothing.
        for path in made {
            std::fs::remove_file(path).ok();
        }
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
    config: &ArrayConfig,
    listed: &[Listed<'a>],
    overwrite: bool,
    made: &mut Vec<&'a Path>,
) -> Result<Vec<Opened>> {
    let mut members = Vec::new();
    for each in listed {
        if let Some(path) =
            each.path.filter(|_| each.own.is_none() && (!each.is_adopted || each.bytes.is_some()))
            && Opened::make_if_missing(path, &each.name)?
        {
            made.push(path);
        }
        members.push(Opened::listed(config, each, Access::Use { direct: true })?);
    }
    let adopted = |is_adopted| {
        members.iter().zip(listed).filter(move |it| it.1.is_adopted == is_adopted).map(|it| it.0)
    };
    adopted(true).try_for_each(Opened::check_adoptable)?;
    if !overwrite {
        Occupied::refuse_any(adopted(false))?;
    }
    Ok(members)
}

fn format(
    superblock: &mut Superblock,
    listed: &[Listed<'_>],
    mut files: Vec<Opened>,
    sizes: &[u64],
    overwrite: bool,
) -> Result<()> {
    let (layout, zones) = (Layout::new(superblock.shape.clone()), ZoneMap::new(false));
    for ((disk, each), member) in layout.all().iter().zip(listed).zip(&mut files) {
        let needed = layout.places(disk).bytes;
        if member.bytes < sizes[disk.index()] || !each.is_adopted {
            member.grow(sizes[disk.index()], each.role)?;
        }
        superblock.members[disk.index()].plain.label =
            if each.is_plain { member.label() } else { Default::default() };
        if member.bytes < needed {
            let what = format!("{} has {} bytes, and needs {needed}", member.name, member.bytes);
            return Err(Error::mismatch(ErrorKind::TooSmall, what));
        }
    }
    for ((disk, each), member) in layout.all().iter().zip(listed).zip(&files) {
        let places = layout.places(disk);
        if overwrite && !each.is_adopted {
            member.erase_signatures()?;
        }
        if each.is_plain {
            continue;
        }
        member
            .clear(places.sums_offset, places.sums_room)
            .and_then(|()| {
                new_annexes(superblock).try_for_each(|(offset, bytes)| member.write(offset, &bytes))
            })
            .and_then(|()| member.write(0, &new_header(superblock, disk, each.role, &zones)))
            .map_err(|error| Error::device(&member.name, "format it", error))?;
    }
    Ok(())
}
