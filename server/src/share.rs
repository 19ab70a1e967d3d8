//! What clients can attach to: the whole volume, or each plain disk by itself.

use std::collections::BTreeSet;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use spindown::policies::Role;
use spindown::{DiskStatus, Health, PlainStatus, Request, Status};

use crate::service::Service;
use crate::{Error, Result};

/// How long a client that has just hung up may take to be gone.
const PATIENCE: Duration = Duration::from_secs(2);

/// One NBD export, and one block device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Share {
    /// The number of the plain disk, unless this is the whole volume.
    pub disk: Option<u16>,
    /// Empty for the whole volume.
    pub name: String,
    pub bytes: u64,
}

impl Share {
    pub fn whole(bytes: u64) -> Self {
        Self { disk: None, name: String::new(), bytes }
    }

    fn of(plain: &PlainStatus) -> Self {
        Self {
            disk: Some(plain.number),
            name: plain.export.clone(),
            bytes: plain.volume.end - plain.volume.start,
        }
    }

    /// A plain disk has no holes, and a discard costs as much as writing zeros.
    pub fn is_sparse(&self) -> bool {
        self.disk.is_none()
    }

    /// `request`, whose offsets are this share's, as the volume takes it.
    pub fn request(&self, request: Request) -> Request {
        match self.disk {
            Some(number) => Request::Disk(number, request.into()),
            None => request,
        }
    }

    /// The plain disk behind it.
    pub fn member<'a>(&self, status: &'a Status) -> Option<&'a DiskStatus> {
        status.disks.iter().find(|disk| disk.plain.as_ref().is_some_and(|it| Some(it.number) == self.disk))
    }
}

pub fn plain_disks(status: &Status) -> impl Iterator<Item = &PlainStatus> {
    status.disks.iter().filter_map(|disk| disk.plain.as_ref())
}

pub fn is_plain(status: &Status) -> bool {
    plain_disks(status).next().is_some()
}

/// Whether this is an array of plain disks that lacks more of them than its parity covers.
pub fn is_beyond_parity(status: &Status) -> bool {
    let disks = || status.disks.iter().filter(|disk| disk.role == Role::Data);
    let lacking = disks().filter(|disk| matches!(disk.health, Health::Failed | Health::Rebuilding));
    is_plain(status) && lacking.count() > disks().filter(|disk| disk.is_parity).count()
}

/// Which plain disks have NBD clients, and which are closed to clients for a while.
#[derive(Default)]
pub struct Doors {
    state: Mutex<State>,
    client_left: Condvar,
}

#[derive(Default)]
struct State {
    /// An entry for each client.
    attached: Vec<Option<u16>>,
    shut: BTreeSet<u16>,
}

/// A client's hold on a share.
pub struct Attachment<'a>(&'a Doors, Option<u16>);

impl Doors {
    /// What clients may attach to now.
    pub fn shares(&self, status: &Status) -> Vec<Share> {
        if !is_plain(status) {
            return vec![Share::whole(status.capacity_bytes)];
        }
        let state = self.state.lock();
        plain_disks(status)
            .filter(|it| !it.released && !state.shut.contains(&it.number))
            .map(Share::of)
            .collect()
    }

    /// `None` if the share has been closed since it was offered.
    pub fn attach(&self, share: &Share) -> Option<Attachment<'_>> {
        let mut state = self.state.lock();
        share.disk.is_none_or(|number| !state.shut.contains(&number)).then(|| {
            state.attached.push(share.disk);
            Attachment(self, share.disk)
        })
    }

    fn shut(&self, disk: &PlainStatus) -> Result<()> {
        let mut state = self.state.lock();
        let is_attached = |state: &mut State| state.attached.contains(&Some(disk.number));
        self.client_left.wait_while_for(&mut state, is_attached, PATIENCE);
        let reason = match () {
            _ if is_attached(&mut state) => "has an NBD client. Unmount it and disconnect that first",
            _ if !state.shut.insert(disk.number) => "is being changed by another command",
            _ => return Ok(()),
        };
        Err(Error::failed(format_args!("{} {reason}", disk.export)))
    }
}

impl Drop for Attachment<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        if let Some(position) = state.attached.iter().position(|&disk| disk == self.1) {
            state.attached.swap_remove(position);
        }
        self.0.client_left.notify_all();
    }
}

/// A plain disk that has no client and no block device, until this is dropped.
pub struct Withdrawal<'a>(&'a Service, u16);

impl<'a> Withdrawal<'a> {
    /// Refuses a disk that is in use, since a filesystem on it would not learn of what is done to it.
    pub fn new(service: &'a Service, disk: &PlainStatus) -> Result<Self> {
        service.doors.shut(disk)?;
        let withdrawal = Self(service, disk.number);
        service.block_devices.remove(service, disk).map(|()| withdrawal)
    }
}

impl Drop for Withdrawal<'_> {
    fn drop(&mut self) {
        self.0.doors.state.lock().shut.remove(&self.1);
        self.0.block_devices.follow(self.0);
    }
}
