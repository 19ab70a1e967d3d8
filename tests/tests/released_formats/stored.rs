//! Reading the stored arrays.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use spindown::Shelf;
use spindown::config::{ArrayConfig, ParseOptions};
use spindown::faults::Mishap;
use spindown::policies::Layout;

use crate::contents::Contents;

const BLOCK: usize = 4096;

pub struct Stored {
    /// Its folder under `fixtures/format`.
    pub name: String,
    pub format: u32,
    pub was_closed: bool,
    /// Whether it was killed amid a large write.
    pub has_open_window: bool,
    pub contents: Contents,
    /// In the order of the description.
    pub members: Vec<Member>,
    description: String,
    redundancy: usize,
}

pub struct Member {
    pub name: String,
    /// `None` if it had been lost.
    image: Option<Image>,
}

struct Image {
    bytes: u64,
    blocks: Vec<(u64, Vec<u8>)>,
}

fn salt(key: u64) -> u32 {
    let mixed = key.wrapping_mul(0x9E37_79B9_7F4A_7C15);
    ((mixed ^ mixed >> 32).wrapping_mul(0xD6E8_FEB8_6659_FD93) >> 32) as u32
}

impl Image {
    fn unpack(file: File) -> Self {
        let packed = zstd::decode_all(file).unwrap();
        let number = |bytes: &[u8]| u64::from_le_bytes(*bytes.first_chunk().unwrap());
        let block = |record: &[u8]| {
            let (key, mut block) = (number(&record[8..]), record[16..].to_vec());
            for (entry, index) in block.as_chunks_mut().0.iter_mut().zip(0..).filter(|_| key != 0) {
                *entry = (u32::from_le_bytes(*entry) ^ salt(key ^ index)).to_le_bytes();
            }
            (number(record), block)
        };
        Self { bytes: number(&packed), blocks: packed[8..].chunks(16 + BLOCK).map(block).collect() }
    }
}

impl Member {
    fn is_flash(&self) -> bool {
        self.name.starts_with('s')
    }
}

impl Stored {
    /// The arrays of a format. `SPINDOWN_STORED` keeps only those with its words in their names.
    pub fn all(format: u32) -> impl Iterator<Item = Self> {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../fixtures/format/v{format}"));
        let mut folders = Vec::from_iter(fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()));
        assert!(folders.len() > 1, "format {format} needs several arrays");
        folders.sort();
        let wanted = std::env::var("SPINDOWN_STORED").unwrap_or_default();
        let all = folders.into_iter().map(move |folder| Self::load(format, &folder));
        all.filter(move |stored| stored.name.contains(&wanted))
    }

    fn load(format: u32, folder: &Path) -> Self {
        let [description, history] =
            ["array.toml", "history.txt"].map(|name| fs::read_to_string(folder.join(name)).unwrap());
        let config = description.parse::<ArrayConfig>().unwrap();
        let member = |path: &PathBuf| {
            let name = path.file_name().unwrap().to_str().unwrap().to_owned();
            let is_lost = history.contains(&format!("lose {name}\n"));
            let unpack = || Image::unpack(File::open(folder.join(format!("{name}.zst"))).unwrap());
            Member { image: (!is_lost).then(unpack), name }
        };
        Self {
            name: format!("v{format}/{}", folder.file_name().unwrap().display()),
            format,
            was_closed: history.ends_with("close\n"),
            has_open_window: history.contains("kill-amid"),
            contents: Contents::after(&history),
            members: config.paths().map(member).collect(),
            redundancy: match config.groups[0].layout {
                Layout::Jbod => 0,
                Layout::Raid6 => 2,
                _ => 1,
            },
            description,
        }
    }

    pub fn lost_members(&self) -> usize {
        self.members.iter().filter(|member| member.image.is_none()).count()
    }

    /// The positions of the members of which any one may go. A release's half-written stripes need all their disks
    /// until the array `is_recovered`.
    pub fn dispensable(&self, is_recovered: bool) -> Vec<usize> {
        let may_go = |member: &Member| {
            member.image.is_some()
                && self.lost_members() < self.redundancy
                && (is_recovered || member.is_flash() || !self.has_open_window)
        };
        (0..self.members.len()).filter(|&position| may_go(&self.members[position])).collect()
    }

    /// Puts the members into `folder`, except the one at the position `without`.
    pub fn to_files(&self, folder: &Path, without: Option<usize>) -> ArrayConfig {
        for (position, Member { name, image }) in self.members.iter().enumerate() {
            let Some(image) = image.as_ref().filter(|_| Some(position) != without) else { continue };
            let file = File::create(folder.join(name)).unwrap();
            file.set_len(image.bytes).unwrap();
            image.blocks.iter().for_each(|(offset, block)| file.write_all_at(block, *offset).unwrap());
        }
        ArrayConfig::parse_with(&self.description, &ParseOptions::new().base_dir(folder)).unwrap()
    }

    /// The members as simulated devices. One that had been lost is blank.
    pub fn to_shelf(&self) -> (ArrayConfig, Shelf) {
        let flash = self.members.iter().filter(|member| member.is_flash()).find_map(|it| it.image.as_ref());
        let sized = |image: &Image| ParseOptions::new().set("flash.disk_size", image.bytes.to_string());
        let config =
            ArrayConfig::parse_with(&self.description, &flash.map(sized).unwrap_or_default()).unwrap();
        let mut shelf = Shelf::create(&config, false).unwrap();
        shelf.seed_faults(0);
        for (position, member) in self.members.iter().enumerate() {
            shelf.inject(position, Mishap::Wipe);
            for (offset, block) in member.image.iter().flat_map(|image| &image.blocks) {
                shelf.edit(position, *offset, BLOCK, |bytes| bytes.copy_from_slice(block));
            }
        }
        (config, shelf)
    }
}
