//! Deciding, from the superblocks alone, which listed device is which member and whether it is current.

use std::collections::BTreeMap;

use spindown_policies::{DiskId, DiskSet, Role};

use super::plain::{plain_member, plain_seats};
use super::reshape::Preparation;
use crate::config::ArrayConfig;
use crate::format::{ArrayId, DeviceLabel, Found, MemberState, Superblock};
use crate::layout::Layout;
use crate::{Error, ErrorKind, Result};

/// A device that the array's description lists.
#[derive(Clone)]
pub struct Candidate {
    pub name: String,
    /// What it holds and its size, or why it cannot be opened.
    pub contents: Result<(Found, u64), String>,
    pub label: DeviceLabel,
}

#[derive(Clone, Debug, Default)]
pub struct Member {
    pub name: String,
    /// The position of its candidate. A failed member has one only to be named by.
    pub candidate: usize,
    pub problem: Option<String>,
    /// A copy of its superblock that is known to be sound, and how many were found damaged.
    pub sound_copy: usize,
    pub damaged_copies: usize,
    /// The array counted on it, and nothing is there in its place.
    pub is_absent: bool,
    /// It has just been taken in, and has yet to get a superblock.
    pub is_new: bool,
    /// Reads have found so much damage on it that there must be more.
    pub is_damaged: bool,
    /// The array counted on it until this open.
    pub has_just_left: bool,
    /// It was healthy until then, and not being rebuilt.
    pub was_current: bool,
    /// What it needs before the array can take its new shape.
    pub preparation: Option<Preparation>,
    /// It is a blank device, which takes the place of a disk whose data is given up.
    pub is_accepted: bool,
    /// The superblock of its device, if that is stale and could still be read.
    pub stale: Option<Box<Superblock>>,
}

#[derive(Clone, Debug)]
pub struct Assembly {
    /// The newest, with the members that have been lost since marked as failed.
    pub superblock: Superblock,
    pub members: Vec<Member>,
}

pub(super) fn superblock_of(candidate: &Candidate) -> Option<&Superblock> {
    match &candidate.contents {
        Ok((Found::Member(superblock, ..), _)) => Some(superblock),
        _ => None,
    }
}

/// The newest superblock of the array with the identity `id`, or else of the one that most candidates belong to.
pub(super) fn newest(candidates: &[Candidate], id: Option<ArrayId>) -> Result<(&Candidate, &Superblock)> {
    let mut arrays = BTreeMap::<_, Vec<_>>::new();
    for candidate in candidates {
        if let Ok((Found::Newer(version), _)) = candidate.contents {
            return Err(Error::NewerFormat { device: candidate.name.clone(), version });
        }
        if let Some(superblock) =
            superblock_of(candidate).filter(|found| id.is_none_or(|id| found.array == id))
        {
            arrays.entry(superblock.array).or_default().push((candidate, superblock));
        }
    }
    let mut arrays: Vec<_> = arrays.into_values().collect();
    arrays.sort_by_key(Vec::len);
    if let [.., other, most] = &arrays[..]
        && other.len() == most.len()
    {
        let (one, other) = (&most[0].0.name, &other[0].0.name);
        let what = format!("{one} and {other} are members of different arrays");
        return Err(Error::mismatch(ErrorKind::MixedArrays, what));
    }
    let all = arrays.pop().unwrap_or_default();
    // One half of a mirror may have been opened more often than the other, and never written to.
    let is_outrun = |own: &Superblock| {
        all.iter().any(|(_, other)| {
            own.missed_by(other, own.member).is_some_and(|record| record.is_left)
                && other.missed_by(own, other.member).is_some_and(|record| !record.is_left)
        })
    };
    let newest = all.iter().copied().max_by_key(|(_, own)| (!is_outrun(own), own.recency()));
    newest.ok_or_else(|| {
        let mut each = candidates.iter();
        match id {
            Some(_) => Error::TooManyFailures(
                each.map(|each| format!("{} ({})", each.name, stranger(each))).collect(),
            ),
            None => Error::NotCreated(
                each.next().map(|first| format!("{}: {}", first.name, stranger(first))).unwrap_or_default(),
            ),
        }
    })
}

