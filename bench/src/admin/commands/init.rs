//! `spindown init`: proposes an array file for some devices, and formats nothing.

use std::cmp::Reverse;
use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::{Seek, SeekFrom, Write};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf, absolute};

use serde::Serialize;
use spindown::config::{ArrayConfig, ParseOptions};
use spindown::policies::BLOCK_BYTES;
use spindown::policies::units::format_bytes;
use spindown::{Occupied, Space};

use crate::admin::identity::Identity;
use crate::admin::plain::{self, Adopted};
use crate::admin::space_text;
use crate::common::error::{Error, Result};
use crate::common::output::Output;
use crate::common::table;

/// From this many disks on, a second failure during a rebuild is too likely for one parity.
const DISKS_FOR_TWO_PARITIES: usize = 7;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The array file to write. It must not exist
    #[arg(value_name = "ARRAY.toml")]
    file: PathBuf,

    /// Block devices or files. Solid-state devices among spinning ones are taken for flash
    #[arg(required = true, value_name = "DEVICE")]
    devices: Vec<PathBuf>,

    /// Devices for the log and the read cache
    #[arg(long, value_name = "DEVICE", num_args = 1..)]
    flash: Vec<PathBuf>,

    /// Disks for parity, whatever they hold. Otherwise the largest are taken, and beside filesystems only empty ones
    #[arg(long, value_name = "DEVICE", num_args = 1..)]
    parity: Vec<PathBuf>,

    /// Propose to format the disks although they hold filesystems, which are otherwise kept as plain disks
    #[arg(long)]
    erase: bool,
}

#[derive(Serialize)]
struct Device {
    /// As the array file lists it.
    path: String,
    bytes: u64,
    role: &'static str,
    /// Unknown for a file.
    #[serde(skip)]
    spins: Option<bool>,
    #[serde(skip)]
    model: &'static str,
    #[serde(skip)]
    contents: Option<Occupied>,
}

#[derive(Serialize)]
struct Document {
    layout: &'static str,
    plain: bool,
    /// What it would take to keep the filesystems that were found.
    #[serde(skip_serializing_if = "Option::is_none")]
    plain_needs: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    adopted: Vec<Adopted>,
    model: &'static str,
    devices: Vec<Device>,
    #[serde(flatten)]
    space: Space,
    occupied: Vec<Occupied>,
}

/// A name that outlasts a reboot: of the links under `folder` that lead to `device`, one with its model and serial.
fn stable_name(device: &Path, folder: &Path) -> Option<PathBuf> {
    let (target, links) = (device.canonicalize().ok()?, fs::read_dir(folder).ok()?);
    let links = links
        .flatten()
        .map(|link| link.path())
        .filter(|link| link.canonicalize().is_ok_and(|it| it == target));
    links.min_by_key(|link| {
        let name = link.file_name().unwrap_or_default().to_string_lossy().into_owned();
        (name.starts_with("wwn-") || name.starts_with("nvme-eui."), name.len(), name)
    })
}

impl Device {
    fn examine(path: &Path, array_file: &Path, role: &'static str) -> Result<Self> {
        let failed = |error| Error::in_file(path.display(), format_args!("cannot read it: {error}"));
        let found = path.metadata().map_err(failed)?;
        if !found.is_file() && !found.file_type().is_block_device() {
            return Err(Error::in_file(path.display(), "it is neither a file nor a block device"));
        }
        let bytes = File::open(path).and_then(|mut file| file.seek(SeekFrom::End(0))).map_err(failed)?;
        let identity = Identity::of(&found);
        let whole = stable_name(path, Path::new("/dev/disk/by-id"))
            .map_or_else(|| absolute(path), Ok)
            .map_err(failed)?;
        let beside = absolute(array_file).ok().and_then(|file| whole.strip_prefix(file.parent()?).ok());
        let listed = beside
            .unwrap_or(&whole)
            .to_str()
            .ok_or_else(|| Error::in_file(path.display(), "its path is not UTF-8, as TOML needs"))?;
        Ok(Self {
            path: listed.to_owned(),
            bytes,
            role,
            spins: identity.spins,
            model: identity.nearest_model(),
            contents: Occupied::at(path),
        })
    }
}

fn pick_flash(devices: &mut [Device]) {
    if devices.iter().any(|device| device.role == "data" && device.spins == Some(true)) {
        devices
            .iter_mut()
            .filter(|device| device.role == "data" && device.spins == Some(false))
            .for_each(|device| device.role = "flash");
    }
}

fn count(devices: &[Device], role: &str) -> usize {
    devices.iter().filter(|device| device.role == role).count()
}

fn parities_for(disks: usize) -> usize {
    usize::from(disks > 1) + usize::from(disks >= DISKS_FOR_TWO_PARITIES)
}

