//! A scanning multimeter across shunts, as in the PARAID paper's rig.

use std::io::{self, BufReader};
use std::time::Instant;

use super::wire::{self, Wire};
use super::{Common, Kind, Parsed, Recipe, Section, distinct, serial};
use crate::meter::{Meter, MeterError, Scan, Setup, wording};

pub(super) const KIND: Kind = Kind {
    name: "scpi",
    keys: &["address", "timeout", "baud", "range_volts", "setup"],
    channel_keys: &[],
    reads_volts: true,
    parse,
};

#[derive(Clone)]
struct Settings {
    /// `host:port`, or a serial port's path.
    address: String,
    serial_speed: Option<libc::speed_t>,
    /// The scanner's channels; none for a multimeter with a single input.
    ids: Vec<u32>,
    configuration: Vec<String>,
}

fn parse(top: &Section<'_>, channels: &[Section<'_>]) -> Parsed {
    let mut address = top.required("address", "dmm.local:5025")?;
    let baud = top.get("baud", "a standard rate from 1200 to 230400", serial::speed)?;
    let serial_speed = address.starts_with(['/', '.']).then(|| baud.unwrap_or(serial::DEFAULT_SPEED));
    if serial_speed.is_none() {
        address = wire::host_and_port(&address, 5025).ok_or_else(|| {
            top.error("address", "`address` must be HOST, HOST:PORT or a serial port's path")
        })?;
    }
    if channels.is_empty() {
        return Err(top.error("kind", "a scpi meter needs a [[channel]] for each shunt"));
    }
    let ids = distinct(channels, None, |channel| match channel.whole("id", 1..=9999)? {
        None if channels.len() > 1 => Err(channel.error("id", "`id` is missing; add a line like id = 101")),
        id => Ok(id),
    })?;
    let ids: Vec<u32> = ids.into_iter().flatten().collect();
    let extra = match top.list("setup")? {
        Some(commands) => commands,
        None => top.text("setup")?.into_iter().collect(),
    };
    // A query's answer would be taken for a reading.
    if extra.iter().any(|command| command.contains(|c: char| c == '?' || c.is_control())) {
        return Err(top.error("setup", "`setup` takes commands of one line each, and no queries"));
    }

    let list = ids.iter().map(u32::to_string).collect::<Vec<_>>().join(",");
    let list = (!ids.is_empty()).then(|| format!("(@{list})"));
    let range = top.positive("range_volts")?.map(|volts| volts.to_string());
    let arguments: Vec<_> = range.into_iter().chain(list.clone()).collect();
    // CONF resets the scan list, the reply format and whatever `setup` sets, so it goes first.
    let mut configuration = vec![format!("CONF:VOLT:DC {}", arguments.join(",")).trim_end().to_owned()];
    configuration.extend(extra);
    if let Some(list) = list {
        configuration.extend([format!("ROUT:SCAN {list}"), "FORM:READ:CHAN ON".to_owned()]);
    }
    Ok(Box::new(Settings { address, serial_speed, ids, configuration }))
}

impl Recipe for Settings {
    fn open(&self, common: Common) -> Result<Box<dyn Meter>, MeterError> {
        Ok(Box::new(Scpi { settings: self.clone(), common, connection: None, has_connected: false }))
    }
}

struct Scpi {
    settings: Settings,
    common: Common,
    /// Dropped after any error, or a late reply would pair with the next query.
    connection: Option<BufReader<Wire>>,
    has_connected: bool,
}

impl Scpi {
    fn connect(&mut self) -> io::Result<BufReader<Wire>> {
        let Settings { address, serial_speed, configuration, .. } = &self.settings;
        let mut connection = BufReader::new(match *serial_speed {
            Some(speed) => {
                Wire::new(serial::open(&self.common.folder.join(address), speed)?, self.common.timeout)
            }
            None => Wire::connect(address, self.common.timeout)?,
        });
        if serial_speed.is_some() && self.has_connected {
            // Reopening a port does not stop a late reply. Ctrl-C clears the meter, and all that comes before
            // its name (maker, model, serial number and firmware) is old.
            connection.get_mut().send("\x03*IDN?\n")?;
            let is_name = |line: &str| line.split(',').count() >= 4 && numbers(line).is_none();
            while !is_name(&wire::read_line(&mut connection)?) {}
        }
        self.has_connected = true;
        for command in configuration {
            connection.get_mut().send(&format!("{command}\n"))?;
        }
        Ok(connection)
    }

    fn scan(&mut self, origin: Instant) -> io::Result<Vec<Scan>> {
        let mut connection = self.connection.take().map_or_else(|| self.connect(), Ok)?;
        let scans = Scan::timed(origin, || {
            connection.get_mut().send("READ?\n")?;
            let reply = wire::read_line(&mut connection)?;
            // More than one answer means that the next would be stale.
            let values =
                values(&reply, &self.settings.ids).filter(|_| connection.buffer().trim_ascii().is_empty());
            values.ok_or_else(|| {
                let reply = wording::excerpt(&reply);
                io::Error::other(format!(
                    "the reply `{reply}` is no reading of these channels; check each `id`"
                ))
            })
        })?;
        self.connection = Some(connection);
        Ok(scans)
    }
}

/// The fields of a reply, each without the unit that may follow it.
fn numbers(reply: &str) -> Option<Vec<f64>> {
    reply.split(',').map(|field| field.split_whitespace().next()?.parse().ok()).collect()
}

/// Readings are matched by channel, as a scanner measures in its own order.
fn values(reply: &str, ids: &[u32]) -> Option<Vec<f64>> {
    let numbers = numbers(reply)?;
    if ids.is_empty() {
        return (numbers.len() == 1).then_some(numbers);
    }
    let mut values = vec![f64::NAN; ids.len()];
    for pair in numbers.chunks(2) {
        let &[value, channel] = pair else { return None };
        values[ids.iter().position(|&id| f64::from(id) == channel)?] = value;
    }
    Some(values)
}

impl Meter for Scpi {
    fn setup(&self) -> Setup {
        self.common.setup()
    }

    fn read(&mut self, origin: Instant) -> Result<Vec<Scan>, MeterError> {
        self.scan(origin).map_err(|error| {
            MeterError::device(format_args!("scpi meter at {}", self.settings.address), error)
        })
    }
}
