//! From a path to the whole disk behind it, by way of sysfs. Nothing here sends a command.

use std::fs::{self, File};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::DriveErrorKind;
use super::sg_io::SgIo;

pub(super) fn open(path: &Path, whole_disk: bool) -> Result<SgIo, DriveErrorKind> {
    let metadata = fs::metadata(path).map_err(DriveErrorKind::Open)?;
    if !metadata.file_type().is_block_device() {
        return Err(DriveErrorKind::unsupported("this is not a block device; name a disk such as /dev/sdb"));
    }
    let number = device_number(metadata.rdev());
    let disk = match fs::canonicalize(Path::new("/sys/dev/block").join(&number)) {
        Ok(node) => Some(disk_to_manage(&node, Path::new("/proc"), whole_disk)?),
        Err(_) if whole_disk => None,
        Err(_) => {
            return Err(DriveErrorKind::unsupported(
                "/sys does not show whether it is a partition or in use; mount /sys, or set the whole-disk option",
            ));
        }
    };
    // A partition takes commands only from CAP_SYS_RAWIO, so prefer the disk's own node. A container may lack it.
    let own_node = disk.as_deref().filter(|disk| attribute(disk, "dev") != number).and_then(|disk| {
        let file = open_read_only(&dev_path(disk)).ok()?;
        (device_number(file.metadata().ok()?.rdev()) == attribute(disk, "dev")).then_some(file)
    });
    let file = own_node.map_or_else(|| open_read_only(path), Ok).map_err(DriveErrorKind::Open)?;
    Ok(SgIo { file, sysfs: disk })
}

/// The folder in sysfs of the disk behind this block device. Not even the device's node is opened.
pub(super) fn disk_at(path: &Path) -> Option<PathBuf> {
    let device = fs::metadata(path).ok().filter(|metadata| metadata.file_type().is_block_device());
    let node = device
        .and_then(|it| fs::canonicalize(Path::new("/sys/dev/block").join(device_number(it.rdev()))).ok());
    node.and_then(|node| disk_to_manage(&node, Path::new("/proc"), true).ok())
}

pub(super) fn is_write_through(disk: &Path) -> bool {
    attribute(disk, "queue/write_cache") == "write through"
}

pub(super) fn is_suspended(disk: &Path) -> bool {
    matches!(attribute(disk, "device/power/runtime_status").as_str(), "suspended" | "suspending")
}

fn open_read_only(path: &Path) -> std::io::Result<File> {
    File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)
}

fn device_number(rdev: u64) -> String {
    format!("{}:{}", libc::major(rdev), libc::minor(rdev))
}

pub(super) fn attribute(node: &Path, name: &str) -> String {
    fs::read_to_string(node.join(name)).unwrap_or_default().trim().to_owned()
}

fn dev_path(node: &Path) -> PathBuf {
    Path::new("/dev").join(node.file_name().unwrap_or_default())
}

pub(super) fn children(directory: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> =
        fs::read_dir(directory).into_iter().flatten().flatten().map(|e| e.path()).collect();
    paths.sort();
    paths
}

/// The sysfs directory of the disk that commands sent to `node` would reach, if it may be managed.
fn disk_to_manage(node: &Path, proc: &Path, whole_disk: bool) -> Result<PathBuf, DriveErrorKind> {
    let is_partition = node.join("partition").exists();
    let disk = node.parent().filter(|_| is_partition).unwrap_or(node);
    // Device-mapper forwards the ioctl to a disk of which it may hold only a part.
    if let Some(member) = children(&disk.join("slaves")).first() {
        let member = dev_path(member);
        return Err(DriveErrorKind::unsupported(format!(
            "it is built on other devices, such as {}; name the disks themselves",
            member.display()
        )));
    }
    if !disk.join("device/scsi_device").exists() {
        let is_flash = ["/dev/nvme", "/dev/mmcblk", "/dev/pmem"]
            .iter()
            .any(|prefix| dev_path(disk).to_string_lossy().starts_with(prefix));
        return Err(if is_flash && attribute(disk, "queue/rotational") == "0" {
            DriveErrorKind::SolidState
        } else {
            DriveErrorKind::unsupported("this is no SATA, SAS or USB disk; use it without power commands")
        });
    }
    if !whole_disk {
        if is_partition {
            return Err(DriveErrorKind::Partition { disk: dev_path(disk).display().to_string() });
        }
        let partitions = children(disk).into_iter().filter(|child| child.join("partition").exists());
        if let Some(user) = [disk.to_owned()].into_iter().chain(partitions).find_map(|n| user_of(&n, proc)) {
            return Err(DriveErrorKind::InUse { user });
        }
    }
    Ok(disk.to_owned())
}