/// As [`cast`], but every disk that holds something keeps it, and its turn. Gives the parities, or else what is lacking.
fn cast_plain(devices: &mut [Device]) -> std::result::Result<usize, String> {
    let (named, flash) = (count(devices, "parity"), count(devices, "flash"));
    let disks = || (0..devices.len()).filter(|&nth| devices[nth].role == "data");
    let mut empty = Vec::from_iter(disks().filter(|&nth| devices[nth].contents.is_none() && named == 0));
    let largest = disks().filter(|nth| !empty.contains(nth)).map(|nth| devices[nth].bytes).max().unwrap_or(0);
    empty.retain(|&nth| devices[nth].bytes / BLOCK_BYTES >= largest / BLOCK_BYTES);
    empty.sort_by_key(|&nth| Reverse((devices[nth].bytes, nth)));
    empty.truncate(parities_for(disks().count()).min(flash.saturating_sub(1)).max(1));
    let parities = named + empty.len();
    let needed = parities.max(1) + 1;
    let lacks = [
        (parities == 0).then(|| {
            format!("an empty disk of {largest} bytes or more for parity, or one named with --parity")
        }),
        (flash < needed)
            .then(|| format!("{needed} flash devices for the log and the checksums, and {flash} were given")),
    ];
    if lacks.iter().any(Option::is_some) {
        return Err(Vec::from_iter(lacks.into_iter().flatten()).join("; and "));
    }
    empty.into_iter().for_each(|nth| devices[nth].role = "parity");
    devices.sort_by_key(|device| (device.role == "flash", device.role == "parity"));
    Ok(parities)
}

/// Gives each disk its role, and puts the devices in the order of the array file. Gives the layout and its parities.
fn cast(devices: &mut [Device]) -> (&'static str, usize) {
    devices.sort_by_key(|device| (device.role == "flash", device.role == "parity", device.bytes));
    let (named, disks) = (count(devices, "parity"), devices.len() - count(devices, "flash"));
    let parities = if named > 0 { named } else { parities_for(disks) };
    devices[disks - parities..disks].iter_mut().for_each(|device| device.role = "parity");
    (if parities == 0 { "jbod" } else { "span" }, parities)
}

/// One model stands for all the disks, and one for all the flash. A file or a disk that is given as flash has none.
fn commonest_model(devices: &[Device], is_flash: bool) -> Option<&'static str> {
    let fits =
        |device: &&Device| (device.role == "flash") == is_flash && (!is_flash || device.spins == Some(false));
    let models = Vec::from_iter(devices.iter().filter(fits).map(|device| device.model));
    models.iter().copied().max_by_key(|model| models.iter().filter(|other| *other == model).count())
}

fn array_file(devices: &[Device], layout: &str, is_plain: bool, parities: usize, model: &str) -> String {
    let list = |is_flash: bool| {
        let mut text = String::from("disks = [\n");
        for device in devices.iter().filter(|device| (device.role == "flash") == is_flash) {
            let path = serde_json::Value::from(device.path.as_str()).to_string().replace('\x7f', "\\u007F");
            writeln!(text, "    {path}, # {}, {}", format_bytes(device.bytes), device.role)
                .expect("a String takes any text");
        }
        text + "]"
    };
    let reason = match parities {
        0 => "# One disk has no redundancy: if it fails, its data is lost.".to_owned(),
        _ if is_plain => "# Each data disk keeps its filesystem, and is served as disk1, disk2 and so on. The parity comes last.\n\
              # Keep this order, since a disk that has no WWN is known by its place.".to_owned(),
        _ => "# A span wakes only the disk that is read, uses disks of any size, and takes more with `spindown add`.\n\
              # The largest disks come last, and hold the parity.".to_owned(),
    };
    let parity = if parities > 0 {
        format!("parity = {parities} # the disks that may fail together\n")
    } else {
        String::new()
    };
    let (formatted, plain) =
        if is_plain { ("only the parity and the flash", "plain = true\n") } else { ("these devices", "") };
    let mut text = format!(
        "# Proposed by `spindown init`. `spindown create` formats {formatted}.\n\n\
         [array]\npolicy = \"auto\"\ncache = \"256MiB\" # of RAM\n\n\
         {reason}\n[[group]]\nlayout = \"{layout}\"\n{plain}{}\n{parity}\
         model = \"{model}\" # for modelled energy; `spindown calibrate` measures your own\n",
        list(false)
    );
    if devices.iter().any(|device| device.role == "flash") {
        text += &format!(
            "\n# Flash takes writes and repeats reads while the disks sleep.\n[flash]\n{}\n",
            list(true)
        );
        text.extend(commonest_model(devices, true).map(|model| format!("model = \"{model}\"\n")));
    }
    text
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    let is_named = |path: &PathBuf| args.flash.contains(path) || args.parity.contains(path);
    let disks = args.devices.iter().filter(|path| !is_named(path)).map(|path| (path, "data"));
    let all = disks
        .chain(args.parity.iter().map(|path| (path, "parity")))
        .chain(args.flash.iter().map(|path| (path, "flash")));
    let mut devices =
        all.map(|(path, role)| Device::examine(path, &args.file, role)).collect::<Result<Vec<_>>>()?;
    if count(&devices, "data") == 0 {
        return Err(Error::input("give at least one device that is not flash or parity"));
    }
    pick_flash(&mut devices);
    let is_kept = |device: &Device| {
        device.role == "data" && device.contents.as_ref().is_some_and(Occupied::stands_alone)
    };
    let as_plain = (!args.erase && devices.iter().any(is_kept)).then(|| cast_plain(&mut devices));
    let (plain, (layout, parities)) = match as_plain {
        Some(Ok(parities)) => (true, ("span", parities)),
        _ => (false, cast(&mut devices)),
    };
    let model = commonest_model(&devices, false).expect("there is a disk");
    let text = array_file(&devices, layout, plain, parities, model);
    let config = ArrayConfig::parse_with(
        &text,
        &ParseOptions::new().base_dir(args.file.parent().unwrap_or(Path::new(""))),
    )?;
    let (space, occupied) = (spindown::plan_space(&config)?, Occupied::among(&config)?);
    crate::admin::array::warn_of_sharing(&config);
    File::create_new(&args.file)
        .and_then(|mut file| file.write_all(text.as_bytes()).and_then(|()| file.sync_all()))
        .map_err(|error| Error::in_file(args.file.display(), format_args!("cannot write it: {error}")))?;
    let document = Document {
        layout,
        plain,
        plain_needs: as_plain.and_then(std::result::Result::err),
        adopted: plain::adopted(&config),
        model,
        devices,
        space,
        occupied,
    };
    output.result(&document, || summary(&document, &args.file))
}