/// Why a candidate that is no member is none.
fn stranger(candidate: &Candidate) -> String {
    match &candidate.contents {
        Err(reason) => reason.clone(),
        Ok((Found::Member(..), _)) => "it is a member of another array".to_owned(),
        Ok(_) => "it has no superblock".to_owned(),
    }
}

impl Assembly {
    pub fn new(config: &ArrayConfig, candidates: &[Candidate]) -> Result<Self> {
        let (holder, newest) = newest(candidates, config.id)?;
        newest.shape.check(config)?;
        Self::gather(&holder.name, newest, candidates)
    }

    /// Gives each member of `newest`, which the device called `holder` has, its candidate.
    pub(super) fn gather(holder: &str, newest: &Superblock, candidates: &[Candidate]) -> Result<Self> {
        let (layout, mut superblock) = (Layout::new(newest.shape.clone()), newest.clone());
        let mut members: Vec<Option<Member>> = vec![None; layout.member_count()];
        let (mut strangers, seats) = (Vec::new(), plain_seats(newest, candidates));
        for (position, candidate) in candidates.iter().enumerate() {
            let named = |problem| Member {
                name: candidate.name.clone(),
                candidate: position,
                problem,
                ..Member::default()
            };
            if let Some(disk) = seats.get(position) {
                members[disk.index()] = Some(plain_member(newest, *disk, candidate, named(None)));
                continue;
            }
            let (own, sound_copy, damaged_copies, bytes) = match &candidate.contents {
                Ok((Found::Member(own, sound, damaged), bytes)) if own.array == newest.array => {
                    (own, *sound, *damaged, *bytes)
                }
                _ => {
                    let is_absent = matches!(candidate.contents, Err(_) | Ok((_, 0)));
                    strangers.push(Member { is_absent, ..named(Some(stranger(candidate))) });
                    continue;
                }
            };
            let Some(place) = newest.place_of(own).filter(|_| !newest.has_replaced(own)) else {
                strangers.push(named(Some("it is stale: it has been replaced".to_owned())));
                continue;
            };
            let index = place.index();
            // A write that was cut short may have taken one member further than the rest.
            superblock.generation = superblock.generation.max(own.generation);
            if newest.was_left_by(own, newest.member) {
                let (one, other) = (holder, &candidate.name);
                let what = format!("{one} and {other} have each been used without the other");
                return Err(Error::mismatch(ErrorKind::Diverged, what));
            }
            let (is_stale, needed) = (newest.has_left_behind(own), layout.places(place).bytes);
            let problem = if is_stale {
                Some("it is stale: it has missed writes".to_owned())
            } else {
                (bytes < needed).then(|| format!("it has shrunk from {needed} to {bytes} bytes"))
            };
            let stale = (is_stale && bytes >= needed).then(|| own.clone());
            let member = Member { sound_copy, damaged_copies, stale, ..named(problem) };
            match members[index].take() {
                Some(twin) if twin.problem.is_none() && member.problem.is_none() => {
                    let (one, other) = (twin.name, member.name);
                    let what = format!("{one} and {other} are copies of one member");
                    return Err(Error::mismatch(ErrorKind::DuplicateMember, what));
                }
                Some(twin) if twin.problem.is_none() => {
                    members[index] = Some(twin);
                    strangers.push(member);
                }
                twin => {
                    members[index] = Some(member);
                    strangers.extend(twin);
                }
            }
        }
        // A missing member goes by the name that is listed in its place, or else by any that is left.
        for (index, member) in members.iter_mut().enumerate().filter(|(_, member)| member.is_none()) {
            if let Some(at) = strangers.iter().position(|stranger| stranger.candidate == index) {
                *member = Some(strangers.remove(at));
            }
        }
        let mut strangers = strangers.into_iter();
        for member in members.iter_mut().filter(|member| member.is_none()) {
            *member = strangers.next();
        }
        let mut members: Vec<_> = members.into_iter().flatten().collect();
        for (record, member) in superblock.members.iter_mut().zip(&mut members) {
            member.is_absent &= record.state != MemberState::Failed;
            if member.problem.is_some() {
                member.has_just_left = record.state != MemberState::Failed;
                member.was_current = record.state == MemberState::Healthy;
                record.state = MemberState::Failed;
            }
        }
        let mut assembly = Self { superblock, members };
        // Only members that could run by themselves need to know whether the rest have been written to.
        let gone = assembly.in_state(MemberState::Failed);
        if layout.sets.iter().any(|set| (set.disks - gone).len() > set.redundancy) {
            assembly.leave_failed();
        }
        Ok(assembly)
    }

