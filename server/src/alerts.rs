//! Running the user's command when something needs attention.
//!
//! The facts go in its environment, so a name or a message is never read by a shell of ours.

use std::process::{Command, Stdio};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use spindown::config::ArrayConfig;

use crate::history::{History, now};
use crate::{Error, Result};

const MOST_WAITING: usize = 64;
const TIME_LIMIT: Duration = Duration::from_secs(60);
const EXIT_POLL: Duration = Duration::from_millis(20);
/// A service manager tries again every few seconds.
const FAILED_START_PAUSE_SECONDS: u64 = 6 * 3600;

pub struct Alert {
    event: &'static str,
    member: String,
    message: String,
}

impl Alert {
    /// `member` is empty if it concerns the whole array.
    pub fn new(event: &'static str, member: &str, message: impl Into<String>) -> Self {
        Self { event, member: member.to_owned(), message: message.into() }
    }

    /// The command that tells of it, if `config` has one.
    pub fn command(&self, config: &ArrayConfig, id: &str, health: &str) -> Option<Command> {
        let mut command = Command::new(config.alerts.program.as_ref()?);
        let file = config.file().and_then(|file| std::path::absolute(file).ok()).unwrap_or_default();
        command.args(&config.alerts.arguments).stdin(Stdio::null()).stdout(std::io::stderr());
        command.env("SPINDOWN_ARRAY", file).env_remove("NOTIFY_SOCKET");
        for (name, value) in [
            ("EVENT", self.event),
            ("MEMBER", &self.member),
            ("MESSAGE", &self.message),
            ("ID", id),
            ("HEALTH", health),
        ] {
            command.env(format!("SPINDOWN_{name}"), value.replace(char::is_control, " "));
        }
        Some(command)
    }
}

/// Runs `command` to its end, or kills it at the time limit.
fn run(mut command: Command) -> Result<()> {
    let program = command.get_program().display().to_string();
    let failed = |cause: String| Error::failed(format_args!("the alert command {program} {cause}"));
    let mut child = command.spawn().map_err(|error| failed(format!("cannot be run: {error}")))?;
    let start = Instant::now();
    while start.elapsed() < TIME_LIMIT {
        match child.try_wait().map_err(|error| failed(format!("cannot be waited for: {error}")))? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(failed(format!("has failed, with {status}"))),
            None => std::thread::sleep(EXIT_POLL),
        }
    }
    child.kill().and_then(|()| child.wait()).ok();
    Err(failed(format!("was killed after {TIME_LIMIT:?}")))
}

/// Runs the command of `config` with a message that nothing is wrong, and waits for it.
pub fn test(config: Option<&ArrayConfig>, id: &str, health: &str) -> Result<()> {
    let alert = Alert::new("test", "", "this is a test of the alerts");
    let command = config.and_then(|config| alert.command(config, id, health));
    run(command.ok_or_else(|| Error::Input("the array file has no `command` under [alerts]".to_owned()))?)
}

/// Runs the alert command of `config`, if it has one, to say that the array cannot be served because of `cause`.
/// It does so once in six hours at most.
pub fn alert_failed_start(config: &ArrayConfig, cause: &dyn std::fmt::Display) {
    let id = config.id.map(|id| id.to_string()).unwrap_or_default();
    let alert = Alert::new("unavailable", "", format!("the server cannot start: {cause}"));
    let Some(command) = alert.command(config, &id, "failed") else { return };
    let history = History::load(config.file(), config.id);
    if history.facts().failed_start.is_none_or(|last| now().abs_diff(last) >= FAILED_START_PAUSE_SECONDS) {
        match run(command) {
            Ok(()) => history.change(|facts| facts.failed_start = Some(now())),
            Err(error) => tracing::error!("{error}"),
        }
    }
}

/// The alerts that wait for their turn. One command runs at a time, and holds up nothing else.
pub struct Alerts {
    sender: Mutex<Option<SyncSender<Command>>>,
    waiting: Mutex<Receiver<Command>>,
}

impl Alerts {
    pub fn new() -> Self {
        let (sender, waiting) = mpsc::sync_channel(MOST_WAITING);
        Self { sender: Mutex::new(Some(sender)), waiting: Mutex::new(waiting) }
    }

    pub fn raise(&self, command: Option<Command>) {
        if let (Some(command), Some(sender)) = (command, &*self.sender.lock())
            && sender.try_send(command).is_err()
        {
            tracing::error!("an alert is left out, as {MOST_WAITING} are waiting for the alert command");
        }
    }

    /// Runs the commands, until it is closed and has run the last. After that, it stops at one that fails.
    pub fn deliver(&self) {
        for command in self.waiting.lock().iter() {
            if let Err(error) = run(command) {
                tracing::error!("{error}");
                if self.sender.lock().is_none() {
                    return;
                }
            }
        }
    }

    pub fn close(&self) {
        self.sender.lock().take();
    }
}
