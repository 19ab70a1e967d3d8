//! Listing each member where it belongs, after devices have changed names.
//!
//! An array opens with its paths in any order. But a change of shape goes by the table that a path is listed in.

use std::path::PathBuf;

use crate::config::{ArrayConfig, Members};
use crate::core::{Assembly, Candidate};
use crate::format::{Found, Superblock};

/// A part of an array's description that lists members.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Table {
    Group(usize),
    Flash,
    Nvram,
}

fn superblock_of(candidate: &Candidate) -> Option<&Superblock> {
    match &candidate.contents {
        Ok((Found::Member(own, ..), _)) => Some(own),
        _ => None,
    }
}

/// The table that each candidate belongs in, if it is a member.
fn homes(config: &ArrayConfig, candidates: &[Candidate]) -> Vec<Option<Table>> {
    let found = || candidates.iter().filter_map(superblock_of);
    let newest = found()
        .filter(|own| config.id.is_none_or(|id| id == own.array))
        .max_by_key(|own| (found().filter(|other| other.array == own.array).count(), own.recency()));
    let home = |candidate| {
        let (newest, own) = (newest?, superblock_of(candidate)?);
        let (shape, place) =
            (&newest.shape, newest.place_of(own).filter(|_| !newest.has_replaced(own))?.index());
        Some(match (0..shape.groups.len()).find(|&number| shape.positions(number).contains(&place)) {
            Some(number) => Table::Group(number),
            None if place < shape.disks.len() + shape.flash_disks => Table::Flash,
            None => Table::Nvram,
        })
    };
    candidates.iter().map(home).collect()
}

/// `config`, whose devices are `candidates`, with each stray member's path swapped into its own table.
pub(super) fn arranged(config: &ArrayConfig, candidates: &[Candidate]) -> ArrayConfig {
    let mut paths = Vec::from_iter(config.paths().cloned());
    if paths.len() != candidates.len() {
        return config.clone();
    }
    let groups =
        config.groups.iter().enumerate().map(|(number, group)| (Table::Group(number), &group.devices));
    let lists = groups.chain(config.flash.iter().map(|flash| (Table::Flash, flash)));
    let tables = lists.flat_map(|(table, devices)| std::iter::repeat_n(table, devices.count()));
    let tables = Vec::from_iter(tables.chain(config.nvram.iter().map(|_| Table::Nvram)));
    let mut homes = homes(config, candidates);
    // Each swap brings a member home, and moves none that is there.
    while let Some((stray, place)) = (0..paths.len()).find_map(|stray| {
        let home = homes[stray].filter(|&home| home != tables[stray])?;
        let places = (0..paths.len()).filter(|&place| tables[place] == home && homes[place] != Some(home));
        Some((stray, places.min_by_key(|&place| homes[place].is_none())?))
    }) {
        paths.swap(stray, place);
        homes.swap(stray, place);
    }
    // Among plain disks, the place in the list says which is a parity.
    if let Some(assembly) =
        (!config.plain_paths().is_empty()).then(|| Assembly::new(config, candidates).ok()).flatten()
    {
        for (path, member) in paths.iter_mut().zip(&assembly.members).take(config.plain_paths().len()) {
            path.clone_from(&config.plain_paths()[member.candidate]);
        }
    }
    with_paths(config.clone(), paths.into_iter())
}

/// `config` with its members at `paths`, of which there is one for each, in order.
pub(super) fn with_paths(mut config: ArrayConfig, mut paths: impl Iterator<Item = PathBuf>) -> ArrayConfig {
    for devices in config.groups.iter_mut().map(|group| &mut group.devices).chain(&mut config.flash) {
        let own = Vec::from_iter(paths.by_ref().take(devices.count()));
        if let Members::Paths(listed) = &mut devices.members {
            *listed = own;
        }
    }
    if let Some(nvram) = &mut config.nvram {
        nvram.path = paths.next().unwrap_or_default();
    }
    config
}