fn summary(document: &Document, file: &Path) -> String {
    let Document { layout, plain, plain_needs, adopted, model, devices, space, occupied } = document;
    let layout = if *plain { "span of plain disks" } else { layout };
    let needs = plain_needs.as_ref().map_or(String::new(), |needs| {
        format!("\nThis array would destroy the filesystems. To keep them as plain disks, remove the file and run init again. That needs {needs}.")
    });
    let row = |device: &Device| table::row(&[device.role, &device.path, &format_bytes(device.bytes)]);
    let flash = devices.iter().filter(|device| device.role == "flash").count();
    let advice = match flash {
        0 => "\nWith no flash, every write needs awake disks. Two small SSDs let them all sleep.",
        1 => {
            "\nWith one flash device, a disk must hold the second copy of each write. Another lets them all sleep."
        }
        _ => "",
    };
    format!(
        "Wrote {}: a {layout}, with the disk model {model}. Nothing was formatted.\n{}\ncapacity          {}{}{}{}{advice}{needs}",
        file.display(),
        table::render(&Vec::from_iter(devices.iter().map(row)), 2),
        format_bytes(space.capacity_bytes),
        space_text::unused(&space.unused),
        plain::adopted_text(adopted),
        space_text::occupied(occupied),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn solid_state_among_spinning_disks_is_flash_and_the_largest_disks_are_parity() {
        let roles = |kinds: &[(u64, bool)]| {
            let device = |&(bytes, spins): &(u64, bool)| Device {
                path: String::new(),
                bytes,
                role: "data",
                spins: Some(spins),
                model: "nearline",
                contents: None,
            };
            let mut devices = Vec::from_iter(kinds.iter().map(device));
            pick_flash(&mut devices);
            cast(&mut devices);
            Vec::from_iter(devices.iter().map(|device| format!("{} {}", device.bytes, device.role)))
                .join(", ")
        };
        assert_eq!(
            roles(&[(12, true), (1, false), (4, true), (8, true)]),
            "4 data, 8 data, 12 parity, 1 flash"
        );
        assert_eq!(roles(&[(2, false), (1, false)]), "1 data, 2 parity");
        assert_eq!(roles(&[(4, true); 7]).matches("parity").count(), 2);
    }

    #[test]
    fn the_link_with_the_model_and_serial_is_preferred() {
        let (folder, device) = (tempfile::tempdir().unwrap(), tempfile::NamedTempFile::new().unwrap());
        for link in ["wwn-0x5", "ata-Model_Serial", "scsi-SATA_Model_Serial"] {
            std::os::unix::fs::symlink(device.path(), folder.path().join(link)).unwrap();
        }
        std::os::unix::fs::symlink("/", folder.path().join("ata-A")).unwrap();
        assert_eq!(stable_name(device.path(), folder.path()), Some(folder.path().join("ata-Model_Serial")));
    }
}
