//! The control socket of a running server. A client sends one [`Action`] as a line of JSON, and is sent
//! [`Message`]s in the same form.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use socket2::Socket;

use super::{Action, Outcome, Update, companion};
use crate::listener::{self, Listener, Peer};
use crate::service::Service;
use crate::{Error, Result};

const MOST_CLIENTS: usize = 16;
const MOST_REQUEST_BYTES: u64 = 64 << 10;
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
enum Message {
    Progress(f64),
    Done(Box<Outcome>),
    Failed(String),
    BadInput(String),
}

/// Where the socket is: beside the array file or, if that directory cannot take it, in the user's own.
fn places(array_file: &Path) -> Result<[PathBuf; 2]> {
    let beside = companion(array_file, "control")?;
    let name = format!("spindown-{:08x}.control", crc32fast::hash(beside.as_os_str().as_encoded_bytes()));
    // Not from the environment, which differs between a service and a shell.
    let directory = match std::fs::metadata("/proc/self").map_or(0, |process| process.uid()) {
        0 => "/run".to_owned(),
        user => format!("/run/user/{user}"),
    };
    Ok([beside, Path::new(&directory).join(name)])
}

fn send(mut socket: &Socket, message: &impl Serialize) -> io::Result<()> {
    socket.write_all((serde_json::to_string(message)? + "\n").as_bytes())
}

/// A connection to a running server, for one action.
#[derive(Debug)]
pub struct Client {
    socket: Socket,
}

impl Client {
    /// Connects to the server of `array_file`, if one is running. The server waits 10 s for the action.
    ///
    /// # Errors
    /// If the array file does not exist, or the server belongs to another user.
    pub fn connect(array_file: impl AsRef<Path>) -> Result<Option<Self>> {
        for path in places(array_file.as_ref())?.iter().filter(|path| path.exists()) {
            match listener::connect(path) {
                Ok(socket) => return Ok(Some(Self { socket })),
                Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {}
                Err(error) => {
                    let path = path.display();
                    return Err(Error::failed(format_args!("cannot reach the server at {path}: {error}")));
                }
            }
        }
        Ok(None)
    }

    /// Has the server carry out `action`, and waits for its end.
    ///
    /// # Errors
    /// If the action fails, or the server stops first.
    pub fn perform(self, action: &Action, mut on_update: impl FnMut(Update)) -> Result<Outcome> {
        send(&self.socket, action)
            .map_err(|error| Error::failed(format_args!("cannot ask the server: {error}")))?;
        for line in BufReader::new(&self.socket).lines().map_while(io::Result::ok) {
            match serde_json::from_str(&line) {
                Ok(Message::Progress(share)) => on_update(Update::Progress(share)),
                Ok(Message::Done(outcome)) => return Ok(*outcome),
                Ok(Message::Failed(cause)) => return Err(Error::Failed(cause)),
                Ok(Message::BadInput(cause)) => return Err(Error::Input(cause)),
                Err(error) => {
                    return Err(Error::failed(format_args!("the server is of another release: {error}")));
                }
            }
        }
        Err(Error::failed(
            "the server hung up before it had finished; see its log, and run the command again",
        ))
    }
}

/// The server's end of the socket.
pub struct Control {
    listener: Listener,
}

impl Control {
    pub fn listen(array_file: &Path) -> Result<Self> {
        let [beside, elsewhere] = places(array_file)?;
        let listener = match Listener::unix(&beside) {
            Err(error) if error.kind() != ErrorKind::AddrInUse => {
                Listener::unix(&elsewhere).map_err(|_| error)
            }
            made => made,
        };
        match listener {
            Ok(listener) => Ok(Self { listener }),
            Err(error) => Err(Error::failed(format_args!("cannot make {}: {error}", beside.display()))),
        }
    }

    /// Returns after [`Self::close`], when the last action is over.
    pub fn serve(&self, service: &Service) {
        self.listener.run("control", MOST_CLIENTS, |peer, _| self.answer(peer, service));
    }

    pub fn close(&self) {
        self.listener.close();
    }

    /// Serves one client. Work that has begun goes on if the client leaves.
    fn answer(&self, peer: &Peer, service: &Service) {
        let (client, mut line) = (&peer.socket, String::new());
        let timed = client.set_read_timeout(Some(TIMEOUT)).and(client.set_write_timeout(Some(TIMEOUT)));
        let Ok(1..) =
            timed.and_then(|()| BufReader::new(client.take(MOST_REQUEST_BYTES)).read_line(&mut line))
        else {
            return;
        };
        peer.keep();
        let mut pass_on = |update| {
            if let Update::Progress(share) = update {
                // A client that has left is noticed at the end.
                let _ = send(client, &Message::Progress(share));
            }
        };
        let result = match serde_json::from_str::<Action>(&line) {
            Ok(action) => action.perform_while_serving(service, &mut pass_on),
            Err(error) => Err(Error::Input(format!("the server does not know this command: {error}"))),
        };
        let message = match result {
            Ok(outcome) => Message::Done(Box::new(outcome)),
            Err(error) if error.is_bad_input() => Message::BadInput(error.to_string()),
            Err(error) => Message::Failed(error.to_string()),
        };
        if let Err(error) = send(client, &message) {
            tracing::debug!("a control client left before its answer: {error}");
        }
    }
}