    /// Notes that the array is written to without its failed members. Says whether that is news.
    pub(super) fn leave_failed(&mut self) -> bool {
        let failed = self.superblock.members.iter_mut().filter(|record| record.state == MemberState::Failed);
        failed.fold(false, |is_news, record| !std::mem::replace(&mut record.is_left, true) | is_news)
    }

    /// Has the blank device called `name` take the place of the disk that it is listed for, whose data is given up.
    pub fn accept_loss(&mut self, name: &str) -> Result<()> {
        let (layout, names) = (Layout::new(self.superblock.shape.clone()), self.members.iter());
        let names = Vec::from_iter(names.map(|member| member.name.clone()));
        let position =
            names.iter().position(|known| known == name).ok_or_else(|| Error::not_a_member(name, &names))?;
        // Nothing on a plain disk shows that it is another device.
        if layout.is_plain() && layout.role(DiskId::new(position)) == Role::Data {
            self.members[position].problem.get_or_insert_with(|| "it is new".to_owned());
            self.superblock.members[position].state = MemberState::Failed;
        }
        if self.members[position].problem.is_none()
            || !self.beyond_redundancy(&layout).contains(DiskId::new(position))
        {
            return Err(Error::Refused(
                ErrorKind::Other,
                format!("{name} is not in the place of a disk whose data is lost"),
            ));
        }
        self.members[position].is_accepted = true;
        self.leave_failed();
        Ok(())
    }

    pub fn in_state(&self, state: MemberState) -> DiskSet {
        let records = self.superblock.members.iter().enumerate();
        records.filter(|(_, record)| record.state == state).map(|(index, _)| DiskId::new(index)).collect()
    }

    /// The members that have not failed.
    pub fn present(&self) -> DiskSet {
        (0..self.members.len()).map(DiskId::new).collect::<DiskSet>() - self.in_state(MemberState::Failed)
    }

    /// Each of `disks` by name, with what is wrong with it.
    pub fn describe(&self, disks: DiskSet) -> Vec<String> {
        let describe = |Member { name, problem, .. }: &Member| {
            format!("{name} ({})", problem.as_deref().unwrap_or("it is still being rebuilt"))
        };
        disks.iter().map(|disk| describe(&self.members[disk.index()])).collect()
    }

    /// The disks that are not current, in the sets that lack too many.
    pub fn beyond_redundancy(&self, layout: &Layout) -> DiskSet {
        let gone = layout.all() - self.in_state(MemberState::Healthy);
        let broken = layout.sets.iter().filter(|set| (set.disks & gone).len() > set.redundancy);
        broken.fold(DiskSet::EMPTY, |disks, set| disks | (set.disks & gone))
    }

    /// Checks that the volume can be read with the members that are there.
    pub fn check_disks(&self, layout: &Layout) -> Result<()> {
        match self.beyond_redundancy(layout) {
            DiskSet::EMPTY => Ok(()),
            disks => Err(Error::TooManyFailures(self.describe(disks))),
        }
    }

    /// Checks that no acknowledged record can have gone with the members that are not there.
    pub fn check_log(&self) -> Result<()> {
        let gone = self.in_state(MemberState::Failed);
        match self.superblock.exposures.iter().find(|exposure| exposure.is_broken_by(gone)) {
            None => Ok(()),
            Some(exposure) => {
                let names = self.describe(exposure.disks & gone).join(", ");
                Err(Error::LogLost(format!("the array was not closed cleanly, and the log was on {names}")))
            }
        }
    }
}
