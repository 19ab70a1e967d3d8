//! The checker: which versions of each sector a read may return, before and after a crash.
//!
//! One write *precedes* another if it was answered before the other was submitted, or if a read has
//! shown that order. A version is hidden once a write that it precedes is answered, and gone for good
//! once such a write is durable. Moments are counts of events, so no two are equal.

use std::ops::Range;

pub(super) const SECTOR: usize = 512;
const NEVER: u64 = u64::MAX;

#[derive(Clone)]
struct Write {
    sectors: Range<usize>,
    submitted: u64,
    answered: u64,
    is_durable: bool,
    is_zero: bool,
    skipped_log: bool,
}

#[derive(Clone, Copy)]
struct Version {
    write: usize,
    /// A read that starts after this moment must not see it.
    hidden: u64,
    /// Not even a crash brings it back.
    is_gone: bool,
}

#[derive(Clone)]
pub(super) struct Ledger {
    /// The parts of the volume that are ever written, in order.
    pub regions: Vec<Range<u64>>,
    /// For each sector of the regions.
    versions: Vec<Vec<Version>>,
    writes: Vec<Write>,
    /// The writes from this one on belong to the present opening of the array.
    first_live: usize,
    clock: u64,
}

/// A sector starts with its offset and its version. The rest follows from those.
fn words(offset: u64, version: u64) -> impl Iterator<Item = [u8; 8]> {
    let mixed = (offset ^ version << 40).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    (0..SECTOR as u64 / 8).map(move |at| match at {
        0 => offset.to_le_bytes(),
        1 => version.to_le_bytes(),
        _ => mixed.wrapping_mul(2 * at + 1).to_le_bytes(),
    })
}

/// The version in a sector, 0 for zeros, or `None` if nobody wrote these bytes at `offset`.
pub(super) fn identify(offset: u64, sector: &[u8]) -> Option<usize> {
    let found = sector.as_chunks::<8>().0;
    match u64::from_le_bytes(found[1]) {
        0 => (sector == [0; SECTOR]).then_some(0),
        version => words(offset, version).eq(found.iter().copied()).then_some(version as usize),
    }
}

impl Ledger {
    pub fn new(regions: Vec<Range<u64>>) -> Self {
        let count = regions.iter().map(|region| (region.end - region.start) as usize / SECTOR).sum();
        let blank = Write {
            sectors: 0..count,
            submitted: 0,
            answered: 0,
            is_durable: true,
            is_zero: true,
            skipped_log: false,
        };
        Self {
            regions,
            versions: vec![vec![Version { write: 0, hidden: NEVER, is_gone: false }]; count],
            writes: vec![blank],
            first_live: 1,
            clock: 0,
        }
    }

    /// Adds a region after all the others. It holds zeros.
    pub fn add_region(&mut self, region: Range<u64>) {
        let count = self.versions.len() + (region.end - region.start) as usize / SECTOR;
        self.versions.resize(count, vec![Version { write: 0, hidden: NEVER, is_gone: false }]);
        self.writes[0].sectors.end = count;
        self.regions.push(region);
    }

    pub fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    fn sectors(&self, bytes: &Range<u64>) -> Range<usize> {
        let before = |offset: u64| -> u64 {
            self.regions.iter().map(|region| offset.clamp(region.start, region.end) - region.start).sum()
        };
        before(bytes.start) as usize / SECTOR..before(bytes.end) as usize / SECTOR
    }

    /// Notes a write or a discard that is about to be submitted, and gives its version. Without a
    /// buffer to fill, it makes zeros.
    pub fn begin_write(&mut self, bytes: &Range<u64>, buffer: Option<&mut [u8]>) -> usize {
        let (write, sectors, is_zero) = (self.writes.len(), self.sectors(bytes), buffer.is_none());
        let places = buffer.unwrap_or_default().chunks_mut(SECTOR).zip(bytes.clone().step_by(SECTOR));
        for (sector, offset) in places {
            sector
                .as_chunks_mut()
                .0
                .iter_mut()
                .zip(words(offset, write as u64))
                .for_each(|(out, word)| *out = word);
        }
        for versions in &mut self.versions[sectors.clone()] {
            versions.push(Version { write, hidden: NEVER, is_gone: false });
        }
        let submitted = self.tick();
        self.writes.push(Write {
            sectors,
            submitted,
            answered: NEVER,
            is_durable: false,
            is_zero,
            skipped_log: false,
        });
        write
    }

    fn for_preceding(&mut self, write: usize, mut change: impl FnMut(&mut Version)) {
        let Write { sectors, submitted, .. } = &self.writes[write];
        for version in self.versions[sectors.clone()].iter_mut().flatten() {
            if self.writes[version.write].answered < *submitted {
                change(version);
            }
        }
    }

    fn make_durable(&mut self, write: usize) {
        if !std::mem::replace(&mut self.writes[write].is_durable, true) {
            self.for_preceding(write, |version| version.is_gone = true);
        }
    }

