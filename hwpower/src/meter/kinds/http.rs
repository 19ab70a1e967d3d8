//! Asking a smart plug for JSON. A plug can also cut the power, so no redirect is followed, no
//! proxy is used, and nothing from the meter file but a number or an escaped credential reaches a URL. Errors quote
//! neither the request nor the reply, either of which may hold the password.

use std::io::{self, ErrorKind};
use std::net::ToSocketAddrs;
use std::time::Duration;

use serde_json::Value;
use ureq::Agent;

use super::Section;
use super::wire::{self, MAX_REPLY_BYTES};
use crate::meter::MeterError;

/// Where a plug is, and its password.
#[derive(Clone)]
pub(super) struct Plug {
    /// What errors call it.
    pub name: String,
    address: String,
    pub password: Option<String>,
    password_variable: Option<String>,
}

impl Plug {
    pub fn parse(kind: &str, top: &Section<'_>) -> Result<Self, MeterError> {
        let address = top.required("address", "plug.local")?.to_ascii_lowercase();
        let host = address.strip_prefix("http://").unwrap_or(&address).trim_end_matches('/');
        let address = wire::host_and_port(host, 80).ok_or_else(|| {
            top.error(
                "address",
                "`address` must be HOST or HOST:PORT, for plain HTTP, with no path or password",
            )
        })?;
        let password = top.get("password", "some text", |text| Some(text.to_owned()))?;
        let password_variable = top.text("password_env")?;
        if password.is_some() && password_variable.is_some() {
            return Err(top.error("password_env", "give `password` or `password_env`, not both"));
        }
        Ok(Self { name: format!("{kind} meter at {address}"), address, password, password_variable })
    }

    /// Looks the password up, if it is in the environment.
    pub fn with_password(mut self) -> Result<Self, MeterError> {
        if let Some(variable) = &self.password_variable {
            let unset = |_| MeterError::device(&self.name, format_args!("set {variable} to its password"));
            self.password = Some(std::env::var(variable).map_err(unset)?);
        }
        Ok(self)
    }

    pub fn get(&self, target: &str, authorization: Option<&str>, timeout: Duration) -> io::Result<Response> {
        let config = Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
        let agent = Agent::from(config.timeout_global(Some(timeout)).build());
        let mut outcome = Err(ureq::Error::HostNotFound);
        // Tasmota may take commands only from its own pages. It knows those by its IP address, and not by every name.
        for peer in self.address.to_socket_addrs().map_err(wire::unreachable)? {
            let mut request = agent.get(format!("http://{peer}{target}")).header("Host", &self.address);
            request = request.header("Referer", format!("http://{peer}/")).header("Connection", "close");
            if let Some(authorization) = authorization {
                request = request.header("Authorization", authorization);
            }
            outcome = outcome.or_else(|_| Response::read(request.call()?));
        }
        outcome.map_err(|error| explain(error, timeout))
    }
}

/// The library's own messages may quote the URL.
fn explain(error: ureq::Error, timeout: Duration) -> io::Error {
    match error {
        ureq::Error::Timeout(_) => wire::timed_out(timeout),
        ureq::Error::BodyExceedsLimit(_) | ureq::Error::LargeResponseHeader(..) => wire::too_long(),
        ureq::Error::Io(error)
            if matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset) =>
        {
            wire::hung_up()
        }
        ureq::Error::Io(error) => wire::unreachable(error),
        ureq::Error::HostNotFound | ureq::Error::ConnectionFailed => {
            wire::unreachable("nothing answers there")
        }
        _ => io::Error::other("the reply is not HTTP; check `address`"),
    }
}

pub(super) fn wrong_password() -> io::Error {
    io::Error::other("the plug wants a password, or another one; set `password` or `password_env`")
}

pub(super) struct Response {
    pub status: u16,
    /// What `WWW-Authenticate` says.
    pub challenge: Option<String>,
    body: Vec<u8>,
}

impl Response {
    fn read(mut reply: ureq::http::Response<ureq::Body>) -> Result<Self, ureq::Error> {
        let status = reply.status().as_u16();
        let challenge =
            reply.headers().get("www-authenticate").and_then(|value| Some(value.to_str().ok()?.to_owned()));
        let body = match status {
            200 => reply.body_mut().with_config().limit(MAX_REPLY_BYTES).read_to_vec()?,
            _ => Vec::new(),
        };
        Ok(Self { status, challenge, body })
    }

    pub fn json(&self) -> io::Result<Value> {
        match self.status {
            200 => serde_json::from_slice(&self.body)
                .map_err(|_| io::Error::other("the reply is not JSON; check `kind` and `address`")),
            401 | 403 => Err(wrong_password()),
            status => {
                Err(io::Error::other(format!("HTTP status {status}; check `kind`, `address` and `id`")))
            }
        }
    }
}
