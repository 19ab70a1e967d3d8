//! Describing an array: to its policy before it opens, and to its user at any time.

use std::time::Duration;

use spindown_policies::{
    ArrayInfo, BLOCK_BYTES, DiskId, DiskInfo, DiskModel, DiskSet, ExtentInfo, GroupInfo, Mechanics, Role,
    SetInfo,
};

use super::Core;
use crate::PlainStatus;
use crate::config::ArrayConfig;
use crate::core::cache::Class;
use crate::core::members::Assembly;
use crate::format::PlainRecord;
use crate::format::{FLASH_LINE_BLOCKS, MemberState};
use crate::layout::Layout;
use crate::{DiskStatus, Error, FlashCacheStatus, Health, LogStatus, Status};

pub(super) const GOING_HOME: &str = "writes in the log are going home to it";

/// What the engine and a policy spend on keeping track of one cached block.
const INDEX_BYTES: u64 = 192;
/// Beyond this size, the cache pays for its own index. Up to it, the engine's fixed allowance does.
const FREELY_INDEXED_BYTES: u64 = 256 << 20;

/// NVRAM is taken to be as fast as memory, and to cost nothing that the machine does not pay anyway.
fn nvram_model() -> DiskModel {
    let mut model = DiskModel::default();
    model.name = "nvram".to_owned();
    (model.mechanics, model.bytes_per_s) = (Mechanics::Solid { access: Duration::from_micros(1) }, 5e9);
    model
}

pub fn cache_blocks(config: &ArrayConfig) -> usize {
    let bytes = config.cache_bytes;
    let beyond = bytes.saturating_sub(FREELY_INDEXED_BYTES);
    let blocks = (bytes - beyond) / BLOCK_BYTES + beyond / (BLOCK_BYTES + INDEX_BYTES);
    usize::try_from(blocks).ok().filter(|_| bytes != u64::MAX).unwrap_or(usize::MAX)
}

/// `names` are those of the members, in order.
pub fn describe_array(
    config: &ArrayConfig,
    layout: &Layout,
    names: impl Iterator<Item = String>,
) -> ArrayInfo {
    let mut info = ArrayInfo::default();
    let devices = config.groups.iter().map(|group| &group.devices).chain(&config.flash);
    let models = devices.flat_map(|devices| std::iter::repeat_n(devices.model.clone(), devices.count()));
    for ((disk, name), model) in layout.all().iter().zip(names).zip(models.chain([nvram_model()])) {
        let mut each = DiskInfo::default();
        (each.name, each.role, each.model) = (name, layout.role(disk), model);
        info.disks.push(each);
    }
    for set in &layout.sets {
        let mut each = SetInfo::default();
        (each.disks, each.redundancy, each.group) = (set.disks, set.redundancy, set.group);
        info.sets.push(each);
    }
    for placed in &layout.extents {
        let mut each = ExtentInfo::default();
        (each.volume, each.disks, each.group) = (placed.volume.clone(), placed.extent.disks, placed.group);
        info.extents.push(each);
    }
    for group in &layout.groups {
        let mut each = GroupInfo::default();
        (each.layout, each.disks, each.gears) =
            (group.shape.layout, group.disks(), group.shape.gears.clone());
        each.chunk_bytes = group.shape.chunk_rows * BLOCK_BYTES;
        info.groups.push(each);
    }
    let lines: u64 = layout.with_role(Role::Flash).iter().map(|disk| layout.places(disk).lines).sum();
    info.flash_cache_bytes = lines * FLASH_LINE_BLOCKS * BLOCK_BYTES;
    info.cache_blocks = cache_blocks(config);
    (info.nvram_bytes, info.limits) = (layout.shape.nvram_bytes, config.limits);
    info
}

/// What the superblocks alone say.
pub fn status_of_closed(assembly: &Assembly, layout: &Layout, info: &ArrayInfo) -> Status {
    let runs = assembly.superblock.losses.runs.iter();
    let lost = runs.map(|(first, rows)| layout.bytes_of(first.disk(), first.row()..first.row() + rows));
    let (mut status, superblock) =
        (status_of_members(assembly, layout, info, lost.sum()), &assembly.superblock);
    status.lost_is_exact = status.lost_bytes == 0 || superblock.clean && !superblock.losses.are_unchecked;
    if superblock.losses.has_lost_log && status.health == Health::Ok {
        status.health = Health::Degraded;
    }
    status
}

