//! Giving a closed array another shape, in memory. The open that follows makes it so.
//!
//! The log is empty, so nothing but the superblock names a member by its position. That open prepares the
//! members first, and then writes the superblocks. A crash before those leaves the old array.

use std::ops::Range;

use spindown_policies::{BLOCK_BYTES, BlockId, DiskId};

use super::assemble::{newest, superblock_of};
use super::plain::plain_roll;
use super::{Assembly, Candidate};
use crate::config::{ArrayConfig, Members};
use crate::format::{
    Absence, Found, GearState, Losses, MemberRecord, MemberState, Places, PlainRecord, Superblock,
};
use crate::layout::{DiskShape, Layout, Seat, Shape};
use crate::{Error, ErrorKind, Result};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Preparation {
    /// It is new.
    Format,
    /// Its table has been at these bytes.
    MoveSums(Range<u64>),
    /// It is a plain disk that has grown from this shape.
    MoveAnnex(DiskShape),
}

fn refusal<T>(what: impl std::fmt::Display) -> Result<T> {
    Err(Error::refused(ErrorKind::CannotGrow, what))
}

/// Which member each listed device is, if any.
struct Roll<'a> {
    superblock: &'a Superblock,
    candidates: &'a [Candidate],
    /// For each listed plain disk.
    plain: Vec<Option<DiskId>>,
}

/// A member of the new shape, and the position of its candidate.
type Seated = (Option<DiskId>, usize);

impl<'a> Roll<'a> {
    fn new(config: &ArrayConfig, superblock: &'a Superblock, candidates: &'a [Candidate]) -> Self {
        Self { superblock, candidates, plain: plain_roll(config, superblock, candidates) }
    }

    fn member(&self, candidate: usize) -> Option<DiskId> {
        if let Some(&plain) = self.plain.get(candidate) {
            return plain;
        }
        let own =
            superblock_of(&self.candidates[candidate]).filter(|own| !self.superblock.has_replaced(own))?;
        self.superblock.place_of(own)
    }

    /// The members at `old` with their candidates among `listed`, and the candidates that are left.
    fn sort(&self, old: Range<usize>, listed: Range<usize>) -> Result<(Vec<Option<usize>>, Vec<usize>)> {
        let (mut members, mut others) = (vec![None; old.len()], Vec::new());
        for candidate in listed {
            match self.member(candidate).map(DiskId::index) {
                Some(member) if old.contains(&member) && members[member - old.start].is_none() => {
                    members[member - old.start] = Some(candidate);
                }
                Some(_) => {
                    return refusal(format_args!("{} is a member already", self.candidates[candidate].name));
                }
                None => others.push(candidate),
            }
        }
        Ok((members, others))
    }

    /// The members at `old`, in order, and then the new ones. If there are no more than before, what is listed
    /// and is no member stands for one that is away.
    fn seat(
        &self,
        old: Range<usize>,
        listed: Range<usize>,
        may_drop: impl Fn(DiskId) -> bool,
    ) -> Result<Vec<Seated>> {
        let (members, others) = self.sort(old.clone(), listed.clone())?;
        let (mut seats, mut others) = (Vec::new(), others.into_iter());
        for (member, candidate) in old.clone().map(DiskId::new).zip(members) {
            match candidate {
                Some(candidate) => seats.push((Some(member), candidate)),
                None if listed.len() == old.len() && self.plain.get(listed.start).is_none() => {
                    seats.extend(others.next().map(|other| (Some(member), other)))
                }
                None if may_drop(member) => {}
                None => return refusal("a disk of the group is away, or is not listed"),
            }
        }
        seats.extend(others.map(|candidate| (None, candidate)));
        Ok(seats)
    }

