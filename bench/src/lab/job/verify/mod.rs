//! `verify`: what each block of a file may hold, whatever the jobs on it have in flight.
//!
//! Writes are numbered as they are issued; the number is their *version*. Writes that are in flight together
//! may land in any order. So when a write completes, it raises its range's *floor* only to the oldest version
//! that overlapped it when it was issued: anything older had completed by then and is gone for good. A read
//! is right if each block is intact, in its place, and no older than the floor when the read was issued.

mod pattern;
mod stamp;
mod versions;

use std::ops::Range;

pub use pattern::Pattern;
pub use stamp::HEADER_BYTES;
use stamp::Stamp;
use versions::Versions;

use super::placement::File;
use super::workload::{Direction, Transfer};

/// What the ledger remembers of one request while it is in flight. It is reused, to spare allocations.
#[derive(Debug, Default)]
pub struct Ticket {
    version: u64,
    /// For a write, the floor that it will set.
    floor: u64,
    /// For a read, the floors when it was issued, each with the offset where it starts.
    floors: Vec<(u64, u64)>,
}

/// The state of one verified file, shared by all its jobs.
#[derive(Debug)]
pub struct Ledger {
    run: u64,
    start: u64,
    grain: u64,
    /// No job of this run writes here, so every block must come from an earlier run.
    inherited: bool,
    latest: u64,
    /// Writes and trims in flight, oldest first.
    in_flight: Vec<(u64, Range<u64>)>,
    floors: Versions,
    /// The last trim, which leaves zeros.
    trimmed: Versions,
    /// The last version that may have left the bytes undefined.
    undefined: Versions,
    /// The last version that wrote a pattern, which has no stamp.
    patterned: Versions,
}

impl Ledger {
    /// The ledger of `file`, if a job verifies it. `run` tells this run's blocks from those of others.
    pub fn new(file: &File, run: u64) -> Option<Self> {
        Some(Self {
            run,
            start: file.start,
            grain: file.grain?,
            inherited: !file.written,
            latest: 0,
            in_flight: Vec::new(),
            floors: Versions::default(),
            trimmed: Versions::default(),
            undefined: Versions::default(),
            patterned: Versions::default(),
        })
    }

    /// Whether a block can straddle sectors, and so be a blend of two writes that raced.
    fn blocks_tear(&self) -> bool {
        !512u64.is_multiple_of(self.grain)
    }

    fn oldest_in_flight(&self, range: &Range<u64>) -> Option<u64> {
        let overlapping =
            self.in_flight.iter().find(|(_, other)| other.start < range.end && range.start < other.end);
        overlapping.map(|(version, _)| *version)
    }

    /// Records a write or a trim that is about to be issued, and fills a write's `data`.
    pub fn begin_change(
        &mut self,
        change: &Transfer,
        pattern: Option<&Pattern>,
        data: &mut [u8],
        ticket: &mut Ticket,
    ) {
        self.latest += 1;
        let (version, rival) = (self.latest, self.oldest_in_flight(&change.range()));
        (ticket.version, ticket.floor) = (version, rival.unwrap_or(version));
        self.in_flight.push((version, change.range()));
        if rival.is_some() && self.blocks_tear() {
            self.undefined.raise(change.range(), version);
        }
        if change.direction == Direction::Trim {
            return self.trimmed.raise(change.range(), version);
        }
        if let Some(pattern) = pattern {
            self.patterned.raise(change.range(), version);
            return pattern.fill(change.offset - self.start, data);
        }
        for (block, offset) in
            data.chunks_mut(self.grain as usize).zip(change.range().step_by(self.grain as usize))
        {
            Stamp { run: self.run, offset, version }.write(block);
        }
    }

    pub fn end_change(&mut self, change: &Transfer, ticket: &Ticket, succeeded: bool) {
        if let Ok(index) = self.in_flight.binary_search_by_key(&ticket.version, |(version, _)| *version) {
            self.in_flight.remove(index);
        }
        match succeeded {
            true => self.floors.raise(change.range(), ticket.floor),
            false => self.undefined.raise(change.range(), self.latest),
        }
    }

    pub fn begin_read(&self, read: &Transfer, ticket: &mut Ticket) {
        ticket.floors.clear();
        ticket.floors.extend(self.floors.within(read.range()));
        // Any change from this version on may have been under way during the read.
        ticket.version = self.oldest_in_flight(&read.range()).unwrap_or(self.latest + 1);
    }

    /// Checks what a read returned, and describes the first wrong block.
    pub fn check(
        &self,
        read: &Transfer,
        pattern: Option<&Pattern>,
        data: &[u8],
        ticket: &Ticket,
    ) -> Result<(), String> {
        let mut floors = ticket.floors.iter().peekable();
        let mut floor = 0;
        for (block, offset) in data.chunks(self.grain as usize).zip(read.range().step_by(self.grain as usize))
        {
            while let Some((_, next)) = floors.next_if(|(start, _)| *start <= offset) {
                floor = *next;
            }
            if floor == 0 && !self.inherited {
                continue;
            }
            let fault = match pattern {
                Some(pattern) if pattern.matches(offset - self.start, block) => continue,
                Some(_) => "does not hold the pattern".to_owned(),
                None => match self.fault(block, offset, floor) {
                    Some(fault) => fault,
                    None => continue,
                },
            };
            if !self.excuses(block, offset, floor, ticket, pattern.is_none()) {
                return Err(format!("the block at offset {offset} {fault}"));
            }
        }
        Ok(())
    }

    fn fault(&self, block: &[u8], offset: u64, floor: u64) -> Option<String> {
        Some(match Stamp::read(block) {
            Some(stamp) if stamp.offset != offset => format!("was written for offset {}", stamp.offset),
            Some(_) if self.inherited => return None,
            Some(stamp) if stamp.run != self.run => "is left over from an earlier run".to_owned(),
            Some(stamp) if stamp.version >= floor => return None,
            Some(stamp) => {
                format!("is stale: it holds write {}, which write {floor} replaced", stamp.version)
            }
            None if self.inherited => "is damaged, or no job with verify wrote it".to_owned(),
            None if is_zero(block) => "is all zeros".to_owned(),
            None => "is damaged".to_owned(),
        })
    }

    /// Whether something legitimate explains a block that is not what the reader expected.
    fn excuses(&self, block: &[u8], offset: u64, floor: u64, ticket: &Ticket, wants_stamp: bool) -> bool {
        let raced = || {
            let still_in_flight = self.oldest_in_flight(&(offset..offset + self.grain)).is_some();
            still_in_flight || self.floors.at(offset) >= ticket.version
        };
        !self.inherited
            && (self.undefined.at(offset) >= floor
                || (self.trimmed.at(offset) >= floor && is_zero(block))
                || (wants_stamp && self.patterned.at(offset) >= floor)
                || (self.blocks_tear() && raced()))
    }
}

fn is_zero(block: &[u8]) -> bool {
    block.iter().all(|byte| *byte == 0)
}
