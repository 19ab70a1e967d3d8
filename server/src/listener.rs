//! A listening socket, and a thread for each of its clients.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::net::{Shutdown, SocketAddr};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use socket2::{Domain, SockAddr, Socket, TcpKeepalive, Type};

const BACKLOG: i32 = 128;
/// The kernel's default holds a fifth of a 1 MiB reply, and each refill costs two wake-ups.
const SEND_BUFFER_BYTES: usize = 4 << 20;
/// How long the clients of a closing listener have to take their last replies.
const GRACE: Duration = Duration::from_secs(5);

/// One client.
pub struct Peer {
    pub socket: Socket,
    /// At the limit, the client that has been silent longest makes room for a new one. `None` never does.
    last_heard: Mutex<Option<Instant>>,
}

impl Peer {
    pub fn note_heard(&self) {
        self.last_heard.lock().iter_mut().for_each(|heard| *heard = Instant::now());
    }

    pub fn keep(&self) {
        *self.last_heard.lock() = None;
    }

    /// Its address, or else its process.
    pub fn describe(&self) -> String {
        if let Some(address) = self.socket.peer_addr().ok().and_then(|address| address.as_socket()) {
            return address.to_string();
        }
        let (mut peer, mut len) =
            (libc::ucred { pid: 0, uid: 0, gid: 0 }, size_of::<libc::ucred>() as libc::socklen_t);
        // SAFETY: both pointers outlive the call, and the length is that of the first. A failure leaves the zeros.
        unsafe {
            libc::getsockopt(
                self.socket.as_raw_fd(),
                libc::SOL_SOCKET,
                libc::SO_PEERCRED,
                (&raw mut peer).cast(),
                &raw mut len,
            )
        };
        let name = fs::read_to_string(format!("/proc/{}/comm", peer.pid)).unwrap_or_default();
        format!("{}[{}]", name.trim(), peer.pid)
    }
}

pub struct Listener {
    socket: Socket,
    /// The path and the inode of a Unix socket.
    file: Option<(PathBuf, u64)>,
    /// If it takes only this machine's users: those that it takes besides root and its own.
    other_users: Option<Vec<u32>>,
    is_closing: AtomicBool,
    clients: Mutex<HashMap<u64, Arc<Peer>>>,
    client_left: Condvar,
}

impl Listener {
    fn new(socket: Socket, file: Option<(PathBuf, u64)>, other_users: Option<Vec<u32>>) -> io::Result<Self> {
        let (is_closing, clients, client_left) = Default::default();
        let listener = Self { socket, file, other_users, is_closing, clients, client_left };
        listener.socket.listen(BACKLOG).map(|()| listener)
    }

