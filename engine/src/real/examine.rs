//! Finding out what devices are members of, with no array file.

use std::fmt::Write;
use std::path::{Path, PathBuf, absolute};

use spindown_policies::{BLOCK_BYTES, DiskId, Layout as Kind, Role};

use super::member::{Access, Opened};
use super::power::Control;
use crate::config::PowerConfig;
use crate::format::{Found, MemberState, Superblock};
use crate::layout::Layout;
use crate::{ArrayId, Error, ErrorKind, Result};

/// What some devices say of themselves.
#[derive(Clone, Debug)]
pub struct Examination {
    devices: Vec<Examined>,
    /// The newest that was found of each array.
    arrays: Vec<Superblock>,
}

/// One device of an [`Examination`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Examined {
    /// Where it is.
    pub path: PathBuf,
    /// Its place in an array, if it has one.
    pub membership: Option<Membership>,
    /// Why it is no member, or not a current one. Only the other devices can show that it is stale.
    pub problem: Option<String>,
}

/// A device's place in an array.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Membership {
    /// The array.
    pub array: ArrayId,
    /// Its position in [`Status::disks`](crate::Status::disks).
    pub position: usize,
    /// How many members the array has.
    pub members: usize,
    /// What it is for.
    pub role: Role,
    /// Whether it is a group's disk that holds only parity.
    pub is_parity: bool,
    /// The layout of its group in words, if it is in one.
    pub group: Option<String>,
}

const TAKEN_OUT: &str = "it is no longer a member";

fn superblock_at(path: &Path) -> Result<Superblock, String> {
    let name = path.display().to_string();
    // A stopped drive fails reads.
    Control::start(path, &name, PowerConfig::default());
    match Opened::open(path, &name, Access::Look).and_then(|file| file.superblocks()) {
        Ok(Found::Member(superblock, ..)) => Ok(*superblock),
        Ok(Found::Newer(version)) => Err(format!("it has format version {version}, of a later release")),
        Ok(Found::Nothing) => Err("it has no superblock".to_owned()),
        Err(Error::Device { source, .. }) => Err(format!("it cannot be read: {source}")),
        Err(error) => Err(error.to_string()),
    }
}

/// The superblock that the plain disk at `path` would have, if some flash among `found` knows it by its WWN.
fn plain_record(path: &Path, found: &[Result<Superblock, String>]) -> Option<Superblock> {
    let label = Opened::open(path, "", Access::Look).ok()?.label();
    let knowing = found.iter().flatten().filter(|flash| flash.shape.is_plain()).filter_map(|flash| {
        let position = flash.members.iter().position(|member| member.plain.label.is(label))?;
        Some(Superblock { member: DiskId::new(position), ..flash.clone() })
    });
    knowing.max_by_key(Superblock::recency)
}

fn judge(path: &Path, own: &Superblock, newest: &Superblock) -> Examined {
    let (shape, place) =
        newest.place_of(own).map_or((&own.shape, own.member), |place| (&newest.shape, place));
    let layout = Layout::new(shape.clone());
    let role = layout.role(place);
    let problem = if newest.place_of(own).is_none() {
        Some(TAKEN_OUT)
    } else if newest.has_replaced(own) {
        Some("it is stale: it has been replaced")
    } else if newest.has_left_behind(own) {
        Some("it is stale: it has missed writes")
    } else if newest.members[place.index()].state != MemberState::Healthy {
        Some("it is still being rebuilt")
    } else {
        None
    };
    let membership = Membership {
        array: own.array,
        position: place.index(),
        members: layout.member_count(),
        role,
        is_parity: crate::space::is_parity(&layout, place),
        group: (role == Role::Data).then(|| layout.group_of(place).shape.describe()),
    };
    Examined { path: path.to_owned(), membership: Some(membership), problem: problem.map(str::to_owned) }
}

impl Examination {
    /// Reads the superblocks of `paths`, which wakes them. It neither locks nor changes them.
    pub fn of(paths: &[impl AsRef<Path>]) -> Self {
        let found = Vec::from_iter(paths.iter().map(|path| superblock_at(path.as_ref())));
        let newest = |own: &Superblock| {
            let fellows = found.iter().flatten().filter(|other| other.array == own.array);
            fellows.max_by_key(|other| other.recency()).unwrap_or(own).clone()
        };
        let (mut devices, mut arrays) = (Vec::new(), Vec::<Superblock>::new());
        for (path, own) in paths.iter().map(AsRef::as_ref).zip(&found) {
            match own {
                Ok(own) => {
                    devices.push(judge(path, own, &newest(own)));
                    if arrays.iter().all(|known| known.array != own.array) {
                        arrays.push(newest(own));
                    }
                }
                Err(_) if let Some(own) = plain_record(path, &found) => {
                    devices.push(judge(path, &own, &newest(&own)))
                }
                Err(problem) => devices.push(Examined {
                    path: path.to_owned(),
                    membership: None,
                    problem: Some(problem.clone()),
                }),
            }
        }
        Self { devices, arrays }
    }

