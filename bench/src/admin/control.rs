//! The control socket of a running server. A client sends one [`Action`] as a line of JSON, and is sent
//! [`Message`]s in the same form.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use socket2::Socket;
use spindown::Volume;

use super::report::StatusDocument;
use super::{Action, Outcome, Progress, companion};
use crate::error::{Error, Result};
use crate::server::listener::{self, Listener};

pub const MOST_CLIENTS: usize = 16;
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

pub fn listen(array_file: &Path) -> Result<Listener> {
    let [beside, elsewhere] = places(array_file)?;
    let listener = Listener::unix(&beside).or_else(|error| match error.kind() {
        ErrorKind::AddrInUse => Err(error),
        _ => Listener::unix(&elsewhere).map_err(|_| error),
    });
    listener.map_err(|error| Error::failed(format_args!("cannot make {}: {error}", beside.display())))
}

/// A connection to the server of `array_file`, if one is running.
pub fn connect(array_file: &Path) -> Result<Option<Socket>> {
    for path in places(array_file)?.iter().filter(|path| path.exists()) {
        match listener::connect(path) {
            Ok(socket) => return Ok(Some(socket)),
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {}
            Err(error) => {
                let path = path.display();
                return Err(Error::failed(format_args!("cannot reach the server at {path}: {error}")));
            }
        }
    }
    Ok(None)
}

fn send(mut socket: &Socket, message: &impl Serialize) -> io::Result<()> {
    socket.write_all((serde_json::to_string(message)? + "\n").as_bytes())
}

/// Has the server carry out `action`.
pub fn ask(server: &Socket, action: &Action, progress: Progress) -> Result<Outcome> {
    send(server, action).map_err(|error| Error::failed(format_args!("cannot ask the server: {error}")))?;
    for line in BufReader::new(server).lines().map_while(io::Result::ok) {
        match serde_json::from_str(&line) {
            Ok(Message::Progress(share)) => progress(share),
            Ok(Message::Done(outcome)) => return Ok(*outcome),
            Ok(Message::Failed(cause)) => return Err(Error::Failed(cause)),
            Ok(Message::BadInput(cause)) => return Err(Error::Input(cause)),
            Err(error) => {
                return Err(Error::failed(format_args!("the server is of another release: {error}")));
            }
        }
    }
    Err(Error::failed("the server hung up before it had finished; see its log, and run the command again"))
}

/// Serves one client. Work that has begun goes on if the client leaves.
pub fn answer(client: &Socket, volume: &Volume, array_file: &Path) {
    let mut line = String::new();
    let timed = client.set_read_timeout(Some(TIMEOUT)).and(client.set_write_timeout(Some(TIMEOUT)));
    let Ok(1..) = timed.and_then(|()| BufReader::new(client.take(MOST_REQUEST_BYTES)).read_line(&mut line))
    else {
        return;
    };
    let action = serde_json::from_str::<Action>(&line)
        .map_err(|error| Error::input(format_args!("the server does not know this command: {error}")));
    let result = action.and_then(|action| {
        if !matches!(action, Action::Status) {
            tracing::info!("asked for {action:?}");
        }
        action.carry_out(volume, array_file, &mut |share| drop(send(client, &Message::Progress(share))))
    });
    let message = match result {
        Ok(scrub) => {
            Message::Done(Box::new(Outcome { status: StatusDocument::new(&volume.status(), true), scrub }))
        }
        Err(Error::Failed(cause)) => Message::Failed(cause),
        Err(Error::Input(cause)) => Message::BadInput(cause),
    };
    if let Err(error) = send(client, &message) {
        tracing::debug!("a control client left before its answer: {error}");
    }
}