fn status_of_members(assembly: &Assembly, layout: &Layout, info: &ArrayInfo, lost_bytes: u64) -> Status {
    let describe = |disk: DiskId| {
        let (member, state) =
            (&assembly.members[disk.index()], assembly.superblock.members[disk.index()].state);
        let (health, rebuilt) = match state {
            MemberState::Healthy if member.problem.is_none() && member.is_damaged => (Health::Degraded, None),
            MemberState::Healthy if member.problem.is_none() => (Health::Ok, None),
            MemberState::Rebuilding(cursor) => {
                (Health::Rebuilding, Some(cursor as f64 / layout.places(disk).rows as f64))
            }
            _ => (Health::Failed, None),
        };
        DiskStatus {
            name: member.name.clone(),
            role: layout.role(disk),
            is_parity: crate::space::is_parity(layout, disk),
            model: info.model(disk).name.clone(),
            problem: if health == Health::Degraded {
                Some("it is widely damaged, until a scrub has passed".to_owned())
            } else {
                member.problem.clone()
            },
            absent: member.is_absent,
            incarnation: assembly.superblock.members[disk.index()].incarnation,
            plain: layout.extents.iter().find(|it| layout.is_plain() && it.extent.disks.contains(disk)).map(
                |it| {
                    let PlainRecord { number, is_changed, is_out, .. } =
                        assembly.superblock.members[disk.index()].plain;
                    let (volume, stands_alone) =
                        (it.volume.clone(), assembly.superblock.clean && health == Health::Ok);
                    PlainStatus {
                        number,
                        export: format!("disk{number}"),
                        volume,
                        changed_outside: is_changed,
                        released: is_out,
                        stands_alone,
                    }
                },
            ),
            power: "unknown".to_owned(),
            health,
            rebuilt,
            ..DiskStatus::default()
        }
    };
    let disks: Vec<_> = layout.all().iter().map(describe).collect();
    let unfolded = |disk: DiskId| {
        layout.places(disk).rows.saturating_sub(assembly.superblock.members[disk.index()].plain.folded)
    };
    let unprotected_bytes = layout.plain_data_disks().iter().map(unfolded).sum::<u64>() * BLOCK_BYTES;
    let has = |health| disks.iter().any(|disk| disk.health == health);
    let health = match assembly.check_disks(layout) {
        Err(_) if layout.is_plain() => Health::Damaged,
        Err(_) => Health::Failed,
        Ok(()) if lost_bytes > 0 => Health::Damaged,
        Ok(()) if has(Health::Rebuilding) => Health::Rebuilding,
        Ok(()) if has(Health::Failed) || has(Health::Degraded) => Health::Degraded,
        Ok(()) if unprotected_bytes > 0 => Health::Rebuilding,
        Ok(()) => Health::Ok,
    };
    let log = LogStatus { capacity_bytes: layout.shape.log_bytes, ..LogStatus::default() };
    // A filesystem can align itself to one group only.
    let first = layout
        .groups
        .first()
        .map(|group| &group.shape)
        .filter(|group| group.is_striped() && group.data_disks() > 1);
    let chunk_bytes = first.map_or(1, |group| group.chunk_rows) * BLOCK_BYTES;
    Status {
        chunk_bytes,
        stripe_bytes: chunk_bytes * first.map_or(1, |group| group.data_disks() as u64),
        id: assembly.superblock.array,
        format: assembly.superblock.version,
        health,
        lost_bytes,
        capacity_bytes: layout.capacity(),
        protected_bytes: layout.capacity() - unprotected_bytes,
        was_clean: assembly.superblock.clean,
        log,
        disks,
        ..Status::default()
    }
}