    /// Every member of the array that `config` describes, in order.
    fn seat_all(&self, config: &ArrayConfig) -> Result<Vec<Seated>> {
        let (shape, mut seats) = (&self.superblock.shape, Vec::new());
        for (number, group) in config.groups.iter().enumerate() {
            let old = shape.groups.get(number);
            let positions = old.map_or(0..0, |_| shape.positions(number));
            let kept = old.map_or(0, |old| old.redundancy.min(group.set_shape().1));
            let end = old.map_or(0, |old| positions.start + old.data_disks() + kept);
            let may_drop = |disk: DiskId| {
                old.is_some_and(|old| !old.is_striped())
                    && (disk.index() >= end || self.superblock.members[disk.index()].plain.is_out)
            };
            let mut own = self.seat(positions, seats.len()..seats.len() + group.devices.count(), may_drop)?;
            if let Some(old) = old.filter(|old| !old.is_striped()) {
                if let Some(&(_, candidate)) =
                    own.iter().find(|seat| seat.0.is_some_and(|was| was.index() >= end))
                {
                    let name = &self.candidates[candidate].name;
                    return refusal(format_args!("only the last parity can be dropped, which is {name}"));
                }
                // New data disks come before the parities. The last that are listed are the new parities.
                let staying = own.iter().filter(|seat| seat.0.is_some()).count() - kept;
                let data = own.len() - group.set_shape().1;
                if data < staying || staying < old.data_disks() && !old.is_plain {
                    return refusal("a data disk cannot become a parity");
                }
                own[staying..data + kept].rotate_left(kept);
            }
            seats.extend(own);
        }
        let (flash, listed) = (shape.disks.len()..shape.disks.len() + shape.flash_disks, seats.len());
        let count = config.flash.as_ref().map_or(0, |flash| flash.count());
        seats.extend(self.seat(flash.clone(), listed..listed + count, |_| true)?);
        seats.extend(self.seat(
            flash.end..shape.member_count(),
            listed + count..self.candidates.len(),
            |_| false,
        )?);
        Ok(seats)
    }
}

/// `old` with its members in the places of `seats`.
fn renumbered(old: &Superblock, shape: Shape, seats: &[Seated]) -> Superblock {
    let moved = |disk: DiskId| seats.iter().position(|seat| seat.0 == Some(disk)).map(DiskId::new);
    let mut members = Vec::from_iter(seats.iter().map(|seat| match seat.0 {
        Some(was) => old.members[was.index()],
        None => MemberRecord::new(old.generation + 1),
    }));
    let mut gears = GearState { rotations: vec![0; shape.groups.len()], ..GearState::default() };
    for (number, (before, group)) in old.shape.groups.iter().zip(&shape.groups).enumerate() {
        let positions = shape.positions(number);
        // A new data disk is zeros, which the parities cover as they are. A new parity must be filled.
        for parity in
            &mut members[positions.end - group.redundancy.saturating_sub(before.redundancy)..positions.end]
        {
            parity.state = MemberState::Rebuilding(0);
        }
        let mut number_given = old.members.iter().map(|member| member.plain.number).max().unwrap_or(0);
        for position in (0..group.data_disks()).filter(|_| group.is_plain) {
            let plain = &mut members[position].plain;
            match seats[position].0.map(|was| old.shape.disks[was.index()].bytes) {
                Some(bytes) if bytes < shape.disks[position].bytes => {
                    plain.folded = plain.folded.min(bytes / BLOCK_BYTES)
                }
                Some(_) => {}
                None => {
                    number_given += 1;
                    *plain = PlainRecord::unfolded(number_given);
                }
            }
        }
        if !group.gears.is_empty() {
            gears.rotations[number] = old.gears.rotations[number];
            let runs = old.gears.stale_replicas.iter().filter_map(|&(first, len)| {
                let disk = moved(first.disk()).filter(|disk| positions.contains(&disk.index()))?;
                Some((BlockId::new(disk, first.row()), len))
            });
            gears.stale_replicas.extend(runs);
        }
    }
    let absence = |absence: &Absence| Some(Absence { disk: moved(absence.disk)?, ..absence.clone() });
    let run = |&(first, rows): &(BlockId, u64)| Some((BlockId::new(moved(first.disk())?, first.row()), rows));
    let mut runs = Vec::from_iter(old.losses.runs.iter().filter_map(run));
    runs.sort_unstable();
    Superblock {
        losses: Losses { runs, ..old.losses.clone() },
        member: moved(old.member).unwrap_or_default(),
        absences: old.absences.iter().filter_map(absence).collect(),
        shape,
        members,
        gears,
        ..old.clone()
    }
}

