//! `spindown serve`: exports the volume, as a block device or over NBD, until SIGTERM or SIGINT, and reloads on SIGHUP.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use spindown::config::ArrayConfig;
use spindown::{OpenOptions, Volume};
use spindown_server::{Action, Export, Server, ServerOptions};
use tracing::level_filters::LevelFilter;
use tracing::{info, warn};

use crate::admin::array::{ArrayArgs, with_remedy, with_remedy_for};
use crate::admin::status_text;
use crate::common::error::{Error, Result};
use crate::common::output::Output;

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("where").args(["socket", "listen", "ublk"]).required(true).multiple(true))]
pub struct Args {
    #[command(flatten)]
    array: ArrayArgs,

    /// Make a kernel block device, and keep a symbolic link to it at this path. Plain disks get LINK-disk1 and so on
    #[arg(long, value_name = "LINK")]
    ublk: Option<PathBuf>,

    /// Serve NBD on a Unix socket that only its owner may use
    #[arg(long, value_name = "PATH", conflicts_with = "listen")]
    socket: Option<PathBuf>,

    /// Serve NBD on TCP. Port 0 takes a free one, which the log names
    #[arg(long, value_name = "ADDR:PORT", value_parser = address)]
    listen: Option<SocketAddr>,

    /// Let this user connect on loopback too, besides root and the server's own. May be repeated
    #[arg(long, value_name = "NAME", requires = "listen", conflicts_with_all = ["socket", "allow_remote"])]
    allow_user: Vec<String>,

    /// Allow an address other than loopback. Anyone who reaches it can read and overwrite the volume
    #[arg(long, conflicts_with = "socket")]
    allow_remote: bool,

    /// Export whatever is left of the array, however much is gone, and write to no member
    #[arg(long, conflicts_with = "discard_log")]
    read_only: bool,

    /// Open although some of the log is lost, and lose the writes that were in that. A block device that waits is removed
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
    let exports = nbd_export(args)?.into_iter().chain(args.ublk.as_ref().map(Export::ublk));
    let mut options = exports.fold(ServerOptions::new().control(&args.array.file), ServerOptions::export);
    if let Some(path) = &args.metrics {
        options = options.metrics(path);
    }
    let lock = args.array.lock()?;
    let config = args.array.load()?;
    start_log(args.log_level);
    // An NBD client may be on this machine too, but most are not, and an ordinary user can do nothing about it.
    if let Err(error) = spindown_server::shield_from_memory_pressure()
        && args.ublk.is_some()
    {
        warn!(
            "heavy writing may hang a machine that is short of memory, since the server lacks CAP_SYS_RESOURCE: {error}"
        );
    }
    if args.ublk.is_some()
        && let Err(error) = spindown_server::hold_memory(&config)
    {
        warn!("heavy writing may hang this machine: {error}");
    }
    // From here on a signal waits its turn, so even one that comes during recovery leads to a clean close.
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP]).map_err(Error::failed)?;
    let (mut is_stopping, mut is_reload_due) = (false, false);
    let absent = spindown_server::wait_for_members(&config, || {
        for signal in signals.pending() {
            *(if signal == SIGHUP { &mut is_reload_due } else { &mut is_stopping }) = true;
        }
        is_stopping || args.read_only
    });
    if is_stopping {
        return Err(Error::failed("stopped while waiting for members"));
    }
    let volume = match open(args, &config, &absent) {
        Ok(volume) => volume,
        Err(error) => {
            // The alert command may give commands of its own.
            drop(lock);
            if !args.read_only {
                spindown_server::alert_failed_start(&config, &error);
            }
            return Err(error);
        }
    };
    if config.id.is_none() {
        warn!(
            "the array file has no identity, so its paths could lead to another array unnoticed; `spindown examine --write` adds it"
        );
    }
    let server = Server::start(volume, options.supervise(config).overrides(args.array.overrides.pairs()))?;
    drop(lock);
    if let Err(error) = spindown_server::announce_readiness() {
        warn!("cannot tell systemd that the server is ready: {error}");
    }
    while std::mem::take(&mut is_reload_due) || signals.forever().next() == Some(SIGHUP) {
        // The server logs how it went.
        server.perform(&Action::Reload, |_| ()).ok();
    }
    info!("closing: the log goes home first, which may wake the disks");
    status_text::print(&server.stop()?, output)
}

/// Members that are `absent` may yet appear, so that is a failure to try again, and no mistake of the user's.
fn open(args: &Args, config: &ArrayConfig, absent: &[String]) -> Result<Volume> {
    // Before the open, so that no crash can leave the device waiting over an array that has lost writes.
    for device in if args.discard_log { spindown_server::detach_all(config)? } else { Vec::new() } {
        warn!(
            "{} has been removed, since it may lose writes: unmount what was on it, and check that",
            device.display()
        );
    }
    let options = OpenOptions::new().discard_log(args.discard_log).read_only(args.read_only);
    Volume::open_with(config, options).map_err(|error| match error {
        spindown::Error::NotCreated(_) if !absent.is_empty() => Error::failed(format_args!(
            "no member was found, and these are missing: {}. Bring them back or, if the array is new, \
             create it first",
            absent.join(", ")
        )),
        error => with_remedy_for(config, error),
    })
}

fn nbd_export(args: &Args) -> Result<Option<Export>> {
    Ok(match (&args.socket, args.listen) {
        (Some(path), _) => Some(Export::nbd_unix(path)),
        (None, Some(address)) if args.allow_remote => Some(Export::nbd_remote(address)),
        (None, Some(address)) => {
            let export = Export::nbd_loopback(address).map_err(with_remedy)?;
            Some(args.allow_user.iter().try_fold(export, |export, user| export.allow_user(user))?)
        }
        (None, None) => None,
    })
}

/// Sends `tracing` to standard error.
fn start_log(level: LevelFilter) {
    let log = tracing_subscriber::fmt().with_writer(std::io::stderr).with_max_level(level).with_target(false);
    // Its complaint about a closed standard error would go there too, and panic.
    let log = log.log_internal_errors(false);
    // The journal keeps its own times.
    if std::env::var_os("JOURNAL_STREAM").is_some() { log.without_time().init() } else { log.init() }
}
