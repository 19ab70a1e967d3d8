//! An open array with all that is kept beside it. Actions, the supervisor and the metrics work on this.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, SyncSender};

use parking_lot::Mutex;
use spindown::config::{ArrayConfig, Members};
use spindown::{Health, Queue, ScrubReport, Volume};

use crate::admin::turns::Turns;
use crate::alerts::{Alert, Alerts};
use crate::history::{History, now};
use crate::nbd::Order;
use crate::report::{LastScrub, ScrubDocument, StatusDocument};
use crate::share::Doors;
use crate::ublk::BlockDevices;
use crate::usage::Recorder;
use crate::{Error, Result};

pub struct Service {
    pub volume: Volume,
    pub array_file: Option<PathBuf>,
    pub history: History,
    pub alerts: Alerts,
    pub recorder: Recorder,
    pub turns: Turns,
    /// Whom each of the volume's queues serves.
    pub clients: Mutex<HashMap<u64, String>>,
    pub nbd_order: Order,
    pub doors: Doors,
    pub block_devices: BlockDevices,
    /// The description that holds now, if one was given.
    config: Mutex<Option<ArrayConfig>>,
    /// They outlast a reload.
    pub overrides: Vec<(String, String)>,
    /// The way to the supervisor, while there is one.
    news: Mutex<Option<SyncSender<()>>>,
}

impl Service {
    pub fn new(
        volume: Volume,
        array_file: Option<PathBuf>,
        config: Option<ArrayConfig>,
        overrides: Vec<(String, String)>,
    ) -> Self {
        // A rescue leaves the array's records as they are.
        let (status, kept_beside) = (volume.status(), array_file.as_deref());
        let kept_beside = kept_beside.filter(|_| !status.read_only);
        let history = History::load(kept_beside, Some(status.id));
        Self {
            recorder: Recorder::new(kept_beside, status.id),
            turns: Turns::default(),
            clients: Mutex::default(),
            nbd_order: Order::default(),
            doors: Doors::default(),
            block_devices: BlockDevices::default(),
            volume,
            array_file,
            history,
            alerts: Alerts::new(),
            config: Mutex::new(config),
            overrides,
            news: Mutex::default(),
        }
    }

    /// Gets a message whenever the supervisor should look again, until [`Service::end_news`].
    pub fn news(&self) -> Receiver<()> {
        let (sender, receiver) = mpsc::sync_channel(1);
        *self.news.lock() = Some(sender);
        receiver
    }

    pub fn stir(&self) {
        if let Some(sender) = &*self.news.lock() {
            // If one is waiting already, that will do.
            sender.try_send(()).ok();
        }
    }

    pub fn end_news(&self) {
        self.news.lock().take();
    }

    pub fn config(&self) -> Option<ArrayConfig> {
        self.config.lock().clone()
    }

    /// The array file, without which `what` cannot be done.
    pub fn array_file_for(&self, what: &str) -> Result<&Path> {
        self.array_file
            .as_deref()
            .ok_or_else(|| Error::Input(format!("{what} needs the array file, and none was named")))
    }

    /// A queue for the client called `name`. Whoever is done with it takes it out of [`Service::clients`].
    pub fn queue_for(&self, name: String) -> Queue {
        let queue = self.volume.queue();
        self.clients.lock().insert(queue.id(), name);
        queue
    }

    /// The spares that are not in use yet.
    pub fn spares(&self) -> Vec<PathBuf> {
        self.config.lock().as_ref().map(spares_of).unwrap_or_default()
    }

    /// Strikes a device that has become a member from the spares.
    pub fn forget_spare(&self, is_it: impl Fn(&Path) -> bool) {
        if let Some(spares) = self.config.lock().as_mut().and_then(|config| config.spares.as_mut())
            && let Members::Paths(paths) = &mut spares.members
        {
            paths.retain(|path| !is_it(path));
        }
    }

    pub fn status(&self, serving: bool) -> StatusDocument {
        let mut status =
            StatusDocument::new(&self.volume.status(), serving, &self.history.facts(), &self.spares());
        for (number, path) in self.block_devices.paths() {
            let mut disks = status.disks.iter_mut().filter_map(|disk| disk.plain.as_mut());
            if let Some(plain) = disks.find(|plain| Some(plain.status.number) == number) {
                plain.device = Some(path.clone());
            }
            status.block_devices.push(path);
        }
        status
    }

    /// Reads the array file again. If that is wrong, everything stays as it is.
    pub fn reload(&self) -> Result<()> {
        let refused = |error: Error| {
            tracing::error!("the old settings stay: {error}");
            Error::Input(format!("{error}. The old settings stay"))
        };
        let file = self.array_file_for("a reload")?;
        let _file_lock = self.turns.lock_array_file();
        let config = ArrayConfig::load_with(file, &self.overrides).map_err(|error| refused(error.into()))?;
        self.volume.reload(&config).map_err(|error| refused(error.into()))?;
        crate::admin::rest::send_spares_to_sleep(&config);
        tracing::info!("reloaded: policy {}", self.volume.status().policy);
        self.adopt(config);
        Ok(())
    }

    /// Goes by `config` from now on.
    pub fn adopt(&self, config: ArrayConfig) {
        if let Some(old) = &mut *self.config.lock() {
            *old = config;
        }
    }

    /// Notes that a scrub has just ended.
    pub fn record_scrub(&self, report: ScrubReport) -> ScrubDocument {
        let disks = self.volume.status().disks;
        let unchecked =
            disks.iter().filter(|disk| matches!(disk.health, Health::Failed | Health::Rebuilding));
        let found = ScrubDocument {
            unchecked_members: unchecked.map(|disk| disk.name.clone()).collect(),
            ..report.into()
        };
        let is_damaged = disks.iter().any(|disk| disk.health == Health::Degraded);
        self.history
            .change(|facts| facts.end_scrub(LastScrub { ended: now(), found: found.clone() }, is_damaged));
        found
    }

    /// Tells that the member called `name` is out of the array, in `words` unless it has been changed outside.
    pub fn alert_failure(&self, name: &str, words: String) {
        let disk = self.status(true).disks.into_iter().find(|disk| disk.name == name);
        self.alert(match disk.and_then(|disk| disk.change_in_words()) {
            Some(change) => Alert::new("changed", name, format!("{name}: {change}")),
            None => Alert::new("failed", name, words),
        });
    }

    /// Has the user's command run for `alert`, without waiting for it.
    pub fn alert(&self, alert: Alert) {
        if let Some(config) = self.config() {
            let status = self.status(true);
            self.alerts.raise(alert.command(&config, &status.id, &status.health));
        }
    }
}

pub fn spares_of(config: &ArrayConfig) -> Vec<PathBuf> {
    match config.spares.as_ref().map(|spares| &spares.members) {
        Some(Members::Paths(paths)) => paths.clone(),
        _ => Vec::new(),
    }
}
