//! Shelly plugs and relays of the second generation and later.

use std::io;
use std::time::Instant;

use serde_json::Value;
use sha2::{Digest, Sha256};

use super::http::{Plug, Response};
use super::{Common, Kind, Parsed, Recipe, Section, distinct};
use crate::meter::{Meter, MeterError, Scan, Setup};

pub(super) const KIND: Kind = Kind {
    name: "shelly",
    keys: &["address", "timeout", "password", "password_env"],
    channel_keys: &["quantity"],
    reads_volts: false,
    parse,
};

const JOULES_PER_WATT_HOUR: f64 = 3600.0;

/// What meters in a model with a relay, and in one without.
const COMPONENTS: [&str; 2] = ["Switch", "PM1"];

struct Settings {
    plug: Plug,
    switches: Vec<u32>,
}

fn parse(top: &Section<'_>, channels: &[Section<'_>]) -> Parsed {
    let switches = distinct(channels, 0, |channel| Ok(channel.whole("id", 0..=255)?.unwrap_or(0)))?;
    Ok(Box::new(Settings { plug: Plug::parse(KIND.name, top)?, switches }))
}

impl Recipe for Settings {
    fn open(&self, mut common: Common) -> Result<Box<dyn Meter>, MeterError> {
        common
            .inputs
            .iter_mut()
            .filter(|input| input.counter)
            .for_each(|input| input.scale *= JOULES_PER_WATT_HOUR);
        let plug = self.plug.clone().with_password()?;
        Ok(Box::new(Shelly {
            plug,
            switches: self.switches.clone(),
            common,
            challenge: None,
            component: COMPONENTS[0],
        }))
    }
}

struct Shelly {
    plug: Plug,
    switches: Vec<u32>,
    common: Common,
    challenge: Option<Challenge>,
    /// The one of [`COMPONENTS`] that answered last.
    component: &'static str,
}

/// The plug's side of digest authentication (RFC 7616), good until it sends another.
struct Challenge {
    realm: String,
    nonce: String,
    uses: u32,
}

impl Challenge {
    fn parse(header: &str) -> Option<Self> {
        let field = |name: &str| {
            let value = header.split_once(&format!("{name}="))?.1.split(',').next()?;
            Some(value.trim().trim_matches('"').replace(char::is_control, ""))
        };
        Some(Self { realm: field("realm")?, nonce: field("nonce")?, uses: 0 })
    }

    fn answer(&mut self, password: &str, target: &str) -> String {
        let hash =
            |text: String| Sha256::digest(text).iter().map(|byte| format!("{byte:02x}")).collect::<String>();
        self.uses = self.uses.wrapping_add(1);
        let Self { realm, nonce, uses } = self;
        let (secret, request) = (hash(format!("admin:{realm}:{password}")), hash(format!("GET:{target}")));
        let salt = fastrand::u32(..);
        let response = hash(format!("{secret}:{nonce}:{uses:08x}:{salt}:auth:{request}"));
        format!(
            "Digest username=\"admin\", realm=\"{realm}\", nonce=\"{nonce}\", uri=\"{target}\", \
             algorithm=SHA-256, qop=auth, nc={uses:08x}, cnonce=\"{salt}\", response=\"{response}\""
        )
    }
}

impl Shelly {
    fn get(&mut self, target: &str) -> io::Result<Response> {
        let login = self.challenge.as_mut().zip(self.plug.password.as_ref());
        let authorization = login.map(|(challenge, password)| challenge.answer(password, target));
        self.plug.get(target, authorization.as_deref(), self.common.timeout)
    }

    fn status(&mut self, component: &str, input: usize) -> io::Result<Response> {
        let target = format!("/rpc/{component}.GetStatus?id={}", self.switches[input]);
        let response = self.get(&target)?;
        if response.status != 401 || self.plug.password.is_none() {
            return Ok(response);
        }
        self.challenge = response.challenge.as_deref().and_then(Challenge::parse);
        self.get(&target)
    }

    fn value(&mut self, input: usize) -> io::Result<f64> {
        let mut response = self.status(self.component, input)?;
        // The plug has no such method, or no such component.
        if matches!(response.status, 404 | 500) {
            let other = COMPONENTS[usize::from(self.component == COMPONENTS[0])];
            let second = self.status(other, input)?;
            if second.status == 200 {
                (self.component, response) = (other, second);
            }
        }
        let field = if self.common.inputs[input].counter { "/aenergy/total" } else { "/apower" };
        let value = response.json()?.pointer(field).map(Value::as_f64);
        let unmetered =
            || io::Error::other(format!("the reply has no `{}`; does this model meter?", &field[1..]));
        Ok(value.ok_or_else(unmetered)?.unwrap_or(f64::NAN))
    }
}

impl Meter for Shelly {
    fn setup(&self) -> Setup {
        self.common.setup()
    }

    fn read(&mut self, origin: Instant) -> Result<Vec<Scan>, MeterError> {
        Scan::timed(origin, || (0..self.switches.len()).map(|input| self.value(input)).collect())
            .map_err(|error| MeterError::device(&self.plug.name, error))
    }
}
