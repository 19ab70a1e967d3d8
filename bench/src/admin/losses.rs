//! The list of what a volume has lost, and that list as a map for GNU ddrescue.

use std::io::{self, Write};
use std::ops::Range;

use spindown_server::report::ByteRange;

use crate::admin::ranges::push_joined;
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
        let mut ranges = Vec::<Range<u64>>::new();
        let cut_at = loop {
            let end = ranges.last().map_or(0, |last| last.end);
            let more = next(end)?;
            if more.is_empty() || ranges.len() >= MOST_RANGES {
                break more.first().map(|_| end);
            }
            for range in more {
                push_joined(&mut ranges, range.offset..range.offset + range.length);
            }
        };
        let ranges = ranges.into_iter().map(|it| ByteRange { offset: it.start, length: it.end - it.start });
        Ok(Self { bytes, is_exact, ranges: ranges.collect(), out_of_date, cut_at, capacity })
    }

    /// The losses of the plain disk that lies at `part` of the volume, in its own offsets.
    pub fn within(&self, part: &Range<u64>) -> Self {
        let own = |offset: u64| offset.clamp(part.start, part.end) - part.start;
        let cut = |ranges: &[ByteRange]| {
            let ranges = ranges.iter().map(|it| own(it.offset)..own(it.offset + it.length));
            Vec::from_iter(ranges.filter(|it| !it.is_empty()).map(ByteRange::from))
        };
        let ranges = cut(&self.ranges);
        Self {
            bytes: ranges.iter().map(|range| range.length).sum(),
            is_exact: self.is_exact,
            ranges,
            out_of_date: cut(&self.out_of_date),
            cut_at: self.cut_at.filter(|&at| at < part.end).map(own),
            capacity: own(part.end),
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
