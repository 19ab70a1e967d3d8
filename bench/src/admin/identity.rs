//! What a drive has told Linux about itself, and the built-in disk model that is nearest to it. No command is sent.

use std::fs::{self, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

/// The models of single drives, by a part of the name that those report.
const BY_PRODUCT: [(&str, &str); 3] =
    [("ST3500320AS", "st3500320as"), ("WD1003FBYX", "re4"), ("MAP3367", "map3367")];
/// Few drives of this size and more are filled with air.
const LEAST_HELIUM_BYTES: u64 = 12_000_000_000_000;
/// Where the rotation rate is in the IDENTIFY data of the ATA information page.
const ATA_RATE_AT: usize = 60 + 2 * 217;

/// A whole drive, or a file, which has only a size.
#[derive(Default)]
pub struct Identity {
    product: String,
    /// Unknown for a file.
    pub spins: Option<bool>,
    rpm: Option<u16>,
    is_nvme: bool,
    bytes: u64,
}

impl Identity {
    pub fn of(found: &Metadata) -> Self {
        if !found.file_type().is_block_device() {
            return Self { bytes: found.len(), ..Self::default() };
        }
        let (major, minor) = (libc::major(found.rdev()), libc::minor(found.rdev()));
        Self::in_sysfs(&PathBuf::from(format!("/sys/dev/block/{major}:{minor}")))
    }

    fn in_sysfs(device: &Path) -> Self {
        let drive = device.join(if device.join("partition").exists() { ".." } else { "." });
        let text = |name: &str| fs::read_to_string(drive.join(name)).ok();
        let pair = |name: &str, at: usize| fs::read(drive.join(name)).ok()?.get(at..)?.first_chunk().copied();
        // 0 means that it is not reported, and 1 that the medium does not rotate.
        let rates = [
            pair("device/vpd_pgb1", 4).map(u16::from_be_bytes),
            pair("device/vpd_pg89", ATA_RATE_AT).map(u16::from_le_bytes),
        ];
        Self {
            product: text("device/model").unwrap_or_default(),
            spins: text("queue/rotational").map(|flag| flag.trim() == "1"),
            rpm: rates.into_iter().flatten().find(|rate| (0x401..0xffff).contains(rate)),
            is_nvme: drive.join("nsid").exists(),
            bytes: text("size").and_then(|sectors| sectors.trim().parse::<u64>().ok()).unwrap_or(0) * 512,
        }
    }

    pub fn nearest_model(&self) -> &'static str {
        if let Some((_, model)) = BY_PRODUCT.iter().find(|(part, _)| self.product.contains(part)) {
            return model;
        }
        match self.rpm {
            _ if self.is_nvme => "nvme-ssd",
            _ if self.spins == Some(false) => "sata-ssd",
            Some(..6500) => "nas-5400",
            Some(9000..) => "map3367",
            _ if self.bytes >= LEAST_HELIUM_BYTES => "helium",
            _ => "nearline",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_model_follows_from_what_the_whole_drive_reports() {
        let scsi = |rpm: u16| ("device/vpd_pgb1", [&[0, 0xb1, 0, 0x3c][..], &rpm.to_be_bytes()].concat());
        let ata = |rpm: u16| ("device/vpd_pg89", [&[0; ATA_RATE_AT][..], &rpm.to_le_bytes()].concat());
        for (terabytes, spins, (name, bytes), model) in [
            (4, true, scsi(7200), "nearline"),
            (20, true, scsi(7200), "helium"),
            (20, true, scsi(0), "helium"),
            (4, true, scsi(5400), "nas-5400"),
            (8, true, ata(5640), "nas-5400"),
            (1, true, scsi(10_000), "map3367"),
            (1, true, ("device/model", b"WDC WD1003FBYX-0\n".into()), "re4"),
            (1, false, ata(1), "sata-ssd"),
            (16, false, ("nsid", b"1\n".into()), "nvme-ssd"),
        ] {
            let drive = tempfile::tempdir().unwrap();
            let sectors = (terabytes * 1_000_000_000_000u64 / 512).to_string();
            for (name, bytes) in [
                (name, bytes),
                ("size", sectors.into()),
                ("queue/rotational", if spins { "1\n" } else { "0\n" }.into()),
                ("part/partition", "1\n".into()),
                ("part/size", "2048\n".into()),
            ] {
                fs::create_dir_all(drive.path().join(name).parent().unwrap()).unwrap();
                fs::write(drive.path().join(name), bytes).unwrap();
            }
            for device in [drive.path(), &drive.path().join("part")] {
                assert_eq!(Identity::in_sysfs(device).nearest_model(), model);
            }
        }
    }
}