impl Core {
    pub fn status(&self) -> Status {
        let mut status = status_of_members(
            &self.members.assembly(),
            &self.layout,
            &self.base.info,
            self.store.lost_bytes(),
        );
        for disk in self.members.unrecorded() {
            let each = &mut status.disks[disk.index()];
            (each.health, each.rebuilt) = (Health::Rebuilding, Some(1.0));
            if matches!(status.health, Health::Ok | Health::Degraded) {
                status.health = Health::Rebuilding;
            }
        }
        if self.io.is_stalled() {
            status.health = Health::Stalled;
        }
        let doubtful =
            self.layout.extents.iter().filter(|it| !(it.extent.disks & self.store.doubtful()).is_empty());
        status.out_of_date = doubtful.map(|placed| placed.volume.clone()).collect();
        status
            .out_of_date
            .dedup_by(|next, last| (last.end == next.start).then(|| last.end = next.end).is_some());
        status.lost_is_exact = self.store.are_losses_exact();
        status.read_only = self.base.settings.read_only;
        if let Some(error) = self
            .members
            .check_writable()
            .err()
            .filter(|error| !matches!(error, Error::Closed | Error::ReadOnly))
        {
            (status.health, status.halted) = (Health::Failed, Some(error.to_string()));
        }
        status.jobs = self.upkeep.jobs();
        let view = self.store.log_view();
        status.log = LogStatus {
            place: self.log.describe(),
            capacity_bytes: view.capacity_bytes,
            live_bytes: view.live_bytes,
            fill: view.fill,
        };
        // If the policy panics at the question, the one that takes its place answers.
        let now = self.host.since_origin(self.base.now());
        let ask = || self.with_policy(|policy| (policy.name().to_owned(), policy.counters_at(now)));
        (status.policy, status.policy_counters) = ask().or_else(ask).unwrap_or_default();
        status.flash_cache = FlashCacheStatus {
            capacity_bytes: if self.caches.uses_flash() { self.base.info.flash_cache_bytes } else { 0 },
            data_bytes: self.caches.bytes_of(Class::Read) + self.caches.bytes_of(Class::Unread),
            metadata_bytes: self.caches.bytes_of(Class::Metadata),
            pinned_bytes: self.caches.bytes_of(Class::Pinned),
        };
        status.uptime = self.base.now();
        status.was_clean = self.members.was_clean();
        status.counters = self.base.counters();
        let cache =
            if self.caches.uses_flash() { self.layout.with_role(Role::Flash) } else { DiskSet::EMPTY };
        let in_use = self.base.info.data_disks() | self.log.devices() | cache;
        for (disk, each) in self.layout.all().iter().zip(&mut status.disks) {
            each.in_use = in_use.contains(disk);
            self.power.report(disk, each);
            if let Some(plain) = &mut each.plain {
                let logged = self.store.pending().count(disk) + self.store.images().count(disk);
                plain.stands_alone =
                    logged == 0 && self.store.intent().is_none() && each.health == Health::Ok;
            }
            each.kept_up = self.power.why_up(disk, self.work_in_words(disk));
        }
        status
    }

    /// A destage holds every disk up until it ends, also those that it does not write.
    fn work_in_words(&self, disk: DiskId) -> Option<&'static str> {
        match self.work_for(disk) {
            Some(GOING_HOME) if !self.is_owed_writes(disk) => Some("a destage to other disks is under way"),
            work => work,
        }
    }

    /// Whether the log or a gear holds something that will be written to `disk`.
    fn is_owed_writes(&self, disk: DiskId) -> bool {
        let is_behind = |disk| {
            let view = spindown_policies::View::disk(self, disk);
            view.pending + view.committed + view.stale_home + view.stale_replica > 0
        };
        let Some(set) = self.base.info.set_of(disk) else { return false };
        // Every other disk of a set holds parity or a copy for the rest.
        let has_only_its_own = self.base.info.groups[set.group].layout == spindown_policies::Layout::Span
            && !crate::space::is_parity(&self.layout, disk);
        if has_only_its_own { is_behind(disk) } else { set.disks.iter().any(is_behind) }
    }

    /// As [`Volume::lost`](crate::Volume::lost).
    pub fn lost(&self, from: u64, most: usize) -> Vec<std::ops::Range<u64>> {
        self.store.lost_ranges(from, most)
    }

    /// Whether this opening has had to convert the array, or to go on with that.
    pub fn has_converted(&self) -> bool {
        self.upkeep.has_converted()
    }

    /// Whether `range` of the volume is known to read as zeros.
    pub fn is_range_unwritten(&self, range: std::ops::Range<u64>) -> bool {
        let end = range.end.min(self.layout.capacity()).next_multiple_of(BLOCK_BYTES);
        let bands = self.layout.bands(range.start / BLOCK_BYTES * BLOCK_BYTES..end);
        !self.base.is_closing()
            && !self.writes.is_unsettled(range)
            && bands.iter().all(|band| self.store.without_zeros(band).is_none())
    }

    /// Whether the whole volume is blank.
    pub fn is_unwritten(&self) -> bool {
        let is_unwritten = |disks| self.store.next_written(disks, 0, 1).is_none();
        self.store.log_view().live_bytes == 0
            && !self.writes.is_unsettled(0..u64::MAX)
            && self.layout.sets.iter().all(|set| is_unwritten(set.disks))
    }
}
