//! A server's block devices: one for the volume, or one for each plain disk.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use spindown::{PlainStatus, Status};

use super::{BlockDevice, leftover, path_of};
use crate::admin::listed_path;
use crate::service::Service;
use crate::share::Share;
use crate::{Error, Result, udev};

#[derive(Default)]
pub struct BlockDevices {
    /// The link that was asked for, while devices are wanted. It is locked while they come and go, which may take long.
    link: Mutex<Option<PathBuf>>,
    open: Mutex<Vec<Arc<BlockDevice>>>,
}

/// The link of the share called `name`, if the server was given `link`.
pub fn link_of(link: &Path, name: &str) -> PathBuf {
    let mut link = link.as_os_str().to_owned();
    link.extend((!name.is_empty()).then(|| format!("-{name}")).as_deref().map(AsRef::as_ref));
    link.into()
}

impl BlockDevices {
    /// Makes the devices, or takes over those that are waiting.
    pub fn start(&self, service: &Service, link: &Path) -> Result<()> {
        let mut wanted = self.link.lock();
        if wanted.replace(link.to_owned()).is_some() {
            return Err(Error::Input("a server has only one export through ublk".to_owned()));
        }
        service.history.change(|facts| facts.block_link = std::path::absolute(link).ok());
        service.config().iter().for_each(udev::announce_plain_disks);
        self.make_missing(service, link)
    }

    /// Gives new disks their devices, and a grown volume's device its size.
    pub fn follow(&self, service: &Service) {
        if let Some(link) = &*self.link.lock()
            && let Err(error) = self.make_missing(service, link)
        {
            tracing::error!("{error}");
        }
    }

    fn make_missing(&self, service: &Service, link: &Path) -> Result<()> {
        let status = service.volume.status();
        for share in service.doors.shares(&status) {
            // Linux looks for partitions and filesystems only in a new device, so that waits until it can be read. One
            // that is there already must have its requests answered.
            let is_changed =
                share.member(&status).and_then(|it| it.plain.as_ref()).is_some_and(|it| it.changed_outside);
            if let Some(device) = self.of(share.disk) {
                device.follow_size(share.bytes);
            } else if !is_changed || status.read_only || leftover::waiting(status.id, share.disk).is_some() {
                let (link, sector_bytes) =
                    (link_of(link, &share.name), sector_bytes(service, &status, &share));
                let device = Arc::new(BlockDevice::open(service, share, &link, sector_bytes)?);
                self.open.lock().push(device);
            }
        }
        Ok(())
    }

    fn of(&self, disk: Option<u16>) -> Option<Arc<BlockDevice>> {
        self.open.lock().iter().find(|device| device.share.disk == disk).cloned()
    }

    /// Each device's path, with the number of its plain disk.
    pub fn paths(&self) -> Vec<(Option<u16>, PathBuf)> {
        self.open.lock().iter().map(|device| (device.share.disk, device.path())).collect()
    }

    /// Takes away the device of `disk`, if it has one. One that is in use is refused.
    pub fn remove(&self, service: &Service, disk: &PlainStatus) -> Result<()> {
        let (_link, export) = (self.link.lock(), &disk.export);
        match self.of(Some(disk.number)) {
            Some(device) if device.is_in_use() => {
                Err(Error::failed(format_args!("{export} is in use as {}. Unmount it first", device.path().display())))
            }
            Some(device) => {
                device.end(false);
                service.clients.lock().remove(&device.queue.id());
                self.open.lock().retain(|other| !Arc::ptr_eq(other, &device));
                Ok(())
            }
            None => leftover::waiting(service.volume.status().id, Some(disk.number)).map_or(Ok(()), |id| {
                Err(Error::failed(format_args!(
                    "{export} was in use as {}, which waits for a server. Serve it and unmount it first, or run `spindown detach`",
                    path_of(id).display()
                )))
            }),
        }
    }

    /// Takes away the devices that are not in use. The others wait for the next server.
    pub fn close(&self) {
        self.link.lock().take();
        let open = std::mem::take(&mut *self.open.lock());
        // Each may have to wait for its own disk to wake.
        std::thread::scope(|scope| open.iter().for_each(|device| drop(scope.spawn(|| device.close()))));
    }
}

/// A partition table counts in its disk's sectors. Their size is remembered, for when the disk is gone or replaced.
fn sector_bytes(service: &Service, status: &Status, share: &Share) -> u64 {
    let found = || {
        let array_file = service.array_file.as_deref().unwrap_or(Path::new(""));
        let bytes = udev::sector_bytes(&listed_path(array_file, &share.member(status)?.name))?;
        service.history.change(|facts| _ = facts.sector_bytes.insert(share.name.clone(), bytes));
        Some(bytes)
    };
    let known = service.history.facts().sector_bytes.get(&share.name).copied();
    known.or_else(found).filter(|bytes| [1024, 2048, 4096].contains(bytes)).unwrap_or(super::SECTOR)
}
