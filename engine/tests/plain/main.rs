//! Plain disks on real files: each thing that their owner may wish to do.

mod changes;
mod losses;
mod moving;

use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use spindown::config::ArrayConfig;
use spindown::{CreateOptions, DiskStatus, Health, Volume};
use tempfile::TempDir;

const MIB: usize = 1 << 20;

/// Files for disks, and what each data disk should hold.
struct Home {
    folder: TempDir,
    data: Vec<(String, Vec<u8>)>,
    parities: Vec<&'static str>,
    flash: Vec<&'static str>,
}

impl Home {
    /// Three full disks of different sizes, one of which ends in a part of a block, and a blank parity.
    fn new() -> Self {
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let mut home = Self { folder, data: Vec::new(), parities: vec!["p"], flash: vec!["s0", "s1"] };
        for (name, bytes) in [("a", 20 * MIB), ("b", 17 * MIB + 1536), ("c", 24 * MIB)] {
            home.bring(name, bytes);
        }
        home.blank("p", 24 * MIB);
        home
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn blank(&self, name: &str, bytes: usize) {
        std::fs::File::create(self.path(name)).unwrap().set_len(bytes as u64).unwrap();
    }

    /// Makes a data disk that holds noise, with a run of zeros in it.
    fn bring(&mut self, name: &str, len: usize) {
        let mut bytes = vec![0; len];
        fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
        bytes[5 * MIB..7 * MIB].fill(0);
        std::fs::write(self.path(name), &bytes).unwrap();
        self.data.push((name.to_owned(), bytes));
    }

    fn config(&self) -> ArrayConfig {
        let disks =
            Vec::from_iter(self.data.iter().map(|disk| &*disk.0).chain(self.parities.iter().copied()));
        let text = format!(
            "[array]\ncache = 0\n[[group]]\nlayout = 'span'\nplain = true\nparity = {}\ndisks = {disks:?}\n\
             [flash]\ndisks = {:?}\ndisk_size = '32MiB'",
            self.parities.len(),
            self.flash
        );
        std::fs::write(self.path("array.toml"), text).unwrap();
        ArrayConfig::load(self.path("array.toml")).unwrap()
    }

    fn open(&self) -> Volume {
        Volume::open(&self.config()).unwrap()
    }

    /// Creates the array, and waits until parity covers it.
    fn adopt(&self) -> Volume {
        Volume::create_with(&self.config(), CreateOptions::new()).unwrap();
        let volume = self.open();
        volume.wait_for_rebuild().unwrap();
        assert_eq!(volume.status().health, Health::Ok);
        volume
    }

    fn handle(&self, volume: &Volume, nth: usize) -> spindown::PlainDisk {
        volume.disk(&member(volume, &self.data[nth].0).plain.unwrap().export).unwrap()
    }

    fn write(&mut self, volume: &Volume, nth: usize, offset: usize, bytes: &[u8]) {
        self.handle(volume, nth).write_at(bytes, offset as u64).unwrap();
        self.data[nth].1[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    /// Changes a disk behind the array's back.
    fn scribble(&self, name: &str, offset: usize, bytes: &[u8]) {
        let file = std::fs::File::options().write(true).open(self.path(name)).unwrap();
        file.write_all_at(bytes, offset as u64).unwrap();
    }

    fn serves(&self, volume: &Volume, nth: usize) -> bool {
        let disk = self.handle(volume, nth);
        let mut bytes = vec![0; disk.capacity() as usize];
        disk.read_at(&mut bytes, 0).is_ok()
            && bytes == self.data[nth].1[..self.data[nth].1.len() / 4096 * 4096]
    }

    fn serves_all(&self, volume: &Volume) -> bool {
        (0..self.data.len()).all(|nth| self.serves(volume, nth))
    }

    fn holds(&self, nth: usize) -> bool {
        std::fs::read(self.path(&self.data[nth].0)).unwrap() == self.data[nth].1
    }

    fn holds_all(&self) -> bool {
        (0..self.data.len()).all(|nth| self.holds(nth))
    }

    fn pull(&self, name: &str) {
        std::fs::rename(self.path(name), self.path(&format!("{name}.away"))).unwrap();
    }

    fn put_back(&self, name: &str) {
        std::fs::rename(self.path(&format!("{name}.away")), self.path(name)).unwrap();
    }

    /// Shows that parity covers everything, by doing without the `gone` disks.
    fn survives_without(&self, gone: &[&str]) -> bool {
        gone.iter().for_each(|name| self.pull(name));
        let volume = Volume::open_with(&self.config(), spindown::OpenOptions::new().read_only(true)).unwrap();
        gone.iter().for_each(|name| self.put_back(name));
        self.serves_all(&volume)
    }
}

fn member(volume: &Volume, name: &str) -> DiskStatus {
    volume.status().disks.into_iter().find(|disk| disk.name == name).unwrap()
}