impl Assembly {
    /// The array as it is to be. A device that is no member yet must be listed with the size that it will have.
    pub fn grown(config: &ArrayConfig, candidates: &[Candidate]) -> Result<Self> {
        let (holder, old) = newest(candidates, config.id)?;
        if !old.shape.can_become(config) {
            old.shape.check(config)?;
        }
        let seats = Roll::new(config, old, candidates).seat_all(config)?;
        let size = |&(was, candidate): &Seated| match (&candidates[candidate], was) {
            (Candidate { contents: Ok((Found::Member(own, ..), bytes)), .. }, Some(_))
                if !old.has_replaced(own) =>
            {
                Ok(Seat { was, bytes: *bytes })
            }
            (Candidate { contents: Ok((_, bytes)), .. }, Some(was))
                if old.shape.disks.get(was.index()).is_some_and(|it| it.annex.is_some()) =>
            {
                Ok(Seat { was: Some(was), bytes: *bytes })
            }
            (_, Some(_)) => Ok(Seat { was, bytes: 0 }),
            (Candidate { contents: Ok((_, bytes)), .. }, None) => Ok(Seat { was, bytes: *bytes }),
            (Candidate { name, contents: Err(reason), .. }, None) => refusal(format_args!(
                "{name} cannot be added: {reason}, and a file can be made only where disk_size is given"
            )),
        };
        let sized = seats.iter().map(size).collect::<Result<Vec<_>>>()?;
        check_parities(config, &old.shape, &sized, |seat| &candidates[seats[seat].1].name)?;
        let mut new = renumbered(old, old.shape.grown(config, &sized)?, &seats);
        let mut candidates = candidates.to_vec();
        for (record, seat) in new.members.iter_mut().zip(&seats).filter(|(_, seat)| seat.0.is_none()) {
            record.plain.label = candidates[seat.1].label;
        }
        for (position, &(_, candidate)) in seats.iter().enumerate().filter(|(_, seat)| seat.0.is_none()) {
            let own = Superblock { member: DiskId::new(position), ..new.clone() };
            candidates[candidate].contents = Ok((Found::Member(own.into(), 0, 0), sized[position].bytes));
        }
        let mut assembly = Self::gather(&holder.name, &new, &candidates)?;
        assembly.plan_preparations(&old.shape, &seats)?;
        Ok(assembly)
    }

    fn plan_preparations(&mut self, old: &Shape, seats: &[Seated]) -> Result<()> {
        let (shape, layout) = (&self.superblock.shape, Layout::new(self.superblock.shape.clone()));
        let healthy = self.in_state(MemberState::Healthy);
        for (number, group) in layout.groups.iter().enumerate().take(old.groups.len()) {
            let was_there = |disk: &DiskId| seats[disk.index()].0.is_some();
            let is_same = shape.disks[shape.positions(number)] == old.disks[old.positions(number)]
                && shape.extents_of(number).map(|it| &it.rows).eq(old.extents_of(number).map(|it| &it.rows));
            if !is_same && let Some(unfit) = (group.disks() - healthy).iter().find(was_there) {
                return refusal(format_args!(
                    "{} is not current, so its group cannot grow",
                    self.members[unfit.index()].name
                ));
            }
        }
        for (position, (member, seat)) in self.members.iter_mut().zip(seats).enumerate() {
            member.is_new = seat.0.is_none();
            member.preparation = match seat.0.map(|was| old.disks.get(was.index())) {
                None => Some(Preparation::Format),
                Some(Some(disk)) if disk.annex != shape.disks[position].annex => {
                    Some(Preparation::MoveAnnex(*disk))
                }
                Some(Some(disk)) if disk.sums_offset != shape.disks[position].sums_offset => {
                    Some(Preparation::MoveSums(
                        disk.sums_offset..disk.sums_offset + Places::disk(old, disk).sums_bytes(),
                    ))
                }
                Some(_) => None,
            };
        }
        Ok(())
    }
}

