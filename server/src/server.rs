//! A running server: what it starts around a volume, and the order in which that stops.

use std::fmt;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use spindown::Volume;
use spindown::config::ArrayConfig;
use tracing::{error, info, warn};

use crate::admin::control::Control;
use crate::alerts::Alert;
use crate::export::OpenExport;
use crate::report::{ByteRange, StatusDocument, lost_in_words};
use crate::service::Service;
use crate::supervisor::Supervisor;
use crate::{Action, Address, Error, Export, Outcome, Result, Update, events, metrics};

/// What a [`Server`] does. With none of these, it only logs the array's events.
#[derive(Clone, Debug, Default)]
pub struct ServerOptions {
    exports: Vec<Export>,
    array_file: Option<PathBuf>,
    metrics: Option<PathBuf>,
    config: Option<ArrayConfig>,
    overrides: Vec<(String, String)>,
}

impl ServerOptions {
    /// No export, no control socket, no supervision and no metrics.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a way for clients to reach the volume.
    #[must_use]
    pub fn export(mut self, export: Export) -> Self {
        self.exports.push(export);
        self
    }

    /// Answers the [`Client`](crate::Client)s of `array_file`, which must be the file that the volume was
    /// opened from. A replacement rewrites it.
    #[must_use]
    pub fn control(self, array_file: impl Into<PathBuf>) -> Self {
        Self { array_file: Some(array_file.into()), ..self }
    }

    /// Looks after the array as `config` says, which is the description that the volume was opened from. The
    /// server then takes back members that return, brings in spares, scrubs, and runs the alert command. Spares,
    /// and remembering scrubs, need [`control`](Self::control).
    #[must_use]
    pub fn supervise(self, config: ArrayConfig) -> Self {
        Self { config: Some(config), ..self }
    }

    /// The overrides that the array file was [loaded with](ArrayConfig::load_with). A reload applies them again.
    #[must_use]
    pub fn overrides(self, overrides: Vec<(String, String)>) -> Self {
        Self { overrides, ..self }
    }

    /// Writes statistics to the file at `path` every 15 s, in Prometheus's text format. A file that holds
    /// anything else is refused.
    #[must_use]
    pub fn metrics(self, path: impl Into<PathBuf>) -> Self {
        Self { metrics: Some(path.into()), ..self }
    }
}

/// A volume in service. Dropping it stops it as [`Server::stop`] does.
pub struct Server {
    service: Arc<Service>,
    exports: Vec<Arc<OpenExport>>,
    control: Option<Arc<Control>>,
    /// Dropping these ends the writing of metrics and of the energy.
    tickers: Vec<mpsc::Sender<()>>,
    /// These end before the volume is closed: the exports, and the supervisor.
    first_threads: Vec<JoinHandle<()>>,
    /// These may be waiting for the volume, and so end after it.
    other_threads: Vec<JoinHandle<()>>,
    /// It ends last, so that no alert is left out.
    alert_thread: Vec<JoinHandle<()>>,
    is_stopped: bool,
}

impl Server {
    /// Starts to serve `volume`. Clients may connect as soon as this returns.
    ///
    /// # Errors
    /// If a socket, a block device or the metrics file cannot be made. No socket is left behind.
    pub fn start(volume: Volume, options: ServerOptions) -> Result<Self> {
        let events = volume.events();
        describe(&volume);
        let service = Arc::new(Service::new(volume, options.array_file, options.config, options.overrides));
        if let Some(flaw) = service.history.flaw() {
            warn!("{flaw}");
        }
        if let Some(path) = &options.metrics {
            metrics::write(path, &service, true).map_err(|error| {
                Error::in_file(path.display(), format_args!("cannot write the metrics: {error}"))
            })?;
        }
        let control = service.array_file.as_deref().map(Control::listen).transpose()?;
        let exports =
            options.exports.into_iter().map(|export| export.open(&service)).collect::<Result<Vec<_>>>()?;
        let mut server = Self {
            service,
            exports: exports.into_iter().map(Arc::new).collect(),
            control: control.map(Arc::new),
            tickers: Vec::new(),
            first_threads: Vec::new(),
            other_threads: Vec::new(),
            alert_thread: Vec::new(),
            is_stopped: false,
        };
        server.alert_thread.push(server.spawn("alerts", |service| service.alerts.deliver())?);
        server.other_threads.push(server.spawn("events", |service| events::follow(service, events))?);
        let status = server.service.volume.status();
        if let Some(message) = lost_in_words(status.lost_bytes) {
            error!("{message}");
            server.service.alert(Alert::new("lost", "", message));
        }
        if server.service.config().is_some() && !status.read_only {
            let (news, supervisor) = (server.service.news(), Supervisor::new(server.service.clone()));
            server.first_threads.push(server.spawn("supervisor", move |_| supervisor.run(&news))?);
        }
        let (stop, stopped) = mpsc::channel();
        server.tickers.push(stop);
        let sample = move |service: &Service| service.recorder.keep_sampling(&service.volume, &stopped);
        server.other_threads.push(server.spawn("usage", sample)?);
        if let Some(path) = options.metrics {
            let (stop, stopped) = mpsc::channel();
            server.tickers.push(stop);
            let write = move |service: &Service| metrics::keep_writing(&path, service, &stopped);
            server.other_threads.push(server.spawn("metrics", write)?);
        }
        if let Some(control) = server.control.clone() {
            server.other_threads.push(server.spawn("control", move |service| control.serve(service))?);
        }
        for export in server.exports.clone() {
            info!("listening on {}", export.address);
            server.first_threads.push(server.spawn("export", move |service| export.serve(service))?);
        }
        Ok(server)
    }

