//! Which user of this machine is at the other end of a TCP connection.

use std::io::{self, BufRead, BufReader, ErrorKind};
use std::net::{IpAddr, SocketAddr};

use socket2::Socket;

/// The kernel's lists may skip a socket while others come and go.
const TRIES: usize = 3;

/// Refuses `client` unless its own socket belongs to root, to this process's user, or to one of `others`.
pub fn admit(client: &Socket, others: &[u32]) -> io::Result<()> {
    let refusal = |what: String| io::Error::new(ErrorKind::PermissionDenied, what);
    let ends = client.peer_addr()?.as_socket().zip(client.local_addr()?.as_socket());
    for _ in 0..TRIES {
        match ends.map(owner_of).transpose()?.flatten() {
            Some(user) if user == 0 || user == uzers::get_effective_uid() || others.contains(&user) => {
                return Ok(());
            }
            Some(user) => return Err(refusal(format!("it is of the user {user}, who has not been allowed"))),
            None => {}
        }
    }
    Err(refusal("its user cannot be told, as it has hung up or is not on this machine".to_owned()))
}

/// The user of the socket at the first of `ends`, which is connected to the second.
fn owner_of(ends: (SocketAddr, SocketAddr)) -> io::Result<Option<u32>> {
    for list in ["/proc/net/tcp", "/proc/net/tcp6"] {
        let file = match std::fs::File::open(list) {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            file => file?,
        };
        let mut lines = BufReader::new(file).lines().map_while(io::Result::ok);
        if let Some(user) = lines.find_map(|line| owner_in(&line, ends)) {
            return Ok(Some(user));
        }
    }
    Ok(None)
}

fn owner_in(line: &str, (near, far): (SocketAddr, SocketAddr)) -> Option<u32> {
    let [_, own, other, _, _, _, _, user, _, inode, ..] = Vec::from_iter(line.split_whitespace())[..] else {
        return None;
    };
    let is_at = |text, end: SocketAddr| address(text) == Some((end.ip().to_canonical(), end.port()));
    // A socket that has been closed has no inode, and may be listed as root's.
    user.parse().ok().filter(|_| is_at(own, near) && is_at(other, far) && inode != "0")
}

/// The kernel prints each four bytes of an address as a number of this machine's.
fn address(text: &str) -> Option<(IpAddr, u16)> {
    let (ip, port) = text.split_once(':')?;
    let word = |at| Some(u32::from_str_radix(ip.get(at..at + 8)?, 16).ok()?.to_ne_bytes());
    let bytes = (0..ip.len()).step_by(8).map(word).collect::<Option<Vec<_>>>()?.concat();
    let ip = <[u8; 4]>::try_from(&bytes[..])
        .map(IpAddr::from)
        .or(<[u8; 16]>::try_from(&bytes[..]).map(IpAddr::from));
    Some((ip.ok()?.to_canonical(), u16::from_str_radix(port, 16).ok()?))
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn a_client_has_an_owner_by_any_spelling_of_loopback_until_it_closes_its_socket() {
        for (own, spelt) in [("127.0.0.1", "127.0.0.1"), ("127.0.0.1", "::ffff:127.0.0.1"), ("::1", "::1")] {
            let connect = || {
                let listener = TcpListener::bind((own, 0))?;
                let client = TcpStream::connect((spelt, listener.local_addr()?.port()))?;
                Ok::<_, io::Error>((client, Socket::from(listener.accept()?.0)))
            };
            // A machine may have no IPv6.
            let Ok((client, accepted)) = connect().inspect_err(|_| assert!(spelt.contains(':'))) else {
                continue;
            };
            admit(&accepted, &[]).unwrap();
            drop(client);
            assert_eq!(admit(&accepted, &[]).unwrap_err().kind(), ErrorKind::PermissionDenied, "{spelt}");
        }
    }
}