    /// The write has succeeded.
    pub fn end_write(&mut self, write: usize, fua: bool) {
        let now = self.tick();
        self.writes[write].answered = now;
        self.for_preceding(write, |version| version.hidden = version.hidden.min(now));
        if fua {
            self.make_durable(write);
        }
    }

    pub fn note_skipped_log(&mut self, write: usize) {
        self.writes[write].skipped_log = true;
    }

    /// The process is killed, and the devices keep their power. That undoes no answered write that went by the log.
    pub fn keep_logged(&mut self) {
        for write in self.first_live..self.writes.len() {
            if self.writes[write].answered != NEVER && !self.writes[write].skipped_log {
                self.make_durable(write);
            }
        }
    }

    /// A flush that was submitted at `began` has succeeded.
    pub fn end_flush(&mut self, began: u64) {
        for write in self.first_live..self.writes.len() {
            if self.writes[write].answered < began {
                self.make_durable(write);
            }
        }
    }

    /// Checks what a read that was submitted at `began` has brought from one region.
    pub fn check(&mut self, offset: u64, bytes: &[u8], began: u64) -> Result<(), String> {
        let (now, sectors) = (self.tick(), self.sectors(&(offset..offset + bytes.len() as u64)));
        let found = bytes.chunks(SECTOR).zip((offset..).step_by(SECTOR));
        for (versions, (sector, offset)) in self.versions[sectors].iter_mut().zip(found) {
            let Some(found) = identify(offset, sector) else {
                return Err(format!("the sector at {offset} reads as bytes that nobody wrote there"));
            };
            let name = |version: &Version| if self.writes[version.write].is_zero { 0 } else { version.write };
            let legal = || versions.iter().filter(|version| version.hidden > began);
            let mut matches = legal().filter(|version| name(version) == found);
            let Some(&Version { write: seen, .. }) = matches.next() else {
                let legal: Vec<_> = legal().map(name).collect();
                return Err(format!(
                    "the sector at {offset} reads as version {found}, and not one of {legal:?}"
                ));
            };
            // Zeros do not say which write made them, so they rule out only what is not zeros.
            let is_durable =
                self.writes[seen].is_durable && matches.all(|other| self.writes[other.write].is_durable);
            for version in versions.iter_mut().filter(|version| name(version) != found) {
                if self.writes[version.write].answered < began {
                    version.hidden = version.hidden.min(now);
                    version.is_gone |= is_durable;
                }
            }
        }
        Ok(())
    }

    /// The engine has stopped. Each sector may come back as any version that is not gone, and whichever
    /// a read then shows must stay.
    pub fn crash(&mut self) {
        let now = self.tick();
        for write in &mut self.writes[self.first_live..] {
            (write.answered, write.is_durable) = (now, true);
        }
        self.first_live = self.writes.len();
        for versions in &mut self.versions {
            versions.retain(|version| !version.is_gone);
            versions.iter_mut().for_each(|version| version.hidden = NEVER);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLACE: Range<u64> = 4096..4096 + SECTOR as u64;

    fn ledger() -> Ledger {
        Ledger::new(Vec::from_iter(Some(4096..8192)))
    }

    fn write(ledger: &mut Ledger, fua: bool) -> [u8; SECTOR] {
        let mut bytes = [0; SECTOR];
        let write = ledger.begin_write(&PLACE, Some(&mut bytes));
        ledger.end_write(write, fua);
        bytes
    }

    fn accepts(ledger: &mut Ledger, bytes: &[u8]) -> bool {
        let now = ledger.tick();
        ledger.check(PLACE.start, bytes, now).is_ok()
    }

    #[test]
    fn a_crash_may_undo_only_what_was_not_durable() {
        let mut ledger = ledger();
        let [first, second, third] = [false, true, false].map(|fua| write(&mut ledger, fua));
        assert!(!accepts(&mut ledger, &second) && accepts(&mut ledger, &third));
        ledger.crash();
        assert!(!accepts(&mut ledger, &first) && accepts(&mut ledger, &second));
        ledger.crash();
        assert!(!accepts(&mut ledger, &third), "what a recovery has shown must stay");
    }

    #[test]
    fn a_flush_covers_only_what_was_answered_before_it() {
        let mut ledger = ledger();
        let (before, began) = (write(&mut ledger, false), ledger.tick());
        write(&mut ledger, false);
        ledger.end_flush(began);
        ledger.crash();
        assert!(!accepts(&mut ledger, &[0; SECTOR]) && accepts(&mut ledger, &before));
    }

    #[test]
    fn changed_and_misplaced_sectors_are_refused() {
        let mut ledger = ledger();
        let mut bytes = write(&mut ledger, true);
        assert!(ledger.check(PLACE.end, &bytes, NEVER - 1).is_err());
        bytes[300] ^= 1;
        assert!(!accepts(&mut ledger, &bytes));
    }
}