    fn spawn(&self, name: &str, run: impl FnOnce(&Service) + Send + 'static) -> Result<JoinHandle<()>> {
        let service = self.service.clone();
        let thread = thread::Builder::new().name(name.to_owned()).spawn(move || run(&service));
        thread.map_err(|error| Error::failed(format_args!("cannot start the {name} thread: {error}")))
    }

    /// The volume, which this process may read and write beside the clients.
    pub fn volume(&self) -> &Volume {
        &self.service.volume
    }

    /// Where each export is reached, in the order of the options, with the port that the system chose for 0.
    pub fn addresses(&self) -> Vec<Address> {
        self.exports.iter().map(|export| export.address.clone()).collect()
    }

    /// Carries out `action` on the caller's thread, while the clients go on.
    ///
    /// # Errors
    /// If the action fails. [`Action::Replace`] and [`Action::Reload`] need [`ServerOptions::control`], which
    /// names the array file.
    pub fn perform(&self, action: &Action, mut on_update: impl FnMut(Update)) -> Result<Outcome> {
        action.perform_while_serving(&self.service, &mut on_update)
    }

    /// Gives the clients 5 s to take their last replies, and closes the volume, also for its other handles.
    /// Closing empties the log, which may wake the disks. The result is the status from just before that.
    ///
    /// # Errors
    /// As [`Volume::close`]. The server is stopped all the same.
    pub fn stop(mut self) -> Result<StatusDocument> {
        self.stop_in_order()
    }

    fn stop_in_order(&mut self) -> Result<StatusDocument> {
        self.is_stopped = true;
        for export in &self.exports {
            export.close(&self.service);
        }
        self.service.end_news();
        self.tickers.clear();
        let ended = join(&mut self.first_threads);
        self.service.recorder.sample(&self.service.volume);
        let mut status = self.service.status(true);
        let closed = self.service.volume.close();
        if let Some(control) = &self.control {
            control.close();
        }
        let others_ended = join(&mut self.other_threads);
        self.service.alerts.close();
        let alerts_ended = join(&mut self.alert_thread);
        closed?;
        ended.and(others_ended).and(alerts_ended)?;
        info!("closed cleanly");
        status.note_disks_whole();
        Ok(status)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if !self.is_stopped
            && let Err(error) = self.stop_in_order()
        {
            error!(%error, "the server did not stop cleanly");
        }
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("addresses", &self.addresses()).finish_non_exhaustive()
    }
}

/// Waits for all of `threads`, even if one has panicked.
fn join(threads: &mut Vec<JoinHandle<()>>) -> Result<()> {
    let mut result = Ok(());
    for thread in threads.drain(..) {
        if thread.join().is_err() {
            result = Err(Error::failed("one of the server's threads panicked"));
        }
    }
    result
}

fn describe(volume: &Volume) {
    let status = volume.status();
    let opened = if status.was_clean { "opened" } else { "recovered" };
    let (health, policy, backend) = (status.health.name(), &status.policy, volume.backend());
    info!("{opened} {} bytes: health {health}, policy {policy}, I/O by {backend}", status.capacity_bytes);
    for range in &status.out_of_date {
        warn!("{}", ByteRange::from(range.clone()).doubt_in_words());
    }
    for disk in &status.disks {
        if let Some(problem) = &disk.problem {
            warn!("{} is left out: {problem}", disk.name);
        }
    }
}