/// Who uses this disk or partition. An exclusive open would not tell: the caller may hold one itself.
fn user_of(node: &Path, proc: &Path) -> Option<String> {
    let (path, number) = (dev_path(node).display().to_string(), attribute(node, "dev"));
    if let Some(holder) = children(&node.join("holders")).first() {
        return Some(format!("{path} is part of {}", dev_path(holder).display()));
    }
    for mount in attribute(proc, "self/mountinfo").lines() {
        let fields: Vec<_> = mount.split(' ').collect();
        // Btrfs mounts carry a made-up device number, so the source is compared too.
        let source = fields.iter().skip_while(|field| **field != "-").nth(2);
        if let [_, _, device, _, place, ..] = fields[..]
            && (device == number || source == Some(&path.as_str()))
        {
            return Some(format!("{path} is mounted on {place}"));
        }
    }
    let is_swap = attribute(proc, "swaps").lines().any(|line| line.split_whitespace().next() == Some(&path));
    is_swap.then(|| format!("{path} is swap space"))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Judges `node` in a made-up system that has the disk sdq, its partition sdq1, and `files`.
    fn judge(node: &str, whole_disk: bool, files: &[(&str, &str)]) -> String {
        let root = tempfile::tempdir().unwrap();
        let disk = [
            ("sdq/dev", "65:0\n"),
            ("sdq/device/scsi_device/0", ""),
            ("sdq/sdq1/dev", "65:1\n"),
            ("sdq/sdq1/partition", "1\n"),
        ];
        for (name, text) in disk.iter().chain(files) {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        match disk_to_manage(&root.path().join(node), root.path(), whole_disk) {
            Ok(disk) => dev_path(&disk).display().to_string(),
            Err(error) => error.to_string(),
        }
    }

    #[test]
    fn a_partition_leads_to_its_disk_only_when_asked() {
        assert_eq!(judge("sdq", false, &[]), "/dev/sdq");
        assert!(judge("sdq/sdq1", false, &[]).contains("would act on all of /dev/sdq;"));
        assert_eq!(judge("sdq/sdq1", true, &[]), "/dev/sdq");
    }

    #[test]
    fn a_disk_that_others_use_is_refused_unless_asked() {
        for (file, text, user) in [
            ("self/mountinfo", "30 1 65:1 / /srv rw - ext4 /dev/root rw", "/dev/sdq1 is mounted on /srv"),
            ("self/mountinfo", "30 1 0:44 / /b rw shared:1 - btrfs /dev/sdq rw", "/dev/sdq is mounted on /b"),
            ("swaps", "Filename Type\n/dev/sdq1 partition", "/dev/sdq1 is swap space"),
            ("sdq/sdq1/holders/md0", "", "/dev/sdq1 is part of /dev/md0"),
        ] {
            assert!(judge("sdq", false, &[(file, text)]).contains(user), "{user}");
            assert_eq!(judge("sdq", true, &[(file, text)]), "/dev/sdq");
        }
        let neighbour = [("self/mountinfo", "30 1 65:16 / /srv rw - ext4 /dev/sdqa rw")];
        assert_eq!(judge("sdq", false, &neighbour), "/dev/sdq");
    }

    #[test]
    fn other_block_devices_are_named_for_what_they_are() {
        assert!(judge("dm-0", true, &[("dm-0/slaves/sdq1", "")]).contains("such as /dev/sdq1"));
        assert!(judge("nvme0n1", true, &[("nvme0n1/queue/rotational", "0\n")]).contains("solid-state"));
        assert!(judge("loop0", true, &[("loop0/queue/rotational", "0\n")]).contains("no SATA, SAS or USB"));
    }
}