    pub fn tcp(address: SocketAddr, other_users: Option<Vec<u32>>) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        // Clients' sockets inherit these. Keep-alives free the place of a machine that vanished.
        socket.set_reuse_address(true)?;
        socket.set_tcp_nodelay(true)?;
        socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(300)))?;
        socket.bind(&address.into())?;
        Self::new(socket, None, other_users)
    }

    /// Listens at `path` for its owner alone. A socket that a dead server left there is replaced.
    pub fn unix(path: &Path) -> io::Result<Self> {
        if let Ok(found) = fs::symlink_metadata(path) {
            if !found.file_type().is_socket() {
                return Err(io::Error::new(ErrorKind::AlreadyExists, "it exists, and is not a socket"));
            }
            match connect(path) {
                Ok(_) => {
                    return Err(io::Error::new(ErrorKind::AddrInUse, "another server is listening there"));
                }
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path)?,
                Err(error) => return Err(error),
            }
        }
        // Linux makes the file with the mode of the unbound socket, so there is no moment when others may enter.
        let unbound = File::from(std::os::fd::OwnedFd::from(Socket::new(Domain::UNIX, Type::STREAM, None)?));
        unbound.set_permissions(fs::Permissions::from_mode(0o600))?;
        let socket = Socket::from(std::os::fd::OwnedFd::from(unbound));
        with_address(path, |address| socket.bind(address))?;
        Self::new(socket, Some((path.to_owned(), fs::symlink_metadata(path)?.ino())), None)
    }

    /// The address of a TCP listener, with the port that the system chose for 0.
    pub fn tcp_address(&self) -> Option<SocketAddr> {
        self.socket.local_addr().ok()?.as_socket()
    }

    /// Runs `serve` for each client, up to `most` at once, and returns after [`Self::close`] when all are over.
    /// The flag tells `serve` to take no more work.
    pub fn run(&self, name: &str, most: usize, serve: impl Fn(&Peer, &AtomicBool) + Sync) {
        let serve = &serve;
        thread::scope(|scope| {
            for id in 0.. {
                let accepted = self.socket.accept();
                if self.is_closing.load(Ordering::Relaxed) {
                    break;
                }
                let started = accepted.and_then(|(socket, _)| {
                    let socket = self.enrol(id, socket, most)?;
                    thread::Builder::new().name(name.to_owned()).spawn_scoped(scope, move || {
                        serve(&socket, &self.is_closing);
                        self.clients.lock().remove(&id);
                        self.client_left.notify_one();
                    })
                });
                if let Err(error) = started {
                    self.clients.lock().remove(&id);
                    tracing::warn!("turned a client away: {error}");
                    // Without descriptors to spare, the same client would fail again at once.
                    thread::sleep(Duration::from_millis(50));
                }
            }
            self.dismiss_clients();
        });
    }

    fn enrol(&self, id: u64, socket: Socket, most: usize) -> io::Result<Arc<Peer>> {
        if let Some(others) = &self.other_users {
            crate::local_users::admit(&socket, others)?;
        }
        let mut clients = self.clients.lock();
        if clients.len() >= most {
            let idlest =
                clients.iter().filter_map(|(&id, peer)| Some(((*peer.last_heard.lock())?, id))).min();
            let Some(peer) = idlest.and_then(|idlest| clients.remove(&idlest.1)) else {
                return Err(io::Error::other(format!("{most} are at work, which is the limit")));
            };
            tracing::warn!("{most} clients are connected, so the one that has been idle longest makes room");
            peer.socket.shutdown(Shutdown::Both).ok();
        }
        // TCP sizes its own buffers, unless it is told a size.
        if self.file.is_some() {
            socket.set_send_buffer_size(SEND_BUFFER_BYTES)?;
        }
        let peer = Peer { socket, last_heard: Mutex::new(Some(Instant::now())) };
        Ok(Arc::clone(clients.entry(id).or_insert(Arc::new(peer))))
    }

    fn dismiss_clients(&self) {
        let mut clients = self.clients.lock();
        // A shutdown fails only for a client that has gone already.
        clients.values().for_each(|peer| drop(peer.socket.shutdown(Shutdown::Read)));
        self.client_left.wait_while_for(&mut clients, |clients| !clients.is_empty(), GRACE);
        clients.values().for_each(|peer| drop(peer.socket.shutdown(Shutdown::Both)));
    }

    /// Makes [`Self::run`] return.
    pub fn close(&self) {
        self.is_closing.store(true, Ordering::Relaxed);
        // This ends a blocked `accept`, and fails only if it was done before.
        let _ = self.socket.shutdown(Shutdown::Read);
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Some((path, inode)) = &self.file
            && fs::symlink_metadata(path).is_ok_and(|found| found.ino() == *inode)
        {
            // One that stays is replaced at the next start.
            let _ = fs::remove_file(path);
        }
    }
}

pub fn connect(path: &Path) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    with_address(path, |address| socket.connect(address)).map(|()| socket)
}

/// An address holds 107 bytes. A longer path is reached through a descriptor of its directory.
fn with_address(path: &Path, using: impl FnOnce(&SockAddr) -> io::Result<()>) -> io::Result<()> {
    match (SockAddr::unix(path), path.parent(), path.file_name()) {
        (Err(_), Some(directory), Some(name)) if directory != Path::new("") => {
            let directory = File::options().read(true).custom_flags(libc::O_PATH).open(directory)?;
            using(&SockAddr::unix(Path::new(&format!("/proc/self/fd/{}", directory.as_raw_fd())).join(name))?)
        }
        (address, ..) => using(&address?),
    }
}
