//! The list of what is warmed during a replay, as a media server's hook would do it.

use std::time::Duration;

use spindown::policies::units::parse_duration;

use crate::common::range::parse_range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Warming {
    pub time: Duration,
    pub offset: u64,
    pub len: u64,
}

/// `TIME=OFFSET:LENGTH`, as in `12h=1GiB:4GiB`.
pub fn parse(text: &str) -> Result<Warming, String> {
    let (time, range) = text.split_once('=').ok_or("write TIME=OFFSET:LENGTH, as in 12h=1GiB:4GiB")?;
    let (offset, len) = parse_range(range)?;
    Ok(Warming { time: parse_duration(time)?, offset, len })
}
