//! Just enough HTTP to ask a smart plug for JSON. A plug can also cut the power, so no redirect is followed, no
//! proxy is used, and nothing from the meter file but a number or an escaped credential reaches a URL. Errors quote
//! neither the request nor the reply, either of which may hold the password.

use std::io::{self, BufRead, BufReader, Read};
use std::time::Duration;

use serde_json::Value;

use super::Section;
use super::wire::{self, MAX_REPLY_BYTES, Wire};
use crate::meter::MeterError;

const MAX_HEADERS: usize = 100;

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

    /// `headers` are whole lines.
    pub fn get(&self, target: &str, headers: &str, timeout: Duration) -> io::Result<Response> {
        let (wire, peer) = Wire::connect_and_locate(&self.address, timeout)?;
        let mut reader = BufReader::new(wire);
        // Tasmota may take commands only from its own pages. It knows those by its IP address, and not by every name.
        let request = format!(
            "GET {target} HTTP/1.1\r\nHost: {}\r\nReferer: http://{peer}/\r\nConnection: close\r\n{headers}\r\n",
            self.address
        );
        reader.get_mut().send(&request)?;
        let status = wire::read_line(&mut reader)?;
        let status = status.strip_prefix("HTTP/").and_then(|rest| rest.split(' ').nth(1)?.parse().ok());
        let mut response =
            Response { status: status.ok_or_else(not_http)?, headers: Vec::new(), body: Vec::new() };
        while let Some((name, value)) = wire::read_line(&mut reader)?.split_once(':') {
            if response.headers.len() == MAX_HEADERS {
                return Err(not_http());
            }
            response.headers.push((name.to_ascii_lowercase(), value.trim().to_owned()));
        }
        if response.status == 200 {
            response.read_body(&mut reader)?;
        }
        Ok(response)
    }
}

fn not_http() -> io::Error {
    io::Error::other("the reply is not HTTP; check `address`")
}

pub(super) fn wrong_password() -> io::Error {
    io::Error::other("the plug wants a password, or another one; set `password` or `password_env`")
}

pub(super) struct Response {
    pub status: u16,
    headers: Vec<(String, String)>,
    body: Vec<u8>,
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|header| header.0 == name).map(|header| header.1.as_str())
    }

    fn read_body(&mut self, reader: &mut impl BufRead) -> io::Result<()> {
        if self.header("transfer-encoding").is_some_and(|coding| coding.eq_ignore_ascii_case("chunked")) {
            loop {
                let line = wire::read_line(reader)?;
                match u64::from_str_radix(line.split(';').next().unwrap_or_default(), 16)
                    .map_err(|_| not_http())?
                {
                    0 => return Ok(()),
                    length => self.append(reader, Some(length))?,
                }
                wire::read_line(reader)?;
            }
        }
        let length = self.header("content-length").map(str::parse).transpose().map_err(|_| not_http())?;
        self.append(reader, length)
    }

    /// Reads `length` bytes, or else to the end.
    fn append(&mut self, reader: &mut impl Read, length: Option<u64>) -> io::Result<()> {
        let room = MAX_REPLY_BYTES - self.body.len() as u64;
        if length.is_some_and(|length| length > room) {
            return Err(wire::too_long());
        }
        match reader.take(length.unwrap_or(room + 1)).read_to_end(&mut self.body)? as u64 {
            count if count > room => Err(wire::too_long()),
            count if length.is_some_and(|length| count < length) => Err(wire::hung_up()),
            _ => Ok(()),
        }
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
