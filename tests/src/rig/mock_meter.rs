//! A scanning multimeter on loopback, with a shunt in each emulated drive's supply.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

/// The model file of the emulated drive.
pub const EMULATED_MODEL: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../fixtures/rig/emulated.toml");

const RAIL_VOLTS: f64 = 12.0;
const SHUNT_OHMS: f64 = 0.1;
const FIRST_ID: usize = 101;
const NO_DATA: f64 = 9.91e37;

/// What the emulated drive draws in a state. These are the rig's physics, kept apart from any code under test.
pub fn emulated_watts(state: &str) -> Option<f64> {
    let states = [
        ("active", 12.0),
        ("idle", 8.0),
        ("enter:idle_b", 9.0),
        ("idle_b", 6.0),
        ("wake:idle_b", 11.0),
        ("enter:standby", 7.0),
        ("standby", 1.0),
        ("wake:standby", 20.0),
    ];
    states.into_iter().find(|(name, _)| *name == state.trim()).map(|(_, watts)| watts)
}

/// Speaks SCPI until it is dropped.
pub struct MockMeter {
    address: SocketAddr,
    channels: Vec<String>,
    stopped: Arc<AtomicBool>,
}

impl MockMeter {
    /// `watts` gives each channel's power at this moment, or `None` for no data.
    ///
    /// # Errors
    /// If it cannot listen on loopback.
    pub fn start(
        channels: &[&str],
        mut watts: impl FnMut() -> Option<Vec<f64>> + Send + 'static,
    ) -> io::Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let (address, stopped, count) =
            (listener.local_addr()?, Arc::<AtomicBool>::default(), channels.len());
        let stop = Arc::clone(&stopped);
        thread::spawn(move || {
            for client in listener.incoming().take_while(|_| !stop.load(Ordering::Relaxed)).flatten() {
                // A client that hangs up is no fault of the meter.
                let _ = serve(&client, count, &mut watts);
            }
        });
        Ok(Self { address, channels: channels.iter().map(|&name| name.to_owned()).collect(), stopped })
    }

    /// The text of a meter file for it.
    pub fn file(&self) -> String {
        let channels = self.channels.iter().zip(FIRST_ID..).map(|(name, id)| {
            format!("[[channel]]\nname = '{name}'\nid = {id}\nrail_volts = {RAIL_VOLTS}\nshunt_ohms = {SHUNT_OHMS}\n")
        });
        let (address, channels) = (self.address, String::from_iter(channels));
        format!(
            "kind = 'scpi'\naddress = '{address}'\ninterval = '5ms'\nmax_gap = '1min'\ntimeout = '1min'\n{channels}"
        )
    }
}

fn serve(
    mut client: &TcpStream,
    count: usize,
    watts: &mut dyn FnMut() -> Option<Vec<f64>>,
) -> io::Result<()> {
    for command in BufReader::new(client).lines() {
        if command? == "READ?" {
            let volts =
                watts().map(|watts| watts.iter().map(|watts| watts / RAIL_VOLTS * SHUNT_OHMS).collect());
            let volts: Vec<f64> = volts.unwrap_or(vec![NO_DATA; count]);
            let pairs = volts.iter().zip(FIRST_ID..).map(|(volts, id)| format!("{volts:+.8E},{id}"));
            client.write_all((Vec::from_iter(pairs).join(",") + "\n").as_bytes())?;
        }
    }
    Ok(())
}

impl Drop for MockMeter {
    fn drop(&mut self) {
        self.stopped.store(true, Ordering::Relaxed);
        // Only a client gets the thread out of `accept`.
        let _ = TcpStream::connect(self.address);
    }
}