/// Refuses a new parity disk that could not cover all the data of its `span`.
fn check_parities<'a>(
    config: &ArrayConfig,
    old: &Shape,
    seats: &[Seat],
    name: impl Fn(usize) -> &'a str,
) -> Result<()> {
    let mut end = 0;
    for (number, (before, group)) in old.groups.iter().zip(&config.groups).enumerate() {
        end += group.devices.count();
        let data = old.disks[old.positions(number)].iter().take(before.data_disks());
        let needed = data.map(|disk| disk.bytes).max().unwrap_or(0);
        if let Some(seat) = (end - group.set_shape().1.saturating_sub(before.redundancy)..end)
            .find(|&seat| seats[seat].bytes < needed)
        {
            let what =
                format!("{} has {} bytes, and as a parity needs {needed}", name(seat), seats[seat].bytes);
            return Err(Error::refused(ErrorKind::TooSmall, what));
        }
    }
    Ok(())
}

/// `config` without what only growth would bring in: the description of the array as it is.
pub fn as_it_is(config: &ArrayConfig, candidates: &[Candidate]) -> Result<ArrayConfig> {
    let (_, superblock) = newest(candidates, config.id)?;
    let (shape, mut present) = (&superblock.shape, config.clone());
    if !shape.can_become(config) {
        return shape.check(config).map(|()| present);
    }
    let seats = Roll::new(config, superblock, candidates).seat_all(config)?;
    let is_old = |candidate: usize| seats.iter().any(|seat| seat.0.is_some() && seat.1 == candidate);
    let mut next = 0..;
    for devices in present.groups.iter_mut().map(|group| &mut group.devices).chain(&mut present.flash) {
        let kept = Vec::from_iter(next.by_ref().take(devices.count()).map(is_old));
        devices.retain(&kept);
    }
    present.groups.truncate(shape.groups.len());
    for (number, (group, old)) in present.groups.iter_mut().zip(&shape.groups).enumerate() {
        group.gears.clone_from(&old.gears);
        if !old.is_striped() {
            (group.layout, group.parity) = (old.layout, Some(old.redundancy).filter(|&count| count > 0));
        }
        // A disk that is to go is no longer listed, and counts as missing.
        let is_gone = |position: &usize| seats.iter().all(|seat| seat.0 != Some(DiskId::new(*position)));
        for position in shape.positions(number).filter(is_gone) {
            let at = position - shape.positions(number).start;
            match &mut group.devices.members {
                Members::Paths(paths) => {
                    paths.insert(at, format!("/dev/null/unlisted-disk-{position}").into())
                }
                members => *members = Members::Count(old.disks),
            }
            let sizes = &mut group.devices.disk_sizes;
            if !sizes.is_empty() {
                sizes.insert(at, shape.disks[position].bytes);
            }
        }
    }
    // Flash that is to go is no longer listed, and counts as missing.
    let mut flash = present.flash.take().unwrap_or_else(crate::config::Devices::no_flash);
    match &mut flash.members {
        Members::Paths(paths) => {
            paths.extend(
                (paths.len()..shape.flash_disks).map(|number| format!("/dev/null/unlisted-{number}").into()),
            );
        }
        _ => flash.members = Members::Count(shape.flash_disks),
    }
    present.flash = (shape.flash_disks > 0).then_some(flash);
    Ok(present)
}
