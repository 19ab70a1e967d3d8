//! `spindown serve`: exports the volume over NBD until SIGTERM or SIGINT.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::sync::mpsc;
use std::thread;

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use spindown::Volume;
use tracing::level_filters::LevelFilter;
use tracing::{info, warn};

use crate::admin::report::StatusDocument;
use crate::admin::{self, ArrayArgs, control};
use crate::error::{Error, Result};
use crate::nbd;
use crate::output::Output;
use crate::server::listener::Listener;
use crate::server::{self, log, metrics};

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("where").args(["socket", "listen"]).required(true))]
pub struct Args {
    #[command(flatten)]
    array: ArrayArgs,

    /// Listen on a Unix socket that only its owner may use
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,

    /// Listen on TCP. Port 0 takes a free one, which the log names
    #[arg(long, value_name = "ADDR:PORT", value_parser = address)]
    listen: Option<SocketAddr>,

    /// Allow an address other than loopback. Anyone who reaches it can read and overwrite the volume
    #[arg(long, conflicts_with = "socket")]
    allow_remote: bool,

    /// Open although the log is lost, and lose the writes that were in it
    #[arg(long)]
    discard_log: bool,

    /// Write statistics to this file every 15 s, in Prometheus's text format
    #[arg(long, value_name = "FILE")]
    metrics: Option<PathBuf>,

    /// How much goes to standard error: off, error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,
}

fn address(text: &str) -> std::result::Result<SocketAddr, String> {
    let found = text.to_socket_addrs().map_err(|error| format!("{error}; write it like 127.0.0.1:10809"))?;
    found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| "the name has no address".to_owned())
}

pub fn run(args: &Args, output: &Output) -> Result<()> {
    if let Some(address) = args.listen.filter(|address| !address.ip().to_canonical().is_loopback())
        && !args.allow_remote
    {
        return Err(Error::input(format_args!(
            "{address} is not a loopback address, and NBD has no authentication or encryption: anyone who \
             reaches it could read and overwrite the volume. Give --allow-remote if that network is trusted"
        )));
    }
    let config = args.array.load()?;
    log::start(args.log_level);
    // From here on a signal waits its turn, so even one that comes during recovery leads to a clean close.
    let mut signals = Signals::new([SIGTERM, SIGINT]).map_err(Error::failed)?;
    let volume = admin::open(&config, args.discard_log)?;
    let events = volume.events();
    describe(&volume);
    if let Some(path) = &args.metrics {
        let failure =
            |error| Error::in_file(path.display(), format_args!("cannot write the metrics: {error}"));
        metrics::write(path, &volume.status()).map_err(failure)?;
    }
    let control = control::listen(&args.array.file)?;
    let export = listen(args)?;

    let (volume, file) = (&volume, &args.array.file);
    let status = thread::scope(|scope| {
        let (stop, stopped) = mpsc::channel();
        scope.spawn(move || log::follow(volume, events));
        if let Some(path) = &args.metrics {
            scope.spawn(move || metrics::keep_writing(path, volume, &stopped));
        }
        scope.spawn(|| {
            control.run("control", control::MOST_CLIENTS, |to, _| control::answer(to, volume, file))
        });
        scope.spawn(|| {
            signals.forever().next();
            info!("closing: the log goes home first, which may wake the disks");
            export.close();
        });
        if let Err(error) = server::announce_readiness() {
            warn!("cannot tell systemd that the server is ready: {error}");
        }
        export.run("nbd", nbd::MOST_CLIENTS, |client, is_closing| nbd::serve(volume, client, is_closing));
        drop(stop);
        let status = volume.status();
        let closed = volume.close();
        control.close();
        closed.map(|()| status)
    })?;
    info!("closed cleanly");
    StatusDocument::new(&status, true).print(output)
}

fn describe(volume: &Volume) {
    let status = volume.status();
    let opened = if status.was_clean { "opened" } else { "recovered" };
    let (health, policy, backend) = (status.health.name(), &status.policy, volume.backend());
    info!("{opened} {} bytes: health {health}, policy {policy}, I/O by {backend}", status.capacity_bytes);
    for disk in &status.disks {
        disk.problem.iter().for_each(|problem| warn!("{} is left out: {problem}", disk.name));
    }
}

fn listen(args: &Args) -> Result<Listener> {
    let (place, listener) = match (&args.socket, args.listen) {
        (Some(path), _) => (path.display().to_string(), Listener::unix(path)),
        (None, Some(address)) => (address.to_string(), Listener::tcp(address)),
        (None, None) => return Err(Error::input("give --socket or --listen")),
    };
    let listener =
        listener.map_err(|error| Error::failed(format_args!("cannot listen on {place}: {error}")))?;
    info!("listening on {}", listener.tcp_address().map_or(place, |address| address.to_string()));
    Ok(listener)
}
