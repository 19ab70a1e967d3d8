//! Members that lie on one physical disk, and so fail together.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use super::{Exposure, Pool};
use crate::config::{ArrayConfig, Devices, Members};

/// How an array's members lie on physical disks. Partitions, and devices that are built on others, are followed to
/// their disks. Each file counts as a disk of its own.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sharing {
    /// The disks that hold several members, each with the names of those.
    pub shared_disks: BTreeMap<String, Vec<String>>,
    /// How many physical disks can be lost, whichever they are, without loss of data.
    pub losses_survived: usize,
    /// What that would be with a disk for each member.
    pub losses_intended: usize,
}

impl Sharing {
    /// Looks at how the system's devices are built. No disk is read.
    pub fn of(config: &ArrayConfig) -> Self {
        let places = Places::of(config);
        // Only where disks are shared can the log's copies count for less than they are meant to.
        let is_shared = !places.shared().is_empty();
        Self::at(config, &places, is_shared.then(|| Exposure::of(config).ok()).flatten().unwrap_or_default())
    }

    pub(super) fn at(config: &ArrayConfig, places: &Places, exposure: Exposure) -> Self {
        let survived = |places: &Places| {
            let pools = places.set_pools(config).into_iter().chain(places.log_pool(config, exposure));
            pools.map(|pool| pool.redundancy).min().unwrap_or(0)
        };
        Self {
            shared_disks: places.shared(),
            losses_survived: survived(places),
            losses_intended: survived(&Places::found(config, |_| BTreeSet::new())),
        }
    }

    /// A sentence for the user, if any disk is shared.
    pub fn warning(&self) -> Option<String> {
        let each = self
            .shared_disks
            .iter()
            .map(|(disk, members)| format!("{} lie on one disk, {disk}", members.join(", ")));
        let Self { losses_survived: survived, losses_intended: intended, .. } = self;
        let instead = if survived < intended { format!(", not {intended}") } else { String::new() };
        (!self.shared_disks.is_empty()).then(|| {
            format!(
                "{}. Lost disks that the array survives: {survived}{instead}",
                Vec::from_iter(each).join("; ")
            )
        })
    }
}

/// The groups' disks and then the flash, each with its name and the physical disks under it.
pub(super) struct Places(Vec<(String, BTreeSet<String>)>);

impl Places {
    pub fn of(config: &ArrayConfig) -> Self {
        Self::found(config, |path| match path.metadata() {
            Ok(found) if found.file_type().is_block_device() => disks_under(
                format!("/sys/dev/block/{}:{}", libc::major(found.rdev()), libc::minor(found.rdev()))
                    .as_ref(),
            ),
            _ => BTreeSet::new(),
        })
    }

    /// A member for which `disks_at` knows no disk gets one of its own.
    pub fn found(config: &ArrayConfig, disks_at: impl Fn(&Path) -> BTreeSet<String>) -> Self {
        let mut places = Vec::new();
        for devices in config.groups.iter().map(|group| &group.devices).chain(&config.flash) {
            for index in 0..devices.count() {
                let (name, mut disks) = match &devices.members {
                    Members::Paths(paths) => (config.member_name(&paths[index]), disks_at(&paths[index])),
                    Members::Count(_) => Default::default(),
                };
                if disks.is_empty() {
                    disks.insert(places.len().to_string());
                }
                places.push((name, disks));
            }
        }
        Self(places)
    }

    fn on_each_disk(&self, members: Range<usize>) -> BTreeMap<String, Vec<String>> {
        let mut found = BTreeMap::<_, Vec<_>>::new();
        for (name, disks) in &self.0[members] {
            disks.iter().for_each(|disk| found.entry(disk.clone()).or_default().push(name.clone()));
        }
        found
    }

    fn shared(&self) -> BTreeMap<String, Vec<String>> {
        self.on_each_disk(0..self.0.len()).into_iter().filter(|(_, members)| members.len() > 1).collect()
    }

    /// The physical disks under pieces of which `redundancy` can be lost. Each of `holders` is some members, and the
    /// most pieces that they have. If disks hold unequal shares, each counts as one of the fullest.
    fn pool(&self, holders: &[(Range<usize>, usize)], redundancy: usize) -> Pool {
        let mut pieces = BTreeMap::<_, usize>::new();
        for (members, most) in holders {
            for (disk, names) in self.on_each_disk(members.clone()) {
                *pieces.entry(disk).or_default() += names.len().min(*most);
            }
        }
        let mut shares = Vec::from_iter(pieces.into_values().filter(|&share| share > 0));
        shares.sort_unstable_by(|one, other| other.cmp(one));
        let losses =
            (1..=shares.len()).take_while(|&lost| shares[..lost].iter().sum::<usize>() <= redundancy);
        Pool { devices: shares.len(), redundancy: losses.count() }
    }

    /// A pool for each redundancy set.
    pub fn set_pools(&self, config: &ArrayConfig) -> Vec<Pool> {
        let (mut pools, mut first) = (Vec::new(), 0);
        for group in &config.groups {
            let (size, redundancy) = group.set_shape();
            for _ in 0..group.devices.count().checked_div(size).unwrap_or(0) {
                pools.push(self.pool(&[(first..first + size, size)], redundancy));
                first += size;
            }
        }
        pools
    }

    /// The pool of a log that has copies on flash.
    pub fn log_pool(&self, config: &ArrayConfig, exposure: Exposure) -> Option<Pool> {
        let (on_flash, on_disks) = match exposure {
            Exposure::Mirrored { flash: flash @ 1.., disks } => (flash, disks),
            Exposure::LogDisk => (1, 1),
            _ => return None,
        };
        let first_flash = self.0.len() - config.flash.as_ref().map_or(0, Devices::count);
        let holders = [(0..first_flash, on_disks), (first_flash..self.0.len(), on_flash)];
        Some(self.pool(&holders, on_flash + on_disks - 1))
    }
}

/// The disks under the block device whose folder in sysfs is `node`.
pub(super) fn disks_under(node: &Path) -> BTreeSet<String> {
    let Ok(mut node) = node.canonicalize() else { return BTreeSet::new() };
    if node.join("partition").exists() {
        node.pop();
    }
    let lower = std::fs::read_dir(node.join("slaves")).into_iter().flatten().flatten();
    let mut disks = BTreeSet::from_iter(lower.flat_map(|entry| disks_under(&entry.path())));
    if disks.is_empty() {
        disks.insert(Path::new("/dev").join(node.file_name().unwrap_or_default()).display().to_string());
    }
    disks
}