    /// The array that the device at `path` has been formatted for, if any. Unlike [`Examination::of`], this sends no
    /// power command, and so suits any disk of a machine.
    pub fn array_at(path: impl AsRef<Path>) -> Option<ArrayId> {
        match Opened::open(path.as_ref(), "", Access::Look).and_then(|file| file.superblocks()) {
            Ok(Found::Member(superblock, ..)) => Some(superblock.array),
            _ => None,
        }
    }

    /// Each device, in the order of the paths.
    pub fn devices(&self) -> &[Examined] {
        &self.devices
    }

    fn only_array(&self) -> Result<&Superblock> {
        match &self.arrays[..] {
            [only] => Ok(only),
            [] => Err(Error::NotCreated("none of the devices is a member".to_owned())),
            several => {
                let what = format!("the devices are members of {} arrays", several.len());
                Err(Error::mismatch(ErrorKind::MixedArrays, what))
            }
        }
    }

    /// The identity of the array that the members among the devices belong to.
    ///
    /// # Errors
    /// If there is no member among them, or they belong to several arrays.
    pub fn id(&self) -> Result<ArrayId> {
        Ok(self.only_array()?.array)
    }

    /// The text of an array file for that array, to be saved in `directory`. A member that is not among the
    /// devices gets a path that leads nowhere.
    ///
    /// # Errors
    /// As [`Examination::id`], or if a path is not UTF-8.
    pub fn array_file(&self, directory: impl AsRef<Path>) -> Result<String> {
        let superblock = self.only_array()?;
        let (layout, shape) = (Layout::new(superblock.shape.clone()), &superblock.shape);
        let list = |disks: spindown_policies::DiskSet| -> Result<String> {
            let paths: Result<Vec<_>> =
                disks.iter().map(|disk| self.spelling(disk, directory.as_ref())).collect();
            Ok(paths?.join(", "))
        };
        let mut text = format!(
            "# Restored from the members. They do not record the policy, the limits or the disk models.\n\n\
             [array]\nid = \"{}\"\n",
            superblock.array
        );
        let mut add = |lines: String| writeln!(text, "{lines}").expect("a String takes any text");
        for group in &layout.groups {
            let shape = &group.shape;
            add(format!(
                "\n[[group]]\nlayout = \"{}\"\ndisks = [{}]",
                shape.layout.name(),
                list(group.disks())?
            ));
            let sizes = Vec::from_iter(group.disks().iter().map(|disk| layout.places(disk).bytes));
            let size = if sizes.iter().all(|&size| size == sizes[0]) {
                sizes[0].to_string()
            } else {
                format!("{sizes:?}")
            };
            add(if shape.is_plain { "plain = true".to_owned() } else { format!("disk_size = {size}") });
            for disk in group.disks().iter().filter(|_| shape.is_plain) {
                let what = match layout.plain_data_disks().contains(disk) {
                    true => format!("disk{}", superblock.members[disk.index()].plain.number),
                    false => "a parity".to_owned(),
                };
                add(format!("# Member {} is {what}, of {} bytes.", disk.index(), layout.places(disk).bytes));
            }
            add(format!("chunk = \"{}KiB\"", shape.chunk_rows * BLOCK_BYTES / 1024));
            match shape.layout {
                Kind::Erasure | Kind::Span => add(format!("parity = {}", shape.redundancy)),
                Kind::Raid10 => add(format!("copies = {}", shape.set_size)),
                _ => {}
            }
            if !shape.gears.is_empty() {
                add(format!("gears = {:?}", shape.gears));
            }
        }
        if shape.flash_disks > 0 {
            add(format!(
                "\n[flash]\ndisks = [{}]\ndisk_size = {}",
                list(layout.with_role(Role::Flash))?,
                shape.flash_bytes
            ));
        }
        if shape.nvram_bytes > 0 {
            add(format!(
                "\n[nvram]\npath = {}\nsize = {}",
                list(layout.with_role(Role::Nvram))?,
                shape.nvram_bytes
            ));
        }
        add(format!("\n[log]\nsize = {}", shape.log_bytes));
        Ok(text)
    }

    /// The path of `disk` as TOML. Of several devices that have been that member, a current one is taken.
    fn spelling(&self, disk: DiskId, directory: &Path) -> Result<String> {
        let is_it = |device: &&Examined| {
            device.membership.as_ref().is_some_and(|it| it.position == disk.index())
                && device.problem.as_deref() != Some(TAKEN_OUT)
        };
        let Some(device) = self.devices.iter().filter(is_it).min_by_key(|device| device.problem.is_some())
        else {
            return Ok(format!("\"missing-member-{}\"", disk.index()));
        };
        let refusal = |error| Error::device(&device.path.display().to_string(), "list it", error);
        let (path, directory) =
            (absolute(&device.path).map_err(refusal)?, absolute(directory.join(".")).map_err(refusal)?);
        match path.strip_prefix(directory).unwrap_or(&path).to_str() {
            Some(spelling) => Ok(toml_edit::Value::from(spelling).to_string()),
            None => Err(refusal(std::io::Error::other("its path is not UTF-8, as TOML needs"))),
        }
    }
}
