//! The list of what a volume has lost, and that list as a map for GNU ddrescue.

use std::io::{self, Write};

use spindown_server::report::ByteRange;

use crate::common::error::Result;

/// The list ends after about this many ranges.
const MOST_RANGES: usize = 1 << 22;

pub struct Losses {
    pub bytes: u64,
    pub is_exact: bool,
    /// In order, and none touches the next.
    pub ranges: Vec<ByteRange>,
    pub out_of_date: Vec<ByteRange>,
    /// Where the list ends, if it was too long to reach the volume's end.
    pub cut_at: Option<u64>,
    capacity: u64,
}

impl Losses {
    /// `next` gives some of the ranges from an offset on.
    pub fn gather(
        (bytes, is_exact): (u64, bool),
        out_of_date: Vec<ByteRange>,
        capacity: u64,
        next: impl Fn(u64) -> Result<Vec<ByteRange>>,
    ) -> Result<Self> {
        let mut losses = Self { bytes, is_exact, ranges: Vec::new(), out_of_date, cut_at: None, capacity };
        loop {
            let end = losses.ranges.last().map_or(0, |last| last.offset + last.length);
            let more = next(end)?;
            if more.is_empty() || losses.ranges.len() >= MOST_RANGES {
                losses.cut_at = more.first().map(|_| end);
                return Ok(losses);
            }
            for range in more {
                match losses.ranges.last_mut().filter(|last| last.offset + last.length == range.offset) {
                    Some(last) => last.length += range.length,
                    None => losses.ranges.push(range),
                }
            }
        }
    }

    /// What can be read is marked as finished, what is lost as bad, and what the list does not reach as not tried.
    pub fn write_map(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(
            out,
            "# Mapfile, made by spindown lost\n# current_pos  current_status  current_pass\n0x0  +  1"
        )?;
        writeln!(out, "# pos  size  status")?;
        let mut at = 0;
        let mut until = |end: u64, status: char| match end - std::mem::replace(&mut at, end) {
            0 => Ok(()),
            size => writeln!(out, "{:#x}  {size:#x}  {status}", end - size),
        };
        for range in &self.ranges {
            until(range.offset, '+')?;
            until(range.offset + range.length, '-')?;
        }
        until(self.capacity, if self.cut_at.is_some() { '?' } else { '+' })
    }
}
