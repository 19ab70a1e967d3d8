//! The ways in which clients reach the volume.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;

use crate::listener::Listener;
use crate::service::Service;
use crate::{Error, Result, nbd};

/// One way for clients to reach the volume. A server may have several.
///
/// Plain disks are served each by itself: as the NBD exports `disk1`, `disk2` and so on, and as block devices whose links
/// end in `-disk1`, `-disk2` and so on.
#[derive(Clone, Debug)]
pub struct Export {
    address: Address,
    /// On loopback, the users that it takes besides root and the server's own.
    other_users: Option<Vec<u32>>,
}

/// Where an export is reached.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Address {
    /// A Unix socket.
    Unix(PathBuf),
    /// A TCP port.
    Tcp(SocketAddr),
    /// A symbolic link to a kernel block device.
    BlockDevice(PathBuf),
}

impl Export {
    /// NBD on a Unix socket that only its owner may use. A socket that a dead server left there is replaced.
    pub fn nbd_unix(path: impl Into<PathBuf>) -> Self {
        Self { address: Address::Unix(path.into()), other_users: None }
    }

    /// NBD on TCP, for root, the server's own user, and those that are [allowed](Self::allow_user). Port 0 takes a
    /// free one.
    ///
    /// # Errors
    /// [`Error::NotLoopback`], unless `address` is a loopback address.
    pub fn nbd_loopback(address: SocketAddr) -> Result<Self> {
        if !address.ip().to_canonical().is_loopback() {
            return Err(Error::NotLoopback(address));
        }
        Ok(Self { other_users: Some(Vec::new()), ..Self::nbd_remote(address) })
    }

    /// Lets the user with this name or number in, too.
    ///
    /// # Errors
    /// If there is no such user, or this is not an export on [loopback](Self::nbd_loopback).
    pub fn allow_user(mut self, user: &str) -> Result<Self> {
        let number = uzers::get_user_by_name(user).map(|found| found.uid()).or(user.parse().ok());
        let number = number.ok_or_else(|| Error::Input(format!("there is no user called `{user}`")))?;
        let refusal = || Error::Input("only an export on loopback can tell its users apart".to_owned());
        self.other_users.as_mut().ok_or_else(refusal)?.push(number);
        Ok(self)
    }

    /// NBD on TCP, at any address. Anyone who reaches it can read and overwrite the volume.
    pub fn nbd_remote(address: SocketAddr) -> Self {
        Self { address: Address::Tcp(address), other_users: None }
    }

    /// A kernel block device, through ublk, with a symbolic link to it at `link`. That needs Linux 6.1 and root. Call
    /// [`shield_from_memory_pressure`](crate::shield_from_memory_pressure) and
    /// [`hold_memory`](crate::hold_memory) first, and do not use a filesystem on the device from this process.
    ///
    /// If the server is killed, or stops while the device is in use, the device stays. Its I/O then waits for the
    /// next server of this array, which takes it over, or for [`detach`](crate::detach).
    pub fn ublk(link: impl Into<PathBuf>) -> Self {
        Self { address: Address::BlockDevice(link.into()), other_users: None }
    }

    /// Takes the address. Clients that connect from now on wait for [`OpenExport::serve`].
    pub(crate) fn open(self, service: &Service) -> Result<OpenExport> {
        let listener = match &self.address {
            Address::Unix(path) => Listener::unix(path),
            Address::Tcp(address) => Listener::tcp(*address, self.other_users),
            Address::BlockDevice(link) => {
                service.block_devices.start(service, link)?;
                return Ok(OpenExport { address: self.address, way: Way::Ublk });
            }
        };
        match listener {
            Ok(listener) => {
                let address = listener.tcp_address().map_or(self.address, Address::Tcp);
                Ok(OpenExport { address, way: Way::Nbd(listener) })
            }
            Err(source) => Err(Error::Listen { address: self.address, source }),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) | Self::BlockDevice(path) => path.display().fmt(f),
            Self::Tcp(address) => address.fmt(f),
        }
    }
}

pub(crate) struct OpenExport {
    pub address: Address,
    way: Way,
}

enum Way {
    Nbd(Listener),
    Ublk,
}

impl OpenExport {
    /// Returns after [`Self::close`], when the last client's requests are over.
    pub fn serve(&self, service: &Service) {
        if let Way::Nbd(listener) = &self.way {
            let budget = nbd::Budget::default();
            listener.run("nbd", nbd::MOST_CLIENTS, |client, is_closing| {
                nbd::serve(service, &budget, client, is_closing)
            });
        }
    }

    pub fn close(&self, service: &Service) {
        match &self.way {
            Way::Nbd(listener) => listener.close(),
            Way::Ublk => service.block_devices.close(),
        }
    }
}
