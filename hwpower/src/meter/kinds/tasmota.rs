//! Plugs that run Tasmota.

use std::io;
use std::time::Instant;

use serde_json::Value;

use super::http::{self, Plug};
use super::{Common, Kind, Parsed, Recipe, Section, distinct};
use crate::meter::{Meter, MeterError, Scan, Setup};

pub(super) const KIND: Kind = Kind {
    name: "tasmota",
    keys: &["address", "timeout", "user", "password", "password_env"],
    channel_keys: &[],
    reads_volts: false,
    parse,
};

#[derive(Clone)]
struct Settings {
    plug: Plug,
    user: String,
    /// Counted from 1; `None` is all of them together.
    outlets: Vec<Option<u32>>,
}

fn parse(top: &Section<'_>, channels: &[Section<'_>]) -> Parsed {
    Ok(Box::new(Settings {
        plug: Plug::parse(KIND.name, top)?,
        user: top.text("user")?.unwrap_or_else(|| "admin".to_owned()),
        outlets: distinct(channels, None, |channel| channel.whole("id", 1..=255))?,
    }))
}

impl Recipe for Settings {
    fn open(&self, common: Common) -> Result<Box<dyn Meter>, MeterError> {
        let plug = self.plug.clone().with_password()?;
        let mut target = "/cm?cmnd=Status%2010".to_owned();
        if let Some(password) = &plug.password {
            target += &format!("&user={}&password={}", escaped(&self.user), escaped(password));
        }
        Ok(Box::new(Tasmota { plug, target, outlets: self.outlets.clone(), common }))
    }
}

/// Keeps a credential from adding a command to the URL.
fn escaped(text: &str) -> String {
    let escape = |byte: u8| {
        if byte.is_ascii_alphanumeric() { char::from(byte).into() } else { format!("%{byte:02X}") }
    };
    text.bytes().map(escape).collect()
}

struct Tasmota {
    plug: Plug,
    /// Holds the password.
    target: String,
    outlets: Vec<Option<u32>>,
    common: Common,
}

impl Tasmota {
    fn values(&self) -> io::Result<Vec<f64>> {
        let status = self.plug.get(&self.target, None, self.common.timeout)?.json()?;
        let power = match status.pointer("/StatusSNS/ENERGY/Power") {
            Some(Value::Array(outlets)) if !outlets.is_empty() => outlets.as_slice(),
            Some(only) => std::slice::from_ref(only),
            // Older firmware asks for a password with status 200.
            None if status.get("WARNING").is_some() => return Err(http::wrong_password()),
            None => {
                return Err(io::Error::other(
                    "the reply has no `StatusSNS.ENERGY.Power`; does this model meter?",
                ));
            }
        };
        let watts = |value: &Value| value.as_f64().unwrap_or(f64::NAN);
        let read = |outlet: &Option<u32>| match *outlet {
            None => Ok(power.iter().map(watts).sum()),
            Some(id) => power.get(id as usize - 1).map(watts).ok_or_else(|| {
                io::Error::other(format!(
                    "a channel has id {id}, but the plug's outlets end at {}",
                    power.len()
                ))
            }),
        };
        self.outlets.iter().map(read).collect()
    }
}

impl Meter for Tasmota {
    fn setup(&self) -> Setup {
        self.common.setup()
    }

    fn read(&mut self, origin: Instant) -> Result<Vec<Scan>, MeterError> {
        Scan::timed(origin, || self.values()).map_err(|error| MeterError::device(&self.plug.name, error))
    }
}
